//! Copying a store that may be in use.
//!
//! The source is only read. The copy is written through an ordinary [`Store`], so it is a sound
//! store wherever the backup is interrupted.

use std::path::Path;

use super::layout::{BACKUP_FILE, CONTROL_FILE, gap};
use super::offline::{Cursor, Link, Scope, Source, summarise, survey};
use super::request::Setting;
use super::rules::Saved;
use super::{Options, Partition, Record, Store};
use crate::commit::Pending;
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::ids::TransactionId;
use crate::runtime::block_on;

const BATCH_BYTES: usize = 1 << 20;
/// How often a partition is tried that is truncated or purged while it is copied.
const ATTEMPTS: usize = 8;

/// What [`backup`] did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BackupReport {
    /// How many records the copy holds.
    pub records: u64,
    /// How many of them this run wrote.
    pub copied_records: u64,
    /// The size of their data.
    pub copied_bytes: u64,
}

/// Makes `destination` a store with the records, marks and flags of the one in `directory`, which
/// may have a live writer. It blocks, and tells `progress` of the bytes that it reads.
///
/// Each partition is copied as it was at one moment, and holds at least what was acknowledged when
/// the call began. Every record of the copy is read back and compared. An earlier backup is brought
/// up to date: both sides are read whole, but only the difference is written.
///
/// # Errors
/// [`Error::Mismatch`] if `destination` holds anything but a backup of this store, or was appended
/// to since. Damage in the source is reported after the other partitions are copied, and does not
/// replace sound records in the copy.
pub fn backup(
    directory: impl AsRef<Path>,
    destination: impl AsRef<Path>,
    mut progress: impl FnMut(u64),
) -> Result<BackupReport> {
    block_on(run(&Disk::blocking(), Options::new(), directory.as_ref(), destination.as_ref(), &mut progress))
}

pub(super) async fn run(
    disk: &Disk,
    options: Options,
    directory: &Path,
    destination: &Path,
    progress: &mut dyn FnMut(u64),
) -> Result<BackupReport> {
    if disk.stat(&directory.join(CONTROL_FILE)).await?.is_none() {
        return Err(Error::NotFound { what: "store", path: directory.to_owned() });
    }
    let scope = Scope::open(disk, directory).await?;
    let marker = destination.join(BACKUP_FILE);
    let ends = claim(disk, destination, &marker).await?;
    let options =
        options.key(scope.key).partitions(scope.partitions.end).assigned(false).max_record_bytes(1 << 30);
    let options = Options { is_backup: true, ..options };
    let store = options.segment_bytes(segment_bytes(disk, &scope).await?).open(destination).await?;
    let copied = async {
        check_unused(&store, &ends).await?;
        disk.replace(&marker, "".into()).await?;
        let (mut report, mut ends, mut damage) = (BackupReport::default(), String::new(), Ok(()));
        for target in store.partitions() {
            let mut copier = Copier {
                source: scope.source(disk.clone(), target.id())?,
                target,
                report: &mut report,
                progress,
            };
            match copier.run().await {
                Err(error) if error.is_damage() => damage = damage.and(Err(error)),
                end => ends += &format!("{}\n", end?),
            }
        }
        damage?;
        disk.replace(&marker, ends.into()).await?;
        Ok(report)
    };
    let (report, closed): (Result<_>, _) = (copied.await, store.close().await);
    report.and_then(|report| closed.map(|()| report))
}

/// Makes sure that `destination` is ours to overwrite, and returns where its last backup ended.
async fn claim(disk: &Disk, destination: &Path, marker: &Path) -> Result<Vec<u64>> {
    disk.create_directories(destination).await?;
    if disk.stat(marker).await?.is_none() {
        let is_in_the_way = |name: &str| name != "lost+found" && !name.starts_with(BACKUP_FILE);
        if disk.list(destination).await?.iter().any(|entry| is_in_the_way(&entry.name)) {
            return Err(Error::Mismatch {
                path: destination.to_owned(),
                cause: "it is neither empty nor a backup".into(),
            });
        }
        disk.create_once(marker, "".into()).await?;
    }
    let text = disk.read_file(marker, 2 << 20).await?;
    let ends = String::from_utf8_lossy(&text).lines().map(str::parse).collect::<Result<_, _>>();
    ends.map_err(|_| Error::damaged(marker, 0, None, "it is not a list of ids; empty the file to go on"))
}

/// A backup that was put to use holds records that exist nowhere else.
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

struct Copier<'a> {
    source: Source,
    target: Partition,
    report: &'a mut BackupReport,
    progress: &'a mut dyn FnMut(u64),
}

impl Copier<'_> {
    /// Returns the copy's next id.
    async fn run(&mut self) -> Result<u64> {
        let mut attempts = 1;
        loop {
            match self.attempt().await {
                // A truncation beneath a reader can look like any of these.
                Err(
                    error @ (Error::Truncated { .. }
                    | Error::Purged { .. }
                    | Error::Damaged(_)
                    | Error::Gap { .. }),
                ) if attempts < ATTEMPTS => {
                    tracing::debug!(error = error.to_string(), "copying the partition again");
                }
                Err(error) if error.is_missing_file() && attempts < ATTEMPTS => {}
                result => return result,
            }
            attempts += 1;
        }
    }

    async fn attempt(&mut self) -> Result<u64> {
        // The marks are read before the records, so that they claim nothing that the copy lacks.
        self.source.reload().await?;
        let saved: Saved = self.source.saved;
        let (_, before) = self.source.list().await?;
        let summary = summarise(&mut self.source).await?;
        let (first, end) = (summary.first_id.0, summary.next_id.0);
        if before.is_empty() && !summary.assigned && !self.target.status().await?.assigned {
            return Ok(0);
        }

        self.target.assign().await?;
        let held = self.target.status().await?;
        if held.first_id.0 > first {
            self.check_source(first, end, held.next_id.0).await?;
            self.target.unassign_and_delete().await?;
            self.target.assign().await?;
        }
        self.target.set_available(true).await?;
        self.target.set_writable(true).await?;
        self.target.skip_to(TransactionId(first)).await?;
        let agreed = self.compare(first, end).await?;
        if agreed < held.next_id.0 {
            self.check_source(agreed, end, held.next_id.0).await?;
        }
        self.target.truncate(TransactionId(agreed)).await?;
        self.copy(agreed, end).await?;

        // What was written is read back, with whatever the writer may have changed meanwhile.
        let (_, after) = self.source.list().await?;
        let recheck = first_change(&before, &after).clamp(first, agreed);
        let verified = self.compare(recheck, end).await?;
        if verified < end {
            return Err(Error::Truncated { from: TransactionId(verified) });
        }
        self.target.configure(Setting::Copy(saved)).await?;
        self.source.journal_damage.clone().map_or(Ok(()), Err)?;
        self.report.records += end - first;
        Ok(end)
    }

    /// Before the copy gives up its records from `from` to `held_end`: the source, which ends at
    /// `end`, must be sound there, and show no sign of having lost its end.
    async fn check_source(&mut self, from: u64, end: u64, held_end: u64) -> Result<()> {
        self.source.journal_damage.clone().map_or(Ok(()), Err)?;
        let (first_id, links) = self.source.list().await?;
        // An assigned partition has a segment, also after a truncation.
        let is_gone = links.is_empty() && self.source.saved.slots.current.is_assigned() && end < held_end;
        if let Some(ids) = self.source.missing_start(first_id, &links).or(is_gone.then_some(end..held_end)) {
            return Err(gap(self.source.folder.data_path(ids.start), ids));
        }
        for link in links.iter().filter(|(listed, sealed_end)| {
            listed.first_id <= held_end && sealed_end.is_none_or(|end| end > from)
        }) {
            let found = survey(&self.source, link, from, self.progress).await?;
            let lost_end =
                found.index.filter(|_| link.0.first_id + link.0.indexed() > found.end_id && end < held_end);
            let damage = found.damage.into_iter().map(|(error, ..)| error);
            found.header.into_iter().chain(damage).chain(lost_end).try_for_each(Err)?;
        }
        Ok(())
    }

    /// The source's record `id`, which the cursor is at.
    async fn next(&mut self, cursor: &mut Cursor, id: u64) -> Result<Record> {
        let record = cursor.next().await.unwrap_or(Err(Error::Truncated { from: TransactionId(id) }))?;
        (self.progress)(record.stored_bytes() as u64);
        Ok(record)
    }

    /// The first id from `from` on at which the copy differs, is damaged or ends.
    async fn compare(&mut self, from: u64, end: u64) -> Result<u64> {
        let mut cursor = Cursor::new(self.source.clone(), Some(from));
        let mut copies = self.target.read_range(TransactionId(from)..TransactionId(end));
        for id in from..end {
            let record = self.next(&mut cursor, id).await?;
            match copies.next().await {
                Some(Ok(copy)) if copy == record => {}
                Some(Err(error)) if !error.is_damage() => return Err(error),
                _ => return Ok(id),
            }
        }
        Ok(end)
    }

    async fn copy(&mut self, from: u64, end: u64) -> Result<()> {
        let mut cursor = Cursor::new(self.source.clone(), Some(from));
        let (mut batch, mut batch_bytes, mut in_flight) = (Vec::new(), 0, None::<Pending<_>>);
        for id in from..end {
            let record = self.next(&mut cursor, id).await?;
            self.report.copied_records += 1;
            self.report.copied_bytes += record.data.len() as u64;
            // A large record goes alone, so that no batch passes the limit.
            let is_full = batch_bytes + record.stored_bytes() > BATCH_BYTES;
            if is_full
                && let Some(earlier) = in_flight.replace(self.target.submit_batch(batch.drain(..)).await?)
            {
                earlier.await?;
            }
            batch_bytes = record.stored_bytes() + if is_full { 0 } else { batch_bytes };
            batch.push(record);
        }
        if let Some(earlier) = in_flight {
            earlier.await?;
        }
        self.target.append_batch(batch).await.map(drop)
    }
}

/// The first id of the first segment that may have been written to between two listings.
fn first_change(before: &[Link], after: &[Link]) -> u64 {
    let is_unchanged =
        |(listed, end): &&Link| end.is_some() && after.iter().any(|(now, _)| now.data == listed.data);
    before.iter().find(|link| !is_unchanged(link)).map_or(0, |(listed, _)| listed.first_id)
}
