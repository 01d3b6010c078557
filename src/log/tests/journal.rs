//! The journal: what it saves, and each way in which it could cost a record.

use std::task::Waker;

use futures_util::FutureExt;
use futures_util::future::try_join_all;

use super::*;
use crate::disk::sim::{Crash, Operation};
use crate::format::journal::{HEADER_BYTES, Header};
use crate::log::{Repair, RepairStep};
use crate::runtime::poll_blocking;
use crate::{Error, SessionId, TransactionId};

pub(super) fn journal() -> PathBuf {
    file("galop-0.journal")
}

/// With a ring of 16 blocks.
pub(super) fn small() -> Options {
    with_ring(options(), 64 << 10)
}

pub(super) async fn append_each(log: &Partition, ids: std::ops::Range<u64>) {
    for id in ids {
        assert_eq!(log.append(payload(id)).await.unwrap().0, id);
    }
}

/// A store with 8 records after a power cut, of which only the journal has the last 5.
pub(super) fn cut_off() -> SimDisk {
    let sim = filled(&small(), 3);
    live(&sim, &small(), async |_, log| append_each(&log, 3..8).await);
    sim.restart(Crash::Power);
    sim.edit(segment(0), |bytes| bytes.truncate(428));
    sim
}

pub(super) fn names(sim: &SimDisk) -> Vec<String> {
    let names = sim.files().into_keys().map(|path| path.file_name().unwrap().to_str().unwrap().to_owned());
    // A replay leaves its file as a draft, which stays unless the store is closed.
    names.filter(|name| name.contains("journal") && !name.ends_with(".tmp")).collect()
}

pub(super) fn repair(sim: &SimDisk, apply: bool) -> Vec<RepairStep> {
    block_on(Repair::new(DIRECTORY).run(&sim.disk(), apply)).unwrap()
}

#[test]
fn appends_to_many_partitions_share_one_barrier_and_survive_a_power_cut() {
    let (sim, options) = (SimDisk::new(0), options().partitions(100));
    live(&sim, &options, async |store, _| {
        let logs = Vec::from_iter(store.partitions());
        try_join_all(logs.iter().map(|log| log.append(payload(0)))).await.unwrap();
        let before = sim.counters().barriers;
        let submitted = logs.iter().map(|log| tokio::task::coop::unconstrained(log.submit(payload(1))));
        let pending: Vec<_> = submitted.map(|it| it.now_or_never().unwrap().unwrap()).collect();
        try_join_all(pending).await.unwrap();
        assert_eq!(sim.counters().barriers - before, 1);
    });
    sim.restart(Crash::Power);
    live(&sim, &options, async |store, _| {
        for log in store.partitions() {
            assert_holds(&log, 2).await;
        }
    });
}

#[test]
fn a_blocked_caller_commits_and_reads_without_any_other_task() {
    let sim = SimDisk::new(0);
    live(&sim, &options(), async |_, log| {
        append_each(&log, 0..1).await;
        let (before, mut append) = (sim.counters().barriers, Box::pin(log.append(payload(1))));
        assert!(poll_blocking(append.as_mut(), Waker::noop()).is_pending());
        assert_eq!(append.now_or_never().unwrap().unwrap().0, 1);
        assert_eq!(sim.counters().barriers - before, 1);
        assert_eq!(log.read(TransactionId(1)).now_or_never().unwrap().unwrap().unwrap().data, payload(1));
    });
}

#[test]
fn a_caller_that_reads_by_itself_obeys_every_rule() {
    let sim = filled(&options(), 50);
    live(&sim, &options(), async |_, log| {
        let (session, id) = (log.session(SessionId(1)), TransactionId);
        // The first read of a reopened partition goes to its owner, which lets callers do the next.
        session.read(id(49)).await.unwrap();
        let batch = session.read_batch(id(10)..id(60), 399).now_or_never().unwrap().unwrap();
        assert_eq!(Vec::from_iter(batch.iter().map(|record| record.id.0)), [10, 11, 12]);

        let pending = log.submit(payload(50)).await.unwrap();
        assert_eq!(log.read_batch(id(49).., usize::MAX).await.unwrap().len(), 2);
        pending.await.unwrap();
        log.purge_before(id(20)).await.unwrap();
        assert!(matches!(session.read(id(19)).await, Err(Error::Purged { .. })));
        log.session(SessionId(2)).last_id().await.unwrap();
        assert!(matches!(session.read(id(30)).await, Err(Error::Fenced { .. })));
        assert!(matches!(session.append("late").await, Err(Error::Fenced { .. })));
        log.truncate(id(30)).await.unwrap();
        assert_eq!(log.read(id(30)).await.unwrap(), None);
    });
}

#[test]
fn a_kill_leaves_whole_segments_and_a_close_leaves_no_journal() {
    let sim = SimDisk::new(0);
    live(&sim, &small(), async |_, log| append_each(&log, 0..100).await);
    sim.restart(Crash::Process);
    assert_eq!(sim.files()[&segment(0)].len(), 128 + 100 * 100);
    assert!(verify_offline(&sim).unwrap().problems.is_empty());
    live(&sim, &small(), async |store, log| {
        append_each(&log, 100..101).await;
        assert_eq!(names(&sim), ["galop-0.journal"]);
        store.close().await.unwrap();
    });
    sim.restart(Crash::Power);
    assert_eq!((names(&sim).len(), sim.files()[&segment(0)].len()), (0, 128 + 101 * 100));
}

#[test]
fn reopening_after_a_kill_writes_the_journals_records_once_and_makes_them_durable() {
    const RECORDS: u64 = 900;
    let sim = SimDisk::new(0);
    live(&sim, &options(), async |_, log| log.append_batch((0..RECORDS).map(payload)).await.unwrap());
    sim.restart(Crash::Process);
    let before = sim.counters().written_bytes;
    live(&sim, &options(), async |_, _| {
        assert_eq!((sim.counters().written_bytes - before) / (RECORDS * 100), 1);
    });
    assert!(names(&sim).is_empty());
    sim.restart(Crash::Power);
    live(&sim, &options(), async |_, log| assert_holds(&log, RECORDS).await);
}

#[test]
fn a_ring_wraps_and_grows_only_while_it_is_lapped_quickly() {
    for (seconds_between, sectors) in [(1, 128), (0, 2048)] {
        let sim = SimDisk::new(0);
        live(&sim, &small(), async |_, log| {
            for id in 0..600 {
                append_each(&log, id..id + 1).await;
                sim.advance_clock(std::time::Duration::from_secs(seconds_between));
            }
        });
        let extent = Header::decode(&sim.files()[&journal()][..HEADER_BYTES as usize]).unwrap().extent;
        assert!(extent.sectors == sectors && extent.start > sectors, "{extent:?}");
        sim.restart(Crash::Power);
        live(&sim, &small(), async |_, log| assert_holds(&log, 600).await);
    }
}

#[test]
fn a_grown_ring_holds_no_more_of_one_partition_than_its_first_size_allowed() {
    let sim = SimDisk::new(0);
    let extent = || Header::decode(&sim.files()[&journal()][..HEADER_BYTES as usize]).unwrap().extent;
    live(&sim, &small(), async |_, log| {
        append_each(&log, 0..600).await;
        assert_eq!(extent().sectors, 2048);
        // Each record takes a block of the ring, so 120 of them would not fill half of it.
        let mut starts = Vec::new();
        for _ in 0..120 {
            log.append(vec![1; 3000]).await.unwrap();
            settle().await;
            starts.push(extent().start);
        }
        // 11 records are just over the limit of 32 KiB.
        assert_eq!(starts.chunk_by(u64::eq).map(<[u64]>::len).max(), Some(11));
    });
}

#[test]
fn a_replay_undoes_no_truncation_purge_deletion_or_direct_write() {
    for (seed, change) in (0..80).zip((0..4).cycle()) {
        let (sim, options) = (SimDisk::any(seed), small().segment_bytes(100_000));
        let kept = live(&sim, &options, async |_, log| {
            append_each(&log, 0..4).await;
            match change {
                0 => log.truncate(TransactionId(2)).await.map(|_| 0..2),
                1 => log.skip_to(TransactionId(9)).await.map(|_| 9..9),
                2 => log.unassign_and_delete().await.and(log.assign().await).map(|()| 0..0),
                _ => log.append_batch((4..200).map(payload)).await.map(|_| 0..200),
            }
        });
        sim.restart(Crash::Power);
        live(&sim, &options, async |_, log| {
            let (status, kept) = (log.status().await.unwrap(), kept.unwrap());
            assert_eq!(status.first_id.0..status.next_id.0, kept);
            assert!(
                read_all(&log).await.into_iter().map(|record| record.unwrap().data).eq(kept.map(payload))
            );
        });
        assert_eq!(names(&sim).len(), 0);
    }
}

#[test]
fn the_ring_is_never_freed_past_a_failed_checkpoint() {
    for seed in 0..20 {
        let sim = SimDisk::new(seed);
        let count = live(&sim, &small(), async |store, log| {
            append_each(&log, 0..1).await;
            sim.fail(Operation::Sync, 0, libc::EIO);
            let mut count = 1;
            while log.append(payload(count)).await.is_ok() {
                count += 1;
                assert!(count <= 16, "the ring was reused");
            }
            assert!(matches!(log.append("refused").await, Err(Error::Stopped { .. })));
            assert!(store.close().await.is_err());
            count
        });
        // The kernel goes on showing the pages that it dropped, until the power is cut.
        for crash in [Crash::Process, Crash::Power] {
            sim.restart(crash);
            live(&sim, &small(), async |_, log| {
                let records = log.read_batch(..TransactionId(count), usize::MAX).await.unwrap();
                assert!(records.into_iter().map(|record| record.data).eq((0..count).map(payload)));
            });
        }
    }
}

#[test]
fn a_sync_that_fails_while_the_ring_grows_costs_no_commit() {
    // The sync must begin and end within a commit's write, which few orders of events bring about.
    for seed in 0..1200 {
        let (sim, options) = (SimDisk::new(seed), with_ring(options(), 16 << 10));
        let count = live(&sim, &options, async |_, log| {
            append_each(&log, 0..1).await;
            sim.fail(Operation::Sync, 3, libc::EIO);
            let mut count = 1;
            while count < 6 && log.append(payload(count)).await.is_ok() {
                count += 1;
            }
            count
        });
        sim.restart(Crash::Power);
        let records = read_offline(&sim, 0).unwrap().into_iter().map(|record| record.unwrap().data);
        assert!(records.take(count as usize).eq((0..count).map(payload)), "seed {seed}");
    }
}

#[test]
fn on_a_nearly_full_disk_the_journal_leaves_the_room_to_the_records() {
    // The ring starts at 68 KiB with its header, and would grow to 260 KiB and then to 1028.
    for (free_bytes, journal_bytes) in
        [(400 << 10, None), (2 << 20, Some(68 << 10)), (8 << 20, Some(260 << 10))]
    {
        let sim = filled(&small(), 0);
        sim.set_free_bytes(Some(free_bytes));
        live(&sim, &small(), async |_, log| append_each(&log, 0..300).await);
        assert_eq!(sim.files().get(&journal()).map(Vec::len), journal_bytes, "{free_bytes} bytes free");
    }
}

#[test]
fn a_replayed_journals_file_is_used_again_and_none_of_its_records_return() {
    let sim = SimDisk::new(0);
    live(&sim, &small(), async |_, log| append_each(&log, 0..100).await);
    sim.restart(Crash::Process);
    let grown_bytes = sim.files()[&journal()].len();
    assert!(grown_bytes > 68 << 10);
    live(&sim, &small(), async |_, log| {
        log.truncate(TransactionId(2)).await.unwrap();
        append_each(&log, 2..3).await;
    });
    sim.restart(Crash::Power);
    assert_eq!(sim.files()[&journal()].len(), grown_bytes);
    live(&sim, &small(), async |store, log| {
        assert_holds(&log, 3).await;
        store.close().await.unwrap();
    });
    assert!(!sim.files().keys().any(|path| path.to_str().unwrap().contains("journal")));
}

#[test]
fn a_failed_write_to_the_ring_stops_every_partition_in_it() {
    let (sim, options) = (SimDisk::new(0), small().partitions(2));
    live(&sim, &options, async |store, log| {
        let other = store.partition(1).unwrap();
        append_each(&log, 0..1).await;
        append_each(&other, 0..1).await;
        sim.fail(Operation::Write, 1, libc::EIO);
        let error = log.append(payload(1)).await.unwrap_err();
        assert!(matches!(&error, Error::Io { path, .. } if *path == journal()), "{error}");
        assert!(other.status().await.unwrap().failure.is_some());
        assert!(matches!(other.append(payload(1)).await, Err(Error::Stopped { .. })));
    });
}

#[test]
fn a_segment_without_room_costs_only_its_own_appends_and_they_stay_absent() {
    let (sim, options) = (SimDisk::new(0), small().partitions(2));
    live(&sim, &options, async |store, log| {
        let other = store.partition(1).unwrap();
        append_each(&other, 0..1).await;
        log.append_batch((0..39).map(payload)).await.unwrap();
        sim.set_free_bytes(Some(0));
        let (full, fits) =
            futures_util::future::join(log.append(payload(39)), other.append(payload(1))).await;
        assert!(matches!((full, fits), (Err(Error::DiskFull { .. }), Ok(TransactionId(1)))));
    });
    sim.restart(Crash::Power);
    sim.set_free_bytes(None);
    live(&sim, &options, async |store, log| {
        assert_holds(&log, 39).await;
        assert_holds(&store.partition(1).unwrap(), 2).await;
    });
}

#[test]
fn a_blocked_write_to_the_page_cache_holds_up_no_read() {
    let sim = SimDisk::new(0);
    let store = block_on(options().engine(crate::runtime::sim::threaded(&sim)).open(DIRECTORY)).unwrap();
    let log = store.partition(0).unwrap();
    block_on(append_each(&log, 0..3));
    sim.pause(Some(Operation::Write));
    let mut pending = block_on(log.submit(payload(3))).unwrap();
    assert_eq!(block_on(log.read_header_batch(..TransactionId(3), usize::MAX)).unwrap().len(), 3);
    assert!((&mut pending).now_or_never().is_none());
    sim.pause(None);
    assert_eq!(block_on(pending).unwrap().0, 3);
}

#[test]
fn a_replay_that_finds_the_disk_full_is_served_from_memory_and_finished_later() {
    let (sim, options) = (SimDisk::new(0), options().segment_bytes(20_000));
    live(&sim, &options, async |_, log| append_each(&log, 0..590).await);
    sim.restart(Crash::Power);
    let last = sim.files().into_keys().rfind(|path| path.extension().unwrap() == "seg").unwrap();
    sim.edit(&last, |bytes| bytes.resize(128 + 100 * 100, 0));
    sim.set_free_bytes(Some(0));
    for is_last in [false, true] {
        live(&sim, &options, async |_, log| {
            assert_holds(&log, 590).await;
            assert!(matches!(log.append("no room").await, Err(Error::DiskFull { .. })));
            assert!(matches!(log.truncate(TransactionId(589)).await, Err(Error::DiskFull { .. })));
            if is_last {
                log.purge_before(TransactionId(580)).await.unwrap();
                append_each(&log, 590..591).await;
            }
        });
        sim.restart(Crash::Power);
    }
    live(&sim, &options, async |_, log| {
        assert!(
            read_all(&log).await.into_iter().map(|record| record.unwrap().data).eq((580..591).map(payload))
        );
    });
}

#[test]
fn a_store_reopens_with_another_number_of_journals() {
    let sim = SimDisk::new(0);
    for (round, journals) in (0..).zip([3, 1, 5, 2]) {
        live(&sim, &Options { journals: Some(journals), ..small().partitions(5) }, async |store, _| {
            for log in store.partitions() {
                assert_holds(&log, round).await;
                append_each(&log, round..round + 1).await;
            }
        });
        assert_eq!(names(&sim).len(), journals as usize);
        sim.restart(Crash::Power);
    }
}
