//! The kinds of storage that the file commands work on, and telling which one a path holds.

use std::path::Path;

use clap::{Args, ValueEnum};

use super::args::{AppendArgs, DumpArgs, InspectArgs, ReadArgs, RepairArgs, VerifyArgs};
use super::failure::Outcome;

/// The file commands, for one kind of storage.
pub(super) trait Kind {
    /// Whether the file or directory at `path` looks like this kind, even if it is damaged.
    fn recognises(&self, path: &Path) -> bool;
    fn append(&self, args: &AppendArgs) -> Outcome;
    fn read(&self, args: &ReadArgs) -> Outcome;
    fn dump(&self, args: &DumpArgs) -> Outcome;
    fn inspect(&self, args: &InspectArgs) -> Outcome;
    fn verify(&self, args: &VerifyArgs) -> Outcome;
    fn repair(&self, args: &RepairArgs) -> Outcome;
}

/// In the order in which they are tried.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(super) enum Format {
    /// Waltz Storage's files (also "waltz")
    #[value(alias = "waltz")]
    PartitionLog,
}

impl Format {
    fn kind(self) -> &'static dyn Kind {
        match self {
            Self::PartitionLog => &super::log::PartitionLog,
        }
    }
}

#[derive(Args)]
pub(super) struct FormatArg {
    /// The kind of storage [default: what the path holds, or else a partition log]
    #[arg(long, value_enum)]
    format: Option<Format>,
}

impl FormatArg {
    pub fn format_at(&self, path: &Path) -> Format {
        let found = || Format::value_variants().iter().copied().find(|format| format.kind().recognises(path));
        self.format.or_else(found).unwrap_or(Format::PartitionLog)
    }

    pub fn kind_at(&self, path: &Path) -> &'static dyn Kind {
        self.format_at(path).kind()
    }
}
