//! The flags that only the block log takes.

use std::path::Path;

use clap::{Args, ValueEnum};

use crate::block_log::{Inspector, Options, Recovery};
use crate::cli::args::AppendArgs;
use crate::{Result, Sequence};

const HEADING: &str = "Block log";

#[derive(Args)]
pub(in crate::cli) struct FormArgs {
    /// Make each line, a key, a tab and a value, a write batch that a database can replay
    #[arg(long, help_heading = HEADING)]
    pub(super) puts: bool,
    /// The lowest sequence to give, which is needed beside a database's flushed tables
    #[arg(long, value_name = "N", requires = "puts", help_heading = HEADING)]
    first_sequence: Option<u64>,
    /// Write fragments that bear their log's number
    #[arg(long, help_heading = HEADING)]
    recyclable: bool,
    /// Compress each record
    #[arg(long, help_heading = HEADING)]
    zstd: bool,
}

impl FormArgs {
    pub(super) fn options(&self, args: &AppendArgs) -> Options {
        // A batch's header, tag and two lengths.
        let overhead_bytes = if self.puts { 23 } else { 0 };
        let limit_bytes =
            usize::try_from(args.max_record_size.saturating_add(overhead_bytes)).unwrap_or(usize::MAX);
        // All the input is then one record.
        let limit_bytes =
            if args.atomic { limit_bytes.max(crate::log::BATCH_LIMIT_BYTES) } else { limit_bytes };
        let mut options =
            Options::new().recyclable(self.recyclable).zstd(self.zstd).max_record_bytes(limit_bytes);
        (options.stop_when_full, options.counts_records) = (true, !self.puts);
        options = self.first_sequence.map(Sequence).into_iter().fold(options, Options::first_sequence);
        args.segment_size.into_iter().fold(options, Options::log_bytes)
    }
}

#[derive(Clone, Copy, ValueEnum)]
enum Mode {
    /// Any log may end early; every other flaw fails
    TolerateTail,
    /// Every flaw fails
    Absolute,
    /// Stop at the first flaw
    PointInTime,
    /// Pass over every flaw
    SkipCorrupt,
}

#[derive(Args)]
pub(in crate::cli) struct ReplayArgs {
    /// Give what RocksDB would replay in this mode, and fail where it would [default for dump: point-in-time]
    #[arg(long, value_name = "MODE", value_enum, help_heading = HEADING)]
    recovery: Option<Mode>,
    /// Start with the logs in archive/
    #[arg(long, help_heading = HEADING)]
    archived: bool,
    #[command(flatten)]
    contents: CheckArgs,
}

impl ReplayArgs {
    pub(super) fn open(&self, path: &Path) -> Result<Inspector> {
        Ok(self.contents.open(path)?.archived(self.archived))
    }

    pub(super) fn recovery(&self) -> Option<Recovery> {
        self.recovery.map(|mode| match mode {
            Mode::TolerateTail => Recovery::TolerateTail,
            Mode::Absolute => Recovery::Absolute,
            Mode::PointInTime => Recovery::PointInTime,
            Mode::SkipCorrupt => Recovery::SkipCorrupt,
        })
    }
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Contents {
    /// Write batches: any other record is a flaw
    Batches,
    /// Any bytes
    Plain,
}

#[derive(Args)]
pub(in crate::cli) struct CheckArgs {
    /// What the records are [default: batches beside a database, or if half of the first 16 are]
    #[arg(long, value_name = "KIND", value_enum, help_heading = HEADING)]
    records: Option<Contents>,
}

impl CheckArgs {
    pub(super) fn batches(&self) -> Option<bool> {
        self.records.map(|contents| contents == Contents::Batches)
    }

    /// All logs at `path`, live and archived.
    pub(super) fn open(&self, path: &Path) -> Result<Inspector> {
        Ok(self.batches().into_iter().fold(Inspector::open(path)?.archived(true), Inspector::batches))
    }
}
