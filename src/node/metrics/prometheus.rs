//! The metrics in Prometheus's two text formats.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;

use super::{Metrics, PartitionReport};
use crate::net::server::Dialect;
use crate::runtime::IoMode;

type Labels<const N: usize> = [(&'static str, String); N];

impl Metrics {
    pub fn prometheus(&self, reports: &[PartitionReport], mode: IoMode, dialect: Dialect) -> String {
        let mut registry = self.commits.registry(mode);
        registry.register(
            "connections",
            "Open connections on the data and admin ports",
            self.connections.clone(),
        );
        for (name, help, counter) in [
            ("failed_requests", "Requests answered with a failure", &self.failed_requests),
            (
                "refused_connections",
                "Connections over the limit, or with a failed handshake",
                &self.refused_connections,
            ),
            (
                "protocol_errors",
                "Open connections closed for a malformed or oversized frame",
                &self.protocol_errors,
            ),
        ] {
            registry.register(name, help, counter.clone());
        }

        let label = |report: &PartitionReport| ("partition", report.id.to_string());
        let mut gauge = |name, help, value: &dyn Fn(&PartitionReport) -> i64| {
            let family = Family::<Labels<1>, Gauge>::default();
            for report in reports {
                family.get_or_create(&[label(report)]).set(value(report));
            }
            registry.register(name, help, family);
        };
        gauge("queue_depth", "Requests taken and not yet answered", &|report| {
            self.of(report.id).unanswered() as i64
        });
        gauge("queue_bytes", "Bytes waiting for the partition's core", &|report| report.queued_bytes as i64);
        gauge("partition_max_id", "The highest id, or -1", &PartitionReport::max_id);
        gauge("partition_size_bytes", "The size of the segments", &|report| report.status.size_bytes as i64);
        gauge("partition_available", "1 if it is available", &|report| report.status.available.into());
        gauge("partition_readable", "1 if it is readable", &|report| report.status.readable.into());
        gauge("partition_writable", "1 if it is writable", &|report| report.status.writable.into());
        gauge("partition_failed", "1 if a failure has stopped its appends", &|report| {
            report.status.failure.is_some().into()
        });

        let requests = Family::<Labels<2>, Counter>::default();
        for report in reports {
            let activity = self.of(report.id);
            for (name, count) in activity.counts().chain([("append", activity.appends().count)]) {
                let kind = ("type", name.trim_end_matches("-request").to_owned());
                requests.get_or_create(&[label(report), kind]).inc_by(count);
            }
        }
        registry.register("requests", "Data requests; of appends, those that succeeded", requests);

        dialect.encode(&registry)
    }
}
