//! Mending a directory of logs that no writer has open.
//!
//! Every change is crash-safe, and a repair that was interrupted is finished by the next one.

use std::fmt;
use std::path::{Path, PathBuf};

use super::cursor::{Cursor, Plan};
use super::event::{Dropped, Event, Loss};
use super::inspector::Inspector;
use super::layout::{Folder, LOCK_FILE, LOG, LogFile, SIDE_FILE};
use super::recovery::replay;
use super::survey::survey;
use crate::disk::{Access, Disk, File, Spool};
use crate::error::{Error, Result};
use crate::format::rocksdb::fragment::{Framer, Kind};
use crate::format::rocksdb::side::Side;
use crate::runtime::block_on;

/// Finds what is wrong with a directory's logs, live and archived, and mends it. Its calls block.
///
/// Every sound record that can be found stays, and a database then replays them in any mode. **It
/// does not notice the batches that are gone.**
#[must_use]
pub struct Repair<'a> {
    directory: PathBuf,
    batches: Option<bool>,
    progress: Box<dyn FnMut(u64) + 'a>,
}

/// One change that a [`Repair`] makes. A file that it replaces or removes is kept beside its own,
/// under a name that ends in `.damaged`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum RepairStep {
    /// Write a log again, in the plain form, with only its sound records.
    #[non_exhaustive]
    Rewrite {
        /// The log.
        path: PathBuf,
        /// How many of its bytes give no record.
        dropped_bytes: u64,
        /// The first of them.
        first: Dropped,
    },
    /// Give up logs that are missing, and the records that they held.
    #[non_exhaustive]
    Forget {
        /// The first of them.
        path: PathBuf,
        /// What is wrong.
        cause: Error,
    },
    /// Remove galop's side file, which the next open writes again.
    #[non_exhaustive]
    RemoveSide {
        /// What is wrong with it.
        cause: Error,
    },
}

impl fmt::Display for RepairStep {
    /// Writes it as an instruction, such as `have the next open rebuild …`.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rewrite { path, dropped_bytes, first } => write!(
                f,
                "keep a copy of {}, and rewrite it without {dropped_bytes} bytes (at offset {}: {})",
                path.display(),
                first.offset,
                first.cause
            ),
            Self::Forget { path, cause } => write!(f, "give up the records of {} ({cause})", path.display()),
            Self::RemoveSide { cause } => write!(f, "have the next open rebuild the side file ({cause})"),
        }
    }
}

impl<'a> Repair<'a> {
    /// A repair of the logs in `directory`.
    pub fn new(directory: impl AsRef<Path>) -> Self {
        Self { directory: directory.as_ref().to_owned(), batches: None, progress: Box::new(|_| ()) }
    }

    /// As [`Inspector::batches`]. Where the records are batches, one that is not is dropped. Unless
    /// this is set, logs without a single sound batch count as plain.
    pub fn batches(self, batches: bool) -> Self {
        Self { batches: Some(batches), ..self }
    }

    /// Who is told how many more bytes were read.
    pub fn progress(self, progress: impl FnMut(u64) + 'a) -> Self {
        Self { progress: Box::new(progress), ..self }
    }

    /// What [`apply`](Self::apply) would do. It changes nothing.
    pub fn plan(self) -> Result<Vec<RepairStep>> {
        block_on(self.run(&Disk::blocking(), false))
    }

    /// Makes the changes, and returns them.
    ///
    /// # Errors
    /// [`Error::Locked`] if the directory has a writer, which may be a database.
    pub fn apply(self) -> Result<Vec<RepairStep>> {
        block_on(self.run(&Disk::blocking(), true))
    }

    pub(super) async fn run(mut self, disk: &Disk, apply: bool) -> Result<Vec<RepairStep>> {
        let mut view = Inspector::open_on(disk, &self.directory).await?.archived(true);
        if !view.is_directory() {
            return Err(Error::NotFound { what: "directory of block logs", path: self.directory });
        }
        view = self.batches.into_iter().fold(view, Inspector::batches);
        let (folder, mut steps) = (view.folder(disk), Vec::new());
        let _lock = if apply { Some(disk.lock_directory(&folder.path, LOCK_FILE).await?) } else { None };
        if let Err(cause) = folder.read_side().await {
            cause.clone().unless_damage()?;
            if apply {
                disk.move_aside(&folder.path.join(SIDE_FILE), "damaged").await?;
            }
            steps.push(RepairStep::RemoveSide { cause });
        }
        let Plan { logs, missing, side, .. } = view.plan(disk).await?;
        if let Some(last) = missing.back().filter(|_| apply) {
            folder.write_side(Side { run_start: last.numbers.end, ..side }).await?;
        }
        for lost in missing {
            steps.push(RepairStep::Forget { path: folder.file(lost.numbers.start, LOG), cause: lost.error });
        }
        // A log that is rewritten no longer fits its successor's description of it, so look again.
        for _ in 0..=logs.len() {
            let (plan, known) = (view.plan(disk).await?, steps.len());
            let report = survey(&folder, plan.clone(), &mut self.progress).await?;
            // Old contents are harmless, unless a replay stops at them for good.
            let live: Vec<_> = plan.logs.iter().filter(|log| !log.archived).cloned().collect();
            let has_stale = report.dropped.iter().any(|it| it.loss == Loss::Stale);
            let stop = match has_stale && plan.expects_batches {
                true => replay(&folder, live, None).await?.1,
                false => None,
            };
            for log in &plan.logs {
                let dropped: Vec<_> = report.dropped.iter().filter(|it| *it.path == *log.path).collect();
                let is_stop =
                    plan.logs.back() != Some(log) && stop.as_ref().is_some_and(|it| *it.path == *log.path);
                let is_harmful = |it: &&&Dropped| {
                    matches!(it.loss, Loss::Damage | Loss::TornTail) || (is_stop && it.loss == Loss::Stale)
                };
                let Some(&first) = dropped.iter().find(is_harmful) else { continue };
                if apply {
                    rewrite(&folder, log, &plan).await?;
                }
                let dropped_bytes = dropped.iter().map(|it| it.size_bytes).sum();
                steps.push(RepairStep::Rewrite {
                    path: log.path.clone(),
                    dropped_bytes,
                    first: first.clone(),
                });
            }
            if !apply || steps.len() == known {
                break;
            }
        }
        Ok(steps)
    }
}

impl fmt::Debug for Repair<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Repair").field("directory", &self.directory).finish_non_exhaustive()
    }
}

async fn rewrite(folder: &Folder, log: &LogFile, all: &Plan) -> Result<()> {
    let (disk, is_sealed) = (&folder.disk, all.logs.back() != Some(log));
    let mut cursor =
        Cursor::new(folder.clone(), Plan { logs: [log.clone()].into(), is_sealed, ..all.clone() });
    disk.save_aside(&disk.open(&log.path, Access::Read).await?, 0..log.size_bytes, "damaged").await?;
    let fill = async |draft: &File| {
        let (mut out, framer, mut stored) = (Spool::new(draft), Framer::PLAIN, Vec::new());
        while let Some(event) = cursor.next().await {
            for sizes in std::mem::take(&mut cursor.timestamp_sizes) {
                out.write(&framer.control(out.end(), Kind::TimestampSizes, &sizes)).await?;
            }
            if let Event::Record(record) = event? {
                stored.resize(framer.stored_bytes(out.end(), record.data.len()), 0);
                framer.encode(out.end(), &record.data, &mut stored);
                out.write(&stored).await?;
            }
        }
        out.finish().await?;
        // The side file must never vouch for more than the log has.
        match all.side {
            side if side.finished_number == log.number.0 => {
                folder.write_side(Side { finished_bytes: 0, ..side }).await
            }
            _ => Ok(()),
        }
    };
    disk.replace_with(&log.path, fill).await
}
