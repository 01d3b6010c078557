//! The record store, the rolling file and the sorted table on a real disk, and their commands.
#![cfg(feature = "cli")]

mod commands;
#[path = "../common/mod.rs"]
mod common;
mod exactly_once;
mod fixtures;
mod library;
mod table;

use std::path::PathBuf;

use tempfile::TempDir;

/// A fixture's files in a new directory, the path to open, and what MapDB says of them.
fn case(name: &str) -> (TempDir, PathBuf, serde_json::Value) {
    let (directory, expected) = (
        common::unpack(&format!("mapdb/{name}.tar.gz")),
        common::json_fixture(&format!("mapdb/{name}.json")),
    );
    let path = directory.path().join(expected["open"].as_str().unwrap());
    (directory, path, expected)
}
