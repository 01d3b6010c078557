//! Pure encoders and decoders of files. No I/O.

pub(crate) mod envelope;
pub(crate) mod horaedb;
pub(crate) mod inventory;
pub(crate) mod journal;
pub(crate) mod mapdb;
pub(crate) mod rocksdb;
pub(crate) mod waltz;
