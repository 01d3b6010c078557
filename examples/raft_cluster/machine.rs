//! A state machine that keeps the committed lines in memory. After a restart the log refills it.

use std::io::Cursor;
use std::sync::{Arc, Mutex};

use openraft::storage::RaftStateMachine;
use openraft::{
    EmptyNode, Entry, EntryPayload, LogId, RaftSnapshotBuilder, Snapshot, SnapshotMeta, StorageError,
    StorageIOError, StoredMembership,
};

use crate::protocol::Config;

type Meta = SnapshotMeta<u64, EmptyNode>;
type Result<T> = std::result::Result<T, StorageError<u64>>;

#[derive(Clone, Default)]
pub struct Machine(pub Arc<Mutex<State>>);

#[derive(Default)]
pub struct State {
    pub lines: Vec<String>,
    applied: Meta,
    snapshot: Option<(Meta, Vec<u8>)>,
}

fn snapshot((meta, data): (Meta, Vec<u8>)) -> Snapshot<Config> {
    Snapshot { meta, snapshot: Box::new(Cursor::new(data)) }
}

impl RaftSnapshotBuilder<Config> for Machine {
    async fn build_snapshot(&mut self) -> Result<Snapshot<Config>> {
        let mut state = self.0.lock().unwrap();
        let data =
            serde_json::to_vec(&state.lines).map_err(|cause| StorageIOError::write_snapshot(None, &cause))?;
        let meta = Meta { snapshot_id: format!("{:?}", state.applied.last_log_id), ..state.applied.clone() };
        Ok(snapshot(state.snapshot.insert((meta, data)).clone()))
    }
}

impl RaftStateMachine<Config> for Machine {
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> Result<(Option<LogId<u64>>, StoredMembership<u64, EmptyNode>)> {
        let applied = self.0.lock().unwrap().applied.clone();
        Ok((applied.last_log_id, applied.last_membership))
    }

    async fn apply<I: IntoIterator<Item = Entry<Config>>>(&mut self, entries: I) -> Result<Vec<()>> {
        let mut state = self.0.lock().unwrap();
        let apply = |Entry { log_id, payload }| {
            state.applied.last_log_id = Some(log_id);
            match payload {
                EntryPayload::Blank => {}
                EntryPayload::Normal(line) => state.lines.push(line),
                EntryPayload::Membership(members) => {
                    state.applied.last_membership = StoredMembership::new(Some(log_id), members)
                }
            }
        };
        Ok(entries.into_iter().map(apply).collect())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn begin_receiving_snapshot(&mut self) -> Result<Box<Cursor<Vec<u8>>>> {
        Ok(Box::default())
    }

    async fn install_snapshot(&mut self, meta: &Meta, data: Box<Cursor<Vec<u8>>>) -> Result<()> {
        let lines = serde_json::from_slice(data.get_ref())
            .map_err(|cause| StorageIOError::read_snapshot(None, &cause))?;
        *self.0.lock().unwrap() =
            State { lines, applied: meta.clone(), snapshot: Some((meta.clone(), data.into_inner())) };
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> Result<Option<Snapshot<Config>>> {
        Ok(self.0.lock().unwrap().snapshot.clone().map(snapshot))
    }
}
