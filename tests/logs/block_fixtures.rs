//! Files that RocksDB and LevelDB wrote, against what RocksDB 11.1.2 makes of them.

use futures_util::StreamExt;
use galop::block_log::{Dropped, Event, Inspector, Loss, Operation, Options, Record, Recovery, Store};
use galop::{Error, LogNumber, Sequence, block_on};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::common::{scratch, sha256};
use crate::{Case, list, number};

pub const MODES: [(Recovery, &str, &str); 4] = [
    (Recovery::TolerateTail, "TolerateCorruptedTailRecords", "tolerate-tail"),
    (Recovery::Absolute, "AbsoluteConsistency", "absolute"),
    (Recovery::PointInTime, "PointInTimeRecovery", "point-in-time"),
    (Recovery::SkipCorrupt, "SkipAnyCorruptedRecords", "skip-corrupt"),
];

pub fn cases() -> (TempDir, Vec<Case>) {
    let (root, mut cases) = crate::cases("rocksdb.tar.gz");
    assert_eq!(cases.len(), 43);
    for case in &mut cases {
        case.expected["files"].as_array_mut().unwrap().retain(|file| name(file) != "CURRENT");
    }
    (
        root,
        cases.into_iter().filter(|case| cfg!(feature = "zstd") || !case.name.starts_with("zstd")).collect(),
    )
}

fn name(file: &Value) -> &str {
    file["name"].as_str().unwrap()
}

fn replay(logs: &Inspector, recovery: Recovery) -> Result<(Vec<Record>, Vec<Dropped>), Error> {
    let (mut records, mut dropped) = (Vec::new(), Vec::new());
    for event in logs.replay(recovery)? {
        match event? {
            Event::Record(record) => records.push(record),
            Event::Dropped(bytes) => dropped.push(bytes),
            _ => unreachable!(),
        }
    }
    Ok((records, dropped))
}

fn read_file(case: &Case, file: &Value) -> (Vec<Record>, Vec<Dropped>) {
    replay(&Inspector::open(case.path.join(name(file))).unwrap(), Recovery::SkipCorrupt).unwrap()
}

/// The file and hash of each record that RocksDB replays in a mode, or `None` if it fails to open.
pub fn replayed_by_rocksdb(case: &Case, mode: &str) -> Option<Vec<(String, String)>> {
    let replayed = case.expected["recovery"][mode].get("replayed")?;
    let of_file = |file: &Value| {
        let hash = |index| file["records"][number(index) as usize]["sha256"].as_str().unwrap().to_owned();
        list(&replayed[name(file)])
            .iter()
            .map(|index| (name(file).to_owned(), hash(index)))
            .collect::<Vec<_>>()
    };
    Some(list(&case.expected["files"]).iter().flat_map(of_file).collect())
}

#[test]
fn every_file_gives_rocksdbs_records_and_dropped_bytes() {
    let (_fixtures, cases) = cases();
    for (case, file) in
        cases.iter().flat_map(|case| list(&case.expected["files"]).iter().map(move |file| (case, file)))
    {
        let (records, dropped) = read_file(case, file);
        assert_eq!(records.len(), list(&file["records"]).len(), "{}", case.name);
        for (record, expected) in records.iter().zip(list(&file["records"])) {
            assert_eq!(sha256(&record.data), expected["sha256"], "{}", case.name);
            if let Some(sequence) = expected["sequence"].as_u64() {
                let batch = record.batch().unwrap();
                assert_eq!((batch.sequence.0, batch.count().into()), (sequence, number(&expected["count"])));
                assert_eq!(batch.encode(), record.data, "{}", case.name);
            }
        }
        let sizes: Vec<_> = dropped.iter().map(|dropped| dropped.size_bytes).collect();
        let expected: Vec<_> =
            list(&file["reader_problems"]).iter().map(|it| number(&it["dropped_bytes"])).collect();
        match &*case.name {
            // RocksDB says nothing of these.
            "damaged-zero-hole" => assert_eq!((sizes, expected), (vec![32_768 - 307], vec![])),
            "damaged-ignorable-type" => assert_eq!((sizes, expected), (vec![500], vec![])),
            // Its reader stops at the first fragment of the old log, and reports nothing from there on.
            name if name.contains("recycled") => {
                assert!(sizes.starts_with(&expected), "{name}: {sizes:?}");
                assert!(dropped.iter().all(|dropped| dropped.loss == Loss::Stale), "{name}: {dropped:?}");
            }
            name => assert_eq!(sizes, expected, "{name}"),
        }
    }
}

#[test]
fn every_mode_replays_what_rocksdb_does_and_fails_where_it_fails() {
    let (_fixtures, cases) = cases();
    for case in cases.iter().filter(|case| case.expected["recovery"].is_object()) {
        let logs = Inspector::open(&case.path).unwrap().archived(true);
        for (recovery, mode, _) in MODES {
            let identify = |record: &Record| {
                (
                    record.path.strip_prefix(&case.path).unwrap().to_str().unwrap().to_owned(),
                    sha256(&record.data),
                )
            };
            let found =
                replay(&logs, recovery).ok().map(|(records, _)| records.iter().map(identify).collect());
            assert_eq!(found, replayed_by_rocksdb(case, mode), "{}, {mode}", case.name);
        }
    }
}

#[test]
fn verify_tells_damage_from_a_torn_end_also_where_rocksdb_cannot() {
    let (_fixtures, cases) = cases();
    let others = ["damaged-multi-gap", "damaged-unknown-type", "damaged-zero-hole", "predecessor-missing"];
    for case in &cases {
        let report = Inspector::open(&case.path).unwrap().archived(true).verify(|_| ()).unwrap();
        let is_damaged = case.name.starts_with("damaged-flip") || others.contains(&&*case.name);
        assert_eq!(!report.problems.is_empty(), is_damaged, "{}: {:?}", case.name, report.problems);
    }
}

#[test]
fn a_store_takes_up_each_sound_directory_at_its_last_sequence() {
    let (_fixtures, cases) = cases();
    for case in cases.iter().filter(|case| case.expected["recovery"].is_object()) {
        let store = block_on(Store::open(&case.path)).unwrap();
        let Ok(written) = block_on(store.write(&galop::block_log::WriteBatch::new().put("new", ""))) else {
            let signs = ["flip", "unknown", "hole", "gap", "missing"];
            assert!(signs.iter().any(|sign| case.name.contains(sign)), "{}", case.name);
            continue;
        };
        let last = number(&case.expected["recovery"]["SkipAnyCorruptedRecords"]["last_sequence"]);
        assert_eq!(written.start.0, last + 1, "{}", case.name);
        let (replayed, _) = replay(&Inspector::open(&case.path).unwrap(), Recovery::PointInTime).unwrap();
        assert_eq!(replayed.last().unwrap().batch().unwrap().sequence, written.start, "{}", case.name);
    }
}

#[test]
fn the_writer_reproduces_every_undamaged_uncompressed_file() {
    let (_fixtures, cases) = cases();
    let mut whole_files = 0;
    for case in cases.iter().filter(|case| !case.name.starts_with("zstd")) {
        for file in
            list(&case.expected["files"]).iter().filter(|_| case.expected.get("edited_afterwards").is_none())
        {
            let (view, (records, _)) =
                (Inspector::open(case.path.join(name(file))).unwrap(), read_file(case, file));
            let log = view.verify(|_| ()).unwrap().logs.remove(0);
            let (root, options) = (scratch(), Options::new().recyclable(log.recyclable));
            let store = block_on(options.first_number(log.file.number).open(root.path())).unwrap();
            let LogNumber(number) = block_on(store.roll()).unwrap();
            block_on(store.append_batch(records.iter().map(|record| record.data.clone()))).unwrap();
            block_on(store.close()).unwrap();
            let written = std::fs::read(root.path().join(format!("{number:06}.log"))).unwrap();
            // The original may have a control fragment before its records, or an old log after them.
            let original = std::fs::read(&log.file.path).unwrap();
            let first = records.first().map_or(0, |first| first.position.offset as usize);
            assert!(original[first..].starts_with(&written), "{}", case.name);
            assert!(
                first + written.len() == original.len() || case.name.starts_with("recycled"),
                "{}",
                case.name
            );
            whole_files += usize::from(written == original);
        }
    }
    assert!(whole_files >= 20, "{whole_files}");
}

#[test]
fn batches_decode_to_the_operations_that_were_given() {
    let text = |bytes: &[u8]| String::from_utf8(bytes.to_vec()).unwrap();
    let describe = |operation: &Operation| match operation {
        Operation::Put { family, key, value } => json!(["put", family, text(key), text(value)]),
        Operation::Merge { family, key, value } => json!(["merge", family, text(key), text(value)]),
        Operation::Delete { family, key } => json!(["delete", family, text(key)]),
        Operation::SingleDelete { family, key } => json!(["single_delete", family, text(key)]),
        Operation::DeleteRange { family, begin, end } => {
            json!(["delete_range", family, text(begin), text(end)])
        }
        Operation::LogData { data } => json!(["log_data", text(data)]),
        Operation::TimedPut { family, key, value, unix_time } => {
            json!(["timed_put", family, text(key), text(value), unix_time])
        }
        Operation::PutEntity { family, key, .. } => {
            let columns = operation.columns().unwrap();
            assert_eq!(Operation::entity(*family, key.clone(), columns.clone()), *operation);
            json!(["put_entity", family, text(key), text(&columns[0].1), text(&columns[1].1)])
        }
        other => panic!("{other:?}"),
    };
    let (_fixtures, cases) = cases();
    for name in ["batches", "batches-newer"] {
        let case = cases.iter().find(|case| case.name == name).unwrap();
        let (records, _) = read_file(case, &case.expected["files"][0]);
        let operations =
            |record: &Record| record.batch().unwrap().operations.iter().map(describe).collect::<Value>();
        assert_eq!(records.iter().map(operations).collect::<Value>(), case.expected["operations_per_record"]);
    }
}

#[test]
fn the_archive_lists_and_reads_from_a_sequence_as_in_rocksdb() {
    let (_fixtures, cases) = cases();
    let case = cases.iter().find(|case| case.name == "archive").unwrap();
    let view = Inspector::open(&case.path).unwrap();
    assert_eq!(view.logs().unwrap().iter().map(|log| log.number.0).collect::<Vec<_>>(), [14, 16]);
    let logs = view.archived(true).verify(|_| ()).unwrap().logs.into_iter().map(|log| {
        json!({"name": log.file.path.strip_prefix(&case.path).unwrap(), "first_sequence": log.sequences.unwrap().start.0})
    });
    assert_eq!(logs.collect::<Value>(), case.expected["sorted_wal_files"]);
    let store = block_on(Store::open(&case.path)).unwrap();
    for (from, expected) in case.expected["updates_since_batch_sequences"].as_object().unwrap() {
        let batches =
            store.read_from(Sequence(from.parse().unwrap())).map(|record| record.unwrap().batch().unwrap());
        assert_eq!(json!(block_on(batches.map(|batch| batch.sequence.0).collect::<Vec<_>>())), *expected);
    }
}

#[test]
fn a_bad_batch_fails_every_mode_and_a_short_record_is_only_a_flaw() {
    let batch = |sequence: u8, rest: &[u8]| [&[sequence, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0], rest].concat();
    let outcomes = |second: Vec<u8>| {
        let root = scratch();
        let store = block_on(Store::open(root.path())).unwrap();
        block_on(store.append_batch([batch(5, b"\0\0"), second, batch(7, b"\0\0")])).unwrap();
        MODES.map(|(mode, ..)| {
            replay(&Inspector::open(root.path()).unwrap(), mode).ok().map(|(records, _)| records.len())
        })
    };
    for bad in [batch(6, b"\x63"), batch(6, b"\0\x09"), batch(6, b""), batch(2, b"\0\0")] {
        assert_eq!(outcomes(bad), [None; 4]);
    }
    assert_eq!(outcomes(b"short".to_vec()), [None, None, Some(1), Some(2)]);
}
