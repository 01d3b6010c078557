//! What the table log promises about I/O, full disks and failures.

use futures_util::future::join;

use super::*;
use crate::disk::sim::{Crash, Operation};
use crate::runtime::sim::unaided;
use crate::{Error, Sequence};

/// Forty records to a segment.
fn small() -> Options {
    Options::new().segment_bytes(4096)
}

#[test]
fn a_read_creates_nothing_and_an_oversized_batch_leaves_nothing() {
    let sim = SimDisk::new(0);
    live(&sim, &small(), async |store, region| {
        let before = sim.files();
        assert!(
            collect(region.read_all()).await.is_empty()
                && collect(region.read_range(TableId(1), ..)).await.is_empty()
        );
        region.delete_up_to(TableId(1), Sequence(9)).await.unwrap();
        assert!(region.append_batch(TableId(1), [""; 0]).await.unwrap().is_empty());
        let refused = region.append_batch(TableId(1), (0..41).map(payload)).await;
        assert!(matches!(refused, Err(Error::TooLarge { size_bytes: 4100, limit_bytes: 4085, .. })));
        assert_eq!((region.last_sequence().await.unwrap(), sim.files()), (None, before));
        assert!(sim.disk().stat(&file("")).await.unwrap().is_none());
        fill(&region, 1..=1).await;
        store.close().await.unwrap();
    });
}

#[test]
fn reopening_reads_no_sealed_segment_and_a_table_read_no_other_tables_data() {
    let (sim, options) = (SimDisk::new(0), Options::new().segment_bytes(1 << 18));
    live(&sim, &options, async |_, region| {
        for _ in 0..20 {
            region.append(TableId(1), vec![7; 100_000]).await.unwrap();
            region.append(TableId(2), "small").await.unwrap();
        }
        // This waits for the indexes of the segments sealed so far.
        for _ in 0..2 {
            region.delete_up_to(TableId(9), Sequence(0)).await.unwrap();
        }
    });
    sim.restart(Crash::Power);
    let before = sim.counters().read_bytes;
    live(&sim, &options, async |_, region| {
        let opened = sim.counters().read_bytes;
        assert_eq!(region.status().await.unwrap().segments, 10);
        assert!(opened - before < 3 << 18, "the open read {} bytes", opened - before);
        assert_eq!(collect(region.read_range(TableId(2), ..)).await.len(), 20);
        assert!(sim.counters().read_bytes - opened <= 20 * 8192);
    });
}

#[test]
fn an_index_that_is_encoded_in_steps_has_every_record_once() {
    let (sim, options) = (SimDisk::new(0), Options::new().segment_bytes(1 << 20));
    live(&sim, &options, async |store, region| {
        for (table, sequences) in [(1, 1..=5000), (2, 5001..=5010), (1, 5011..=9000), (1, 9001..=12_000)] {
            region.append_batch(TableId(table), sequences.map(payload)).await.unwrap();
        }
        region.delete_up_to(TableId(1), Sequence(100)).await.unwrap();
        let holders = region.status().await.unwrap().oldest_holders;
        assert_eq!(holders, [(TableId(1), Sequence(9000)), (TableId(2), Sequence(5010))]);
        store.close().await.unwrap();
    });
    let before = sim.counters().read_bytes;
    live(&sim, &options, async |_, region| {
        assert_eq!(region.status().await.unwrap().live_records, 11_900);
        assert!(sim.counters().read_bytes - before < 1 << 20, "the sealed segment was scanned");
        assert_eq!(
            sequences(region.read_range(TableId(1), ..)).await,
            all((101..=5000).chain(5011..=12_000))
        );
    });
}

#[test]
fn a_thousand_tables_share_one_sync() {
    let sim = SimDisk::new(0);
    live(&sim, &Options::new().segment_bytes(1 << 20), async |_, region| {
        fill(&region, 1..=1).await;
        let before = sim.counters().barriers;
        let appends = (0..1000).map(|table| region.append(TableId(table), "row"));
        futures_util::future::try_join_all(appends).await.unwrap();
        assert!(sim.counters().barriers - before < 10);
    });
}

#[test]
fn the_oldest_holders_are_named_and_deleting_them_reclaims() {
    let sim = SimDisk::new(0);
    live(&sim, &small(), async |_, region| {
        fill(&region, 1..=100).await;
        let holders = region.status().await.unwrap().oldest_holders;
        assert_eq!(holders, [(TableId(0), Sequence(40)), (TableId(1), Sequence(39))]);
        for (table, sequence) in holders {
            assert!(sim.files().contains_key(&file("seg_0")));
            region.delete_up_to(table, sequence).await.unwrap();
        }
        assert!(!sim.files().contains_key(&file("seg_0")) && !sim.files().contains_key(&file("index_0")));
        assert_eq!(region.status().await.unwrap().oldest_holders[0], (TableId(0), Sequence(80)));
    });
}

#[test]
fn dropping_a_table_spares_the_appends_queued_behind_it() {
    live(&SimDisk::new(0), &small(), async |_, region| {
        fill(&region, 1..=1).await;
        let table = TableId(1);
        let (before, deleted, after) = futures_util::future::join3(
            region.append(table, payload(2)),
            region.delete_up_to(table, Sequence(u64::MAX)),
            region.append(table, payload(3)),
        )
        .await;
        assert!(before.is_ok() && deleted.is_ok() && after.is_ok());
        assert_eq!(sequences(region.read_all()).await, [Some(3)]);
    });
}

#[test]
fn syncing_every_few_batches_acknowledges_at_most_that_many_early() {
    use futures_util::FutureExt;
    let sim = SimDisk::new(0);
    live(&sim, &small().sync_every(4), async |_, region| {
        fill(&region, 1..=1).await;
        region.sync().await.unwrap();
        sim.pause(Some(Operation::Write));
        fill(&region, 2..=4).await;
        let mut fourth = region.submit(TableId(1), payload(5)).await.unwrap();
        for _ in 0..100 {
            crate::runtime::yield_to_tasks().await;
        }
        assert!((&mut fourth).now_or_never().is_none());
        sim.pause(None);
        fourth.await.unwrap();

        // A full disk stops the region, since a batch that was acknowledged is gone.
        sim.fail(Operation::Write, 0, libc::ENOSPC);
        fill(&region, 6..=6).await;
        assert!(matches!(region.sync().await, Err(Error::Stopped { .. })));
    });
    sim.restart(Crash::Power);
    live(&sim, &small(), async |_, region| assert_eq!(sequences(region.read_all()).await[..5], all(1..=5)));
}

#[test]
fn a_failed_write_stops_the_region_but_not_its_reads() {
    let sim = SimDisk::new(0);
    live(&sim, &small(), async |store, region| {
        fill(&region, 1..=3).await;
        sim.fail(Operation::Write, 0, libc::EIO);
        assert!(matches!(region.append(TableId(0), payload(4)).await, Err(Error::Io { .. })));
        assert!(matches!(region.append(TableId(0), payload(4)).await, Err(Error::Stopped { .. })));
        assert!(region.status().await.unwrap().failure.is_some());
        assert_eq!(sequences(region.read_all()).await, all(1..=3));
        store.region(1).unwrap().append(TableId(0), "another region goes on").await.unwrap();
        assert!(store.close().await.is_err());
    });
}

#[test]
fn a_full_disk_reopens_and_deleting_makes_room() {
    let sim = SimDisk::new(0);
    live(&sim, &small(), async |store, region| {
        fill(&region, 1..=120).await;
        store.close().await.unwrap();
    });
    sim.set_free_bytes(Some(0));
    live(&sim, &small(), async |_, region| {
        assert!(matches!(region.append(TableId(1), payload(121)).await, Err(Error::DiskFull { .. })));
        assert_eq!(sequences(region.read_all()).await, all(1..=120));
        // The first frees no segment, so there is no room to record it.
        assert!(matches!(region.delete_up_to(TableId(0), Sequence(80)).await, Err(Error::DiskFull { .. })));
        region.delete_up_to(TableId(1), Sequence(80)).await.unwrap();
        fill(&region, 121..=121).await;
    });
    sim.restart(Crash::Power);
    live(&sim, &small(), async |_, region| assert_eq!(sequences(region.read_all()).await, all(81..=121)));
}

#[test]
fn many_segments_take_few_descriptors() {
    let (sim, options) = (SimDisk::new(0), Options::new().segment_bytes(111));
    live(&sim, &options, async |_, region| {
        fill(&region, 1..=150).await;
        assert_eq!(sequences(region.read_all()).await, all(1..=150));
        assert_eq!(sequences(region.read_range(TableId(0), ..)).await, all((2..=150).step_by(2)));
    });
    assert!(sim.counters().most_open_files <= 24, "{:?}", sim.counters());
}

#[test]
fn a_blocked_caller_commits_by_itself_and_a_failure_there_is_like_any_other() {
    for errno in [libc::ENOSPC, libc::EIO] {
        let sim = SimDisk::new(0);
        live(&sim, &Options::new(), async |_, region| {
            fill(&region, 1..=20).await;
            assert_eq!(unaided(region.append(TableId(1), payload(21))).unwrap(), Sequence(21));
            let batch = unaided(region.append_batch(TableId(0), (22..=23).map(payload)));
            assert_eq!(batch.unwrap(), Sequence(22)..Sequence(24));
            sim.fail(Operation::Write, 0, errno);
            let failed = join(region.append(TableId(1), "lost"), region.append(TableId(1), "lost too")).await;
            assert!(failed.0.is_err() && failed.1.is_err());
            let next = region.append(TableId(0), payload(24)).await;
            assert_eq!(next.ok(), (errno == libc::ENOSPC).then_some(Sequence(24)));
            assert_eq!(sequences(region.read_all()).await[..23], all(1..=23));
        });
        sim.restart(Crash::Power);
        live(&sim, &Options::new(), async |_, region| {
            assert_eq!(sequences(region.read_range(TableId(0), ..Sequence(24))).await.len(), 12);
        });
    }
}
