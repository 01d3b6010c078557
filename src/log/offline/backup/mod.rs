//! Copying a store that may be in use.
//!
//! The source is only read. The copy is written through an ordinary [`Store`], so it is a valid store
//! wherever the backup is interrupted.

mod copier;

use std::fmt;
use std::path::{Path, PathBuf};

use self::copier::Copier;
use super::Scope;
use crate::disk::{Access, Barrier, Disk, File, absolute};
use crate::error::{Error, Result};
use crate::log::control::files::{ControlFiles, read_if_there};
use crate::log::layout::{
    BACKUP_FILE, BROKER_FILE, CERTIFICATE_FILE, CONTROL_FILE, IDENTITY_FILE, SETTINGS_FILE,
};
use crate::log::{Options, Store};
use crate::runtime::block_on;
use crate::store::{Kind, enter};

/// What [`backup`] did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BackupReport {
    /// How many records the copy holds.
    pub records: u64,
    /// How many of those records this run wrote.
    pub copied_records: u64,
    /// The size of the data in the records that this run wrote.
    pub copied_bytes: u64,
    /// How many records this run took out of the copy and [set aside](Backup::set_aside).
    pub set_aside_records: u64,
}

/// Runs a [`Backup`] with its defaults, and tells `progress` of the bytes that it reads.
pub fn backup(
    directory: impl AsRef<Path>,
    destination: impl AsRef<Path>,
    progress: impl FnMut(u64),
) -> Result<BackupReport> {
    Backup::new(directory, destination).progress(progress).run()
}

/// Copies a store into another directory, with its records, times, settings, marks and flags. The source may
/// have a live writer. A node's certificate and key are copied too. The methods of this type block.
///
/// Each partition is copied as it was at one moment, and holds at least what was acknowledged when the backup
/// began. Every record of the copy is read back and compared. An earlier backup is brought up to date: both
/// sides are read whole, but only the difference is written. A record is removed from the copy only if the
/// source shows that it was truncated or purged on purpose.
#[must_use]
pub struct Backup<'a> {
    directory: PathBuf,
    destination: PathBuf,
    may_set_aside: bool,
    progress: Box<dyn FnMut(u64) + 'a>,
}

impl<'a> Backup<'a> {
    /// A backup of the store in `directory`.
    pub fn new(directory: impl AsRef<Path>, destination: impl AsRef<Path>) -> Self {
        let (directory, destination) = (directory.as_ref().to_owned(), destination.as_ref().to_owned());
        Self { directory, destination, may_set_aside: false, progress: Box::new(|_| ()) }
    }

    /// Whether to go on when the copy has records that the source lacks, and the source cannot show why.
    /// Those records are then kept beside the copy's segments, in a file whose name ends in `.replaced`. Off
    /// by default.
    pub fn set_aside(self, may_set_aside: bool) -> Self {
        Self { may_set_aside, ..self }
    }

    /// Sets a callback that is told how many more bytes were read.
    pub fn progress(self, progress: impl FnMut(u64) + 'a) -> Self {
        Self { progress: Box::new(progress), ..self }
    }

    /// Makes the copy, or brings it up to date.
    ///
    /// # Errors
    /// [`Error::Mismatch`] if the destination holds anything but a backup of this store, was appended to
    /// since the last backup, or would lose records. That last case and damage in the source are reported
    /// after the other partitions are copied, and neither replaces an intact record in the copy.
    pub fn run(self) -> Result<BackupReport> {
        block_on(self.run_on(&Disk::blocking(), Options::new()))
    }

    pub(in crate::log) async fn run_on(mut self, disk: &Disk, options: Options) -> Result<BackupReport> {
        let (directory, destination) = (self.directory.clone(), absolute(&self.destination)?);
        if disk.stat(&directory.join(CONTROL_FILE)).await?.is_none() {
            return Err(Error::NotFound { what: "store", path: directory });
        }
        if absolute(&directory)? == destination {
            let cause = "it is the store itself; name another directory for the backup".into();
            return Err(Error::Mismatch { path: destination, cause });
        }
        let scope = Scope::open(disk, &directory).await?;
        scope
            .store
            .as_ref()
            .and_then(|(_, files)| files.unfinished_backup(&directory))
            .map_or(Ok(()), Err)?;
        claim(disk, &directory, &destination).await?;
        let mut options = options.key(scope.key).assigned(false).max_record_bytes(1 << 30);
        // An earlier backup has fewer partitions if the source has grown since.
        let is_new = disk.stat(&destination.join(CONTROL_FILE)).await?.is_none();
        (options.partitions, options.is_backup) = (is_new.then_some(scope.partitions.end), true);
        let store = options.segment_bytes(segment_bytes(disk, &scope).await?).open(&destination).await?;
        let (report, closed) = (self.fill(disk, &scope, &store).await, store.close().await);
        report.and_then(|report| closed.map(|()| report))
    }

    async fn fill(&mut self, disk: &Disk, scope: &Scope, store: &Store) -> Result<BackupReport> {
        let destination = store.directory();
        let (copy_disk, marker) =
            (enter(disk, destination, Kind::Partitions).await?, destination.join(BACKUP_FILE));
        let (old_ends, count) = (read_ends(&copy_disk, &marker).await?, scope.partitions.end);
        if store.partition_count() > count {
            let cause =
                format!("the backup has {} partitions, and the source only {count}", store.partition_count());
            return Err(Error::Mismatch { path: destination.to_owned(), cause });
        }
        check_unused(store, &old_ends).await?;
        copy_disk.replace(&marker, "".into()).await?;
        store.grow_to(count).await?;
        let copied = ControlFiles::read(&copy_disk, destination).await?;
        let (mut report, mut ends, mut refusal) = (BackupReport::default(), Vec::new(), Ok(()));
        for (position, target) in store.partitions().enumerate() {
            let mut copier = Copier {
                source: scope.source(disk.clone(), target.id())?,
                target,
                copy: (&copy_disk, copied.partitions[position]),
                may_set_aside: self.may_set_aside,
                has_changed: false,
                purged_end: 0,
                report: &mut report,
                progress: &mut *self.progress,
            };
            ends.push(match copier.run().await {
                Err(error) if error.is_damage() || matches!(error, Error::Mismatch { .. }) => {
                    refusal = refusal.and(Err(error));
                    // A partition that was left alone is still as the last backup finished it.
                    old_ends.get(position).copied().filter(|_| !copier.has_changed)
                }
                end => Some(end?),
            });
        }
        for name in [IDENTITY_FILE, CERTIFICATE_FILE, SETTINGS_FILE, BROKER_FILE] {
            // A source that has lost its records may have lost its identity too, and generated a new one. So
            // after a refusal, the files that the copy already has are kept.
            if refusal.is_ok() || copy_disk.stat(&destination.join(name)).await?.is_none() {
                copy_file(disk, &self.directory.join(name), &copy_disk, &destination.join(name)).await?;
            }
        }
        if let Some(ends) = ends.into_iter().collect::<Option<Vec<_>>>() {
            record_completion(&copy_disk, destination, ends).await?;
        }
        refusal.map(|()| report)
    }
}

impl fmt::Debug for Backup<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Backup").field("directory", &self.directory).finish_non_exhaustive()
    }
}

/// Records in the marker file that the backup in `directory` is finished, and that its partitions end at
/// `ends`.
pub(in crate::log) async fn record_completion(disk: &Disk, directory: &Path, ends: Vec<u64>) -> Result<()> {
    let text: String = ends.into_iter().map(|end| format!("{end}\n")).collect();
    disk.replace(&directory.join(BACKUP_FILE), text.into()).await
}

/// Makes sure that `destination` is empty or a backup, and so may be overwritten. A new directory gets the
/// owner and mode of the source.
async fn claim(disk: &Disk, source: &Path, destination: &Path) -> Result<()> {
    let (marker, is_new) = (destination.join(BACKUP_FILE), disk.stat(destination).await?.is_none());
    disk.create_directories_as(destination, true).await?;
    if disk.stat(&marker).await?.is_some() {
        return Ok(());
    }
    if disk.list(destination).await?.iter().any(|entry| entry.name != "lost+found") {
        let cause = "it is neither empty nor a backup; move it aside, or name another directory".into();
        return Err(Error::Mismatch { path: destination.to_owned(), cause });
    }
    if is_new {
        // A filesystem that keeps no owners or modes may refuse, and is still a place for a backup.
        let _ = disk.copy_permissions(source, destination).await;
    }
    // The marker file is created first, and the store's other files take their owner and mode from it.
    let disk = disk.hold(destination).await?;
    disk.follow(&source.join(CONTROL_FILE)).await?;
    disk.open(&marker, Access::Create).await?;
    disk.sync_directory(destination).await
}

/// Where each partition ended when the last backup finished, if it did.
pub(in crate::log) async fn read_ends(disk: &Disk, marker: &Path) -> Result<Vec<u64>> {
    let text = disk.read_file(marker, 2 << 20).await?;
    let ends = String::from_utf8_lossy(&text).lines().map(str::parse).collect::<Result<_, _>>();
    ends.map_err(|_| Error::damaged(marker, 0, None, "it is not a list of ids; empty the file to go on"))
}

/// Fails if the backup was appended to, because it then holds records that exist nowhere else.
async fn check_unused(store: &Store, ends: &[u64]) -> Result<()> {
    for (partition, &end) in store.partitions().zip(ends) {
        if partition.status().await?.next_id.0 > end {
            let cause = format!("partition {} was appended to since the last backup", partition.id());
            return Err(Error::Mismatch { path: store.directory().to_owned(), cause });
        }
    }
    Ok(())
}

/// About the source's segment size, so that a purge frees as much in the copy.
async fn segment_bytes(disk: &Disk, scope: &Scope) -> Result<u64> {
    for partition in scope.partitions.clone() {
        let (_, links) = scope.source(disk.clone(), partition.into())?.list().await?;
        if let Some(data) = links.iter().rev().nth(1).and_then(|(listed, _)| listed.data.as_ref()) {
            return Ok(data.size_bytes.saturating_sub(1));
        }
    }
    Ok(Options::new().segment_bytes)
}

/// Copies a small file with its owner and mode, if it exists.
async fn copy_file(disk: &Disk, from: &Path, copy_disk: &Disk, to: &Path) -> Result<()> {
    let contents = read_if_there(disk, from).await?;
    let Some(contents) = contents else { return Ok(()) };
    if read_if_there(copy_disk, to).await?.as_ref() == Some(&contents) {
        return Ok(());
    }
    let fill = async |draft: &File| {
        copy_disk.copy_permissions(from, draft.path()).await?;
        draft.write(0, contents, Barrier::None).await
    };
    copy_disk.replace_with(to, fill).await
}
