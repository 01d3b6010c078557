//! Retention, and adding partitions. The simulation has both under random faults too.

use std::time::Duration;

use super::{DIRECTORY, assert_holds, file, filled, live, options, payload, settle, verify_offline};
use crate::disk::sim::{Crash, SimDisk};
use crate::log::offline::Scope;
use crate::log::{Backup, Options, Partition, Repair, RepairStep, Retention};
use crate::runtime::sim::simulate;
use crate::{Error, PartitionId, TransactionId, block_on};

const HOUR: Duration = Duration::from_secs(3600);

/// What the segments of partition 0 take.
fn segment_bytes(sim: &SimDisk) -> u64 {
    let is_segment =
        |path: &std::path::Path| path.starts_with(file("0")) && path.extension().unwrap() == "seg";
    sim.files().iter().filter(|(path, _)| is_segment(path)).map(|(_, bytes)| bytes.len() as u64).sum()
}

async fn kept(log: &Partition) -> u64 {
    settle().await;
    let status = log.status().await.unwrap();
    status.next_id - status.first_id
}

#[test]
fn a_partition_keeps_the_size_that_is_asked_and_at_most_a_quarter_more() {
    let sim = SimDisk::new(0);
    for (life, options) in [options().keep_size(100_000), options()].iter().enumerate() {
        live(&sim, options, async |store, log| {
            assert_eq!(store.retention(), Retention::new().keep_size(100_000));
            for round in 1..=250 {
                log.append_batch((0..10).map(payload)).await.unwrap();
                let least = if life == 0 { 1000.min(10 * round) } else { 1000 };
                assert!((least..=1250).contains(&kept(&log).await));
                assert!(segment_bytes(&sim) <= 125_000);
            }
        });
        sim.restart(Crash::Power);
    }
    let times = sim.files().into_keys().filter(|path| path.extension().unwrap() == "time");
    assert!(times.map(|path| path.with_extension("seg")).all(|segment| sim.files().contains_key(&segment)));
}

#[test]
fn a_partition_keeps_the_age_that_is_asked_and_ends_up_empty_when_idle() {
    let sim = SimDisk::new(0);
    live(&sim, &options().keep_age(HOUR), async |_, log| {
        for minute in 1..=200 {
            log.append(payload(0)).await.unwrap();
            settle().await;
            sim.advance_clock(HOUR / 60);
            assert!((minute.min(60)..=75).contains(&kept(&log).await), "minute {minute}");
            settle().await;
            assert!(segment_bytes(&sim) <= 75 * 100 + 20 * 128);
        }
        for _ in 0..75 {
            sim.advance_clock(HOUR / 60);
            settle().await;
        }
        assert_eq!((kept(&log).await, segment_bytes(&sim)), (0, 128));
        let idle = sim.counters();
        sim.advance_clock(10 * HOUR);
        settle().await;
        assert_eq!(sim.counters(), idle);
        assert_eq!(log.append(payload(0)).await.unwrap(), TransactionId(200));
    });
}

#[test]
fn a_new_limit_applies_at_once_within_a_long_segment_and_can_be_lifted() {
    let sim = filled(&options(), 5000);
    live(&sim, &options(), async |store, log| {
        store.set_retention(Retention::new().keep_size(100_000)).await.unwrap();
        assert_eq!(kept(&log).await, 1000);
        log.append_batch((0..1100).map(payload)).await.unwrap();
        let before = kept(&log).await;
        settle().await;
        assert!(before >= 1000 && segment_bytes(&sim) <= 125_000);
        store.set_retention(Retention::new()).await.unwrap();
        log.append_batch((0..1000).map(payload)).await.unwrap();
        assert_eq!(kept(&log).await, before + 1000);
    });
}

#[test]
fn a_single_purge_is_exact_and_a_reader_of_the_files_foresees_it() {
    for (keep_bytes, first_id) in
        [(0, 100), (1, 99), (100, 99), (101, 98), (2000, 80), (4550, 54), (10_000, 0), (u64::MAX, 0)]
    {
        let (sim, limits) =
            (filled(&options().segment_bytes(1100), 100), Retention::new().keep_size(keep_bytes));
        let scope = block_on(Scope::open(&sim.disk(), DIRECTORY.as_ref())).unwrap();
        assert_eq!(
            block_on(scope.source(sim.disk(), PartitionId(0)).unwrap().first_id_within(limits)).unwrap(),
            first_id
        );
        live(&sim, &options(), async |_, log| assert_eq!(log.purge_to(limits).await.unwrap().0, first_id));
    }
}

#[test]
fn retention_makes_room_on_a_full_disk() {
    let sim = filled(&options().keep_age(HOUR).segment_bytes(10_000), 1000);
    sim.set_free_bytes(Some(0));
    sim.advance_clock(2 * HOUR);
    live(&sim, &options(), async |_, log| {
        assert_eq!(kept(&log).await, 0);
        settle().await;
        assert_eq!(log.append(payload(0)).await.unwrap(), TransactionId(1000));
    });
}

#[test]
fn a_replica_gets_neither_retention_nor_partitions_and_a_stored_limit_passes_it_by() {
    let sim = filled(&options().keep_age(HOUR), 10);
    live(&sim, &options(), async |store, log| {
        log.set_low_water_mark(TransactionId(9)).await.unwrap();
        for refused in [store.set_retention(Retention::new().keep_size(1)).await, store.grow_to(2).await] {
            assert!(refused.unwrap_err().to_string().contains("Waltz cluster"));
        }
        sim.advance_clock(2 * HOUR);
        assert_eq!(kept(&log).await, 10);
        store.close().await.unwrap();
    });
    let open = |options: Options| {
        simulate(&sim, async |engine| options.engine(engine).open(DIRECTORY).await.map(drop))
    };
    for refused in [options().keep_size(1), Options { is_in_cluster: true, ..options() }] {
        assert!(open(refused).unwrap_err().to_string().contains("Waltz cluster"));
    }
    open(Options { is_in_cluster: true, ..options().keep_age(None) }).unwrap();
}

#[test]
fn damaged_settings_keep_everything_until_they_are_mended() {
    let sim = filled(&options().keep_age(HOUR), 10);
    sim.flip(file("galop.settings"), 38, 1);
    sim.advance_clock(2 * HOUR);
    assert!(matches!(verify_offline(&sim).unwrap().problems[..], [Error::Damaged(_)]));
    live(&sim, &options(), async |store, log| {
        assert_holds(&log, 10).await;
        store.close().await.unwrap();
    });
    let steps = block_on(Repair::new(DIRECTORY).run(&sim.disk(), true)).unwrap();
    assert!(matches!(steps[..], [RepairStep::ResetRetention { .. }]), "{steps:?}");
    assert!(verify_offline(&sim).unwrap().problems.is_empty());
}

#[test]
fn a_growth_leaves_the_old_count_or_the_new_one_wherever_the_writer_dies() {
    let mut counts = std::collections::BTreeSet::new();
    for (steps, crash) in (0..90).flat_map(|steps| [(steps, Crash::Process), (steps, Crash::Power)]) {
        let sim = filled(&options(), 5);
        let has_grown = live(&sim, &options(), async |store, _| {
            sim.die_after(steps);
            store.grow_to(3).await.is_ok()
        });
        sim.restart(crash);
        live(&sim, &options(), async |store, log| {
            assert!(store.partition_count() == 3 || (store.partition_count() == 1 && !has_grown));
            counts.insert(store.partition_count());
            assert_holds(&log, 5).await;
            store.grow_to(4).await.unwrap();
            assert_eq!(store.partition(3).unwrap().append("new").await.unwrap(), TransactionId(0));
            store.close().await.unwrap();
        });
        assert!(verify_offline(&sim).unwrap().problems.is_empty());
    }
    assert_eq!(counts, [1, 3].into());
}

#[test]
fn a_backup_follows_a_growth_and_copies_the_settings_without_enforcing_them() {
    let sim = filled(&options().keep_age(HOUR), 10);
    let back_up = || {
        let backup = Backup::new(DIRECTORY, "/data/copy");
        simulate(&sim, async |engine| {
            backup.run_on(&sim.disk(), Options::new().engine(engine)).await.unwrap()
        })
    };
    back_up();
    live(&sim, &options(), async |store, _| {
        store.grow_to(3).await.unwrap();
        store.partition(2).unwrap().append("new").await.unwrap();
        store.close().await.unwrap();
    });
    sim.advance_clock(2 * HOUR);
    let report = back_up();
    assert_eq!((report.records, report.copied_records), (11, 1));
    assert_eq!(
        sim.files()[std::path::Path::new("/data/copy/galop.settings")],
        sim.files()[&file("galop.settings")]
    );
}
