//! One writer that waits for each append before the next.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use galop::block_on;
use galop_compare::contender::{Contender, Round, microseconds, take_turns};
use galop_compare::cpus::{allowed, pin, process_time};
use galop_compare::report::Table;
use galop_compare::stats::Spread;
use galop_compare::{Result, noise};
use tokio::runtime::{Builder, Runtime};

use crate::galop_log::Galop;
use crate::peers::{self, Peers};
use crate::writers::floor;
use crate::{RECORD_BYTES, Setup, charts};

/// Small enough that the peers start several files during a run, and use up any zeros.
const PEER_FILE_BYTES: u64 = 4 << 20;
const TURN: Duration = Duration::from_millis(40);
const REST: Duration = Duration::from_millis(1);
/// Rounds pooled for one p99 or p99.9.
const TAIL_ROUNDS: usize = 30;

/// How the writer behaves.
#[derive(Clone, Copy)]
struct Habit {
    rests: bool,
    /// The CPU that it is pinned to.
    cpu: Option<usize>,
}

impl Habit {
    /// Unpinned, and then on the first and on the last CPU. One of those takes the disk's interrupts.
    fn everywhere(rests: bool) -> Result<[Self; 3]> {
        let cpus = allowed()?;
        Ok([None, cpus.first().copied(), cpus.last().copied()].map(|cpu| Self { rests, cpu }))
    }

    fn name(self, contender: &Contender) -> String {
        let place = self.cpu.map_or_else(|| "any CPU".to_owned(), |cpu| format!("CPU {cpu}"));
        format!("{place}: {}", contender.name)
    }

    /// A turn on a new thread.
    fn on_thread(self, turn: Duration, mut append: impl FnMut() -> Result<()> + Send) -> Result<Round> {
        let write = || {
            self.cpu.map_or(Ok(()), pin)?;
            let mut turn = Turn::new(turn);
            while turn.goes_on() {
                let started = Instant::now();
                append()?;
                turn.latencies.push(microseconds(started.elapsed()));
                std::thread::sleep(if self.rests { REST } else { Duration::ZERO });
            }
            Ok(turn.finish())
        };
        std::thread::scope(|scope| scope.spawn(write).join().map_err(|_| "the writer panicked")?)
    }

    /// An ordinary multi-threaded runtime, with its workers on the writer's CPU.
    fn runtime(self) -> Result<Runtime> {
        let start = move || self.cpu.map_or(Ok(()), pin).expect("the CPU is allowed");
        Ok(Builder::new_multi_thread().enable_time().on_thread_start(start).build()?)
    }

    /// A turn as a task of `runtime`.
    fn as_task<F>(
        self,
        runtime: &Runtime,
        turn: Duration,
        append: impl Fn() -> F + Send + 'static,
    ) -> Result<Round>
    where
        F: Future<Output = Result<()>> + Send,
    {
        runtime.block_on(runtime.spawn(async move {
            let mut turn = Turn::new(turn);
            while turn.goes_on() {
                let (started, appending) = (Instant::now(), append());
                appending.await?;
                turn.latencies.push(microseconds(started.elapsed()));
                if self.rests {
                    tokio::time::sleep(REST).await;
                }
            }
            Ok(turn.finish())
        }))?
    }
}

struct Turn {
    started: Instant,
    length: Duration,
    cpu_time: Duration,
    latencies: Vec<f64>,
}

impl Turn {
    fn new(length: Duration) -> Self {
        Self { started: Instant::now(), length, cpu_time: process_time(), latencies: Vec::new() }
    }

    fn goes_on(&self) -> bool {
        self.latencies.is_empty() || self.started.elapsed() < self.length
    }

    fn finish(self) -> Round {
        let cpu = microseconds(process_time() - self.cpu_time) / self.latencies.len() as f64;
        Round { cpu_microseconds: cpu, ..Round::since(self.started, vec![self.latencies]) }
    }
}

/// A column's value in each round, or in each run of pooled rounds.
type Measure = fn(&Contender) -> Vec<f64>;

const MEDIAN: Measure = |contender| contender.quantiles(0.5, 1);
const P99: Measure = |contender| contender.quantiles(0.99, TAIL_ROUNDS);
const P999: Measure = |contender| contender.quantiles(0.999, TAIL_ROUNDS);
const CPU: Measure = |contender| contender.rounds.iter().map(|round| round.cpu_microseconds).collect();

/// `contender` over the one of `rivals` that does best by `measure`.
fn over_best(contender: &Contender, rivals: &[Contender], measure: Measure) -> Spread {
    let best =
        rivals.iter().map(measure).min_by(|a, b| Spread::of(a).median.total_cmp(&Spread::of(b).median));
    Spread::of_ratios(&measure(contender), &best.expect("there is a rival"))
}

/// Adds a row for each of the floor, galop and the peers, which `contenders` has in that order.
fn report(table: &mut Table, habit: Habit, contenders: &[Contender], more: &[(&'static str, Measure)]) {
    let (floor, rivals) = (&contenders[..1], &contenders[2..]);
    for contender in contenders {
        let cells = [
            ("median µs", Spread::of(&MEDIAN(contender))),
            ("median / floor", over_best(contender, floor, MEDIAN)),
            ("median / best peer", over_best(contender, rivals, MEDIAN)),
        ];
        let more = more.iter().map(|&(column, measure)| (column, over_best(contender, rivals, measure)));
        table.add(habit.name(contender), cells.into_iter().chain(more));
    }
}

/// Blocking writers, wherever they may run.
fn blocking(
    setup: &Setup,
    rests: bool,
    duration: Duration,
    mut each: impl FnMut(Habit, &[Contender]) -> Result<()>,
) -> Result<()> {
    let (galop, mut floor) = (Galop::open(&setup.directory.join("galop"), 1)?, floor(setup, "floor")?);
    let (peers, record) = (Peers::open(setup, PEER_FILE_BYTES)?, &noise(RECORD_BYTES));
    for habit in Habit::everywhere(rests)? {
        let append = || Ok(block_on(galop.log.append(galop.record.clone())).map(drop)?);
        let mut contenders = vec![
            Contender::new("floor", |turn| habit.on_thread(turn, || floor.write())),
            Contender::new("galop", |turn| habit.on_thread(turn, append)),
        ];
        contenders.extend(peers.all().map(|peer| {
            Contender::new(peer.name(), move |turn| {
                let round = habit.on_thread(turn, || peer.append(0, record));
                peer.tidy().and(round)
            })
        }));
        take_turns(&mut contenders, TURN, duration)?;
        each(habit, &contenders)?;
    }
    Ok(())
}

pub fn back_to_back(setup: &Setup) -> Result<Table> {
    let mut table = Table::default();
    blocking(setup, false, setup.duration, |habit, contenders| {
        report(&mut table, habit, contenders, &[("p99 / best peer", P99), ("p99.9 / best peer", P999)]);
        match habit.cpu {
            None => charts::percentiles(&setup.out.join("percentiles.svg"), contenders),
            Some(_) => Ok(()),
        }
    })?;
    Ok(table)
}

pub fn resting(setup: &Setup) -> Result<Table> {
    let mut table = Table::default();
    blocking(setup, true, setup.duration / 3, |habit, contenders| {
        report(&mut table, habit, contenders, &[("CPU time / best peer", CPU)]);
        Ok(())
    })?;
    Ok(table)
}

/// The resting writer, while a thread spins on every CPU.
pub fn busy(setup: &Setup) -> Result<Table> {
    let (mut table, is_done) = (Table::default(), &AtomicBool::new(false));
    let spin = |cpu| {
        move || {
            pin(cpu)?;
            while !is_done.load(Ordering::Relaxed) {
                std::hint::black_box(());
            }
            Result::Ok(())
        }
    };
    std::thread::scope(|scope| {
        let spinners: Vec<_> = allowed()?.into_iter().map(|cpu| scope.spawn(spin(cpu))).collect();
        let measured = blocking(setup, true, setup.duration / 3, |habit, contenders| {
            report(&mut table, habit, contenders, &[]);
            Ok(())
        });
        is_done.store(true, Ordering::Relaxed);
        spinners
            .into_iter()
            .try_for_each(|spinner| spinner.join().map_err(|_| "a busy thread panicked")?)
            .and(measured)
    })?;
    Ok(table)
}

/// One tokio task that rests, beside the only peer that a task can await.
pub fn task(setup: &Setup) -> Result<Table> {
    let (galop, mut floor) = (Galop::open(&setup.directory.join("galop"), 1)?, floor(setup, "floor")?);
    let (peer, mut table) = (peers::WriteAhead::open(&setup.directory.join("writeahead"))?, Table::default());
    for habit in Habit::everywhere(true)? {
        let runtime = habit.runtime()?;
        let mut contenders = [
            Contender::new("floor", |turn| habit.on_thread(turn, || floor.write())),
            Contender::new("galop", |turn| habit.as_task(&runtime, turn, galop.appending(0))),
            Contender::new("writeahead", |turn| habit.as_task(&runtime, turn, peer.appending())),
        ];
        take_turns(&mut contenders, TURN, setup.duration / 4)?;
        report(&mut table, habit, &contenders, &[("CPU time / best peer", CPU)]);
    }
    Ok(table)
}
