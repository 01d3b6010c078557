//! Taking turns.

use std::sync::Barrier;
use std::time::{Duration, Instant};

use crate::Result;
use crate::report::Table;
use crate::stats::{Spread, quantile};

/// One contender's turn.
#[derive(Default)]
pub struct Round {
    /// Each operation's latency, in microseconds.
    pub latencies: Vec<f64>,
    /// Operations per second.
    pub rate: f64,
    /// The whole process's CPU time for one operation, where that is measured.
    pub cpu_microseconds: f64,
}

impl Round {
    /// From the latencies of writers that all began at `started` and have just ended.
    pub fn since(started: Instant, writers: Vec<Vec<f64>>) -> Self {
        let seconds = started.elapsed().as_secs_f64();
        let latencies = writers.concat();
        Self { rate: latencies.len() as f64 / seconds, latencies, ..Self::default() }
    }
}

pub struct Contender<'a> {
    pub name: String,
    turn: Box<dyn FnMut(Duration) -> Result<Round> + 'a>,
    pub rounds: Vec<Round>,
}

impl<'a> Contender<'a> {
    pub fn new(name: impl Into<String>, turn: impl FnMut(Duration) -> Result<Round> + 'a) -> Self {
        Self { name: name.into(), turn: Box::new(turn), rounds: Vec::new() }
    }

    pub fn rates(&self) -> Vec<f64> {
        self.rounds.iter().map(|round| round.rate).collect()
    }

    /// A quantile of the latencies in each run of `rounds` rounds. A high one needs many.
    pub fn quantiles(&self, share: f64, rounds: usize) -> Vec<f64> {
        let pooled = |rounds: &[Round]| {
            rounds.iter().flat_map(|round| round.latencies.iter().copied()).collect::<Vec<_>>()
        };
        self.rounds
            .chunks_exact(rounds.clamp(1, self.rounds.len()))
            .map(|rounds| quantile(&pooled(rounds), share))
            .collect()
    }

    /// Those [quantiles](Self::quantiles), each divided by that of `base` in the same rounds.
    pub fn quantile_ratio(&self, base: &Self, share: f64, rounds: usize) -> Spread {
        Spread::of_ratios(&self.quantiles(share, rounds), &base.quantiles(share, rounds))
    }
}

/// Gives each contender turns of length `turn`, in a new order each round, for `duration`. The
/// first round is thrown away.
pub fn take_turns(contenders: &mut [Contender], turn: Duration, duration: Duration) -> Result<()> {
    const KEPT_LATENCIES: usize = 20_000;
    let (started, mut order) = (Instant::now(), Vec::from_iter(0..contenders.len()));
    for number in 0.. {
        if number > 3 && started.elapsed() > duration {
            break;
        }
        fastrand::shuffle(&mut order);
        for &next in &order {
            let mut round = (contenders[next].turn)(turn)?;
            round.latencies =
                round.latencies.iter().copied().step_by(round.latencies.len() / KEPT_LATENCIES + 1).collect();
            contenders[next].rounds.extend((number > 0).then_some(round));
        }
    }
    Ok(())
}

pub fn microseconds(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1e6
}

/// Repeats `operation` until `until`, at least once, and returns its latencies.
pub async fn timed(until: Instant, mut operation: impl AsyncFnMut() -> Result<()>) -> Result<Vec<f64>> {
    let (mut latencies, mut started) = (Vec::new(), Instant::now());
    while latencies.is_empty() || started < until {
        operation().await?;
        let finished = Instant::now();
        latencies.push(microseconds(finished - std::mem::replace(&mut started, finished)));
    }
    Ok(latencies)
}

/// A turn of one blocking thread per item of `writers`.
pub fn on_threads<W: FnMut() -> Result<()> + Send>(
    writers: impl Iterator<Item = W>,
    turn: Duration,
) -> Result<Round> {
    each_on_a_thread(writers.collect(), |_, mut write, started| {
        galop::block_on(timed(started + turn, async || write()))
    })
}

/// Runs `work` for each item with its number and a common start, once all threads exist.
pub fn each_on_a_thread<W: Send>(
    items: Vec<W>,
    work: impl Fn(usize, W, Instant) -> Result<Vec<f64>> + Sync,
) -> Result<Round> {
    let (ready, start) = (Barrier::new(items.len()), std::sync::OnceLock::new());
    let writers = std::thread::scope(|scope| {
        let run = |(number, item)| {
            let (ready, start, work) = (&ready, &start, &work);
            scope.spawn(move || {
                ready.wait();
                work(number, item, *start.get_or_init(Instant::now))
            })
        };
        let threads: Vec<_> = items.into_iter().enumerate().map(run).collect();
        threads
            .into_iter()
            .map(|thread| thread.join().map_err(|_| "a writer panicked")?)
            .collect::<Result<Vec<_>>>()
    })?;
    Ok(Round::since(*start.get().ok_or("no writer ran")?, writers))
}

/// Each contender's median latency, beside that of the first.
pub fn over_floor(contenders: &[Contender]) -> Table {
    let mut table = Table::default();
    for contender in contenders {
        table.add(
            &contender.name,
            [
                ("median µs", Spread::of(&contender.quantiles(0.5, 1))),
                ("/ floor", contender.quantile_ratio(&contenders[0], 0.5, 1)),
            ],
        );
    }
    table
}
