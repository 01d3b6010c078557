//! Real threads that append by themselves, while other requests keep taking the file back from them.

use std::collections::BTreeMap;

use futures_util::StreamExt;
use galop::block_log::WriteBatch;
use galop::{TableId, block_log, block_on, table_log};

use crate::common::scratch;

const THREADS: u64 = 4;
const APPENDS_EACH: u64 = 600;

/// Has each thread `append` texts of its own, and returns them by the sequence that they were given.
fn race(append: impl Fn(u64, &str) -> u64 + Sync, interrupt: impl Fn() + Sync) -> BTreeMap<u64, String> {
    let write = |thread: u64| {
        Vec::from_iter((0..APPENDS_EACH).map(|count| {
            if count % 97 == thread {
                interrupt();
            }
            let text = format!("{thread} {count:300}");
            (append(thread, &text), text)
        }))
    };
    let acknowledged: BTreeMap<_, _> = std::thread::scope(|scope| {
        let threads = Vec::from_iter((0..THREADS).map(|thread| scope.spawn(move || write(thread))));
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    assert!(acknowledged.keys().copied().eq(1..=THREADS * APPENDS_EACH));
    acknowledged
}

#[test]
fn a_region_keeps_what_each_thread_was_told() {
    let (directory, options) = (scratch(), table_log::Options::new().segment_bytes(256 << 10));
    let region = block_on(options.open(directory.path())).unwrap().region(0).unwrap();
    let acknowledged = race(
        |thread, text| block_on(region.append(TableId(thread), text.to_owned())).unwrap().0,
        || assert!(block_on(region.status()).unwrap().failure.is_none()),
    );
    drop(region);
    let region = block_on(options.open(directory.path())).unwrap().region(0).unwrap();
    let records = block_on(region.read_all().map(Result::unwrap).collect::<Vec<_>>());
    let found = records.iter().map(|record| (record.sequence.0, &record.data[..]));
    assert!(found.eq(acknowledged.iter().map(|(&sequence, text)| (sequence, text.as_bytes()))));
}

#[test]
fn a_block_log_keeps_what_each_thread_was_told() {
    let (directory, options) = (scratch(), block_log::Options::new().log_bytes(256 << 10).zero_ahead(true));
    let store = block_on(options.open(directory.path())).unwrap();
    let batch = |text: &str| WriteBatch::new().put("key", text.to_owned());
    let acknowledged = race(
        |_, text| block_on(store.write(&batch(text))).unwrap().start.0,
        || assert!(block_on(store.status()).unwrap().failure.is_none()),
    );
    drop(store);
    let store = block_on(options.open(directory.path())).unwrap();
    let batches =
        block_on(store.read_all().map(|record| record.unwrap().batch().unwrap()).collect::<Vec<_>>());
    let found = batches.into_iter().map(|batch| (batch.sequence.0, batch.operations));
    assert!(found.eq(acknowledged.iter().map(|(&sequence, text)| (sequence, batch(text).operations))));
}
