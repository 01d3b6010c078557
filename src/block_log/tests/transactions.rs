//! A commit takes the sequences of the operations that were prepared, wherever those are.

use super::*;
use crate::block_log::Operation;
use crate::disk::sim::Crash;
use crate::{Bytes, Error, Sequence};

fn numbered(sequence: u64, mut batch: WriteBatch) -> Bytes {
    batch.sequence = Sequence(sequence);
    batch.encode()
}

fn commit() -> WriteBatch {
    WriteBatch::new().with(Operation::Commit { transaction: "t".into(), timestamp: None })
}

/// Three operations are prepared in the first log, and the second ends before sequence 6.
async fn prepare(store: &Store) {
    let puts = WriteBatch::new().with(Operation::BeginPrepare).put("a", "").put("b", "").put("c", "");
    store.append(numbered(1, puts.with(Operation::EndPrepare { transaction: "t".into() }))).await.unwrap();
    store.roll().await.unwrap();
    store.append(numbered(5, batch(5))).await.unwrap();
}

async fn next_sequence(store: &Store) -> Option<u64> {
    store.status().await.unwrap().next_sequence.map(|next| next.0)
}

#[test]
fn a_commit_counts_what_an_earlier_log_prepared() {
    let (sim, options) = (SimDisk::new(0), Options::new());
    live(&sim, &options, async |store| prepare(&store).await);
    live(&sim, &options, async |store| {
        store.append(numbered(6, commit())).await.unwrap();
        assert_eq!(next_sequence(&store).await, Some(9));
    });
    sim.restart(Crash::Power);
    live(&sim, &options, async |store| fill(&store, 9..=9).await);
}

#[test]
fn a_commit_that_failed_leaves_its_transaction_prepared() {
    let sim = SimDisk::new(0);
    live(&sim, &Options::new(), async |store| {
        prepare(&store).await;
        let large = numbered(6, commit().with(Operation::LogData { data: vec![1; 10_000].into() }));
        sim.set_free_bytes(Some(0));
        assert!(matches!(store.append(large.clone()).await, Err(Error::DiskFull { .. })));
        sim.set_free_bytes(None);
        store.append(large).await.unwrap();
        assert_eq!(next_sequence(&store).await, Some(9));
    });
}

#[test]
fn only_the_tables_know_the_sequence_after_a_commit_whose_prepare_was_flushed() {
    let sim = SimDisk::new(0);
    live(&sim, &Options::new(), async |store| {
        prepare(&store).await;
        store.append(numbered(6, commit())).await.unwrap();
    });
    sim.put(file("000004.log"), None);
    sim.put(file("000009.sst"), Some(b""));
    assert_eq!(live(&sim, &Options::new(), async |store| next_sequence(&store).await), None);
    for (given, next) in [(2, 6), (9, 9)] {
        let options = Options::new().first_sequence(Sequence(given));
        assert_eq!(live(&sim, &options, async |store| next_sequence(&store).await), Some(next));
    }
}
