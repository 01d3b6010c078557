//! Clients that outlive the broker, and what they have been promised.
//!
//! Idempotent producers and a consumer use one lasting topic. Beside them, an administrator creates, fills, grows
//! and deletes another, whose partitions are therefore used again and again.

use std::collections::VecDeque;

use bytes::Bytes;
use fastrand::Rng;
use futures_util::future::{join_all, join3};

use super::caller::{Answer, Caller};
use crate::disk::sim::SimDisk;
use crate::runtime::Engine;
use crate::seeds;
use crate::wire::kafka::Code;
use crate::wire::kafka::records::Producer;

const LASTING: &str = "lasting";
const PASSING: &str = "passing";
const PARTITIONS: i32 = 2;
const GROUP: &str = "readers";
const ROUNDS: usize = 25;
/// As in Kafka's clients.
const BATCHES_IN_FLIGHT: usize = 5;

pub(super) struct World {
    sim: SimDisk,
    writers: Vec<Writer>,
    readers: Vec<Reader>,
    administrator: Administrator,
}

/// An idempotent producer's dealings with one partition.
struct Writer {
    rng: Rng,
    index: i32,
    next: Producer,
    /// The batches that it will send again, each with the offset in an answer that it took to be lost.
    unanswered: VecDeque<(Option<Producer>, Vec<Bytes>, Option<u64>)>,
    acknowledged: Vec<(u64, Vec<Bytes>)>,
}

struct Reader {
    index: i32,
    seen: Vec<Bytes>,
    committed: i64,
}

struct Administrator {
    rng: Rng,
    /// It goes up with each creation, and is in every record and offset.
    generation: i64,
    /// How many partitions the topic has, and how many if the last call took effect after all.
    counts: [i32; 2],
    acknowledged: Vec<(i32, u64, Vec<Bytes>)>,
    has_committed: bool,
}

/// Asserts that an injected fault explains an error.
fn excused<T>(sim: &SimDisk, answer: Answer<T>) -> Option<T> {
    let of_disk = [Code::KafkaStorageError, Code::CoordinatorNotAvailable, Code::OutOfOrderSequenceNumber];
    let is_excused =
        |code| of_disk.map(|it| it as i16).contains(&code) && (sim.is_dead() || sim.counters().faults > 0);
    answer.inspect_err(|&code| assert!(is_excused(code), "a crash left error {code}")).ok()
}

fn assert_stored(stored: &[Bytes], offset: u64, values: &[Bytes]) {
    let found = stored.iter().skip(offset as usize).take(values.len());
    assert!(found.eq(values), "the batch at offset {offset} is lost");
}

impl Writer {
    fn add_batches(&mut self, is_idempotent: bool) {
        for _ in self.unanswered.len()..self.rng.usize(1..=BATCHES_IN_FLIGHT) {
            let (Producer { id, sequence, .. }, count) = (self.next, self.rng.i32(1..5));
            let value = |place| format!("{id} {sequence} {place}{:1$}", "", self.rng.usize(..300)).into();
            let values = (0..count).map(value).collect();
            self.unanswered.push_back((is_idempotent.then_some(self.next), values, None));
            self.next = self.next.after(count);
        }
    }

    async fn send_all(&mut self, sim: &SimDisk, caller: &Caller, loses_answers: bool) {
        let mut answers = Vec::new();
        for (producer, values, _) in &self.unanswered {
            answers.push(caller.send((LASTING, self.index), *producer, values).await);
        }
        for (answer, (.., earlier)) in join_all(answers).await.into_iter().zip(&mut self.unanswered) {
            if let Some(offset) = excused(sim, answer) {
                assert_eq!(*earlier.get_or_insert(offset), offset, "a retry was stored twice");
            }
        }
        while let Some((_, values, Some(offset))) = self.unanswered.front().cloned()
            && !(loses_answers && self.rng.u8(..6) == 0)
        {
            self.acknowledged.push((offset, values));
            self.unanswered.pop_front();
        }
    }
}

impl Reader {
    async fn check(&self, sim: &SimDisk, caller: &Caller) {
        let committed = caller.committed(GROUP, (LASTING, self.index)).await;
        assert!((self.committed..=self.seen.len() as i64).contains(&committed), "a committed offset is lost");
        if let Some(stored) = excused(sim, caller.fetch((LASTING, self.index), 0).await) {
            assert!(stored.starts_with(&self.seen), "a record that was fetched is lost");
        }
    }

    async fn read_on(&mut self, sim: &SimDisk, caller: &Caller) -> Option<()> {
        self.seen.extend(excused(sim, caller.fetch((LASTING, self.index), self.seen.len() as u64).await)?);
        excused(sim, caller.commit(GROUP, (LASTING, self.index), self.seen.len() as i64).await)?;
        self.committed = self.seen.len() as i64;
        Some(())
    }
}

impl Administrator {
    async fn check(&mut self, sim: &SimDisk, caller: &Caller) {
        let count = caller.partition_count(PASSING);
        assert!(self.counts.contains(&count), "a change is lost: {count} partitions, not {:?}", self.counts);
        self.counts = [count; 2];
        let committed = caller.committed(GROUP, (PASSING, 0)).await;
        let is_due = self.has_committed && count > 0;
        assert!(committed == self.generation || (committed == -1 && !is_due), "a committed offset is lost");
        for index in 0..count {
            let Some(stored) = excused(sim, caller.fetch((PASSING, index), 0).await) else { continue };
            let whole = stored.chunks(3).all(|batch| batch == self.batch());
            assert!(whole, "a part of a batch is lost, or a deleted topic's record is back");
            for (_, offset, values) in self.acknowledged.iter().filter(|(it, ..)| *it == index) {
                assert_stored(&stored, *offset, values);
            }
        }
    }

    fn batch(&self) -> Vec<Bytes> {
        (0..3).map(|place| format!("{} {place:400}", self.generation).into()).collect()
    }

    /// After a failure it must stop, since only a restart settles what became of the call.
    async fn step(&mut self, sim: &SimDisk, caller: &Caller) -> Option<()> {
        let count = self.counts[0];
        match self.rng.u8(..8) {
            _ if count == 0 => {
                (self.generation, self.has_committed) = (self.generation + 1, false);
                self.acknowledged.clear();
                self.counts[1] = self.rng.i32(1..3);
                excused(sim, caller.create(PASSING, self.counts[1]).await)?;
            }
            0 | 1 => {
                self.counts[1] = 0;
                excused(sim, caller.delete(PASSING).await)?;
            }
            2 => {
                self.counts[1] = count + 1;
                excused(sim, caller.grow(PASSING, count + 1).await)?;
            }
            3 => {
                excused(sim, caller.commit(GROUP, (PASSING, 0), self.generation).await)?;
                self.has_committed = true;
            }
            _ => {
                let (index, values) = (self.rng.i32(0..count), self.batch());
                let offset = excused(sim, caller.produce((PASSING, index), None, &values).await)?;
                self.acknowledged.push((index, offset, values));
            }
        }
        self.counts[0] = self.counts[1];
        Some(())
    }
}

impl World {
    pub fn new(rng: &mut Rng, sim: &SimDisk) -> Self {
        let writer = |id: i64| Writer {
            rng: rng.fork(),
            index: id as i32 % PARTITIONS,
            // Some soon pass the highest sequence number.
            next: Producer { id, epoch: 0, sequence: if id == 0 { i32::MAX - 20 } else { 0 } },
            unanswered: VecDeque::new(),
            acknowledged: Vec::new(),
        };
        Self {
            sim: sim.clone(),
            writers: (0..3).map(writer).collect(),
            readers: (0..PARTITIONS).map(|index| Reader { index, seen: Vec::new(), committed: -1 }).collect(),
            administrator: Administrator {
                rng: rng.fork(),
                generation: 0,
                counts: [0; 2],
                acknowledged: Vec::new(),
                has_committed: false,
            },
        }
    }

    /// Starts the broker, and checks what it has kept.
    async fn start(&mut self, engine: Engine) -> Option<Caller> {
        let caller = Caller(
            super::open(&self.sim, engine).await.inspect_err(|error| seeds::excuse(&self.sim, error)).ok()?,
        );
        if caller.partition_count(LASTING) == 0 {
            assert!(
                self.writers.iter().all(|it| it.unanswered.is_empty() && it.acknowledged.is_empty()),
                "a topic is lost"
            );
            excused(&self.sim, caller.create(LASTING, PARTITIONS).await)?;
        }
        for reader in &self.readers {
            reader.check(&self.sim, &caller).await;
        }
        self.administrator.check(&self.sim, &caller).await;
        Some(caller)
    }

    pub async fn live(&mut self, engine: Engine, is_idempotent: bool) {
        let Some(caller) = &self.start(engine).await else { return };
        let sim = &self.sim;
        let rounds = || (0..ROUNDS).take_while(|_| !sim.is_dead());
        let write = async |writer: &mut Writer| {
            for _ in rounds() {
                writer.add_batches(is_idempotent);
                writer.send_all(sim, caller, is_idempotent).await;
            }
        };
        let read = async |reader: &mut Reader| {
            for _ in rounds() {
                reader.read_on(sim, caller).await;
            }
        };
        let administer = async {
            for _ in rounds() {
                self.administrator.step(sim, caller).await?;
            }
            Some(())
        };
        join3(
            join_all(self.writers.iter_mut().map(write)),
            join_all(self.readers.iter_mut().map(read)),
            administer,
        )
        .await;
    }

    /// On a sound disk, sends what is unanswered, and checks that the log has each batch once and in order.
    pub async fn finish(mut self, engine: Engine) {
        let caller = self.start(engine).await.expect("a crash left a broker that does not start");
        for writer in &mut self.writers {
            writer.send_all(&self.sim, &caller, false).await;
            assert!(writer.unanswered.is_empty(), "a crash left a producer stuck");
            assert!(writer.acknowledged.is_sorted_by_key(|(offset, _)| offset), "batches are reordered");
        }
        for index in 0..PARTITIONS {
            let (stored, mut count) = (caller.fetch((LASTING, index), 0).await.unwrap(), 0);
            for (offset, values) in
                self.writers.iter().filter(|it| it.index == index).flat_map(|it| &it.acknowledged)
            {
                assert_stored(&stored, *offset, values);
                count += values.len();
            }
            assert_eq!(stored.len(), count, "a retry was stored twice");
        }
        let state = caller.0.catalog.state().clone();
        assert!(
            state.topics.values().all(|it| [LASTING, PASSING].contains(&&*it.name)),
            "a deleted topic is back"
        );
        assert!(state.unwiped.is_empty(), "a deleted topic still takes space");
        caller.0.store.close().await.unwrap();
    }
}
