//! What the integration tests share. Each test crate uses a part of it.
#![allow(dead_code)]

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use sha2::{Digest, Sha256};
use tempfile::TempDir;

/// A new directory on the build's own disk, which `/tmp` may not be.
pub fn scratch() -> TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

pub fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

/// A `.tar.gz` fixture, unpacked into a new directory.
pub fn unpack(name: &str) -> TempDir {
    let directory = scratch();
    let archive = flate2::read::GzDecoder::new(std::fs::File::open(fixture(name)).unwrap());
    tar::Archive::new(archive).unpack(directory.path()).unwrap();
    directory
}

pub fn json_fixture(name: &str) -> serde_json::Value {
    serde_json::from_slice(&std::fs::read(fixture(name)).unwrap()).unwrap()
}

pub fn sha256(bytes: &[u8]) -> String {
    Sha256::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Every file under `root`, by its path from there.
pub fn files(root: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let (mut found, mut directories) = (BTreeMap::new(), vec![root.to_owned()]);
    while let Some(directory) = directories.pop() {
        for path in std::fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()) {
            if path.is_dir() {
                directories.push(path);
            } else {
                found.insert(path.strip_prefix(root).unwrap().to_owned(), std::fs::read(&path).unwrap());
            }
        }
    }
    found
}

pub fn edit(path: impl AsRef<Path>, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = std::fs::read(&path).unwrap();
    change(&mut bytes);
    std::fs::write(path, bytes).unwrap();
}

pub const GALOP: &str = env!("CARGO_BIN_EXE_galop");

/// An example's program. `cargo test` builds the examples unless it is told to build only some targets.
pub fn example(name: &str) -> PathBuf {
    let path = Path::new(GALOP).with_file_name("examples").join(name);
    assert!(path.exists(), "first run: cargo build --all-features --example {name}");
    path
}

/// `galop COMMAND PATH ARGS…`, with all three streams piped.
pub fn galop(command: &str, path: impl AsRef<OsStr>, args: &[&str]) -> Command {
    let mut galop = piped(GALOP);
    galop.arg(command).arg(path).args(args);
    galop
}

pub fn piped(program: &str) -> Command {
    let mut command = Command::new(program);
    command.env_remove("GALOP_LOG").stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

/// A command that has ended.
#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Ran {
    /// Asserts the exit code.
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "stderr: {}", self.stderr);
        self
    }

    /// Asserts that stderr has `text`.
    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(self.stderr.contains(text), "no {text:?} in: {}", self.stderr);
        self
    }

    pub fn text(&self) -> &str {
        std::str::from_utf8(&self.stdout).unwrap()
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.stdout).unwrap()
    }

    pub fn json_lines(&self) -> Vec<serde_json::Value> {
        self.text().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

pub trait Run {
    /// Runs it to its end with `input` on stdin.
    fn feed(&mut self, input: &[u8]) -> Ran;

    fn run(&mut self) -> Ran {
        self.feed(b"")
    }

    fn start(&mut self) -> Running;
}

impl Run for Command {
    fn feed(&mut self, input: &[u8]) -> Ran {
        let mut child = self.spawn().unwrap();
        let mut stdin = child.stdin.take().unwrap();
        let output = std::thread::scope(|scope| {
            // A command may end without reading all of it.
            scope.spawn(move || stdin.write_all(input));
            child.wait_with_output().unwrap()
        });
        Ran {
            code: output.status.code(),
            stdout: output.stdout,
            stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
        }
    }

    fn start(&mut self) -> Running {
        Running(self.spawn().unwrap())
    }
}

/// A child process, killed on drop.
pub struct Running(pub Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Runs `work` on a thread on which, as in the processes that it starts, these system calls fail
/// with `EPERM`. That is how container runtimes deny them.
pub fn with_denied<T: Send>(calls: &[libc::c_long], work: impl FnOnce() -> T + Send) -> T {
    use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};
    let (rules, architecture) =
        (calls.iter().map(|&call| (call, Vec::new())).collect(), std::env::consts::ARCH.try_into().unwrap());
    let filter = SeccompFilter::new(
        rules,
        SeccompAction::Allow,
        SeccompAction::Errno(libc::EPERM as u32),
        architecture,
    );
    let program = BpfProgram::try_from(filter.unwrap()).unwrap();
    std::thread::scope(|scope| {
        let denied = scope.spawn(|| {
            seccompiler::apply_filter(&program).unwrap();
            work()
        });
        denied.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

/// Leaves out a test that needs something which this machine lacks. In CI that is a failure.
pub fn cannot_run(cause: &str) {
    assert!(std::env::var_os("GALOP_TEST_EVERYTHING").is_none(), "{cause}");
    eprintln!("not run: {cause}");
}

/// Sends a signal to a child.
pub fn signal(running: &Running, signal: rustix::process::Signal) {
    rustix::process::kill_process(rustix::process::Pid::from_child(&running.0), signal).unwrap();
}

/// Runs `command` on a terminal, at which `typed` is typed. Returns its exit code and all that it showed.
pub fn on_terminal(mut command: Command, typed: &str) -> (Option<i32>, String) {
    use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let mut keyboard = std::fs::File::from(openpt(flags).unwrap());
    unlockpt(&keyboard).unwrap();
    let terminal = || ioctl_tiocgptpeer(&keyboard, flags).unwrap();
    let mut running =
        command.stdin(terminal()).stdout(terminal()).stderr(terminal()).env("TERM", "xterm").start();
    drop(command);
    keyboard.write_all(typed.as_bytes()).unwrap();
    let mut shown = Vec::new();
    // The read fails once the command has closed the terminal.
    let _ = std::io::Read::read_to_end(&mut keyboard, &mut shown);
    (running.0.wait().unwrap().code(), String::from_utf8_lossy(&shown).replace('\r', ""))
}
