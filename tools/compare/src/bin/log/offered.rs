//! Latency against offered load. It counts from when a record was due, so a backlog shows.

use std::sync::mpsc;
use std::time::{Duration, Instant};

use galop::{Pending, TransactionId, block_on};
use galop_compare::stats::Spread;
use galop_compare::{Result, noise};

use crate::galop_log::Galop;
use crate::peers::{Peer, Peers};
use crate::writers::PEER_FILE_BYTES;
use crate::{RECORD_BYTES, Setup, charts};
use galop_compare::contender::{Contender, Round, each_on_a_thread, microseconds, take_turns};
use galop_compare::report::Table;

const RATES: [f64; 9] = [1e3, 3e3, 1e4, 2e4, 4e4, 1e5, 2e5, 5e5, 1e6];
const PEER_THREADS: usize = 64;
/// A contender whose median passes this has fallen behind, and is offered no more.
const SATURATED_MICROSECONDS: f64 = 20_000.0;

/// When records `first`, `first + step`, … are due.
fn schedule(
    started: Instant,
    rate: f64,
    turn: Duration,
    first: usize,
    step: usize,
) -> impl Iterator<Item = Instant> {
    // The default slack would add 50 µs to every sleep.
    let _ = rustix::thread::set_current_timer_slack(std::num::NonZeroU64::new(1));
    (first..(rate * turn.as_secs_f64()) as usize).step_by(step).map(move |number| {
        let due = started + Duration::from_secs_f64(number as f64 / rate);
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
        due
    })
}

fn offer_to_peer(peer: &dyn Peer, rate: f64, turn: Duration) -> Result<Round> {
    let record = noise(RECORD_BYTES);
    let round = each_on_a_thread(vec![(); PEER_THREADS], |writer, (), started| {
        // Time for every thread to leave the barrier.
        let due = schedule(started + Duration::from_millis(2), rate, turn, writer, PEER_THREADS);
        due.map(|due| peer.append(writer as u64, &record).map(|()| microseconds(due.elapsed()))).collect()
    });
    peer.tidy().and(round)
}

fn offer_to_galop(galop: &Galop, rate: f64, turn: Duration) -> Result<Round> {
    let (sender, submitted) = mpsc::channel::<(Instant, Pending<TransactionId>)>();
    let started = Instant::now();
    let latencies = std::thread::scope(|scope| {
        let answered = |(due, pending): (Instant, Pending<TransactionId>)| {
            block_on(pending).map(|_| microseconds(due.elapsed()))
        };
        let collector =
            scope.spawn(move || submitted.into_iter().map(answered).collect::<galop::Result<Vec<_>>>());
        for due in schedule(started + Duration::from_millis(2), rate, turn, 0, 1) {
            sender.send((due, block_on(galop.log.submit(galop.record.clone()))?))?;
        }
        drop(sender);
        Result::Ok(collector.join().map_err(|_| "the collector panicked")??)
    })?;
    galop.after(Ok(Round::since(started, vec![latencies])))
}

pub fn run(setup: &Setup) -> Result<Table> {
    let galop = Galop::open(&setup.directory.join("galop"), 1)?;
    let peers = Peers::open(setup, PEER_FILE_BYTES)?;
    let mut curves: Vec<_> = ["galop"]
        .into_iter()
        .chain(peers.all().map(|peer| peer.name()))
        .map(|name| (name.to_owned(), Vec::new()))
        .collect();
    let (mut table, mut saturated) = (Table::default(), Vec::new());
    for rate in RATES {
        let mut contenders = vec![Contender::new("galop", |turn| offer_to_galop(&galop, rate, turn))];
        contenders.extend(
            peers.all().map(|peer| Contender::new(peer.name(), move |turn| offer_to_peer(peer, rate, turn))),
        );
        contenders.retain(|contender| !saturated.contains(&contender.name));
        if contenders.is_empty() {
            break;
        }
        take_turns(&mut contenders, Duration::from_millis(150), setup.duration / 5)?;
        for contender in contenders {
            let [median, p99] = [0.5, 0.99].map(|share| Spread::of(&contender.quantiles(share, 1)));
            table.add(format!("{} at {rate}/s", contender.name), [("median µs", median), ("p99 µs", p99)]);
            curves
                .iter_mut()
                .filter(|(name, _)| *name == contender.name)
                .for_each(|(_, points)| points.push((rate, p99.median)));
            saturated.extend((median.median > SATURATED_MICROSECONDS).then_some(contender.name));
        }
    }
    charts::offered_load(&setup.out.join("offered-load.svg"), &curves)?;
    Ok(table)
}
