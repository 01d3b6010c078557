//! The journal's file: creating it, writing a group, and making it longer.
//!
//! Every sector is written before it is used, so a commit is an overwrite and changes no metadata.

use std::path::{Path, PathBuf};

use bytes::Bytes;

use super::Plan;
use crate::disk::{Access, AlignedBuffer, Barrier, Disk, File, SharedFile, with_suffix};
use crate::error::{Error, Result};
use crate::format::journal::{Entry, Extent, HEADER_BYTES, Header, SECTOR_BYTES, encode_group, fill_blank};

/// Blank sectors are written in steps of this size, because a commit may have to wait for a whole step.
const STEP_BYTES: u64 = 1 << 20;

/// A journal is created or grown only if that takes at most the free space divided by this number.
const FREE_SPACE_SHARES: u64 = 16;

/// The ring, and how far it is written.
#[derive(Clone)]
pub(super) struct Ring {
    pub file: SharedFile,
    /// The extent that the file's header records.
    pub extent: Extent,
    /// The stamp of the next group.
    pub head: u64,
    /// The stamp of the first group that is not durable yet.
    pub durable_head: u64,
    /// No sector with this stamp or a later one may be written yet.
    pub limit: u64,
}

impl Ring {
    /// Creates the file. It is locked while the returned [`File`] lives. The lock tells readers that the
    /// journal has a live writer and needs no replay.
    pub async fn create(disk: &Disk, plan: &Plan) -> Result<(Self, File)> {
        let (draft_path, extent) = (draft_path(&plan.path), Extent::new(plan.sizes.first_sectors()));
        let created = async {
            if !can_spare(disk, plan, extent.file_bytes()).await {
                return Err(Error::DiskFull { action: "create", path: plan.path.clone() });
            }
            let draft = disk.open_direct(&draft_path, Access::Create).await?;
            draft.lock().await?;
            draft.write(0, header_block(plan, extent), Barrier::DataSync).await?;
            write_blank(&draft, HEADER_BYTES, extent.file_bytes()).await?;
            disk.rename(&draft_path, &plan.path).await?;
            disk.sync_parent(&plan.path).await.map(|()| draft.renamed(&plan.path))
        };
        let file = match created.await {
            Ok(file) => file,
            Err(error) => {
                // This only gives the space back. If it fails, the next open removes the draft.
                let _ = disk.remove(&draft_path).await;
                return Err(error);
            }
        };
        let (head, limit) = (extent.start, extent.end());
        file.watch_name();
        Ok((Self { file: file.share(), extent, head, durable_head: head, limit }, file))
    }

    pub fn free_sectors(&self) -> u64 {
        self.limit - self.head
    }

    pub fn is_half_full(&self) -> bool {
        self.durable_head - self.extent.start >= self.extent.sectors / 2
    }

    /// Durably writes a group at the head, with blocking calls.
    pub async fn write_group<'a>(
        &self,
        sectors: u64,
        time_ms: i64,
        entries: impl Iterator<Item = &'a Entry> + Clone,
    ) -> Result<()> {
        if sectors == 0 {
            return Ok(());
        }
        let mut buffer = AlignedBuffer::default();
        encode_group(self.head, time_ms, entries, buffer.grow(sectors as usize * SECTOR_BYTES));
        let ((offset, sectors_left), file) = (self.extent.locate(self.head), self.file.blocking());
        let mut bytes = buffer.freeze();
        // Once a lap at most, a group runs over the ring's end and takes two writes.
        let wrapped = bytes.split_off(sectors.min(sectors_left) as usize * SECTOR_BYTES);
        file.write(offset, bytes, Barrier::DataSync).await?;
        file.write(HEADER_BYTES, wrapped, Barrier::DataSync).await
    }
}

/// Where the journal at `path` is written before it gets its name. An existing draft is overwritten.
pub(crate) fn draft_path(path: &Path) -> PathBuf {
    with_suffix(path, ".tmp")
}

/// Whether the journal may take `size_bytes` more of the disk. A journal only makes commits quicker, so
/// on a disk that is nearly full it leaves the room to the records.
pub(super) async fn can_spare(disk: &Disk, plan: &Plan, size_bytes: u64) -> bool {
    // If the free space is unknown, go ahead: the writes fail if there is no room.
    let free_bytes = disk.free_bytes(plan.path.parent().unwrap_or(&plan.path)).await;
    free_bytes.map_or(true, |free_bytes| size_bytes <= free_bytes / FREE_SPACE_SHARES)
}

pub(super) fn header_block(plan: &Plan, extent: Extent) -> Bytes {
    let mut block = AlignedBuffer::default();
    Header { key: plan.key, share: plan.share, extent }.encode(block.grow(HEADER_BYTES as usize));
    block.freeze()
}

/// Durably fills the bytes `from..to` with blank sectors.
///
/// Each write carries its own barrier, because a sync of the whole file would also cover a commit in flight.
/// If that sync failed, it could drop the commit's data, and the commit might never see the error.
pub(super) async fn write_blank(file: &File, from: u64, to: u64) -> Result<()> {
    let mut blank = AlignedBuffer::default();
    fill_blank(blank.grow(STEP_BYTES.min(to - from) as usize));
    let blank = blank.freeze();
    for offset in (from..to).step_by(STEP_BYTES as usize) {
        file.write(offset, blank.slice(..STEP_BYTES.min(to - offset) as usize), Barrier::DataSync).await?;
    }
    Ok(())
}
