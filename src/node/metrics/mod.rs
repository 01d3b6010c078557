//! What a node counts. It is shown as Waltz's JSON and in Prometheus's format.

mod activity;
mod prometheus;
mod waltz;

use std::sync::Arc;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};

pub(super) use self::activity::{Activity, Counted};
pub(super) use self::prometheus::Dialect;
use crate::error::Error;
use crate::ids::PartitionId;
use crate::log::{CommitReport, Observer, Status};

pub(super) struct Metrics {
    commits: Arc<Commits>,
    partitions: Vec<Activity>,
    pub connections: Gauge,
    pub refused_connections: Counter,
    pub protocol_errors: Counter,
    pub failed_requests: Counter,
}

impl Metrics {
    pub fn new(commits: Arc<Commits>, partitions: u32) -> Self {
        Self {
            commits,
            partitions: (0..partitions).map(|_| Activity::new()).collect(),
            connections: Gauge::default(),
            refused_connections: Counter::default(),
            protocol_errors: Counter::default(),
            failed_requests: Counter::default(),
        }
    }

    /// `partition` must be one of the store's.
    pub fn of(&self, partition: PartitionId) -> &Activity {
        &self.partitions[partition.0 as usize]
    }
}

/// An assigned partition at one moment.
pub(super) struct PartitionReport {
    pub id: PartitionId,
    pub queued_bytes: usize,
    pub status: Status,
}

impl PartitionReport {
    fn max_id(&self) -> i64 {
        self.status.next_id.0 as i64 - 1
    }
}

/// What the store tells of its disk.
pub(super) struct Commits {
    seconds: Histogram,
    records: Histogram,
    size_bytes: Counter,
    disk_errors: Counter,
}

impl Commits {
    pub fn new() -> Self {
        Self {
            seconds: Histogram::new(exponential_buckets(25e-6, 2.0, 18)),
            records: Histogram::new(exponential_buckets(1.0, 2.0, 15)),
            size_bytes: Counter::default(),
            disk_errors: Counter::default(),
        }
    }
}

impl Observer for Commits {
    fn committed(&self, _: PartitionId, commit: &CommitReport) {
        self.seconds.observe(commit.duration.as_secs_f64());
        self.records.observe(commit.records as f64);
        self.size_bytes.inc_by(commit.size_bytes);
    }

    fn disk_failed(&self, partition: PartitionId, error: &Error) {
        // A full disk fails every append, so the log thins out.
        let count = self.disk_errors.inc() + 1;
        if count <= 16 || count.is_power_of_two() {
            tracing::warn!(partition = partition.0, count, error = error.to_string(), "disk error");
        }
    }
}
