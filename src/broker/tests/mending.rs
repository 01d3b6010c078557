//! A broker after damage and repairs, and on a full disk.

use bytes::Bytes;

use super::caller::Caller;
use super::{DIRECTORY, live};
use crate::disk::sim::{Crash, SimDisk};
use crate::wire::kafka::Code;

/// Cuts a partition of the store as a repair would, and ends the broker's life.
async fn cut(caller: &Caller, partition: u32, from: u64) {
    caller.0.store.partition(partition).unwrap().truncate(from.into()).await.unwrap();
    caller.0.store.close().await.unwrap();
}

#[test]
fn wherever_the_catalog_is_cut_every_live_record_is_in_a_topic() {
    // The events are: old, lasting, old's deletion, its wiping, precious, and lasting's growth.
    for events in 0..=6 {
        let sim = SimDisk::new(0);
        live(&sim, async |caller| {
            caller.create("old", 2).await.unwrap();
            caller.create("lasting", 1).await.unwrap();
            caller.produce(("old", 0), None, &["deleted".into()]).await.unwrap();
            caller.delete("old").await.unwrap();
            caller.create("precious", 1).await.unwrap();
            caller.grow("lasting", 2).await.unwrap();
            for (topic, index) in [("precious", 0), ("lasting", 0), ("lasting", 1)] {
                caller.produce((topic, index), None, &[topic.into()]).await.unwrap();
            }
            cut(&caller, 0, events).await;
        });
        for _ in 0..2 {
            live(&sim, async |caller| {
                let lasting = if events >= 2 { "lasting" } else { "recovered-2" };
                let precious = if events >= 5 { "precious" } else { "recovered-3" };
                assert_eq!(caller.0.topics.all().len(), 2, "{events}");
                assert_eq!(caller.fetch((precious, 0), 0).await.unwrap(), ["precious"]);
                for index in 0..2 {
                    assert_eq!(caller.fetch((lasting, index), 0).await.unwrap(), ["lasting"]);
                }
            });
            sim.restart(Crash::Power);
        }
    }
}

#[test]
fn a_catalog_may_name_partitions_that_a_backup_lacks() {
    let (earlier, later) = (SimDisk::new(0), SimDisk::new(0));
    live(&earlier, async |caller| caller.0.store.close().await.unwrap());
    let event = live(&later, async |caller| {
        caller.create("new", 2).await.unwrap();
        caller.0.catalog.state().topics[&1].clone()
    });
    live(&earlier, async |caller| {
        caller.0.catalog.commit(crate::broker::catalog::Event::Topic(event)).await.unwrap()
    });
    earlier.restart(Crash::Power);
    assert_eq!(
        live(&earlier, async |caller| caller.produce(("new", 1), None, &["value".into()]).await),
        Ok(0)
    );
}

#[test]
fn an_offset_beyond_a_cut_moves_back_unless_it_was_never_reached() {
    let (sim, place) = (SimDisk::new(0), ("topic", 0));
    live(&sim, async |caller| {
        caller.create("topic", 1).await.unwrap();
        caller.produce(place, None, &vec![Bytes::new(); 10]).await.unwrap();
        for (group, offset) in [("behind", 3), ("beyond", 9), ("ahead", 50)] {
            caller.commit(group, place, offset).await.unwrap();
        }
        cut(&caller, 1, 5).await;
    });
    live(&sim, async |caller| {
        for (group, offset) in [("behind", 3), ("beyond", 5), ("ahead", 50)] {
            assert_eq!(caller.committed(group, place).await, offset);
        }
    });
}

#[test]
fn a_damaged_record_does_not_keep_new_ones_out() {
    let (sim, place) = (SimDisk::new(0), ("topic", 0));
    live(&sim, async |caller| {
        caller.create("topic", 1).await.unwrap();
        caller.produce(place, None, &["first", "second", "third"].map(Bytes::from)).await.unwrap();
        caller.0.store.close().await.unwrap();
    });
    sim.edit(format!("{DIRECTORY}/1/{:019}.seg", 0), |bytes| {
        let at = memchr::memmem::find(bytes, b"second").unwrap();
        bytes[at] ^= 1;
    });
    live(&sim, async |caller| {
        assert_eq!(caller.produce(place, None, &["fourth".into()]).await, Ok(3));
        assert_eq!(caller.fetch(place, 1).await, Err(Code::CorruptMessage as i16));
        assert_eq!(caller.fetch(place, 2).await.unwrap(), ["third", "fourth"]);
    });
}

#[test]
fn records_and_topics_can_be_deleted_on_a_full_disk() {
    let (sim, place, values) = (SimDisk::new(0), ("topic", 0), [Bytes::from(vec![7; 3000])]);
    live(&sim, async |caller| {
        for topic in ["topic", "other"] {
            caller.create(topic, 1).await.unwrap();
        }
        sim.set_free_bytes(Some(400_000));
        let fill = async |place| {
            while caller.produce(place, None, &values).await.is_ok() {}
            sim.set_free_bytes(Some(0));
        };
        fill(place).await;
        caller.delete_records(place).await.unwrap();
        caller.produce(place, None, &values).await.unwrap();
        fill(place).await;
        caller.delete("topic").await.unwrap();
        caller.produce(("other", 0), None, &values).await.unwrap();
    });
}
