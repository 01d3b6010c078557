//! A journal that was left over: what readers see of it, and what becomes of one that is stale or damaged.

use super::journal::{append_each, cut_off, journal, names, repair, small};
use super::*;
use crate::disk::sim::{Crash, Operation};
use crate::log::{Backup, RepairStep};
use crate::{Error, SessionId, TransactionId};

/// Runs a program that knows nothing of journals, as Waltz or an older galop does.
fn unaware(sim: &SimDisk, options: &Options, work: impl AsyncFnOnce(Partition)) {
    let hidden = sim.files()[&journal()].clone();
    sim.put(journal(), None);
    live(sim, &direct(options.clone()), async |store, log| {
        work(log).await;
        store.close().await.unwrap();
    });
    sim.put(journal(), Some(&hidden));
}

#[test]
fn readers_see_the_journals_records_and_verify_fails_until_they_are_replayed() {
    for by_repair in [false, true] {
        let sim = cut_off();
        let before = sim.files();
        assert!(
            read_offline(&sim, 0).unwrap().into_iter().map(|it| it.unwrap().data).eq((0..8).map(payload))
        );
        let report = verify_offline(&sim).unwrap();
        assert!(matches!(&report.problems[..], [Error::Unclean { path, .. }] if *path == journal()));
        assert!(matches!(repair(&sim, false)[..], [RepairStep::Replay { .. }]));
        assert!(sim.files() == before);

        if by_repair {
            assert!(matches!(repair(&sim, true)[..], [RepairStep::Replay { .. }]));
        } else {
            live(&sim, &small(), async |_, _| ());
        }
        sim.restart(Crash::Power);
        let report = verify_offline(&sim).unwrap();
        assert_eq!((report.records, report.problems.len(), names(&sim).len()), (8, 0, 0));
    }
}

#[test]
fn a_backup_after_a_power_cut_has_the_journals_records() {
    let sim = cut_off();
    let report = simulate(&sim, async |engine| {
        Backup::new(DIRECTORY, "/copy").run_on(&sim.disk(), Options::new().engine(engine)).await
    });
    assert_eq!(report.unwrap().records, 8);
}

#[test]
fn a_journal_is_still_replayed_after_another_program_only_opened_the_store() {
    let sim = cut_off();
    unaware(&sim, &small(), async |log| assert_holds(&log, 3).await);
    live(&sim, &small(), async |_, log| assert_holds(&log, 8).await);
}

#[test]
fn a_stale_journal_overwrites_nothing_and_is_kept_aside() {
    for change in 0..6 {
        let sim = cut_off();
        let options = small().segment_bytes(if change == 5 { 400 } else { 10_000 });
        unaware(&sim, &options, async |log| {
            let rewrite_from = async |from| {
                log.truncate(TransactionId(from)).await.unwrap();
                log.append_batch((from..3).map(|id| payload(100 + id))).await.unwrap();
            };
            match change {
                // In the last case, the record goes into a new segment.
                0 | 5 => _ = log.append(payload(100)).await.unwrap(),
                1 => _ = log.truncate(TransactionId(2)).await.unwrap(),
                // The segment ends at the same offset as before.
                2 => rewrite_from(1).await,
                3 => log.session(SessionId(9)).set_low_water_mark(TransactionId(50)).await.unwrap(),
                _ => log.unassign_and_delete().await.and(log.assign().await).unwrap(),
            }
        });
        let theirs = sim.files();
        assert!(matches!(verify_offline(&sim).unwrap().problems[..], [Error::Unclean { .. }]), "{change}");
        live(&sim, &options, async |store, _| store.close().await.unwrap());
        let mut ours = sim.files();
        let aside = ours.remove(&file("galop-0.journal.0.stale")).unwrap();
        ours.insert(journal(), aside);
        assert!(ours == theirs, "change {change}");
    }
}

#[test]
fn a_record_that_is_damaged_in_its_segment_is_restored_from_the_journal() {
    for (offset, kept_bytes) in (528..628).flat_map(|offset| [(offset, 700), (offset, 928)]) {
        let sim = filled(&small(), 3);
        live(&sim, &small(), async |_, log| append_each(&log, 3..8).await);
        sim.restart(Crash::Process);
        sim.edit(segment(0), |bytes| bytes.truncate(kept_bytes));
        sim.flip(segment(0), offset, 0xff);
        assert!(matches!(repair(&sim, false)[..], [RepairStep::Replay { .. }]), "offset {offset}");
        live(&sim, &small(), async |_, log| assert_holds(&log, 8).await);
        assert_eq!(names(&sim).len(), 0);
    }
}

#[test]
fn a_journal_without_a_header_stops_every_partitions_writes_and_names_the_remedy() {
    let (sim, options) = (SimDisk::new(0), Options { journals: Some(2), ..small().partitions(2) });
    live(&sim, &options, async |_, log| append_each(&log, 0..5).await);
    sim.restart(Crash::Process);
    sim.edit(journal(), Vec::clear);
    live(&sim, &options, async |store, _| {
        for log in store.partitions() {
            let text = log.append("refused").await.unwrap_err().to_string();
            assert!(text.contains("too short to have a header") && text.contains("galop repair"), "{text}");
        }
    });
}

#[test]
fn a_damaged_journal_stops_only_its_partitions_writes_until_a_repair() {
    let (sim, options) = (SimDisk::new(0), Options { journals: Some(2), ..small().partitions(2) });
    live(&sim, &options, async |store, log| {
        append_each(&log, 0..5).await;
        append_each(&store.partition(1).unwrap(), 0..5).await;
    });
    sim.restart(Crash::Power);
    sim.edit(segment(0), |bytes| bytes.truncate(128));
    sim.edit(journal(), |bytes| bytes[4 * 4096..5 * 4096].fill(0));
    let is_named =
        |error: &Error| matches!(error, Error::Damaged(it) if it.path == journal() && it.offset == 4 * 4096);
    for (round, journals) in [(0, 2), (1, 1)] {
        live(&sim, &Options { journals: Some(journals), ..options.clone() }, async |store, log| {
            assert_holds(&log, 3).await;
            assert!(is_named(&log.append("refused").await.unwrap_err()));
            assert!(is_named(&log.status().await.unwrap().failure.unwrap()));
            append_each(&store.partition(1).unwrap(), 5 + round..6 + round).await;
        });
        sim.restart(Crash::Power);
    }
    assert!(verify_offline(&sim).unwrap().problems.iter().any(is_named));
    assert!(is_named(read_offline(&sim, 0).unwrap()[3].as_ref().unwrap_err()));
    assert!(
        matches!(&repair(&sim, true)[..], [RepairStep::SetAsideJournal { cause, .. }] if is_named(cause))
    );
    assert_eq!(names(&sim), ["galop-0.journal.0.damaged"]);
    live(&sim, &options, async |store, log| {
        append_each(&log, 3..4).await;
        assert_holds(&store.partition(1).unwrap(), 7).await;
    });
}

#[test]
fn no_flipped_bit_in_a_journal_goes_wrong_silently() {
    let (sim, options) = (SimDisk::new(0), with_ring(options(), 16 << 10));
    live(&sim, &options, async |_, log| {
        // No checkpoint can finish.
        append_each(&log, 0..1).await;
        sim.pause(Some(Operation::Sync));
        log.append_batch((1..8).map(payload)).await.unwrap();
    });
    sim.pause(None);
    sim.restart(Crash::Power);
    sim.edit(segment(0), |bytes| bytes.truncate(128));
    let (files, mut reported) = (sim.files(), 0);
    for bit in 0..8 * files[&journal()].len() {
        sim.flip(journal(), bit / 8, 1 << (bit % 8));
        let mut records = read_offline(&sim, 0).unwrap();
        let damage = records.pop_if(|last| matches!(last, Err(Error::Damaged(it)) if it.path == journal()));
        let count = if damage.is_some() { records.len() as u64 } else { 8 };
        assert!(records.into_iter().map(|it| it.unwrap().data).eq((0..count).map(payload)), "bit {bit}");
        reported += usize::from(damage.is_some());
        // Opening reads the journal in the same way, and a sample shows that it acts on the result.
        if bit % 101 == 0 {
            let copy = SimDisk::new(bit as u64);
            sim.files().iter().for_each(|(path, bytes)| copy.put(path, Some(bytes)));
            live(&copy, &options, async |_, log| {
                assert_holds(&log, count).await;
                assert_eq!(log.append("next").await.is_err(), damage.is_some(), "bit {bit}");
            });
        }
        sim.flip(journal(), bit / 8, 1 << (bit % 8));
    }
    // Only the three sectors that hold entries matter.
    assert_eq!(reported, 3 * 512 * 8);
}
