//! What the block log promises about I/O, its directory, full disks and failures.

use std::time::Duration;

use futures_util::future::join;

use super::*;
use crate::disk::sim::{Crash, Operation};
use crate::runtime::sim::unaided;
use crate::{Error, LogNumber, Sequence};

/// Ten batches to a log.
fn small() -> Options {
    Options::new().log_bytes(1000)
}

fn names(sim: &SimDisk, extension: &str) -> Vec<String> {
    let paths =
        sim.files().into_keys().filter(|path| path.extension().is_some_and(|found| found == extension));
    paths.map(|path| path.strip_prefix(DIRECTORY).unwrap().display().to_string()).collect()
}

#[test]
fn concurrent_writes_share_one_sync() {
    let sim = SimDisk::new(0);
    live(&sim, &Options::new(), async |store| {
        fill(&store, 1..=1).await;
        let (before, batches) = (sim.counters().barriers, (2..=1000).map(batch).collect::<Vec<_>>());
        futures_util::future::try_join_all(batches.iter().map(|batch| store.write(batch))).await.unwrap();
        assert!(sim.counters().barriers - before < 10);
        assert_eq!(sequences(store.read_all()).await, all(1..=1000));
    });
}

#[test]
fn opening_reads_each_live_log_once() {
    let (sim, large) = (SimDisk::new(0), WriteBatch::new().put("k", vec![7; 1 << 20]));
    live(&sim, &Options::new(), async |store| {
        fill(&store, 1..=3).await;
        store.roll().await.unwrap();
        fill(&store, 4..=5).await;
        for _ in 6..=25 {
            store.write(&large).await.unwrap();
        }
        store.close().await.unwrap();
    });
    let before = sim.counters().read_bytes;
    live(&sim, &Options::new(), async |store| {
        assert_eq!((sim.counters().read_bytes - before) / (20 << 20), 1);
        fill(&store, 26..=26).await;
    });
}

#[test]
fn padding_after_a_crash_fails_no_recovery_mode() {
    for is_recyclable in [false, true] {
        for size_bytes in 4060..4100 {
            let sim = SimDisk::new(0);
            let options = Options::new().recyclable(is_recyclable);
            live(&sim, &options, async |store| store.append(vec![0xff; size_bytes]).await.unwrap());
            sim.restart(Crash::Power);
            assert_eq!(replay(&sim, Recovery::Absolute).unwrap().len(), 1, "{size_bytes}");
        }
    }
}

#[test]
fn logs_roll_are_archived_and_are_purged_by_age_and_size() {
    let sim = SimDisk::new(0);
    live(&sim, &small().archive(true), async |store| {
        fill(&store, 1..=11).await;
        sim.advance_clock(Duration::from_secs(100));
        fill(&store, 12..=45).await;
        assert_eq!(store.mark_obsolete(LogNumber(99)).await.unwrap(), 4);
        assert_eq!(names(&sim, "log")[..2], ["000008.log", "archive/000004.log"]);
        assert_eq!(sequences(store.read_all()).await, all(41..=45));
        for from in [1, 10, 11, 12, 45, 46] {
            assert_eq!(sequences(store.read_from(Sequence(from))).await, all(from..=45));
        }
        assert_eq!(store.purge_older_than(Duration::from_secs(100)).await.unwrap(), 0);
        assert_eq!(store.purge_older_than(Duration::from_secs(99)).await.unwrap(), 1);
        assert_eq!(store.purge_to_size(1999).await.unwrap(), 2);
        assert_eq!(names(&sim, "log"), ["000008.log", "archive/000007.log"]);
        assert_eq!(sequences(store.read_from(Sequence(5))).await, [vec![None], all(31..=45)].concat());
    });
}

#[test]
fn the_sequence_outlives_its_logs() {
    let sim = SimDisk::new(0);
    live(&sim, &small(), async |store| {
        fill(&store, 1..=5).await;
        assert!(matches!(store.roll_to(LogNumber(4)).await, Err(Error::InvalidInput { .. })));
        store.roll_to(LogNumber(20)).await.unwrap();
        store.mark_obsolete(LogNumber(20)).await.unwrap();
    });
    sim.restart(Crash::Power);
    live(&sim, &small(), async |store| fill(&store, 6..=6).await);
    assert_eq!(names(&sim, "log"), ["000020.log", "000021.log"]);
}

#[test]
fn beside_a_databases_tables_numbers_go_above_its_files_and_the_sequence_must_be_given() {
    let sim = SimDisk::new(0);
    for name in ["000009.sst", "000012.log", "MANIFEST-000013", "OPTIONS-000015"] {
        sim.put(file(name), Some(b""));
    }
    live(&sim, &small(), async |store| {
        assert!(matches!(store.write(&batch(1)).await, Err(Error::InvalidInput { .. })));
        store.close().await.unwrap();
    });
    assert_eq!(names(&sim, "log"), ["000012.log"]);
    live(&sim, &small().first_sequence(Sequence(70)), async |store| fill(&store, 70..=70).await);
    assert_eq!(names(&sim, "log"), ["000012.log", "000016.log"]);
}

#[test]
fn the_side_file_gives_no_sequence_once_a_database_has_flushed_since() {
    let sim = SimDisk::new(0);
    live(&sim, &small(), async |store| {
        fill(&store, 1..=5).await;
        store.close().await.unwrap();
    });
    let flushed = sim.files()[&file("000004.log")].clone();
    sim.put(file("archive/000004.log"), Some(&flushed[..]));
    sim.put(file("000004.log"), None);
    for name in ["000008.log", "000009.sst", "MANIFEST-000006"] {
        sim.put(file(name), Some(b""));
    }
    // The second open goes by the side file that the first wrote.
    for _ in 0..2 {
        live(&sim, &small(), async |store| {
            assert!(matches!(store.write(&batch(6)).await, Err(Error::InvalidInput { .. })));
            store.close().await.unwrap();
        });
    }
    live(&sim, &small().first_sequence(Sequence(70)), async |store| {
        fill(&store, 70..=70).await;
        store.mark_obsolete(store.roll().await.unwrap()).await.unwrap();
        store.close().await.unwrap();
    });
    live(&sim, &small(), async |store| fill(&store, 71..=71).await);
}

#[test]
fn a_recycled_file_holds_nothing_of_its_old_log_and_is_not_taken_from_a_reader() {
    let sim = SimDisk::new(0);
    live(&sim, &Options::new().recycle(1), async |store| {
        let batches: Vec<_> = (1..=4000).map(batch).collect();
        futures_util::future::try_join_all(batches.iter().map(|batch| store.write(batch))).await.unwrap();
        let (mut reader, number) = (store.read_all(), store.roll().await.unwrap());
        reader.next().await.unwrap().unwrap();
        store.mark_obsolete(number).await.unwrap();
        assert_eq!((sequences(reader).await, names(&sim, "spare")), (all(2..=4000), vec![]));

        fill(&store, 4001..=4100).await;
        store.mark_obsolete(store.roll().await.unwrap()).await.unwrap();
        assert_eq!(names(&sim, "spare"), ["000005.spare"]);
        store.roll().await.unwrap();
        fill(&store, 4101..=4101).await;
        let reused = &sim.files()[&file("000007.log")];
        assert!(names(&sim, "spare").is_empty() && reused.len() == 12_288 && reused[104..] == [0; 12_184]);
    });
}

#[test]
fn a_failed_write_stops_the_store_but_not_its_reads() {
    let sim = SimDisk::new(0);
    live(&sim, &small(), async |store| {
        fill(&store, 1..=3).await;
        sim.fail(Operation::Write, 0, libc::EIO);
        assert!(matches!(store.write(&batch(4)).await, Err(Error::Io { .. })));
        assert!(matches!(store.write(&batch(4)).await, Err(Error::Stopped { .. })));
        assert_eq!(sequences(store.read_all()).await, all(1..=3));
        assert!(store.close().await.is_err());
    });
}

#[test]
fn a_full_disk_reopens_and_disposal_makes_room() {
    let (sim, options) = (SimDisk::new(0), Options::new().log_bytes(6000));
    live(&sim, &options, async |store| {
        fill(&store, 1..=160).await;
        sim.set_free_bytes(Some(0));
        assert!(matches!(store.write(&batch(161)).await, Err(Error::DiskFull { .. })));
    });
    sim.restart(Crash::Power);
    live(&sim, &options, async |store| {
        assert_eq!(sequences(store.read_all()).await, all(1..=160));
        assert!(matches!(store.write(&batch(161)).await, Err(Error::DiskFull { .. })));
        store.mark_obsolete(LogNumber(6)).await.unwrap();
        fill(&store, 161..=161).await;
        assert_eq!(sequences(store.read_all()).await, all(121..=161));
    });
}

#[test]
fn a_blocked_caller_commits_by_itself_and_a_failure_there_is_like_any_other() {
    for errno in [libc::ENOSPC, libc::EIO] {
        let sim = SimDisk::new(0);
        live(&sim, &Options::new(), async |store| {
            fill(&store, 1..=20).await;
            assert_eq!(unaided(store.write(&batch(21))).unwrap().start, Sequence(21));
            let numbered = |sequence| WriteBatch { sequence: Sequence(sequence), ..batch(sequence) }.encode();
            assert_eq!(unaided(store.append(numbered(22))).unwrap().offset, 2100);
            assert_eq!(unaided(store.append_batch([23, 24].map(numbered))).unwrap()[1].offset, 2300);
            sim.fail(Operation::Write, 0, errno);
            let failed = join(store.write(&batch(25)), store.write(&batch(26))).await;
            assert!(failed.0.is_err() && failed.1.is_err());
            assert_eq!(store.status().await.unwrap().next_sequence, Some(Sequence(25)));
            let next = store.write(&batch(25)).await.map(|sequences| sequences.start);
            assert_eq!(next.ok(), (errno == libc::ENOSPC).then_some(Sequence(25)));
        });
        sim.restart(Crash::Power);
        live(&sim, &Options::new(), async |store| {
            assert_eq!(sequences(store.read_all()).await[..24], all(1..=24));
        });
    }
}
