//! The arguments of the commands that work on files.

use std::collections::BTreeSet;
use std::path::PathBuf;

use clap::Args;
use rustix::thread::{CpuSet, sched_getaffinity};

use super::block_log::{CheckArgs, FormArgs, ReplayArgs};
use super::kind::FormatArg;
use super::span::SpanArgs;
use super::table_log::TableArgs;
use super::units::parse_size;
use crate::{Engine, EngineOptions, Preference, Result};

/// Append each line of a file, or of stdin, as a record
///
/// A line's bytes are kept exactly, but for the newline that ends it. The store is created if there
/// is none.
#[derive(Args)]
#[command(
    after_help = "Examples:\n  seq 1000 | galop append data\n  galop append data events.txt --partitions 8 --partition 3 --acks\n  galop append data photo.jpg --whole\n  galop dump old | galop append new --from-dump\n  galop append wal rows.txt --format horaedb --region 1 --table 42\n  printf 'key\\tvalue\\n' | galop append db --format rocksdb --puts"
)]
pub(super) struct AppendArgs {
    /// The store's directory
    #[arg(value_name = "DIR")]
    pub directory: PathBuf,
    /// The lines to append; stdin if absent or "-"
    pub file: Option<PathBuf>,
    /// The partition to append to [default: 0; with --from-dump, each row's own]
    #[arg(long, value_name = "N", help_heading = "Partition log")]
    pub partition: Option<u32>,
    /// How many partitions a new store gets [default: 1]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=65_536), help_heading = "Partition log")]
    pub partitions: Option<u32>,
    /// Print each record's id as soon as it is durable
    #[arg(long)]
    pub acks: bool,
    /// End each record at a NUL byte instead of a newline
    #[arg(short = '0', long, group = "framing")]
    pub null: bool,
    /// Store all the input as one record
    #[arg(long, group = "framing")]
    pub whole: bool,
    /// Take the rows that `dump` prints. Records get new ids and times
    #[arg(long, group = "framing", conflicts_with_all = ["atomic", "puts"])]
    pub from_dump: bool,
    /// Store all the input or none of it, up to 256 MiB. A block log needs --puts for this
    #[arg(long)]
    pub atomic: bool,
    /// Start a new segment once the last is longer than this [default: 1000000000; 64MiB in a table or block log]
    #[arg(long, value_name = "BYTES", value_parser = parse_size)]
    pub segment_size: Option<u64>,
    /// The longest record to accept
    #[arg(long, value_name = "BYTES", value_parser = parse_size, default_value = "16MiB")]
    pub max_record_size: u64,
    #[command(flatten)]
    pub format: FormatArg,
    #[command(flatten)]
    pub table: TableArgs,
    #[command(flatten)]
    pub block: FormArgs,
    #[command(flatten)]
    pub engine: EngineArgs,
}

/// Print each record's data and a newline
#[derive(Args)]
#[command(
    after_help = "Examples:\n  galop read data --from 100 --limit 10\n  galop read data --since 15m\n  galop read data --partition 3 --last 10 --follow"
)]
pub(super) struct ReadArgs {
    /// The store's directory
    #[arg(value_name = "DIR")]
    pub directory: PathBuf,
    /// The partition to read [default: 0]
    #[arg(long, value_name = "N", help_heading = "Partition log")]
    pub partition: Option<u32>,
    /// End each record with a NUL byte instead of a newline
    #[arg(short = '0', long)]
    pub null: bool,
    #[command(flatten)]
    pub span: SpanArgs,
    #[command(flatten)]
    pub topic: super::broker::TopicArg,
    #[command(flatten)]
    pub format: FormatArg,
    #[command(flatten)]
    pub table: TableArgs,
    #[command(flatten)]
    pub block: ReplayArgs,
}

/// Print every record as a line of JSON, with its data in base64
///
/// --from and --last apply to each partition or region, and --limit to all the rows.
#[derive(Args)]
#[command(
    after_help = "Examples:\n  galop dump data\n  galop dump data --since 2026-03-01 --until 2026-03-02\n  galop dump data/0/0000000000000000000.seg | jq .id\n  galop dump wal --table 42\n  galop dump db --archived --recovery skip-corrupt | jq .batch\n  galop dump maps.db --map users\n  galop dump table.db --key-type long --value-type string"
)]
pub(super) struct DumpArgs {
    /// A store, or a directory or file within one
    pub path: PathBuf,
    /// Only this partition
    #[arg(long, value_name = "N", help_heading = "Partition log")]
    pub partition: Option<u32>,
    #[command(flatten)]
    pub span: SpanArgs,
    #[command(flatten)]
    pub topic: super::broker::TopicArg,
    #[command(flatten)]
    pub format: FormatArg,
    #[command(flatten)]
    pub table: TableArgs,
    #[command(flatten)]
    pub block: ReplayArgs,
    #[command(flatten)]
    pub types: super::record_store::TypeArgs,
    #[command(flatten)]
    pub map: super::record_store::MapArgs,
}

/// Show partitions, marks, segments and sizes
#[derive(Args)]
#[command(
    after_help = "Examples:\n  galop inspect data\n  galop inspect data --json | jq '.partitions[].max_id'"
)]
pub(super) struct InspectArgs {
    /// A store, or a directory or file within one
    pub path: PathBuf,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub format: FormatArg,
    #[command(flatten)]
    pub block: CheckArgs,
}

/// Check every checksum and index entry, and look for gaps
#[derive(Args)]
#[command(after_help = "Examples:\n  galop verify data || echo damaged")]
pub(super) struct VerifyArgs {
    /// A store, or a directory or file within one
    pub path: PathBuf,
    #[command(flatten)]
    pub format: FormatArg,
    #[command(flatten)]
    pub block: CheckArgs,
    #[command(flatten)]
    pub types: super::record_store::TypeArgs,
}

/// Say how damage would be mended, and with --apply mend it
///
/// Indexes are rebuilt. In a partition log, damaged records are fetched again if there is a source
/// for them, and otherwise the log is cut at the damage. Other kinds of storage are written again
/// with their sound records. Every byte that is removed is kept in a file beside its own.
/// MapDB's files are never changed: what can be read of them is salvaged into a new file.
#[derive(Args)]
#[command(
    after_help = "Examples:\n  galop repair data\n  galop repair data --from-backup /mnt/backup --apply\n  galop repair data --from-node replica:55281 --trust-store ca.pem --apply"
)]
pub(super) struct RepairArgs {
    /// A store
    pub path: PathBuf,
    /// Make the changes. Without this nothing is changed
    #[arg(long)]
    pub apply: bool,
    #[command(flatten)]
    pub format: FormatArg,
    #[command(flatten)]
    pub block: CheckArgs,
    #[command(flatten)]
    pub source: super::log::SourceArgs,
    #[command(flatten)]
    pub types: super::record_store::TypeArgs,
    #[command(flatten)]
    pub output: super::record_store::OutputArgs,
}

#[derive(Args, Clone)]
#[command(next_help_heading = "Engine")]
pub(super) struct EngineArgs {
    /// Fail, instead of falling back, where io_uring, O_DIRECT or pinning is not to be had
    #[arg(long)]
    no_fallback: bool,
    /// Use plain system calls
    #[arg(long)]
    no_io_uring: bool,
    /// Write through the page cache
    #[arg(long)]
    no_direct_io: bool,
    /// Leave threads unpinned
    #[arg(long)]
    no_pinning: bool,
    /// Never keep a core awake to wait for the writers of large records
    #[arg(long)]
    no_spin: bool,
    /// The CPUs for cores and commits, such as 2,3 or 4-7 [default: all that are allowed]
    #[arg(long, value_name = "LIST", value_parser = parse_cpus)]
    cpus: Option<BTreeSet<usize>>,
}

impl EngineArgs {
    pub fn start(&self) -> Result<Engine> {
        let preference = |is_off| match (is_off, self.no_fallback) {
            (true, _) => Preference::Avoid,
            (false, true) => Preference::Require,
            (false, false) => Preference::Prefer,
        };
        let options = EngineOptions::new()
            .io_uring(preference(self.no_io_uring))
            .direct_io(preference(self.no_direct_io))
            .pinning(preference(self.no_pinning))
            .spin(!self.no_spin);
        match &self.cpus {
            Some(cpus) => options.cpus(cpus.iter().copied()).start(),
            None => options.start(),
        }
    }
}

/// A list of CPUs as `taskset -c` takes it, all of which the process must be allowed to use.
fn parse_cpus(text: &str) -> Result<BTreeSet<usize>, String> {
    let allowed =
        sched_getaffinity(None).map_err(|cause| format!("cannot find the allowed CPUs: {cause}"))?;
    let mut cpus = BTreeSet::new();
    for part in text.split(',') {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        let range = first
            .trim()
            .parse::<usize>()
            .ok()
            .zip(last.trim().parse().ok())
            .filter(|(first, last)| first <= last);
        let (first, last) = range.ok_or("expected CPU numbers and ranges, such as 2,3 or 4-7")?;
        if let Some(cpu) = (first..=last).find(|&cpu| cpu >= CpuSet::MAX_CPU || !allowed.is_set(cpu)) {
            return Err(format!("CPU {cpu} does not exist, or this process may not use it"));
        }
        cpus.extend(first..=last);
    }
    Ok(cpus)
}
