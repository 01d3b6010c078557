//! `read`, `dump`, `inspect`, `verify` and `bench`.

use std::io::Write;

use serde_json::json;

use crate::common::{Run, edit, files, galop, scratch, unpack};
use crate::{FIRST_SEGMENT, filled, numbered, stdout_lines};

#[test]
fn read_takes_a_start_and_a_limit() {
    let store = filled(3000, &["--segment-size", "60000"]);
    let read = |args| galop("read", store.path(), args).run().exits(0).stdout;
    assert_eq!(read(&["--from", "1190", "--limit", "20"]), numbered(1190..1210));
    assert_eq!(read(&["--from", "2998"]), numbered(2998..3000));
    assert!(read(&["--from", "5000"]).is_empty() && read(&["--limit", "0"]).is_empty());
    galop("read", store.path(), &["--from", "x"]).run().exits(2);
    galop("read", store.path(), &["--partition", "1"]).run().exits(1).says("no partition 1");
}

#[test]
fn a_path_without_a_store_is_named_and_left_alone() {
    let directory = scratch();
    for command in ["read", "dump", "inspect", "verify", "repair"] {
        galop(command, directory.path(), &[]).run().exits(1).says("no store at");
        galop(command, directory.path().join("new\nline"), &[]).run().exits(1).says("new\\nline");
    }
    assert_eq!(std::fs::read_dir(directory.path()).unwrap().count(), 0);
}

#[test]
fn dump_takes_a_store_a_partition_or_a_segment() {
    let store = filled(1, &["--partitions", "2"]);
    galop("append", store.path(), &["--partition", "1", "--segment-size", "1"])
        .feed(b"123456789\n\n")
        .exits(0);
    let dump = |path| galop("dump", store.path().join(path), &[]).run().exits(0).json_lines();
    let all = dump("");
    let row = json!({"partition": 1, "id": 0, "request_id": "0".repeat(32), "header": 0, "length": 9, "checksum": 0xcbf4_3926u32, "data": "MTIzNDU2Nzg5", "time": all[1]["time"].as_str().unwrap()});
    assert_eq!((all.len(), &all[1]), (3, &row));
    assert_eq!(dump("waltz-storage.ctl"), all);
    assert_eq!(dump("1"), all[1..]);
    assert_eq!(dump("1/0000000000000000000.seg"), all[1..2]);

    let elsewhere = scratch();
    let copy = elsewhere.path().join("0000000000000000001.seg");
    std::fs::copy(store.path().join("1/0000000000000000001.seg"), &copy).unwrap();
    let mut copied = galop("dump", copy, &[]).run().exits(0).json_lines();
    // Without its time file, the copy has only its own modification time.
    copied[0]["time"] = all[2]["time"].clone();
    assert_eq!(copied, all[2..]);
}

#[test]
fn inspect_shows_a_waltz_store() {
    let unpacked = unpack("waltz/busy.store.tar.gz");
    let store = unpacked.path().join("store");
    let report = galop("inspect", &store, &["--json"]).run().exits(0).json();
    let first = &report["partitions"][0];
    assert_eq!(
        [&first["session"], &first["low_water_mark"], &first["max_id"], &first["size_bytes"]],
        [31, 1533, 1683, 100_751]
    );
    assert_eq!(
        first["segments"][1],
        json!({"file": "0000000000000000669.seg", "first_id": 669, "records": 668, "size_bytes": 40_034, "index_bytes": 5472})
    );
    assert_eq!(report["partitions"][2]["assigned"], false);
    assert!(
        galop("inspect", &store, &[])
            .run()
            .exits(0)
            .text()
            .contains("partition 1: 2768 records, ids 0 to 2767")
    );
}

#[test]
fn damage_is_named_the_rest_is_printed_and_no_file_changes() {
    let store = filled(500, &[]);
    edit(store.path().join(FIRST_SEGMENT), |bytes| {
        bytes[128 + 100 * 50 + 40] ^= 1;
        bytes.extend(b"torn");
    });
    std::fs::remove_file(store.path().join("galop.ctl")).unwrap();
    let (before, damage) = (files(store.path()), "0000000000000000000.seg at offset 5128, id 100");
    assert!(
        galop("read", store.path(), &[]).run().exits(1).says(damage).stdout
            == [numbered(0..100), numbered(101..500)].concat()
    );
    assert_eq!(galop("dump", store.path(), &[]).run().exits(1).says(damage).json_lines().len(), 499);
    assert!(
        galop("verify", store.path(), &[])
            .run()
            .exits(1)
            .says(damage)
            .says("unfinished write")
            .text()
            .contains("499 sound records")
    );
    galop("inspect", store.path(), &[]).run().exits(0);
    galop("read", store.path(), &["--from", "101"]).run().exits(0);
    assert!(files(store.path()) == before);
}

#[test]
fn readers_work_beside_a_live_writer() {
    let store = filled(1, &[]);
    let mut follower = galop("read", store.path(), &["--follow", "--limit", "20000"]).start();
    let mut followed = stdout_lines(&mut follower);
    assert_eq!(followed.next().unwrap().unwrap(), "0000000000");
    let mut writer = galop("append", store.path(), &["--segment-size", "100kB"]).start();
    let mut input = writer.0.stdin.take().unwrap();
    std::thread::scope(|scope| {
        let feeder = scope.spawn(|| {
            for id in 1..20_000 {
                input.write_all(&numbered(id..id + 1)).unwrap();
                // Keeps the writer busy with small groups for as long as the follower takes.
                if id % 20 == 0 || id == 19_999 {
                    let last = format!("{id:010}");
                    followed.find(|line| *line.as_ref().unwrap() == last).unwrap().unwrap();
                }
            }
        });
        while !feeder.is_finished() {
            galop("verify", store.path(), &[]).run().exits(0);
            galop("inspect", store.path(), &[]).run().exits(0);
            let read = galop("read", store.path(), &[]).run().exits(0).stdout;
            assert!(read == numbered(0..read.len() as u64 / 11));
        }
    });
    assert!(follower.0.wait().unwrap().success());
}

#[test]
fn bench_reports_every_row_and_cleans_up() {
    let directory = scratch();
    let report = galop("bench", directory.path(), &["--json", "--seconds", "1", "--no-io-uring"])
        .run()
        .exits(0)
        .json();
    assert_eq!(report["io_mode"]["io_uring"], false);
    let rows = report["on_core"].as_array().unwrap();
    assert!(rows.iter().map(|row| &row["writers"]).eq([1, 64, 1024].iter()));
    let tasks = report["tokio_tasks"].as_array().unwrap();
    assert!(tasks.iter().map(|row| &row["partitions"]).eq([1, 1, 1, 64].iter()));
    for row in rows.iter().chain(tasks).chain([&report["floor"], &report["other_thread"]]) {
        let latencies = ["p50_us", "p99_us", "p999_us", "max_us"].map(|key| row[key].as_f64().unwrap());
        assert!(latencies.is_sorted() && row["records"].as_u64() >= row["writers"].as_u64());
    }
    assert_eq!(std::fs::read_dir(directory.path()).unwrap().count(), 0);
}
