//! Becoming the only writer of a directory.

use std::path::{Path, PathBuf};

use crate::disk::{Access, Disk, File};
use crate::error::{Error, Result};

/// This file is locked while a new store is founded in a directory. Each kind of storage locks a different
/// file, so without this lock two kinds could take the same directory at once.
const FOUNDING_LOCK: &str = "galop.founding";

/// The kinds of storage that have a directory to themselves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Partitions,
    Tables,
    Blocks,
}

impl Kind {
    /// The file that the writer locks. Waltz and RocksDB lock the same files.
    pub const fn lock_name(self) -> &'static str {
        match self {
            Self::Partitions => "waltz-storage.ctl",
            Self::Tables => "table-log.lock",
            Self::Blocks => "LOCK",
        }
    }

    /// The marker file that shows a directory to be of this kind.
    pub const fn sign(self) -> &'static str {
        match self {
            Self::Partitions | Self::Tables => self.lock_name(),
            Self::Blocks => "block-log.side",
        }
    }

    fn noun(self) -> &'static str {
        match self {
            Self::Partitions => "partition log",
            Self::Tables => "table log",
            Self::Blocks => "block log",
        }
    }

    /// Whether new files should get the owner and mode of a file with this name.
    fn is_model(self, name: &str) -> bool {
        match self {
            Self::Partitions => [".ctl", ".seg", ".idx", ".backup"].iter().any(|end| name.ends_with(end)),
            Self::Tables => name.starts_with("seg_") || name == self.sign(),
            Self::Blocks => name.ends_with(".log") || name == "CURRENT" || name == self.sign(),
        }
    }
}

/// Returns a disk that [holds](Disk::hold) `directory`, and gives new files the owner and mode of the store's
/// existing files.
pub(crate) async fn enter(disk: &Disk, directory: &Path, kind: Kind) -> Result<Disk> {
    let disk = disk.hold(directory).await?;
    if let Some(model) = find_model(&disk, directory, kind).await? {
        disk.follow(&model).await?;
    }
    Ok(disk)
}

async fn find_model(disk: &Disk, directory: &Path, kind: Kind) -> Result<Option<PathBuf>> {
    let sign = directory.join(kind.sign());
    if disk.stat(&sign).await?.is_some() {
        return Ok(Some(sign));
    }
    let mut folders = vec![directory.to_owned()];
    while let Some(folder) = folders.pop() {
        for entry in disk.list(&folder).await? {
            if !entry.is_directory && kind.is_model(&entry.name) {
                return Ok(Some(folder.join(entry.name)));
            }
            // Partitions and regions are named by their numbers.
            if entry.is_directory && folder == directory && entry.name.parse::<u64>().is_ok() {
                folders.push(folder.join(entry.name));
            }
        }
    }
    Ok(None)
}

/// Locks the store in `directory`. Returns the disk through which to write the store, and the locked file.
///
/// If the directory does not hold any kind of storage yet, `found` is called first to create the [marker
/// file](Kind::sign) of `kind`.
pub(crate) async fn claim(
    disk: &Disk,
    directory: &Path,
    kind: Kind,
    found: impl AsyncFnOnce(&Disk) -> Result<()>,
) -> Result<(Disk, File)> {
    let disk = enter(disk, directory, kind).await?;
    if disk.stat(&directory.join(kind.sign())).await?.is_none() {
        let founding = match disk.open_locked(&directory.join(FOUNDING_LOCK), Access::Create).await {
            // A store that another program wrote must open on a full disk too. No lock is needed there,
            // because a competing writer cannot create anything either.
            Err(error) if error.is_disk_full() => None,
            lock => Some(lock?),
        };
        let founded = found_unless_taken(&disk, directory, kind, found).await;
        if let Some(lock) = founding {
            // A lock file that cannot be removed does no harm.
            let _ = disk.remove(lock.path()).await;
        }
        founded?;
    }
    let access = if kind == Kind::Partitions { Access::Write } else { Access::Create };
    let lock = disk.open_locked(&directory.join(kind.lock_name()), access).await?;
    disk.follow(lock.path()).await?;
    disk.root().guard(lock.path());
    // The last process may have died before it synced the creation or removal of a file.
    disk.sync_directory(directory).await?;
    Ok((disk, lock))
}

async fn found_unless_taken(
    disk: &Disk,
    directory: &Path,
    kind: Kind,
    found: impl AsyncFnOnce(&Disk) -> Result<()>,
) -> Result<()> {
    for holder in [kind, Kind::Partitions, Kind::Tables, Kind::Blocks] {
        match disk.stat(&directory.join(holder.sign())).await? {
            Some(_) if holder == kind => return Ok(()),
            Some(_) => {
                let cause = format!("it holds a {}, not a {}", holder.noun(), kind.noun());
                return Err(Error::Mismatch { path: directory.to_owned(), cause });
            }
            None => {}
        }
    }
    refuse_part_of_a_store(disk, directory).await?;
    found(disk).await
}

/// Fails if `directory` is a partition's or a region's. Readers accept such a path, so a user may well give it
/// to a writer too, and would get a second store that hides the first one's records.
async fn refuse_part_of_a_store(disk: &Disk, directory: &Path) -> Result<()> {
    let is_numbered = directory.file_name().and_then(|name| name.to_str()?.parse::<u64>().ok()).is_some();
    let Some(parent) = directory.parent().filter(|_| is_numbered) else { return Ok(()) };
    let entries = disk.list(directory).await?;
    for (holder, part) in [(Kind::Partitions, "partition"), (Kind::Tables, "region")] {
        if entries.iter().any(|entry| holder.is_model(&entry.name))
            && disk.stat(&parent.join(holder.sign())).await?.is_some()
        {
            let cause = format!("it is a {part}'s directory; name the store, which is the directory above");
            return Err(Error::Mismatch { path: directory.to_owned(), cause });
        }
    }
    Ok(())
}
