//! A partition log with sealed segments, marks, a fence, flags, a purge, and a writer that was killed.

use galop::log::{Inspector, Store};
use galop::{SessionId, TransactionId, block_on};

use crate::common::unpack;

#[test]
fn version_0_1_opens_whole() {
    let unpacked = unpack("released/0.1/partition-log.tar.gz");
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
