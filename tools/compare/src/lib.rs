//! What the comparisons share: the disk's floor, test data, and statistics over rounds.
//!
//! A disk's speed drifts, so contenders take turns in short rounds. A ratio is taken within each
//! round, and reported as the median over the rounds with its quartiles.

pub mod contender;
pub mod cpus;
pub mod floor;
pub mod process;
pub mod python;
pub mod report;
pub mod stats;

/// Anything that stops a comparison.
pub type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Bytes that do not compress.
pub fn noise(size_bytes: usize) -> Vec<u8> {
    let mut bytes = vec![0; size_bytes];
    fastrand::fill(&mut bytes);
    bytes
}
