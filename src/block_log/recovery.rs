//! Opening a directory after any kind of stop. Only the last log is read.

use std::path::Path;

use super::cursor::{Cursor, Plan};
use super::layout::{Folder, LogFile, SPARE, is_manifest, number_in, numbered};
use crate::commit::GROUP_LIMIT_BYTES;
use crate::disk::{Access, Window};
use crate::error::{Error, Result};
use crate::format::rocksdb::side::Side;

/// A log's number, and where its records end.
#[derive(Clone, Copy, Debug)]
pub(super) struct End {
    pub number: u64,
    pub offset: u64,
}

pub(super) struct Recovered {
    /// What the side file holds, if there is one.
    pub side: Option<Side>,
    /// The last log, with all its records durable.
    pub last: Option<End>,
    /// What is wrong with it. A database would replay nothing after that, so nothing can be appended.
    pub damage: Option<Error>,
    /// Above every number in use.
    pub next_number: u64,
    /// `None` if a database's tables hold sequences of which the logs say nothing.
    pub next_sequence: Option<u64>,
    pub spares: Vec<u64>,
}

pub(super) async fn recover(folder: &Folder) -> Result<Recovered> {
    let (side, entries) = (folder.read_side().await?, folder.disk.list(&folder.path).await?);
    let logs = folder.list(true).await?;
    if logs.iter().any(|log| log.is_archived) {
        folder.disk.sync_directory(&folder.archive()).await?;
    }
    let numbers = entries.iter().filter_map(|entry| number_in(&entry.name));
    let numbers =
        numbers.chain(logs.iter().map(|log| log.number.0)).chain(side.map(|side| side.finished_number));
    let is_table = |name: &str| numbered(name, "sst").or(numbered(name, "ldb")).is_some();
    let has_tables = entries.iter().any(|entry| is_table(&entry.name));
    // A database that has run since the side file was written may have flushed later sequences.
    let of_database = entries.iter().filter(|entry| is_table(&entry.name) || is_manifest(&entry.name));
    let database_number = of_database.filter_map(|entry| number_in(&entry.name)).max();
    let current_side = side.filter(|side| !has_tables || database_number < Some(side.finished_number));
    let mut recovered = Recovered {
        side,
        last: None,
        damage: None,
        next_number: numbers.max().unwrap_or(0).saturating_add(1),
        next_sequence: current_side.map(|side| side.next_sequence).filter(|&next| next > 0),
        spares: entries.iter().filter_map(|entry| numbered(&entry.name, SPARE)).collect(),
    };
    for (index, log) in logs.iter().rev().enumerate() {
        // The side file speaks for the logs up to the one that it names.
        let is_last = index == 0 && !log.is_archived;
        // Those that are archived are as out of date as it is.
        let speaker = if log.is_archived { side } else { current_side };
        if !is_last && speaker.is_some_and(|side| side.finished_number >= log.number.0) {
            break;
        }
        // Opening it for writing waits for any write of the last process, so that comes first.
        let file = folder.disk.open(&log.path, if is_last { Access::Write } else { Access::Read }).await?;
        let found = read(folder, log, side.unwrap_or_default()).await?;
        recovered.next_sequence = recovered.next_sequence.max(found.next_sequence);
        if is_last {
            recovered.last = Some(End { number: log.number.0, offset: found.end });
            recovered.damage = found.damage;
            // Only the last group can have been left unsynced.
            if side.is_none_or(|side| side.finished_number != log.number.0) {
                file.rewrite(found.last_offset.unwrap_or(0).saturating_sub(GROUP_LIMIT_BYTES), found.end)
                    .await?;
            }
            file.sync().await?;
        }
        if found.last_offset.is_some() {
            break;
        }
    }
    if !has_tables {
        recovered.next_sequence = recovered.next_sequence.max(Some(1));
    }
    // Even a side file that is out of date is a lower bound.
    let least = side.map_or(0, |side| side.next_sequence);
    recovered.next_sequence = recovered.next_sequence.map(|next| next.max(least));
    Ok(recovered)
}

struct Found {
    end: u64,
    /// Where the last record starts, if there is any.
    last_offset: Option<u64>,
    next_sequence: Option<u64>,
    damage: Option<Error>,
}

async fn read(folder: &Folder, log: &LogFile, side: Side) -> Result<Found> {
    let mut cursor =
        Cursor::new(folder.clone(), Plan { logs: [log.clone()].into(), side, ..Plan::default() });
    let mut found = Found { end: 0, last_offset: None, next_sequence: None, damage: None };
    while let Some(item) = cursor.next_record().await {
        match item {
            Ok(record) => {
                found.last_offset = Some(record.position.offset);
                found.next_sequence = found.next_sequence.max(cursor.numbering.next);
            }
            Err(error) if error.is_damage() => drop(found.damage.get_or_insert(error)),
            Err(error) => return Err(error),
        }
    }
    found.end = cursor.source.map_or(0, |source| source.decoder.sound_end);
    Ok(found)
}

/// Cuts all that follows a log's records, saving it aside unless it is zeros. Safe to repeat after a
/// shortage.
pub(super) async fn cut_tail(folder: &Folder, path: &Path, end: u64) -> Result<()> {
    let file = folder.disk.open_direct(path, Access::Write).await?;
    let mut window = Window::open(file.clone()).await?;
    let torn = end..window.nonzero_end(end..u64::MAX).await?;
    if !torn.is_empty() {
        let saved = folder.disk.save_aside(&file, torn.clone(), "torn").await?;
        tracing::warn!(?saved, size_bytes = torn.end - end, "cut a torn write from the end of the log");
    }
    if window.len() > end { file.clear_from(end, 0).await } else { Ok(()) }
}
