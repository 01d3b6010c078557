//! The openraft log store: openraft's own suite, and the example's cluster under kills.
#![cfg(all(feature = "openraft", feature = "cli"))]

#[path = "../../examples/raft_cluster/cluster.rs"]
mod cluster;
#[path = "../common/mod.rs"]
mod common;
#[path = "../../examples/raft_cluster/machine.rs"]
mod machine;
#[path = "../../examples/raft_cluster/protocol.rs"]
mod protocol;

use galop::raft::LogStore;
use galop::{Error, block_on};
use openraft::EntryPayload::Normal;
use openraft::storage::{RaftLogStorage, RaftLogStorageExt};
use openraft::testing::{StoreBuilder, Suite};
use openraft::{CommittedLeaderId, Entry, LogId, StorageError, StorageHelper, Vote};
use tempfile::TempDir;

use crate::cluster::Cluster;
use crate::machine::Machine;
use crate::protocol::Config;

struct Builder;

impl StoreBuilder<Config, LogStore<Config>, Machine, TempDir> for Builder {
    async fn build(&self) -> Result<(TempDir, LogStore<Config>, Machine), StorageError<u64>> {
        let directory = common::scratch();
        let store = LogStore::open(directory.path()).await.unwrap();
        Ok((directory, store, Machine::default()))
    }
}

#[test]
fn openrafts_storage_suite_passes() {
    Suite::test_all(Builder).unwrap();
}

#[tokio::test]
async fn a_restarted_leader_applies_all_that_it_answered_before_it_serves_a_read() {
    let (directory, leader) = (common::scratch(), CommittedLeaderId::new(3, 1));
    let entry = |index| Entry { log_id: LogId::new(leader, index), payload: Normal(index.to_string()) };
    let mut store = LogStore::<Config>::open(directory.path()).await.unwrap();
    store.save_vote(&Vote::new_committed(3, 1)).await.unwrap();
    store.blocking_append((0..4).map(entry)).await.unwrap();
    store.save_committed(Some(LogId::new(leader, 2))).await.unwrap();
    drop(store);

    let (mut store, mut machine) =
        (LogStore::<Config>::open(directory.path()).await.unwrap(), Machine::default());
    let state = StorageHelper::new(&mut store, &mut machine).get_initial_state().await.unwrap();
    assert_eq!(state.committed, Some(LogId::new(leader, 2)));
    assert_eq!(machine.0.lock().unwrap().lines, ["0", "1", "2"]);
}

#[test]
fn another_programs_store_is_refused() {
    let directory = common::scratch();
    let store = block_on(galop::log::Options::new().partitions(2).open(directory.path())).unwrap();
    block_on(store.partition(1).unwrap().append("not a vote")).unwrap();
    drop(store);
    assert!(matches!(block_on(LogStore::<Config>::open(directory.path())), Err(Error::Mismatch { .. })));
}

#[tokio::test]
async fn killing_the_leader_loses_no_committed_entry() {
    let (directory, mut committed) = (common::scratch(), Vec::new());
    let mut cluster = Cluster::start(&common::example("raft_cluster"), directory.path()).unwrap();
    let mut down = None;
    for round in 0..3 {
        let mut leader = 0;
        for number in 0..15 {
            committed.push(format!("{round}.{number}"));
            leader = cluster.write(committed.last().unwrap()).await.unwrap();
        }
        // The node that was down lacks this round, so only one survivor's disk has it.
        cluster.kill(leader);
        if let Some(id) = down.replace(leader) {
            cluster.restart(id).unwrap();
        }
    }
    // With every process gone, nothing can come from memory.
    drop(cluster);
    let cluster = Cluster::start(&common::example("raft_cluster"), directory.path()).unwrap();
    let mut lines = cluster.read().await.unwrap();
    lines.dedup();
    assert_eq!(lines, committed);
}
