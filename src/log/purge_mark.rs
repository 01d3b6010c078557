//! Whether the side file's purge mark still applies.
//!
//! Waltz knows nothing of that file. If it has deleted or truncated the partition since, the ids
//! below the mark may belong to acknowledged records again, which the mark must not hide.

use super::layout::{Addition, Folder};
use super::rules::Saved;
use super::scan::{IndexFile, Scanner, Step};
use super::triage::Evidence;
use crate::disk::{Access, Disk};
use crate::error::Result;
use crate::format::waltz::HEADER_BYTES;
use crate::format::waltz::segment::SegmentHeader;

/// The purge mark, or if it is stale, the first id on disk. `owed` is what a replay has yet to add.
pub(super) async fn first_kept_id(
    disk: &Disk,
    folder: &Folder,
    saved: &Saved,
    owed: Option<&Addition>,
) -> Result<u64> {
    let mark = saved.side.first_id;
    if mark == 0 {
        return Ok(0);
    }
    let mut listing = folder.list(disk).await?;
    listing.retain(|listed| listed.data.is_some());
    let Some(first) = listing.first() else { return Ok(if saved.side.skipped { mark } else { 0 }) };
    let holder = listing.iter().rfind(|listed| listed.first_id <= mark);
    let Some(holder) = holder.filter(|holder| holder.first_id < mark) else { return Ok(mark) };

    let file = disk.open_direct(&folder.data_path(holder.first_id), Access::Read).await?;
    let file = Addition::show(owed, file);
    let header = SegmentHeader::decode(&file.read(0, HEADER_BYTES as usize).await?);
    let mut is_stale = header.is_ok_and(|header| header.created_ms > saved.side.purged_ms);
    if !is_stale && !saved.side.skipped && listing.last().is_some_and(|last| last.first_id == holder.first_id)
    {
        let index = IndexFile::open(disk, folder, holder.first_id).await?;
        let evidence = Evidence { sealed_end: None, durable_mark: saved.durable_mark(), index };
        let mut scanner = Scanner::open(file, u64::MAX, holder.first_id, evidence).await?;
        scanner.seek_near(mark - 1).await?;
        while scanner.next_id < mark && !matches!(scanner.next().await?, Step::End) {}
        is_stale = scanner.next_id < mark;
    }
    Ok(if is_stale { first.first_id } else { mark })
}
