//! Files that released versions wrote. Every later version must open them whole, so they are never
//! written anew: a release adds its own.

mod block_log;
#[path = "../common/mod.rs"]
mod common;
mod partition_log;
#[cfg(feature = "openraft")]
mod raft;
mod record_store;
mod table_log;

/// The archive `name` of each release, unpacked. They hold the same records, so one test fits all.
fn each_release(name: &str) -> impl Iterator<Item = tempfile::TempDir> {
    ["0.1", "0.1.1"].into_iter().map(move |release| {
        // A test that fails shows this output, which then names the release.
        println!("release {release}");
        common::unpack(&format!("released/{release}/{name}.tar.gz"))
    })
}
