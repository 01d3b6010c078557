//! The table log and the block log, through the public API and the command, on a real disk.

mod block_fixtures;
#[cfg(feature = "cli")]
mod commands;
#[path = "../common/mod.rs"]
mod common;
#[cfg(feature = "cli")]
mod real_rocksdb;
mod table_fixtures;
mod threads;

use std::path::PathBuf;

use serde_json::Value;
use tempfile::TempDir;

/// One directory of files that the original program wrote, with what it made of them.
struct Case {
    name: String,
    path: PathBuf,
    expected: Value,
}

/// Every case of an archive of fixtures. They last as long as the directory.
fn cases(archive: &str) -> (TempDir, Vec<Case>) {
    let root = common::unpack(archive);
    let case = |entry: std::io::Result<std::fs::DirEntry>| {
        let path = entry.unwrap().path();
        let expected = serde_json::from_slice(&std::fs::read(path.join("expected.json")).unwrap()).unwrap();
        Case { name: path.file_name().unwrap().to_str().unwrap().to_owned(), path, expected }
    };
    let cases = std::fs::read_dir(root.path()).unwrap().map(case).collect();
    (root, cases)
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap()
}
