//! What an operator's mistakes take from a store is reported, and no tool takes more.

use std::time::Duration;

use futures_util::future::try_join_all;

use super::*;
use crate::disk::sim::Crash;
use crate::log::{Backup, BackupReport, Repair, RepairStep};
use crate::{Error, SessionId, TransactionId};

pub(super) const COPY: &str = "/copy";

/// Ten records to a segment.
pub(super) fn small() -> Options {
    options().segment_bytes(1100)
}

fn remove_segments(sim: &SimDisk, first_ids: &[u64]) {
    first_ids.iter().flat_map(|&id| [segment(id), index(id)]).for_each(|path| sim.put(path, None));
}

pub(super) fn change(sim: &SimDisk, work: impl AsyncFnOnce(Partition)) {
    live(sim, &small(), async |store, log| {
        work(log).await;
        store.close().await.unwrap();
    });
}

pub(super) fn back_up(sim: &SimDisk, may_set_aside: bool) -> Result<BackupReport> {
    let backup = Backup::new(DIRECTORY, COPY).set_aside(may_set_aside);
    simulate(sim, async |engine| backup.run_on(&sim.disk(), Options::new().engine(engine)).await)
}

pub(super) fn repair(sim: &SimDisk, repair: Repair<'_>) -> Result<Vec<RepairStep>> {
    block_on(repair.run(&sim.disk(), true))
}

pub(super) fn restore(sim: &SimDisk) -> Result<Vec<RepairStep>> {
    repair(sim, Repair::new(DIRECTORY).backup(COPY))
}

pub(super) fn ids(sim: &SimDisk) -> Vec<u64> {
    let id = |record: Record| {
        assert_eq!(record.data, payload(record.id.0));
        record.id.0
    };
    assert!(verify_offline(sim).unwrap().problems.is_empty());
    read_offline(sim, 0).unwrap().into_iter().map(|record| id(record.unwrap())).collect()
}

pub(super) fn copied_segments(sim: &SimDisk) -> Vec<(PathBuf, Vec<u8>)> {
    sim.files().into_iter().filter(|(path, _)| path.starts_with("/copy/0")).collect()
}

/// Asserts that every way of looking at the store says that the records from `first_lost` on are missing.
fn assert_loss_is_reported(sim: &SimDisk, first_lost: u64) {
    let is_the_gap = |error: &Error| matches!(error, Error::Gap { first, .. } if *first == first_lost);
    for _ in 0..2 {
        assert!(verify_offline(sim).unwrap().problems.iter().any(is_the_gap));
        assert!(read_offline(sim, 0).unwrap().pop().unwrap().is_err_and(|error| is_the_gap(&error)));
        change(sim, async |log| {
            assert!(log.status().await.unwrap().failure.is_some_and(|error| is_the_gap(&error)));
            assert!(log.append("refused").await.is_err_and(|error| is_the_gap(&error)));
            assert!(read_all(&log).await.pop().unwrap().is_err());
        });
    }
}

type Loss = fn(&SimDisk);

/// Ways to lose the end of 35 records, with the first id that is lost.
const LOSSES: [(Loss, u64); 6] = [
    (|sim| remove_segments(sim, &[30]), 30),
    (|sim| remove_segments(sim, &[10, 20, 30]), 10),
    (|sim| remove_segments(sim, &[0, 10, 20, 30]), 0),
    (|sim| sim.edit(segment(30), |bytes| bytes.truncate(328)), 32),
    (|sim| sim.edit(segment(30), |bytes| bytes.truncate(350)), 32),
    (|sim| [segment(30), index(30)].iter().for_each(|path| sim.put(path, Some(b""))), 30),
];

#[test]
fn a_lost_end_is_reported_until_a_repair_restores_it_or_gives_it_up() {
    for ((lose, first_lost), is_restored) in LOSSES.into_iter().flat_map(|loss| [(loss, false), (loss, true)])
    {
        let sim = filled(&small(), 35);
        back_up(&sim, false).unwrap();
        lose(&sim);
        assert_loss_is_reported(&sim, first_lost);
        let before = copied_segments(&sim);
        assert!(back_up(&sim, true).unwrap_err().is_damage());
        if is_restored {
            restore(&sim).unwrap();
            assert_eq!(ids(&sim), Vec::from_iter(0..35));
            assert_eq!(back_up(&sim, false).unwrap().copied_records, 0);
        } else {
            repair(&sim, Repair::new(DIRECTORY)).unwrap();
            assert_eq!(ids(&sim), Vec::from_iter(0..first_lost));
            assert!(matches!(back_up(&sim, false), Err(Error::Mismatch { .. })));
            assert!(copied_segments(&sim) == before);
            assert_eq!(back_up(&sim, true).unwrap().set_aside_records, 35 - first_lost);
        }
        change(&sim, async |log| _ = log.append("goes on").await.unwrap());
    }
}

#[test]
fn the_last_segment_of_a_killed_writer_is_missed_too() {
    let sim = SimDisk::new(0);
    live(&sim, &direct(small()), async |_, log| log.append_batch((0..35).map(payload)).await.unwrap());
    sim.restart(Crash::Power);
    back_up(&sim, false).unwrap();
    remove_segments(&sim, &[30]);
    assert_loss_is_reported(&sim, 30);
    restore(&sim).unwrap();
    assert_eq!(ids(&sim), Vec::from_iter(0..35));
}

#[test]
fn a_killed_writers_index_proves_that_its_segment_was_longer() {
    let sim = SimDisk::new(0);
    live(&sim, &direct(options()), async |_, log| {
        log.append_batch((0..1200).map(payload)).await.unwrap();
        settle().await;
    });
    sim.restart(Crash::Power);
    sim.edit(segment(0), |bytes| bytes.truncate(128 + 100 * 700));
    assert_loss_is_reported(&sim, 700);
}

#[test]
fn what_waltz_truncates_or_deletes_is_no_loss() {
    // Waltz shortens a segment and its index alike.
    for (first_id, kept) in [(30, 2), (30, 0), (20, 7), (10, 0)] {
        let sim = filled(&small(), 35);
        remove_segments(&sim, &Vec::from_iter((first_id + 10..=30).step_by(10)));
        sim.edit(segment(first_id), |bytes| bytes.truncate(128 + 100 * kept));
        sim.edit(index(first_id), |bytes| bytes.truncate(128 + 8 * kept));
        let end = first_id + kept as u64;
        assert_eq!(ids(&sim), Vec::from_iter(0..end));
        change(&sim, async |log| assert_eq!(log.append("goes on").await.unwrap().0, end));
    }
    // After anything more it has changed the control file, and left the inventory as it was.
    let sim = filled(&small(), 35);
    back_up(&sim, false).unwrap();
    let inventory = sim.files()[&file("galop.inventory")].clone();
    change(&sim, async |log| {
        log.truncate(TransactionId(3)).await.unwrap();
        log.session(SessionId(1)).set_low_water_mark(TransactionId(2)).await.unwrap();
    });
    sim.put(file("galop.inventory"), Some(&inventory));
    assert_eq!(ids(&sim), [0, 1, 2]);
    assert_eq!(back_up(&sim, false).unwrap().records, 3);
    change(&sim, async |log| assert_eq!(log.append("goes on").await.unwrap().0, 3));
}

#[test]
fn a_backup_follows_truncations_purges_and_deletions_and_nothing_that_only_looks_like_one() {
    let sim = filled(&small(), 35);
    let older: Vec<_> = filled(&small(), 15).files().into_iter().collect();
    back_up(&sim, false).unwrap();
    change(&sim, async |log| {
        log.truncate(TransactionId(25)).await.unwrap();
        log.append_batch((25..28).map(payload)).await.unwrap();
        log.purge_before(TransactionId(5)).await.unwrap();
    });
    assert_eq!(back_up(&sim, false).unwrap().records, 23);

    // Someone puts an older copy of the store in its place.
    let newer: Vec<_> = sim.files().into_iter().filter(|(path, _)| path.starts_with(DIRECTORY)).collect();
    let replace = |old: &[(PathBuf, Vec<u8>)], new: &[(PathBuf, Vec<u8>)]| {
        old.iter().for_each(|(path, _)| sim.put(path, None));
        new.iter().for_each(|(path, bytes)| sim.put(path, Some(bytes)));
    };
    replace(&newer, &older);
    let error = back_up(&sim, false).unwrap_err().to_string();
    assert!(error.contains("records 15 to 27 of partition 0") && error.contains("--set-aside"), "{error}");
    assert!(!sim.files()[Path::new("/copy/galop.backup")].is_empty(), "the refusal left it unfinished");

    replace(&older, &newer);
    change(&sim, async |log| log.unassign_and_delete().await.unwrap());
    assert_eq!(back_up(&sim, false).unwrap().records, 0);
}

#[test]
fn a_backup_gives_back_what_it_has_and_never_what_was_truncated() {
    let sim = filled(&small(), 25);
    back_up(&sim, false).unwrap();
    change(&sim, async |log| _ = log.append_batch((25..35).map(payload)).await.unwrap());
    remove_segments(&sim, &[20, 30]);
    assert!(restore(&sim).unwrap_err().to_string().contains("records 25 to 34"));
    assert_loss_is_reported(&sim, 25);
    repair(&sim, Repair::new(DIRECTORY)).unwrap();
    assert_eq!(ids(&sim), Vec::from_iter(0..25));

    let sim = filled(&small(), 25);
    back_up(&sim, false).unwrap();
    change(&sim, async |log| _ = log.truncate(TransactionId(20)).await.unwrap());
    assert!(restore(&sim).unwrap().is_empty());
    change(&sim, async |log| _ = log.append_batch(["other"; 5]).await.unwrap());
    remove_segments(&sim, &[20]);
    assert!(restore(&sim).unwrap_err().to_string().contains("truncated after the backup"));
}

#[test]
fn a_backup_restores_an_end_that_was_given_up_or_that_no_inventory_knew_of() {
    for is_given_up in [false, true] {
        let sim = filled(&small(), 35);
        back_up(&sim, false).unwrap();
        remove_segments(&sim, &[30]);
        if is_given_up {
            repair(&sim, Repair::new(DIRECTORY)).unwrap();
        } else {
            sim.put(file("galop.inventory"), None);
        }
        assert!(matches!(back_up(&sim, false), Err(Error::Mismatch { .. })));
        restore(&sim).unwrap();
        assert_eq!(ids(&sim), Vec::from_iter(0..35));
    }
}

#[test]
fn a_segment_that_is_partly_purged_is_restored_from_a_backup() {
    let losses: [Loss; 4] = [
        |sim| remove_segments(sim, &[10]),
        |sim| remove_segments(sim, &[10, 20, 30]),
        |sim| sim.edit(segment(10), |bytes| bytes[512..1024].fill(0)),
        |sim| sim.edit(segment(10), |bytes| [200, 1000].into_iter().for_each(|at| bytes[at] ^= 1)),
    ];
    for lose in losses {
        let sim = filled(&small(), 35);
        change(&sim, async |log| _ = log.purge_before(TransactionId(15)).await.unwrap());
        back_up(&sim, false).unwrap();
        lose(&sim);
        restore(&sim).unwrap();
        assert_eq!(ids(&sim), Vec::from_iter(15..35));
    }
}

#[test]
fn an_unfinished_backup_is_reported_and_takes_no_appends_until_it_is_accepted() {
    let sim = filled(&small(), 35);
    sim.put(file("galop.backup"), Some(b""));
    assert!(matches!(verify_offline(&sim).unwrap().problems[..], [Error::Unclean { .. }]));
    live(&sim, &small(), async |_, log| {
        assert!(log.append("refused").await.unwrap_err().to_string().contains("unfinished backup"));
        assert_holds(&log, 35).await;
    });
    sim.restart(Crash::Process);
    assert!(matches!(repair(&sim, Repair::new(DIRECTORY)).unwrap()[..], [RepairStep::AcceptBackup { .. }]));
    change(&sim, async |log| assert_eq!(log.append("goes on").await.unwrap().0, 35));
}

#[test]
fn a_repair_keeps_what_follows_damage_at_the_start() {
    let losses: [(Loss, u64); 3] = [
        (|sim| sim.put(segment(0), None), 10),
        (|sim| [segment(0), segment(10)].iter().for_each(|path| sim.put(path, None)), 20),
        (|sim| sim.edit(segment(0), |bytes| bytes[200] ^= 1), 1),
    ];
    for (lose, first_id) in losses {
        let sim = filled(&small(), 35);
        back_up(&sim, false).unwrap();
        lose(&sim);
        repair(&sim, Repair::new(DIRECTORY)).unwrap();
        assert_eq!(ids(&sim), Vec::from_iter(first_id..35));
        assert!(matches!(back_up(&sim, false), Err(Error::Mismatch { .. })), "that was no purge");
    }
}

#[test]
fn a_repair_adopts_no_file_of_another_store() {
    let other = Options::new().key(Uuid::from_u128(u128::MAX / 3)).segment_bytes(1100);
    let theirs = filled(&other, 35);
    live(&theirs, &other, async |_, log| log.purge_before(TransactionId(25)).await.unwrap());
    for names in [
        &["waltz-storage.ctl"][..],
        &["galop.ctl"],
        &["galop.inventory"],
        &["waltz-storage.ctl", "galop.ctl"],
    ] {
        let sim = filled(&small().partitions(3), 35);
        names.iter().for_each(|name| sim.put(file(name), Some(&theirs.files()[&file(name)])));
        repair(&sim, Repair::new(DIRECTORY)).unwrap();
        assert_eq!(ids(&sim), Vec::from_iter(0..35), "{names:?}");
        live(&sim, &small(), async |store, _| assert_eq!(store.partition_count(), 3));
    }
}

#[test]
fn a_clock_that_steps_back_undoes_no_purge() {
    let sim = filled(&options(), 20);
    sim.set_clock_back(Duration::from_secs(60));
    live(&sim, &options(), async |_, log| log.purge_before(TransactionId(10)).await.unwrap());
    assert_eq!(ids(&sim), Vec::from_iter(10..20));
    live(&sim, &options(), async |_, log| assert_eq!(log.status().await.unwrap().first_id.0, 10));
}

#[test]
fn an_offline_reader_does_not_run_across_a_truncation() {
    for options in [options(), small()] {
        let sim = filled(&options, 3000);
        let source = block_on(Scope::open(&sim.disk(), DIRECTORY.as_ref()))
            .unwrap()
            .source(sim.disk(), PartitionId(0));
        let mut cursor = Cursor::new(source.unwrap(), None);
        block_on(cursor.next()).unwrap().unwrap();
        live(&sim, &options, async |_, log| {
            log.truncate(TransactionId(0)).await.unwrap();
            log.append_batch(vec![&[7; 60]; 3000]).await.unwrap()
        });
        let mut rest: Vec<_> = std::iter::from_fn(|| block_on(cursor.next())).collect();
        assert!(matches!(rest.pop(), Some(Err(Error::Truncated { .. }))));
        assert!(rest.into_iter().map(Result::unwrap).all(|record| record.data == payload(record.id.0)));
    }
}

/// A log of `count` records, of which record 10 holds another log's whole segment.
fn nested(count: u64) -> SimDisk {
    let inner = SimDisk::new(0);
    live(&inner, &options(), async |store, log| {
        log.append_batch(["INNER"; 40]).await.unwrap();
        store.close().await.unwrap();
    });
    let (sim, inner) = (filled(&options(), 10), inner.files()[&segment(0)].clone());
    live(&sim, &options(), async |store, log| {
        log.append_batch([inner].into_iter().chain((11..count).map(payload))).await.unwrap();
        store.close().await.unwrap();
    });
    sim
}

#[test]
fn records_inside_a_record_are_never_served() {
    for (count, has_index) in [(11, true), (11, false), (30, true), (30, false)] {
        let files = nested(count).files();
        let zeroings = [512..1536, 1024..1536, 1536..2048].map(|range| (range, 0));
        let flips = (1128..1164).flat_map(|at| (0..8).map(move |bit| (at..at + 1, 1 << bit)));
        for (range, mask) in zeroings.into_iter().chain(flips).chain([(2000..2001, 1)]) {
            let sim = SimDisk::new(0);
            files
                .iter()
                .filter(|(path, _)| has_index || **path != index(0))
                .for_each(|(path, bytes)| sim.put(path, Some(bytes)));
            sim.edit(segment(0), |bytes| {
                bytes[range.clone()]
                    .iter_mut()
                    .for_each(|byte| *byte = if mask == 0 { 0 } else { *byte ^ mask })
            });
            let online = live(&sim, &options(), async |_, log| read_all(&log).await);
            for records in [online, read_offline(&sim, 0).unwrap()] {
                let sound: Vec<_> = records.into_iter().flatten().collect();
                let case = format!("{count} records, index {has_index}, {range:?} ^ {mask}");
                assert!(sound.iter().all(|record| record.data == payload(record.id.0)), "{case}");
                assert_eq!(
                    sound.iter().filter(|record| record.id.0 > 10).count() as u64,
                    count - 11,
                    "{case}"
                );
            }
        }
    }
}

#[test]
fn the_search_after_a_torn_record_of_small_numbers_reads_a_bounded_amount() {
    let (sim, mut random) = (SimDisk::new(0), fastrand::Rng::with_seed(1));
    let numbers = (0..30_000).flat_map(|_| [random.u64(1..1000), 0, 0, random.u64(..500_000)]);
    let data: Vec<u8> = numbers.flat_map(u64::to_be_bytes).collect();
    live(&sim, &direct(options()), async |_, log| log.append(data).await.unwrap());
    sim.restart(Crash::Power);
    sim.edit(segment(0), |bytes| bytes.truncate(900_000));
    let before = sim.counters().read_bytes;
    live(&sim, &options(), async |_, log| assert_holds(&log, 0).await);
    assert!(sim.counters().read_bytes - before < 100 << 20);
}

#[test]
fn many_partitions_share_few_descriptors() {
    for options in [options(), direct(options())] {
        let (sim, options) =
            (SimDisk::new(0), Options { descriptor_limit: Some(32), ..options.partitions(100) });
        live(&sim, &options, async |store, _| {
            for id in 0..3 {
                let append = async |log: Partition| log.append(payload(id)).await;
                assert_eq!(
                    try_join_all(store.partitions().map(append)).await.unwrap(),
                    [TransactionId(id); 100]
                );
                futures_util::future::join_all(
                    store.partitions().map(async |log| assert_holds(&log, id + 1).await),
                )
                .await;
            }
            store.close().await.unwrap();
        });
        assert!(sim.counters().most_open_files <= 32, "{:?}", sim.counters());
    }
}

#[test]
fn a_backup_reads_the_control_files_a_fixed_number_of_times() {
    let read_bytes = |partitions| {
        let sim = filled(&small().partitions(partitions), 0);
        let before = sim.counters().read_bytes;
        back_up(&sim, false).unwrap();
        sim.counters().read_bytes - before
    };
    assert!(read_bytes(160) < 5 * read_bytes(40));
}
