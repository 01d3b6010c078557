//! Stores that real Waltz wrote.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use galop::log::{Inspector, Options};
use galop::{Uuid, block_on};

use crate::common::{files, json_fixture, scratch, sha256, unpack};
use crate::read_all;

/// The segments and indexes, without the creation times in their headers.
fn segments(store: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut files = files(store);
    files.retain(|path, _| path.extension().is_some_and(|kind| kind == "seg" || kind == "idx"));
    files.values_mut().for_each(|bytes| bytes[4..12].fill(0));
    files
}

fn opens_and_is_written_the_same(name: &str, segment_bytes: u64) {
    let (unpacked, expected) =
        (unpack(&format!("waltz/{name}.store.tar.gz")), json_fixture(&format!("waltz/{name}.expected.json")));
    let (original, copy) = (unpacked.path().join("store"), scratch());
    let before = files(&original);
    assert!(Inspector::open(&original).unwrap().verify(|_| ()).unwrap().problems.is_empty());

    let key: Uuid = expected["key"].as_str().unwrap().parse().unwrap();
    let options = Options::new()
        .key(key)
        .partitions(expected["partitions"].as_u64().unwrap() as u32)
        .assigned(false)
        .segment_bytes(segment_bytes);
    block_on(async {
        let (store, rewritten) =
            (options.open(&original).await.unwrap(), options.open(copy.path()).await.unwrap());
        for (log, target) in store.partitions().zip(rewritten.partitions()) {
            let (status, expected) =
                (log.status().await.unwrap(), &expected["assigned"][log.id().to_string()]);
            assert_eq!(status.assigned, !expected.is_null());
            if !status.assigned {
                continue;
            }
            let (records, info) = (read_all(&log).await, status.session_info);
            let signed = |value: Option<u64>| value.map_or(-1, |value| value as i64);
            let found = serde_json::json!({
                "available": status.available,
                "session": signed(info.session.map(|id| id.0)),
                "low_water_mark": signed(info.low_water_mark.map(|id| id.0)),
                "local_low_water_mark": signed(info.local_low_water_mark.map(|id| id.0)),
                "max_id": signed(log.last_id().await.unwrap().map(|id| id.0)),
                "data_sha256": sha256(&records.iter().flat_map(|record| record.data.to_vec()).collect::<Vec<_>>()),
            });
            assert_eq!(&found, expected);
            target.assign().await.unwrap();
            target.append_batch(records).await.unwrap();
        }
        store.close().await.and(rewritten.close().await).unwrap();
    });

    let mut after = files(&original);
    for name in ["galop.ctl", "galop.inventory"] {
        after.remove(Path::new(name)).unwrap();
    }
    after.retain(|path, _| path.extension().unwrap() != "time");
    assert!(after == before, "opening changed Waltz's files");
    assert!(segments(copy.path()) == segments(&original));
}

#[test]
fn the_scripted_store() {
    opens_and_is_written_the_same("scripted", 4096);
}

#[test]
fn the_busy_store() {
    opens_and_is_written_the_same("busy", 40_000);
}
