//! Repair and backup, also when the power fails in the middle of them.

use std::ops::Range;

use super::*;
use crate::disk::sim::Crash;
use crate::log::{Backup, Repair, RepairStep};
use crate::{Error, SessionId, TransactionId};

fn small() -> Options {
    options().segment_bytes(1100)
}

/// 35 records in four segments, with a mark.
fn sound() -> SimDisk {
    let sim = filled(&small(), 35);
    live(&sim, &small(), async |store, log| {
        log.session(SessionId(3)).set_low_water_mark(TransactionId(34)).await.unwrap();
        store.close().await.unwrap();
    });
    sim
}

fn replica(_: PartitionId, ids: Range<TransactionId>) -> Result<Vec<Record>> {
    let record = |id| crate::log::NewRecord::new(payload(id)).id(TransactionId(id)).record;
    Ok((ids.start.0..ids.end.0.min(35)).take(3).map(record).collect())
}

fn repair(sim: &SimDisk, has_source: bool, apply: bool) -> Result<Vec<RepairStep>> {
    let repair = Repair::new(DIRECTORY);
    block_on(if has_source { repair.source(replica) } else { repair }.run(&sim.disk(), apply))
}

type Damage = fn(&SimDisk);

/// Each kind of damage, with the records that a repair without a source keeps.
fn cases() -> Vec<(Damage, Range<u64>)> {
    vec![
        (|sim| sim.edit(segment(10), |bytes| bytes[400] ^= 1), 0..12),
        (|sim| sim.edit(segment(10), |bytes| bytes[512..1024].fill(0)), 0..13),
        (|sim| sim.edit(segment(30), |bytes| bytes[600] ^= 1), 0..34),
        (|sim| sim.edit(segment(30), |bytes| bytes.truncate(350)), 0..32),
        (|sim| sim.edit(segment(10), |bytes| bytes.truncate(350)), 0..12),
        (|sim| sim.edit(segment(10), |bytes| bytes.truncate(50)), 0..10),
        (|sim| sim.edit(segment(20), |bytes| bytes[12..28].fill(0xee)), 0..20),
        (|sim| sim.put(segment(20), None), 0..20),
        (|sim| sim.put(segment(30), None), 0..30),
        (|sim| [segment(30), index(30)].iter().for_each(|path| sim.put(path, None)), 0..30),
        (|sim| [segment(10), index(10)].iter().for_each(|path| sim.put(path, None)), 0..10),
        (|sim| [segment(0), index(0)].iter().for_each(|path| sim.put(path, None)), 10..35),
        (|sim| sim.edit(segment(10), |bytes| bytes[20] ^= 1), 0..35),
        (|sim| sim.edit(segment(30), |bytes| bytes[..128].fill(0)), 0..35),
        (|sim| sim.edit(segment(10), |bytes| bytes.extend(b"spare")), 0..35),
        (|sim| sim.edit(segment(30), |bytes| bytes.extend(b"torn")), 0..35),
        (|sim| sim.edit(index(10), |bytes| bytes[150] ^= 1), 0..35),
        (|sim| sim.put(index(0), None), 0..35),
        (|sim| sim.put(file("waltz-storage.ctl"), None), 0..35),
        (|sim| sim.edit(file("waltz-storage.ctl"), |bytes| bytes.fill(0)), 0..35),
        (|sim| sim.edit(file("waltz-storage.ctl"), |bytes| bytes[20] ^= 1), 0..35),
        (|sim| sim.edit(file("waltz-storage.ctl"), |bytes| bytes[190] ^= 1), 0..35),
        (|sim| sim.edit(file("galop.ctl"), |bytes| bytes.truncate(10)), 0..35),
        (|sim| sim.edit(file("galop.ctl"), |bytes| bytes[130] ^= 1), 0..35),
    ]
}

fn assert_mended(sim: &SimDisk, ids: Range<u64>) {
    let report = verify_offline(sim).unwrap();
    assert!(report.problems.is_empty() && report.torn_tails.is_empty(), "{report:?}");
    assert!(repair(sim, false, false).unwrap().is_empty());
    live(sim, &small(), async |_, log| {
        assert_eq!(log.append(payload(ids.end)).await.unwrap().0, ids.end);
        let found = read_all(&log).await.into_iter().map(|record| record.unwrap().data.to_vec());
        assert!(found.eq((ids.start..=ids.end).map(payload)));
    });
}

#[test]
fn a_plan_changes_nothing_and_is_what_apply_does() {
    for (damage, _) in cases() {
        for has_source in [false, true] {
            let sim = sound();
            damage(&sim);
            let before = sim.files();
            let plan = repair(&sim, has_source, false).unwrap();
            assert!(!plan.is_empty() && sim.files() == before);
            assert_eq!(format!("{:?}", repair(&sim, has_source, true).unwrap()), format!("{plan:?}"));
        }
    }
}

#[test]
fn a_repair_keeps_every_byte_and_survives_a_power_cut_at_any_step() {
    for (number, (damage, kept)) in cases().into_iter().enumerate() {
        for has_source in [false, true] {
            let damaged = sound();
            damage(&damaged);
            let before = damaged.files();
            for steps in (0..).step_by(2) {
                println!("case {number}, source {has_source}, {steps} steps");
                let sim = SimDisk::new(steps);
                before.iter().for_each(|(path, bytes)| sim.put(path, Some(bytes)));
                sim.die_after(steps);
                let is_finished = repair(&sim, has_source, true).is_ok() && !sim.is_dead();
                sim.restart(Crash::Power);
                assert!(repair(&sim, has_source, true).unwrap().is_empty() || !is_finished);

                let everything = sim.files().into_values().collect::<Vec<_>>().concat();
                for (_, bytes) in before.iter().filter(|(path, _)| path.extension().unwrap() == "seg") {
                    let bytes = &bytes[..bytes.iter().rposition(|&byte| byte != 0).unwrap()];
                    let is_kept = |piece: &[u8]| memchr::memmem::find(&everything, piece).is_some();
                    assert!(
                        bytes.get(128..).unwrap_or(bytes).chunks(100).all(is_kept),
                        "bytes were thrown away"
                    );
                }
                assert_mended(&sim, if has_source { 0..35 } else { kept.clone() });
                if is_finished {
                    break;
                }
            }
        }
    }
}

#[test]
fn a_source_that_lacks_the_records_or_holds_another_log_is_refused() {
    let sim = sound();
    sim.edit(segment(10), |bytes| bytes[400] ^= 1);
    let before = sim.files();
    let other = |partition, ids| {
        let change = |record: Record| crate::log::NewRecord::from(record).header(1).record;
        Ok(replica(partition, ids)?.into_iter().map(change).collect())
    };
    for repair in [Repair::new(DIRECTORY).source(|_, _| Ok(Vec::new())), Repair::new(DIRECTORY).source(other)]
    {
        assert!(matches!(block_on(repair.run(&sim.disk(), true)), Err(Error::Mismatch { .. })));
        assert!(sim.files() == before);
    }
}

#[test]
fn a_store_in_use_is_not_repaired() {
    let sim = sound();
    live(&sim, &small(), async |_, _| {
        assert!(matches!(Repair::new(DIRECTORY).run(&sim.disk(), true).await, Err(Error::Locked { .. })));
    });
}

#[test]
fn a_backup_beside_appends_truncations_and_purges_is_a_state_that_the_log_had() {
    let mut retried = 0;
    for seed in 0..20 {
        let sim = SimDisk::any(seed);
        live(&sim, &small(), async |store, log| {
            // Each record names its term, and the log is always a run of terms without a step back.
            let history = std::rc::Rc::new(std::cell::RefCell::new(vec![Vec::<u8>::new()]));
            let states = history.clone();
            let writer = tokio::task::spawn_local(async move {
                let (mut rng, mut terms) = (fastrand::Rng::with_seed(seed), Vec::new());
                for term in 1..14u8 {
                    terms.extend([term; 40]);
                    states.borrow_mut().push(terms.clone());
                    for _ in 0..10 {
                        log.append_batch([[term; 60]; 4].iter()).await.unwrap();
                    }
                    for _ in 0..rng.u32(..3000) {
                        crate::runtime::yield_to_tasks().await;
                    }
                    terms.truncate(terms.len() - rng.usize(..35));
                    log.truncate(TransactionId(terms.len() as u64)).await.unwrap();
                    log.purge_before(TransactionId(u64::from(term))).await.unwrap();
                }
            });
            let options = Options::new().engine(store.engine().clone());
            while !writer.is_finished() {
                let report =
                    Backup::new(DIRECTORY, "/copy").run_on(&sim.disk(), options.clone()).await.unwrap();
                retried += u64::from(report.copied_records > report.records);
                let copy = options.open("/copy").await.unwrap();
                let records: Vec<_> =
                    read_all(&copy.partition(0).unwrap()).await.into_iter().map(Result::unwrap).collect();
                let matches = |terms: &Vec<u8>| {
                    records.iter().all(|record| terms.get(record.id.0 as usize) == record.data.first())
                };
                assert!(
                    records.len() as u64 == report.records && history.borrow().iter().any(matches),
                    "seed {seed}"
                );
                copy.close().await.unwrap();
            }
        });
    }
    assert!(retried > 0, "no backup ever met a change");
}

#[test]
fn a_backup_cut_short_by_a_power_failure_is_finished_by_the_next() {
    for steps in (0..).step_by(3) {
        let sim = sound();
        sim.die_after(steps);
        let is_finished = back_up(&sim).is_ok();
        sim.restart(Crash::Power);
        let report = back_up(&sim).unwrap();
        assert_eq!(report.records, 35);
        if is_finished {
            return assert_eq!(report.copied_records, 0);
        }
    }
}

#[test]
fn a_record_that_was_truncated_is_not_refetched_in_place_of_its_successor() {
    for appended in [1, 2] {
        let sim = filled(&small(), 34);
        live(&sim, &small(), async |store, log| {
            log.append_batch(vec![&[7; 60]; appended]).await.unwrap();
            store.close().await.unwrap();
        });
        sim.edit(segment(30), |bytes| bytes[600] ^= 1);
        assert!(matches!(repair(&sim, true, true), Err(Error::Mismatch { .. })));
    }
}

#[test]
fn a_backup_keeps_its_records_when_the_source_has_lost_them() {
    let losses: [Damage; 5] = [
        |sim| sim.put(file("galop.ctl"), None),
        |sim| sim.edit(segment(30), |bytes| bytes.truncate(328)),
        |sim| {
            [10, 20, 30]
                .iter()
                .for_each(|&id| [segment(id), index(id)].iter().for_each(|path| sim.put(path, None)))
        },
        |sim| sim.edit(segment(20), |bytes| bytes[400] ^= 1),
        |sim| {
            sim.edit(segment(20), |bytes| bytes[400] ^= 1);
            sim.edit("/copy/0/0000000000000000010.seg", |bytes| bytes[400] ^= 1);
        },
    ];
    for lose in losses {
        let sim = filled(&small(), 35);
        live(&sim, &small(), async |_, log| log.purge_before(TransactionId(10)).await.unwrap());
        back_up(&sim).unwrap();
        lose(&sim);
        let segments =
            || sim.files().into_iter().filter(|(path, _)| path.starts_with("/copy/0")).collect::<Vec<_>>();
        let before = segments();
        assert!(back_up(&sim).unwrap_err().is_damage());
        assert!(segments() == before);
    }
}

fn back_up(sim: &SimDisk) -> Result<crate::log::BackupReport> {
    simulate(sim, async |engine| {
        Backup::new(DIRECTORY, "/copy").run_on(&sim.disk(), Options::new().engine(engine)).await
    })
}
