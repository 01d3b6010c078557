//! Four logs of 20 puts each: plain and archived, plain, recyclable, and compressed.

use futures_util::StreamExt;
use galop::block_log::{Inspector, Store, WriteBatch};
use galop::{Sequence, block_on};

use crate::each_release;

/// The seventh value spans three blocks.
fn batch(sequence: u64) -> WriteBatch {
    let value = "v".repeat(if sequence % 20 == 7 { 70_000 } else { sequence as usize });
    let mut batch = WriteBatch::new().put(format!("key{sequence}"), value);
    batch.sequence = Sequence(sequence);
    batch
}

#[test]
#[cfg_attr(not(feature = "zstd"), ignore = "needs the zstd feature")]
fn the_store_of_each_release_opens_whole() {
    for directory in each_release("block-log") {
        let report = Inspector::open(directory.path()).unwrap().archived(true).verify(|_| ()).unwrap();
        let forms: Vec<_> =
            report.logs.iter().map(|log| [log.file.archived, log.recyclable, log.compressed]).collect();
        assert_eq!(forms, [[true, false, false], [false; 3], [false, true, false], [false, false, true]]);
        assert!(report.problems.is_empty() && report.dropped.is_empty());

        let store = block_on(Store::open(directory.path())).unwrap();
        let found = store.read_from(Sequence(1)).map(|record| record.unwrap().batch().unwrap());
        assert!(block_on(found.collect::<Vec<_>>()) == (1..=80).map(batch).collect::<Vec<_>>());
        assert_eq!(block_on(store.write(&batch(81))).unwrap().start, Sequence(81));
    }
}
