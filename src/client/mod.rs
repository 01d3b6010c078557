//! An async, pipelining client for galop and Waltz storage nodes.
//!
//! ```no_run
//! use galop::client::{Options, TrustStore};
//! use galop::{SessionId, TransactionId};
//!
//! # async fn example(key: galop::Uuid) -> galop::Result<()> {
//! let options = Options::new(key, 1).trust(TrustStore::load("galop-data/galop-certificate.pem", "")?);
//! let log = options.connect("127.0.0.1:55280").await?.session(0, SessionId(1));
//! let next = log.last_id().await?.map_or(TransactionId(0), TransactionId::next);
//! log.append(next, ["hello"]).await?; // durable from here on
//! # Ok(())
//! # }
//! ```
//!
//! A connection is one task in the tokio runtime that it was opened in, which needs its I/O and
//! time drivers; with a current-thread runtime no request crosses a thread. Opened outside tokio,
//! it runs on [`Engine::shared`](crate::Engine::shared). Its handles work under any executor.
//!
//! A connection that fails or times out stays failed, and whether its unanswered requests took
//! effect is unknown: connect again and ask for the last id.

mod admin;
mod connection;
mod copy;
mod failure;
mod options;
mod session;

pub use admin::{AdminClient, PartitionState};
pub use copy::{CopyProgress, copy_partition};
pub use options::Options;
pub use session::{Client, Session};

pub use crate::net::{Identity, TrustStore};
