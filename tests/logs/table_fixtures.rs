//! Files that HoraeDB 2.1.0 wrote. Every difference from what it makes of them is named here.

use std::ops::Bound;

use futures_util::StreamExt;
use galop::table_log::{Inspector, Options, Reader, Record, Store};
use galop::{Error, RegionId, Result, Sequence, TableId, block_on};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::common::{files, scratch, sha256};
use crate::{Case, list, number};

fn cases() -> (TempDir, Vec<Case>) {
    let (root, cases) = crate::cases("horaedb.tar.gz");
    assert_eq!(cases.len(), 16);
    for case in &cases {
        if let Ok(packed) = std::fs::File::open(case.path.join("wal.tar.gz")) {
            tar::Archive::new(flate2::read::GzDecoder::new(packed)).unpack(&case.path).unwrap();
        }
    }
    (root, cases)
}

fn row(region: RegionId, Record { table, sequence, data, .. }: &Record) -> Value {
    json!({"region": region.0, "table_id": table.0, "sequence": sequence.0, "length": data.len(), "sha256": sha256(data)})
}

/// The cases with damage, which HoraeDB passes over or fails on: the file and offset that galop
/// reports, and the sequences that it serves.
fn damage_in(name: &str) -> Option<(&'static str, u64, Vec<u64>)> {
    Some(match name {
        "bad-value-version" => ("seg_0", 41, vec![1]),
        "damaged-bad-magic" => ("seg_1", 0, (1..=12).collect()),
        "damaged-empty-file" => ("seg_2", 0, (1..=8).collect()),
        "damaged-flip-old-segment" => ("seg_1", 127, (1..=12).filter(|&sequence| sequence != 6).collect()),
        "damaged-truncated-file" => ("seg_2", 243, (1..=10).collect()),
        _ => return None,
    })
}

fn check(case: &Case, found: Vec<(RegionId, Result<Record>)>) {
    let rows: Vec<_> =
        found.iter().filter_map(|(region, record)| Some(row(*region, record.as_ref().ok()?))).collect();
    let errors: Vec<_> = found.iter().filter_map(|(_, record)| record.as_ref().err()).collect();
    let Some((file, offset, sequences)) = damage_in(&case.name) else {
        return assert!(
            errors.is_empty() && rows == list(&case.expected["records"]),
            "{}: {errors:?}",
            case.name
        );
    };
    assert!(
        matches!(errors[..], [Error::Damaged(damage)] if damage.path.ends_with(file) && damage.offset == offset),
        "{}: {errors:?}",
        case.name
    );
    assert_eq!(
        rows.iter().map(|row| number(&row["sequence"])).collect::<Vec<_>>(),
        sequences,
        "{}",
        case.name
    );
    assert!(list(&case.expected["records"]).iter().all(|expected| rows.contains(expected)), "{}", case.name);
}

#[test]
fn every_case_reads_as_in_horaedb_or_with_its_damage_reported() {
    let (_fixtures, cases) = cases();
    for case in &cases {
        let root = case.path.join("wal");
        let view = Inspector::open(&root).unwrap();
        check(
            case,
            view.regions()
                .flat_map(|id| view.records(id, None).unwrap().map(move |record| (id, record)))
                .collect(),
        );
        // The second open goes by the indexes that the first wrote.
        for _ in 0..2 {
            let store = block_on(Store::open(&root)).unwrap();
            let scan = |region: galop::table_log::Region| {
                block_on(region.read_all().map(|it| (region.id(), it)).collect::<Vec<_>>())
            };
            check(case, store.regions().flat_map(scan).collect());
            for (region, expected) in store.regions().zip(list(&case.expected["regions"])) {
                let last = block_on(region.last_sequence()).unwrap().unwrap_or_default().0;
                // The numbers that the cut-off bytes may have held are not issued again.
                let skipped = if case.name == "damaged-truncated-file" { 2 } else { 0 };
                assert_eq!(last, number(&expected["last_sequence"]) + skipped, "{}", case.name);
            }
            block_on(store.close()).unwrap();
        }
    }
}

fn bound(value: &Value) -> Bound<Sequence> {
    match value.as_str().unwrap().split_once(' ') {
        Some(("included", sequence)) => Bound::Included(Sequence(sequence.parse().unwrap())),
        Some((_, sequence)) => Bound::Excluded(Sequence(sequence.parse().unwrap())),
        None => Bound::Included(Sequence(if value == "min" { 0 } else { u64::MAX })),
    }
}

fn sequences(reader: Reader) -> Value {
    block_on(reader.map(|record| record.unwrap().sequence.0).collect::<Vec<_>>()).into()
}

/// Replays a case's history up to its first edit, with its own payloads where they survive. Returns
/// the root, and each answer that differs from HoraeDB's.
fn replay(case: &Case) -> (TempDir, Vec<String>) {
    let (root, original) = (scratch(), Inspector::open(case.path.join("wal")).unwrap());
    let open = |size: &Value| block_on(Options::new().segment_bytes(number(size)).open(root.path())).unwrap();
    let (mut store, mut differences) = (open(&case.expected["segment_size"]), Vec::new());
    for step in list(&case.expected["history"]) {
        let region = store.region(step["region"].as_u64().unwrap_or(0)).unwrap();
        let table = TableId(step["table_id"].as_u64().unwrap_or(0));
        let last = || block_on(region.last_sequence()).unwrap().unwrap_or_default().0;
        let (field, answer) = match step["op"].as_str().unwrap() {
            "write" => {
                let mut known = original.records(region.id(), Some(Sequence(last() + 1))).unwrap().flatten();
                let payload = |length: &Value| {
                    let data = known
                        .next()
                        .map(|record| record.data)
                        .filter(|data| data.len() as u64 == number(length));
                    data.unwrap_or_else(|| vec![1; number(length) as usize].into())
                };
                let written =
                    block_on(region.append_batch(table, list(&step["lengths"]).iter().map(payload)));
                assert_eq!(matches!(written, Err(Error::TooLarge { .. })), step["error"].is_string());
                ("returns", json!(written.ok().map(|sequences| sequences.end.0 - 1)))
            }
            "last_sequence" => ("returns", last().into()),
            "scan" => ("sequences", sequences(region.read_all())),
            "read" => (
                "sequences",
                sequences(region.read_range(table, (bound(&step["start"]), bound(&step["end"])))),
            ),
            "delete_up_to" => {
                block_on(region.delete_up_to(table, Sequence(number(&step["sequence"])))).unwrap();
                let report = Inspector::open(root.path()).unwrap().verify(|_| ()).unwrap();
                let summary = report.regions.iter().find(|summary| summary.id == region.id()).unwrap();
                ("segments_after", summary.segments.iter().map(|segment| segment.id).collect())
            }
            "restart" => {
                block_on(store.close()).unwrap();
                store = open(step.get("segment_size").unwrap_or(&case.expected["segment_size"]));
                continue;
            }
            "edit_file" | "write_raw_values" => break,
            other => panic!("unknown step {other}"),
        };
        if answer != step[field] {
            differences.push(format!("{} {answer}", step["op"].as_str().unwrap()));
        }
    }
    block_on(store.close()).unwrap();
    (root, differences)
}

#[test]
fn every_history_gives_horaedbs_answers_and_bytes_but_for_the_improvements() {
    let (_fixtures, cases) = cases();
    for case in &cases {
        let (root, differences) = replay(case);
        let improvements: &[&str] = match &*case.name {
            // Deletions survive a restart.
            "after-delete" => &["scan [6,8,13,15,16]"],
            "delete-all" => &["scan [13]"],
            // An oversized batch uses no sequence and leaves no segment, and the counter survives.
            "oversized-batch" => &["last_sequence 1", "write 2", "write 3", "write 3", "scan [1,2,3]"],
            "sequence-reset" => &["delete_up_to [0]", "last_sequence 2", "last_sequence 2"],
            _ => &[],
        };
        assert_eq!(differences, improvements, "{}", case.name);
        if ["damaged", "bad", "oversized", "sequence"].iter().any(|prefix| case.name.starts_with(prefix)) {
            continue;
        }
        let mut written = files(root.path());
        written.retain(|path, _| path.file_name().unwrap().to_str().unwrap().starts_with("seg_"));
        let mut expected = files(&case.path.join("wal"));
        // A read creates nothing.
        expected.retain(|path, _| !path.starts_with("42"));
        assert!(written == expected, "{}", case.name);
    }
}

#[test]
fn records_behind_damage_are_neither_overwritten_nor_renumbered() {
    let (_fixtures, cases) = cases();
    let (root, _) = replay(cases.iter().find(|case| case.name == "damaged-then-overwritten").unwrap());
    std::fs::remove_file(root.path().join("1/index_2")).unwrap();
    crate::common::edit(root.path().join("1/seg_2"), |bytes| bytes[167] ^= 64);
    for appended in [13, 14] {
        let region = block_on(Store::open(root.path())).unwrap().region(1).unwrap();
        assert_eq!(block_on(region.append(TableId(99), vec![1; 90])).unwrap().0, appended);
        let found: Vec<_> =
            block_on(region.read_all().map(|record| record.ok().map(|it| it.sequence.0)).collect());
        assert_eq!(
            found,
            (1..=appended).map(|sequence| (sequence != 10).then_some(sequence)).collect::<Vec<_>>()
        );
    }
}
