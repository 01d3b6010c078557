//! What the broker remembers besides records, and that it stays bounded.

use bytes::Bytes;

use super::live;
use crate::broker::service::now_ms;
use crate::disk::sim::{Crash, SimDisk};
use crate::wire::kafka::Code;
use crate::wire::kafka::records::Producer;

const PLACE: (&str, i32) = ("topic", 0);
const DAY_MS: i64 = 24 * 3_600_000;

fn producer(epoch: i16, sequence: i32) -> Option<Producer> {
    Some(Producer { id: 9, epoch, sequence })
}

#[test]
fn a_producers_epoch_and_sequence_outlast_a_power_cut() {
    let (sim, values) = (SimDisk::new(0), [Bytes::from("one"), Bytes::from("two")]);
    live(&sim, async |caller| {
        caller.create("topic", 1).await.unwrap();
        assert_eq!(caller.produce(PLACE, producer(0, 0), &values).await, Ok(0));
        assert_eq!(caller.produce(PLACE, producer(1, 0), &values).await, Ok(2));
    });
    sim.restart(Crash::Power);
    live(&sim, async |caller| {
        for (sent, answer) in [
            (producer(1, 0), Ok(2)),
            (producer(0, 2), Err(Code::InvalidProducerEpoch as i16)),
            (producer(1, 3), Err(Code::OutOfOrderSequenceNumber as i16)),
            (producer(2, 2), Err(Code::OutOfOrderSequenceNumber as i16)),
            (producer(1, 2), Ok(4)),
        ] {
            assert_eq!(caller.produce(PLACE, sent, &values).await, answer, "{sent:?}");
        }
    });
}

#[test]
fn a_retry_is_known_after_much_else_and_a_restart_reads_little() {
    let (sim, values) = (SimDisk::new(0), [Bytes::from(vec![7; 1000])]);
    live(&sim, async |caller| {
        caller.create("topic", 1).await.unwrap();
        caller.produce(PLACE, producer(0, 0), &values).await.unwrap();
        for _ in 0..100 {
            caller.produce(PLACE, None, &values).await.unwrap();
        }
    });
    sim.restart(Crash::Power);
    live(&sim, async |caller| {
        let scanned_from = caller.0.catalog.state().snapshots.values().next().unwrap().offset;
        assert!(scanned_from > 90, "{scanned_from}");
        assert_eq!(caller.produce(PLACE, producer(0, 0), &values).await, Ok(0));
    });
}

#[test]
fn committed_offsets_take_bounded_space() {
    let sim = SimDisk::new(0);
    live(&sim, async |caller| {
        caller.create("topic", 1).await.unwrap();
        for offset in 0..=2000 {
            caller.commit("group", PLACE, offset).await.unwrap();
        }
    });
    sim.restart(Crash::Power);
    live(&sim, async |caller| {
        assert_eq!(caller.committed("group", PLACE).await, 2000);
        let catalog = caller.0.store.partition(0).unwrap().status().await.unwrap();
        assert!(catalog.size_bytes < 10_000, "{catalog:?}");
    });
}

#[test]
fn offsets_expire_after_seven_days() {
    live(&SimDisk::new(0), async |caller| {
        caller.create("topic", 1).await.unwrap();
        caller.commit("group", PLACE, 5).await.unwrap();
        for (days, offset) in [(6, 5), (8, -1)] {
            caller.0.expire_offsets(now_ms() + days * DAY_MS).await;
            assert_eq!(caller.committed("group", PLACE).await, offset);
        }
        assert_eq!(caller.0.catalog.state().group_bytes, 0);
    });
}

#[test]
fn a_deleted_topics_partitions_are_used_again_and_start_empty() {
    live(&SimDisk::new(0), async |caller| {
        for _ in 0..3 {
            caller.create("topic", 2).await.unwrap();
            assert_eq!(caller.committed("group", PLACE).await, -1);
            assert_eq!(caller.produce(PLACE, producer(0, 0), &["value".into()]).await, Ok(0));
            assert_eq!(caller.fetch(PLACE, 0).await.unwrap(), ["value"]);
            caller.commit("group", PLACE, 1).await.unwrap();
            caller.delete("topic").await.unwrap();
        }
        assert_eq!(caller.0.store.partition_count(), 3);
    });
}
