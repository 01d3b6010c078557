//! Atomic batches. The simulation has them under random faults too.

use std::ops::Range;

use super::{
    assert_holds, direct, file, filled, index, live, options, payload, read_offline, segment, settle,
};
use crate::disk::sim::{Crash, SimDisk};
use crate::log::Options;
use crate::{Error, TransactionId};

/// The batch goes to the journal with the first of these, and straight to its segment with the second.
fn both_ways() -> [Options; 2] {
    [options(), direct(options())].map(|options| options.segment_bytes(2000))
}

#[test]
fn a_batch_is_whole_or_absent_wherever_the_writer_dies() {
    for (options, crash) in both_ways().iter().flat_map(|it| [(it, Crash::Process), (it, Crash::Power)]) {
        let mut lengths = std::collections::BTreeSet::new();
        for steps in 0..60 {
            let sim = SimDisk::new(steps);
            sim.set_faults(crate::disk::sim::Faults { short_write: 0.9, ..Default::default() });
            let is_acknowledged = live(&sim, options, async |_, log| {
                log.append_batch((0..3).map(payload)).await.unwrap();
                sim.die_after(steps);
                log.append_atomic((3..203).map(payload)).await.is_ok()
            });
            sim.restart(crash);
            let length = read_offline(&sim, 0).unwrap().len() as u64;
            assert!(length == 203 || (length == 3 && !is_acknowledged), "{length} records");
            live(&sim, options, async |_, log| assert_holds(&log, length).await);
            lengths.insert(length);
        }
        assert_eq!(lengths, [3, 203].into());
    }
}

#[test]
fn a_reader_never_sees_part_of_a_batch_that_is_longer_than_a_group() {
    live(&SimDisk::new(0), &options(), async |_, log| {
        let pending = log.submit_atomic(vec![vec![7; 1 << 20]; 9]).await.unwrap();
        log.follow_from(0).next().await.unwrap().unwrap();
        let inspect = log.read_header_batch(TransactionId(0)..TransactionId(9), usize::MAX);
        assert_eq!(inspect.await.unwrap().len(), 9);
        assert_eq!(pending.await.unwrap(), TransactionId(0)..TransactionId(9));
    });
}

#[test]
fn a_small_batch_takes_one_barrier_and_a_large_one_two() {
    let sim = SimDisk::new(0);
    live(&sim, &options(), async |_, log| {
        for (record_bytes, barriers) in [(100, 1), (100_000, 2)] {
            let mut counts = Vec::new();
            for _ in 0..2 {
                let before = sim.counters().barriers;
                log.append_atomic(vec![vec![1; record_bytes]; 5]).await.unwrap();
                settle().await;
                counts.push(sim.counters().barriers - before);
            }
            assert_eq!(counts[1], barriers);
        }
    });
}

#[test]
fn a_batch_that_finds_no_room_is_absent_and_its_ids_go_to_other_records() {
    for options in [options(), direct(options())] {
        let sim = SimDisk::new(0);
        live(&sim, &options, async |_, log| {
            log.append_atomic((0..2).map(payload)).await.unwrap();
            sim.set_free_bytes(Some(8192));
            let refused = log.append_atomic((2..500).map(payload)).await;
            assert!(matches!(refused, Err(Error::DiskFull { .. })), "{refused:?}");
            sim.set_free_bytes(None);
            // The same first record, which the batch file cannot tell from the batch's.
            log.append_batch((2..10).map(payload)).await.unwrap();
        });
        sim.restart(Crash::Power);
        live(&sim, &options, async |_, log| assert_holds(&log, 10).await);
    }
}

/// A store in which a writer was killed after 50 records of the batch `3..103`.
fn with_half_a_batch() -> SimDisk {
    let sim = filled(&options(), 3);
    live(&sim, &direct(options()), async |_, log| log.append_atomic((3..103).map(payload)).await.unwrap());
    sim.restart(Crash::Process);
    sim.edit(segment(0), |bytes| bytes.truncate(128 + 53 * 100));
    sim
}

#[test]
fn half_a_batch_is_kept_aside() {
    let sim = with_half_a_batch();
    live(&sim, &options(), async |_, log| assert_holds(&log, 3).await);
    assert_eq!(sim.files()[&file("0/0000000000000000000.seg.428.torn")].len(), 5000);
}

#[test]
fn records_that_another_program_has_accepted_are_not_cut() {
    let sim = with_half_a_batch();
    let entries = |ids: Range<u64>| ids.flat_map(|id| (128 + id * 100).to_be_bytes());
    sim.edit(index(0), |bytes| bytes.extend(entries(3..53)));
    live(&sim, &options(), async |_, log| assert_holds(&log, 53).await);
}

#[test]
fn a_truncation_within_a_batch_keeps_its_first_part_even_without_an_index() {
    let sim = SimDisk::new(0);
    live(&sim, &direct(options()), async |_, log| {
        log.append_atomic((0..100).map(payload)).await.unwrap();
        log.truncate(TransactionId(40)).await.unwrap();
    });
    sim.restart(Crash::Power);
    sim.put(index(0), None);
    sim.put(file("galop.inventory"), None);
    live(&sim, &options(), async |_, log| assert_holds(&log, 40).await);
}
