//! `galop append`.

use std::io::Write;

use crate::common::{Run, files, galop, scratch};
use crate::{filled, numbered, stdout_lines};

#[test]
fn bytes_are_kept_exactly() {
    let (store, input) = (scratch(), b"\xef\xbb\xbfmark\r\n\n\0\xff\n  spaces \n\nno newline");
    let ran =
        galop("append", store.path().join("new/store"), &[]).feed(input).exits(0).says("appended 6 records");
    assert!(ran.stdout.is_empty());
    assert_eq!(
        galop("read", store.path().join("new/store"), &[]).run().exits(0).stdout,
        [&input[..], b"\n"].concat()
    );
}

#[test]
fn a_file_goes_to_the_named_partition_and_continues_its_ids() {
    let directory = scratch();
    let (store, input) = (directory.path().join("store"), directory.path().join("input"));
    std::fs::write(&input, "a\nb\n").unwrap();
    let append = |args: &[&str]| galop("append", &store, args).arg(&input).run();
    append(&["--partition", "2"]).exits(2).says("--partitions 3");
    galop("append", &store, &["absent.txt"]).run().exits(1).says("absent.txt");
    assert!(!store.exists());

    assert_eq!(append(&["--partition", "2", "--partitions", "3", "--acks"]).exits(0).text(), "0\n1\n");
    assert_eq!(append(&["--partition", "2", "--acks"]).exits(0).text(), "2\n3\n");
    append(&["--partition", "3"]).exits(1).says("no partition 3");
    append(&["--partitions", "4"]).exits(1).says("partition count is 3");
    append(&["--partitions", "0"]).exits(2);
    assert_eq!(galop("read", &store, &["--partition", "2"]).run().text(), "a\nb\na\nb\n");
    assert_eq!(galop("read", &store, &[]).run().exits(0).text(), "");
}

#[test]
fn acks_come_while_stdin_is_open_and_a_second_writer_is_refused() {
    let store = scratch();
    let mut writer = galop("append", store.path(), &["--acks"]).start();
    let (mut input, mut acks) = (writer.0.stdin.take().unwrap(), stdout_lines(&mut writer));
    for id in 0..3 {
        input.write_all(b"line\nthe start of the next ").unwrap();
        assert_eq!(acks.next().unwrap().unwrap(), id.to_string());
    }
    galop("append", store.path(), &[]).feed(b"x\n").exits(1).says("another writer");
}

#[test]
fn a_line_over_the_limit_is_named_and_those_before_it_are_kept() {
    let store = scratch();
    let ran = galop("append", store.path(), &["--max-record-size", "5"]).feed(b"12345\n\n123456\nnever\n");
    ran.exits(1).says("line 3 of stdin").says("appended 2 records");
    assert_eq!(galop("read", store.path(), &[]).run().text(), "12345\n\n");
}

#[test]
fn a_closed_pipe_is_no_error() {
    let store = filled(50_000, &[]);
    for (command, args) in [
        ("read", &[][..]),
        ("read", &["--follow", "--from", "50000"]),
        ("dump", &[]),
        ("inspect", &[]),
        ("append", &["--acks"]),
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let ran = galop(command, store.path(), args).stdout(writer).feed(&numbered(50_000..90_000)).exits(0);
        assert!(!ran.stderr.contains("error"), "{}", ran.stderr);
    }
    assert!(galop("read", store.path(), &[]).run().stdout == numbered(0..90_000));
}

#[test]
fn a_killed_writer_loses_nothing_that_it_acknowledged() {
    let (store, mut rng, mut kept) = (scratch(), fastrand::Rng::with_seed(1), 0);
    for _ in 0..15 {
        let mut writer = galop("append", store.path(), &["--acks", "--segment-size", "100kB"]).start();
        let (mut input, acks) = (writer.0.stdin.take().unwrap(), stdout_lines(&mut writer));
        let feeder = std::thread::spawn(move || {
            (kept..).step_by(7).try_for_each(|first| input.write_all(&numbered(first..first + 7)))
        });
        let (kill_at, mut acknowledged) = (kept + rng.u64(1..3000), kept);
        // The kill may cut the last line short.
        for _ in
            acks.zip(kept..).take_while(|(line, id)| line.as_ref().is_ok_and(|line| *line == id.to_string()))
        {
            acknowledged += 1;
            if acknowledged == kill_at {
                writer.0.kill().unwrap();
            }
        }
        assert!(acknowledged >= kill_at);
        drop(writer);
        feeder.join().unwrap().unwrap_err();

        galop("append", store.path(), &[]).run().exits(0);
        let found = galop("read", store.path(), &[]).run().exits(0).stdout;
        kept = found.len() as u64 / 11;
        assert!(kept >= acknowledged && found == numbered(0..kept));
    }
    galop("verify", store.path(), &[]).run().exits(0);
}

#[test]
fn no_store_is_created_in_the_directory_of_a_partition_or_a_region() {
    // The command takes a region for a table log, and so refuses the other formats even earlier.
    let cases =
        [("waltz", "partition", &["waltz", "horaedb", "rocksdb"][..]), ("horaedb", "region", &["horaedb"])];
    for (holder, part, formats) in cases {
        let store = filled(3, &["--format", holder]);
        let before = files(store.path());
        for format in formats {
            let refused = galop("append", store.path().join("0"), &["--format", format]).feed(b"a\n");
            refused.exits(1).says(&format!("it is a {part}'s directory"));
        }
        assert!(files(store.path()) == before);
    }
}
