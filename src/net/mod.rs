//! What the node and the client share: key stores, TLS settings, and frames over a socket.

mod keys;
mod link;
pub(crate) mod tls;
mod version1;

pub use keys::{Identity, TrustStore};
pub(crate) use link::{Link, Socket};
