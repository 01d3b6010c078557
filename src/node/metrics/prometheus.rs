//! The metrics in Prometheus's two text formats.

use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::info::Info;
use prometheus_client::registry::Registry;

use super::{Metrics, PartitionReport};
use crate::runtime::IoMode;

type Labels<const N: usize> = [(&'static str, String); N];

#[derive(Clone, Copy)]
pub(in crate::node) enum Dialect {
    Classic,
    OpenMetrics,
}

impl Dialect {
    pub fn content_type(self) -> &'static str {
        match self {
            Self::Classic => "text/plain; version=0.0.4; charset=utf-8",
            Self::OpenMetrics => "application/openmetrics-text; version=1.0.0; charset=utf-8",
        }
    }
}

/// The classic format has the same samples. But it describes a counter or an info under its samples' full
/// name, and takes an info for a gauge. To it the closing `# EOF` is a comment.
fn classic(open_metrics: &str) -> String {
    let (mut text, mut help) = (String::with_capacity(open_metrics.len()), "");
    for line in open_metrics.lines() {
        let described = |prefix| line.strip_prefix(prefix).and_then(|rest: &str| rest.split_once(' '));
        if let Some((_, words)) = described("# HELP ") {
            help = words;
        } else if let Some((name, kind)) = described("# TYPE ") {
            let (suffix, kind) = match kind {
                "counter" => ("_total", kind),
                "info" => ("_info", "gauge"),
                _ => ("", kind),
            };
            text += &format!("# HELP {name}{suffix} {help}\n# TYPE {name}{suffix} {kind}\n");
        } else {
            text.extend([line, "\n"]);
        }
    }
    text
}

impl Metrics {
    pub fn prometheus(&self, reports: &[PartitionReport], mode: IoMode, dialect: Dialect) -> String {
        let (mut registry, commits) = (Registry::with_prefix("galop"), &self.commits);
        let mode = [("io_uring", mode.io_uring), ("direct_io", mode.direct_io), ("pinned", mode.pinned)];
        registry.register("build", "The version", Info::new([("version", env!("CARGO_PKG_VERSION"))]));
        registry.register(
            "io_mode",
            "How the disk is reached",
            Info::new(mode.map(|(name, on)| (name, on.to_string()))),
        );
        registry.register(
            "commit_seconds",
            "The time of each group's durable write",
            commits.seconds.clone(),
        );
        registry.register("commit_group_records", "The records in each group", commits.records.clone());
        registry.register(
            "connections",
            "Open connections on the data and admin ports",
            self.connections.clone(),
        );
        for (name, help, counter) in [
            ("committed_bytes", "Bytes made durable", &commits.size_bytes),
            ("disk_errors", "Failed reads, writes and syncs, and damage found", &commits.disk_errors),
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

        let mut text = String::new();
        encode(&mut text, &registry).expect("writing to a string succeeds");
        match dialect {
            Dialect::Classic => classic(&text),
            Dialect::OpenMetrics => text,
        }
    }
}
