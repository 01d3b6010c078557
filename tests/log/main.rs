//! The partition log's public API, on a real disk.

#[path = "../common/mod.rs"]
mod common;
mod everyday;
mod executors;
mod records;
mod sessions;
mod waltz_files;

use galop::log::{Options, Partition, Record, Store};
use galop::{TransactionId, block_on};

/// Runs `test` on partition 0 of a new store.
fn with_log(options: Options, test: impl AsyncFnOnce(Store, Partition)) {
    let directory = common::scratch();
    let store = block_on(options.open(directory.path())).unwrap();
    block_on(test(store.clone(), store.partition(0).unwrap()));
}

fn id(id: u64) -> TransactionId {
    TransactionId(id)
}

async fn read_all(log: &Partition) -> Vec<Record> {
    futures_util::TryStreamExt::try_collect(log.read_range(..)).await.unwrap()
}
