//! Repairing a store that no writer has open.
//!
//! Every change is crash-safe, and a repair that was interrupted is finished by the next one.
//!
//! A *replica* is where intact records come from: a backup, or a function that fetches them. To *refetch* is
//! to replace damaged records with the replica's, and to *restore* is to add back the records that are lost
//! from a partition's end. Without a replica, a repair *cuts* damaged records out of the log.

mod control;
mod refetch;
mod replica;
mod restore;
mod segments;
mod stranded;

use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};

use self::replica::{Fetcher, Replica};
use self::segments::Repairer;
use self::stranded::Stranded;
use super::backup::record_completion;
use super::{Scope, summarise};
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::ids::{PartitionId, TransactionId};
use crate::log::Record;
use crate::log::control::Control;
use crate::log::layout::is_journal;
use crate::log::recovery::replay::{self, Leftover};
use crate::runtime::block_on;

/// Finds what is wrong with a store, and repairs it. Its calls block.
///
/// ```no_run
/// for step in galop::log::Repair::new("data").plan()? {
///     println!("would {step}");
/// }
/// # Ok::<(), galop::Error>(())
/// ```
#[must_use]
pub struct Repair<'a> {
    directory: PathBuf,
    source: Option<Fetcher<'a>>,
    backup: Option<PathBuf>,
    progress: Box<dyn FnMut(u64) + 'a>,
}

/// One change that a [`Repair`] makes. Bytes that it removes from a file are saved beside that file, under a
/// name that ends in `.cut`, `.torn`, `.stale` or `.damaged`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum RepairStep {
    /// Write a control file or a segment's header again, from what the other files say.
    #[non_exhaustive]
    Rewrite {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        cause: Error,
    },
    /// Reset a partition's marks and flags to those of a new partition, because its own are lost.
    #[non_exhaustive]
    ResetMarks {
        /// The partition.
        partition: PartitionId,
    },
    /// Move a damaged settings file aside, so that the store keeps every record until it is configured again.
    #[non_exhaustive]
    ResetRetention {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        cause: Error,
    },
    /// Give the segments the records that a journal holds, after a power cut or the loss of a segment.
    #[non_exhaustive]
    Replay {
        /// The journal.
        path: PathBuf,
    },
    /// Move a journal aside that holds records which cannot be replayed.
    #[non_exhaustive]
    SetAsideJournal {
        /// The journal.
        path: PathBuf,
        /// Why the records cannot be replayed.
        cause: Error,
    },
    /// Build an index from its segment.
    #[non_exhaustive]
    RebuildIndex {
        /// The index.
        path: PathBuf,
    },
    /// Remove bytes that follow a segment's last record.
    #[non_exhaustive]
    Trim {
        /// The segment.
        path: PathBuf,
        /// Their offsets.
        bytes: Range<u64>,
    },
    /// Replace records with those of the source.
    #[non_exhaustive]
    Refetch {
        /// Their partition.
        partition: PartitionId,
        /// Their ids.
        ids: Range<TransactionId>,
        /// What is wrong with them.
        cause: Error,
    },
    /// Take records out of the log: damaged ones with all that follow, or missing ones at its start.
    #[non_exhaustive]
    Cut {
        /// Their partition.
        partition: PartitionId,
        /// Their ids.
        ids: Range<TransactionId>,
        /// What is wrong with the first of the records.
        cause: Error,
    },
    /// Leave records missing, because the source lacks them too. A repair without a source gives them up.
    #[non_exhaustive]
    LeaveMissing {
        /// Their partition.
        partition: PartitionId,
        /// Their ids.
        ids: Range<TransactionId>,
    },
    /// Accept an unfinished backup as it is, though it may lack records of its source.
    #[non_exhaustive]
    AcceptBackup {
        /// The backup's directory.
        path: PathBuf,
    },
}

fn transaction_ids(ids: &Range<u64>) -> Range<TransactionId> {
    TransactionId(ids.start)..TransactionId(ids.end)
}

impl fmt::Display for RepairStep {
    /// Writes it as an instruction, such as `rebuild the index …`.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let records = |partition, ids: &Range<TransactionId>| {
            format!("records {} to {} of partition {partition}", ids.start, ids.end.0 - 1)
        };
        match self {
            Self::Rewrite { path, cause } => write!(f, "rewrite {} ({cause})", path.display()),
            Self::ResetMarks { partition } => {
                write!(f, "reset the lost session, marks and flags of partition {partition}")
            }
            Self::ResetRetention { path, cause } => {
                write!(
                    f,
                    "move aside {}, keeping every record until `galop configure` ({cause})",
                    path.display()
                )
            }
            Self::Replay { path } => write!(f, "replay the journal {}", path.display()),
            Self::SetAsideJournal { path, cause } => {
                write!(
                    f,
                    "move aside the journal {}, giving up what cannot be replayed ({cause})",
                    path.display()
                )
            }
            Self::RebuildIndex { path } => write!(f, "rebuild the index {}", path.display()),
            Self::Trim { path, bytes } => {
                write!(
                    f,
                    "move aside the {} bytes after the last record of {}, at offset {}",
                    bytes.end - bytes.start,
                    path.display(),
                    bytes.start
                )
            }
            Self::Refetch { partition, ids, cause } => {
                write!(f, "refetch {} ({cause})", records(partition, ids))
            }
            Self::LeaveMissing { partition, ids } => {
                write!(f, "leave {} missing, which the source lacks too", records(partition, ids))
            }
            Self::AcceptBackup { path } => {
                write!(f, "accept the unfinished backup {}, though it may lack records", path.display())
            }
            Self::Cut { partition, ids, cause: cause @ Error::Gap { first, last, .. } }
                if *first <= ids.start.0 && ids.end.0 <= last + 1 =>
            {
                write!(f, "give up {} ({cause})", records(partition, ids))
            }
            Self::Cut { partition, ids, cause } => {
                write!(f, "cut {}, keeping their bytes aside ({cause})", records(partition, ids))
            }
        }
    }
}

impl<'a> Repair<'a> {
    /// A repair of the store in `directory` that cuts each partition at its first damage.
    pub fn new(directory: impl AsRef<Path>) -> Self {
        Self {
            directory: directory.as_ref().to_owned(),
            source: None,
            backup: None,
            progress: Box::new(|_| ()),
        }
    }

    /// Replaces damaged records instead of cutting. `fetch` returns the first records of a range from a
    /// replica, and may choose how many. If the replica lacks the records, or disagrees about the intact
    /// records beside them, the repair fails and cuts nothing.
    pub fn source(
        mut self,
        fetch: impl FnMut(PartitionId, Range<TransactionId>) -> Result<Vec<Record>> + 'a,
    ) -> Self {
        self.source = Some(Box::new(fetch));
        self.backup = None;
        self
    }

    /// As [`source`](Self::source), from a [backup](crate::log::Backup) of the store. Records that the backup
    /// has after a partition's end are restored too, unless the partition was truncated since or is Waltz's.
    pub fn backup(mut self, directory: impl AsRef<Path>) -> Self {
        (self.source, self.backup) = (None, Some(directory.as_ref().to_owned()));
        self
    }

    /// Sets a callback that is told how many more bytes were read.
    pub fn progress(mut self, progress: impl FnMut(u64) + 'a) -> Self {
        self.progress = Box::new(progress);
        self
    }

    /// What [`apply`](Self::apply) would do. It changes nothing.
    pub fn plan(self) -> Result<Vec<RepairStep>> {
        block_on(self.run(&Disk::blocking(), false))
    }

    /// Makes the changes, and returns them.
    ///
    /// # Errors
    /// [`Error::Locked`] if the store has a writer. [`Error::Mismatch`] if the source has only some of the
    /// records that are lost from a partition's end. That error comes after all other changes are made.
    pub fn apply(self) -> Result<Vec<RepairStep>> {
        block_on(self.run(&Disk::blocking(), true))
    }

    pub(in crate::log) async fn run(mut self, disk: &Disk, apply: bool) -> Result<Vec<RepairStep>> {
        let (directory, mut steps) = (&self.directory, Vec::new());
        let backup = match &self.backup {
            Some(path) => Some(Replica::open_backup(disk, path).await?),
            None => None,
        };
        let mut replica = backup.or(self.source.take().map(Replica::Fetcher));
        let (disk, _lock, files) = control::repair(disk, directory, apply, &mut steps).await?;
        replica.iter().try_for_each(|replica| replica.check_key(files.header.key))?;
        let (mut lossy_journals, mut waiting_journals) = (Vec::new(), Vec::new());
        for path in replay::list(&disk, directory).await?.0 {
            if apply {
                replay::wait_for_writer(&disk, &path).await?;
            }
            let Some(leftover) = Leftover::examine(&disk, directory, &files, &path).await? else {
                continue;
            };
            if leftover.lacking().next().is_some() {
                steps.push(RepairStep::Replay { path: path.clone() });
            }
            // The journal's records may follow those that are about to be restored, so it is examined again
            // afterwards.
            if replica.is_some() && leftover.damage.is_none() && !leftover.stale.is_empty() {
                if apply {
                    leftover.apply(&disk).await?;
                }
                waiting_journals.push(leftover);
                continue;
            }
            steps.extend(leftover.loss().map(|cause| RepairStep::SetAsideJournal { path, cause }));
            lossy_journals.extend(leftover.damage.clone().map(|cause| (leftover.share, cause)));
            if apply {
                leftover.apply(&disk).await?;
                leftover.retire(&disk).await?;
            }
        }
        let scope = Scope::store(directory, files.clone());
        let scope = if apply { scope } else { scope.with_leftovers(&disk).await? };
        let (is_unfinished, mut ends) = (files.unfinished_backup(directory).is_some(), Vec::new());
        let mut rescued = Vec::new();
        for partition in scope.partitions.clone().map(PartitionId) {
            let journal_damage = lossy_journals.iter().find(|(share, _)| share.includes(partition.0));
            let unplaced = waiting_journals.iter().find_map(|leftover| leftover.unplaced.get(&partition));
            let mut repairer = Repairer {
                stranded: unplaced.and_then(Stranded::decode),
                source: scope.source(disk.clone(), partition)?,
                control: Control::new(disk.clone(), directory, &files, partition),
                replica: replica.as_mut(),
                progress: &mut *self.progress,
                apply,
                steps: &mut steps,
            };
            repairer.source.journal_damage = journal_damage.map(|(_, cause)| cause.clone());
            rescued.extend(repairer.run().await?.then_some(partition));
            if is_unfinished && apply {
                ends.push(summarise(&mut repairer.source).await?.next_id.0);
            }
        }
        if steps.iter().any(|step| matches!(step, RepairStep::Refetch { .. })) {
            warn_of_stale_journals(&disk, directory).await?;
        }
        for before in waiting_journals {
            let (path, was_replayed) = (before.path.clone(), before.lacking().next().is_some());
            let is_used = before.stale.iter().any(|partition| rescued.contains(partition));
            let now =
                if apply { Leftover::examine(&disk, directory, &files, &path).await? } else { Some(before) };
            let Some(mut leftover) = now else { continue };
            leftover.stale.retain(|partition| !rescued.contains(partition));
            if !was_replayed && (is_used || leftover.lacking().next().is_some()) {
                steps.push(RepairStep::Replay { path: path.clone() });
            }
            // A repair from a better source may yet close the gap before the journal's records.
            let is_still_needed = steps.iter().any(
                |step| matches!(step, RepairStep::LeaveMissing { partition, .. } if leftover.unplaced.contains_key(partition)),
            );
            if is_still_needed {
                continue;
            }
            steps.extend(leftover.loss().map(|cause| RepairStep::SetAsideJournal { path, cause }));
            if apply {
                leftover.apply(&disk).await?;
                leftover.retire(&disk).await?;
            }
        }
        if is_unfinished {
            if apply {
                record_completion(&disk, directory, ends).await?;
            }
            steps.push(RepairStep::AcceptBackup { path: directory.clone() });
        }
        match steps.iter().find(|step| apply && matches!(step, RepairStep::LeaveMissing { .. })) {
            Some(step) => {
                let cause = format!(
                    "restored all that the source has, but had to {step}; a repair without a source gives them up"
                );
                Err(Error::Mismatch { path: directory.clone(), cause })
            }
            None => Ok(steps),
        }
    }
}

/// Opening a store moves aside the journal of a lost segment. Such a journal may be from this loss or from an
/// earlier one, which only the operator can tell.
async fn warn_of_stale_journals(disk: &Disk, directory: &Path) -> Result<()> {
    for entry in disk.list(directory).await? {
        if let Some((name, _)) = entry.name.strip_suffix(".stale").and_then(|rest| rest.rsplit_once('.'))
            && is_journal(name)
        {
            tracing::warn!(
                path = &*directory.join(&entry.name).to_string_lossy(),
                "this journal was moved aside, and may hold records that are newer than the source's. If it dates \
                 from this loss, rename it to {name} and repair again before anything is appended"
            );
        }
    }
    Ok(())
}

impl fmt::Debug for Repair<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Repair").field("directory", &self.directory).finish_non_exhaustive()
    }
}
