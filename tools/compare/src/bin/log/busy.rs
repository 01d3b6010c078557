//! One writer on a machine where another thread never sleeps.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use galop::{EngineOptions, Preference};
use galop_compare::Result;
use galop_compare::contender::{Contender, on_threads, take_turns};
use galop_compare::report::Table;
use galop_compare::stats::Spread;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::galop_log::Galop;
use crate::writers::{ONE_WRITER_FILE_BYTES, floor};
use crate::{Setup, peers};

/// The CPUs that this process may use. A store's first partition is on the first.
pub fn cpus() -> Result<Vec<usize>> {
    let allowed = sched_getaffinity(None)?;
    Ok((0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).collect())
}

pub fn pin(cpu: usize) -> Result<()> {
    let mut set = CpuSet::new();
    set.set(cpu);
    Ok(sched_setaffinity(None, &set)?)
}

fn while_busy(cpu: usize, work: impl FnOnce() -> Result<()>) -> Result<()> {
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let busy = scope.spawn(|| {
            pin(cpu).map(|()| {
                while !is_done.load(Ordering::Relaxed) {
                    std::hint::black_box(())
                }
            })
        });
        let result = work();
        is_done.store(true, Ordering::Relaxed);
        busy.join().map_err(|_| "the busy thread panicked")?.and(result)
    })
}

pub fn run(setup: &Setup) -> Result<Table> {
    let open =
        |name: &str, engine| Galop::open(&setup.directory.join(name), engine, 1, ONE_WRITER_FILE_BYTES);
    let galop = open("galop", EngineOptions::new())?;
    let ring_only = open("ring", EngineOptions::new().io_uring(Preference::Require))?;
    let (mut floor, peers) = (floor(setup, "floor")?, peers::open(setup, ONE_WRITER_FILE_BYTES)?);
    let (cpus, mut table) = (cpus()?, Table::default());
    for (place, cpu) in [("galop's CPU", cpus[0]), ("the last CPU", cpus[cpus.len() - 1])] {
        let mut contenders = vec![
            Contender::new("floor", |turn| on_threads([|| floor.write()].into_iter(), turn)),
            Contender::new("galop", |turn| galop.on_core(1, turn)),
            Contender::new("galop, io_uring required", |turn| ring_only.on_core(1, turn)),
        ];
        contenders.extend(peers.iter().map(|peer| Contender::new(peer.name(), |turn| peer.threads(1, turn))));
        while_busy(cpu, || take_turns(&mut contenders, Duration::from_millis(100), setup.duration / 3))?;
        // The floor suffers too, and erratically, so times say more than ratios.
        for contender in &contenders {
            let time = |share, rounds| Spread::of(&contender.quantiles(share, rounds));
            let cells = [("median µs", time(0.5, 1)), ("p99 µs", time(0.99, 4))];
            table.add(format!("busy on {place}: {}", contender.name), cells);
        }
    }
    Ok(table)
}
