//! One member's log from the `raft_cluster` example.

use std::io::Cursor;

use galop::block_on;
use galop::raft::LogStore;
use openraft::storage::RaftLogStorage;
use openraft::{EntryPayload, RaftLogReader};

use crate::each_release;

openraft::declare_raft_types!(Config: D = String, R = (), Node = openraft::EmptyNode);

#[test]
fn the_store_of_each_release_opens_whole() {
    for unpacked in each_release("raft") {
        block_on(async {
            let mut store = LogStore::<Config>::open(unpacked.path().join("store")).await.unwrap();
            let payloads: Vec<_> = store
                .try_get_log_entries(0..)
                .await
                .unwrap()
                .into_iter()
                .map(|entry| entry.payload)
                .collect();
            assert!(
                matches!(&payloads[0], EntryPayload::Membership(members) if members.voter_ids().eq([1, 2, 3]))
            );
            let lines = payloads.iter().filter_map(|payload| {
                if let EntryPayload::Normal(line) = payload { Some(line.as_str()) } else { None }
            });
            assert!(lines.eq(["before the crash", "after the crash"]));
            assert!(store.read_vote().await.unwrap().unwrap().committed);
        });
    }
}
