//! Opening a directory after a close or a crash.

pub(super) mod cursor;
pub(super) mod database;
pub(super) mod missing;
pub(super) mod numbering;
pub(super) mod scan;

use std::path::Path;

use self::cursor::{Cursor, Plan};
use self::database::Database;
use self::missing::find_missing;
use self::numbering::Numbering;
use super::event::{Dropped, Event, Loss, Recovery};
use super::layout::{
    Folder, LogFile, SPARE, database_number, has_database_moved_on, is_table, number_in, numbered,
};
use crate::commit::GROUP_LIMIT_BYTES;
use crate::disk::{Access, Window};
use crate::error::{Error, Result};
use crate::format::inventory::{Held, Inventory};
use crate::format::rocksdb::side::Side;

/// The number of a new database's log.
pub(super) const FIRST_LOG: u64 = 4;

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
    /// Why nothing can be appended: a database would not replay new records, or a log is lost.
    pub damage: Option<Error>,
    /// Above every number in use.
    pub next_number: u64,
    /// `None` if a database's tables may hold sequences that the logs do not show.
    pub next_sequence: Option<u64>,
    /// Knows the transactions that are prepared and undecided.
    pub numbering: Numbering,
    /// If a replay has stopped at a flaw, the sequence that the next record must have for it to resume.
    pub resumes_at: Option<u64>,
    pub spares: Vec<u64>,
    /// The live logs. Each log but the last ends where its entry says.
    pub inventory: Inventory,
}

pub(super) async fn recover(folder: &Folder, first_sequence: Option<u64>) -> Result<Recovered> {
    let (side, entries) = (folder.read_side().await?, folder.disk.list(&folder.path).await?);
    let (known, logs) = (folder.sound_inventory().await?, folder.list(true).await?);
    // For a log that the inventory lacks, only the file's length is known. If galop finished that log, its
    // records end there.
    let is_trimmed = |number| {
        database_number(&entries).is_none()
            && side.is_some_and(|it| (it.run_start..it.finished_number.min(it.run_end)).contains(&number))
    };
    let by_length = |log: &LogFile| Held {
        end: if is_trimmed(log.number.0) { log.size_bytes } else { 0 },
        capacity_bytes: log.size_bytes,
        tally: None,
    };
    let held = |log: &LogFile| {
        (log.number.0, known.files.get(&log.number.0).copied().unwrap_or_else(|| by_length(log)))
    };
    let inventory =
        Inventory { is_growing: false, files: logs.iter().filter(|log| !log.archived).map(held).collect() };
    if logs.iter().any(|log| log.archived) {
        folder.disk.sync_directory(&folder.archive()).await?;
    }
    let numbers = entries.iter().filter_map(|entry| number_in(&entry.name));
    let saved_number = side.map(|side| side.finished_number.max(side.run_end.saturating_sub(1)));
    let numbers = numbers.chain(logs.iter().map(|log| log.number.0)).chain(saved_number);
    let (database, is_database_unreadable) = match Database::read(folder).await {
        Err(error) if error.is_damage() => {
            tracing::warn!(error = error.to_string(), "cannot tell which sequences the database has used");
            (Database::default(), true)
        }
        database => (database?.unwrap_or_default(), false),
    };
    let has_tables = entries.iter().any(|entry| is_table(&entry.name));
    // A database that has run since the side file was written may have flushed later sequences.
    let database_number = database_number(&entries);
    let current_side = side.filter(|side| !has_tables || database_number < Some(side.finished_number));
    let mut recovered = Recovered {
        side,
        last: None,
        damage: None,
        next_number: numbers.max().unwrap_or(0).saturating_add(1).max(database.next_number),
        next_sequence: current_side.map(|side| side.next_sequence).filter(|&next| next > 0),
        numbering: Numbering::default(),
        resumes_at: None,
        inventory,
        spares: entries.iter().filter_map(|entry| numbered(&entry.name, SPARE)).collect(),
    };
    let mut replay_limit = None;
    for (index, log) in logs.iter().rev().enumerate() {
        // The side file already accounts for the logs up to its last finished log.
        let is_last = index == 0 && !log.archived;
        // For an archived log even an outdated side file will do, since the log is just as outdated.
        let speaker = if log.archived { side } else { current_side };
        if !is_last && speaker.is_some_and(|side| side.finished_number >= log.number.0) {
            break;
        }
        // Opening for writing waits for the last process's writes to land, so it comes before the read.
        let file = folder.disk.open(&log.path, if is_last { Access::Write } else { Access::Read }).await?;
        let found = read(folder, log, side.unwrap_or_default(), &known).await?;
        recovered.next_sequence = recovered.next_sequence.max(found.next_sequence);
        recovered.numbering = found.numbering;
        if is_last {
            recovered.last = Some(End { number: log.number.0, offset: found.end });
            recovered.damage = found.damage;
            replay_limit = Some(found.replay_limit);
            let held = Held { end: found.end, tally: Some(found.records), ..Held::default() };
            recovered.inventory.files.insert(log.number.0, held);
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
    // Even a side file that is out of date is a lower bound.
    let least = side.map_or(0, |side| side.next_sequence);
    let live: Vec<_> = logs.iter().filter(|log| database.replays(log)).cloned().collect();
    // No database replays plain records, so the earlier logs are read only if there are batches.
    let has_batches = recovered.numbering.next.is_some() || least > 1 || database_number.is_some();
    let mut stop = None;
    if has_batches && live.len() > 1 && recovered.damage.is_none() {
        let (mut numbering, stopped_by) = replay(folder, live, replay_limit).await?;
        if stopped_by.is_none() && replay_limit < recovered.last.map(|last| last.offset) {
            numbering.continue_with(&recovered.numbering);
        }
        stop = stopped_by.map(|dropped| (numbering.next, dropped.to_error()));
        if numbering.next.is_some() {
            recovered.next_sequence = recovered.next_sequence.max(numbering.next);
            recovered.numbering = numbering;
        }
    }
    let Numbering { next, lacks_prepare, .. } = recovered.numbering;
    // Tables can have sequences that no log had: those of ingested files, and of writes that were not logged.
    let least = least.max(recovered.next_sequence.unwrap_or(0)).max(database.last_sequence.saturating_add(1));
    // If a commit's prepare was flushed, only the tables know how many sequences the transaction took.
    let is_commit_uncounted =
        has_tables && lacks_prepare && current_side.map(|side| side.next_sequence) <= next;
    // A database with its tables elsewhere (`wal_dir`) may have flushed everything and left only empty logs.
    // Unless the last log is that database's very first, the next sequence is then unknown.
    let is_flushed_elsewhere = database_number.is_none()
        && recovered.last.is_some_and(|last| last.number > FIRST_LOG)
        && logs.iter().all(|log| log.size_bytes == 0)
        && side.is_none_or(|side| {
            let has_run =
                has_database_moved_on(side.run_end.saturating_sub(1), logs.iter().map(|log| log.number.0));
            side.finished_number > 0 && (side.next_sequence == 0 || has_run)
        });
    if is_commit_uncounted || is_flushed_elsewhere || (is_database_unreadable && current_side.is_none()) {
        recovered.next_sequence = None;
    } else if !has_tables || database.next_number > 0 {
        recovered.next_sequence = Some(least);
    }
    recovered.next_sequence = recovered.next_sequence.max(first_sequence).map(|next| next.max(least));

    // A replay that has stopped resumes only at a log that continues its sequence.
    let continued = stop.take_if(|(next, _)| next.is_some() && *next == recovered.next_sequence);
    recovered.resumes_at = continued.and_then(|(next, _)| next);
    let missing = find_missing(folder, side.unwrap_or_default(), &known, &logs).await?.into_iter().next();
    let is_short = |log: &&LogFile| {
        known.files.get(&log.number.0).is_some_and(|held| log.size_bytes < held.end.max(held.capacity_bytes))
    };
    let short = logs.iter().find(is_short);
    let short =
        short.map(|log| Error::damaged(&log.path, log.size_bytes, None, "records are missing from the end"));
    recovered.damage =
        recovered.damage.or(stop.map(|(_, error)| error)).or(missing.map(|it| it.error)).or(short);
    Ok(recovered)
}

/// Replays the live logs as a database would by default, up to the offset `limit` in the last of them. Returns
/// the sequence numbering that was reached, and the flaw at which the replay stopped, if it never resumed.
pub(super) async fn replay(
    folder: &Folder,
    logs: Vec<LogFile>,
    limit: Option<u64>,
) -> Result<(Numbering, Option<Dropped>)> {
    let plan = Plan { logs: logs.into(), limit, ..Plan::default() };
    let (mut cursor, mut stop) = (Cursor::new(folder.clone(), plan.replayed(Recovery::PointInTime)), None);
    while let Some(event) = cursor.next().await {
        match event? {
            Event::Dropped(dropped) if cursor.is_stopped => stop = stop.or(Some(dropped)),
            _ => stop = None,
        }
    }
    Ok((cursor.numbering, stop))
}

/// Counts the records of each live log that `is_wanted` selects and that `inventory` has no count for, and
/// stores the results in `inventory`.
pub(super) async fn count_records(
    folder: &Folder,
    inventory: &mut Inventory,
    is_wanted: impl Fn(&Held) -> bool,
) -> Result<()> {
    for log in folder.list(false).await? {
        if let Some(held) =
            inventory.files.get_mut(&log.number.0).filter(|held| held.tally.is_none() && is_wanted(held))
        {
            let found = read(folder, &log, Side::default(), &Inventory::default()).await?;
            *held = Held { end: held.end.max(found.end), tally: Some(found.records), ..*held };
        }
    }
    Ok(())
}

#[derive(Default)]
struct Found {
    end: u64,
    records: u64,
    /// Where the last record starts, if there is any.
    last_offset: Option<u64>,
    /// How much of the log a [`replay`] must read again. If the log has no flaw between its records and no
    /// transaction, then its first record alone decides whether a replay accepts all of them.
    replay_limit: u64,
    next_sequence: Option<u64>,
    numbering: Numbering,
    damage: Option<Error>,
}

async fn read(folder: &Folder, log: &LogFile, side: Side, inventory: &Inventory) -> Result<Found> {
    let mut cursor = Cursor::new(
        folder.clone(),
        Plan { logs: [log.clone()].into(), side, inventory: inventory.clone(), ..Plan::default() },
    );
    let mut found = Found::default();
    let (mut second_offset, mut has_dropped, mut is_flawless) = (None, false, true);
    while let Some(event) = cursor.next().await {
        match event {
            Ok(Event::Record(record)) => {
                found.records += 1;
                if found.records == 2 {
                    second_offset = Some(record.position.offset);
                }
                is_flawless &= !has_dropped;
                found.last_offset = Some(record.position.offset);
                found.next_sequence = found.next_sequence.max(cursor.numbering.next);
            }
            Ok(Event::Dropped(dropped)) if dropped.loss == Loss::Damage => {
                found.damage.get_or_insert_with(|| dropped.to_error());
            }
            Ok(Event::Dropped(_)) => has_dropped = true,
            Err(error) if error.is_damage() => drop(found.damage.get_or_insert(error)),
            Err(error) => return Err(error),
        }
    }
    found.end = cursor.source.map_or(0, |source| source.decoder.sound_end);
    found.replay_limit =
        second_offset.filter(|_| is_flawless && !cursor.numbering.has_transactions).unwrap_or(found.end);
    Ok(Found { numbering: cursor.numbering, ..found })
}

/// Cuts all that follows a log's records, saving it aside unless it is zeros. Safe to repeat after a
/// shortage.
pub(super) async fn cut_tail(folder: &Folder, path: &Path, end: u64) -> Result<()> {
    let file = folder.disk.open_direct(path, Access::Write).await?;
    let mut window = Window::open(file.clone()).await?;
    let torn = end..window.nonzero_end(end..u64::MAX).await?;
    if !torn.is_empty() {
        let saved = folder.disk.save_aside(&file, torn.clone(), "torn").await?;
        tracing::warn!(
            saved = &*saved.to_string_lossy(),
            size_bytes = torn.end - end,
            "cut a torn write from the end of the log"
        );
    }
    if window.len() > end { file.clear_from(end, 0).await } else { Ok(()) }
}
