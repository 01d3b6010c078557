//! galop's turns.

use std::path::Path;
use std::time::{Duration, Instant};

use galop::log::{Options, Partition, Store};
use galop::{Bytes, EngineOptions, block_on};
use galop_compare::{Result, noise};
use tokio::task::JoinSet;

use crate::RECORD_BYTES;
use galop_compare::contender::{Round, on_threads, timed};

pub struct Galop {
    pub store: Store,
    pub log: Partition,
    pub record: Bytes,
    segment_bytes: u64,
}

impl Galop {
    pub fn open(
        directory: &Path,
        engine: EngineOptions,
        partitions: u32,
        segment_bytes: u64,
    ) -> Result<Self> {
        let options =
            Options::new().engine(engine.start()?).partitions(partitions).segment_bytes(segment_bytes);
        let store = block_on(options.open(directory))?;
        Ok(Self { log: store.partition(0)?, store, record: noise(RECORD_BYTES).into(), segment_bytes })
    }

    /// Frees space between turns, as the peers do.
    pub fn after(&self, round: Result<Round>) -> Result<Round> {
        block_on(self.log.purge_to_size(4 * self.segment_bytes))?;
        round
    }

    pub fn threads(&self, count: usize, turn: Duration) -> Result<Round> {
        let writer = || Ok(block_on(self.log.append(self.record.clone())).map(drop)?);
        self.after(on_threads(std::iter::repeat_n(writer, count), turn))
    }

    /// Tasks on the partitions' own cores: `count` for each partition.
    pub fn on_core(&self, count: usize, turn: Duration) -> Result<Round> {
        let started = Instant::now();
        let spawn = |log: Partition| {
            let record = self.record.clone();
            log.spawn(async move |log| {
                let mut tasks = JoinSet::new();
                (0..count).for_each(|_| {
                    drop(tasks.spawn_local(write(log.clone(), record.clone(), started + turn)))
                });
                tasks.join_all().await
            })
        };
        let tasks: Vec<_> = self.store.partitions().map(spawn).collect();
        let writers = tasks.into_iter().flat_map(block_on).collect::<Result<_>>()?;
        self.after(Ok(Round::since(started, writers)))
    }

    /// Tasks in an ordinary multi-threaded tokio runtime.
    pub fn in_tokio(&self, runtime: &tokio::runtime::Runtime, count: usize, turn: Duration) -> Result<Round> {
        let (started, mut tasks) = (Instant::now(), JoinSet::new());
        for _ in 0..count {
            tasks.spawn_on(write(self.log.clone(), self.record.clone(), started + turn), runtime.handle());
        }
        let writers = runtime.block_on(tasks.join_all()).into_iter().collect::<Result<_>>()?;
        self.after(Ok(Round::since(started, writers)))
    }
}

async fn write(log: Partition, record: Bytes, until: Instant) -> Result<Vec<f64>> {
    timed(until, async move || Ok(log.append(record.clone()).await.map(drop)?)).await
}
