//! Many writers that each wait for one append before the next.

use std::time::{Duration, Instant};

use galop_compare::Result;
use galop_compare::contender::{Contender, Round, microseconds, take_turns};
use galop_compare::floor::Floor;
use galop_compare::report::Table;
use galop_compare::stats::Spread;
use tokio::runtime::Runtime;
use tokio::task::JoinSet;

use crate::galop_log::{Appending, Galop};
use crate::peers::Peers;
use crate::{RECORD_BYTES, Setup};

pub const PEER_FILE_BYTES: u64 = 16 << 20;

pub fn floor(setup: &Setup, name: &str) -> Result<Floor> {
    Floor::create(&setup.directory.join(name), RECORD_BYTES, 1 << 20)
}

/// A turn of `count` tasks in an ordinary multi-threaded runtime.
fn tasks<A>(runtime: &Runtime, count: usize, turn: Duration, writer: impl Fn(usize) -> A) -> Result<Round>
where
    A: Fn() -> Appending + Send + 'static,
{
    let (writers, mut tasks) = (Vec::from_iter((0..count).map(writer)), JoinSet::new());
    let started = Instant::now();
    for append in writers {
        let write = async move {
            let (mut latencies, mut before) = (Vec::new(), Instant::now());
            while latencies.is_empty() || before < started + turn {
                let appending = append();
                appending.await?;
                let now = Instant::now();
                latencies.push(microseconds(now - std::mem::replace(&mut before, now)));
            }
            Ok(latencies)
        };
        tasks.spawn_on(write, runtime.handle());
    }
    Ok(Round::since(started, runtime.block_on(tasks.join_all()).into_iter().collect::<Result<_>>()?))
}

/// Runs `own` beside `count` writers of each peer: tasks where it has futures, and otherwise threads.
fn race<'a>(
    table: &mut Table,
    mut own: Vec<Contender<'a>>,
    (runtime, peers): &'a (Runtime, Peers),
    count: usize,
    duration: Duration,
) -> Result<()> {
    let first_rival = own.len();
    own.push(Contender::new(format!("writeahead, {count} tasks"), move |turn| {
        let round = tasks(runtime, count, turn, |_| peers.writeahead.appending());
        peers.writeahead.trim().and(round)
    }));
    own.extend(peers.blocking.iter().map(|peer| {
        Contender::new(format!("{}, {count} threads", peer.name()), move |turn| {
            peer.threads(count as u64, turn)
        })
    }));
    take_turns(&mut own, Duration::from_millis(if count > 64 { 250 } else { 100 }), duration)?;

    let rivals = own[first_rival..].iter().map(Contender::rates);
    let best =
        rivals.max_by(|a, b| Spread::of(a).median.total_cmp(&Spread::of(b).median)).ok_or("no rival")?;
    for contender in &own {
        let cells = [
            ("records/s", Spread::of(&contender.rates())),
            ("/ best peer", Spread::of_ratios(&contender.rates(), &best)),
            ("median µs", Spread::of(&contender.quantiles(0.5, 1))),
        ];
        table.add(&contender.name, cells);
    }
    Ok(())
}

pub fn many(setup: &Setup) -> Result<Table> {
    let (galop, mut table) = (Galop::open(&setup.directory.join("galop"), 1)?, Table::default());
    let others = (Runtime::new()?, Peers::open(setup, PEER_FILE_BYTES)?);
    for count in [64, 1024] {
        let (galop, runtime) = (&galop, &others.0);
        let own = vec![
            Contender::new(format!("galop, {count} tasks"), move |turn| {
                galop.after(tasks(runtime, count, turn, |writer| galop.appending(writer)))
            }),
            Contender::new(format!("galop, {count} threads"), move |turn| galop.threads(count, turn)),
            Contender::new(format!("galop, {count} tasks on its core"), move |turn| {
                galop.on_core(count, turn)
            }),
        ];
        race(&mut table, own, &others, count, setup.duration * 2 / 3)?;
    }
    Ok(table)
}

/// The peers have one log each, however many partitions galop has.
pub fn partitions(setup: &Setup) -> Result<Table> {
    const TASKS: usize = 256;
    let (others, mut table) = ((Runtime::new()?, Peers::open(setup, PEER_FILE_BYTES)?), Table::default());
    let contender = |partitions: u32| {
        let (galop, runtime) =
            (Galop::open(&setup.directory.join(partitions.to_string()), partitions)?, &others.0);
        let plural = if partitions == 1 { "" } else { "s" };
        Ok(Contender::new(format!("galop, {TASKS} tasks over {partitions} partition{plural}"), move |turn| {
            galop.after(tasks(runtime, TASKS, turn, |writer| galop.appending(writer)))
        }))
    };
    let own = [1, 64, 256].map(contender).into_iter().collect::<Result<_>>()?;
    race(&mut table, own, &others, TASKS, setup.duration)?;
    Ok(table)
}
