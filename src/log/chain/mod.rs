//! A partition's segments, in order, and the changes to their files.
//!
//! The *chain* is that list of segments. Only the last segment is appended to, and the others are *sealed*. A
//! *checkpoint* here writes the index entries that are only in memory. A chain is *quiet* when nothing is
//! staged or lent and no task uses its files. Reads work on a *view*, the segments at one moment.

pub(super) mod fetch;
mod removal;
pub(super) mod segment;
mod times;

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::SystemTime;

use self::fetch::View;
use self::segment::{Segment, SegmentContext};
use super::control::rules::{Rules, Saved};
use super::owner::loan::Loan;
use super::recovery::inventory::end_of;
use super::recovery::replay::ReplayedEnd;
use super::recovery::{CHECKPOINT_BYTES, CHECKPOINT_RECORDS, Cleanup, Recovered, recover};
use crate::commit::{Appender, Commit};
use crate::disk::{Access, File, milliseconds};
use crate::error::{Error, Result};
use crate::format::waltz::HEADER_BYTES;
use crate::format::waltz::inventory::End;
use crate::format::waltz::record::Record;
use crate::format::waltz::stamp::Stamp;
use crate::store::Background;

pub(super) struct Chain {
    pub files: Rc<SegmentContext>,
    pub background: Background,
    /// Open only between a large append and the next small one, rollover, truncation or failure.
    pub appender: Option<Appender>,
    /// The last segment is lent only while there is no appender.
    pub loan: Loan,
    /// What is wrong with the log's end.
    pub damage: Option<Error>,
    pub segment_bytes: u64,
    /// Whether the next record begins a new segment. The flag stays set until that segment exists, because a
    /// failed attempt to create it may have left files behind.
    pub is_sealing: bool,
    /// Set whenever a segment is begun.
    pub has_new_segment: bool,
    /// Whether the records' times come from another store.
    is_backup: bool,
    /// Shared with the reads in progress.
    segments: Rc<Vec<Rc<Segment>>>,
    first_id: u64,
    cleanup: Option<Cleanup>,
    /// The offsets of the records that are not yet durable.
    staged: VecDeque<u64>,
    /// In a backup, the stamps of those records.
    staged_stamps: VecDeque<Stamp>,
    checkpoints: Rc<Checkpoints>,
}

#[derive(Default)]
struct Checkpoints {
    is_running: Cell<bool>,
    /// The segment whose stamps are to be written, and whether its index is to be written too.
    due: Cell<Option<(Rc<Segment>, bool)>>,
    failure: RefCell<Option<Error>>,
    /// The owner's waker. A failed checkpoint wakes the owner, which must stop callers from appending.
    owner: Cell<Option<Waker>>,
}

impl Chain {
    /// A chain that shows as empty until it is [recovered](Self::recover).
    pub fn new(files: Rc<SegmentContext>, loan: Loan, segment_bytes: u64, is_backup: bool) -> Self {
        Self {
            files,
            background: Background::new(),
            appender: None,
            loan,
            damage: None,
            segment_bytes,
            is_sealing: false,
            has_new_segment: false,
            is_backup,
            segments: Rc::default(),
            first_id: 0,
            cleanup: None,
            staged: VecDeque::new(),
            staged_stamps: VecDeque::new(),
            checkpoints: Rc::default(),
        }
    }

    /// Reads the chain from the disk. If the disk is full, the cleanup is put off until the first append.
    pub async fn recover(&mut self, saved: &Saved, replayed: Option<&ReplayedEnd>) -> Result<()> {
        self.files.cache.clear();
        let Recovered { segments, damage, cleanup } = recover(&self.files, saved, replayed).await?;
        (self.segments, self.damage, self.cleanup) = (Rc::new(segments), damage, cleanup);
        (self.first_id, self.is_sealing) = (saved.side.first_id, false);
        if self.damage.is_none() && self.files.owed.borrow().is_none() {
            // A failure is harmless: without a stamp the records just get a later time.
            let _ = self.stamp_recovered().await;
        }
        if let Some(error @ Error::Gap { .. }) = &self.damage {
            tracing::error!(
                error = error.to_string(),
                "the log has lost its end; it takes no appends until a repair"
            );
        } else if let Some(mark) = saved.durable_mark().filter(|&mark| mark >= self.durable_end()) {
            let (path, next_id) = (&self.files.folder.path, self.durable_end());
            tracing::warn!(
                path = &*path.to_string_lossy(),
                mark,
                next_id,
                "the log ends below its local low-water mark: lost, or truncated by Waltz"
            );
        }
        let result = self.prepare().await;
        self.files.cache.clear();
        result.or_else(|error| if error.is_shortage() || self.damage.is_some() { Ok(()) } else { Err(error) })
    }

    pub fn segments(&self) -> &[Rc<Segment>] {
        &self.segments
    }

    pub fn first_id(&self) -> u64 {
        self.first_id
    }

    /// The id after the last durable record.
    pub fn durable_end(&self) -> u64 {
        self.segments.last().map_or(0, |last| last.end_id.get()).max(self.first_id)
    }

    /// Where the durable records end, for the inventory.
    pub fn end(&self) -> Option<End> {
        end_of(self.segments.iter().map(|segment| segment.first_id), self.durable_end())
    }

    /// The id that the next staged record gets.
    pub fn next_id(&self) -> u64 {
        self.loan.next_id().unwrap_or_else(|| self.durable_end() + self.staged.len() as u64)
    }

    pub fn view(&self, truncations: u64, chunk_bytes: u64) -> View {
        View {
            files: self.files.clone(),
            segments: self.segments.clone(),
            first_id: self.first_id,
            truncations,
            chunk_bytes,
            newest: None,
            cached: self.loan.cached(),
        }
    }

    /// Whether the next record may be staged now.
    pub fn has_room(&self) -> bool {
        self.appender
            .as_ref()
            .is_some_and(|appender| !appender.is_full() && !self.is_past_limit(appender.end()))
    }

    fn is_past_limit(&self, segment_end: u64) -> bool {
        segment_end > self.limit_offset()
    }

    /// No record starts beyond this offset of a segment.
    fn limit_offset(&self) -> u64 {
        self.segment_bytes.max(HEADER_BYTES)
    }

    /// Adds a record to the next group. There must be [room](Self::has_room), unless the record continues an
    /// atomic batch. In a backup, `time_ms` is the time that the record has in the source.
    pub fn stage(&mut self, record: &Record, time_ms: Option<i64>) {
        assert_eq!(record.id.0, self.next_id(), "ids are consecutive");
        let appender = self.appender.as_mut().expect("the caller made room");
        self.staged.push_back(appender.end());
        let stored = appender.buffer.stage(record.stored_bytes());
        record.encode(stored);
        if let Some(time_ms) = time_ms {
            let (end_id, anchor) = (record.id.0 + 1, last_checksum(stored));
            self.staged_stamps.push_back(Stamp { end_id, time_ms, end_offset: appender.end(), anchor });
        }
    }

    /// Makes [room](Self::has_room) for a direct write. Nothing may be staged, or lent.
    pub async fn make_room(&mut self) -> Result<()> {
        if self.has_room() {
            return Ok(());
        }
        let last = self.open_segment().await?;
        let file =
            self.files.disk.open_direct(&self.files.folder.data_path(last.first_id), Access::Write).await?;
        self.appender = Some(Appender::open(file, last.end_offset.get(), 0).await?);
        Ok(())
    }

    /// Lends the last segment for appends. Nothing may be staged, or lent.
    pub async fn lend_for_appends(&mut self, rules: Rules, is_bypassing: bool) -> Result<()> {
        let last = self.open_segment().await?;
        self.loan.lend(&last, rules, is_bypassing).await?;
        self.loan.allow_appends(self.limit_offset());
        Ok(())
    }

    /// Whether lending the last segment would let callers read record `id` by themselves.
    pub fn is_recent(&self, id: u64) -> bool {
        let is_ready = self.damage.is_none() && self.cleanup.is_none();
        let from = self.durable_end().saturating_sub(self.loan.window as u64);
        is_ready
            && self
                .segments
                .last()
                .is_some_and(|last| (from.max(last.first_id)..last.end_id.get()).contains(&id))
    }

    /// Lends the last segment for reading, if it is not lent yet. The appender must have nothing staged.
    pub async fn lend_for_reads(&mut self, rules: Rules) -> Result<()> {
        self.assert_nothing_staged();
        self.close_appender().await?;
        let last = self.last().clone();
        // If the segment cannot be read, the read that follows runs into the same error and reports it.
        if last.data().await.is_ok() && self.loan.lend(&last, rules, false).await.is_ok() {
            let _ = self.loan.widen(&last).await;
        }
        Ok(())
    }

    /// The segment for the next record, trimmed to its records. A new segment is begun if one is due.
    pub async fn open_segment(&mut self) -> Result<Rc<Segment>> {
        assert!(!self.loan.is_lent(), "a segment is not changed while callers share it");
        self.assert_nothing_staged();
        self.close_appender().await?;
        self.prepare().await?;
        let mut last = self.last().clone();
        self.is_sealing |= self.is_past_limit(last.end_offset.get());
        if self.is_sealing && last.end_id.get() > last.first_id {
            last.checkpoint().await?;
            last.finish_stamps().await;
            let latest_ms = last.stamper.latest_ms.get();
            last = Segment::create(&self.files, last.end_id.get()).await?;
            last.stamper.latest_ms.set(latest_ms);
            Rc::make_mut(&mut self.segments).push(last.clone());
            self.has_new_segment = true;
        }
        self.is_sealing = false;
        Ok(last)
    }

    /// Closing the appender discards the staged records, and their callers would never get an answer.
    fn assert_nothing_staged(&self) {
        assert!(self.staged.is_empty(), "staged records are committed before their file is given up");
    }

    fn last(&self) -> &Rc<Segment> {
        self.segments.last().expect("a prepared chain has a segment")
    }

    /// Makes sure that there is a last segment with nothing after its records.
    async fn prepare(&mut self) -> Result<()> {
        if let Some(damage) = &self.damage {
            return Err(damage.clone());
        }
        if self.files.owed.borrow().is_some() {
            return Ok(());
        }
        if self.segments.is_empty() {
            self.files.disk.create_directories(&self.files.folder.path).await?;
            self.segments = Rc::new(vec![Segment::create(&self.files, self.first_id).await?]);
        }
        if let (Some(cleanup), Some(last)) = (&mut self.cleanup, self.segments.last()) {
            cleanup.run(last).await?;
        }
        self.cleanup = None;
        Ok(())
    }

    /// Takes note of a durable group, and returns how many records it held.
    pub fn committed(&mut self, commit: &Commit) -> u64 {
        let count = self.staged.partition_point(|&offset| offset < commit.end);
        let offsets = self.staged.drain(..count).collect();
        while let Some(stamp) = self.staged_stamps.pop_front_if(|stamp| stamp.end_offset <= commit.end) {
            self.last().stamper.note_copy(stamp);
        }
        self.extend(offsets, (commit.end, last_checksum(&commit.bytes)), self.files.disk.now());
        count as u64
    }

    /// Adds records that became durable at `time`. They start at `offsets`, and end at `end_offset` with the
    /// checksum `anchor`.
    pub fn extend(&mut self, offsets: Vec<u64>, (end_offset, anchor): (u64, u32), time: SystemTime) {
        let last = self.last().clone();
        let (old_id, old_offset) = (last.end_id.get(), last.end_offset.get());
        last.extend(offsets.into_iter(), end_offset);
        last.modified.set(time);
        let stamp = Stamp { end_id: last.end_id.get(), time_ms: milliseconds(time), end_offset, anchor };
        let is_index_due = stamp.end_id / CHECKPOINT_RECORDS > old_id / CHECKPOINT_RECORDS
            || end_offset / CHECKPOINT_BYTES > old_offset / CHECKPOINT_BYTES;
        let is_stamp_due = self.is_backup || last.stamper.note(stamp);
        if is_stamp_due || is_index_due {
            self.checkpoint_soon(last, is_index_due);
        }
    }

    /// Schedules a checkpoint. One runs at a time, and the next covers everything that fell due meanwhile.
    fn checkpoint_soon(&self, segment: Rc<Segment>, is_index_due: bool) {
        let checkpoints = self.checkpoints.clone();
        let was_index_due = checkpoints.due.take().is_some_and(|(_, is_due)| is_due);
        checkpoints.due.set(Some((segment, is_index_due || was_index_due)));
        if checkpoints.is_running.replace(true) {
            return;
        }
        self.background.spawn(async move {
            while let Some((segment, is_index_due)) = checkpoints.due.take() {
                segment.write_stamps().await;
                // After a shortage the entries are still in memory, for the next checkpoint.
                if is_index_due
                    && let Err(error) = segment.checkpoint().await
                    && !error.is_shortage()
                {
                    checkpoints.failure.replace(Some(error));
                    checkpoints.owner.take().into_iter().for_each(Waker::wake);
                    break;
                }
            }
            checkpoints.is_running.set(false);
        });
    }

    /// Ready when a checkpoint has failed, or when callers have made the log durable up to `wanted_id`
    /// or up to the next checkpoint.
    pub fn poll_news(&self, context: &Context<'_>, wanted_id: u64) -> Poll<()> {
        if self.checkpoints.failure.borrow().is_some() {
            return Poll::Ready(());
        }
        self.checkpoints.owner.set(Some(context.waker().clone()));
        let next_multiple = |value: u64, step: u64| (value / step + 1) * step;
        let end_offset = self.segments.last().map_or(0, |last| last.end_offset.get());
        let wake_id = wanted_id.min(next_multiple(self.durable_end(), CHECKPOINT_RECORDS));
        self.loan.poll_news(context, (wake_id, next_multiple(end_offset, CHECKPOINT_BYTES)))
    }

    pub fn take_checkpoint_failure(&self) -> Option<Error> {
        self.checkpoints.failure.take()
    }

    /// Gives up the appender and all that is not durable, without touching the file.
    pub async fn abandon_appender(&mut self) -> Option<File> {
        self.staged.clear();
        self.staged_stamps.clear();
        Some(self.appender.take()?.into_file().await)
    }

    /// Gives up the appender, and cuts the zeros and anything else that follows the durable records.
    pub async fn close_appender(&mut self) -> Result<()> {
        match self.abandon_appender().await {
            Some(file) => file.cut(self.last().end_offset.get()).await.map_err(Error::into_stopped),
            None => Ok(()),
        }
    }

    /// Ends the loan, and cuts what follows the durable records: padding, or part of a failed group.
    pub async fn end_loan_and_trim(&mut self) -> Result<()> {
        match self.loan.end(&self.files.disk).await? {
            Some(file) => file.cut(self.last().end_offset.get()).await.map_err(Error::into_stopped),
            None => Ok(()),
        }
    }

    /// Ends the loan. The loan must be paused, and the owner must have taken its news.
    pub async fn end_loan(&mut self) -> Result<()> {
        if self.loan.is_bypassing() {
            // Direct writes have padded the last block with zeros.
            return self.end_loan_and_trim().await;
        }
        self.loan.end(&self.files.disk).await.map(drop)
    }

    /// Waits for all tasks that use the files, then leaves the files durable, trimmed and fully indexed.
    /// Nothing may be staged.
    pub async fn quiesce(&mut self) -> Result<()> {
        self.assert_nothing_staged();
        self.background.finished().await;
        self.files.cache.clear();
        self.end_loan().await?;
        self.close_appender().await?;
        if let Some(last) = self.segments.last() {
            last.finish_stamps().await;
        }
        // If there is no room for the index, the next open completes it.
        self.checkpoint().await.or_else(|error| if error.is_shortage() { Ok(()) } else { Err(error) })
    }

    /// Brings the last segment's index up to date.
    pub async fn checkpoint(&self) -> Result<()> {
        match self.segments.last() {
            Some(last) if self.damage.is_none() => last.checkpoint().await,
            _ => Ok(()),
        }
    }

    /// Stops serving the records from `id` on, after their removal failed part-way.
    pub fn hide_from(&mut self, id: u64) {
        Rc::make_mut(&mut self.segments).retain(|segment| segment.first_id < id);
        if let Some(last) = self.segments.last() {
            last.end_id.set(id);
            last.is_frozen.set(true);
        }
    }

    /// Makes the chain appear empty from now on. The chain must be [quiet](Self::quiesce).
    pub fn forget(&mut self) {
        *self = Self::new(self.files.clone(), self.loan.anew(), self.segment_bytes, self.is_backup);
    }
}

/// The checksum with which the last of the stored `records` ends.
fn last_checksum(records: &[u8]) -> u32 {
    u32::from_be_bytes(*records.last_chunk().expect("a group ends with a whole record"))
}
