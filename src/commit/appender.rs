//! The growing end of one file.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{LocalBoxFuture, MaybeDone, maybe_done};

use super::zeroing::Zeroing;
use crate::disk::{AlignedBuffer, Barrier, File};
use crate::error::{Error, Result};
use crate::runtime::{Way, commit_way, note_commit};

/// A group takes no more records once it is this large.
pub(crate) const GROUP_LIMIT_BYTES: u64 = 4 << 20;
/// Room for a small group behind a partly filled block.
const LEAST_STAGING_BYTES: usize = 16 << 10;

/// One group, durable.
#[derive(Clone, Debug)]
pub(crate) struct Commit {
    /// Every byte before this offset is durable.
    pub end: u64,
    /// What the group added, which ends there.
    pub bytes: Bytes,
    pub duration: Duration,
}

/// Stages bytes and makes them durable, with one data-sync write per group and one group in flight.
///
/// A direct write covers whole blocks, so each group rewrites the last, partly filled block of the
/// one before, with its bytes unchanged. After a failure nothing more is written.
pub(crate) struct Appender {
    file: File,
    /// What the next write will hold, from `staging_offset`: the partly filled block, then new bytes.
    staging: AlignedBuffer,
    staging_offset: u64,
    /// Where the bytes handed to the disk end.
    started_end: u64,
    durable_end: u64,
    last_group_bytes: usize,
    least_padding_bytes: usize,
    flight: Option<Flight>,
    zeroing: Zeroing,
    failure: Option<Error>,
}

struct Flight {
    write: MaybeDone<LocalBoxFuture<'static, Result<()>>>,
    started: Instant,
    way: Way,
    /// Without the block that is rewritten, and without padding.
    new_bytes: Bytes,
}

impl Appender {
    /// Appends from `end`. What lies before it must be durable, and what lies after it must be
    /// absent or harmless, durably. Zeros may be written ahead, but not past `zero_limit`.
    pub async fn open(file: File, end: u64, zero_limit: u64) -> Result<Self> {
        let staging_offset = end - end % file.alignment() as u64;
        let partial_bytes = (end - staging_offset) as usize;
        let mut staging = AlignedBuffer::default();
        staging.extend_from_slice(&file.read(staging_offset, partial_bytes).await?);
        if staging.len() < partial_bytes {
            let offset = staging_offset + staging.len() as u64;
            return Err(Error::damaged(file.path(), offset, None, "the file ends before its last record"));
        }
        Ok(Self {
            file,
            staging,
            staging_offset,
            started_end: end,
            durable_end: end,
            last_group_bytes: 0,
            least_padding_bytes: 0,
            flight: None,
            zeroing: Zeroing::new(end, zero_limit),
            failure: None,
        })
    }

    /// Never pads with fewer zeros than this, for a format in which a few would pass for a torn header.
    pub fn with_least_padding(self, least_padding_bytes: usize) -> Self {
        Self { least_padding_bytes, ..self }
    }

    /// The zeros that would follow the staged bytes if they were written now.
    fn padding_bytes(&self) -> usize {
        let (len, alignment) = (self.staging.len(), self.file.alignment());
        match len % alignment {
            0 => 0,
            _ => (len + self.least_padding_bytes).next_multiple_of(alignment) - len,
        }
    }

    /// The offset of the next byte to be staged.
    pub fn end(&self) -> u64 {
        self.staging_offset + self.staging.len() as u64
    }

    pub fn durable_end(&self) -> u64 {
        self.durable_end
    }

    /// The size of the next group so far.
    pub fn staged_bytes(&self) -> u64 {
        self.end() - self.started_end
    }

    pub fn is_full(&self) -> bool {
        self.staged_bytes() >= GROUP_LIMIT_BYTES
    }

    pub fn is_writing(&self) -> bool {
        self.flight.is_some()
    }

    /// Adds `size_bytes` to the next group and returns them. They hold leftovers: overwrite them all.
    pub fn stage(&mut self, size_bytes: usize) -> &mut [u8] {
        if self.staged_bytes() == 0 {
            // Groups tend to repeat their size, and growing means copying.
            self.staging.reserve(self.last_group_bytes.max(size_bytes));
        }
        self.staging.grow(size_bytes)
    }

    /// Hands what is staged to the kernel, and says whether it did. It cannot while a write is in flight.
    pub fn start(&mut self, context: &mut Context<'_>) -> bool {
        let write_end = self.end() + self.padding_bytes() as u64;
        if self.flight.is_some()
            || self.failure.is_some()
            || self.staged_bytes() == 0
            || self.zeroing.is_in_the_way(write_end)
        {
            return false;
        }
        let new_from = (self.started_end - self.staging_offset) as usize;
        self.last_group_bytes = self.staged_bytes().min(GROUP_LIMIT_BYTES) as usize;
        self.started_end = self.end();
        let (padding_bytes, mut group) = (self.padding_bytes(), std::mem::take(&mut self.staging));
        let filled_bytes = group.len();
        group.grow(padding_bytes).fill(0);

        let (file, offset, group) = (self.file.clone(), self.staging_offset, group.freeze());
        let data = group.clone();
        let write = async move { file.write(offset, data, Barrier::DataSync).await };
        let (started, mut write) = (Instant::now(), maybe_done(write.boxed_local()));
        let _ = write.poll_unpin(context);
        self.flight = Some(Flight {
            write,
            started,
            way: commit_way(),
            new_bytes: group.slice(new_from..filled_bytes),
        });

        // The disk is at work already, so preparing the next group costs no time.
        let whole_bytes = filled_bytes - filled_bytes % self.file.alignment();
        self.staging = AlignedBuffer::with_capacity(LEAST_STAGING_BYTES);
        self.staging.extend_from_slice(&group[whole_bytes..filled_bytes]);
        self.staging_offset += whole_bytes as u64;
        true
    }

    /// Drives the writes, and resolves when a group is durable. With none in flight it stays pending.
    pub fn poll_commit(&mut self, context: &mut Context<'_>) -> Poll<Result<Commit>> {
        self.poll_zeroing(context);
        let Some(Flight { write, started, way, new_bytes }) = &mut self.flight else {
            return self.failure.clone().map_or(Poll::Pending, |error| Poll::Ready(Err(error)));
        };
        ready!(write.poll_unpin(context));
        let result = Pin::new(write).take_output().expect("a write's result is taken once");
        let (way, duration, bytes) = (*way, started.elapsed(), std::mem::take(new_bytes));
        self.flight = None;
        if let Err(error) = result {
            return Poll::Ready(Err(self.failure.insert(error).clone()));
        }
        note_commit(way, duration);
        self.durable_end = self.started_end;
        if self.failure.is_none() {
            self.zeroing.after_commit(&self.file, self.durable_end, bytes.len() as u64);
        }
        Poll::Ready(Ok(Commit { end: self.durable_end, bytes, duration }))
    }

    fn poll_zeroing(&mut self, context: &mut Context<'_>) {
        // Zeros that do not fit are no reason to refuse records that may.
        if let Poll::Ready(Err(error)) = self.zeroing.poll(context)
            && !error.is_disk_full()
        {
            self.failure.get_or_insert(error);
        }
    }

    /// Makes the next group durable. Something must be staged or in flight.
    pub async fn commit(&mut self) -> Result<Commit> {
        assert!(self.end() > self.durable_end, "nothing to commit");
        poll_fn(|context| {
            self.poll_zeroing(context);
            self.start(context);
            self.poll_commit(context)
        })
        .await
    }

    /// Waits until no write is in flight and gives the file back, dropping whatever is only staged.
    /// Padding, zeros and the remains of a failed group may follow the durable end: cut or clear them.
    pub async fn into_file(mut self) -> File {
        if let Some(flight) = self.flight.take() {
            flight.write.await;
        }
        let _ = poll_fn(|context| self.zeroing.poll(context)).await;
        self.file
    }
}
