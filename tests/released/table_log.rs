//! Two regions in several segments, with indexes, deletions and a reclaimed segment.

use futures_util::StreamExt;
use galop::table_log::{Inspector, Store};
use galop::{Sequence, TableId, block_on};

use crate::each_release;

fn data(region: u64, sequence: u64) -> Vec<u8> {
    format!("{region}:{sequence};").repeat(sequence as usize % 40).into_bytes()
}

/// Record n went to table n mod 3, and table t was deleted up to 40 + 10 t.
#[test]
fn the_store_of_each_release_opens_whole() {
    for unpacked in each_release("table-log") {
        let directory = unpacked.path();
        // Before the open, which would rebuild an index that it no longer understood.
        let view = Inspector::open(directory).unwrap();
        assert!(view.verify(|_| ()).unwrap().problems.is_empty());

        let store = block_on(Store::open(directory)).unwrap();
        assert_eq!(store.regions().map(|region| region.id().0).collect::<Vec<_>>(), [0, 7]);
        for region in store.regions() {
            for table in 0..3 {
                let found = region
                    .read_range(TableId(table), ..)
                    .map(|it| it.map(|it| (it.sequence.0, it.data.to_vec())).unwrap());
                let live = (41 + 10 * table..=150).filter(|sequence| sequence % 3 == table);
                let expected: Vec<_> =
                    live.map(|sequence| (sequence, data(region.id().0, sequence))).collect();
                assert_eq!(block_on(found.collect::<Vec<_>>()), expected);
            }
            assert_eq!(block_on(region.append(TableId(0), "more")).unwrap(), Sequence(151));
        }
    }
}
