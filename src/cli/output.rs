//! Results on stdout; messages and progress on stderr.

use std::fmt;
use std::io::{self, BufWriter, StdoutLock, Write};
use std::time::Duration;

use base64::display::Base64Display;
use base64::engine::general_purpose::STANDARD;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde::{Serialize, Serializer};

use super::failure::{Failure, Outcome};

pub(super) type Stdout = BufWriter<StdoutLock<'static>>;

/// Runs `print` with a buffered stdout, and flushes it whatever the outcome.
pub(super) fn printing(print: impl FnOnce(&mut Stdout) -> Outcome) -> Outcome {
    let mut out = BufWriter::with_capacity(64 << 10, io::stdout().lock());
    let printed = print(&mut out);
    printed.and(out.flush().map_err(Failure::from))
}

/// Flushes before a wait, and notices a reader that has gone without having to write to it.
pub(super) fn flush_before_waiting(out: &mut Stdout) -> Outcome {
    out.flush()?;
    let mut stdout = [PollFd::new(out.get_ref(), PollFlags::empty())];
    let _ = poll(&mut stdout, Some(&Timespec::default()));
    if stdout[0].revents().intersects(PollFlags::ERR | PollFlags::HUP) {
        Err(Failure::ClosedPipe)
    } else {
        Ok(())
    }
}

pub(super) fn json_line(out: &mut Stdout, value: &impl Serialize) -> Outcome {
    serde_json::to_writer(&mut *out, value).map_err(io::Error::from)?;
    Ok(out.write_all(b"\n")?)
}

pub(super) fn json_document(out: &mut Stdout, value: &impl Serialize) -> Outcome {
    serde_json::to_writer_pretty(&mut *out, value).map_err(io::Error::from)?;
    Ok(out.write_all(b"\n")?)
}

/// Bytes that go into JSON as base64.
pub(super) struct Base64<'a>(pub &'a [u8]);

impl Serialize for Base64<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&Base64Display::new(self.0, &STANDARD))
    }
}

/// One line on stderr. A closed stderr is no reason to stop.
pub(super) fn message(text: impl fmt::Display) {
    let _ = writeln!(io::stderr(), "{}", Plain(text));
}

/// Text with its control characters escaped, so that a file's name cannot forge a line or drive a terminal.
pub(super) struct Plain<T>(pub T);

impl<T: fmt::Display> fmt::Display for Plain<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.to_string().chars().try_for_each(|c| match c.is_control() {
            true => write!(f, "{}", c.escape_default()),
            false => write!(f, "{c}"),
        })
    }
}

/// `1 record`, `2 records`.
pub(super) fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// A count of bytes done, drawn only if stderr is a terminal and cleared when it is dropped.
pub(super) fn progress(total_bytes: Option<u64>) -> ProgressBar {
    let (bar, template) = match total_bytes {
        Some(total) => (ProgressBar::new(total), "{wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}"),
        None => (ProgressBar::no_length(), "{spinner} {bytes} {bytes_per_sec}"),
    };
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    bar.with_style(style).with_finish(ProgressFinish::AndClear)
}

/// As [`progress`], for a command whose results would get in its way on a terminal.
pub(super) fn progress_beside_output(total_bytes: Option<u64>) -> ProgressBar {
    use std::io::IsTerminal;
    // In a pipeline, the terminal is the last command's.
    let is_file = rustix::fs::fstat(io::stdout())
        .is_ok_and(|status| rustix::fs::FileType::from_raw_mode(status.st_mode).is_file());
    if is_file && io::stderr().is_terminal() { progress(total_bytes) } else { ProgressBar::hidden() }
}

/// A duration to three digits or so.
pub(super) fn seconds(duration: Duration) -> String {
    format!("{:.3} s", duration.as_secs_f64())
}
