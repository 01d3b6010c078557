//! The protocol's decoders.

pub use crate::wire::check::decode_everything;
