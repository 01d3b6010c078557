//! Durable logs at the speed of the disk.

mod commit;
mod disk;
mod error;
mod format;
mod ids;
pub mod log;
mod runtime;
#[cfg(test)]
mod seeds;

pub use bytes::Bytes;
pub use commit::Pending;
pub use error::{Damage, Error, Refusal, Result};
pub use ids::{PartitionId, RequestId, SessionId, TransactionId};
pub use runtime::{Engine, EngineOptions, IoMode, Preference, Task, block_on};
pub use uuid::Uuid;
pub use uuid::Uuid;
