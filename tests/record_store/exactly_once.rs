//! The `exactly_once` example, killed again and again.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::time::Duration;

use galop::record_store::{Inspector, Record};
use galop::{block_on, log};

use crate::common::{Run, piped, scratch};

#[allow(dead_code)]
#[path = "../../examples/exactly_once.rs"]
mod example;

const DIRECTORY_VARIABLE: &str = "GALOP_EXAMPLE_DIRECTORY";

/// Checks that the balances are just those of the deposits before the position, and returns that.
fn check(directory: &Path) -> u64 {
    let number = |bytes: &[u8]| u64::from_be_bytes(bytes.try_into().unwrap());
    let state = Inspector::open(directory.join("balances.db")).unwrap();
    assert!(state.verify(drop).unwrap().problems.is_empty());
    let stored = Vec::from_iter(state.records().unwrap().map(|record| match record.unwrap().1 {
        Record::Data(bytes) => number(&bytes),
        _ => 0,
    }));
    let (mut balances, mut deposits) =
        ([0; 8], log::Inspector::open(directory.join("deposits")).unwrap().records(0, None).unwrap());
    for _ in 0..stored[0] {
        let deposit = deposits.next().unwrap().unwrap().data;
        balances[number(&deposit[..8]) as usize] += number(&deposit[8..]);
    }
    assert_eq!(stored[1..], balances);
    stored[0]
}

#[test]
fn each_deposit_counts_once_across_kills() {
    if let Some(directory) = std::env::var_os(DIRECTORY_VARIABLE) {
        return block_on(example::run(directory.as_ref(), 1_000_000)).unwrap();
    }
    let (directory, this_program) = (scratch(), std::env::current_exe().unwrap());
    let (mut position, mut advances) = (0, 0);
    for kill in 1.. {
        let mut command = piped(this_program.to_str().unwrap());
        command
            .args(["each_deposit_counts_once_across_kills", "--nocapture"])
            .env(DIRECTORY_VARIABLE, directory.path());
        let mut child = command.start();
        let mut lines = BufReader::new(child.0.stdout.take().unwrap()).lines().map(Result::unwrap);
        assert!(
            lines.find(|line| line.contains("resuming")).unwrap().ends_with(&format!("deposit {position}"))
        );
        std::thread::sleep(Duration::from_millis(fastrand::u64(..10 * kill)));
        drop(child);

        let reached = check(directory.path());
        assert!(reached >= position && kill < 100);
        (advances, position) = (advances + u32::from(reached > position), reached);
        if advances == 12 {
            break;
        }
    }
    block_on(example::run(directory.path(), position + 50)).unwrap();
    assert_eq!(check(directory.path()), position + 50);
}
