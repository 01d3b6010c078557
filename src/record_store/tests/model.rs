//! The store against a map in memory, and the promises about its space and its barriers.

use fastrand::Rng;

use super::*;
use crate::format::mapdb::PAGE_BYTES;
use crate::seeds;

#[test]
fn the_store_agrees_with_a_model_and_stays_consistent() {
    seeds::run(5, |seed| {
        let (sim, mut rng, mut model) = (SimDisk::any(seed), Rng::with_seed(seed), Model::new());
        for _ in 0..3 {
            let is_direct = rng.u8(..4) == 0;
            live(&sim, &some_options(&mut rng).direct_mode(is_direct), async |store| {
                for _ in 0..20 {
                    let (mut transaction, mut next) = (store.begin().await.unwrap(), model.clone());
                    change(&mut transaction, &mut next, &mut rng).await.unwrap();
                    if rng.u8(..5) == 0 {
                        assert!(read_all(&store).await.unwrap() == model, "an open transaction shows");
                        transaction.rollback();
                    } else {
                        transaction.commit().await.unwrap();
                        model = next;
                    }
                    if rng.u8(..25) == 0 {
                        store.compact().await.unwrap();
                    } else if is_direct {
                        store.checkpoint().await.unwrap();
                    }
                    let report = verify(&sim).await;
                    assert!(report.problems.is_empty(), "{:?}", report.problems);
                    assert_eq!(report.records, model.len() as u64);
                }
                assert!(read_all(&store).await.unwrap() == model);
                store.close().await.unwrap();
            });
            assert_eq!(Vec::from_iter(sim.files().into_keys()), [std::path::Path::new(PATH)]);
        }
        1
    });
}

#[test]
fn a_commit_takes_one_barrier_and_commits_in_a_row_share_one() {
    let sim = SimDisk::new(0);
    live(&sim, &Options::new(), async |store| {
        put(&store, "this one starts the log").await.unwrap();
        let before = sim.counters().barriers;
        put(&store, vec![7; 200_000]).await.unwrap();
        assert_eq!(sim.counters().barriers, before + 1);

        let mut pending = Vec::new();
        sim.pause(Some(crate::disk::sim::Operation::Write));
        for _ in 0..50 {
            let mut transaction = store.begin().await.unwrap();
            transaction.update(Recid(1), "a little longer than it was").await.unwrap();
            pending.push(transaction.submit().await.unwrap());
        }
        sim.pause(None);
        futures_util::future::try_join_all(pending).await.unwrap();
        // One group in flight, one for the rest, and perhaps a step of zeros.
        assert!(sim.counters().barriers <= before + 4);
    });
}

#[test]
fn freed_space_and_recids_are_used_again_and_compaction_gives_space_back() {
    let sim = SimDisk::new(0);
    live(&sim, &Options::new(), async |store| {
        for _ in 0..4 {
            let (mut transaction, mut recids) = (store.begin().await.unwrap(), Vec::new());
            for _ in 0..300 {
                recids.push(transaction.put([1; 6000]).await.unwrap());
            }
            for recid in recids {
                transaction.delete(recid).await.unwrap();
            }
            transaction.commit().await.unwrap();
        }
        assert_eq!(store.max_recid().await.unwrap(), Some(Recid(300)));
        let compaction = store.compact().await.unwrap();
        assert_eq!((compaction.old_size_bytes, compaction.new_size_bytes), (3 * PAGE_BYTES, 2 * PAGE_BYTES));
        assert_eq!(put(&store, "again").await.unwrap(), Recid(300));
    });
}

#[test]
fn a_store_far_larger_than_its_cache_stays_within_it() {
    const CACHE_BYTES: usize = 128 << 10;
    let (sim, data) = (SimDisk::new(0), |recid: u64| recid.to_be_bytes().repeat(1000));
    live(&sim, &Options::new().cache_bytes(CACHE_BYTES), async |store| {
        let cached_bytes = || store.0.latest.lock().cache.lock().size_bytes();
        for recid in 1..=500 {
            put(&store, data(recid)).await.unwrap();
            assert!(cached_bytes() <= CACHE_BYTES + (32 << 10));
        }
        store.compact().await.unwrap();
        for recid in (1..=500).rev().chain(1..=500) {
            assert_eq!(store.get(Recid(recid)).await.unwrap().unwrap(), data(recid));
            assert!(cached_bytes() <= CACHE_BYTES);
        }
    });
}

#[test]
fn recids_go_on_into_a_second_index_page_through_a_crash() {
    let sim = SimDisk::new(0);
    live(&sim, &Options::new(), async |store| {
        let mut transaction = store.begin().await.unwrap();
        for _ in 0..126_962 {
            transaction.preallocate().await.unwrap();
        }
        transaction.commit().await.unwrap();
        store.begin().await.unwrap().put("a page that is rolled back").await.unwrap();
        let mut transaction = store.begin().await.unwrap();
        transaction.update(Recid(1), "a data page takes its place").await.unwrap();
        assert_eq!(transaction.put("over the edge").await.unwrap(), Recid(126_963));
        transaction.commit().await.unwrap();
    });
    sim.restart(crate::disk::sim::Crash::Power);
    live(&sim, &Options::new(), async |store| {
        assert_eq!(store.get(Recid(126_963)).await.unwrap().unwrap(), "over the edge");
        store.close().await.unwrap();
    });
    assert_eq!(problems(&sim), [""; 0]);
}

#[test]
fn a_transaction_survives_a_refusal_but_not_a_cancelled_change() {
    use futures_util::FutureExt;
    live(&SimDisk::new(0), &Options::new().max_transaction_bytes(100_000), async |store| {
        let mut transaction = store.begin().await.unwrap();
        assert!(matches!(transaction.put(vec![1; 100_001]).await, Err(Error::TooLarge { .. })));
        assert!(matches!(transaction.delete(Recid(0)).await, Err(Error::NoSuchRecord { .. })));
        assert!(matches!(transaction.get(Recid(u64::MAX)).await, Err(Error::NoSuchRecord { .. })));
        transaction.put("fits").await.unwrap();
        transaction.commit().await.unwrap();

        // This needs a new page, whose block only the core can give.
        let mut transaction = store.begin().await.unwrap();
        assert!(transaction.put("too long for a slot").now_or_never().is_none());
        assert!(transaction.commit().await.unwrap_err().to_string().contains("cancelled"));
        assert_eq!(texts(&store).await, ["fits"]);
    });
}
