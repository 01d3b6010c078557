//! A partition log with sealed segments, marks, a fence, flags, a purge, and a writer that was killed.

use std::time::{Duration, UNIX_EPOCH};

use galop::log::{Inspector, Store};
use galop::{Bytes, SessionId, TransactionId, block_on};

use crate::common::unpack;
use crate::each_release;

#[test]
fn the_store_of_each_release_opens_whole() {
    for unpacked in each_release("partition-log") {
        let directory = unpacked.path().join("store");
        assert!(Inspector::open(&directory).unwrap().verify(|_| ()).unwrap().problems.is_empty());
        block_on(async {
            let store = Store::open(&directory).await.unwrap();
            let [used, skipped, unassigned] = [0, 1, 2].map(|id| store.partition(id).unwrap());

            let records = used.read_batch(.., usize::MAX).await.unwrap();
            assert!(records.iter().map(|record| record.id.0).eq(450..1300));
            for record in records {
                let id = record.id.0;
                assert_eq!(
                    (record.data, record.header, record.request_id.0),
                    (format!("record {id}").into(), -(id as i32), [id as u8; 16])
                );
            }
            let status = used.status().await.unwrap();
            let info = status.session_info;
            assert_eq!((info.session, status.fence), (Some(SessionId(3)), Some(SessionId(4))));
            assert_eq!(
                (info.low_water_mark, info.local_low_water_mark),
                (Some(TransactionId(1250)), Some(TransactionId(1199)))
            );
            assert_eq!(used.append("next").await.unwrap(), TransactionId(1300));

            let status = skipped.status().await.unwrap();
            assert_eq!(
                (status.first_id.0, status.next_id.0, status.readable, status.writable, status.available),
                (77, 77, true, false, false)
            );
            assert!(!unassigned.status().await.unwrap().assigned);
        });
    }
}

/// The power was cut while partitions 2 and 3 had records only in their journals. The store also has a
/// retention limit, two commit times and a large atomic batch.
#[test]
fn the_store_that_0_1_1_left_in_a_power_cut_opens_whole() {
    let unpacked = unpack("released/0.1.1/power-cut.tar.gz");
    let directory = unpacked.path().join("store");
    let problem_count = || Inspector::open(&directory).unwrap().verify(|_| ()).unwrap().problems.len();
    assert_eq!(problem_count(), 2, "both journals need a replay");
    let numbered = |partition, count| (0..count).map(move |id| Bytes::from(format!("{partition}:{id}")));
    let expected: [Vec<Bytes>; 4] = [
        vec!["early".into(), "late".into()],
        (0..3).map(|byte| vec![byte; 100_000].into()).collect(),
        numbered(2, 50).collect(),
        numbered(3, 40).chain(["after the truncation".into()]).collect(),
    ];
    block_on(async {
        let store = Store::open(&directory).await.unwrap();
        assert_eq!((store.partition_count(), store.retention().size_bytes), (4, Some(1 << 30)));
        for (log, expected) in store.partitions().zip(expected) {
            let records = log.read_batch(.., usize::MAX).await.unwrap();
            assert!(records.into_iter().map(|record| record.data).eq(expected), "partition {}", log.id());
        }
        for (id, time_ms) in [(0, 1_798_152_397_553), (1, 1_798_152_400_553)] {
            let time = store.partition(0).unwrap().time_of(id).await.unwrap();
            assert_eq!(time, Some(UNIX_EPOCH + Duration::from_millis(time_ms)));
        }
        store.close().await.unwrap();
    });
    assert_eq!(problem_count(), 0);
}
