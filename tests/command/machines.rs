//! Machines that lack something.

use std::path::Path;
use std::process::Command;

use crate::common::{GALOP, Ran, Run, galop, piped, scratch, with_denied};
use crate::numbered;

/// Appends a million lines with `wrap`'s command, checks them, and returns how that went.
fn round_trip(store: &Path, wrap: impl Fn() -> Command) -> Ran {
    let input = numbered(0..1_000_000);
    let appended = wrap().arg("append").arg(store).feed(&input).exits(0);
    assert!(wrap().arg("read").arg(store).run().exits(0).stdout == input);
    appended
}

/// The command, in a shell that has run `limits` first.
fn limited(limits: &str) -> Command {
    let mut shell = piped("sh");
    shell.args(["-c", &format!("{limits} && exec \"$0\" \"$@\""), GALOP]);
    shell
}

#[test]
fn a_million_lines_survive() {
    round_trip(scratch().path(), || piped(GALOP)).says("appended 1000000 records");
}

#[test]
fn with_io_uring_denied() {
    with_denied(&[libc::SYS_io_uring_setup], || {
        let store = scratch();
        assert_eq!(round_trip(store.path(), || piped(GALOP)).stderr.matches("no io_uring").count(), 1);
        let refused = galop("append", store.path(), &["--no-fallback"]).run().exits(1);
        refused.says("io_uring is not available").says("in the seccomp profile");
    });
}

#[test]
fn with_the_call_that_writes_and_syncs_denied() {
    with_denied(&[libc::SYS_io_uring_setup, libc::SYS_pwritev2], || {
        round_trip(scratch().path(), || piped(GALOP)).says("appended 1000000 records");
    });
}

#[test]
fn on_tmpfs() {
    let store = tempfile::tempdir_in("/dev/shm").unwrap();
    assert_eq!(round_trip(store.path(), || piped(GALOP)).stderr.matches("no O_DIRECT").count(), 1);
    galop("append", store.path(), &["--no-fallback", "--no-io-uring", "--no-pinning"])
        .run()
        .exits(1)
        .says("O_DIRECT is not available");
}

#[test]
fn on_the_last_cpu_alone() {
    let allowed = rustix::thread::sched_getaffinity(None).unwrap();
    let last = (0..rustix::thread::CpuSet::MAX_CPU).rfind(|&cpu| allowed.is_set(cpu)).unwrap();
    let taskset = || {
        let mut taskset = piped("taskset");
        taskset.args(["-c", &last.to_string(), GALOP]);
        taskset
    };
    assert!(!round_trip(scratch().path(), taskset).stderr.contains("pinning"));

    let (directory, cpus) = (scratch(), format!("{last},{last}-{last}"));
    let bench =
        galop("bench", directory.path(), &["--json", "--seconds", "1", "--cpus", &cpus]).run().exits(0);
    assert_eq!(bench.json()["cores"], 1);
    galop("append", directory.path(), &["--cpus", &format!("{last}-99999")])
        .run()
        .exits(2)
        .says("may not use it");
    for cpus in ["", "1-0", "a", "0,", "0-1-2"] {
        galop("append", directory.path(), &["--cpus", cpus]).run().exits(2).says("such as 2,3");
    }
}

#[test]
fn with_few_descriptors_no_locked_memory_and_thousands_of_segments() {
    let (store, input) = (scratch(), numbered(0..2000));
    let limits = "ulimit -n 64 && ulimit -l 0";
    let run = |command, args: &[&str], input: &[u8]| {
        limited(limits).arg(command).arg(store.path()).args(args).feed(input).exits(0)
    };
    run("append", &["--segment-size", "1", "--partitions", "100"], &input);
    run("append", &[], b"");
    assert!(run("read", &[], b"").stdout == input);
    assert!(run("verify", &[], b"").text().contains("in 2099 segments"));
}

#[test]
fn an_endless_line_and_a_huge_length_are_refused_under_a_memory_cap() {
    let store = crate::filled(3, &[]);
    let capped = |command| {
        let mut capped = limited("ulimit -d 400000");
        capped.arg(command).arg(store.path());
        capped
    };
    capped("append").arg("/dev/zero").run().exits(1).says("line 1 of /dev/zero is over the record limit");
    capped("append").args(["--partitions", "2000000000"]).run().exits(2);

    let segment = store.path().join(crate::FIRST_SEGMENT);
    crate::common::edit(&segment, |bytes| bytes[128 + 50 + 28] = 0x20);
    std::fs::File::options().write(true).open(&segment).unwrap().set_len((512 << 20) + 4096).unwrap();
    assert_eq!(
        capped("read").args(["--limit", "2"]).run().exits(1).says("id 1").stdout,
        [numbered(0..1), numbered(2..3)].concat()
    );
}

#[test]
fn doctor_names_each_shortfall_with_a_remedy() {
    let directory = tempfile::tempdir_in("/dev/shm").unwrap();
    let doctor =
        || limited("ulimit -n 100").args(["doctor", "--json"]).arg(directory.path()).run().exits(0).json();
    let report = with_denied(&[libc::SYS_io_uring_setup, libc::SYS_sched_setaffinity], doctor);
    let finding =
        |name: &str| report.as_array().unwrap().iter().find(|finding| finding["name"] == name).unwrap();
    for (name, remedy) in [
        ("io_uring", "io_uring_"),
        ("O_DIRECT", "ext4"),
        ("filesystem", "reboot"),
        ("cores", "sched_setaffinity"),
        ("open files", "ulimit"),
    ] {
        assert!(finding(name)["remedy"].as_str().unwrap().contains(remedy), "{name}");
    }
    assert!(finding("sync latency")["value"].as_str().unwrap().starts_with("median"));
    assert_eq!(std::fs::read_dir(directory.path()).unwrap().count(), 0);
}

#[test]
fn every_command_has_completions_and_examples() {
    let help = piped(GALOP).arg("--help").run().exits(0);
    let listed = help
        .text()
        .lines()
        .skip_while(|line| *line != "Commands:")
        .skip(1)
        .map_while(|line| line.split_whitespace().next());
    let script = galop("completions", "bash", &[]).run().exits(0);
    let commands: Vec<_> = listed.filter(|command| *command != "help").collect();
    assert!(commands.contains(&"append"));
    for command in commands {
        assert!(script.text().contains(&format!("galop,{command})")), "{command}");
        assert!(galop(command, "--help", &[]).run().exits(0).text().contains("Examples:"), "{command}");
    }
}
