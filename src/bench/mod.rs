//! Append latency and throughput, beside the disk's floor.
//!
//! A disk's speed drifts, so the floor and each workload take turns in short rounds.

mod floor;

use std::path::Path;
use std::time::{Duration, Instant};

use bytes::Bytes;
use hdrhistogram::Histogram;

pub(crate) use self::floor::Floor;
use crate::log::{Options, Partition};
use crate::{Engine, IoMode, Result, block_on};

const ROUND: Duration = Duration::from_millis(50);
/// What the log may take on the disk between rounds.
const KEPT_BYTES: u64 = 256 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Workload {
    /// A direct data-sync overwrite of one record's blocks, with no log around it.
    Floor,
    /// So many tasks on the partition's core, each waiting for its append before the next.
    Writers(usize),
    /// One blocking writer on a thread of its own.
    OtherThread,
}

pub(crate) const WORKLOADS: [Workload; 5] = [
    Workload::Floor,
    Workload::Writers(1),
    Workload::OtherThread,
    Workload::Writers(64),
    Workload::Writers(1024),
];

/// Latencies in nanoseconds, and the time over which they were taken.
pub(crate) struct Sample {
    pub latencies: Histogram<u64>,
    pub elapsed: Duration,
}

impl Sample {
    pub fn new() -> Self {
        Self { latencies: Histogram::new(3).expect("3 digits are in range"), elapsed: Duration::ZERO }
    }

    pub fn add(&mut self, nanoseconds: impl IntoIterator<Item = u64>, elapsed: Duration) {
        for latency in nanoseconds {
            self.latencies.record(latency).expect("the histogram grows as needed");
        }
        self.elapsed += elapsed;
    }

    pub fn per_second(&self) -> f64 {
        self.latencies.len() as f64 / self.elapsed.as_secs_f64()
    }
}

/// Measures each of [`WORKLOADS`] for `duration` in all, in `directory`, which must be empty.
/// `progress` gets the share that is done.
pub(crate) fn run(
    engine: Engine,
    directory: &Path,
    record_bytes: usize,
    duration: Duration,
    mut progress: impl FnMut(f64),
) -> Result<(IoMode, Vec<Sample>)> {
    let options = Options::new().engine(engine).segment_bytes(KEPT_BYTES).max_record_bytes(record_bytes);
    let store = block_on(options.open(directory))?;
    let (log, mut floor) = (store.partition(0)?, Floor::create(&directory.join("floor"), record_bytes)?);
    let record: Bytes = std::iter::repeat_with(|| fastrand::u8(..)).take(record_bytes).collect();
    let mut samples = Vec::from(WORKLOADS.map(|_| Sample::new()));
    let rounds = duration.div_duration_f64(ROUND * WORKLOADS.len() as u32).ceil().max(1.0) as u32;
    for round in 0..rounds {
        for (workload, sample) in WORKLOADS.into_iter().zip(&mut samples) {
            let started = Instant::now();
            let (record, until) = (record.clone(), started + ROUND);
            let latencies = match workload {
                Workload::Floor => block_on(timed(until, async || floor.write().await))?,
                Workload::OtherThread => block_on(writer(log.clone(), record, until))?,
                Workload::Writers(count) => {
                    block_on(log.spawn(move |log| writers(log, record, count, until)))?
                }
            };
            sample.add(latencies, started.elapsed());
        }
        block_on(log.purge_to_size(KEPT_BYTES))?;
        progress(f64::from(round + 1) / f64::from(rounds));
    }
    block_on(store.close())?;
    Ok((store.io_mode(), samples))
}

/// Repeats `operation`, at least once, and returns how many nanoseconds each took.
pub(crate) async fn timed(
    until: Instant,
    mut operation: impl AsyncFnMut() -> Result<()>,
) -> Result<Vec<u64>> {
    let (mut latencies, mut started) = (Vec::new(), Instant::now());
    while latencies.is_empty() || started < until {
        operation().await?;
        let finished = Instant::now();
        latencies.push((finished - std::mem::replace(&mut started, finished)).as_nanos() as u64);
    }
    Ok(latencies)
}

async fn writer(log: Partition, record: Bytes, until: Instant) -> Result<Vec<u64>> {
    timed(until, async || log.append(record.clone()).await.map(drop)).await
}

async fn writers(log: Partition, record: Bytes, count: usize, until: Instant) -> Result<Vec<u64>> {
    let mut tasks = tokio::task::JoinSet::new();
    for _ in 0..count {
        tasks.spawn_local(writer(log.clone(), record.clone(), until));
    }
    Ok(tasks.join_all().await.into_iter().collect::<Result<Vec<_>>>()?.concat())
}
