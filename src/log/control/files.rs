//! Reading, creating and opening the files that describe all of a store's partitions.

use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::sync::RwLock;
use uuid::Uuid;

use super::rules::Saved;
use crate::disk::{Access, Disk, File};
use crate::error::{Error, Result};
use crate::format::waltz::batch;
use crate::format::waltz::control::{self, ControlHeader, PARTITION_LIMIT, Slot};
use crate::format::waltz::inventory::{self, Entry};
use crate::format::waltz::settings::{self, Retention};
use crate::format::waltz::side::{self, SideState};
use crate::ids::PartitionId;
use crate::log::layout::{
    BACKUP_FILE, BATCH_FILE, CONTROL_FILE, Folder, INVENTORY_FILE, SETTINGS_FILE, SIDE_FILE,
};
use crate::log::options::Options;
use crate::log::retention::{RETENTION, refuse_in_cluster};
use crate::store::{Kind, claim};

/// The control file, the side file and the inventory, as read.
#[derive(Clone)]
pub(in crate::log) struct ControlFiles {
    pub header: ControlHeader,
    pub partitions: Vec<Saved>,
    pub has_side_file: bool,
    pub has_inventory: bool,
    /// The first thing that is wrong with the inventory. No record is lost by it, but a loss may go
    /// unnoticed.
    pub inventory_flaw: Option<Error>,
    pub role: Role,
    pub retention: Retention,
    /// What is wrong with the settings file. Every record is then kept.
    pub settings_flaw: Option<Error>,
    pub gate: Gate,
}

/// A lock on the control files. A partition takes it for reading while it writes its own entry. Whoever
/// changes a file's length or replaces a file takes it for writing. It holds the error of a replacement whose
/// outcome is unknown.
pub(in crate::log) type Gate = Arc<RwLock<Option<Error>>>;

/// What a store has to do with backups.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::log) enum Role {
    Original,
    /// A backup is writing it.
    Destination,
    FinishedBackup,
    UnfinishedBackup,
}

/// Reads one of the store's small files. Of an overlong file, it reads only enough to refuse it.
async fn read_small(disk: &Disk, path: &Path) -> Result<Bytes> {
    disk.read_file(path, control::file_bytes(PARTITION_LIMIT + 1) as usize).await
}

pub(in crate::log) async fn read_if_there(disk: &Disk, path: &Path) -> Result<Option<Bytes>> {
    match read_small(disk, path).await {
        Err(error) if error.is_missing_file() => Ok(None),
        contents => contents.map(Some),
    }
}

impl ControlFiles {
    pub async fn read(disk: &Disk, directory: &Path) -> Result<Self> {
        let (control_path, side_path) = (directory.join(CONTROL_FILE), directory.join(SIDE_FILE));
        let control = read_small(disk, &control_path).await?;
        let header = control::decode_header(&control).map_err(|invalid| invalid.in_file(&control_path))?;
        let side = read_if_there(disk, &side_path).await?;
        let decode = |partition| {
            let slots = control::decode_slots(&control, partition)
                .map_err(|invalid| invalid.in_file(&control_path))?;
            let (side, side_copies_agree) = match &side {
                Some(file) => {
                    side::decode_entry(file, partition).map_err(|invalid| invalid.in_file(&side_path))?
                }
                None => (SideState::default(), true),
            };
            Ok(Saved { side, side_copies_agree, ..Saved::new(slots) })
        };
        if let Some(file) = &side {
            side::check_header(file, header.key).map_err(|invalid| invalid.in_file(&side_path))?;
        }
        let partitions = (0..header.partitions).map(PartitionId).map(decode).collect::<Result<_>>()?;
        Self::complete(disk, directory, header, partitions, side.is_some()).await
    }

    /// Adds galop's other files, and the store's role, to what the control and side files say.
    pub async fn complete(
        disk: &Disk,
        directory: &Path,
        header: ControlHeader,
        mut partitions: Vec<Saved>,
        has_side_file: bool,
    ) -> Result<Self> {
        let path = directory.join(INVENTORY_FILE);
        let (file, mut inventory_flaw) = (read_if_there(disk, &path).await?, None);
        match &file {
            Some(file) if inventory::has_header(file, header.key) => {
                for (partition, saved) in (0..).map(PartitionId).zip(&mut partitions) {
                    let offset = inventory::entry_offset(partition);
                    match file.get(offset as usize..).and_then(Entry::decode) {
                        Some(entry) => saved.inventory = entry,
                        None => {
                            let cause = format_args!("the entry of partition {partition} fails its checksum");
                            inventory_flaw.get_or_insert_with(|| Error::damaged(&path, offset, None, cause));
                        }
                    }
                }
            }
            Some(_) => {
                inventory_flaw = Some(Error::damaged(&path, 0, None, "it is not this store's inventory"))
            }
            None => {}
        }
        if let Some(file) = read_if_there(disk, &directory.join(BATCH_FILE)).await? {
            for (entry, saved) in file.chunks(batch::ENTRY_BYTES).zip(&mut partitions) {
                saved.batch = batch::decode(header.key, entry);
            }
        }
        let path = directory.join(SETTINGS_FILE);
        let settings = read_if_there(disk, &path).await?.map(|file| settings::decode(header.key, &file));
        let (retention, settings_flaw) = match settings.transpose() {
            Ok(retention) => (retention.unwrap_or_default(), None),
            Err(cause) => (Retention::new(), Some(Error::damaged(&path, 0, None, cause))),
        };
        let role = match disk.stat(&directory.join(BACKUP_FILE)).await? {
            None => Role::Original,
            Some(marker) if marker.size_bytes == 0 => Role::UnfinishedBackup,
            Some(_) => Role::FinishedBackup,
        };
        Ok(Self {
            header,
            partitions,
            has_side_file,
            has_inventory: file.is_some(),
            inventory_flaw,
            role,
            retention,
            settings_flaw,
            gate: Gate::default(),
        })
    }

    /// One partition's part of the files, without reading the other partitions'.
    pub async fn read_one(disk: &Disk, directory: &Path, key: Uuid, partition: PartitionId) -> Result<Saved> {
        const LONGEST_ENTRY_BYTES: usize = 128;
        let (control_path, side_path) = (directory.join(CONTROL_FILE), directory.join(SIDE_FILE));
        let open = async |path: &Path| match disk.open(path, Access::Read).await {
            Err(error) if error.is_missing_file() => Ok(None),
            file => file.map(Some),
        };
        let control = disk.open(&control_path, Access::Read).await?;
        let entry = control.read(control::file_bytes(partition.0), LONGEST_ENTRY_BYTES).await?;
        let slots = control::decode_slots_at(&entry, partition).map_err(|it| it.in_file(&control_path))?;
        let mut saved = Saved::new(slots);
        if let Some(file) = open(&directory.join(BATCH_FILE)).await? {
            saved.batch =
                batch::decode(key, &file.read(batch::entry_offset(partition), batch::ENTRY_BYTES).await?);
        }
        if let Some(file) = open(&side_path).await? {
            let entry = file.read(side::entry_offset(partition), LONGEST_ENTRY_BYTES).await?;
            (saved.side, saved.side_copies_agree) =
                side::decode_entry_at(&entry, partition).map_err(|it| it.in_file(&side_path))?;
        }
        if let Some(file) = open(&directory.join(INVENTORY_FILE)).await?
            && inventory::has_header(&file.read(0, LONGEST_ENTRY_BYTES).await?, key)
        {
            let entry = file.read(inventory::entry_offset(partition), LONGEST_ENTRY_BYTES).await?;
            saved.inventory = Entry::decode(&entry).unwrap_or_default();
        }
        Ok(saved)
    }

    /// If the store is a backup that was interrupted, the error which says that it may lack records.
    pub fn unfinished_backup(&self, directory: &Path) -> Option<Error> {
        let cause = "this is an unfinished backup, which may lack records; run the backup again, or accept it as \
                     it is with `galop repair DIR --apply`";
        (self.role == Role::UnfinishedBackup)
            .then(|| Error::Unclean { path: directory.to_owned(), cause: cause.into() })
    }

    /// Opens or creates the store's files for writing. Returns the disk through which to write them, and
    /// the file that holds the store's lock.
    pub async fn open(disk: &Disk, directory: &Path, options: &Options) -> Result<(Disk, File, Self)> {
        let path = directory.join(CONTROL_FILE);
        if disk.stat(&path).await?.is_none() {
            if !options.create {
                return Err(Error::NotFound { what: "store", path: directory.to_owned() });
            }
            disk.create_directories_as(directory, options.is_private).await?;
        }
        let (disk, lock) =
            claim(disk, directory, Kind::Partitions, async |disk| create(disk, directory, options).await)
                .await?;
        let mut files = Self::read(&disk, directory).await?;
        if options.is_backup {
            files.role = Role::Destination;
        }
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

        let retention = options.retention_over(files.retention);
        // Limits that are already stored are not refused just because a partition has since got a low-water
        // mark. Retention skips that partition.
        if retention.is_limited() && (options.is_in_cluster || retention != files.retention) {
            refuse_in_cluster(directory, &files, options.is_in_cluster, RETENTION)?;
        }

        files.make_durable(&disk, directory, &lock).await?;
        if !files.has_side_file
            && let Err(error) = open_side(&disk, directory, &files.header).await
            && !error.is_disk_full()
        {
            return Err(error);
        }
        if !files.has_sound_inventory() {
            if let Some(flaw) = &files.inventory_flaw {
                tracing::warn!(
                    error = flaw.to_string(),
                    "writing the inventory again; an earlier loss may not show"
                );
            }
            files.write_inventory(&disk, directory).await?;
        }
        if retention != files.retention {
            files.set_retention(&disk, directory, retention).await?;
        } else if let Some(flaw) = &files.settings_flaw {
            tracing::error!(
                error = flaw.to_string(),
                "keeping every record until `galop configure` is run again"
            );
        }
        Ok((disk, lock, files))
    }

    fn has_sound_inventory(&self) -> bool {
        self.has_inventory && self.inventory_flaw.is_none()
    }

    /// Writes the files again, because the last process may have died before what was read from them was synced.
    /// No byte changes, so the writes need no order and can share the disk's flush.
    async fn make_durable(&self, disk: &Disk, directory: &Path, control: &File) -> Result<()> {
        let mut files = vec![control.clone()];
        let wanted = [(SIDE_FILE, self.has_side_file), (INVENTORY_FILE, self.has_sound_inventory())];
        for (name, _) in wanted.into_iter().filter(|&(_, is_wanted)| is_wanted) {
            files.push(disk.open(&directory.join(name), Access::Write).await?);
        }
        match disk.open(&directory.join(BATCH_FILE), Access::Write).await {
            Err(error) if error.is_missing_file() => {}
            batches => files.push(batches?),
        }
        // Every write runs to its end, so that none is in flight when a failed open releases the lock.
        let rewrites = files.iter().map(async |file| file.rewrite(0, file.len().await?).await);
        join_all(rewrites).await.into_iter().collect()
    }

    pub async fn set_retention(&mut self, disk: &Disk, directory: &Path, retention: Retention) -> Result<()> {
        disk.replace(&directory.join(SETTINGS_FILE), settings::encode(self.header.key, retention)).await?;
        (self.retention, self.settings_flaw) = (retention, None);
        Ok(())
    }

    /// Replaces the inventory. On a full disk the store goes without one until it is opened again.
    pub async fn write_inventory(&mut self, disk: &Disk, directory: &Path) -> Result<()> {
        let (path, entries) =
            (directory.join(INVENTORY_FILE), self.partitions.iter().map(|saved| saved.inventory));
        self.has_inventory =
            match disk.replace(&path, inventory::encode(self.header.key, entries).into()).await {
                Err(error) if error.is_disk_full() => {
                    disk.remove(&path).await?;
                    disk.sync_directory(directory).await.map(|()| false)?
                }
                result => result.map(|()| true)?,
            };
        self.inventory_flaw = None;
        Ok(())
    }
}

async fn create(disk: &Disk, directory: &Path, options: &Options) -> Result<()> {
    let path = directory.join(CONTROL_FILE);
    // A new control file would have a new key, and the existing files would no longer belong to the store.
    for entry in disk.list(directory).await? {
        let partition = entry.name.parse().ok().filter(|_| entry.is_directory).map(PartitionId);
        let has_segments = match partition {
            Some(partition) => !Folder::new(directory, Uuid::nil(), partition).list(disk).await?.is_empty(),
            None => false,
        };
        if (has_segments || [SIDE_FILE, INVENTORY_FILE].contains(&&*entry.name))
            && disk.stat(&path).await?.is_none()
        {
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
pub(in crate::log) async fn open_side(disk: &Disk, directory: &Path, header: &ControlHeader) -> Result<File> {
    let path = directory.join(SIDE_FILE);
    if disk.stat(&path).await?.is_none() {
        let fresh = (0..header.partitions).map(|_| SideState::default());
        disk.create_once(&path, side::encode(header.key, fresh).into()).await?;
    }
    disk.open(&path, Access::Write).await
}
