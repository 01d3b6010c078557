//! What the commands say is true, also of files that galop cannot read.

use std::fs;

use galop::block_on;
use galop::record_store::RollingFile;

use crate::common::{GALOP, Run, edit, files, fixture, galop, piped, scratch, unpack};

#[test]
fn files_of_other_programs_are_named_and_left_alone() {
    let zeros = |start: &[u8]| [start, &[0; 58]].concat();
    let cases = [
        ("000007.log", fs::read(fixture("pebble/000007.log")).unwrap(), "Pebble"),
        ("000009.log", b"version https://git-lfs.github.com/spec/v1\nsize 54551\n".to_vec(), "a text file"),
        ("one.db", zeros(b"\x0d\xf6\x45\x9a\x27\x10"), "MapDB 1"),
        ("two.db", zeros(b"\xa9\xdb\x00\x64"), "MapDB 2"),
        ("three.db", zeros(b"\x4a\x01\x00\x00"), "MapDB 3.0 milestone"),
    ];
    for (name, contents, what) in cases {
        let directory = scratch();
        fs::write(directory.path().join(name), contents).unwrap();
        let (before, path) =
            (files(directory.path()), directory.path().join(if name.ends_with(".log") { "" } else { name }));
        galop("verify", &path, &[]).run().exits(1).says(what);
        galop("dump", &path, &[]).run().exits(1).says(what);
        galop("repair", &path, &["--apply"]).run().exits(1).says(what);
        assert!(files(directory.path()) == before, "{name}");
    }
}

#[test]
fn plain_records_of_which_one_looks_like_a_batch_need_no_repair() {
    let row = |id: u64| {
        let payload: &[u8] = if id == 50 { b"" } else { b"some event here" };
        [&id.to_le_bytes()[..], &(payload.len() as u32).to_le_bytes(), payload, b"\n"].concat()
    };
    let (store, input) = (scratch(), (11..211).flat_map(row).collect::<Vec<_>>());
    galop("append", store.path(), &["--format", "rocksdb"]).feed(&input).exits(0);
    assert!(galop("repair", store.path(), &["--apply"]).run().exits(0).text().contains("nothing to repair"));
    assert!(galop("read", store.path(), &[]).run().exits(0).stdout == input);
}

#[test]
fn a_segment_inside_a_record_is_not_served_after_a_sector_is_zeroed() {
    let unpacked = unpack("waltz/nested-segment.tar.gz");
    let store = unpacked.path().join("nested");
    edit(store.join("0/0000000000000000000.seg"), |bytes| bytes[512..1024].fill(0));
    galop("append", &store, &[]).run().exits(0);
    let served = galop("read", &store, &[]).run().exits(1);
    assert!(served.text().contains("\nouter-11\n") && !served.text().contains("INNER"));
}

#[test]
fn the_summary_counts_what_was_stored_before_a_write_was_refused() {
    let input: String = (0..3000).map(|line| format!("{line:0200}\n")).collect();
    let store = scratch();
    galop("append", store.path(), &[]).run().exits(0);
    // The first batch fills two segments, and then finds this in the way of the third.
    fs::create_dir(store.path().join("0/0000000000000000546.seg.tmp")).unwrap();
    fs::write(store.path().join("input"), input).unwrap();
    let ran = galop("append", store.path(), &["--segment-size", "65536", "--acks"])
        .arg(store.path().join("input"))
        .run();
    assert_eq!(
        ran.exits(1).says("appended 546 records (106.64 KiB), ids 0 to 545").text().lines().count(),
        546
    );
    assert_eq!(galop("read", store.path(), &[]).run().exits(0).text().lines().count(), 546);
}

#[test]
fn one_append_to_each_of_many_partitions_needs_few_descriptors() {
    let store = scratch();
    let mut shell = piped("sh");
    let program = crate::common::example("many_partitions");
    shell.args(["-c", "ulimit -n 128 && \"$0\" \"$1\" 400 | head -n 1200"]).arg(program).arg(store.path());
    let ran = shell.run().exits(0);
    assert!(
        ran.text().lines().count() == 1200 && !ran.stderr.contains("Too many open files"),
        "{}",
        ran.stderr
    );
    piped(GALOP).arg("verify").arg(store.path()).run().exits(0);
}

#[test]
fn a_salvage_counts_a_tables_lost_keys_and_names_the_maps_that_are_affected() {
    let directory = scratch();
    let table = directory.path().join("table.db");
    let types = ["--key-type", "long", "--value-type", "long"];
    let input: String = (0..2000).map(|key| format!("{{\"key\":{key},\"value\":{key}}}\n")).collect();
    galop("build-table", &table, &types).args(["--page-size", "4096"]).feed(input.as_bytes()).exits(0);
    edit(&table, |bytes| bytes[4096..8192].fill(0xff));
    let salvage = galop::record_store::Repair::new(&table);
    let salvage = salvage
        .types(galop::record_store::ValueType::Long, galop::record_store::ValueType::Long)
        .plan()
        .unwrap();
    assert!(salvage.lost > 100 && salvage.records + salvage.lost == 2000, "{salvage:?}");

    let unpacked = unpack("mapdb/db-maps.tar.gz");
    let path = unpacked.path().join(files(unpacked.path()).into_keys().next().unwrap());
    let map = galop("inspect", &path, &["--json"]).run().exits(0).json()["maps"]
        .as_array()
        .unwrap()
        .iter()
        .find(|map| map["parameters"]["type"] == "TreeMap")
        .unwrap()
        .clone();
    let root: usize = map["parameters"]["rootRecidRecid"].as_str().unwrap().parse().unwrap();
    edit(&path, |bytes| bytes[32_880 + 8 * (root - 1) + 3] ^= 1);
    let planned = galop("repair", &path, &[]).run().exits(1);
    assert_eq!(planned.text().matches("lost: entries of the map").count(), 1);
    assert!(planned.text().contains(&format!("the map {}", map["name"])), "{}", planned.text());
}

#[test]
fn a_rolling_file_that_has_lost_its_generation_is_no_empty_one() {
    for lost in [&["state.0.c"][..], &["state.0.c", "state.0.d"]] {
        let directory = scratch();
        let path = directory.path().join("state");
        let file = block_on(RollingFile::open(&path)).unwrap();
        let mut transaction = block_on(file.begin()).unwrap();
        transaction.put("hello");
        block_on(transaction.commit()).unwrap();
        block_on(file.close()).unwrap();
        lost.iter().for_each(|name| fs::remove_file(directory.path().join(name)).unwrap());
        galop("verify", &path, &[]).run().exits(1).says("none is there");
        assert!(block_on(RollingFile::open(&path)).is_err());
        let saved = format!("salvaged {} record", 2 - lost.len());
        assert!(galop("repair", &path, &["--apply"]).run().exits(0).text().contains(&saved));
    }
}
