//! The protocol's decoders.

pub use crate::wire::check::decode_everything;
#[cfg(feature = "kafka")]
pub use crate::wire::kafka::check::decode_everything as decode_kafka;
