//! `append`'s work for any log: lines in, batches to the log, acknowledgements out.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::ops::Range;
use std::sync::mpsc;
use std::time::Instant;

use bytes::{Bytes, BytesMut};
use indicatif::{HumanBytes, ProgressBar};

use super::args::AppendArgs;
use super::failure::{Failure, Outcome};
use super::output::{counted, message, printing, progress, seconds};
use crate::{Error, Result, block_on};

const READ_BYTES: usize = 256 << 10;
const BATCH_LIMIT_LINES: usize = 4096;
const BATCHES_IN_FLIGHT: usize = 64;

/// The input, opened before the store so that a wrong name creates nothing.
pub(super) struct Lines {
    input: Box<dyn Read + Send>,
    name: String,
    size_bytes: Option<u64>,
    is_typed: bool,
    limit_bytes: usize,
    /// The flag that sets the limit.
    limit_flag: &'static str,
    buffer: BytesMut,
    /// How much of `buffer` is known to hold no newline.
    searched: usize,
    count: u64,
    is_at_end: bool,
}

impl Lines {
    pub fn open(args: &AppendArgs) -> Outcome<Self> {
        let (input, name, size_bytes, is_typed): (Box<dyn Read + Send>, _, _, _) =
            match args.file.as_ref().filter(|path| path.as_os_str() != "-") {
                None => (Box::new(io::stdin()), "stdin".to_owned(), None, io::stdin().is_terminal()),
                Some(path) => {
                    let failed = |cause| Failure::Failed(format!("cannot read {}: {cause}", path.display()));
                    let file = File::open(path).map_err(failed)?;
                    let metadata = file.metadata().map_err(failed)?;
                    if metadata.is_dir() {
                        return Err(failed(io::ErrorKind::IsADirectory.into()));
                    }
                    (
                        Box::new(file),
                        path.display().to_string(),
                        metadata.is_file().then_some(metadata.len()),
                        false,
                    )
                }
            };
        let limit_bytes = usize::try_from(args.max_record_size).unwrap_or(usize::MAX);
        Ok(Self {
            input,
            name,
            size_bytes,
            is_typed,
            limit_bytes,
            limit_flag: "--max-record-size",
            buffer: BytesMut::new(),
            searched: 0,
            count: 0,
            is_at_end: false,
        })
    }

    /// Lowers the limit on a line to one that another flag sets.
    pub fn at_most(self, limit_bytes: usize, limit_flag: &'static str) -> Self {
        if limit_bytes < self.limit_bytes { Self { limit_bytes, limit_flag, ..self } } else { self }
    }

    /// The lines that can be had without waiting, or else the next one. Empty only at the end.
    fn next_batch(&mut self) -> Outcome<Vec<Bytes>> {
        let mut batch = Vec::new();
        while batch.len() < BATCH_LIMIT_LINES {
            let newline = memchr::memchr(b'\n', &self.buffer[self.searched..]).map(|at| self.searched + at);
            let length = newline.unwrap_or(self.buffer.len());
            if length > self.limit_bytes && batch.is_empty() {
                let (line, name, limit) = (self.count + 1, &self.name, self.limit_bytes);
                return Err(Failure::Failed(format!(
                    "line {line} of {name} is over the record limit of {limit} bytes; see {}",
                    self.limit_flag
                )));
            }
            if length <= self.limit_bytes && (newline.is_some() || (self.is_at_end && length > 0)) {
                batch.push(
                    self.buffer.split_to(length + usize::from(newline.is_some())).freeze().slice(..length),
                );
                (self.searched, self.count) = (0, self.count + 1);
            } else if self.is_at_end || !batch.is_empty() {
                break;
            } else {
                self.searched = length;
                self.fill()?;
            }
        }
        Ok(batch)
    }

    fn fill(&mut self) -> Outcome {
        let is_first = self.count == 0 && self.buffer.is_empty();
        let mut piece = vec![0; READ_BYTES];
        match self.input.read(&mut piece) {
            Ok(read) => {
                // A copy of the right size: lines keep their buffer alive until they are durable.
                self.buffer.extend_from_slice(&piece[..read]);
                self.is_at_end = read == 0;
            }
            Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
            Err(cause) => return Err(Failure::Failed(format!("cannot read {}: {cause}", self.name))),
        }
        if is_first && matches!(self.buffer[..], [0xff, 0xfe, ..] | [0xfe, 0xff, ..]) {
            message(format_args!(
                "warning: {} looks like UTF-16; its bytes are kept as they are and split at each 0x0A",
                self.name
            ));
        }
        Ok(())
    }

    /// Appends every line and prints the summary, also after a failure.
    ///
    /// `submit` queues a batch and returns the future of its ids. Once one batch has failed, the log
    /// must refuse those after it, so that what is stored is always a prefix of the input. A part of
    /// the failed batch may be stored, so `stored_ids` is then asked for the ids of all that this run stored.
    pub fn append<P>(
        mut self,
        acks: bool,
        target: &str,
        stored_ids: impl FnOnce() -> Result<Range<u64>>,
        mut submit: impl FnMut(Vec<Bytes>) -> Result<P> + Send + 'static,
    ) -> Outcome
    where
        P: Future<Output = Result<Range<u64>>> + Send + 'static,
    {
        let bar = if acks || self.is_typed { ProgressBar::hidden() } else { progress(self.size_bytes) };
        let (queue, queued) = mpsc::sync_channel::<Outcome<(P, Vec<u64>)>>(BATCHES_IN_FLIGHT);
        // A thread of its own, so that acknowledgements and failures need not wait for more input.
        let reader = move || {
            let mut next = || {
                let batch = self.next_batch()?;
                let sizes = batch.iter().map(|line| line.len() as u64).collect();
                Ok(if batch.is_empty() { None } else { Some((submit(batch)?, sizes)) })
            };
            while let Some(item) = next().transpose() {
                let has_failed = item.is_err();
                if queue.send(item).is_err() || has_failed {
                    break;
                }
            }
        };
        std::thread::Builder::new().spawn(reader).map_err(|cause| crate::Error::Unsupported {
            feature: "a thread to read the input",
            cause: cause.to_string(),
        })?;

        let (started, mut all_ids, mut total_bytes) = (Instant::now(), None::<Range<u64>>, 0);
        let outcome = printing(|out| {
            let (mut is_heard, mut stored_ids) = (acks, Some(stored_ids));
            for item in queued {
                let (pending, sizes) = item?;
                let (ids, failure) = match (block_on(pending), stored_ids.take()) {
                    (Ok(ids), unasked) => {
                        stored_ids = unasked;
                        (ids, None)
                    }
                    (Err(error), ask) => {
                        let stored = ask.and_then(|ask| ask().ok()).unwrap_or_default();
                        (all_ids.as_ref().map_or(stored.start, |all| all.end)..stored.end, Some(error))
                    }
                };
                if !ids.is_empty() {
                    all_ids = Some(all_ids.as_ref().map_or(ids.start, |all| all.start)..ids.end);
                    let size_bytes: u64 = sizes.iter().take((ids.end - ids.start) as usize).sum();
                    total_bytes += size_bytes;
                    bar.inc(size_bytes + ids.end - ids.start);
                }
                if is_heard {
                    match ids
                        .into_iter()
                        .try_for_each(|id| writeln!(out, "{id}"))
                        .and_then(|()| out.flush())
                        .map_err(Failure::from)
                    {
                        // The input is still wanted in the log.
                        Err(Failure::ClosedPipe) => is_heard = false,
                        written => written?,
                    }
                }
                if let Some(error) = failure {
                    return Err(explain(error));
                }
            }
            Ok(())
        });
        bar.finish_and_clear();
        let records = counted(all_ids.as_ref().map_or(0, |ids| ids.end - ids.start), "record");
        let ids = all_ids.map_or_else(String::new, |ids| format!(", ids {} to {},", ids.start, ids.end - 1));
        message(format_args!(
            "appended {records} ({}){ids} to {target} in {}",
            HumanBytes(total_bytes),
            seconds(started.elapsed())
        ));
        outcome
    }
}

/// An append's failure, with what the user must know before trying again.
fn explain(error: Error) -> Failure {
    let cause = if let Error::Stopped { cause } = &error { cause } else { &error };
    Failure::Failed(match cause {
        Error::Damaged(_) | Error::Gap { .. } => format!("{error}; `galop repair` says how to go on"),
        Error::Io { .. } => {
            format!("{error}; some more lines may have been stored, so look before you resume")
        }
        _ => error.to_string(),
    })
}
