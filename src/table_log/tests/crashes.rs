//! The real engine under random work, faults and crashes, checked against what it promised.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use fastrand::Rng;

use super::{DIRECTORY, collect, survey};
use crate::disk::sim::{Sabotage, SimDisk};
use crate::runtime::sim::simulate;
use crate::runtime::{Engine, yield_to_tasks};
use crate::seeds::{self, excuse};
use crate::table_log::{Options, Record, Region, Store};
use crate::{Pending, Result, Sequence, TableId};

const CRASHES_PER_SEED: u64 = 10;
const REGIONS: u64 = 2;
const TABLES: u64 = 3;

/// Each record has a tag of its own, from which its data follows. Some have sectors of zeros.
fn data(tag: u64) -> Vec<u8> {
    let mut rng = Rng::with_seed(tag);
    let size_bytes = [0, 40, 40, 40, 300, 1100][rng.usize(..6)];
    [&tag.to_be_bytes()[..], &vec![[0, 1, 0xff][rng.usize(..3)]; rng.usize(..=size_bytes)]].concat()
}

/// What one region has promised.
#[derive(Default)]
struct Oracle {
    /// The table and tag of each record that was acknowledged or served, by sequence.
    known: BTreeMap<u64, (u64, u64)>,
    /// Those that were submitted since the last check, and not acknowledged.
    possible: BTreeSet<(u64, u64)>,
    /// By table: the deletions that were acknowledged, and those that were asked for.
    deleted: [u64; TABLES as usize],
    maybe_deleted: [u64; TABLES as usize],
}

impl Oracle {
    fn last(&self) -> u64 {
        self.known.last_key_value().map_or(0, |(&last, _)| last)
    }

    /// Checks all that a read of one table, or of all, gave.
    fn check(&mut self, only: Option<u64>, records: &[Record]) {
        assert!(records.is_sorted_by(|a, b| a.sequence < b.sequence), "sequences changed order");
        for Record { table, sequence, data: found } in records {
            let record = (table.0, u64::from_be_bytes(*found.first_chunk().unwrap()));
            assert_eq!(*found, data(record.1), "record {sequence} changed");
            assert!(sequence.0 > self.deleted[table.0 as usize], "deleted record {sequence} is back");
            let is_new = self.possible.remove(&record);
            let before = self.known.insert(sequence.0, record);
            assert_eq!(before, (!is_new).then_some(record), "record {sequence} changed or is back");
        }
        for (&sequence, &(table, _)) in &self.known {
            let is_due =
                only.is_none_or(|only| only == table) && sequence > self.maybe_deleted[table as usize];
            let is_there = records.binary_search_by_key(&sequence, |record| record.sequence.0).is_ok();
            assert!(is_there || !is_due, "record {sequence} is lost");
        }
    }
}

struct Call {
    region: usize,
    table: u64,
    tags: Range<u64>,
    pending: Pending<Range<Sequence>>,
}

struct World {
    rng: Rng,
    sim: SimDisk,
    options: Options,
    oracles: [Oracle; REGIONS as usize],
    calls: VecDeque<Call>,
    next_tag: u64,
}

impl World {
    /// Opens the store and checks all that it holds.
    async fn open(&mut self, engine: Engine) -> Result<Store> {
        let store = self.options.clone().engine(engine).open(DIRECTORY).await?;
        for (id, oracle) in (0..).zip(&mut self.oracles) {
            let region = store.region(id)?;
            oracle.check(None, &collect(region.read_all()).await.into_iter().collect::<Result<Vec<_>>>()?);
            oracle.possible.clear();
            let status = region.status().await?;
            assert!(status.damage.is_empty(), "a crash left damage: {:?}", status.damage);
            assert!(status.last_sequence.unwrap_or_default().0 >= oracle.last(), "the counter is lost");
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
            let region = store.region(self.rng.u64(..REGIONS)).unwrap();
            if let Err(error) = self.step(&region).await {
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

    async fn step(&mut self, region: &Region) -> Result<()> {
        let (index, table) = (region.id().0 as usize, self.rng.u64(..TABLES));
        match self.rng.u8(..10) {
            0 | 1 => {
                let oracle = &mut self.oracles[index];
                let sequence = oracle.last().saturating_sub(self.rng.u64(..8));
                oracle.maybe_deleted[table as usize] = oracle.maybe_deleted[table as usize].max(sequence);
                region.delete_up_to(TableId(table), Sequence(sequence)).await?;
                oracle.deleted[table as usize] = oracle.deleted[table as usize].max(sequence);
            }
            2 => {
                self.finish_calls(0).await;
                let records = collect(region.read_range(TableId(table), ..)).await;
                self.oracles[index].check(Some(table), &records.into_iter().collect::<Result<Vec<_>>>()?);
            }
            _ => {
                let tags = self.next_tag..self.next_tag + self.rng.u64(1..4);
                self.next_tag = tags.end;
                self.oracles[index].possible.extend(tags.clone().map(|tag| (table, tag)));
                let pending = region.submit_batch(TableId(table), tags.clone().map(data)).await?;
                // Now and then the caller goes away.
                self.calls.extend((self.rng.u8(..12) > 0).then_some(Call {
                    region: index,
                    table,
                    tags,
                    pending,
                }));
            }
        }
        Ok(())
    }

    async fn finish_calls(&mut self, leave: usize) {
        while self.calls.len() > leave
            && let Some(Call { region, table, tags, pending }) = self.calls.pop_front()
        {
            let oracle = &mut self.oracles[region];
            match pending.await {
                Ok(sequences) => {
                    assert!(sequences.start.0 > oracle.last(), "sequence {} is back", sequences.start);
                    for (sequence, tag) in (sequences.start.0..sequences.end.0).zip(tags) {
                        oracle.possible.remove(&(table, tag));
                        oracle.known.insert(sequence, (table, tag));
                    }
                }
                Err(error) => excuse(&self.sim, &error),
            }
        }
    }
}

fn scenario(seed: u64, sabotage: Option<Sabotage>) -> u64 {
    let (mut rng, sim) = (Rng::with_seed(seed), SimDisk::any(seed));
    sim.sabotage(sabotage);
    let options = Options::new()
        .segment_bytes([3500, 4096, 8192, 32_768][rng.usize(..4)])
        .queue_bytes([1, 4000, 1 << 20][rng.usize(..3)])
        .open_segments(rng.usize(..3));
    let (oracles, calls) = Default::default();
    let mut world = World { rng: rng.fork(), sim: sim.clone(), options, oracles, calls, next_tag: 0 };
    seeds::crash_repeatedly(&sim, &mut rng, CRASHES_PER_SEED, || {
        simulate(&sim, async |engine| world.live(engine).await)
    });
    simulate(&sim, async |engine| {
        let store = world.open(engine).await.unwrap_or_else(|error| panic!("a crash left this: {error}"));
        store.close().await.unwrap();
    });
    for summary in (0..REGIONS).map(|region| survey(&sim, region)) {
        let is_torn = summary.segments.iter().any(|segment| !segment.torn_tail.is_empty());
        assert!(summary.problems.is_empty() && !is_torn, "a crash left damage: {summary:?}");
    }
    for name in sim.files().keys().filter_map(|path| path.file_name()?.to_str()?.strip_prefix("seg_")) {
        assert!(name.parse::<u64>().is_ok(), "HoraeDB would refuse seg_{name}");
    }
    CRASHES_PER_SEED
}

#[test]
fn simulation_keeps_every_promise() {
    seeds::run(1500, |seed| scenario(seed, None));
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
