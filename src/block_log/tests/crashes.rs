//! The real engine under random work, faults and crashes, checked against what it promised.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use fastrand::Rng;
use futures_util::StreamExt;

use super::{DIRECTORY, replay, verify};
use crate::block_log::{Operation, Options, Record, Recovery, Store, WriteBatch};
use crate::disk::sim::{Sabotage, SimDisk};
use crate::format::rocksdb::compression;
use crate::runtime::sim::simulate;
use crate::runtime::{Engine, yield_to_tasks};
use crate::seeds::{self, excuse};
use crate::{Error, LogNumber, Pending, Result, Sequence};

const CRASHES_PER_SEED: u64 = 10;

/// Each batch has a tag of its own, from which it follows. Some span blocks, or have sectors of zeros.
fn batch(tag: u64) -> WriteBatch {
    let mut rng = Rng::with_seed(tag);
    let size_bytes = if rng.u8(..40) == 0 { 50_000 } else { [0, 40, 40, 300, 1500][rng.usize(..5)] };
    let value = vec![[0, 1, 0xff][rng.usize(..3)]; rng.usize(..=size_bytes)];
    WriteBatch::new().put(tag.to_be_bytes().to_vec(), value).delete("other")
}

fn identify(record: &Record) -> (u64, u64) {
    let WriteBatch { sequence, operations } = record.batch().unwrap();
    let Operation::Put { key, .. } = &operations[0] else { panic!("batch {sequence} changed") };
    let tag = u64::from_be_bytes(*key.first_chunk().unwrap());
    assert!(operations == batch(tag).operations, "batch {sequence} changed");
    (sequence.0, tag)
}

struct World {
    rng: Rng,
    sim: SimDisk,
    options: Options,
    /// The tag of each batch that was acknowledged or served, by sequence.
    known: BTreeMap<u64, u64>,
    /// Those that were submitted since the last check, and not acknowledged.
    possible: BTreeSet<u64>,
    /// The batches below this sequence may have left the live logs, and logs below this number have.
    maybe_obsolete: u64,
    obsolete: LogNumber,
    calls: VecDeque<(u64, Pending<Range<Sequence>>)>,
    next_tag: u64,
}

impl World {
    fn end(&self) -> u64 {
        self.known.last_key_value().map_or(1, |(last, _)| last + 2)
    }

    fn check_none_lost(&self, found: &BTreeMap<u64, u64>, from: u64) {
        for (sequence, tag) in self.known.range(from..) {
            assert_eq!(found.get(sequence), Some(tag), "batch {sequence} is lost");
        }
    }

    /// Opens the store and checks all that it holds.
    async fn open(&mut self, engine: Engine) -> Result<Store> {
        let store = self.options.clone().engine(engine).open(DIRECTORY).await?;
        let status = store.status().await?;
        assert!(status.failure.is_none(), "a crash left damage: {:?}", status.failure);
        let records = store.read_all().collect::<Vec<_>>().await.into_iter().collect::<Result<Vec<_>>>()?;
        assert!(records.iter().all(|record| record.position.log >= self.obsolete), "an obsolete log is back");
        let found: Vec<_> = records.iter().map(identify).collect();
        assert!(found.is_sorted_by(|a, b| a.0 + 2 == b.0), "a crash left a gap");
        for &(sequence, tag) in &found {
            let is_new = self.possible.remove(&tag);
            assert_eq!(
                self.known.insert(sequence, tag),
                (!is_new).then_some(tag),
                "batch {sequence} is back"
            );
        }
        self.possible.clear();
        self.check_none_lost(&found.into_iter().collect(), self.maybe_obsolete);
        assert!(status.next_sequence >= Some(Sequence(self.end())), "the counter is lost");
        if self.options.archive {
            let all = store.read_from(Sequence(1)).collect::<Vec<_>>().await.into_iter();
            self.check_none_lost(&all.map(|record| Ok(identify(&record?))).collect::<Result<_>>()?, 0);
        }
        Ok(store)
    }

    async fn live(&mut self, engine: Engine) {
        let store = match self.open(engine).await {
            Ok(store) => store,
            Err(error) => return excuse(&self.sim, &error),
        };
        let depth = self.rng.usize(..10);
        for _ in 0..self.rng.u32(..50) {
            if let Err(error) = self.step(&store).await {
                excuse(&self.sim, &error);
            }
            for _ in 0..self.rng.u32(..4) {
                yield_to_tasks().await;
            }
            self.finish_calls(depth).await;
            if self.sim.is_dead() {
                break;
            }
        }
        if self.rng.u8(..6) == 0 {
            let _ = store.close().await;
        }
        self.calls.clear();
    }

    async fn step(&mut self, store: &Store) -> Result<()> {
        match self.rng.u8(..30) {
            0 => drop(store.roll().await?),
            1 | 2 => {
                let number = store.roll().await?;
                self.finish_calls(0).await;
                self.maybe_obsolete = store.status().await?.next_sequence.unwrap().0;
                store.mark_obsolete(number).await?;
                self.obsolete = number;
            }
            _ => {
                self.next_tag += 1;
                self.possible.insert(self.next_tag);
                let pending = store.submit_write(&batch(self.next_tag)).await?;
                // Now and then the caller goes away.
                self.calls.extend((self.rng.u8(..12) > 0).then_some((self.next_tag, pending)));
            }
        }
        Ok(())
    }

    async fn finish_calls(&mut self, leave: usize) {
        while self.calls.len() > leave
            && let Some((tag, pending)) = self.calls.pop_front()
        {
            match pending.await {
                Ok(sequences) => {
                    assert!(sequences.start.0 >= self.end(), "sequence {} is back", sequences.start);
                    self.possible.remove(&tag);
                    self.known.insert(sequences.start.0, tag);
                }
                Err(error) => excuse(&self.sim, &error),
            }
        }
    }

    /// RocksDB's default mode must open the files just as a crash left them, with all that was acknowledged.
    fn check_replay(&self) {
        self.sim.set_faults(Default::default());
        match replay(&self.sim, Recovery::PointInTime) {
            Ok(records) => self.check_none_lost(&records.iter().map(identify).collect(), self.maybe_obsolete),
            Err(Error::NotFound { .. }) => assert!(self.known.is_empty(), "the store is lost"),
            Err(error) => panic!("a crash left logs that RocksDB refuses: {error}"),
        }
    }
}

fn scenario(seed: u64, sabotage: Option<Sabotage>) -> u64 {
    let (mut rng, sim) = (Rng::with_seed(seed), SimDisk::any(seed));
    sim.sabotage(sabotage);
    let options = Options::new()
        .log_bytes([2000, 20_000, 200_000][rng.usize(..3)])
        .queue_bytes([1, 4000, 1 << 20][rng.usize(..3)])
        .recyclable(rng.bool())
        .zstd(rng.u8(..4) == 0 && compression::IS_BUILT_IN)
        .zero_ahead(rng.u8(..3) == 0);
    let options =
        [options.clone().archive(true), options.clone().recycle(2), options][rng.usize(..3)].clone();
    let (known, possible, calls) = Default::default();
    let (maybe_obsolete, obsolete) = Default::default();
    let mut world = World {
        rng: rng.fork(),
        sim: sim.clone(),
        options,
        known,
        possible,
        maybe_obsolete,
        obsolete,
        calls,
        next_tag: 0,
    };
    for _ in 0..CRASHES_PER_SEED {
        seeds::crash_repeatedly(&sim, &mut rng, 1, || {
            simulate(&sim, async |engine| world.live(engine).await)
        });
        world.check_replay();
    }
    simulate(&sim, async |engine| {
        let store = world.open(engine).await.unwrap_or_else(|error| panic!("a crash left this: {error}"));
        store.close().await.unwrap();
    });
    let report = verify(&sim);
    assert!(report.problems.is_empty() && report.dropped.is_empty(), "a crash left damage: {report:?}");
    replay(&sim, Recovery::Absolute).unwrap_or_else(|error| panic!("a crash left this: {error}"));
    CRASHES_PER_SEED
}

#[test]
fn simulation_keeps_every_promise() {
    seeds::run(1000, |seed| scenario(seed, None));
}

#[test]
fn a_missing_sync_or_an_uncleared_tail_is_noticed() {
    for sabotage in [Sabotage::DataSync, Sabotage::DirectorySync, Sabotage::ClearTail] {
        let message = seeds::first_failure(400, |seed| scenario(seed, Some(sabotage)));
        assert!(
            ["lost", "is back", "changed", "a crash left"].iter().any(|sign| message.contains(sign)),
            "{message}"
        );
    }
}
