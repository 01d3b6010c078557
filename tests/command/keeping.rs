//! `configure`, `purge` and `truncate`.

use serde_json::json;

use crate::common::{Run, files, galop, on_terminal, scratch};
use crate::{filled, numbered};

fn read(store: &tempfile::TempDir) -> Vec<u8> {
    galop("read", store.path(), &[]).run().exits(0).stdout
}

#[test]
fn settings_are_stored_shown_and_enforced_by_the_next_writer() {
    let store = filled(10_000, &[]);
    let configure = |args: &[&str]| galop("configure", store.path(), args).run();
    assert_eq!(configure(&[]).exits(0).text(), "partitions  1\nkeep-size   none\nkeep-age    none\n");
    let before = files(store.path());
    let planned = configure(&["--keep-size", "100kB", "--dry-run"]).exits(0);
    assert!(planned.text().starts_with("partition 0: would remove 8000 records, ids 0 to 7999"));
    assert_eq!(files(store.path()), before);

    configure(&["--keep-size", "100kB", "--keep-age", "1w"]).exits(0).says("removed ids 0 to 7999");
    galop("append", store.path(), &[]).feed(&numbered(10_000..30_000)).exits(0);
    let partition = &galop("inspect", store.path(), &["--json"]).run().json()["partitions"][0];
    assert!((100_000..=125_000).contains(&partition["size_bytes"].as_u64().unwrap()), "{partition}");
    assert!(read(&store).ends_with(&numbered(28_000..30_000)));

    let settings = configure(&["--keep-size", "none", "--partitions", "3", "--json"]).exits(0).json();
    assert_eq!(settings, json!({"partitions": 3, "keep_size_bytes": null, "keep_age_seconds": 604_800.0}));
    galop("append", store.path(), &["--partition", "2"]).feed(b"new").exits(0);
    configure(&["--partitions", "2"]).exits(2).says("none can be removed");
    configure(&["--keep-size", "0"]).exits(2).says("would keep nothing");
    configure(&["--keep-size", "20"]).exits(2).says("give a unit, such as 20GB");
    configure(&["--keep-age", "7"]).exits(2).says("expected an age");
    galop("verify", store.path(), &[]).run().exits(0);
}

#[test]
fn a_mistyped_path_is_not_created() {
    let parent = scratch();
    let path = parent.path().join("typo");
    for (command, args) in
        [("configure", ["--keep-age", "1d"]), ("purge", ["--before", "1"]), ("truncate", ["--from", "1"])]
    {
        galop(command, &path, &args).run().exits(1).says("no partition log at");
    }
    galop("doctor", &path, &[]).run().exits(0).says("does not exist");
    galop("bench", path.join("deeper"), &["--seconds", "1"]).run().exits(0).says("does not exist");
    for address in ["127.0.0.1:55280", "storage1:55280", "[::1]:55280", "tcp://host", "localhost:80/"] {
        galop("append", address, &[]).current_dir(parent.path()).feed(b"a").exits(2).says("network address");
    }
    assert_eq!(parent.path().read_dir().unwrap().count(), 0);
    galop("configure", &path, &["--create", "--keep-age", "1d"]).run().exits(0);
}

#[test]
fn purge_and_truncate_say_what_they_remove() {
    let store = filled(100, &["--segment-size", "1100"]);
    for (command, args, said, kept) in [
        ("purge", ["--before", "25"], "25 records, ids 0 to 24, freeing 1.38 KiB", 25..100),
        (
            "purge",
            ["--keep-size", "3500"],
            "5 records, ids 25 to 29; their space is freed with the rest of their segment",
            30..100,
        ),
        ("truncate", ["--from", "90"], "10 records, ids 90 to 99", 30..90),
        ("purge", ["--keep-age", "0s"], "60 records, ids 30 to 89, freeing", 90..90),
    ] {
        // A record of this very millisecond is not older than 0s.
        std::thread::sleep(std::time::Duration::from_millis(5));
        let before = files(store.path());
        let planned = galop(command, store.path(), &args).arg("--dry-run").run().exits(0);
        assert!(
            planned.text().starts_with(&format!("partition 0: would remove {said}")),
            "{}",
            planned.text()
        );
        assert_eq!(files(store.path()), before);
        let done = galop(command, store.path(), &args).run().exits(0);
        assert_eq!(done.text(), planned.text().replace("would remove", "removed"));
        assert_eq!(read(&store), numbered(kept));
        assert_eq!(galop(command, store.path(), &args).run().exits(0).text(), "nothing to remove\n");
    }
    assert_eq!(galop("inspect", store.path(), &["--json"]).run().json()["partitions"][0]["size_bytes"], 128);
    galop("truncate", store.path(), &["--from", "3"]).run().exits(1).says("was purged");
    galop("purge", store.path(), &[]).run().exits(2);
}

#[test]
fn an_id_needs_its_partition_named_in_a_store_with_several() {
    let store = filled(10, &["--partitions", "2"]);
    galop("purge", store.path(), &["--before", "5"]).run().exits(2).says("needs --partition");
    galop("truncate", store.path(), &["--from", "5"]).run().exits(2).says("needs --partition");
    galop("truncate", store.path(), &["--from", "5", "--partition", "0"]).run().exits(0);
    assert_eq!(read(&store), numbered(0..5));
}

#[test]
fn a_terminal_is_asked_first() {
    for (command, args) in
        [("purge", ["--before", "5"]), ("truncate", ["--from", "5"]), ("configure", ["--keep-size", "250B"])]
    {
        let store = filled(10, &[]);
        for (answer, code, kept) in [("\n", 1, 10), ("no\n", 1, 10), ("y\n", 0, 5)] {
            let (exit, shown) = on_terminal(galop(command, store.path(), &args), answer);
            assert!(shown.contains("Remove 5 records for good? [y/N]"), "{shown}");
            assert_eq!((exit, read(&store).len() / 11), (Some(code), kept));
        }
    }
}

#[test]
fn a_table_log_is_purged_table_by_table() {
    let store = filled(10, &["--format", "horaedb", "--table", "1"]);
    galop("append", store.path(), &["--table", "2"]).feed(&numbered(10..20)).exits(0);
    let purged = galop("purge", store.path(), &["--table", "2", "--before", "16"]).run().exits(0);
    assert_eq!(purged.text(), "table 2 of region 0: removed 5 records, sequences 11 to 15\n");
    assert_eq!(read(&store), [numbered(0..10), numbered(15..20)].concat());
    galop("purge", store.path(), &["--keep-age", "1d"]).run().exits(2).says("does not apply to a table log");
    galop("configure", store.path(), &[]).run().exits(2).says("holds a table log");
}

#[test]
fn a_command_removes_only_what_it_names_though_a_stored_limit_is_overdue() {
    let store = filled(10, &[]);
    galop("configure", store.path(), &["--keep-age", "1h"]).run().exits(0);
    let segment = store.path().join(crate::FIRST_SEGMENT);
    std::fs::remove_file(segment.with_extension("time")).unwrap();
    std::fs::File::open(&segment).unwrap().set_modified(std::time::SystemTime::UNIX_EPOCH).unwrap();
    galop("truncate", store.path(), &["--from", "9"]).run().exits(0);
    galop("purge", store.path(), &["--before", "2"]).run().exits(0);
    galop("configure", store.path(), &["--partitions", "2"]).run().exits(0);
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port().to_string();
    let mut serve =
        galop("serve", "--dir", &[store.path().to_str().unwrap(), "--port", &port, "--keep-size", "1B"]);
    serve.env_remove("GALOP_KEY").run().exits(1).says("cannot listen");
    assert_eq!(read(&store), numbered(2..9));
    galop("append", store.path(), &[]).run().exits(0);
    assert_eq!(read(&store), b"");
}

#[test]
fn a_backup_goes_on_from_wherever_a_purge_beside_it_has_got_to() {
    use galop::log::{Backup, Inspector, Options};
    let (source, copy) = (scratch(), scratch());
    let store = galop::block_on(Options::new().segment_bytes(1000).open(source.path())).unwrap();
    let (log, mut first_id) = (store.partition(0).unwrap(), galop::TransactionId(0));
    for round in 1..=2 {
        galop::block_on(log.append_batch(vec!["a record"; 2000])).unwrap();
        // Each purge overtakes the reader, and there are more of them than the backup has attempts.
        let mut purges = 0..12;
        let purge = |_| {
            if purges.next().is_some() {
                first_id = galop::block_on(log.purge_before(first_id + 100)).unwrap();
            }
        };
        let report = Backup::new(source.path(), copy.path()).progress(purge).run().unwrap();
        let copied = Inspector::open(copy.path()).unwrap().summary(0).unwrap();
        assert_eq!(
            (copied.first_id, copied.next_id.0, report.records),
            (first_id, 2000 * round, 800 * round)
        );
        galop("verify", copy.path(), &[]).run().exits(0);
    }
}
