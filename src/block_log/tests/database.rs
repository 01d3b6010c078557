//! Logs beside a database: what its `MANIFEST` says, and the empty log that it creates ahead of time.

use super::*;
use crate::block_log::Repair;
use crate::format::rocksdb::fragment::Framer;
use crate::{Error, LogNumber};

/// Logs 4 and 5, with the sequences 1 to 10 and 11 to 15, as a database would leave them.
fn two_logs() -> SimDisk {
    let sim = SimDisk::new(0);
    live(&sim, &Options::new().log_bytes(1000), async |store| {
        fill(&store, 1..=15).await;
        store.close().await.unwrap();
    });
    ["block-log.side", "block-log.inventory"].into_iter().for_each(|name| sim.put(file(name), None));
    sim
}

fn with_manifest(record: &[u8]) -> SimDisk {
    let (sim, mut stored) = (two_logs(), vec![0; Framer::PLAIN.stored_bytes(0, record.len())]);
    Framer::PLAIN.encode(0, record, &mut stored);
    sim.put(file("MANIFEST-000002"), Some(&stored));
    sim.put(file("CURRENT"), Some(b"MANIFEST-000002\n"));
    sim.put(file("000003.sst"), Some(b""));
    sim
}

fn repair(sim: &SimDisk) -> usize {
    block_on(Repair::new(DIRECTORY).run(&sim.disk(), true)).unwrap().len()
}

#[test]
fn a_batch_follows_the_tables_sequences_in_a_log_that_the_database_replays() {
    // The oldest live log is 4, the next file is 30, and the last sequence is 40.
    let sim = with_manifest(b"\x02\x04\x03\x1e\x04\x28");
    live(&sim, &Options::new(), async |store| fill(&store, 41..=41).await);
    assert!(sim.files().contains_key(&file("000030.log")));
    assert!(verify(&sim).problems.is_empty());
}

#[test]
fn damage_in_a_log_that_the_database_has_flushed_stops_no_write() {
    let sim = with_manifest(b"\x02\x05\x03\x06\x04\x0a");
    sim.edit(file("000004.log"), |bytes| bytes[350] ^= 1);
    live(&sim, &Options::new(), async |store| fill(&store, 16..=16).await);
}

#[test]
fn no_sequence_is_guessed_beside_a_manifest_that_cannot_be_read() {
    let sim = with_manifest(b"\x02\x04\x03\x1e\x04\x28");
    sim.edit(file("MANIFEST-000002"), |bytes| bytes[9] ^= 1);
    live(&sim, &Options::new(), async |store| {
        assert!(matches!(store.write(&batch(16)).await, Err(Error::InvalidInput { .. })));
    });
}

#[test]
fn a_tracked_log_is_never_removed_and_a_repair_gives_a_lost_one_its_length() {
    // Log 4 is tracked with 1000 bytes.
    let sim = with_manifest(b"\x02\x04\x03\x06\x04\x00\x87\x40\x05\x04\x02\xe8\x07\x01");
    live(&sim, &Options::new(), async |store| {
        assert!(matches!(store.mark_obsolete(LogNumber(5)).await, Err(Error::InvalidInput { .. })));
    });
    sim.put(file("000004.log"), None);
    sim.put(file("block-log.side"), None);
    assert!(verify(&sim).problems[0].to_string().contains("the MANIFEST says that it has 1000 bytes"));
    live(&sim, &Options::new(), async |store| {
        assert!(store.write(&batch(16)).await.unwrap_err().is_damage())
    });
    assert!(repair(&sim) > 0);
    assert!(sim.files()[&file("000004.log")].len() >= 1000 && verify(&sim).problems.is_empty());
    live(&sim, &Options::new(), async |store| fill(&store, 16..=16).await);
}

#[test]
fn a_torn_tail_before_an_empty_log_is_no_damage() {
    let sim = two_logs();
    sim.edit(file("000005.log"), |bytes| bytes.truncate(450));
    sim.put(file("000006.log"), Some(b""));
    assert!(verify(&sim).problems.is_empty());
    live(&sim, &Options::new(), async |store| fill(&store, 15..=16).await);
    assert!(verify(&sim).problems.is_empty());
    assert_eq!(replay(&sim, Recovery::PointInTime).unwrap().len(), 16);
}

#[test]
fn sequences_that_a_second_repair_accepts_fail_no_verify_but_still_reach_a_reader_of_changes() {
    let sim = two_logs();
    sim.edit(file("000004.log"), |bytes| bytes[950] ^= 1);
    assert_eq!([(); 3].map(|()| (repair(&sim), verify(&sim).problems.len())), [(1, 1), (1, 0), (0, 0)]);
    let read = live(&sim, &Options::new(), async |store| sequences(store.read_from(9.into())).await);
    assert_eq!(read, [all([9]), vec![None], all(11..=15)].concat());
}
