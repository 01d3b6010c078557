//! The log store under crashes. openraft's own suite runs from `tests/raft/`.

use std::io::Cursor;

use fastrand::Rng;
use openraft::storage::{RaftLogStorage, RaftLogStorageExt};
use openraft::{CommittedLeaderId, Entry, EntryPayload, LogId, RaftLogReader, StorageError, Vote};

use super::LogStore;
use crate::disk::sim::{Sabotage, SimDisk};
use crate::log::Options;
use crate::runtime::sim::simulate;
use crate::{Uuid, seeds};

openraft::declare_raft_types!(Config: D = Vec<u8>, R = ());

#[derive(Clone, Debug, Default, PartialEq)]
struct Model {
    vote: Option<Vote<u64>>,
    purged: Option<LogId<u64>>,
    committed: Option<LogId<u64>>,
    entries: Vec<LogId<u64>>,
}

fn log_id(term: u64, index: u64) -> LogId<u64> {
    LogId::new(CommittedLeaderId::new(term, 1), index)
}

fn entry(log_id: LogId<u64>) -> Entry<Config> {
    let mut rng = Rng::with_seed(log_id.leader_id.term << 32 | log_id.index);
    Entry { log_id, payload: EntryPayload::Normal(vec![rng.u8(..); rng.usize(..400)]) }
}

async fn observe(store: &mut LogStore<Config>) -> Result<Model, Box<StorageError<u64>>> {
    let (entries, state) = (store.try_get_log_entries(0..).await?, store.get_log_state().await?);
    assert!(entries.iter().all(|found| *found == entry(found.log_id)), "an entry has changed");
    assert_eq!(state.last_log_id, entries.last().map(|last| last.log_id).or(state.last_purged_log_id));
    let entries = entries.iter().map(|found| found.log_id).collect();
    let (vote, committed) = (store.read_vote().await?, store.read_committed().await?);
    Ok(Model { vote, purged: state.last_purged_log_id, committed, entries })
}

/// Makes one change, and returns whether it was acknowledged. `allowed` starts as the one state before
/// it, and ends as the states that a crash may now leave.
async fn change(store: &mut LogStore<Config>, rng: &mut Rng, term: u64, allowed: &mut Vec<Model>) -> bool {
    let mut model = allowed[0].clone();
    let first = model.purged.map_or(0, |purged| purged.index + 1);
    let end = first + model.entries.len() as u64;
    let result = match rng.u8(..12) {
        0..5 => {
            let ids: Vec<_> = (end..end + rng.u64(1..8)).map(|index| log_id(term, index)).collect();
            for id in &ids {
                model.entries.push(*id);
                allowed.push(model.clone());
            }
            store.blocking_append(ids.into_iter().map(entry)).await
        }
        5..7 => {
            let from = rng.u64(first..=end);
            while model.entries.pop_if(|last| last.index >= from).is_some() {
                allowed.push(model.clone());
            }
            store.truncate(log_id(term, from)).await
        }
        7 => {
            let through = log_id(term, rng.u64(first..end + 3));
            model.entries.retain(|id| id.index > through.index);
            allowed.push(Model { purged: Some(through), ..model });
            store.purge(through).await
        }
        8..10 => {
            let committed = model.entries.last().copied();
            allowed.push(Model { committed, ..model });
            store.save_committed(committed).await
        }
        _ => {
            allowed.push(Model { vote: Some(Vote::new(term, 2)), ..model });
            store.save_vote(&Vote::new(term, 2)).await
        }
    };
    if result.is_ok() {
        allowed.drain(..allowed.len() - 1);
    }
    result.is_ok()
}

fn scenario(seed: u64, sabotage: Option<Sabotage>) -> u64 {
    const CRASHES: u64 = 10;
    let (mut rng, sim, mut allowed, mut term) =
        (Rng::with_seed(seed), SimDisk::any(seed), vec![Model::default()], 0);
    sim.sabotage(sabotage);
    let mut changes = rng.fork();
    let mut live = |is_last: bool| {
        simulate(&sim, async |engine| {
            let options = Options::new().engine(engine).key(Uuid::nil()).segment_bytes(3000);
            let opened = async {
                let mut store = LogStore::open_with(options, "/raft").await.ok()?;
                Some((observe(&mut store).await.ok()?, store))
            };
            let Some((found, mut store)) = opened.await else {
                return assert!(
                    sim.is_dead() || (!is_last && sim.counters().faults > 0),
                    "the store is lost"
                );
            };
            assert!(allowed.contains(&found), "a change is lost: found {found:?}, not one of {allowed:?}");
            allowed = vec![found];
            while !is_last && change(&mut store, &mut changes, term, &mut allowed).await {
                term += 1;
            }
            term += 1;
        });
    };
    seeds::crash_repeatedly(&sim, &mut rng, CRASHES, || live(false));
    live(true);
    CRASHES
}

#[test]
fn simulation_keeps_every_vote_and_entry() {
    seeds::run(1500, |seed| scenario(seed, None));
}

#[test]
fn a_missing_data_sync_is_noticed() {
    assert!(seeds::first_failure(50, |seed| scenario(seed, Some(Sabotage::DataSync))).contains("is lost"));
}
