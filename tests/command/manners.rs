//! Signals, terminals and log messages.

use std::io::{Read, Write};
use std::os::unix::process::ExitStatusExt;

use rustix::process::Signal;

use crate::common::{Run, Running, edit, galop, on_terminal, scratch, signal};
use crate::{FIRST_SEGMENT, filled, numbered, stdout_lines};

/// Sends SIGTERM, and returns what the command then says before that signal ends it.
fn terminate(mut running: Running) -> String {
    signal(&running, Signal::TERM);
    let mut said = String::new();
    running.0.stderr.take().unwrap().read_to_string(&mut said).unwrap();
    assert_eq!(running.0.wait().unwrap().signal(), Some(libc::SIGTERM), "{said}");
    said
}

#[test]
fn an_interrupted_append_says_what_it_stored_and_closes_the_store() {
    let store = scratch();
    let mut running = galop("append", store.path(), &["--acks"]).start();
    let mut input = running.0.stdin.take().unwrap();
    input.write_all(&[numbered(0..3), b"half a li".into()].concat()).unwrap();
    assert_eq!(stdout_lines(&mut running).nth(2).unwrap().unwrap(), "2");
    assert!(terminate(running).starts_with("interrupted: appended 3 records (30 B), ids 0 to 2,"));
    assert!(!store.path().join("galop-0.journal").exists());
    assert_eq!(galop("read", store.path(), &[]).run().stdout, numbered(0..3));
}

#[test]
fn an_interrupted_atomic_append_stores_nothing() {
    let store = scratch();
    let mut running = galop("append", store.path(), &["--atomic"]).start();
    let mut input = running.0.stdin.take().unwrap();
    // It is more than a pipe holds, so the command is reading by the time that this returns.
    input.write_all(&numbered(0..100_000)).unwrap();
    assert!(terminate(running).starts_with("interrupted: appended 0 records"));
    assert_eq!(galop("read", store.path(), &[]).run().exits(0).stdout, b"");
}

#[test]
fn an_interrupted_bench_removes_its_files() {
    let directory = scratch();
    let running = galop("bench", directory.path(), &["--seconds", "600"]).start();
    while directory.path().read_dir().unwrap().count() == 0 {
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    terminate(running);
    assert_eq!(directory.path().read_dir().unwrap().count(), 0);
}

#[test]
fn tables_fit_a_terminal_and_bars_have_a_label() {
    let store = filled(200_000, &["--segment-size", "4MiB"]);
    for command in ["inspect", "doctor"] {
        let mut command = galop(command, ".", &[]);
        command.current_dir(store.path());
        let (code, shown) = on_terminal(command, "");
        assert!(code == Some(0) && shown.lines().all(|line| line.chars().count() <= 80), "{shown}");
    }
    assert!(on_terminal(galop("verify", store.path(), &[]), "").1.contains("checking "));
}

#[test]
fn a_path_in_a_json_log_is_quoted_once() {
    let parent = scratch();
    let store = parent.path().join("a \"b\"\n");
    galop("append", &store, &[]).feed(b"a").exits(0);
    let [json, text] = ["json", "text"].map(|format| {
        edit(store.join(FIRST_SEGMENT), |bytes| bytes.extend(b"torn"));
        galop("append", &store, &["--log-format", format]).run().exits(0).stderr
    });
    let event: serde_json::Value = serde_json::from_str(json.lines().next().unwrap()).unwrap();
    assert!(std::path::Path::new(event["saved"].as_str().unwrap()).exists(), "{event}");
    assert_eq!(text.lines().count(), 2, "{text}");
}
