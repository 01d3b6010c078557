//! Reading what a dead writer left in its journal. The table in `docs/durability.md`, as code.
//!
//! One group is written at a time, and none after a failure. So only the last group can be unfinished, and
//! any group proves that all earlier groups were acknowledged.

use std::collections::BTreeMap;

use bytes::Bytes;
use uuid::Uuid;

use super::group_limit_sectors;
use crate::disk::{File, Window};
use crate::error::{Error, Result};
use crate::format::journal::{
    BLOCK_SECTORS, BadHeader, Change, Entry, Extent, HEADER_BYTES, Header, Position, SECTOR_BYTES, Sector,
    Share, decode_group,
};

/// What a journal holds that its logs' files may lack.
#[derive(Debug)]
pub(crate) struct Contents {
    pub share: Share,
    /// Each log's bytes since its last release, in order. Only damage splits them into several runs.
    pub runs: BTreeMap<u32, Vec<Run>>,
    /// The first group that may have been acknowledged and cannot be read.
    pub damage: Option<Error>,
}

/// Bytes that were appended to one file without a gap.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Run {
    pub start: Position,
    pub bytes: Vec<u8>,
    /// For each commit, the length of `bytes` after that commit, and its time in milliseconds.
    pub commits: Vec<(usize, i64)>,
}

/// What is found where a group should start.
enum Verdict {
    /// An intact group: its time in milliseconds, and its entries.
    Sound(i64, Vec<Entry>),
    /// One of the group's sectors is from an earlier lap, so its write never completed.
    Unfinished,
    Damaged(&'static str),
}

/// Reads the journal of the store with `key`. An error is a failure to read, or a newer format.
pub(crate) async fn read(file: File, key: Uuid) -> Result<Contents> {
    let mut contents = Contents { share: Share::ALL, runs: BTreeMap::new(), damage: None };
    let damaged = |offset, cause| Some(Error::damaged(file.path(), offset, None, cause));
    let block = file.read(0, HEADER_BYTES as usize).await?;
    let extent = match Header::decode(&block) {
        Ok(header) if header.key == key => {
            contents.share = header.share;
            header.extent
        }
        Ok(_) => return Ok(Contents { damage: damaged(0, "the journal is another store's"), ..contents }),
        Err(BadHeader::Damaged) => {
            let cause = match block.len() {
                ..SECTOR_BYTES => "the journal is too short to have a header",
                _ => "the journal's header fails its checksum",
            };
            return Ok(Contents { damage: damaged(0, cause), ..contents });
        }
        Err(BadHeader::Version(version)) => {
            let cause = format!(
                "the journal has format version {version}; open the store with the galop that wrote it"
            );
            return Err(Error::Mismatch { path: file.path().to_owned(), cause });
        }
    };
    let (mut ring, mut stamp) = (Reader { window: Window::open(file.clone()).await?, extent }, extent.start);
    while stamp < extent.end() {
        let (verdict, end) = ring.judge(stamp).await?;
        let (cause, next) = match verdict {
            Verdict::Sound(time_ms, entries) => {
                entries.into_iter().for_each(|entry| contents.add(entry, time_ms));
                (None, end)
            }
            Verdict::Damaged(cause) => (Some(cause), end),
            Verdict::Unfinished => match ring.later_group(stamp).await? {
                Some(later) => {
                    (Some("a commit is missing from the journal, though a later one is there"), later)
                }
                None => break,
            },
        };
        contents.damage = contents.damage.or_else(|| damaged(extent.locate(stamp).0, cause?));
        stamp = next;
    }
    Ok(contents)
}

impl Contents {
    fn add(&mut self, Entry { log, position, change }: Entry, time_ms: i64) {
        #[cfg(test)]
        if planted::FAULT.get().is_some_and(|fault| fault.hides(&change)) {
            return;
        }
        let Change::Bytes(bytes) = change else { return drop(self.runs.remove(&log)) };
        let runs = self.runs.entry(log).or_default();
        match runs.last_mut().map(|run| (run.start.after(&run.bytes), run)) {
            Some((end, run)) if end == position => {
                run.bytes.extend_from_slice(&bytes);
                return run.commits.push((run.bytes.len(), time_ms));
            }
            Some((end, _)) if end.file == position.file && end.offset < position.offset => {}
            // The log has moved back or on to another file, so its release was in a damaged group.
            _ => runs.clear(),
        }
        runs.push(Run { start: position, commits: vec![(bytes.len(), time_ms)], bytes: bytes.into() });
    }
}

struct Reader {
    window: Window,
    extent: Extent,
}

impl Reader {
    async fn sector(&mut self, stamp: u64) -> Result<Bytes> {
        self.window.get(self.extent.locate(stamp).0, SECTOR_BYTES).await
    }

    /// Judges the group that starts at `first`, and returns the stamp at which the next would start.
    async fn judge(&mut self, first: u64) -> Result<(Verdict, u64)> {
        // Until a sector tells how long the group is, assume that it is one block long.
        let (mut stamp, mut end) = (first, first + BLOCK_SECTORS);
        let (mut content, mut is_whole, mut is_cut_short) = (Vec::new(), true, false);
        while stamp < end {
            let sector = self.sector(stamp).await?;
            is_cut_short |= sector.len() < SECTOR_BYTES;
            match Sector::decode(&sector, stamp) {
                Sector::Old => return Ok((Verdict::Unfinished, end)),
                Sector::New { first: found, end: claimed, content: part } if found == first => {
                    end = claimed.min(self.extent.end());
                    content.extend_from_slice(if is_whole { part } else { &[] });
                }
                Sector::New { .. } | Sector::Damaged => is_whole = false,
            }
            stamp += 1;
        }
        // Damage to the padding after the entries costs nothing.
        let verdict = match decode_group(content.into()) {
            Some((time_ms, entries)) => Verdict::Sound(time_ms, entries),
            None if is_whole => Verdict::Damaged("a commit in the journal has an entry of an unknown kind"),
            None if is_cut_short => Verdict::Damaged("the journal's file is cut short"),
            None => Verdict::Damaged("a commit in the journal fails its checksum"),
        };
        Ok((verdict, end))
    }

    /// The first stamp of a later group, if any was started after the unfinished group at `first`.
    async fn later_group(&mut self, first: u64) -> Result<Option<u64>> {
        let reach = first + group_limit_sectors(self.extent.sectors) + BLOCK_SECTORS;
        for stamp in (first..reach.min(self.extent.end())).step_by(BLOCK_SECTORS as usize) {
            if let Sector::New { first: found, .. } = Sector::decode(&self.sector(stamp).await?, stamp)
                && found > first
            {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }
}

/// Faults that a test plants in this thread's replays, to prove that the simulation would notice them.
#[cfg(test)]
pub(crate) mod planted {
    use super::Change;

    #[derive(Clone, Copy)]
    pub(crate) enum Fault {
        IgnoreReleases,
        /// Leaves out the rare entries that are longer than a sector.
        DropLongEntries,
    }

    thread_local!(pub(crate) static FAULT: std::cell::Cell<Option<Fault>> = const { std::cell::Cell::new(None) });

    impl Fault {
        pub(super) fn hides(self, change: &Change) -> bool {
            match (self, change) {
                (Self::IgnoreReleases, Change::Release) => true,
                (Self::DropLongEntries, Change::Bytes(bytes)) => bytes.len() > 512,
                _ => false,
            }
        }
    }
}
