//! The real engine under random work, faults and crashes, checked against the oracle.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::Waker;

use fastrand::Rng;
use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, MaybeDone, maybe_done};

use super::oracle::{Answer, Op, Oracle, record};
use super::{DIRECTORY, options, read_offline, verify_offline, with_ring};
use crate::commit::journal::planted::{FAULT, Fault};
use crate::disk::sim::{Crash, Sabotage, SimDisk};
use crate::format::journal::Header;
use crate::log::{Options, Partition, Store};
use crate::runtime::sim::simulate;
use crate::runtime::{Engine, poll_blocking, yield_to_tasks};
use crate::{Error, Result, SessionId, TransactionId, seeds};

const CRASHES_PER_SEED: u64 = 10;

/// A request in flight. Its future is `None` once its caller has dropped it.
struct Call {
    partition: usize,
    session: Option<u64>,
    op: Op,
    future: Option<MaybeDone<LocalBoxFuture<'static, Result<Answer>>>>,
}

struct World {
    rng: Rng,
    sim: SimDisk,
    options: Options,
    oracles: Vec<Oracle>,
    calls: VecDeque<Call>,
    next_tag: u64,
    session: u64,
    /// Of every hundred calls, so many at least are appends. A ring wraps only if there are few others.
    append_share: u8,
    seen: Seen,
}

/// How often the simulation got into situations that it must cover.
#[derive(Clone, Copy, Debug, Default)]
struct Seen {
    commits_by_the_caller: u64,
    wrapped_rings: u64,
    grown_rings: u64,
    failed_checkpoints: u64,
    /// Crashes after which a journal held records that at least three partitions lacked.
    shared_replays: u64,
}

impl World {
    fn new(seed: u64, sim: &SimDisk, options: Options) -> Self {
        let mut rng = Rng::with_seed(seed);
        Self {
            append_share: [0, 0, 90][rng.usize(..3)],
            rng,
            sim: sim.clone(),
            oracles: (0..options.partitions.unwrap_or(1)).map(|_| Oracle::default()).collect(),
            options,
            calls: VecDeque::new(),
            next_tag: 0,
            session: 1,
            seen: Seen::default(),
        }
    }

    fn look_at_journals(&mut self) {
        let files = self.sim.files().into_iter().filter(|(path, _)| path.extension().unwrap() == "journal");
        for extent in files.filter_map(|(_, bytes)| Some(Header::decode(bytes.get(..4096)?).ok()?.extent)) {
            self.seen.wrapped_rings += u64::from(extent.start > extent.sectors);
            self.seen.grown_rings += u64::from(extent.sectors * 512 > self.options.journal_sizes.first_bytes);
        }
    }

    /// Opens the store and checks all that it holds. An error is the injected fault that got in the way.
    async fn open(&mut self, engine: Engine) -> Result<Store> {
        // The machine may have another number of cores each time.
        let options =
            Options { journals: Some(self.rng.u32(..5).saturating_sub(1).max(1)), ..self.options.clone() };
        let store = options.engine(engine).open(DIRECTORY).await?;
        for (log, oracle) in store.partitions().zip(&mut self.oracles) {
            log.assign().await?;
            let status = log.status().await?;
            oracle.reopened(&status);
            let records = log.read_batch(.., usize::MAX).await;
            oracle.note(
                None,
                &Op::Read { ids: status.first_id.0..status.next_id.0 },
                Some(records.map(Answer::Records)),
            );
        }
        Ok(store)
    }

    async fn live(&mut self, engine: Engine) {
        let store = match self.open(engine).await {
            Ok(store) => store,
            Err(Error::Io { .. } | Error::DiskFull { .. } | Error::Stopped { .. })
                if self.sim.is_dead() || self.sim.counters().faults > 0 =>
            {
                return;
            }
            Err(error) => panic!("a crash left a store that does not open: {error}"),
        };
        let depth = self.rng.usize(1..12);
        for _ in 0..self.rng.u32(..60 + u32::from(self.append_share)) {
            if self.sim.is_dead() {
                break;
            }
            self.start_call(&store).await;
            // A ring grows only if little time passes between its checkpoints.
            self.sim.advance_clock(std::time::Duration::from_millis(self.rng.u64(..150)));
            for _ in 0..self.rng.u32(..4) {
                yield_to_tasks().await;
            }
            if self.rng.u8(..12) == 0 && !self.calls.is_empty() {
                let dropped = self.rng.usize(..self.calls.len());
                self.calls[dropped].future = None;
            }
            self.finish_calls(depth).await;
        }
        if self.rng.u8(..6) == 0 {
            let _ = store.close().await;
        }
        // What was answered before the crash counts, also behind a call that was not.
        while let Some(call) = self.calls.pop_front() {
            self.note(call);
        }
    }

    async fn finish_calls(&mut self, leave: usize) {
        while self.calls.len() > leave
            && let Some(mut call) = self.calls.pop_front()
        {
            if let Some(future) = &mut call.future {
                future.await;
            }
            self.note(call);
        }
    }

    fn note(&mut self, Call { partition, session, op, future }: Call) {
        let outcome = future.and_then(|mut future| {
            (&mut future).now_or_never();
            Pin::new(&mut future).take_output()
        });
        let is_checkpoints =
            |cause: &Error| matches!(cause, Error::Io { action: "sync", .. }) && !self.sim.is_dead();
        if let (Op::Append { .. }, Some(Err(Error::Stopped { cause }))) = (&op, &outcome) {
            self.seen.failed_checkpoints += u64::from(is_checkpoints(cause));
        }
        self.oracles[partition].note(session, &op, outcome);
    }

    async fn start_call(&mut self, store: &Store) {
        let partition = self.rng.usize(..self.oracles.len());
        self.session += u64::from(self.rng.u8(..16 + self.append_share) == 0);
        let stale = self.session.saturating_sub(1);
        let session = [None, Some(stale), Some(self.session), Some(self.session), Some(self.session)]
            [self.rng.usize(..5)];
        let log = store.partition(partition as u32).unwrap();
        let (op, future) = self.choose(
            session.map_or(log.clone(), |session| log.session(SessionId(session))),
            self.oracles[partition].end(),
        );
        let mut future = maybe_done(future);
        if self.rng.u8(..3) == 0 {
            // As `block_on` does it, so that this thread may commit. No other task runs meanwhile.
            let barriers = self.sim.counters().barriers;
            let _ = poll_blocking(Pin::new(&mut future), Waker::noop());
            self.seen.commits_by_the_caller += self.sim.counters().barriers - barriers;
        } else {
            (&mut future).now_or_never();
        }
        // It is two requests, which must not have others between them.
        let is_reassign = matches!(op, Op::Reassign { .. });
        self.calls.push_back(Call {
            partition,
            session: session.filter(|_| !is_reassign),
            op,
            future: Some(future),
        });
        if is_reassign {
            self.finish_calls(0).await;
        }
    }

    fn choose(&mut self, log: Partition, end: u64) -> (Op, LocalBoxFuture<'static, Result<Answer>>) {
        fn call(
            op: Op,
            future: impl Future<Output = Result<Answer>> + 'static,
        ) -> (Op, LocalBoxFuture<'static, Result<Answer>>) {
            // The runtime's budget must not put off the first poll, which fixes the order.
            (op, tokio::task::coop::unconstrained(future).boxed_local())
        }
        let reach = if self.rng.u8(..4) == 0 { end } else { end.min(12) };
        let id = end + 2 - self.rng.u64(..=reach + 2);
        let first_id = |id: Result<TransactionId>| Ok(Answer::Id(id?.0));
        match if self.rng.u8(..100) < self.append_share { 0 } else { self.rng.u8(..100) } {
            0..62 => {
                let count = match self.rng.u8(..60) {
                    0 => self.rng.u64(1..500),
                    1..20 => self.rng.u64(1..12),
                    _ => 1,
                };
                let tags = self.next_tag..self.next_tag + count;
                self.next_tag = tags.end;
                call(Op::Append { tags: tags.clone() }, async move {
                    let ids = match count {
                        1 => log.append(record(tags.start)).await.map(|id| id..id.next())?,
                        _ => log.append_batch(tags.map(record)).await?,
                    };
                    Ok(Answer::Ids(ids.start.0..ids.end.0))
                })
            }
            62..74 => {
                let ids = id..id + self.rng.u64(1..40);
                let range = TransactionId(ids.start)..TransactionId(ids.end);
                call(
                    Op::Read { ids },
                    async move { log.read_batch(range, usize::MAX).await.map(Answer::Records) },
                )
            }
            74..81 => {
                call(Op::LastId, async move { Ok(Answer::Id(log.last_id().await?.map_or(0, |id| id.0 + 1))) })
            }
            81..89 => {
                call(
                    Op::Truncate { from: id },
                    async move { first_id(log.truncate(TransactionId(id)).await) },
                )
            }
            89..93 => {
                let at_most = id.saturating_sub(self.rng.u64(..40));
                call(Op::Purge { at_most, skips: false }, async move {
                    first_id(log.purge_before(TransactionId(at_most)).await)
                })
            }
            93 => call(Op::Purge { at_most: id + 9, skips: true }, async move {
                first_id(log.skip_to(TransactionId(id + 9)).await)
            }),
            94..99 => {
                let mark = TransactionId(self.next_tag * 10 + 1000);
                call(Op::Mark, async move { log.set_low_water_mark(mark).await.map(|()| Answer::Done) })
            }
            _ => {
                let delete = self.rng.bool();
                call(Op::Reassign { delete }, async move {
                    if delete { log.unassign_and_delete().await } else { log.unassign().await }?;
                    log.assign().await.map(|()| Answer::Done)
                })
            }
        }
    }

    /// After a last, quiet life the files must be sound, and read the same offline.
    fn finish(mut self, had_faults: bool) -> Seen {
        let sim = self.sim.clone();
        // Readers must find every acknowledged record before anything is replayed.
        if sim.files().contains_key(&super::file("waltz-storage.ctl")) {
            for (partition, oracle) in (0..).zip(&self.oracles) {
                oracle.found_offline(read_offline(&sim, partition).unwrap());
            }
            let problems = verify_offline(&sim).unwrap().problems;
            let lacking = problems.iter().filter(|error| matches!(error, Error::Unclean { .. }));
            self.seen.shared_replays += u64::from(lacking.count() >= 3);
        }
        let ranges = simulate(&sim, async |engine| {
            let store = self
                .open(engine)
                .await
                .unwrap_or_else(|error| panic!("a crash left a store that does not open: {error}"));
            let mut ranges = Vec::new();
            for log in store.partitions() {
                ranges.push(log.status().await.map(|status| status.first_id.0..status.next_id.0).unwrap());
            }
            store.close().await.unwrap();
            ranges
        });
        for (partition, (oracle, ids)) in self.oracles.iter_mut().zip(ranges).enumerate() {
            let records = read_offline(&sim, partition as u32).unwrap().into_iter().collect::<Result<_>>();
            oracle.note(None, &Op::Read { ids: ids.start..u64::MAX }, Some(records.map(Answer::Records)));
        }
        let report = verify_offline(&sim).unwrap();
        // A failed write may have dropped index entries that the cache went on showing.
        let is_excused = |error: &Error| {
            had_faults && matches!(error, Error::Damaged(damage) if damage.path.extension().unwrap() == "idx")
        };
        assert!(
            report.problems.iter().all(is_excused) && report.torn_tails.is_empty(),
            "a crash left damage: {report:?}"
        );
        let is_journal = |path: &std::path::PathBuf| path.to_str().unwrap().contains("journal");
        assert_eq!(
            sim.files().into_keys().find(is_journal),
            None,
            "a crash left a journal that was not replayed"
        );
        self.seen
    }
}

fn scenario(seed: u64, sabotage: Option<Sabotage>) -> Seen {
    let (mut rng, sim) = (Rng::with_seed(seed), SimDisk::any(seed));
    sim.sabotage(sabotage);
    let partitions = [1, 1, 2, 2, 5, 9][rng.usize(..6)];
    let options = with_ring(options(), [0, 16 << 10, 16 << 10, 32 << 10, 128 << 10][rng.usize(..5)])
        .partitions(partitions)
        .segment_bytes([2000, 6000, 30_000, 400_000][rng.usize(..4)])
        .queue_bytes([1, 4000, 1 << 20][rng.usize(..3)])
        .open_segments(rng.usize(..3));
    // With so few descriptors, partitions take turns to have their last segments open.
    let options = Options { descriptor_limit: (rng.u8(..3) == 0).then_some(1), ..options };
    let (mut world, most_steps) = (World::new(rng.u64(..), &sim, options), 500 + 80 * u64::from(partitions));
    let is_faulty = seeds::crash_repeatedly_within(&sim, &mut rng, CRASHES_PER_SEED, most_steps, || {
        simulate(&sim, async |engine| world.live(engine).await);
        world.look_at_journals();
    });
    world.finish(is_faulty)
}

fn crashes(seed: u64, sabotage: Option<Sabotage>) -> u64 {
    scenario(seed, sabotage);
    CRASHES_PER_SEED
}

#[test]
fn simulation_keeps_every_promise() {
    seeds::run(4000, |seed| crashes(seed, None));
}

#[test]
fn the_simulation_reaches_the_journals_hard_cases() {
    let counts = |seen: Seen| {
        let Seen { commits_by_the_caller, wrapped_rings, grown_rings, failed_checkpoints, shared_replays } =
            seen;
        [commits_by_the_caller, wrapped_rings, grown_rings, failed_checkpoints, shared_replays]
    };
    let mut totals = [0; 5];
    let reaches_all = (0..400).any(|seed| {
        totals.iter_mut().zip(counts(scenario(seed, None))).for_each(|(total, count)| *total += count);
        totals.iter().all(|&total| total >= 3)
    });
    assert!(reaches_all, "{totals:?}");
}

#[test]
fn a_seed_replays_exactly() {
    let run = || {
        let sim = SimDisk::any(5);
        let mut world = World::new(5, &sim, with_ring(options(), 32 << 10).partitions(3).segment_bytes(3000));
        for _ in 0..5 {
            simulate(&sim, async |engine| world.live(engine).await);
            sim.restart(Crash::Power);
        }
        (sim.files(), sim.counters())
    };
    assert!(run() == run());
}

fn assert_noticed(sabotage: Option<Sabotage>) {
    let message = seeds::first_failure(200, |seed| crashes(seed, sabotage));
    assert!(
        ["lost", " back", "is there", "changed", "a crash left"].iter().any(|sign| message.contains(sign)),
        "{message}"
    );
}

#[test]
fn a_fault_planted_in_the_replay_is_noticed() {
    for fault in [Fault::IgnoreReleases, Fault::DropLongEntries] {
        FAULT.set(Some(fault));
        assert_noticed(None);
    }
    FAULT.set(None);
}

#[test]
fn a_missing_data_sync_is_noticed() {
    assert_noticed(Some(Sabotage::DataSync));
}

#[test]
fn a_missing_directory_sync_is_noticed() {
    assert_noticed(Some(Sabotage::DirectorySync));
}

#[test]
fn an_uncleared_tail_is_noticed() {
    assert_noticed(Some(Sabotage::ClearTail));
}
