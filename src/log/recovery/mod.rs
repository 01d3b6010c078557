//! Finding a partition's end after any kind of stop, reading only its tail.
//!
//! - A *flaw* is any reason why the bytes at an offset are not the expected record.
//! - A *torn* write is one that a crash interrupted. It was never acknowledged, so recovery cuts it off. Any
//!   other flaw is *damage*. A *verdict* says which of the two a flaw is.
//! - *Evidence* is whatever shows, apart from a record's own bytes, that the record was once durable.
//! - A *replay* copies the bytes in a dead writer's journal into the segments. `Leftover` is such a journal,
//!   and an *addition* is its bytes for one partition. They are *owed* until they have been written.
//! - An *anchor* is a checksum of what precedes an offset in a segment. It shows that the segment is still
//!   the one that a journal entry or a stamp was written for.

pub(super) mod evidence;
pub(super) mod inventory;
pub(super) mod probe;
pub(super) mod replay;
pub(super) mod resume;
pub(super) mod scan;
pub(super) mod verdict;

use std::ops::Range;
use std::rc::Rc;

use self::evidence::{Evidence, IndexFile};
use self::inventory::Found;
use self::replay::ReplayedEnd;
use self::scan::{Scanner, Step, check_header};
use super::chain::segment::{CHECKPOINT_LIMIT_ENTRIES, Segment, SegmentContext};
use super::control::rules::Saved;
use super::layout::{Addition, Listed, gap};
use crate::commit::GROUP_LIMIT_BYTES;
use crate::disk::Access;
use crate::error::{Error, Result};
use crate::format::waltz::HEADER_BYTES;
use crate::format::waltz::segment::entry_offset;

/// The index is checkpointed whenever the next id passes a multiple of this.
pub(super) const CHECKPOINT_RECORDS: u64 = 1000;
/// The index is also checkpointed whenever the segment grows past a multiple of this. That bounds what
/// recovery reads when records are large.
pub(super) const CHECKPOINT_BYTES: u64 = 64 << 20;
/// The most bytes of already indexed records that recovery reads again.
const RECHECK_BYTES: u64 = 4 << 20;

/// A partition's segments, with every record in them durable.
#[derive(Default)]
pub(super) struct Recovered {
    pub segments: Vec<Rc<Segment>>,
    /// What is wrong with the log's end. Nothing can be appended after it.
    pub damage: Option<Error>,
    /// What must be done to the last segment before anything is appended to it.
    pub cleanup: Option<Cleanup>,
}

pub(super) enum Cleanup {
    /// Save the torn bytes, if any, and cut the segment and its index at the last record.
    Cut { torn: Range<u64> },
    /// The segment never got its header, so create it again.
    Recreate,
}

pub(super) async fn recover(
    files: &Rc<SegmentContext>,
    saved: &Saved,
    replayed: Option<&ReplayedEnd>,
) -> Result<Recovered> {
    let SegmentContext { disk, folder, .. } = &**files;
    let first_id = saved.side.first_id;
    // The last process may have died before it synced the creation or removal of a file.
    match disk.sync_directory(&folder.path).await {
        Err(error) if error.is_missing_file() => {}
        result => result?,
    }
    let listing = folder.list_live(disk, first_id).await?;
    let Some(last) = listing.last() else { return recover_empty(files, saved).await };

    let mut recovered = recover_last(files, last, saved, replayed).await?;
    if recovered.damage.is_none() && recovered.segments[0].end_id.get() < first_id {
        // A skip past the end stored its purge point, but was interrupted before it removed the segments.
        return Ok(Recovered::default());
    }
    let mut segments = Vec::with_capacity(listing.len());
    for [listed, next] in listing.array_windows() {
        let segment = Segment::listed(files, listed, next.first_id);
        let index_bytes = listed.index.as_ref().map(|index| index.size_bytes);
        if listed.data.is_some() && index_bytes != Some(entry_offset(next.first_id - listed.first_id)) {
            segment.rebuild_index().await?;
        }
        segments.push(segment);
    }
    segments.append(&mut recovered.segments);
    Ok(Recovered { segments, ..recovered })
}

/// Recovers a partition that has no segment, because it is new or its segments are lost.
async fn recover_empty(files: &Rc<SegmentContext>, saved: &Saved) -> Result<Recovered> {
    let (SegmentContext { disk, folder, .. }, first_id) = (&**files, saved.side.first_id);
    let found = Found::without_segment(first_id);
    found.warn_of_doubt(saved, first_id, folder.partition);
    let lost = found.lost_ids(saved, first_id);
    let damage = match disk.check_link(&folder.path).await {
        Err(error) if error.is_damage() => Some(error),
        result => result.map(|()| lost.clone().map(|ids| gap(folder.data_path(first_id), ids)))?,
    };
    // A segment without files stands in for the lost ones, so that reading their records fails.
    let stand_in =
        lost.map(|ids| Segment::listed(files, &Listed { first_id, data: None, index: None }, ids.end));
    stand_in.iter().for_each(|segment| segment.is_frozen.set(true));
    Ok(Recovered { segments: Vec::from_iter(stand_in), damage, cleanup: None })
}

async fn recover_last(
    files: &Rc<SegmentContext>,
    listed: &Listed,
    saved: &Saved,
    replayed: Option<&ReplayedEnd>,
) -> Result<Recovered> {
    let SegmentContext { disk, folder, .. } = &**files;
    let (first_id, path) = (listed.first_id, folder.data_path(listed.first_id));
    let segment = Segment::listed(files, listed, first_id + listed.indexed());
    let finish = |damage: Option<Error>, cleanup| {
        segment.is_frozen.set(damage.is_some());
        Ok(Recovered {
            segments: vec![segment.clone()],
            cleanup: damage.is_none().then_some(cleanup),
            damage,
        })
    };
    let loss = |found: Found| {
        found.warn_of_doubt(saved, saved.side.first_id, folder.partition);
        let ids = found.lost_ids(saved, saved.side.first_id)?;
        segment.end_id.set(ids.end);
        Some(gap(path.clone(), ids))
    };
    if listed.data.is_none() {
        return finish(Some(gap(path, first_id..segment.end_id.get())), Cleanup::Recreate);
    }
    if listed.is_unfinished() {
        segment.end_offset.set(HEADER_BYTES);
        return finish(loss(Found::without_segment(first_id)), Cleanup::Recreate);
    }

    let mut index = IndexFile::open(disk, folder, first_id).await?;
    let is_index_ours = match &mut index {
        Some(index) => check_header(&mut index.window, folder, first_id).await?.is_ok(),
        None => false,
    };
    let file = disk.open_direct(&path, Access::Write).await?;
    let evidence = Evidence::at_end(saved, index);
    let owed = files.owed.borrow().clone().filter(|owed| owed.path == path);
    let mut scanner =
        Scanner::open(Addition::show(owed.as_ref(), file.clone()), u64::MAX, first_id, evidence).await?;
    let header = check_header(&mut scanner.window, folder, first_id).await?;
    if is_index_ours {
        seek_to_checkpoint(&mut scanner).await?;
    }
    let start_id = scanner.next_id;
    let (mut entries, damage) = scan_to_end(&mut scanner).await?;
    let (end_id, end_offset) = (scanner.next_id, scanner.offset);

    let on_file = match &mut scanner.evidence.index {
        Some(index) if is_index_ours => index.entries(start_id..start_id + entries.len() as u64).await?,
        _ => Vec::new(),
    };
    let agreed = entries.iter().zip(&on_file).take_while(|(found, stored)| found == stored).count();
    if damage.is_none() && listed.indexed() > end_id - first_id {
        let (path, indexed_end) = (folder.index_path(first_id), first_id + listed.indexed());
        tracing::warn!(
            path = &*path.to_string_lossy(),
            indexed_end,
            end_id,
            "the index names records that the segment lacks; rebuilding it"
        );
    }

    // Apart from what a journal held, only the last group can have been left unsynced. That group is not
    // indexed yet, so only unindexed records are written again.
    if let (Some(&unindexed), Some(&last)) = (entries.get(agreed), entries.last()) {
        // An atomic batch is one group, however long it is.
        let is_batch = saved.batch.is_some_and(|batch| batch.end_id == end_id);
        let group_bytes = if is_batch { u64::MAX } else { GROUP_LIMIT_BYTES };
        let replayed_end = replayed.filter(|end| end.segment_path == path).map(|end| end.offset);
        let journaled_end = owed.map(|owed| owed.end()).or(replayed_end).unwrap_or(0);
        let from = unindexed.max(last.saturating_sub(group_bytes)).max(journaled_end);
        file.rewrite(from, end_offset).await?;
    }
    file.sync().await?;

    segment.end_id.set(end_id);
    segment.end_offset.set(end_offset);
    segment.set_entries(start_id - first_id + agreed as u64, entries.split_off(agreed));
    let loss = loss(Found::after(&mut scanner, first_id).await?);
    finish(header.err().or(damage).or(loss), Cleanup::Cut { torn: scanner.trailing_bytes().await? })
}

/// Moves to the checkpoint before the end of the index, where Waltz would start too. If the index is wrong
/// there, it tries earlier checkpoints. If all fail, the scanner stays at the segment's start.
async fn seek_to_checkpoint(scanner: &mut Scanner) -> Result<()> {
    let Some(index) = &mut scanner.evidence.index else { return Ok(()) };
    let from = index.end_id().saturating_sub(CHECKPOINT_LIMIT_ENTRIES + 1).max(index.first_id);
    let mut entries = index.entries(from..index.end_id()).await?;
    let mut previous = HEADER_BYTES;
    let len = scanner.window.len();
    let plausible =
        entries.iter().take_while(|&&entry| entry >= std::mem::replace(&mut previous, entry) && entry < len);
    entries.truncate(plausible.count());
    let Some(&last_offset) = entries.last() else { return Ok(()) };

    let checkpoint_before =
        |id: u64| (id.saturating_sub(1) / CHECKPOINT_RECORDS * CHECKPOINT_RECORDS).max(from);
    let near = from + entries.partition_point(|&entry| entry + RECHECK_BYTES < last_offset) as u64;
    let mut id = checkpoint_before(from + entries.len() as u64 - 1).max(near);
    while !scanner.seek(id).await? && id > from {
        id = checkpoint_before(id);
    }
    Ok(())
}

/// The remaining records' index entries, and any damage that has no intact record after it.
async fn scan_to_end(scanner: &mut Scanner) -> Result<(Vec<u64>, Option<Error>)> {
    let (mut entries, mut damage) = (Vec::new(), None);
    loop {
        let step = scanner.next().await?;
        scanner.add_entries(&step, &mut entries);
        match step {
            Step::Record { .. } => damage = None,
            Step::Damaged { error, .. } => {
                tracing::error!(error = error.to_string(), "found damage; the other records are served");
                damage.get_or_insert(error);
            }
            Step::End => return Ok((entries, damage)),
        }
    }
}

impl Cleanup {
    /// Safe to repeat after a failure.
    pub async fn run(&mut self, segment: &Segment) -> Result<()> {
        let SegmentContext { disk, folder, .. } = &*segment.files;
        let Self::Cut { torn } = self else {
            return Segment::create(&segment.files, segment.first_id).await.map(drop);
        };
        let file = disk.open_direct(&folder.data_path(segment.first_id), Access::Write).await?;
        if !torn.is_empty() {
            let saved = disk.save_aside(&file, torn.clone(), "torn").await?;
            tracing::warn!(
                saved = &*saved.to_string_lossy(),
                size_bytes = torn.end - torn.start,
                "cut a torn write from the end of the log"
            );
            torn.end = torn.start;
        }
        segment.trim_index().await?;
        if file.len().await? > torn.start {
            // If the sync fails, a crash may undo the cut, yet a retry would see a short file and skip it. So
            // a failure stops the partition.
            file.cut(torn.start).await.map_err(Error::into_stopped)?;
        }
        segment.checkpoint().await
    }
}
