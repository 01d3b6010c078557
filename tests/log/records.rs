//! Appending and reading.

use futures_util::{FutureExt, StreamExt};
use galop::log::{Inspector, NewRecord, Options, Store};
use galop::{Error, RequestId, Uuid, block_on};

use crate::common::{files, scratch};
use crate::{id, read_all, with_log};

#[test]
fn every_field_comes_back() {
    with_log(Options::new(), async |_, log| {
        log.append("").await.unwrap();
        log.append(NewRecord::new("123456789").id(id(1)).request_id(RequestId([7; 16])).header(-5))
            .await
            .unwrap();
        let record = log.read(id(1)).await.unwrap().unwrap();
        assert_eq!((record.id, record.request_id, record.header), (id(1), RequestId([7; 16]), -5));
        assert_eq!((&record.data[..], record.checksum), (&b"123456789"[..], 0xcbf4_3926));
        assert_eq!(log.read_headers(id(1)..).next().await.unwrap().unwrap(), record.into());
        assert_eq!(log.read(id(0)).await.unwrap().unwrap().data, "");
        assert_eq!(log.read(id(2)).await.unwrap(), None);
        assert_eq!(log.read(id(u64::MAX)).await.unwrap(), None);
    });
}

#[test]
fn a_batch_with_an_id_out_of_order_leaves_nothing() {
    with_log(Options::new(), async |_, log| {
        let batch = [0, 1, 3].map(|given| NewRecord::new("x").id(id(given)));
        let result = log.append_batch(batch).await;
        assert!(
            matches!(result, Err(Error::OutOfOrder { expected, given, .. }) if (expected, given) == (id(2), id(3)))
        );
        assert_eq!(log.last_id().await.unwrap(), None);
        assert_eq!(log.append_batch([""; 0]).await.unwrap(), id(0)..id(0));
    });
}

#[test]
fn a_record_or_batch_over_its_limit_is_refused_at_once() {
    with_log(Options::new(), async |_, log| {
        let largest = galop::Bytes::from(vec![7; 16 << 20]);
        let over = log.append(vec![7; (16 << 20) + 1]).now_or_never().unwrap();
        assert!(matches!(over, Err(Error::TooLarge { limit_bytes: 0x100_0000, .. })));
        let endless =
            log.append_batch(std::iter::repeat(NewRecord::new(largest.clone()))).now_or_never().unwrap();
        assert!(matches!(endless, Err(Error::TooLarge { what: "a batch", .. })));
        assert_eq!(log.append(largest.clone()).await.unwrap(), id(0));
        assert_eq!(log.read(id(0)).await.unwrap().unwrap().data, largest);
        assert_eq!(read_all(&log).await[0].data, largest);
    });
    with_log(Options::new().max_record_bytes(3), async |_, log| {
        assert!(matches!(log.append_batch(["abc", "abcd"]).await, Err(Error::TooLarge { .. })));
        assert_eq!(log.last_id().await.unwrap(), None);
    });
}

#[test]
fn appends_in_flight_keep_their_order_through_a_small_queue() {
    with_log(Options::new().queue_bytes(4096).segment_bytes(30_000), async |_, log| {
        let appends = (0..3000).map(|number| log.append(number.to_string()));
        let ids: Vec<_> =
            futures_util::stream::iter(appends).buffered(200).map(Result::unwrap).collect().await;
        assert!(ids.into_iter().eq((0..3000).map(id)));
        assert!(read_all(&log).await.iter().all(|record| record.data == record.id.to_string()));
    });
}

#[test]
fn ranges_and_batches_stop_where_they_should() {
    with_log(Options::new().segment_bytes(500), async |_, log| {
        log.append_batch([&[1; 60]; 30]).await.unwrap();
        let ids = async |reader: galop::log::Reader| {
            reader.map(|record| record.unwrap().id.0).collect::<Vec<_>>().await
        };
        assert_eq!(ids(log.read_range(id(3)..=id(6))).await, [3, 4, 5, 6]);
        assert_eq!(ids(log.read_range(id(28)..id(99))).await, [28, 29]);
        assert!(
            ids(log.read_range(id(40)..)).await.is_empty()
                && ids(log.read_range(id(9)..id(2))).await.is_empty()
        );
        for (limit_bytes, count) in [(0, 1), (199, 1), (200, 2), (usize::MAX, 28)] {
            assert_eq!(log.read_batch(id(2).., limit_bytes).await.unwrap().len(), count);
        }
        assert_eq!(log.read_header_batch(.., 28 * 7).await.unwrap().len(), 7);

        let mut reader = log.read_range(..);
        reader.next().await.unwrap().unwrap();
        log.append("after the reader began").await.unwrap();
        assert_eq!(reader.count().await, 29);
    });
}

#[test]
fn a_follower_gets_each_new_record_and_ends_with_the_store() {
    with_log(Options::new().segment_bytes(300), async |store, log| {
        log.append("0").await.unwrap();
        let mut follower = log.follow(id(0));
        for number in 0..20 {
            assert_eq!(follower.next().await.unwrap().unwrap().data, number.to_string());
            assert!(follower.next().now_or_never().is_none());
            log.append((number + 1).to_string()).await.unwrap();
        }
        assert_eq!(follower.next().await.unwrap().unwrap().id, id(20));
        store.close().await.unwrap();
        assert!(follower.next().await.is_none());
    });
}

#[test]
fn a_reader_is_told_when_what_it_read_is_truncated() {
    with_log(Options::new(), async |store, log| {
        log.append_batch(["a", "b", "c"]).await.unwrap();
        let (mut follower, mut offline) =
            (log.follow(id(0)), Inspector::open(store.directory()).unwrap().records(0, None).unwrap());
        for _ in 0..3 {
            assert_eq!(follower.next().await.unwrap().unwrap(), offline.next().unwrap().unwrap());
        }
        assert!(offline.next().is_none());
        log.truncate(id(1)).await.unwrap();
        log.append_batch(["x", "y", "z"]).await.unwrap();
        assert!(matches!(follower.next().await, Some(Err(Error::Truncated { from, .. })) if from == id(1)));
        assert!(matches!(offline.next(), Some(Err(Error::Truncated { .. }))));
        assert!(follower.next().await.is_none() && offline.next().is_none());
    });
}

#[test]
fn purging_frees_segments_and_skipping_moves_the_end() {
    with_log(Options::new().segment_bytes(500), async |store, log| {
        let segments =
            || files(store.directory()).keys().filter(|path| path.extension().unwrap() == "seg").count();
        log.append_batch([&[1; 60]; 12]).await.unwrap();
        assert_eq!((segments(), log.purge_before(id(9)).await.unwrap(), segments()), (3, id(9), 1));
        assert!(matches!(log.read(id(8)).await, Err(Error::Purged { first, .. }) if first == id(9)));
        assert_eq!(read_all(&log).await.len(), 3);

        assert_eq!(log.skip_to(id(1000)).await.unwrap(), id(1000));
        assert_eq!((log.append("x").await.unwrap(), segments()), (id(1000), 1));
        assert!(matches!(log.skip_to(id(1 << 63)).await, Err(Error::InvalidInput { .. })));
        store.close().await.unwrap();
        assert!(Inspector::open(store.directory()).unwrap().verify(|_| ()).unwrap().problems.is_empty());
    });
}

#[test]
fn closing_drains_the_queue_and_trims_the_files() {
    with_log(Options::new(), async |store, log| {
        for _ in 0..50 {
            log.append(&[1; 60]).await.unwrap();
        }
        for _ in 0..50 {
            drop(log.submit(&[1; 60]).await.unwrap());
        }
        store.close().await.unwrap();
        let size = |name| std::fs::metadata(store.directory().join(name)).unwrap().len();
        assert_eq!((size("0/0000000000000000000.seg"), size("0/0000000000000000000.idx")), (10_128, 928));
        assert!(matches!(log.append("late").await, Err(Error::Closed)));
        store.close().await.unwrap();
    });
}

#[test]
fn opening_names_what_is_wrong() {
    let directory = scratch();
    let open = |options: Options| block_on(options.open(directory.path())).map(drop).unwrap_err();
    assert!(matches!(open(Options::new().create(false)), Error::NotFound { .. }));
    assert!(matches!(open(Options::new().partitions(65_537)), Error::InvalidInput { .. }));
    assert!(matches!(open(Options::new().partitions(0)), Error::InvalidInput { .. }));
    assert!(files(directory.path()).is_empty());

    let store = block_on(Options::new().partitions(2).open(directory.path())).unwrap();
    assert!(matches!(store.partition(2), Err(Error::NoSuchPartition { count: 2, .. })));
    assert!(
        matches!(open(Options::new()), Error::Locked { path, .. } if path.ends_with("waltz-storage.ctl"))
    );
    drop(store);
    assert!(matches!(open(Options::new().partitions(3)), Error::Mismatch { .. }));
    assert!(matches!(open(Options::new().key(Uuid::nil())), Error::Mismatch { .. }));
    assert_eq!(block_on(Store::open(directory.path())).unwrap().partition_count(), 2);
}

#[test]
fn a_follower_outlives_the_truncation_of_a_large_record_that_it_was_about_to_read() {
    with_log(Options::new(), async |_, log| {
        log.append_batch([vec![1], vec![2; 5 << 20]]).await.unwrap();
        let mut follower = log.follow(id(0));
        follower.next().await.unwrap().unwrap();
        log.truncate(id(1)).await.unwrap();
        let (next, _) = futures_util::future::join(follower.next(), log.append("instead")).await;
        assert_eq!(next.unwrap().unwrap().data, "instead");
    });
}
