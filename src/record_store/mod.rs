//! Records that are updated in place, and sorted tables, in MapDB 3's file formats.
//!
//! ```
//! use galop::record_store::Store;
//!
//! # let scratch = tempfile::tempdir().unwrap();
//! # let path = scratch.path().join("state.db");
//! galop::block_on(async {
//!     let store = Store::open(path).await?;
//!
//!     let mut transaction = store.begin().await?;
//!     let recid = transaction.put("hello").await?;
//!     // Returns once the transaction would survive a power cut.
//!     transaction.commit().await?;
//!
//!     assert_eq!(store.get(recid).await?.unwrap(), "hello");
//!     store.close().await
//! })?;
//! # Ok::<(), galop::Error>(())
//! ```
//!
//! | type | for |
//! |---|---|
//! | [`Store`] | records by recid, with transactions, in a file of any size |
//! | [`RollingFile`] | the same for a little state, written whole at each commit |
//! | [`SortedTable`] | keys and values in order, written once |
//! | [`Inspector`] | reading and checking any of their files |
//! | [`Repair`] | salvaging a damaged one |

mod blocks;
mod cache;
mod draft;
mod files;
mod heap;
mod image;
mod log;
mod log_reader;
mod main_file;
mod offline;
mod options;
mod owner;
mod rebuild;
mod record;
mod request;
mod rolling;
mod stager;
mod store;
mod table;
#[cfg(test)]
mod tests;
mod transaction;

pub use log_reader::LogEntry;
pub use offline::{Checksum, Inspector, MapSummary, Repair, Salvage, StoreSummary, Summary, Verification};
pub use options::Options;
pub use rebuild::Compaction;
pub use record::Record;
pub use request::Status;
pub use rolling::{RollingFile, RollingTransaction};
pub use store::Store;
pub use table::{Entries, SortedTable, TableBuilder, TableOptions};
pub use transaction::Transaction;

pub use crate::format::mapdb::FileKind;
pub use crate::format::mapdb::log::Instruction;
pub use crate::format::mapdb::value::{Value, ValueType};
