//! The kinds of storage that the file commands work on, and telling which one a path holds.

use std::path::Path;

use super::args::{AppendArgs, DumpArgs, InspectArgs, ReadArgs, VerifyArgs};
use super::failure::Outcome;
use super::log::PartitionLog;

/// The file commands, for one kind of storage.
pub(super) trait Kind {
    fn append(&self, args: &AppendArgs) -> Outcome;
    fn read(&self, args: &ReadArgs) -> Outcome;
    fn dump(&self, args: &DumpArgs) -> Outcome;
    fn inspect(&self, args: &InspectArgs) -> Outcome;
    fn verify(&self, args: &VerifyArgs) -> Outcome;
}

/// The kind of storage at `path`.
pub(super) fn of(_path: &Path) -> Outcome<&'static dyn Kind> {
    Ok(&PartitionLog)
}

/// The kind of storage at `directory`, or the one to create there.
pub(super) fn to_append(directory: &Path) -> Outcome<&'static dyn Kind> {
    of(directory)
}
