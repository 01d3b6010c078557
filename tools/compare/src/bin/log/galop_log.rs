//! galop's turns, with the default options.

use std::path::Path;
use std::pin::Pin;
use std::time::{Duration, Instant};

use galop::log::{Options, Partition, Store};
use galop::{Bytes, block_on};
use galop_compare::contender::{Round, on_threads, timed};
use galop_compare::{Result, noise};
use tokio::task::JoinSet;

use crate::RECORD_BYTES;

/// One append. Every contender that a task awaits is boxed alike.
pub type Appending = Pin<Box<dyn Future<Output = Result<()>> + Send>>;

pub struct Galop {
    pub store: Store,
    pub log: Partition,
    pub record: Bytes,
}

impl Galop {
    pub fn open(directory: &Path, partitions: u32) -> Result<Self> {
        Self::open_with(directory, Options::new().partitions(partitions))
    }

    pub fn open_with(directory: &Path, options: Options) -> Result<Self> {
        let store = block_on(options.open(directory))?;
        Ok(Self { log: store.partition(0)?, store, record: noise(RECORD_BYTES).into() })
    }

    /// Frees space between turns, as the peers do.
    pub fn after(&self, round: Result<Round>) -> Result<Round> {
        block_on(self.log.purge_to_size(0))?;
        round
    }

    /// Makes the appends of writer number `writer`. Writers are dealt out over the partitions.
    pub fn appending(&self, writer: usize) -> impl Fn() -> Appending + Send + 'static {
        let partition = writer as u32 % self.store.partition_count();
        let own =
            std::sync::Arc::new((self.store.partition(partition).expect("it exists"), self.record.to_vec()));
        move || {
            let own = own.clone();
            Box::pin(async move { Ok(own.0.append(own.1.clone()).await.map(drop)?) })
        }
    }

    pub fn threads(&self, count: usize, turn: Duration) -> Result<Round> {
        let writer = || Ok(block_on(self.log.append(self.record.clone())).map(drop)?);
        self.after(on_threads(std::iter::repeat_n(writer, count), turn))
    }

    /// Tasks on the first partition's core.
    pub fn on_core(&self, count: usize, turn: Duration) -> Result<Round> {
        let (started, writers) = (Instant::now(), Vec::from_iter((0..count).map(|_| self.appending(0))));
        let writers = block_on(self.log.spawn(async move |_| {
            let mut tasks = JoinSet::new();
            for append in writers {
                tasks.spawn_local(timed(started + turn, async move || append().await));
            }
            tasks.join_all().await
        }));
        self.after(Ok(Round::since(started, writers.into_iter().collect::<Result<_>>()?)))
    }
}
