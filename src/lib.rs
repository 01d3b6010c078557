//! Durable logs at the speed of the disk.

mod error;
mod format;
mod ids;

pub use bytes::Bytes;
pub use error::{Damage, Error, Refusal, Result};
pub use ids::{PartitionId, RequestId, SessionId, TransactionId};
