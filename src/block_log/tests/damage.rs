//! Damage is reported, never cut and never served, and `repair` keeps all that is sound.

use super::*;
use crate::block_log::{Loss, Repair};
use crate::disk::sim::Crash;
use crate::{Error, Sequence};

fn filled(options: &Options, count: u64, is_closed: bool) -> SimDisk {
    let sim = SimDisk::new(0);
    live(&sim, options, async |store| {
        fill(&store, 1..=count).await;
        if is_closed {
            store.close().await.unwrap();
        }
    });
    sim.restart(Crash::Process);
    sim
}

#[test]
fn every_flipped_bit_is_reported_and_left_in_place() {
    for (is_recyclable, is_closed) in [(false, true), (false, false), (true, true), (true, false)] {
        let (options, stored_bytes) =
            (Options::new().recyclable(is_recyclable), if is_recyclable { 104 } else { 100 });
        let original = filled(&options, 3, is_closed).files();
        // Every bit of the headers, and some of the data.
        for bit in (0..stored_bytes * 3 * 8).filter(|bit| bit / 8 % stored_bytes < 11 || bit % 61 == 0) {
            let (sim, case) =
                (SimDisk::new(0), format!("bit {bit}, recyclable {is_recyclable}, closed {is_closed}"));
            original.iter().for_each(|(path, bytes)| sim.put(path, Some(bytes)));
            sim.edit(file("000004.log"), |bytes| bytes[bit / 8] ^= 1 << (bit % 8));
            let damaged = sim.files()[&file("000004.log")].clone();
            assert!(!verify(&sim).problems.is_empty(), "{case}");
            live(&sim, &options, async |store| {
                let sound = (bit / 8 / stored_bytes) as u64;
                assert!(
                    sequences(store.read_all()).await.starts_with(&[all(1..=sound), vec![None]].concat()),
                    "{case}"
                );
                assert!(matches!(store.write(&batch(4)).await, Err(Error::Damaged(_))), "{case}");
            });
            assert_eq!(sim.files()[&file("000004.log")], damaged, "{case}");
        }
    }
}

#[test]
fn a_sector_of_zeros_is_a_torn_write_unless_the_log_was_finished() {
    for is_closed in [false, true] {
        let sim = filled(&Options::new(), 20, is_closed);
        sim.edit(file("000004.log"), |bytes| bytes[512..1024].fill(0));
        assert_eq!(verify(&sim).dropped[0].loss, if is_closed { Loss::Damage } else { Loss::TornTail });
        let failure = live(&sim, &Options::new(), async |store| store.status().await.unwrap().failure);
        let saved = sim.files().get(&file("000004.log.500.torn")).map(Vec::len);
        assert_eq!((failure.is_some(), saved), (is_closed, (!is_closed).then_some(1500)));
    }
}

#[test]
fn zeros_with_more_than_a_group_behind_them_are_damage() {
    let sim = SimDisk::new(0);
    live(&sim, &Options::new(), async |store| {
        drop(store.append_batch(vec![vec![0xff; 1 << 20]; 6]).await.unwrap())
    });
    sim.restart(Crash::Process);
    sim.edit(file("000004.log"), |bytes| bytes[512..1024].fill(0));
    assert_eq!((verify(&sim).dropped[0].loss, verify(&sim).logs[0].records), (Loss::Damage, 5));
}

#[test]
fn a_short_or_missing_log_is_reported() {
    let options = Options::new().log_bytes(1000);
    for (name, len) in [
        ("000005.log", None),
        ("000005.log", Some(500)),
        ("000005.log", Some(550)),
        ("000006.log", Some(200)),
    ] {
        let sim = filled(&options, 25, true);
        let kept = len.map(|len| sim.files()[&file(name)][..len].to_vec());
        sim.put(file(name), kept.as_deref());
        assert_eq!(verify(&sim).problems.len(), 1, "{name}, {len:?}");
        live(&sim, &options, async |store| {
            assert!(sequences(store.read_from(Sequence(1))).await.contains(&None))
        });
    }
}

#[test]
fn simulation_of_a_repair_that_crashes_keeps_every_sound_record() {
    for steps in 0..60 {
        let options = Options::new().log_bytes(1000);
        let sim = filled(&options, 15, true);
        sim.edit(file("000005.log"), |bytes| bytes[350] ^= 1);
        let (before, repair) =
            (sim.files(), |apply| block_on(Repair::new(DIRECTORY).run(&sim.disk(), apply)));
        assert_eq!((repair(false).unwrap().len(), sim.files()), (1, before.clone()));
        sim.die_after(steps * 2);
        let _ = repair(true);
        sim.restart(Crash::Power);
        repair(true).unwrap();
        assert_eq!(sim.files()[&file("000005.log.0.damaged")], before[&file("000005.log")]);
        assert_eq!(replay(&sim, Recovery::Absolute).unwrap().len(), 14);
        live(&sim, &options, async |store| assert_eq!(store.write(&batch(16)).await.unwrap().start.0, 16));
    }
}

#[test]
fn verify_and_repair_accept_plain_records_that_only_start_like_batches() {
    let sim = SimDisk::new(0);
    live(&sim, &Options::new(), async |store| {
        store.append([&7u64.to_le_bytes()[..], &[0xff; 20][..]].concat()).await.unwrap();
        store.close().await.unwrap();
    });
    let (before, report) = (sim.files(), verify(&sim));
    assert_eq!((report.problems.len(), report.logs[0].records), (0, 1));
    assert!(block_on(Repair::new(DIRECTORY).run(&sim.disk(), true)).unwrap().is_empty());
    assert_eq!(sim.files()[&file("000004.log")], before[&file("000004.log")]);
}
