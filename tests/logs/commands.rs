//! The file commands on both logs.

use std::io::{BufRead, BufReader, Write};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::block_fixtures::{MODES, replayed_by_rocksdb};
use crate::common::{Run, edit, files, galop, scratch, sha256, unpack};

fn data(row: &Value) -> Vec<u8> {
    BASE64_STANDARD.decode(row["data"].as_str().unwrap()).unwrap()
}

#[test]
fn lines_survive_append_and_read_in_every_form() {
    let lines: Vec<u8> = (0..3000).flat_map(|n| format!("{}\n", "x".repeat(n % 97)).into_bytes()).collect();
    let forms: [&[&str]; 4] = [
        &["--format", "horaedb"],
        &["--format", "table-log", "--segment-size", "16KiB", "--region", "3", "--table", "9"],
        &["--format", "leveldb", "--segment-size", "40kB"],
        &["--format", "block-log", "--zstd", "--recyclable"],
    ];
    for form in forms {
        let root = scratch();
        galop("append", root.path(), form).feed(&lines).exits(0).says("appended 3000 records");
        // The second time, the format is recognised.
        let acks = galop("append", root.path(), &[&form[2..], &["--acks"]].concat()).feed(b"last").exits(0);
        let before = files(root.path());
        assert_eq!(galop("read", root.path(), &[]).run().exits(0).stdout, [&lines[..], b"last\n"].concat());
        assert_eq!(
            galop("read", root.path(), &["--from", acks.text().trim()]).run().exits(0).text(),
            "last\n"
        );
        assert_eq!(galop("dump", root.path(), &[]).run().exits(0).json_lines().len(), 3001);
        assert!(galop("verify", root.path(), &[]).run().exits(0).text().contains("ok; 3001 sound records"));
        assert!(galop("inspect", root.path(), &["--json"]).run().exits(0).json()["format"].is_string());
        assert!(galop("repair", root.path(), &[]).run().exits(0).text().contains("nothing to repair"));
        assert!(files(root.path()) == before);
    }
}

#[test]
fn read_follows_a_live_writer_across_files() {
    for format in ["horaedb", "rocksdb"] {
        let root = scratch();
        let mut writer =
            galop("append", root.path(), &["--format", format, "--segment-size", "100", "--acks"]).start();
        let (mut input, mut acks) =
            (writer.0.stdin.take().unwrap(), BufReader::new(writer.0.stdout.take().unwrap()).lines());
        writeln!(input, "first").unwrap();
        acks.next().unwrap().unwrap();
        galop("append", root.path(), &[]).run().exits(1).says("another writer");
        galop("repair", root.path(), &["--apply"]).run().exits(1).says("another writer");
        let mut reader = galop("read", root.path(), &["--follow"]).start();
        let mut output = BufReader::new(reader.0.stdout.take().unwrap()).lines().map(Result::unwrap);
        assert_eq!(output.next().unwrap(), "first");
        for line in (0..20).map(|n| format!("line number {n}")) {
            writeln!(input, "{line}").unwrap();
            assert_eq!(output.next().unwrap(), line);
        }
    }
}

#[test]
fn read_follows_a_log_whose_successor_was_created_ahead_of_time() {
    let (whole, root) = (scratch(), scratch());
    galop("append", whole.path(), &["--format", "rocksdb"]).feed(b"one\ntwo\nsix\n").exits(0);
    let records = std::fs::read(whole.path().join("000004.log")).unwrap();
    let create = |name| std::fs::File::create(root.path().join(name)).unwrap();
    let (mut current, mut next) = (create("000004.log"), create("000005.log"));
    current.write_all(&records[..10]).unwrap();
    let mut reader = galop("read", root.path(), &["--follow"]).start();
    let mut output = BufReader::new(reader.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert_eq!(output.next().unwrap(), "one");
    current.write_all(&records[10..20]).unwrap();
    next.write_all(&records[20..]).unwrap();
    assert_eq!([output.next().unwrap(), output.next().unwrap()], ["two", "six"]);
}

#[test]
fn a_killed_writer_loses_nothing_that_it_acknowledged() {
    for format in ["horaedb", "rocksdb"] {
        let root = scratch();
        let mut writer =
            galop("append", root.path(), &["--format", format, "--segment-size", "64KiB", "--acks"]).start();
        let mut input = writer.0.stdin.take().unwrap();
        let feeder = std::thread::spawn(move || {
            (0..).try_for_each(|n: u64| input.write_all(format!("line {n}\n").as_bytes()))
        });
        let acknowledged = BufReader::new(writer.0.stdout.as_mut().unwrap()).lines().take(5000).count();
        drop(writer);
        feeder.join().unwrap().unwrap_err();
        galop("append", root.path(), &[]).run().exits(0);
        let read = galop("read", root.path(), &[]).run().exits(0);
        assert!(acknowledged == 5000 && read.text().lines().count() >= 5000);
        assert!(read.text().lines().zip(0..).all(|(line, n)| line == format!("line {n}")));
    }
}

#[test]
fn dump_gives_what_rocksdb_replays_and_fails_where_it_fails() {
    let (_fixtures, cases) = crate::block_fixtures::cases();
    for case in cases.iter().filter(|case| case.expected["recovery"].is_object()) {
        for (_, mode, flag) in MODES {
            let flags = if flag == "point-in-time" {
                &["--archived"][..]
            } else {
                &["--archived", "--recovery", flag]
            };
            let (ran, expected) = (galop("dump", &case.path, flags).run(), replayed_by_rocksdb(case, mode));
            let identify = |row: &Value| (row["file"].as_str().unwrap().to_owned(), sha256(&data(row)));
            let rows = (ran.code == Some(0)).then(|| ran.json_lines().iter().map(identify).collect());
            assert_eq!(
                (ran.code, rows),
                (Some(expected.is_none().into()), expected),
                "{}, {flag}",
                case.name
            );
        }
    }
}

#[test]
fn dump_decodes_batches_but_not_manifests_and_reports_what_it_drops() {
    let root = unpack("rocksdb.tar.gz");
    let dump = |path: &str| galop("dump", root.path().join(path), &[]).run().exits(0);
    let put = json!({"op": "put", "family": 0, "key": "YQ==", "key_text": "a", "value": "MQ=="});
    let rows = dump("batches/000004.log").json_lines();
    assert_eq!(rows[0]["batch"], json!({"sequence": 1, "count": 1, "operations": [put]}));
    assert_eq!((&rows[1]["file"], &rows[1]["offset"]), (&json!("000004.log"), &json!(24)));
    for (path, count) in [("manifest/MANIFEST-000005", 13), ("manifest", 13), ("empty-records", 6)] {
        assert_eq!(dump(path).json_lines().iter().filter(|row| row.get("batch").is_none()).count(), count);
    }
    assert_eq!(dump("archive").json_lines().len(), 5);
    dump("damaged-zero-hole").says("warning: dropped 32461 bytes");
    dump("damaged-flip-length-last-block").says("length is wrong");
    std::fs::copy(root.path().join("recycled-by-7.8.3/000010.log"), root.path().join("copy")).unwrap();
    assert_eq!(dump("copy").json_lines().len(), 3);
}

#[test]
fn dump_prints_all_that_is_sound_of_a_table_log_then_fails() {
    let root = unpack("horaedb.tar.gz");
    let dump = |path: &str, flags| galop("dump", root.path().join(path), flags).run();
    std::fs::copy(root.path().join("tiny/wal/1/seg_0"), root.path().join("copy")).unwrap();
    for (path, region) in [("tiny/wal", 1), ("tiny/wal/1", 1), ("tiny/wal/1/seg_0", 1), ("copy", 0)] {
        let first = json!({"region": region, "table": 2, "sequence": 1, "length": 5, "data": "aGVsbG8="});
        assert_eq!(dump(path, &[]).exits(0).json_lines()[0], first);
    }
    assert_eq!(dump("tiny/wal", &["--table", "2"]).exits(0).json_lines().len(), 1);
    let ran = dump("damaged-flip-old-segment/wal", &[]).exits(1).says("seg_1 at offset 127, id 6");
    assert_eq!(ran.json_lines().len(), 11);
    galop("verify", root.path().join("damaged-torn-tail/wal"), &[]).run().exits(0).says("unfinished write");
}

#[test]
fn repair_changes_nothing_until_it_is_applied_and_then_keeps_every_sound_record() {
    let (tables, blocks) = (unpack("horaedb.tar.gz"), unpack("rocksdb.tar.gz"));
    let table_cases = [
        ("damaged-flip-old-segment", 11),
        ("damaged-bad-magic", 12),
        ("damaged-empty-file", 8),
        ("bad-value-version", 1),
    ];
    let block_cases = [("damaged-flip-middle", 7), ("damaged-zero-hole", 3), ("damaged-unknown-type", 2)];
    let table_cases = table_cases.map(|(name, count)| (tables.path().join(name).join("wal"), count, &[][..]));
    let block_cases =
        block_cases.map(|(name, count)| (blocks.path().join(name), count, &["--recovery", "absolute"][..]));
    for (path, count, flags) in table_cases.into_iter().chain(block_cases) {
        let before = files(&path);
        galop("verify", &path, &[]).run().exits(1);
        galop("repair", &path, &[]).run().exits(1).says("--apply");
        assert!(files(&path) == before);
        galop("repair", &path, &["--apply"]).run().exits(0);
        galop("verify", &path, &[]).run().exits(0);
        assert_eq!(galop("dump", &path, flags).run().exits(0).json_lines().len(), count, "{path:?}");
        assert!(files(&path).keys().any(|kept| kept.extension().is_some_and(|label| label == "damaged")));
    }
}

#[test]
fn a_damaged_last_log_refuses_appends_until_it_is_repaired() {
    let root = scratch();
    galop("append", root.path(), &["--format", "rocksdb", "--puts"]).feed(b"a\t1\nb\t2\n").exits(0);
    edit(root.path().join("000004.log"), |bytes| bytes[45] ^= 1);
    galop("append", root.path(), &["--puts"]).feed(b"c\t3\n").exits(1).says("offset 24");
    galop("repair", root.path(), &["--apply"]).run().exits(0);
    assert_eq!(galop("append", root.path(), &["--puts", "--acks"]).feed(b"c\t3\n").exits(0).text(), "3\n");
    galop("verify", root.path(), &[]).run().exits(1).says("records 2 to 2 are missing");
    assert!(galop("repair", root.path(), &["--apply"]).run().exits(0).text().contains("accept the gap"));
    galop("verify", root.path(), &[]).run().exits(0);
}

#[test]
fn a_flag_or_format_of_another_kind_is_wrong_usage() {
    let (tables, blocks) = (scratch(), scratch());
    galop("append", tables.path(), &["--format", "horaedb"]).feed(b"x").exits(0);
    galop("append", blocks.path(), &["--format", "rocksdb"]).feed(b"x").exits(0);
    galop("dump", tables.path(), &["--recovery", "absolute"])
        .run()
        .exits(2)
        .says("--recovery does not apply to a table log");
    galop("read", tables.path(), &["--partition", "0"]).run().exits(2);
    galop("dump", blocks.path(), &["--table", "0"]).run().exits(2);
    galop("append", blocks.path().join("new"), &["--region", "1"]).run().exits(2);
    galop("append", blocks.path(), &["--format", "horaedb"]).run().exits(2).says("holds a block log");
    galop("dump", blocks.path(), &["--format", "horaedb"]).run().exits(1).says("no table log");
    galop("append", tables.path(), &["--segment-size", "50"])
        .feed(&[b'x'; 14])
        .exits(1)
        .says("--segment-size");
}
