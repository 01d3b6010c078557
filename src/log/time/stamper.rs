//! Writing a segment's stamps, behind its commits. A failure here costs precision, and never a record.

use std::cell::{Cell, RefCell};
use std::path::Path;

use tokio::sync::Mutex;

use super::file::TimeFile;
use crate::disk::Disk;
use crate::error::Result;
use crate::format::waltz::stamp::{Stamp, is_same_second};

/// While the file cannot be written, up to this many stamps wait in memory. Beyond that, the older half is
/// dropped.
const UNWRITTEN_LIMIT: usize = 4096;

#[derive(Default)]
pub(in crate::log) struct Stamper {
    /// The stamps that the file lacks. The last one may still grow, until its second is over.
    unwritten: RefCell<Vec<Stamp>>,
    /// No later stamp gets an earlier time, even if the clock steps back.
    pub latest_ms: Cell<i64>,
    /// Held while the file is written.
    file: Mutex<FileState>,
}

#[derive(Default)]
struct FileState {
    /// How many stamps the file has, once that is known.
    count: Option<u64>,
    is_unsynced: bool,
}

/// Adds `stamp` to `stamps`. It replaces the last stamp if both fall within the same second.
pub(in crate::log) fn add_stamp(stamps: &mut Vec<Stamp>, stamp: Stamp) {
    stamps.pop_if(|last| is_same_second(last.time_ms, stamp.time_ms));
    stamps.push(stamp);
}

impl Stamper {
    /// A stamper that adds to `times`, which need not be read again.
    pub fn continuing(times: &TimeFile) -> Self {
        Self {
            unwritten: RefCell::default(),
            latest_ms: Cell::new(times.last.map_or(0, |last| last.time_ms)),
            file: Mutex::new(FileState { count: Some(times.count), is_unsynced: false }),
        }
    }

    /// Takes note of a commit. Returns whether a stamp is now complete, and so ready to be written.
    pub fn note(&self, stamp: Stamp) -> bool {
        let (stamp, mut unwritten) = (self.in_order(stamp), self.unwritten.borrow_mut());
        let before = unwritten.len();
        add_stamp(&mut unwritten, stamp);
        let is_complete = before > 0 && unwritten.len() > before;
        if unwritten.len() > UNWRITTEN_LIMIT {
            unwritten.drain(..UNWRITTEN_LIMIT / 2);
        }
        is_complete
    }

    /// Takes note of a stamp from another store, and keeps its exact time.
    pub fn note_copy(&self, stamp: Stamp) {
        let (stamp, mut unwritten) = (self.in_order(stamp), self.unwritten.borrow_mut());
        unwritten.pop_if(|last| last.time_ms == stamp.time_ms);
        unwritten.push(stamp);
    }

    fn in_order(&self, stamp: Stamp) -> Stamp {
        self.latest_ms.set(self.latest_ms.get().max(stamp.time_ms));
        Stamp { time_ms: self.latest_ms.get(), ..stamp }
    }

    pub fn unwritten(&self) -> Vec<Stamp> {
        self.unwritten.borrow().clone()
    }

    /// Writes the complete stamps through the page cache.
    pub async fn write(&self, disk: &Disk, segment_path: &Path) {
        report(self.try_write(disk, segment_path, false).await);
    }

    /// Writes all the stamps, durably. Nothing may be committed to the segment meanwhile.
    pub async fn finish(&self, disk: &Disk, segment_path: &Path) {
        report(self.try_write(disk, segment_path, true).await);
    }

    async fn try_write(&self, disk: &Disk, segment_path: &Path, is_final: bool) -> Result<()> {
        let mut state = self.file.lock().await;
        let mut stamps = self.unwritten();
        stamps.truncate(stamps.len().saturating_sub(usize::from(!is_final)));
        if stamps.is_empty() && !(is_final && state.is_unsynced) {
            return Ok(());
        }
        let count = match state.count {
            Some(count) => count,
            None => *state.count.insert(TimeFile::open(disk, segment_path, None).await?.count),
        };
        let file = TimeFile::write(disk, segment_path, count, &stamps).await?;
        *state = FileState { count: Some(count + stamps.len() as u64), is_unsynced: true };
        let written_end = stamps.last().map_or(0, |last| last.end_id);
        self.unwritten.borrow_mut().retain(|stamp| stamp.end_id > written_end);
        if is_final {
            state.is_unsynced = false;
            file.sync().await?;
            disk.sync_parent(segment_path).await?;
        }
        Ok(())
    }
}

fn report(written: Result<()>) {
    match written {
        Err(error) if !error.is_shortage() => {
            tracing::warn!(
                error = error.to_string(),
                "some records may get a later time than that of their commit"
            )
        }
        _ => {}
    }
}
