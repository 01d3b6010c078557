//! Replaying a dead writer's journals into the segments.
//!
//! Waltz or an older galop may have run in the directory since, knowing nothing of the journals. So
//! a journal's bytes are replayed only where everything around them is as their writer left it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use tokio::sync::Mutex;

use crate::commit::journal::{self, Run};
use crate::disk::{Access, Barrier, Disk, File, Patch};
use crate::error::{Error, Result};
use crate::format::journal::{Position, Share};
use crate::format::waltz::HEADER_BYTES;
use crate::format::waltz::record::{PREFIX_BYTES, Prefix};
use crate::format::waltz::stamp::Stamp;
use crate::ids::PartitionId;
use crate::log::control::files::ControlFiles;
use crate::log::control::rules::Saved;
use crate::log::layout::{Addition, Folder, is_journal, journal_name};
use crate::log::time::{Stamper, TimeFile, add_stamp};

/// A journal that has no live writer, compared with the segments.
#[derive(Clone, Debug)]
pub(in crate::log) struct Leftover {
    pub path: PathBuf,
    pub share: Share,
    pub additions: BTreeMap<PartitionId, Addition>,
    /// The partitions that lack some of the journal's records, but that something else has changed since.
    pub stale: Vec<PartitionId>,
    /// For some of those, the journal's bytes. Nothing shows that Waltz has changed these partitions, so they
    /// may only have lost their last segment, and a repair may yet use the bytes.
    pub unplaced: BTreeMap<PartitionId, UnplacedRun>,
    pub damage: Option<Error>,
}

/// Records that a journal holds for a place which their segment no longer has.
#[derive(Clone, Debug)]
pub(in crate::log) struct UnplacedRun {
    pub start: Position,
    pub bytes: Bytes,
}

/// The paths of the journals in a store's directory, and of their drafts.
pub(in crate::log) async fn list(disk: &Disk, directory: &Path) -> Result<(Vec<PathBuf>, Vec<PathBuf>)> {
    let names: Vec<_> = disk.list(directory).await?.into_iter().map(|entry| entry.name).collect();
    let with = |suffix| {
        let is_match = |name: &&String| name.strip_suffix(suffix).is_some_and(is_journal);
        names.iter().filter(is_match).map(|name| directory.join(name)).collect()
    };
    Ok((with(""), with(".tmp")))
}

/// Whether there is a journal at `path` that has no live writer.
pub(in crate::log) async fn is_left_over(disk: &Disk, path: &Path) -> Result<bool> {
    Ok(open_left_over(disk, path).await?.is_some())
}

/// Waits until a killed writer's lock on its journal is released. That can happen a moment after the store's
/// lock is released.
pub(in crate::log) async fn wait_for_writer(disk: &Disk, path: &Path) -> Result<()> {
    if disk.open(path, Access::Read).await?.is_locked()? {
        disk.open(path, Access::Write).await?.lock().await?;
    }
    Ok(())
}

async fn open_left_over(disk: &Disk, path: &Path) -> Result<Option<File>> {
    match disk.open_direct(path, Access::Read).await {
        Ok(file) => Ok((!file.is_locked()?).then_some(file)),
        Err(error) if error.is_missing_file() => Ok(None),
        Err(error) => Err(error),
    }
}

/// Four bytes that identify what precedes `offset` in a segment: the previous record's checksum or, before
/// the first record, a checksum of the header. `None` if the file is not that long.
pub(in crate::log) async fn anchor(file: &File, offset: u64) -> Result<Option<u32>> {
    if offset <= HEADER_BYTES {
        let header = file.read(0, HEADER_BYTES as usize).await?;
        return Ok((header.len() as u64 == offset).then(|| crc32fast::hash(&header)));
    }
    Ok(file.read(offset - 4, 4).await?[..].try_into().ok().map(u32::from_be_bytes))
}

/// Whether `found` is what a power cut or damage has left of the records in `written`, as opposed
/// to the work of another writer.
fn are_remains_of(mut found: &[u8], mut written: &[u8]) -> bool {
    while !found.is_empty() {
        let Some(prefix) = Prefix::decode(written) else { return false };
        let Some((ours, rest)) = written.split_at_checked(prefix.stored_bytes() as usize) else {
            return false;
        };
        let (remains, later) = found.split_at(ours.len().min(found.len()));
        // A power cut leaves each byte as it was written, zero or absent.
        let is_torn = remains.iter().zip(ours).all(|(&found, &written)| found == written || found == 0);
        // A damaged record is recognised if either its leading fields or its final checksum still match.
        let trailer = ours.len() - 4..;
        let is_damaged = remains.get(..PREFIX_BYTES) == ours.get(..PREFIX_BYTES)
            || remains.get(trailer.clone()) == ours.get(trailer);
        if !is_torn && !is_damaged {
            return false;
        }
        (found, written) = (later, rest);
    }
    true
}

/// How a segment compares with the bytes that a journal holds for it.
enum Fit {
    Present,
    /// Some of the bytes are absent or damaged, and all around them is as their writer left it.
    Lacking,
    Changed,
}

async fn fit(disk: &Disk, folder: &Folder, segment: &File, start: Position, bytes: &[u8]) -> Result<Fit> {
    let found = segment.read(start.offset, bytes.len()).await?;
    if found == bytes {
        return Ok(Fit::Present);
    }
    let listing = folder.list(disk).await?;
    let is_untouched = are_remains_of(&found, bytes)
        && anchor(segment, start.offset).await? == Some(start.anchor)
        && listing.iter().all(|listed| listed.first_id <= start.file || listed.data.is_none());
    Ok(if is_untouched { Fit::Lacking } else { Fit::Changed })
}

/// Adds the stamps for the `commits` that wrote `records` at `offset` of a segment.
fn add_stamps(stamps: &mut Vec<Stamp>, offset: u64, records: &[u8], commits: &[(usize, i64)]) {
    let (mut position, mut end_id) = (0, 0);
    for &(end, time_ms) in commits {
        while position < end
            && let Some(prefix) = Prefix::decode(&records[position..])
        {
            (position, end_id) = (position + prefix.stored_bytes() as usize, prefix.id.saturating_add(1));
        }
        let Some(&last) = records[..end].last_chunk().filter(|_| position == end) else { return };
        let time_ms = time_ms.max(stamps.last().map_or(0, |last| last.time_ms));
        add_stamp(
            stamps,
            Stamp { end_id, time_ms, end_offset: offset + end as u64, anchor: u32::from_be_bytes(last) },
        );
    }
}

/// Gives a segment's time file the stamps that it lacks. Losing them costs only precision.
async fn restore_stamps(disk: &Disk, addition: &Addition) {
    let Ok(times) = TimeFile::open(disk, &addition.path, None).await else { return };
    let stamper = Stamper::continuing(&times);
    for &stamp in
        addition.stamps.iter().filter(|stamp| times.last.is_none_or(|last| stamp.end_id > last.end_id))
    {
        stamper.note(stamp);
    }
    stamper.finish(disk, &addition.path).await;
}

impl Leftover {
    /// Reads the journal at `path` and compares it with the segments. Returns `None` if the journal has just
    /// been removed, or has a live writer, in which case the segments lack nothing.
    pub async fn examine(
        disk: &Disk,
        directory: &Path,
        files: &ControlFiles,
        path: &Path,
    ) -> Result<Option<Self>> {
        let Some(file) = open_left_over(disk, path).await? else { return Ok(None) };
        let journal::Contents { share, runs, damage } = journal::read(file, files.header.key).await?;
        let mut leftover = Self {
            path: path.to_owned(),
            share,
            additions: BTreeMap::new(),
            stale: Vec::new(),
            unplaced: BTreeMap::new(),
            damage,
        };
        for (partition, runs) in runs.into_iter().map(|(log, runs)| (PartitionId(log), runs)) {
            let folder = Folder::new(directory, files.header.key, partition);
            match files.partitions.get(partition.0 as usize) {
                Some(saved) => leftover.compare(disk, &folder, saved, runs).await?,
                None => leftover.stale.push(partition),
            }
        }
        Ok(Some(leftover))
    }

    async fn compare(&mut self, disk: &Disk, folder: &Folder, saved: &Saved, runs: Vec<Run>) -> Result<()> {
        let (first_id, partition) = (runs[0].start.file, folder.partition);
        let path = folder.data_path(first_id);
        let file = match disk.open(&path, Access::Read).await {
            Err(error) if error.is_missing_file() => None,
            file => Some(file?),
        };
        let mut addition = Addition { path, patches: Vec::new(), is_lacking: false, stamps: Vec::new() };
        let mut is_stale = false;
        for Run { start, bytes, commits } in runs {
            // When a slot is damaged the older slot takes its place, so a different guard is then no sign of
            // another writer.
            let has_same_guard = saved.guard() == start.guard || !saved.slots.is_spare_valid;
            let fit = match &file {
                Some(file) => fit(disk, folder, file, start, &bytes).await?,
                None => Fit::Changed,
            };
            match fit {
                Fit::Present => {}
                Fit::Lacking if has_same_guard => addition.is_lacking = true,
                Fit::Lacking | Fit::Changed => {
                    is_stale = true;
                    if has_same_guard {
                        self.unplaced.insert(partition, UnplacedRun { start, bytes: bytes.into() });
                    }
                    continue;
                }
            }
            add_stamps(&mut addition.stamps, start.offset, &bytes, &commits);
            addition.patches.push(Patch { offset: start.offset, bytes: bytes.into() });
        }
        self.stale.extend(is_stale.then_some(partition));
        self.additions.extend((!addition.patches.is_empty()).then_some((partition, addition)));
        Ok(())
    }

    /// The partitions to which a replay gives records that their segments lack.
    pub fn lacking(&self) -> impl Iterator<Item = PartitionId> {
        self.additions.iter().filter(|(_, addition)| addition.is_lacking).map(|(&partition, _)| partition)
    }

    /// Makes the additions durable in their segments.
    ///
    /// Bytes that seem to be there are written too: after a failed sync the kernel can show data
    /// that it will never write.
    pub async fn apply(&self, disk: &Disk) -> Result<()> {
        const CONCURRENT_SEGMENTS: usize = 8;
        let write = async |addition: &Addition| {
            let file = match disk.open(&addition.path, Access::Write).await {
                // Another writer sealed the segment, and it was purged while the replay waited for room.
                Err(error) if error.is_missing_file() && !addition.is_lacking => return Ok(()),
                file => file?,
            };
            for patch in &addition.patches {
                file.write(patch.offset, patch.bytes.clone(), Barrier::None).await?;
            }
            file.sync().await?;
            drop(file);
            restore_stamps(disk, addition).await;
            Ok(())
        };
        if self.lacking().next().is_some() && self.damage.is_none() && disk.stat(&self.path).await?.is_some()
        {
            // The writer may have died before its last commit was durable, so make the journal durable first.
            // If a power cut during this replay removed that commit from the journal, the segments would keep
            // half of an atomic batch.
            let journal = disk.open_direct(&self.path, Access::Write).await?;
            journal.rewrite(0, journal.len().await?).await?;
        }
        for additions in Vec::from_iter(self.additions.values()).chunks(CONCURRENT_SEGMENTS) {
            let results =
                futures_util::future::join_all(additions.iter().map(|addition| write(addition))).await;
            results.into_iter().collect::<Result<()>>()?;
        }
        let partitions = Vec::from_iter(self.lacking().map(|partition| partition.0));
        if !partitions.is_empty() {
            let path = &self.path;
            tracing::warn!(
                path = &*path.to_string_lossy(),
                ?partitions,
                "restored records from the journal that the segments lacked"
            );
        }
        Ok(())
    }

    /// Durably takes the journal out of use, once it is applied. It is kept aside if it may hold
    /// records that the segments lack.
    pub async fn retire(&self, disk: &Disk) -> Result<()> {
        let is_there = disk.stat(&self.path).await?.is_some();
        if is_there && self.damage.is_some() {
            disk.move_aside(&self.path, "damaged").await?;
        } else if is_there && !self.stale.is_empty() {
            let saved = disk.move_aside(&self.path, "stale").await?;
            let partitions = Vec::from_iter(self.stale.iter().map(|partition| partition.0));
            tracing::warn!(
                saved = &*saved.to_string_lossy(),
                ?partitions,
                "these partitions were changed or damaged after the journal was written, so its records for them were not replayed"
            );
        } else {
            disk.remove(&self.path).await?;
        }
        disk.sync_parent(&self.path).await
    }

    /// As [`retire`](Self::retire), but the file's space is left for the store's next journal. Freeing
    /// it and taking it again would be a large part of the time to reopen.
    async fn recycle(&self, disk: &Disk) -> Result<()> {
        if self.loss().is_some() || disk.rename(&self.path, &journal::draft_path(&self.path)).await.is_err() {
            return self.retire(disk).await;
        }
        disk.sync_parent(&self.path).await
    }

    /// Why some of the journal's records cannot be replayed, or `None` if all can.
    pub fn loss(&self) -> Option<Error> {
        self.damage.clone().or_else(|| self.stale.first().map(|&partition| self.staleness(partition)))
    }

    fn staleness(&self, partition: PartitionId) -> Error {
        let cause = format!(
            "this journal has records that partition {partition} lacks, but that partition was changed or damaged \
             after they were written, as when Waltz has truncated it. They will not be replayed; opening the store \
             or a repair moves the journal aside"
        );
        Error::Unclean { path: self.path.clone(), cause }
    }

    /// The problems that `verify` reports for this journal, for the partitions that are `in_view`.
    pub fn problems(&self, in_view: impl Fn(PartitionId) -> bool) -> Vec<Error> {
        let lacking = self.lacking().filter(|&partition| in_view(partition));
        let lacking = lacking.map(|partition| Error::Unclean {
            path: self.path.clone(),
            cause: format!(
                "this journal has records that the segment of partition {partition} lacks; opening the store or a repair replays them"
            ),
        });
        let stale = self.stale.iter().filter(|&&partition| in_view(partition)).map(|&it| self.staleness(it));
        self.damage.iter().cloned().chain(lacking).chain(stale).collect()
    }
}

/// The offset up to which a replay has made a segment durable.
pub(in crate::log) struct ReplayedEnd {
    pub segment_path: PathBuf,
    pub offset: u64,
}

/// The replay that an open store owes its segments.
///
/// The replay is done during the open, unless the disk is full. Until it is done, reads get the journals'
/// bytes from memory, and the only write that is possible is a purge.
pub(in crate::log) struct Replay {
    remaining: Mutex<Vec<Leftover>>,
    /// The damaged journals, which stay in place until a repair.
    damaged: Vec<(PathBuf, Share, Error)>,
    ends: BTreeMap<PartitionId, ReplayedEnd>,
}

impl Replay {
    /// The store is about to use `journal_count` journals.
    pub async fn start(
        disk: &Disk,
        directory: &Path,
        files: &ControlFiles,
        journal_count: u32,
    ) -> Result<Self> {
        let (journals, drafts) = list(disk, directory).await?;
        for draft in drafts {
            disk.remove(&draft).await.or_else(Error::unless_shortage)?;
        }
        let (mut remaining, mut damaged, mut ends) = (Vec::new(), Vec::new(), BTreeMap::new());
        for path in journals {
            wait_for_writer(disk, &path).await?;
            let Some(leftover) = Leftover::examine(disk, directory, files, &path).await? else {
                return Err(Error::Locked { path });
            };
            if let Some(error) = &leftover.damage {
                tracing::error!(
                    error = error.to_string(),
                    "found damage; its partitions take no writes until a repair"
                );
                damaged.push((path.clone(), leftover.share, error.clone()));
            }
            let is_reused = (0..journal_count).any(|index| path.ends_with(journal_name(index)));
            match replay(disk, &leftover, is_reused).await {
                Err(error) if error.is_disk_full() => {
                    // Reads will be served from the journal's bytes, so those must be durable. The dead
                    // writer may not have finished syncing them.
                    if disk.stat(&path).await?.is_some() {
                        let file = disk.open_direct(&path, Access::Write).await?;
                        file.rewrite(0, file.len().await?).await?;
                    }
                    remaining.push(leftover);
                }
                Err(error) => return Err(error),
                // If some of the journal's records could not be replayed, the others may have gaps between them.
                Ok(()) if leftover.loss().is_some() => {}
                Ok(()) => ends.extend(leftover.additions.into_iter().map(|(partition, addition)| {
                    (partition, ReplayedEnd { offset: addition.end(), segment_path: addition.path })
                })),
            }
        }
        Ok(Self { remaining: Mutex::new(remaining), damaged, ends })
    }

    /// How far the replay has made `partition` durable. The answer holds only until the partition is changed.
    pub fn end_for(&self, partition: PartitionId) -> Option<&ReplayedEnd> {
        self.ends.get(&partition)
    }

    /// The damage that may have cost `partition` acknowledged records, as the error that its writers get.
    pub fn damage_to(&self, partition: PartitionId) -> Option<Error> {
        let mut error = self.damaged.iter().find(|(_, share, _)| share.includes(partition.0))?.2.clone();
        if let Error::Damaged(damage) = &mut error {
            damage.cause +=
                "; the last records may be lost, so writes are refused until `galop repair DIR --apply`";
        }
        Some(error)
    }

    pub fn is_damaged(&self, path: &Path) -> bool {
        self.damaged.iter().any(|(damaged, ..)| damaged == path)
    }

    /// `None` if the replay is done, and otherwise what it has yet to give `partition`.
    pub async fn owed_to(&self, partition: PartitionId) -> Option<Option<Addition>> {
        let remaining = self.remaining.lock().await;
        (!remaining.is_empty()).then(|| remaining.iter().find_map(|it| it.additions.get(&partition).cloned()))
    }

    /// Finishes the replay that the open had to put off. It can be repeated after a failure.
    pub async fn finish(&self, disk: &Disk) -> Result<()> {
        let mut remaining = self.remaining.lock().await;
        while let Some(leftover) = remaining.last() {
            replay(disk, leftover, false).await?;
            remaining.pop();
        }
        Ok(())
    }
}

async fn replay(disk: &Disk, leftover: &Leftover, is_reused: bool) -> Result<()> {
    leftover.apply(disk).await?;
    match leftover.damage {
        Some(_) => Ok(()),
        None if is_reused => leftover.recycle(disk).await,
        None => leftover.retire(disk).await,
    }
}
