//! The `galop` command on the partition log.
#![cfg(feature = "cli")]

mod append;
mod bytes;
#[path = "../common/mod.rs"]
mod common;
mod keeping;
mod looking;
mod machines;
mod manners;
mod mending;
mod spans;

use std::io::{BufRead, BufReader, Lines};
use std::ops::Range;
use std::process::ChildStdout;

use common::{Run, Running, galop, scratch};
use tempfile::TempDir;

const FIRST_SEGMENT: &str = "0/0000000000000000000.seg";

/// Lines of ten digits, which take 50 bytes in a segment.
fn numbered(numbers: Range<u64>) -> Vec<u8> {
    numbers.flat_map(|number| format!("{number:010}\n").into_bytes()).collect()
}

fn filled(count: u64, args: &[&str]) -> TempDir {
    let store = scratch();
    galop("append", store.path(), args).feed(&numbered(0..count)).exits(0);
    store
}

fn stdout_lines(running: &mut Running) -> Lines<BufReader<ChildStdout>> {
    BufReader::new(running.0.stdout.take().unwrap()).lines()
}
