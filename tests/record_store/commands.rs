//! The commands on damaged files, on bad input and when they are misused.

use std::path::Path;

use galop::block_on;
use galop::record_store::{Options, Store};
use serde_json::{Value, json};

use crate::case;
use crate::common::{Ran, Run, edit, files, galop, scratch};

const LONG_STRING: [&str; 4] = ["--key-type", "long", "--value-type", "string"];

fn rows(path: &Path, flags: &[&str]) -> Vec<Value> {
    galop("dump", path, flags).run().json_lines()
}

/// Repairs a file, first without and then with `--apply`, and returns the rows of the new one.
fn repair(path: &Path, flags: &[&str]) -> Vec<Value> {
    let directory = path.parent().unwrap();
    let (before, repaired) = (files(directory), path.with_added_extension("repaired"));
    galop("verify", path, flags).run().exits(1);
    galop("repair", path, flags).run().exits(1).says("--apply");
    assert!(files(directory) == before);
    galop("repair", path, flags).arg("--apply").run().exits(0);
    galop("repair", path, flags).arg("--apply").run().exits(1).says("already exists");
    let after = files(directory);
    assert!(before.iter().all(|(name, bytes)| after[name] == *bytes));
    galop("verify", &repaired, flags).run().exits(0);
    assert!(galop("repair", &repaired, flags).run().exits(0).text().contains("nothing to repair"));
    rows(&repaired, flags)
}

#[test]
fn repair_salvages_what_mapdb_left_unclean_or_torn() {
    for name in ["direct-unclean", "wal-commit-torn"] {
        let (_directory, path, _) = case(name);
        galop("compact", &path, &[]).run().exits(1).says("was not closed cleanly");
        let mut expected = rows(&path, &[]);
        expected
            .iter_mut()
            .filter(|row| row["state"] == "unwritten")
            .for_each(|row| row["state"] = "deleted".into());
        assert_eq!(repair(&path, &[]), expected);
    }
    let (_directory, path, _) = case("direct-unclean");
    galop("verify", &path, &[]).run().exits(1).says("header checksum is stale");
    galop("dump", &path, &[]).run().exits(0).says("warning");
}

#[test]
fn repair_loses_only_the_record_that_is_damaged_even_without_the_header() {
    let (_directory, path, _) = case("direct-mixed");
    let mut expected = rows(&path, &[]);
    edit(&path, |bytes| {
        bytes[32_880 + 8 * 9] ^= 1;
        bytes[..4096].fill(0);
    });
    assert_eq!(galop("dump", &path, &[]).run().exits(1).says("id 10").json_lines().len(), expected.len() - 1);
    expected[9] = json!({"recid": 10, "state": "deleted", "data": null});
    assert!(repair(&path, &[]) == expected);
}

#[test]
fn repair_salvages_a_table_and_a_rolling_file() {
    let (flags, (_directory, path, _)) =
        (["--key-type", "string", "--value-type", "string"], case("table-string"));
    let whole = rows(&path, &flags);
    edit(&path, |bytes| bytes[8192..8200].fill(0xFF));
    galop("verify", &path, &[]).run().exits(1).says("offset 8192");
    let saved = repair(&path, &flags);
    assert!(
        (500..700).contains(&saved.len())
            && saved.last() == whole.last()
            && saved.iter().all(|row| whole.contains(row))
    );

    let (_directory, path, expected) = case("trivial-rolling");
    let (whole, snapshot) =
        (rows(&path, &[]), path.with_extension(format!("db.{}.d", expected["generation"])));
    assert_eq!(rows(&snapshot, &[]), whole);
    edit(snapshot, |bytes| bytes.truncate(bytes.len() - 1));
    assert_eq!(repair(&path, &[]), whole);
}

#[test]
fn a_store_in_use_is_read_through_its_log_and_cannot_be_compacted() {
    let directory = scratch();
    let path = directory.path().join("store.db");
    let store = block_on(Store::open(&path)).unwrap();
    let mut transaction = block_on(store.begin()).unwrap();
    block_on(transaction.put("only in the log")).unwrap();
    block_on(transaction.commit()).unwrap();

    assert_eq!(rows(&path, &[]), [json!({"recid": 1, "state": "data", "data": "b25seSBpbiB0aGUgbG9n"})]);
    galop("verify", &path, &[]).run().exits(0).says("in use or was not closed");
    let summary = galop("inspect", &path, &["--json"]).run().json();
    assert_eq!((&summary["header_checksum"], &summary["log_commits"]), (&json!("stale"), &json!(1)));
    let log = rows(&path.with_extension("db.galop-wal"), &[]);
    assert_eq!([&log[0]["op"], &log[log.len() - 1]["op"]], ["skip", "commit"]);
    galop("compact", &path, &[]).run().exits(1).says("locked");
}

#[test]
fn repair_finds_the_records_that_direct_mode_had_written() {
    let directory = scratch();
    let [path, copy] = ["store.db", "copy.db"].map(|name| directory.path().join(name));
    let store = block_on(Options::new().direct_mode(true).cache_bytes(0).open(&path)).unwrap();
    for text in ["written back", "only in memory"] {
        let mut transaction = block_on(store.begin()).unwrap();
        block_on(transaction.put(text)).unwrap();
        block_on(transaction.commit()).unwrap();
    }
    std::fs::copy(path, &copy).unwrap();
    galop("verify", &copy, &[]).run().exits(1).says("direct mode");
    assert_eq!(repair(&copy, &[]), [json!({"recid": 1, "state": "data", "data": "d3JpdHRlbiBiYWNr"})]);
}

#[test]
fn compact_shrinks_a_store_and_keeps_its_records() {
    let (directory, path, _) = case("direct-mixed");
    let (before, free_bytes) =
        (rows(&path, &[]), || galop("inspect", &path, &["--json"]).run().json()["free_bytes"].as_u64());
    let wasted = free_bytes();
    assert!(galop("compact", &path, &[]).run().exits(0).text().contains("compacted from"));
    assert!(rows(&path, &[]) == before && free_bytes() < wasted && files(directory.path()).len() == 1);
    galop("verify", &path, &[]).run().exits(0);
}

#[test]
fn flags_and_commands_that_do_not_apply_are_wrong_usage() {
    let ((directory, store, _), (_table_directory, table, _)) = (case("db-maps"), case("table-long"));
    let log = directory.path().join("log");
    galop("append", &log, &[]).feed(b"x").exits(0);
    for (command, path, flags, cause) in [
        ("dump", &store, &LONG_STRING[..], "--key-type does not apply to a record store"),
        ("dump", &store, &["--partition", "0"], "--partition does not apply to a record store"),
        ("repair", &store, &["--from-backup", "x"], "--from-backup does not apply"),
        ("dump", &log, &["--map", "users"], "--map does not apply to a partition log"),
        ("dump", &table, &[], "give --key-type and --value-type"),
        ("dump", &table, &LONG_STRING[..2], "--value-type"),
        ("read", &store, &[], "use dump"),
        ("append", &store, &[], "works on logs"),
        ("compact", &log, &[], "is a directory"),
    ] {
        galop(command, path, flags).run().exits(2).says(cause);
    }
    galop("dump", &store, &["--map", "nobody"]).run().exits(1).says(r#"its maps are ["events", "users"]"#);
    galop("verify", directory.path().join("absent"), &["--format", "mapdb"])
        .run()
        .exits(1)
        .says("no record store at");
    std::fs::write(directory.path().join("new.db.$c"), "").unwrap();
    galop("verify", directory.path().join("new.db"), &[]).run().exits(1).says("creation did not finish");
}

/// What `build-table` says to `input`, and the table's rows if it left any file.
fn build(input: &[u8]) -> (Ran, Option<Vec<Value>>) {
    let directory = scratch();
    let path = directory.path().join("table.db");
    let ran = galop("build-table", &path, &LONG_STRING).args(["--page-size", "1KiB"]).feed(input);
    (ran, (!files(directory.path()).is_empty()).then(|| rows(&path, &LONG_STRING)))
}

#[test]
fn build_table_takes_json_lines_as_people_save_them() {
    let input = "\u{FEFF}{\"key\": -1, \"value\": \"é\"}\r\n\r\n  {\"value\":\"\", \"note\": 1, \"key\":\"9223372036854775807\"} ";
    assert_eq!(
        build(input.as_bytes()).1.unwrap(),
        [json!({"key": -1, "value": "é"}), json!({"key": i64::MAX, "value": ""})]
    );
    assert_eq!(build(b"").1, Some(Vec::new()));
}

#[test]
fn build_table_names_the_bad_line_and_leaves_no_file() {
    let long = |size| format!(r#"{{"key":3,"value":"{}"}}"#, "x".repeat(size)).into_bytes();
    for (line, cause) in [
        (&br#"{"key":2,"value":"b"}"#[..], "is the same as"),
        (br#"{"key":1,"value":"b"}"#, "sorts before"),
        (br#"{"key":3.5,"value":"b"}"#, "the key 3.5 is not a whole number"),
        (br#"{"key":9223372036854775808,"value":"b"}"#, "is not a whole number of 64 bits"),
        (br#"{"key":3,"value":null}"#, "the value null is not a string"),
        (br#"{"key":3}"#, "missing field `value`"),
        (br#"{"key":3,"key":4,"value":"b"}"#, "duplicate field"),
        (br#"[3,"b"]"#, "expected one {"),
        (b"{\"key\":3,\"value\":\"\xE9\"}", "not UTF-8"),
        (b"\xFF\xFE{\0", "UTF-16"),
        (&long(2000), "raise --page-size"),
        (&long(20_000), "too long for a page"),
    ] {
        let (ran, rows) = build(&[b"{\"key\":2,\"value\":\"a\"}\n", line].concat());
        ran.exits(1).says("line 2 of stdin").says(cause);
        assert_eq!(rows, None);
    }
}
