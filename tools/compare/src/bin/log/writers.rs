//! Writers that each wait for one append before the next.

use std::time::Duration;

use galop::{EngineOptions, Preference, block_on};
use galop_compare::Result;
use galop_compare::floor::Floor;
use galop_compare::stats::Spread;

use crate::busy::{cpus, pin};
use crate::galop_log::Galop;
use crate::{RECORD_BYTES, Setup, charts, peers};
use galop_compare::contender::{Contender, each_on_a_thread, on_threads, take_turns, timed};
use galop_compare::report::Table;

/// Small enough that every contender starts several files during a run.
pub const ONE_WRITER_FILE_BYTES: u64 = 4 << 20;
pub const PEER_FILE_BYTES: u64 = 16 << 20;
pub const GALOP_FILE_BYTES: u64 = 64 << 20;
/// Rounds pooled for one p99 or p99.9.
const TAIL_ROUNDS: usize = 30;

pub fn floor(setup: &Setup, name: &str) -> Result<Floor> {
    Floor::create(&setup.directory.join(name), RECORD_BYTES, 1 << 20)
}

fn fallback() -> EngineOptions {
    EngineOptions::new().io_uring(Preference::Avoid)
}

pub fn one(setup: &Setup) -> Result<Table> {
    let open =
        |name: &str, engine| Galop::open(&setup.directory.join(name), engine, 1, ONE_WRITER_FILE_BYTES);
    let [on_core, on_thread] = [open("core", EngineOptions::new())?, open("thread", EngineOptions::new())?];
    let [asleep, no_ring] = [open("asleep", EngineOptions::new().spin(false))?, open("no-ring", fallback())?];
    let cached = open("cached", fallback().direct_io(Preference::Avoid))?;
    let cpus = cpus()?;
    let last = open("last", EngineOptions::new().cpus(cpus.last().copied()))?;
    let (mut pinned_floor, mut floor) = (floor(setup, "pinned")?, floor(setup, "floor")?);
    let peers = peers::open(setup, ONE_WRITER_FILE_BYTES)?;
    let mut contenders = vec![
        Contender::new("floor", |turn| on_threads([|| floor.write()].into_iter(), turn)),
        Contender::new("galop, on the core", |turn| on_core.on_core(1, turn)),
        Contender::new("galop, other thread", |turn| on_thread.threads(1, turn)),
    ];
    contenders.extend(peers.iter().map(|peer| Contender::new(peer.name(), |turn| peer.threads(1, turn))));
    let charted = contenders.len();
    contenders.extend([
        Contender::new("floor, pinned to galop's CPU", |turn| {
            each_on_a_thread(vec![&mut pinned_floor], |_, floor, started| {
                pin(cpus[0])?;
                block_on(timed(started + turn, async || floor.write()))
            })
        }),
        Contender::new("galop, on the core, last CPU", |turn| last.on_core(1, turn)),
        Contender::new("galop, on the core, no spinning", |turn| asleep.on_core(1, turn)),
        Contender::new("galop, on the core, no io_uring", |turn| no_ring.on_core(1, turn)),
        Contender::new("galop, on the core, no io_uring or O_DIRECT", |turn| cached.on_core(1, turn)),
    ]);
    take_turns(&mut contenders, Duration::from_millis(40), 3 * setup.duration)?;

    let mut table = Table::default();
    for contender in &contenders {
        let ratio = |share, rounds| contender.quantile_ratio(&contenders[0], share, rounds);
        let cells = [
            ("median µs", Spread::of(&contender.quantiles(0.5, 1))),
            ("median / floor", ratio(0.5, 1)),
            ("p99 / floor", ratio(0.99, TAIL_ROUNDS)),
            ("p99.9 / floor", ratio(0.999, TAIL_ROUNDS)),
        ];
        table.add(&contender.name, cells);
    }
    charts::percentiles(&setup.out.join("percentiles.svg"), &contenders[..charted])?;
    Ok(table)
}

pub fn many(setup: &Setup) -> Result<Table> {
    let open = |name: &str, engine| Galop::open(&setup.directory.join(name), engine, 1, GALOP_FILE_BYTES);
    let (few, many, no_ring) = (
        open("few", EngineOptions::new())?,
        open("many", EngineOptions::new())?,
        open("no-ring", fallback())?,
    );
    let (runtime, peers) = (tokio::runtime::Runtime::new()?, peers::open(setup, PEER_FILE_BYTES)?);
    let mut table = Table::default();
    for (count, galop, turn_ms) in [(64, &few, 100), (1024, &many, 250)] {
        let name = |who: &str, how: &str| format!("{who}, {count} {how}");
        let mut contenders = vec![
            Contender::new(name("galop", "threads"), |turn| galop.threads(count, turn)),
            Contender::new(name("galop", "tasks on the core"), |turn| galop.on_core(count, turn)),
            Contender::new(name("galop", "tasks in a tokio runtime"), |turn| {
                galop.in_tokio(&runtime, count, turn)
            }),
            Contender::new(name("galop", "tasks on the core, no io_uring"), |turn| {
                no_ring.on_core(count, turn)
            }),
        ];
        contenders.extend(peers.iter().map(|peer| {
            Contender::new(name(peer.name(), "threads"), move |turn| peer.threads(count as u64, turn))
        }));
        take_turns(&mut contenders, Duration::from_millis(turn_ms), setup.duration)?;

        // Without peers, galop's own threads stand in.
        let rivals = if peers.is_empty() { &contenders[..1] } else { &contenders[4..] };
        let best = rivals
            .iter()
            .map(Contender::rates)
            .max_by(|a, b| Spread::of(a).median.total_cmp(&Spread::of(b).median))
            .ok_or("no rival")?;
        for contender in &contenders {
            let cells = [
                ("records/s", Spread::of(&contender.rates())),
                ("/ best peer", Spread::of_ratios(&contender.rates(), &best)),
                ("median µs", Spread::of(&contender.quantiles(0.5, 1))),
            ];
            table.add(&contender.name, cells);
        }
    }
    Ok(table)
}

pub fn partitions(setup: &Setup) -> Result<Table> {
    const COUNT: u32 = 64;
    let galop =
        Galop::open(&setup.directory.join("galop"), EngineOptions::new(), COUNT, ONE_WRITER_FILE_BYTES)?;
    let mut floors =
        (0..COUNT).map(|number| floor(setup, &number.to_string())).collect::<Result<Vec<_>>>()?;
    let mut contenders = [
        Contender::new("64 floor writers", |turn| {
            on_threads(floors.iter_mut().map(|floor| || floor.write()), turn)
        }),
        Contender::new("galop, 64 partitions", |turn| galop.on_core(1, turn)),
    ];
    take_turns(&mut contenders, Duration::from_millis(200), setup.duration / 2)?;
    let mut table = Table::default();
    for contender in &contenders {
        let rates = contender.rates();
        table.add(
            &contender.name,
            [
                ("records/s", Spread::of(&rates)),
                ("/ floor", Spread::of_ratios(&rates, &contenders[0].rates())),
            ],
        );
    }
    Ok(table)
}
