//! Pure encoders and decoders of files. No I/O.

pub(crate) mod mapdb;
pub(crate) mod waltz;
