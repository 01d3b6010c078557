//! Group commit: bytes in, durable offsets out. Knows no record format.
//!
//! Callers put requests in a [`Mailbox`]. On the log's core, [`drive`] hands them to the log's
//! [`Owner`], which encodes records into an [`Appender`]. Whatever is staged while one write is in
//! flight forms the next group.

mod appender;
mod background;
mod closing;
mod committer;
mod driver;
mod gather;
pub(crate) mod journal;
mod mailbox;
mod options;
mod payload;
mod pending;
mod placed;
mod reader;
mod supervisor;
mod tail;
#[cfg(test)]
mod tests;
mod zeroing;

pub(crate) use appender::{Appender, Commit, GROUP_LIMIT_BYTES};
pub(crate) use background::Background;
pub(crate) use closing::Closing;
pub(crate) use committer::Start;
pub(crate) use driver::{Owner, drive, flush};
pub(crate) use mailbox::{Inbox, Mailbox, Requesting, mailbox};
pub(crate) use options::common_options;
pub use payload::Payload;
pub(crate) use payload::from_payloads;
pub use pending::Pending;
pub(crate) use pending::{Reply, reply};
pub(crate) use placed::Placed;
pub(crate) use reader::Feed;
pub use reader::Reader;
pub(crate) use supervisor::{Turns, supervise};
pub(crate) use tail::Tail;
