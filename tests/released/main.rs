//! Files that released versions wrote. Every later version must open them whole, so they are never
//! written anew: a release adds its own.

mod block_log;
#[path = "../common/mod.rs"]
mod common;
mod partition_log;
#[cfg(feature = "openraft")]
mod raft;
mod record_store;
mod table_log;
