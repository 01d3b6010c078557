//! The table log's files: Apache HoraeDB's segments, and galop's own index and side file.

pub(crate) mod index;
pub(crate) mod record;
pub(crate) mod side;

/// How every segment starts: its version, then the magic.
pub(crate) const SEGMENT_HEADER: &[u8] = b"\0HoraeDBWAL";
pub(crate) const HEADER_BYTES: u64 = SEGMENT_HEADER.len() as u64;
