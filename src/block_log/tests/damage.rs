//! Damage is reported, never cut and never served, and `repair` keeps all that is sound.

use super::*;
use crate::block_log::{Loss, Repair, RepairStep};
use crate::disk::sim::Crash;
use crate::{Error, LogNumber, Sequence};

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
fn a_header_that_is_torn_at_any_byte_is_a_torn_write() {
    for (is_recyclable, header_bytes) in [(false, 7), (true, 11)] {
        let options = Options::new().recyclable(is_recyclable);
        for landed_bytes in 1..header_bytes {
            for lost in [512..1024, 512..4096, 512 - landed_bytes..512] {
                let sim = SimDisk::new(0);
                live(&sim, &options, async |store| {
                    store.append(vec![0xff; 512 - landed_bytes - header_bytes]).await.unwrap();
                    store.append(vec![0xff; 1500]).await.unwrap();
                });
                sim.restart(Crash::Process);
                sim.edit(file("000004.log"), |bytes| bytes[lost.clone()].fill(0));
                live(&sim, &options, async |store| {
                    let failure = store.status().await.unwrap().failure;
                    assert!(failure.is_none(), "{header_bytes}, {landed_bytes}, {lost:?}: {failure:?}");
                    assert!(store.read_all().next().await.unwrap().is_ok());
                });
            }
        }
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
fn a_short_log_is_reported() {
    let options = Options::new().log_bytes(1000);
    for (name, len) in [("000005.log", 500), ("000005.log", 550), ("000006.log", 200)] {
        let sim = filled(&options, 25, true);
        sim.edit(file(name), |bytes| bytes.truncate(len));
        assert_eq!(verify(&sim).problems.len(), 1, "{name}, {len}");
        live(&sim, &options, async |store| {
            assert!(sequences(store.read_from(Sequence(1))).await.contains(&None))
        });
    }
}

fn repair(sim: &SimDisk) -> Vec<RepairStep> {
    block_on(Repair::new(DIRECTORY).run(&sim.disk(), true)).unwrap()
}

fn is_in(error: &Error, name: &str) -> bool {
    matches!(error, Error::Damaged(damage) if damage.path == file(name))
}

#[test]
fn a_lost_log_is_reported_in_its_place_until_it_is_given_up() {
    let options = Options::new().log_bytes(1000);
    let cases = [
        (&["000005.log"][..], [all(1..=10), vec![None], all(21..=25)].concat()),
        (&["000006.log"], [all(1..=20), vec![None]].concat()),
        (&["000005.log", "000006.log"], [all(1..=10), vec![None]].concat()),
        (&["000004.log"], [vec![None], all(11..=25)].concat()),
        (&["000004.log", "000005.log", "000006.log"], vec![None]),
    ];
    for ((lost, expected), is_closed) in cases.iter().flat_map(|case| [(case, false), (case, true)]) {
        let sim = filled(&options, 25, is_closed);
        lost.iter().for_each(|name| sim.put(file(name), None));
        assert!(is_in(&verify(&sim).problems[0], lost[0]), "{lost:?}");
        live(&sim, &options, async |store| {
            assert_eq!(sequences(store.read_all()).await, *expected);
            assert!(is_in(&store.write(&batch(26)).await.unwrap_err(), lost[0]), "{lost:?}");
            store.close().await.unwrap();
        });
        assert!(matches!(repair(&sim)[..], [RepairStep::Forget { .. }]), "{lost:?}");
        live(&sim, &options, async |store| {
            store.write(&batch(26)).await.unwrap();
            assert_eq!(store.status().await.unwrap().end.unwrap().log, LogNumber(7));
        });
        let is_gap = |step: &RepairStep| matches!(step, RepairStep::Forget { cause: Error::Gap { .. }, .. });
        assert!(repair(&sim).iter().all(is_gap) && verify(&sim).problems.is_empty());
    }
}

#[test]
fn a_lost_log_is_a_gap_in_the_sequences_but_not_behind_the_reader() {
    let options = Options::new().log_bytes(1000);
    let sim = filled(&options, 25, true);
    sim.put(file("000005.log"), None);
    assert!(matches!(verify(&sim).problems[..], [Error::Damaged(_), Error::Gap { first: 11, last: 20, .. }]));
    live(&sim, &options, async |store| {
        assert_eq!(sequences(store.read_from(Sequence(22))).await, all(22..=25));
    });
}

#[test]
fn a_lost_log_of_plain_records_is_reported_and_a_skipped_number_is_not() {
    let sim = SimDisk::new(0);
    let outcomes = async |store: &Store| store.read_all().map(|it| it.is_ok()).collect::<Vec<_>>().await;
    live(&sim, &Options::new(), async |store| {
        for number in [4, 9, 10, 11] {
            store.roll_to(LogNumber(number)).await.unwrap();
            store.append("plain").await.unwrap();
        }
        assert_eq!(outcomes(&store).await, [true; 4]);
        sim.put(file("000010.log"), None);
        assert_eq!(outcomes(&store).await, [true, true, false, true]);
    });
}

#[test]
fn logs_that_a_database_has_removed_since_are_not_lost() {
    let sim = filled(&Options::new(), 3, true);
    sim.put(file("000004.log"), None);
    sim.put(file("000007.sst"), Some(b""));
    assert!(verify(&sim).problems.is_empty());
    live(&sim, &Options::new().first_sequence(Sequence(9)), async |store| fill(&store, 9..=9).await);
}

#[test]
fn nothing_is_appended_that_damage_in_an_earlier_log_would_keep_from_being_replayed() {
    let options = Options::new().log_bytes(1000);
    let edits: [fn(&mut Vec<u8>); 3] = [|it| it[350] ^= 1, |it| it[950] ^= 1, |it| it.truncate(550)];
    for (name, edit) in edits.into_iter().flat_map(|edit| [("000004.log", edit), ("000005.log", edit)]) {
        let sim = filled(&options, 25, true);
        sim.edit(file(name), edit);
        live(&sim, &options, async |store| assert!(is_in(&store.write(&batch(26)).await.unwrap_err(), name)));
        repair(&sim);
        live(&sim, &options, async |store| fill(&store, 26..=26).await);
        let last = replay(&sim, Recovery::PointInTime).unwrap().pop().unwrap();
        assert_eq!(last.batch().unwrap().sequence, Sequence(26));
    }
}

fn numbered(sequence: u64) -> crate::Bytes {
    WriteBatch { sequence: Sequence(sequence), ..batch(sequence) }.encode()
}

fn last_replayed(sim: &SimDisk) -> u64 {
    replay(sim, Recovery::PointInTime).unwrap().pop().unwrap().batch().unwrap().sequence.0
}

#[test]
fn after_an_earlier_log_that_ends_torn_only_the_batch_that_continues_it_comes_first() {
    let (sim, options) = (filled(&Options::new(), 6, true), Options::new());
    sim.put(file("block-log.side"), None);
    sim.put(file("MANIFEST-000002"), Some(b""));
    sim.edit(file("000004.log"), |bytes| bytes.truncate(550));
    sim.put(file("000005.log"), Some(b""));
    live(&sim, &options, async |store| {
        for wrong in [numbered(9), "plain".into()] {
            assert!(store.append(wrong).await.unwrap_err().to_string().contains("sequence 6"));
        }
        store.append_batch([numbered(6), numbered(9)]).await.unwrap();
        store.append(numbered(20)).await.unwrap();
    });
    assert_eq!(last_replayed(&sim), 20);
}

#[test]
fn repair_clears_old_contents_only_where_a_replay_would_stop_at_them() {
    for (continued_at, steps) in [(4, 0), (7, 1)] {
        let options = Options::new().recyclable(true);
        let sim = filled(&options, 9, true);
        let old = sim.files()[&file("000004.log")].clone();
        sim.put(file("000004.log"), None);
        sim.put(file("block-log.side"), None);
        live(&sim, &options.clone().first_number(LogNumber(8)), async |store| {
            fill(&store, 1..=3).await;
            store.roll().await.unwrap();
            store.append(numbered(continued_at)).await.unwrap();
            store.close().await.unwrap();
        });
        sim.edit(file("000008.log"), |bytes| bytes.extend(&old[bytes.len()..]));
        let is_refused = live(&sim, &options, async |store| store.status().await.unwrap().failure.is_some());
        let done = block_on(Repair::new(DIRECTORY).run(&sim.disk(), true)).unwrap();
        assert_eq!((is_refused, done.len()), (steps == 1, steps));
        live(&sim, &options, async |store| fill(&store, continued_at + 1..=continued_at + 1).await);
        assert_eq!(last_replayed(&sim), continued_at + 1);
    }
}

#[test]
fn damage_in_an_archived_log_or_among_plain_records_stops_no_append() {
    let options = Options::new().log_bytes(1000).archive(true);
    let sim = filled(&options, 25, true);
    live(&sim, &options, async |store| store.mark_obsolete(LogNumber(5)).await.unwrap());
    sim.edit(file("archive/000004.log"), |bytes| bytes[350] ^= 1);
    live(&sim, &options, async |store| fill(&store, 26..=26).await);

    let sim = SimDisk::new(0);
    live(&sim, &options, async |store| store.append_batch(vec![vec![0xff; 600]; 3]).await.unwrap());
    sim.edit(file("000004.log"), |bytes| bytes[350] ^= 1);
    live(&sim, &options, async |store| store.append("plain").await.unwrap());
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

#[test]
fn a_finished_log_that_is_cut_between_plain_records_is_reported_until_it_is_given_up() {
    for name in ["000004.log", "000005.log", "000006.log"] {
        let (sim, options) = (SimDisk::new(0), Options::new().log_bytes(1000));
        live(&sim, &options, async |store| {
            store.append_batch(vec![vec![0xff; 93]; 25]).await.unwrap();
            store.close().await.unwrap();
        });
        sim.edit(file(name), |bytes| bytes.truncate(300));
        assert!(is_in(&verify(&sim).problems[0], name));
        live(&sim, &options, async |store| {
            assert!(is_in(&store.append("refused").await.unwrap_err(), name));
            store.close().await.unwrap();
        });
        assert_eq!((repair(&sim).len(), verify(&sim).problems.len()), (1, 0));
        live(&sim, &options, async |store| store.append("goes on").await.unwrap());
    }
}

#[test]
fn a_repair_drops_a_record_that_passes_its_checksum_only_when_told_to() {
    let sim = filled(&Options::new(), 3, true);
    live(&sim, &Options::new(), async |store| {
        store.append("no batch").await.unwrap();
        store.close().await.unwrap();
    });
    let (before, run) = (sim.files(), |repair: Repair<'_>| block_on(repair.run(&sim.disk(), true)));
    assert!(run(Repair::new(DIRECTORY)).unwrap_err().to_string().contains("--records plain"));
    assert!(run(Repair::new(DIRECTORY).batches(false)).unwrap().is_empty() && sim.files() == before);
    assert_eq!((run(Repair::new(DIRECTORY).batches(true)).unwrap().len(), verify(&sim).records), (1, 3));
}

#[test]
fn a_batch_with_a_range_key_is_named_as_pebbles() {
    let sim = filled(&Options::new(), 3, true);
    let range_key_set =
        [&4_u64.to_le_bytes()[..], &1_u32.to_le_bytes(), b"\x15\x01a\x05\x01z\x00\x01v"].concat();
    live(&sim, &Options::new(), async |store| store.append(range_key_set).await.unwrap());
    let (before, error) = (sim.files(), block_on(Repair::new(DIRECTORY).run(&sim.disk(), true)).unwrap_err());
    assert!(error.to_string().contains("Pebble") && sim.files() == before, "{error}");
}

#[test]
fn an_open_counts_the_records_of_each_log_once() {
    let (sim, mut options) = (SimDisk::new(0), Options::new().log_bytes(100_000));
    options.counts_records = true;
    let read_bytes = [1000, 1, 1].map(|count| {
        let before = sim.counters().read_bytes;
        live(&sim, &options, async |store| {
            store.append_batch(vec![vec![0xff; 1000]; count]).await.unwrap();
            store.close().await.unwrap();
        });
        sim.counters().read_bytes - before
    });
    assert!(read_bytes[1] > 1_000_000 && read_bytes[2] < 50_000, "{read_bytes:?}");
}
