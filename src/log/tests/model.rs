//! Appends, truncations, purges and reopens agree with a list, on the real and the simulated disk.

use std::path::Path;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::{DIRECTORY, options, read_all, with_ring};
use crate::disk::sim::SimDisk;
use crate::log::Options;
use crate::runtime::sim::simulate;
use crate::{Error, TransactionId, block_on};

#[derive(Clone, Debug)]
enum Step {
    Append { count: usize, size_bytes: usize },
    Truncate(prop::sample::Index),
    Purge(prop::sample::Index),
    Reopen,
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let step = prop_oneof![
        4 => (0..6usize, 0..5000usize).prop_map(|(count, size_bytes)| Step::Append { count, size_bytes }),
        1 => (0..1500usize, 0..8usize).prop_map(|(count, size_bytes)| Step::Append { count, size_bytes }),
        2 => any::<prop::sample::Index>().prop_map(Step::Truncate),
        1 => any::<prop::sample::Index>().prop_map(Step::Purge),
        2 => Just(Step::Reopen),
    ];
    prop::collection::vec(step, 1..25)
}

async fn agrees(options: Options, directory: &Path, steps: &[Step]) {
    let (mut model, mut first) = (Vec::<Vec<u8>>::new(), 0);
    let mut store = options.open(directory).await.unwrap();
    for (number, step) in steps.iter().enumerate() {
        let log = store.partition(0).unwrap();
        match *step {
            Step::Append { count, size_bytes } => {
                let batch: Vec<_> = (0..count).map(|at| vec![(number + at) as u8; size_bytes]).collect();
                let ids = log.append_batch(&batch).await.unwrap();
                assert_eq!((ids.start.0, ids.end.0), (model.len() as u64, (model.len() + count) as u64));
                model.extend(batch);
            }
            Step::Truncate(from) => {
                let from = from.index(model.len() + 2);
                let result = log.truncate(TransactionId(from as u64)).await;
                if from < first {
                    assert!(matches!(result, Err(Error::Purged { .. })));
                } else {
                    model.truncate(from);
                    assert_eq!(result.unwrap().0, model.len() as u64);
                }
            }
            Step::Purge(before) => {
                let before = before.index(model.len() + 2);
                first = first.max(before.min(model.len()));
                assert_eq!(log.purge_before(TransactionId(before as u64)).await.unwrap().0, first as u64);
            }
            Step::Reopen => {
                store.close().await.unwrap();
                store = options.open(directory).await.unwrap();
            }
        }
        let found = read_all(&store.partition(0).unwrap()).await.into_iter().map(Result::unwrap);
        assert!(
            found.map(|record| (record.id.0 as usize, record.data.to_vec())).eq(model
                .iter()
                .cloned()
                .enumerate()
                .skip(first))
        );
    }
    store.close().await.unwrap();
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn on_the_real_disk(steps in steps(), segment_bytes in 4000..60_000u64) {
        let directory = tempfile::tempdir().unwrap();
        block_on(agrees(options().segment_bytes(segment_bytes), directory.path(), &steps));
    }

    #[test]
    fn on_the_simulated_disk(steps in steps(), segment_bytes in 1000..60_000u64, seed: u64) {
        simulate(&SimDisk::any(seed), async |engine| {
            agrees(with_ring(options(), 128 << 10).segment_bytes(segment_bytes).engine(engine), DIRECTORY.as_ref(), &steps).await;
        });
    }
}
