//! Every file that MapDB 3.0.10 wrote gives what MapDB read from it.

use std::path::{Path, PathBuf};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use galop::record_store::{Inspector, RollingFile, Store};
use galop::{Error, Recid, block_on};
use serde_json::{Value, json};

use crate::case;
use crate::common::{Run, files, fixture, galop, json_fixture, sha256};

/// The fixtures of one kind. There must be `count`, so that none is passed over.
fn names(kind: &str, count: usize) -> Vec<String> {
    let names = files(&fixture("mapdb"))
        .into_keys()
        .filter_map(|path| Some(path.to_str()?.strip_suffix(".json")?.to_owned()));
    let names: Vec<_> =
        names.filter(|name| json_fixture(&format!("mapdb/{name}.json"))["kind"] == kind).collect();
    assert_eq!(names.len(), count);
    names
}

fn items(list: &Value) -> &[Value] {
    list.as_array().unwrap()
}

/// A row of `dump` as the fixtures put it: with a length and a hash in place of its data.
fn digest(mut row: Value) -> Value {
    let fields = row.as_object_mut().unwrap();
    if let Some(Value::String(data)) = fields.remove("data") {
        let data = STANDARD.decode(data).unwrap();
        fields.extend([("length".into(), data.len().into()), ("sha256".into(), sha256(&data).into())]);
    }
    fields.retain(|name, value| {
        !["committed", "file", "position", "sum"].contains(&name.as_str()) && !value.is_null()
    });
    row
}

/// A fixture's records, one for each recid.
fn expand(records: &Value) -> Vec<Value> {
    let run = |record: &Value| {
        let mut record = record.clone();
        let first = record["recid"].as_u64().unwrap();
        let last =
            record.as_object_mut().unwrap().remove("through").map_or(first, |last| last.as_u64().unwrap());
        (first..=last).map(move |recid| {
            record["recid"] = recid.into();
            record.clone()
        })
    };
    items(records).iter().flat_map(run).collect()
}

fn dump_records(path: &Path) -> Vec<Value> {
    galop("dump", path, &[]).run().exits(0).json_lines().into_iter().map(digest).collect()
}

fn check_log(path: &Path, expected: &Value) {
    let rows = galop("dump", path, &[]).run().exits(0).json_lines();
    let committed = rows.iter().filter(|row| row["committed"] == true && row["op"] != "end");
    for (found, list) in [(committed.cloned().collect(), "log_committed"), (rows, "log")] {
        let digests = |rows: Vec<Value>| Vec::from_iter(rows.into_iter().map(digest));
        assert_eq!(digests(found), digests(items(&expected[list]).to_vec()));
    }
    galop("verify", path, &[]).run().exits(0);
}

/// Keys and values as the fixtures put them: all as text, with bytes in hexadecimal.
fn pairs(rows: Vec<Value>, types: [&str; 2]) -> Value {
    let text = |value: &Value, type_name| match type_name {
        "bytes" => STANDARD
            .decode(value.as_str().unwrap())
            .unwrap()
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect(),
        "string" => value.as_str().unwrap().to_owned(),
        _ => value.as_i64().unwrap().to_string(),
    };
    rows.iter().map(|row| json!([text(&row["key"], types[0]), text(&row["value"], types[1])])).collect()
}

fn check_maps(path: &Path, summary: &Value, expected: &Value) {
    let mut catalog = json!({});
    for map in items(&summary["maps"]) {
        let name = map["name"].as_str().unwrap();
        for (parameter, value) in map["parameters"].as_object().unwrap() {
            catalog[format!("{name}#{parameter}")] = value.clone();
        }
        let rows = galop("dump", path, &["--map", name]).run().exits(0).json_lines();
        assert_eq!(
            pairs(rows, ["key_type", "value_type"].map(|field| map[field].as_str().unwrap())),
            expected["maps"][name]
        );
        assert!(galop("inspect", path, &[]).run().text().contains(&format!("map {name}: ")));
    }
    assert_eq!(&catalog, expected.get("catalog").unwrap_or(&json!({})));
}

fn is_sound(expected: &Value) -> bool {
    expected["consistent"] == true && expected["header_checksum"] != "stale"
}

#[test]
fn stores_read_as_mapdb_reads_them() {
    for name in names("store", 14) {
        println!("{name}");
        let (directory, path, expected) = case(&name);
        let before = files(directory.path());
        assert!(dump_records(&path) == expand(&expected["records"]));
        galop("verify", &path, &[]).run().exits(if is_sound(&expected) { 0 } else { 1 });

        let summary = galop("inspect", &path, &["--json"]).run().exits(0).json();
        for field in ["header_checksum", "max_recid", "data_tail", "file_tail"] {
            assert_eq!(summary[field], expected[field]);
        }
        assert_eq!(summary["file_checksum"], if expected["file_checksum"] == true { "valid" } else { "off" });
        check_maps(&path, &summary, &expected);

        let report = Inspector::open(&path).unwrap().verify(drop).unwrap();
        assert_eq!(
            expected["consistent"],
            !report.problems.iter().any(|problem| matches!(problem, Error::Damaged(_)))
        );
        if expected["consistent"] == true {
            assert_eq!(summary["free_recids"], items(&expected["free_recids"]).len());
            let free = expected["free_space"].as_object().unwrap().iter();
            let sizes = free.map(|(size, offsets)| size.parse::<usize>().unwrap() * items(offsets).len());
            assert_eq!(summary["free_bytes"], sizes.sum::<usize>());
        }
        if expected.get("log").is_some() {
            check_log(&path.with_extension("db.wal.0"), &expected);
        }
        assert!(files(directory.path()) == before);
    }
}

#[test]
fn sound_stores_can_be_changed_and_compacted_and_the_others_are_refused() {
    for name in names("store", 14) {
        println!("{name}");
        let (_directory, path, expected) = case(&name);
        let store = block_on(Store::open(&path));
        if !is_sound(&expected) {
            assert!(matches!(store, Err(Error::Unclean { .. })));
            continue;
        }
        let (store, file) = (store.unwrap(), Inspector::open(&path).unwrap());
        let records = || Vec::from_iter(file.records().unwrap().map(Result::unwrap));
        let before = records();
        let added = block_on(async {
            let mut transaction = store.begin().await?;
            let recid = transaction.put(vec![7; 70_000]).await?;
            transaction.commit().await?;
            store.checkpoint().await.map(|()| recid)
        });
        let added = added.unwrap();
        assert!(file.verify(drop).unwrap().problems.is_empty());
        block_on(store.compact()).unwrap();
        assert_eq!(block_on(store.get(added)).unwrap().unwrap(), vec![7; 70_000]);
        block_on(store.close()).unwrap();

        assert!(file.verify(drop).unwrap().problems.is_empty());
        let is_old = |(recid, _): &(Recid, _)| *recid != added;
        assert!(records().into_iter().filter(is_old).eq(before.into_iter().filter(is_old)));
        let summary = galop("inspect", &path, &["--json"]).run().json();
        assert_eq!(summary["header_checksum"], expected["header_checksum"]);
        assert_eq!(expected["file_checksum"], summary["file_checksum"] == "valid");
    }
}

#[test]
fn a_new_store_is_mapdbs_byte_for_byte() {
    let (directory, path, _) = case("direct-empty");
    let ours = directory.path().join("ours.db");
    drop(block_on(Store::open(&ours)).unwrap());
    assert!(std::fs::read(ours).unwrap() == std::fs::read(path).unwrap());
}

#[test]
fn a_log_without_a_store_is_decoded() {
    for name in names("log", 1) {
        let (_directory, path, expected) = case(&name);
        check_log(&path, &expected);
        check_log(&path.with_extension("db.wal.0"), &expected);
    }
}

#[test]
fn rolling_files_are_read_and_go_on() {
    for name in names("trivial", 2) {
        let (directory, path, expected) = case(&name);
        let mut records = expand(&expected["records"]);
        assert_eq!(dump_records(&path), records);
        assert_eq!(galop("inspect", &path, &["--json"]).run().json()["generation"], expected["generation"]);
        galop("verify", &path, &[]).run().exits(0);

        let file = block_on(RollingFile::open(&path)).unwrap();
        let mut transaction = block_on(file.begin()).unwrap();
        let recid = transaction.preallocate().0;
        block_on(transaction.commit()).unwrap();
        records.insert(recid as usize - 1, json!({"recid": recid, "state": "null"}));
        assert_eq!(dump_records(&path), records);
        let next = expected["generation"].as_u64().unwrap() + 1;
        let names = ["store.db".to_owned(), format!("store.db.{next}.c"), format!("store.db.{next}.d")];
        let of_mapdb = |path: &&PathBuf| path.extension().is_none_or(|it| it != "galop-committed");
        assert!(files(directory.path()).keys().filter(of_mapdb).eq(names.iter().map(Path::new)));
    }
}

#[test]
fn tables_are_read_and_rebuilt_byte_for_byte() {
    for name in names("table", 6) {
        println!("{name}");
        let (directory, path, expected) = case(&name);
        let types = ["key_serializer", "value_serializer"]
            .map(|field| expected[field].as_str().unwrap().replace("BYTE_ARRAY", "bytes").to_lowercase());
        let flags = ["--key-type", &types[0], "--value-type", &types[1]];
        let dumped = galop("dump", &path, &flags).run().exits(0);
        assert_eq!(pairs(dumped.json_lines(), [&types[0], &types[1]]), expected["entries"]);
        galop("verify", &path, &[]).run().exits(0);
        galop("verify", &path, &flags).run().exits(0);
        let summary = galop("inspect", &path, &["--json"]).run().json();
        assert_eq!(
            [&summary["entries"], &summary["page_bytes"]],
            [&expected["size"], &expected["page_size"]]
        );
        assert_eq!(summary["pages"], expected["last_page_index"].as_i64().unwrap() + 1);

        let rebuilt = directory.path().join("rebuilt.db");
        let sizes = [
            "--page-size",
            &expected["page_size"].to_string(),
            "--node-size",
            &expected["node_size"].to_string(),
        ];
        galop("build-table", &rebuilt, &flags).args(sizes).feed(&dumped.stdout).exits(0);
        assert!(std::fs::read(rebuilt).unwrap() == std::fs::read(path).unwrap());
    }
}
