//! Conversations recorded from Waltz, replayed over TLS.

use std::collections::{BTreeMap, HashMap};
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};

use rustls::{SupportedProtocolVersion, version};
use serde_json::Value;

use crate::common::{files, fixture, scratch, unpack};
use crate::raw::{ADMIN, DATA, Raw, dial_tls, tls_for};
use crate::served::{FREE_PORTS, Served, command};

fn bytes(hex: &Value) -> Vec<u8> {
    let hex = hex.as_str().unwrap();
    (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect()
}

/// The segments and indexes, without their creation times.
fn waltz_files(directory: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut found = files(directory);
    found
        .retain(|path, _| path.extension().is_some_and(|extension| extension == "seg" || extension == "idx"));
    found.values_mut().for_each(|bytes| bytes[4..12].fill(0));
    found
}

fn replay(name: &str, version: &'static SupportedProtocolVersion) {
    let file = std::fs::File::open(fixture(&format!("waltz/{name}.transcript.jsonl.gz"))).unwrap();
    let lines = BufReader::new(flate2::read::GzDecoder::new(file)).lines();
    let mut steps = lines.map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
    let (setup, directory) = (steps.next().unwrap(), scratch());
    let mut serve = command(&["serve", "--key", setup["key"].as_str().unwrap(), "--bind", "127.0.0.1"]);
    serve.args([
        "--partitions",
        &setup["partitions"].to_string(),
        "--segment-size",
        &setup["segment_size"].to_string(),
    ]);
    let node = Served::start(serve.args(FREE_PORTS).arg("--dir").arg(directory.path()));

    let (tls, mut connections) = (tls_for(directory.path(), version), HashMap::new());
    for (number, step) in steps.enumerate() {
        let name = step["conn"].as_str().unwrap();
        let connection = connections.entry(name.to_owned()).or_insert_with(|| {
            let (address, magic) =
                if name.starts_with("admin") { (node.admin, ADMIN) } else { (node.data, DATA) };
            Raw::greet(dial_tls(address, &tls), magic)
        });
        let (mut reply, expected) = (connection.call(&bytes(&step["send"])), bytes(&step["expect"]));
        if step["failure"] == true {
            reply.truncate(expected.len());
        }
        assert!(reply == expected, "step {number}, {}: {}", step["note"], String::from_utf8_lossy(&reply));
        assert_eq!(connection.stream.conn.protocol_version(), Some(version.version));
    }
    drop(connections);
    node.stop();

    let recorded = unpack(&format!("waltz/{name}.store.tar.gz"));
    let [ours, theirs] = [directory.path(), &recorded.path().join("store")].map(waltz_files);
    assert!(theirs.len() > 5);
    assert_eq!(ours.keys().collect::<Vec<_>>(), theirs.keys().collect::<Vec<_>>());
    for (path, bytes) in theirs {
        assert!(ours[&path] == bytes, "{} differs", path.display());
    }
    let [ours, theirs] = [directory.path(), &recorded.path().join("store")].map(|directory| {
        let node = Served::start(command(&["serve", "--plain"]).args(FREE_PORTS).arg("--dir").arg(directory));
        let key = setup["key"].as_str().unwrap().parse().unwrap();
        let options = galop::client::Options::new(key, setup["partitions"].as_u64().unwrap() as u32).plain();
        galop::block_on(async { options.connect_admin(node.admin).await?.partitions().await }).unwrap()
    });
    assert_eq!(ours, theirs, "the control files hold the same marks and flags");
}

#[test]
fn the_scripted_transcript_replays_over_tls_1_2_and_leaves_the_same_files() {
    replay("scripted", &version::TLS12);
}

#[test]
fn the_busy_transcript_replays_over_tls_1_3_and_leaves_the_same_files() {
    replay("busy", &version::TLS13);
}
