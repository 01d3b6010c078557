//! The control and side files: opening them, and each partition's durable session state.

use std::path::{Path, PathBuf};

use uuid::Uuid;

use super::layout::{Addition, BACKUP_FILE, CONTROL_FILE, Folder, SIDE_FILE};
use super::options::Options;
use super::purge_mark::first_kept_id;
use super::rules::{Caller, Rules, Saved};
use crate::disk::{Access, Barrier, Disk, File};
use crate::error::{Error, Refusal, Result};
use crate::format::waltz::control::{self, ControlHeader, PARTITION_LIMIT, SessionInfo, Slot, Slots};
use crate::format::waltz::side::{self, SideState};
use crate::ids::{PartitionId, TransactionId};

/// Both files, as read.
#[derive(Clone)]
pub(super) struct ControlFiles {
    pub header: ControlHeader,
    pub partitions: Vec<Saved>,
    pub has_side_file: bool,
    /// Whether the store is a backup, and its writer is something else.
    pub is_borrowed_backup: bool,
}

/// Reads a control or side file, or enough of an overlong one to refuse it.
pub(super) async fn read_small(disk: &Disk, path: &Path) -> Result<bytes::Bytes> {
    disk.read_file(path, control::file_bytes(PARTITION_LIMIT + 1) as usize).await
}

impl ControlFiles {
    pub async fn read(disk: &Disk, directory: &Path) -> Result<Self> {
        let (control_path, side_path) = (directory.join(CONTROL_FILE), directory.join(SIDE_FILE));
        let control = read_small(disk, &control_path).await?;
        let header = control::decode_header(&control).map_err(|invalid| invalid.in_file(&control_path))?;
        let side = match read_small(disk, &side_path).await {
            Err(error) if error.is_missing_file() => None,
            result => Some(result?),
        };
        let decode = |partition| {
            let slots = control::decode_slots(&control, partition)
                .map_err(|invalid| invalid.in_file(&control_path))?;
            let (side, side_copies_agree) = match &side {
                Some(file) => {
                    side::decode_entry(file, partition).map_err(|invalid| invalid.in_file(&side_path))?
                }
                None => (SideState::default(), true),
            };
            Ok(Saved { slots, side, side_copies_agree })
        };
        if let Some(file) = &side {
            side::check_header(file, header.key).map_err(|invalid| invalid.in_file(&side_path))?;
        }
        let partitions = (0..header.partitions).map(PartitionId).map(decode).collect::<Result<_>>()?;
        Ok(Self { header, partitions, has_side_file: side.is_some(), is_borrowed_backup: false })
    }

    /// Opens or creates the store's files for writing. The returned file holds the store's lock.
    pub async fn open(disk: &Disk, directory: &Path, options: &Options) -> Result<(File, Self)> {
        let path = directory.join(CONTROL_FILE);
        if disk.stat(&path).await?.is_none() {
            if !options.create {
                return Err(Error::NotFound { what: "store", path: directory.to_owned() });
            }
            create(disk, directory, options).await?;
        }
        let lock = disk.open(&path, Access::Write).await?;
        lock.lock()?;
        let is_borrowed_backup =
            !options.is_backup && disk.stat(&directory.join(BACKUP_FILE)).await?.is_some();
        let files = Self { is_borrowed_backup, ..Self::read(disk, directory).await? };
        let ControlHeader { key, partitions, .. } = files.header;
        if options.key.is_some_and(|wanted| wanted != key) {
            return Err(Error::Mismatch { path, cause: "the store has another key".into() });
        }
        if let Some(wanted) = options.partitions.filter(|&wanted| wanted != partitions) {
            return Err(Error::Mismatch {
                path,
                cause: format!("the store's partition count is {partitions}, not {wanted}"),
            });
        }

        // The last process may have died before what we just read was synced.
        disk.sync_directory(directory).await?;
        lock.rewrite(0, lock.len().await?).await?;
        match open_side(disk, directory, &files.header).await {
            Ok(side) if files.has_side_file => side.rewrite(0, side.len().await?).await?,
            Err(error) if files.has_side_file || !error.is_disk_full() => return Err(error),
            _ => {}
        }
        Ok((lock, files))
    }
}

async fn create(disk: &Disk, directory: &Path, options: &Options) -> Result<()> {
    let path = directory.join(CONTROL_FILE);
    disk.create_directories(directory).await?;
    // A new key would disown whatever is there.
    for entry in disk.list(directory).await? {
        let partition = entry.name.parse().ok().filter(|_| entry.is_directory).map(PartitionId);
        let has_segments = match partition {
            Some(partition) => !Folder::new(directory, Uuid::nil(), partition).list(disk).await?.is_empty(),
            None => false,
        };
        if (has_segments || entry.name == SIDE_FILE) && disk.stat(&path).await?.is_none() {
            return Err(Error::damaged(
                &path,
                0,
                None,
                "the control file is missing, but the store's other files are there",
            ));
        }
    }
    let key = options.key.unwrap_or_else(Uuid::new_v4);
    let header =
        ControlHeader { created_ms: disk.now_ms(), key, partitions: options.partitions.unwrap_or(1) };
    let slot = if options.assigned { Slot::FRESH.assigned() } else { Slot::FRESH };
    disk.create_once(&path, control::encode(&header, |_| slot).into()).await
}

/// Opens the side file, creating it if this store was Waltz's or the disk was full until now.
async fn open_side(disk: &Disk, directory: &Path, header: &ControlHeader) -> Result<File> {
    let path = directory.join(SIDE_FILE);
    if disk.stat(&path).await?.is_none() {
        let fresh = (0..header.partitions).map(|_| SideState::default());
        disk.create_once(&path, side::encode(header.key, fresh).into()).await?;
    }
    disk.open(&path, Access::Write).await
}

/// One partition's marks, flags and fence. Every change is durable before it takes effect.
pub(super) struct Control {
    disk: Disk,
    directory: PathBuf,
    header: ControlHeader,
    partition: PartitionId,
    saved: Saved,
    /// Whether the side file's name is known to be durable.
    has_side_file: bool,
    is_borrowed_backup: bool,
}

impl Control {
    pub fn new(disk: Disk, directory: &Path, files: &ControlFiles, partition: PartitionId) -> Self {
        let (saved, has_side_file) = (files.partitions[partition.0 as usize], files.has_side_file);
        Self {
            disk,
            directory: directory.to_owned(),
            header: files.header,
            partition,
            saved,
            has_side_file,
            is_borrowed_backup: files.is_borrowed_backup,
        }
    }

    pub fn saved(&self) -> &Saved {
        &self.saved
    }

    pub fn slot(&self) -> Slot {
        self.saved.slots.current
    }

    pub fn side(&self) -> SideState {
        self.saved.side
    }

    pub fn rules(&self) -> Rules {
        Rules { partition: self.partition, saved: self.saved }
    }

    pub async fn set_low_water_mark(
        &mut self,
        caller: Caller,
        mark: Option<TransactionId>,
        last_id: Option<TransactionId>,
    ) -> Result<()> {
        let old = self.slot().info;
        if mark < last_id {
            return self.rules().refuse(Refusal::MarkBelowLog);
        }
        if mark < old.low_water_mark || last_id < old.local_low_water_mark {
            return self.rules().refuse(Refusal::MarkMovesBack);
        }
        let info = SessionInfo {
            session: caller.session().unwrap_or(old.session),
            low_water_mark: mark,
            local_low_water_mark: last_id,
        };
        self.write_slot(Slot { info, ..self.slot() }).await?;
        self.set_side(SideState { cut_below_mark: false, ..self.side() }).await
    }

    /// To be called before the log is cut or written at `next_id`.
    pub async fn before_change_at(&mut self, next_id: u64) -> Result<()> {
        if self.is_borrowed_backup {
            // It is about to hold what exists nowhere else, so no backup may overwrite it again.
            self.disk.remove(&self.directory.join(BACKUP_FILE)).await?;
            self.disk.sync_directory(&self.directory).await?;
            self.is_borrowed_backup = false;
        }
        let cut_below_mark = self.side().cut_below_mark || self.saved.durable_mark() >= Some(next_id);
        self.set_side(SideState { cut_below_mark, ..self.side() }).await
    }

    /// Moves the purge mark, in a log whose next id is `end`.
    pub async fn set_first_id(&mut self, first_id: u64, end: u64) -> Result<()> {
        if first_id == self.side().first_id && first_id <= end {
            return Ok(());
        }
        let (purged_ms, skipped) = (self.disk.now_ms(), first_id > end);
        self.set_side(SideState { first_id, purged_ms, skipped, ..self.side() }).await
    }

    /// Gives up a purge mark that no longer fits the segments.
    pub async fn drop_stale_purge_mark(&mut self, folder: &Folder, owed: Option<&Addition>) -> Result<()> {
        let first_id = first_kept_id(&self.disk, folder, &self.saved, owed).await?;
        if first_id != self.side().first_id {
            let (path, mark) = (&folder.path, self.side().first_id);
            tracing::warn!(
                ?path,
                mark,
                first_id,
                "the log was rewritten below its purge mark; serving all of it"
            );
        }
        self.set_first_id(first_id, u64::MAX).await
    }

    /// Returns to a new partition's state, but for the purge mark.
    pub async fn reset(&mut self) -> Result<()> {
        if (Slot { sequence: 0, ..self.slot() }) != Slot::FRESH {
            self.write_slot(Slot::FRESH).await?;
            self.renumber().await?;
        }
        self.reset_side().await
    }

    pub async fn reset_side(&mut self) -> Result<()> {
        self.set_side(SideState::default().with_purge_of(self.side())).await
    }

    pub async fn set_slot(&mut self, slot: Slot) -> Result<()> {
        if slot == self.slot() { Ok(()) } else { self.write_slot(slot).await }
    }

    async fn write_slot(&mut self, slot: Slot) -> Result<()> {
        if self.slot().sequence >= i32::MAX - 1 {
            self.renumber().await?;
        }
        self.write_spare(slot).await
    }

    async fn write_spare(&mut self, slot: Slot) -> Result<()> {
        let Slots { current, spare, .. } = self.saved.slots;
        let current = Slot { sequence: current.sequence.saturating_add(1), ..slot };
        self.write_control(spare, current.encode()).await?;
        self.saved.slots = Slots { current, spare: 1 - spare, is_spare_valid: true };
        Ok(())
    }

    /// Restarts the sequence numbers. Both slots first get the same state, so that a torn write
    /// cannot bring back an older one.
    async fn renumber(&mut self) -> Result<()> {
        self.write_spare(self.slot()).await?;
        self.write_control(0, self.slot().encode_pair()).await?;
        self.saved.slots =
            Slots { current: Slot { sequence: 0, ..self.slot() }, spare: 0, is_spare_valid: true };
        Ok(())
    }

    async fn write_control(&self, slot: usize, bytes: Vec<u8>) -> Result<()> {
        // A descriptor per update: a failed sync is reported to each descriptor only once.
        let file = self.disk.open(&self.directory.join(CONTROL_FILE), Access::Write).await?;
        overwrite(&file, control::slot_offset(self.partition, slot), bytes).await
    }

    pub async fn set_side(&mut self, side: SideState) -> Result<()> {
        if side == self.side() {
            return Ok(());
        }
        let file = open_side(&self.disk, &self.directory, &self.header).await?;
        if !self.has_side_file {
            self.disk.sync_directory(&self.directory).await?;
            self.has_side_file = true;
        }
        overwrite(&file, side::entry_offset(self.partition), side.encode()).await?;
        self.saved.side = side;
        Ok(())
    }
}

async fn overwrite(file: &File, offset: u64, bytes: Vec<u8>) -> Result<()> {
    // After a failure either state may be on the disk, even if the cause was only a full disk.
    file.write(offset, bytes.into(), Barrier::DataSync).await.map_err(Error::into_stopped)
}
