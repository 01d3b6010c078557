//! A partition's segments, in order, and the changes to their files.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::SystemTime;

use super::fetch::View;
use super::inventory::end_of;
use super::layout::Folder;
use super::loan::Loan;
use super::purge_mark::first_kept_id;
use super::recovery::{CHECKPOINT_BYTES, CHECKPOINT_RECORDS, Cleanup, Recovered, recover};
use super::rules::{Rules, Saved};
use super::segment::{Files, Segment};
use crate::commit::{Appender, Commit};
use crate::disk::{Access, File};
use crate::error::{Error, Result};
use crate::format::waltz::HEADER_BYTES;
use crate::format::waltz::inventory::End;
use crate::format::waltz::record::Record;
use crate::format::waltz::segment::entry_offset;
use crate::store::Background;

pub(super) struct Chain {
    pub files: Rc<Files>,
    pub background: Background,
    /// Open only between a large append and the next small one, rollover, truncation or failure.
    pub appender: Option<Appender>,
    /// The last segment is lent only while there is no appender.
    pub loan: Loan,
    /// What is wrong with the log's end.
    pub damage: Option<Error>,
    segment_bytes: u64,
    /// Shared with the reads in progress.
    segments: Rc<Vec<Rc<Segment>>>,
    first_id: u64,
    cleanup: Option<Cleanup>,
    /// Where the records that are not yet durable start.
    staged: VecDeque<u64>,
    checkpoints: Rc<Checkpoints>,
}

#[derive(Default)]
struct Checkpoints {
    is_running: Cell<bool>,
    due: Cell<Option<Rc<Segment>>>,
    failure: RefCell<Option<Error>>,
    /// Woken by a failure, since callers must not go on appending without the owner.
    owner: Cell<Option<Waker>>,
}

impl Chain {
    /// A chain that shows as empty until it is [recovered](Self::recover).
    pub fn new(files: Rc<Files>, loan: Loan, segment_bytes: u64) -> Self {
        Self {
            files,
            background: Background::new(),
            appender: None,
            loan,
            damage: None,
            segment_bytes,
            segments: Rc::default(),
            first_id: 0,
            cleanup: None,
            staged: VecDeque::new(),
            checkpoints: Rc::default(),
        }
    }

    /// Reads the chain from the disk. On a full disk the cleaning up waits for the first append.
    pub async fn recover(&mut self, saved: &Saved) -> Result<()> {
        self.files.cache.clear();
        let Recovered { segments, damage, cleanup } = recover(&self.files, saved).await?;
        (self.segments, self.damage, self.cleanup) = (Rc::new(segments), damage, cleanup);
        self.first_id = saved.side.first_id;
        if let Some(error @ Error::Gap { .. }) = &self.damage {
            tracing::error!(
                error = error.to_string(),
                "the log has lost its end; it takes no appends until a repair"
            );
        } else if let Some(mark) = saved.durable_mark().filter(|&mark| mark >= self.durable_end()) {
            let (path, next_id) = (&self.files.folder.path, self.durable_end());
            tracing::warn!(
                ?path,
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

    /// Adds a record to the next group. There must be [room](Self::has_room).
    pub fn stage(&mut self, record: &Record) {
        let appender = self.appender.as_mut().expect("the caller made room");
        self.staged.push_back(appender.end());
        record.encode(appender.buffer.stage(record.stored_bytes()));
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
    pub async fn lend_for_appends(&mut self, rules: Rules) -> Result<()> {
        let last = self.open_segment().await?;
        self.loan.lend(&last, rules).await?;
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
        self.close_appender().await?;
        let last = self.last().clone();
        // A failure to read is left for the read itself to meet.
        if last.data().await.is_ok() && self.loan.lend(&last, rules).await.is_ok() {
            let _ = self.loan.widen(&last).await;
        }
        Ok(())
    }

    /// The segment for the next record, trimmed to its records. It is a new one if that is due.
    pub async fn open_segment(&mut self) -> Result<Rc<Segment>> {
        assert!(!self.loan.is_lent(), "a segment is not changed while callers share it");
        self.close_appender().await?;
        self.prepare().await?;
        let mut last = self.last().clone();
        if self.is_past_limit(last.end_offset.get()) {
            last.checkpoint().await?;
            last = Segment::create(&self.files, last.end_id.get()).await?;
            Rc::make_mut(&mut self.segments).push(last.clone());
        }
        Ok(last)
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
        self.extend(offsets, commit.end, self.files.disk.now());
        count as u64
    }

    /// Adds records that became durable at `time`, which start at `offsets` and end at `end_offset`.
    pub fn extend(&mut self, offsets: Vec<u64>, end_offset: u64, time: SystemTime) {
        let last = self.last().clone();
        let (old_id, old_offset) = (last.end_id.get(), last.end_offset.get());
        last.extend(offsets.into_iter(), end_offset);
        last.modified.set(time);
        if last.end_id.get() / CHECKPOINT_RECORDS > old_id / CHECKPOINT_RECORDS
            || end_offset / CHECKPOINT_BYTES > old_offset / CHECKPOINT_BYTES
        {
            self.checkpoint_soon(last);
        }
    }

    /// One checkpoint runs at a time, and the next serves all that fell due meanwhile.
    fn checkpoint_soon(&self, segment: Rc<Segment>) {
        let checkpoints = self.checkpoints.clone();
        checkpoints.due.set(Some(segment));
        if checkpoints.is_running.replace(true) {
            return;
        }
        self.background.spawn(async move {
            while let Some(segment) = checkpoints.due.take() {
                // After a shortage the entries are still in memory, for the next checkpoint.
                if let Err(error) = segment.checkpoint().await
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
        Some(self.appender.take()?.into_file().await)
    }

    /// Gives up the appender, and cuts the zeros and anything else that follows the durable records.
    pub async fn close_appender(&mut self) -> Result<()> {
        match self.abandon_appender().await {
            Some(file) => file.cut(self.last().end_offset.get()).await.map_err(Error::into_stopped),
            None => Ok(()),
        }
    }

    /// Ends the loan, and cuts whatever part of a failed group follows the durable records.
    pub async fn end_failed_loan(&mut self) -> Result<()> {
        match self.loan.end(&self.files.disk).await? {
            Some(file) => file.cut(self.last().end_offset.get()).await.map_err(Error::into_stopped),
            None => Ok(()),
        }
    }

    /// Ends the loan, which must be paused with its news taken.
    pub async fn end_loan(&mut self) -> Result<()> {
        self.loan.end(&self.files.disk).await.map(drop)
    }

    /// Waits for all that uses the files, then leaves them durable, trimmed and fully indexed.
    /// Nothing may be staged.
    pub async fn quiesce(&mut self) -> Result<()> {
        self.background.finished().await;
        self.files.cache.clear();
        self.end_loan().await?;
        self.close_appender().await?;
        // An index that finds no room is completed by the next open.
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

    /// Shows as empty from now on. The chain must be [quiet](Self::quiesce).
    pub fn forget(&mut self) {
        *self = Self::new(self.files.clone(), self.loan.anew(), self.segment_bytes);
    }

    /// Where the segment that holds `id` must be cut to remove it: its first id and the offset.
    pub async fn find_cut(&self, id: u64) -> Result<(u64, u64)> {
        let holder =
            self.segments.iter().rfind(|segment| segment.first_id <= id).map(|segment| segment.first_id);
        let Some(first_id) = holder.filter(|&first_id| first_id < id) else { return Ok((id, HEADER_BYTES)) };
        let view = self.view(0, 0);
        match view.locate(id - 1).await {
            Ok((record, offset)) => Ok((first_id, offset + record.stored_bytes() as u64)),
            // The damage is purged, so a new segment can take over.
            Err(error) if error.is_damage() && id == self.first_id => Ok((id, HEADER_BYTES)),
            Err(error) if error.is_damage() => Ok((first_id, view.locate(id).await.map_err(|_| error)?.1)),
            Err(error) => Err(error),
        }
    }

    /// Removes the records from `id` on, at a place that [`find_cut`](Self::find_cut) gave. A crash
    /// leaves some prefix of the log. The chain must be quiet, and be recovered afterwards.
    pub async fn cut(&mut self, id: u64, (first_id, offset): (u64, u64)) -> Result<()> {
        let Files { disk, folder, .. } = &*self.files;
        self.remove_from(first_id + 1).await?;
        if id == first_id {
            // The directory may have been lost with the records.
            disk.create_directories(&folder.path).await?;
            return Segment::create(&self.files, id).await.map(drop);
        }
        self.shorten_index(first_id, id - first_id).await?;
        disk.open_direct(&folder.data_path(first_id), Access::Write).await?.cut(offset).await
    }

    /// Removes every segment. A crash leaves some prefix of the log.
    pub async fn remove_all(&self, saved: &Saved) -> Result<()> {
        let Files { disk, folder, .. } = &*self.files;
        // The purge mark lapses with the segment that it is in. Whatever a failed purge left before
        // that one would then pass for a log with gaps, so it must be durably gone first.
        match disk.sync_directory(&folder.path).await {
            Err(error) if error.is_missing_file() => return Ok(()),
            result => result?,
        }
        let mark = first_kept_id(disk, folder, saved, None).await?;
        let holder = folder.list(disk).await?.into_iter().rfind(|listed| listed.first_id <= mark);
        remove_before(&self.files, holder.map_or(0, |listed| listed.first_id)).await?;
        self.remove_from(0).await
    }

    /// Removes the segments that start at `first_id` or later, last first so that no gap can show.
    async fn remove_from(&self, first_id: u64) -> Result<()> {
        let Files { disk, folder, cache, .. } = &*self.files;
        cache.clear();
        for listed in folder.list(disk).await?.iter().rev().take_while(|listed| listed.first_id >= first_id) {
            // Entries without their segment would pass for a loss.
            self.shorten_index(listed.first_id, 0).await?;
            for path in [folder.data_path(listed.first_id), folder.index_path(listed.first_id)] {
                disk.remove(&path).await?;
                disk.sync_directory(&folder.path).await?;
            }
        }
        Ok(())
    }

    async fn shorten_index(&self, first_id: u64, entries: u64) -> Result<()> {
        match self.files.disk.open(&self.files.folder.index_path(first_id), Access::Write).await {
            Ok(file) => file.cut(file.len().await?.min(entry_offset(entries))).await,
            Err(error) if error.is_missing_file() => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// Hides the records before `first_id`, once that mark is durable, and returns the work of
    /// removing the files that hold only those. A mark past the end needs a quiet chain.
    pub fn purge(&mut self, first_id: u64) -> impl Future<Output = Result<()>> + use<> {
        let purged = if first_id > self.durable_end() {
            self.cleanup = None;
            self.segments.len()
        } else {
            self.segments.partition_point(|segment| segment.first_id <= first_id).saturating_sub(1)
        };
        Rc::make_mut(&mut self.segments).drain(..purged);
        self.first_id = first_id;
        let keep_from = self.segments.first().map_or(first_id, |segment| segment.first_id);
        let files = self.files.clone();
        async move { remove_before(&files, keep_from).await }
    }
}

/// Removes the purged segments that start before `keep_from`. A crash may leave any of them.
async fn remove_before(Files { disk, folder, cache, .. }: &Files, keep_from: u64) -> Result<()> {
    cache.clear();
    let mut listing = folder.list(disk).await?;
    listing.retain(|listed| listed.first_id < keep_from);
    // The purge mark knows the last of the segments, so none may outlast that one. Waltz cannot open a
    // segment without an index, so the indexes go after them.
    let (earlier, last) = listing.split_at(listing.iter().rposition(|it| it.data.is_some()).unwrap_or(0));
    let data_path: fn(&Folder, u64) -> _ = Folder::data_path;
    for (part, path) in [(earlier, data_path), (last, data_path), (&listing, Folder::index_path)] {
        for listed in part {
            disk.remove(&path(folder, listed.first_id)).await?;
        }
        if !part.is_empty() {
            disk.sync_directory(&folder.path).await?;
        }
    }
    Ok(())
}
