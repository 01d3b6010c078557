//! The table log: thousands of tables that share one file and one sync. Its files are those of
//! Apache HoraeDB's write-ahead log.
//!
//! A [`Store`] is a directory of [`Region`]s. A region numbers the records of all its tables from
//! one counter. [`Inspector`] reads a store's files without opening it, also beside a writer.
//!
//! ```
//! use galop::table_log::Store;
//! use galop::{RegionId, TableId};
//!
//! # let scratch = tempfile::tempdir().unwrap();
//! # let directory = scratch.path();
//! galop::block_on(async {
//!     let store = Store::open(directory).await?;
//!     let region = store.region(RegionId(0))?;
//!     let sequence = region.append(TableId(7), "row").await?;
//!
//!     let mut records = region.read_range(TableId(7), sequence..);
//!     while let Some(record) = records.next().await {
//!         assert_eq!(record?.data, "row");
//!     }
//!     region.delete_up_to(TableId(7), sequence).await?;
//!     store.close().await
//! })?;
//! # Ok::<(), galop::Error>(())
//! ```

mod catalog;
mod cursor;
mod housekeeping;
mod index_check;
mod inspector;
mod layout;
mod options;
mod owner;
mod reads;
mod recovery;
mod region;
mod repair;
mod request;
mod scan;
mod stager;
mod store;
mod survey;
#[cfg(test)]
mod tests;

pub use catalog::Status;
pub use inspector::{Inspector, Records};
pub use options::Options;
pub use region::Region;
pub use repair::{Repair, RepairStep};
pub use scan::Record;
pub use store::Store;
pub use survey::{RegionSummary, SegmentSummary, TableSummary, Verification};

/// The records of [`Region::read_range`] or [`Region::read_all`], among those written before it
/// is first polled. It is a `Stream`, and has an `async fn next`.
///
/// After [`Error::Damaged`](crate::Error::Damaged) it goes on with the next sound record, and any
/// other error ends it. It keeps its store open.
pub type Reader = crate::commit::Reader<Record>;
