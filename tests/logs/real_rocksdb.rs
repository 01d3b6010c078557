//! Against Debian's RocksDB, through its `ldb`. `.ci/outside/rocksdb.sh` runs these.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;

use galop::block_log::{Inspector, Operation, Options, WriteBatch};
use galop::{Error, block_on};
use tempfile::TempDir;

use crate::common::{Ran, Run, galop, piped, scratch};

fn ldb(database: &Path, args: &[&str]) -> Ran {
    piped("ldb").arg(format!("--db={}", database.display())).args(args).run().exits(0)
}

fn empty_database() -> TempDir {
    let database = scratch();
    ldb(database.path(), &["--create_if_missing", "load"]);
    database
}

/// What the database holds once it has replayed its logs.
fn contents(database: &Path) -> Vec<String> {
    ldb(database, &["scan"]).text().lines().map(str::to_owned).collect()
}

/// Values that end at every distance from a block's end, span blocks, and do not compress.
fn value(index: u64) -> String {
    let mut rng = fastrand::Rng::with_seed(index);
    (0..if index % 50 == 7 { 90_000 } else { rng.usize(..700) }).map(|_| rng.alphanumeric()).collect()
}

#[test]
#[ignore = "needs ldb"]
fn ldb_reads_and_a_database_replays_every_form() {
    let plain = Options::new().log_bytes(400_000);
    for options in
        [plain.clone(), plain.clone().recyclable(true), plain.clone().zstd(true), plain.zero_ahead(true)]
    {
        let database = empty_database();
        let store = block_on(options.open(database.path())).unwrap();
        for index in 0..400 {
            let batch =
                WriteBatch::new().put(format!("key{index:03}"), value(index)).put("gone", "").delete("gone");
            block_on(store.write(&batch)).unwrap();
        }
        let range = Operation::DeleteRange { family: 0, begin: "key000".into(), end: "key010".into() };
        block_on(store.write(&WriteBatch::new().with(range))).unwrap();

        // Zeros follow the records while the store is open, as they would after a crash.
        let mut batches = Vec::new();
        for log in Inspector::open(database.path()).unwrap().logs().unwrap() {
            let dumped =
                piped("ldb").arg("dump_wal").arg(format!("--walfile={}", log.path.display())).run().exits(0);
            assert_eq!(dumped.stderr, "", "{options:?}");
            batches.extend(
                dumped.text().lines().map(|line| line.split(',').next().unwrap().parse::<u64>().unwrap()),
            );
        }
        assert_eq!(batches, (0..=400).map(|index| 1 + 3 * index).collect::<Vec<_>>(), "{options:?}");
        block_on(store.close()).unwrap();
        let expected: Vec<_> = (10..400).map(|index| format!("key{index:03} : {}", value(index))).collect();
        assert!(contents(database.path()) == expected, "{options:?}");
    }
}

/// Makes `ldb` open the database in one of RocksDB's recovery modes.
fn set_recovery(database: &Path, mode: &str) {
    set_option(database, "kPointInTimeRecovery", mode);
}

#[test]
#[ignore = "needs ldb"]
fn the_padding_that_a_killed_writer_leaves_fails_no_recovery_mode() {
    for mode in ["kTolerateCorruptedTailRecords", "kAbsoluteConsistency", "kPointInTimeRecovery"] {
        // The second ends three bytes short of a multiple of 4 KiB.
        for value in ["v".to_owned(), "v".repeat(4069)] {
            let database = empty_database();
            set_recovery(database.path(), mode);
            let mut writer = galop("append", database.path(), &["--puts", "--acks"]).start();
            writeln!(writer.0.stdin.as_mut().unwrap(), "k\t{value}").unwrap();
            BufReader::new(writer.0.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap();
            drop(writer);
            assert_eq!(contents(database.path()), [format!("k : {value}")]);

            // The mode is in effect: a few zeros fail the strictest.
            let log = Inspector::open(database.path()).unwrap().logs().unwrap().pop().unwrap().path;
            crate::common::edit(log, |bytes| bytes.truncate(24 + value.len() + 2));
            let strict = piped("ldb").arg(format!("--db={}", database.path().display())).arg("scan").run();
            assert_eq!(strict.code != Some(0), mode == "kAbsoluteConsistency", "{mode}");
        }
    }
}

#[test]
#[ignore = "needs ldb"]
fn galop_and_a_database_take_turns_and_keep_each_other_out() {
    let database = empty_database();
    ldb(database.path(), &["put", "a", "1"]);
    galop("append", database.path(), &["--puts"]).feed(b"a\t2\nb\t2\n").exits(0).says("ids 2 to 3");
    ldb(database.path(), &["put", "b", "3"]);
    assert_eq!(contents(database.path()), ["a : 2", "b : 3"]);
    assert_eq!(galop("dump", database.path(), &[]).run().exits(0).json_lines()[0]["batch"]["sequence"], 4);

    let store = block_on(Options::new().open(database.path())).unwrap();
    let in_database = format!("--db={}", database.path().display());
    piped("ldb").args([&in_database, "put", "c", "4"]).run().exits(1).says("LOCK");
    block_on(store.close()).unwrap();

    let mut running = piped("ldb").args([&in_database, "query"]).start();
    writeln!(running.0.stdin.as_mut().unwrap(), "put c 4").unwrap();
    let has_put = || {
        let mut records =
            Inspector::open(database.path()).and_then(|logs| logs.records(None)).into_iter().flatten();
        records.any(|record| record.is_ok_and(|record| record.data.ends_with(b"c\x014")))
    };
    assert!((0..600).any(|_| has_put() || {
        std::thread::sleep(std::time::Duration::from_millis(50));
        false
    }));
    assert!(matches!(block_on(Options::new().open(database.path())), Err(Error::Locked { .. })));
}

#[test]
#[ignore = "needs ldb"]
fn a_repair_does_not_shorten_a_log_whose_length_a_manifest_may_have() {
    for mode in ["kTolerateCorruptedTailRecords", "kAbsoluteConsistency", "kPointInTimeRecovery"] {
        // What is dropped is a few bytes, about a block, and several blocks.
        for damaged_value in [String::new(), "v".repeat(32_740), value(7)] {
            let database = empty_database();
            set_recovery(database.path(), mode);
            galop("append", database.path(), &["--puts"])
                .feed(format!("a\t1\nb\t{damaged_value}\n").as_bytes())
                .exits(0);
            let log = Inspector::open(database.path()).unwrap().logs().unwrap().pop().unwrap();
            crate::common::edit(&log.path, |bytes| bytes[35] ^= 1);
            galop("repair", database.path(), &["--apply"]).run().exits(0);
            assert!(std::fs::metadata(&log.path).unwrap().len() >= log.size_bytes);
            galop("verify", database.path(), &[]).run().exits(0);
            assert_eq!(contents(database.path()), ["a : 1"], "{mode}");
        }
    }
}

/// Changes a setting in the file from which `ldb` takes the database's options.
fn set_option(database: &Path, old: &str, new: &str) {
    for path in std::fs::read_dir(database).unwrap().map(|entry| entry.unwrap().path()) {
        if path.file_name().unwrap().to_str().unwrap().starts_with("OPTIONS-") {
            let options = std::fs::read_to_string(&path).unwrap();
            assert!(options.contains(old));
            std::fs::write(path, options.replace(old, new)).unwrap();
        }
    }
}

#[test]
#[ignore = "needs ldb"]
fn a_put_is_not_shadowed_by_tables_that_were_flushed_or_ingested() {
    let (database, tables) = (empty_database(), scratch());
    let put = |value: &str| {
        galop("append", database.path(), &["--puts"]).feed(format!("k\t{value}\n").as_bytes()).exits(0);
        galop("verify", database.path(), &[]).run().exits(0);
        assert_eq!(contents(database.path()), [format!("k : {value}")]);
    };
    put("first");
    ldb(database.path(), &["compact"]);
    put("after a flush");
    for name in ["one", "two", "three"] {
        let table = tables.path().join(name).display().to_string();
        let mut write = piped("ldb");
        write.args([&format!("--db={}", database.path().display()), "write_extern_sst", &table]);
        write.feed(format!("k ==> {name}\n").as_bytes()).exits(0);
        ldb(database.path(), &["ingest_extern_sst", &table]);
    }
    put("after an ingestion");
}

#[test]
#[ignore = "needs ldb"]
fn with_logs_in_a_directory_of_their_own_no_sequence_is_guessed_and_a_running_database_is_noticed() {
    let (database, logs) = (empty_database(), scratch());
    set_option(database.path(), "[DBOptions]", &format!("[DBOptions]\n  wal_dir={}", logs.path().display()));
    // The log from before the change stays behind, and must not pass for a live one.
    ldb(database.path(), &["put", "k", "old"]);
    ldb(database.path(), &["compact"]);
    let refused = galop("append", database.path(), &["--format", "rocksdb", "--puts"]).feed(b"k\tnew\n");
    refused.exits(1).says("wal_dir").says("at least 2");

    let mut running = piped("ldb").args([&format!("--db={}", database.path().display()), "query"]).start();
    // Its first answer is buffered until there is much more of it.
    running.0.stdin.as_mut().unwrap().write_all("get k\n".repeat(5000).as_bytes()).unwrap();
    BufReader::new(running.0.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap();
    assert!(matches!(block_on(Options::new().open(logs.path())), Err(Error::Locked { .. })));
    drop(running);

    for _ in 0..2 {
        galop("append", logs.path(), &["--puts"]).feed(b"k\tnew\n").exits(1).says("give the first sequence");
    }
    galop("append", logs.path(), &["--puts", "--first-sequence", "2"]).feed(b"k\tnew\n").exits(0);
    assert_eq!(contents(database.path()), ["k : new"]);

    // The database flushes galop's log, which is no loss, and takes sequences that galop cannot see.
    ldb(database.path(), &["put", "k", "newer"]);
    ldb(database.path(), &["compact"]);
    galop("verify", logs.path(), &[]).run().exits(0);
    galop("append", logs.path(), &["--puts"]).feed(b"k\tnewest\n").exits(1).says("give the first sequence");

    std::fs::remove_dir_all(logs.path()).unwrap();
    let refused = galop("append", database.path(), &["--format", "rocksdb", "--puts"]).feed(b"k\tnewest\n");
    refused.exits(1).says("wal_dir").says("open and close the database once");
}
