//! The partition log: a directory of numbered partitions, each a sequence of records with ids that
//! have no gaps. Its files are those of Waltz Storage.
//!
//! [`Store`] and [`Partition`] write and read. [`Inspector`] reads a store's files without opening
//! it, also beside a writer.

mod backup;
mod chain;
mod control;
mod control_files;
mod fetch;
mod growth;
mod inventory;
mod layout;
mod loan;
mod new_record;
mod offline;
mod options;
mod owner;
mod partition;
mod purge_mark;
mod reader;
mod recovery;
mod repair;
mod replay;
mod request;
mod resume;
mod retention;
mod rules;
mod scan;
mod segment;
mod span;
mod status;
mod store;
mod supervisor;
mod tail;
#[cfg(test)]
mod tests;
mod time;
mod triage;

pub use self::backup::{Backup, BackupReport, backup};
#[cfg(feature = "kafka")]
pub(crate) use layout::BROKER_FILE;
#[cfg(feature = "cli")]
pub(crate) use layout::SIDE_FILE;
#[cfg(feature = "node")]
pub(crate) use layout::{CERTIFICATE_FILE, CONTROL_FILE, IDENTITY_FILE};
pub use new_record::NewRecord;
pub use offline::{Inspector, PartitionSummary, Records, SegmentSummary, Verification};
pub use options::Options;
#[cfg(feature = "cli")]
pub(crate) use partition::BATCH_LIMIT_BYTES;
pub use partition::Partition;
pub use reader::Reader;
pub use repair::{Repair, RepairStep};
pub use status::{CommitReport, Observer, Status};
pub use store::Store;

pub use crate::format::waltz::control::SessionInfo;
pub use crate::format::waltz::record::{Record, RecordHeader};
pub use crate::format::waltz::settings::Retention;
