//! Backups and repairs that meet a source or a copy which is not what it seems.

use std::ops::Range;
use std::time::Duration;

use super::journal::{append_each, journal, names};
use super::losses::{COPY, back_up, change, copied_segments, ids, repair, restore, small};
use super::*;
use crate::disk::sim::Crash;
use crate::log::{Backup, Repair, RepairStep};
use crate::{Error, TransactionId};

fn remove_all_in(sim: &SimDisk, directory: impl AsRef<Path>) {
    sim.files().into_keys().filter(|path| path.starts_with(&directory)).for_each(|path| sim.put(path, None));
}

#[test]
fn a_node_that_started_afresh_with_the_same_key_erases_no_backup_but_a_deletion_does() {
    let sim = filled(&small(), 35);
    back_up(&sim, false).unwrap();
    let (copied, whole) = (copied_segments(&sim), sim.files());
    remove_all_in(&sim, DIRECTORY);
    live(&sim, &small().assigned(false), async |store, _| store.close().await.unwrap());
    assert!(matches!(back_up(&sim, false), Err(Error::Mismatch { .. })));
    assert!(copied_segments(&sim) == copied);

    whole.iter().for_each(|(path, bytes)| sim.put(path, Some(bytes)));
    change(&sim, async |log| log.unassign_and_delete().await.unwrap());
    assert_eq!(back_up(&sim, false).unwrap().records, 0);
}

#[test]
fn what_was_appended_to_a_backup_is_not_restored() {
    let sim = filled(&small(), 35);
    back_up(&sim, false).unwrap();
    simulate(&sim, async |engine| {
        let copy = small().engine(engine).open(COPY).await.unwrap();
        copy.partition(0).unwrap().append("only the copy's").await.unwrap();
        copy.close().await.unwrap();
    });
    assert!(restore(&sim).unwrap().is_empty());
    change(&sim, async |log| assert_eq!(log.append(payload(35)).await.unwrap().0, 35));
    [segment(30), index(30)].into_iter().for_each(|path| sim.put(path, None));
    assert!(matches!(restore(&sim), Err(Error::Mismatch { .. })));
    repair(&sim, Repair::new(DIRECTORY)).unwrap();
    assert_eq!(ids(&sim), Vec::from_iter(0..35));
}

/// A store that was backed up with `copied` records and then cut off with `count`. Its segments hold ten
/// records each. The journal holds the last segment's records, apart from the `closed` that an earlier writer left.
fn cut_off_after_a_backup(closed: u64, copied: u64, count: u64) -> SimDisk {
    let sim = filled(&small(), closed);
    live(&sim, &small(), async |_, log| append_each(&log, closed..copied).await);
    sim.restart(Crash::Process);
    back_up(&sim, false).unwrap();
    // Going on from the same files would replay the journal, so the store is written again without the stop.
    let whole = filled(&small(), closed);
    whole.advance_clock(Duration::from_secs(1));
    live(&whole, &small(), async |_, log| append_each(&log, closed..count).await);
    whole.restart(Crash::Power);
    remove_all_in(&sim, DIRECTORY);
    whole.files().iter().for_each(|(path, bytes)| sim.put(path, Some(bytes)));
    sim
}

fn has_journal_aside(sim: &SimDisk) -> bool {
    names(sim).iter().any(|name| name.ends_with(".stale"))
}

#[test]
fn a_killed_writers_journal_continues_what_a_backup_restores() {
    for (closed, copied, count) in
        [(3, 3, 8), (0, 0, 8), (0, 3, 8), (0, 8, 8), (3, 5, 8), (0, 20, 28), (0, 23, 28), (23, 23, 28)]
    {
        for is_directory_lost in [false, true] {
            let (sim, case) =
                (cut_off_after_a_backup(closed, copied, count), (closed, copied, is_directory_lost));
            remove_all_in(&sim, if is_directory_lost { file("0") } else { segment(count / 10 * 10) });
            let plan = block_on(Repair::new(DIRECTORY).backup(COPY).run(&sim.disk(), false)).unwrap();
            for steps in [plan, restore(&sim).unwrap()] {
                assert!(matches!(steps.last(), Some(RepairStep::Replay { .. })), "{case:?}: {steps:?}");
            }
            sim.restart(Crash::Power);
            assert_eq!(ids(&sim), Vec::from_iter(0..count), "{case:?}");
            assert!(verify_offline(&sim).unwrap().problems.is_empty() && names(&sim).is_empty(), "{case:?}");
            change(&sim, async |log| append_each(&log, count..count + 1).await);
        }
    }
}

#[test]
fn a_journal_that_would_leave_a_gap_is_kept_aside_once_the_gap_is_given_up() {
    let sim = cut_off_after_a_backup(0, 15, 28);
    remove_all_in(&sim, file("0"));
    let refusal = restore(&sim).unwrap_err();
    assert!(refusal.to_string().contains("records 15 to 19"), "{refusal}");
    repair(&sim, Repair::new(DIRECTORY)).unwrap();
    assert!(has_journal_aside(&sim));
    assert_eq!(ids(&sim), Vec::from_iter(0..15));
}

#[test]
fn a_journal_outlasts_a_repair_from_a_backup_that_is_too_old() {
    let (sim, newer) = (cut_off_after_a_backup(0, 15, 28), cut_off_after_a_backup(0, 20, 28));
    remove_all_in(&sim, file("0"));
    restore(&sim).unwrap_err();
    remove_all_in(&sim, COPY);
    let copied = newer.files().into_iter().filter(|(path, _)| path.starts_with(COPY));
    copied.for_each(|(path, bytes)| sim.put(path, Some(&bytes)));
    restore(&sim).unwrap();
    assert_eq!(ids(&sim), Vec::from_iter(0..28));
}

#[test]
fn a_journal_that_an_open_moved_aside_is_used_once_it_has_its_name_back() {
    let sim = cut_off_after_a_backup(0, 3, 8);
    remove_all_in(&sim, file("0"));
    live(&sim, &small(), async |_, log| assert!(log.append("refused").await.is_err()));
    restore(&sim).unwrap();
    assert_eq!(ids(&sim), Vec::from_iter(0..3));
    let aside = file("galop-0.journal.0.stale");
    sim.put(journal(), Some(&sim.files()[&aside]));
    sim.put(aside, None);
    restore(&sim).unwrap();
    assert_eq!(ids(&sim), Vec::from_iter(0..8));
}

#[test]
fn a_journal_continues_a_segment_whose_end_is_ruined() {
    let ruins: [fn(&mut Vec<u8>); 2] = [
        |bytes| bytes[628..].fill(0xee),
        // Record 2 is the last before the journal's.
        |bytes| {
            bytes.truncate(428);
            bytes[427] ^= 1;
        },
    ];
    for ruin in ruins {
        let sim = filled(&small(), 3);
        back_up(&sim, false).unwrap();
        live(&sim, &small(), async |_, log| append_each(&log, 3..8).await);
        sim.restart(Crash::Process);
        sim.edit(segment(0), ruin);
        let plan = block_on(Repair::new(DIRECTORY).backup(COPY).run(&sim.disk(), false)).unwrap();
        assert_eq!(format!("{plan:?}"), format!("{:?}", restore(&sim).unwrap()));
        assert_eq!(ids(&sim), Vec::from_iter(0..8));
        assert!(verify_offline(&sim).unwrap().problems.is_empty());
    }
}

#[test]
fn a_journal_supplies_the_records_that_replaced_a_backups() {
    let sim = filled(&small(), 0);
    change(&sim, async |log| assert_eq!(log.append_batch(["older"; 3]).await.unwrap().end.0, 3));
    back_up(&sim, false).unwrap();
    live(&sim, &small(), async |_, log| {
        log.truncate(TransactionId(0)).await.unwrap();
        append_each(&log, 0..4).await;
    });
    sim.restart(Crash::Process);
    remove_all_in(&sim, file("0"));
    restore(&sim).unwrap();
    assert_eq!(ids(&sim), Vec::from_iter(0..4));
    change(&sim, async |log| append_each(&log, 4..5).await);
}

#[test]
fn a_repair_that_crashes_loses_none_of_a_journals_records() {
    for steps in 0.. {
        let sim = cut_off_after_a_backup(0, 23, 28);
        remove_all_in(&sim, file("0"));
        sim.die_after(steps);
        let is_finished = restore(&sim).is_ok();
        sim.restart(Crash::Power);
        restore(&sim).unwrap();
        assert_eq!(ids(&sim), Vec::from_iter(0..28), "{steps}");
        if is_finished {
            break;
        }
    }
}

#[test]
fn a_journal_does_not_continue_a_replica_that_holds_another_log() {
    // The replica's last record is the one before the journal's first, or one that the journal has too.
    for replica_count in [3, 5] {
        let (sim, other) = (cut_off_after_a_backup(3, 3, 8), SimDisk::new(0));
        let foreign = live(&other, &options(), async |_, log| {
            log.append_batch((0..replica_count).map(|id| payload(id + 100))).await.unwrap();
            read_all(&log).await.into_iter().map(Result::unwrap).collect::<Vec<_>>()
        });
        remove_all_in(&sim, file("0"));
        let fetch =
            |_, ids: Range<TransactionId>| Ok(foreign.iter().skip(ids.start.0 as usize).cloned().collect());
        repair(&sim, Repair::new(DIRECTORY).source(fetch)).unwrap();
        assert_eq!(read_offline(&sim, 0).unwrap().len() as u64, replica_count);
        assert!(has_journal_aside(&sim));
    }
}

#[test]
fn a_store_is_not_backed_up_into_itself() {
    let sim = filled(&options(), 3);
    let refusal = block_on(Backup::new(DIRECTORY, DIRECTORY).run_on(&sim.disk(), options())).unwrap_err();
    assert!(refusal.to_string().contains("the store itself"), "{refusal}");
}

#[test]
fn a_repair_refuses_partitions_that_have_changed_places() {
    let sim = filled(&options().partitions(2), 5);
    let swapped = |path: &Path| {
        let other = if path.starts_with(file("0")) { "1" } else { "0" };
        file(other).join(path.file_name().unwrap())
    };
    for (path, bytes) in sim.files().iter().filter(|(path, _)| path.parent() != Some(DIRECTORY.as_ref())) {
        sim.put(swapped(path), Some(bytes));
    }
    let before = sim.files();
    let refusal = repair(&sim, Repair::new(DIRECTORY)).unwrap_err();
    assert!(refusal.to_string().contains("a segment of partition 1"), "{refusal}");
    assert!(sim.files() == before);
}

#[test]
fn two_files_of_another_store_do_not_outvote_a_segment() {
    let (sim, other) = (filled(&options(), 5), filled(&options().key(Uuid::max()), 5).files());
    [file("waltz-storage.ctl"), index(0)].iter().for_each(|path| sim.put(path, Some(&other[path])));
    ["galop.ctl", "galop.inventory"].into_iter().for_each(|name| sim.put(file(name), None));
    let before = sim.files();
    assert!(repair(&sim, Repair::new(DIRECTORY)).unwrap_err().to_string().contains("from two stores"));
    assert!(sim.files() == before);
}
