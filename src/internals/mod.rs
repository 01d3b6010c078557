//! Ways into private code for this repository's fuzz targets and benchmarks. Not part of the API.

pub mod horaedb;
pub mod mapdb;
pub mod rocksdb;
pub mod waltz;
pub mod wire;
