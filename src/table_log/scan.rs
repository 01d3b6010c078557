//! Reading a segment front to back, and telling its end from a torn write and from damage.
//!
//! A write only ever lands on zeros, a sector at a time. So a torn record holds a sector of zeros
//! or ends in zeros, and any other flaw is damage. `docs/table-log.md` has the table.

use std::ops::Range;
use std::path::Path;

use bytes::Bytes;

use super::layout::{Folder, Listed};
use crate::disk::{Access, Window};
use crate::error::{Error, Result};
use crate::format::horaedb::record::{self, OVERHEAD_BYTES, PREFIX_BYTES, Prefix};
use crate::format::horaedb::{HEADER_BYTES, SEGMENT_HEADER};
use crate::ids::{Sequence, TableId};

/// How far apart the sequences on the two sides of a damaged stretch may be.
const PLAUSIBLE_SEQUENCE_STEP: u64 = 1 << 32;
/// How many times over a segment is checksummed, at most, in search of records behind damage.
const SEARCH_EFFORT: u64 = 64;

/// A record of a table.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Record {
    /// Its table.
    pub table: TableId,
    /// Its number in the region. A table's sequences rise, but have gaps.
    pub sequence: Sequence,
    /// What was appended.
    pub data: Bytes,
}

/// A record that passes its checksum, as it is stored.
pub(super) struct Stored {
    pub offset: u64,
    pub prefix: Prefix,
    pub bytes: Bytes,
}

impl Stored {
    /// What a caller gets of it. `path` is its segment's.
    pub fn record(&self, path: &Path) -> Result<Record> {
        let Prefix { table, sequence, .. } = self.prefix;
        if self.bytes.get(PREFIX_BYTES) != Some(&0) {
            return Err(Error::damaged(path, self.offset, Some(sequence), "the value's version is not 0"));
        }
        let data = self.bytes.slice(OVERHEAD_BYTES..);
        Ok(Record { table: TableId(table), sequence: Sequence(sequence), data })
    }
}

/// A stretch of a segment that cannot be read. Which tables it held is unknown.
#[derive(Clone, Debug)]
pub(super) struct Hole {
    pub error: Error,
    /// The sequences that it may have held.
    pub sequences: Range<u64>,
}

impl Hole {
    /// The highest sequence that it may have held, or 0.
    pub fn last_sequence(&self) -> u64 {
        self.sequences.end.saturating_sub(1)
    }

    /// What followed the last segment, whose index says that it is sealed. The lost segment is taken
    /// to have been as long as this one.
    pub fn of_lost_successor(folder: &Folder, listed: Listed, last_sequence: u64) -> Self {
        let cause = "the index says that a later segment was begun, but there is none";
        let first = last_sequence.saturating_add(1);
        let most_records = listed.size_bytes.unwrap_or(0) / OVERHEAD_BYTES as u64;
        Self {
            error: Error::damaged(&folder.index_path(listed.id), 0, None, cause),
            sequences: first..first.saturating_add(most_records),
        }
    }
}

pub(super) enum Step {
    Record(Stored),
    Hole(Hole),
    End,
}

pub(super) struct Scanner {
    pub window: Window,
    /// Where the next record should start. 0 until the header is checked.
    pub offset: u64,
    /// The sequence of the record before, or 0 if that is unknown.
    pub last_sequence: u64,
    /// Until a record is met: no sequence before this segment, reclaimed or not, is higher.
    pub spent_sequence: u64,
    /// The records before this offset were once durable.
    pub vouched_end: u64,
    pub is_sealed: bool,
    search_budget_bytes: u64,
}

impl Scanner {
    pub async fn open(folder: &Folder, listed: Listed, vouched_end: u64) -> Result<Self> {
        let file = folder.open_segment(listed.id, listed.size_bytes.unwrap_or(0), Access::Read).await?;
        Ok(Self::new(Window::open(file).await?, vouched_end, !listed.is_last))
    }

    pub fn new(window: Window, vouched_end: u64, is_sealed: bool) -> Self {
        let search_budget_bytes = SEARCH_EFFORT * window.len();
        Self {
            window,
            offset: 0,
            last_sequence: 0,
            spent_sequence: 0,
            // It comes from a file, and offsets are counted on from it.
            vouched_end: vouched_end.min(1 << 62),
            is_sealed,
            search_budget_bytes,
        }
    }

    pub fn path(&self) -> &Path {
        self.window.file().path()
    }

    pub async fn next(&mut self) -> Result<Step> {
        if self.offset == 0 {
            self.offset = HEADER_BYTES;
            if self.window.get(0, SEGMENT_HEADER.len()).await? != SEGMENT_HEADER {
                let error = Error::damaged(self.path(), 0, None, "the segment's header is wrong or missing");
                return Ok(Step::Hole(Hole { error, sequences: 0..0 }));
            }
        }
        let mut found = self.probe(self.offset).await?;
        if found.is_err() {
            let Some(resume) = self.judge().await? else { return Ok(Step::End) };
            // A live writer may have completed the record while it was being judged.
            self.window.forget();
            found = self.probe(self.offset).await?;
            if let Err(cause) = found {
                return self.pass_damage(resume, cause).await.map(Step::Hole);
            }
        }
        Ok(found.map_or(Step::End, |stored| {
            self.offset += stored.prefix.stored_bytes();
            (self.last_sequence, self.spent_sequence) = (stored.prefix.sequence, 0);
            Step::Record(stored)
        }))
    }

    /// After [`Step::End`], the bytes that follow the records and are not zero.
    pub async fn leftover(&mut self) -> Result<Range<u64>> {
        Ok(self.offset..self.window.nonzero_end(self.offset..u64::MAX).await?)
    }

    async fn prefix(&mut self, offset: u64) -> Result<Option<Prefix>> {
        Ok(Prefix::decode(&self.window.get(offset, PREFIX_BYTES).await?))
    }

    async fn probe(&mut self, offset: u64) -> Result<Result<Stored, &'static str>> {
        let claimed = self.prefix(offset).await?.map_or(0, |prefix| prefix.stored_bytes());
        let fits = offset + claimed <= self.window.len();
        let bytes = self.window.get(offset, if fits { claimed as usize } else { PREFIX_BYTES }).await?;
        Ok(record::check(&bytes).map(|prefix| Stored { offset, prefix, bytes }))
    }

    /// Judges bytes that are no record. `None` means that the segment ends here, and nothing after
    /// this was acknowledged. Otherwise they are damage, up to the offset returned.
    async fn judge(&mut self) -> Result<Option<u64>> {
        let offset = self.offset;
        let may_be_torn = !self.is_sealed && offset >= self.vouched_end;
        // The usual case, decided without reading further.
        if may_be_torn && self.window.has_hole(offset..offset + 2, &[0]).await? {
            return Ok(None);
        }
        let data_end = self.window.nonzero_end(offset..u64::MAX).await?;
        if data_end == offset {
            return Ok((offset < self.vouched_end).then_some(self.vouched_end));
        }
        let prefix = self.prefix(offset).await?;
        let claimed_end = prefix.map(|prefix| offset + prefix.stored_bytes());
        let follower = self.find_follower(claimed_end, data_end).await?;
        if let Some(prefix) = prefix
            && let Some(end) = self.true_end(prefix, follower.unwrap_or(data_end)).await?
        {
            return Ok(Some(end));
        }
        if may_be_torn
            && let Some(end) = claimed_end.filter(|&end| end <= self.window.len())
            && (data_end + 4 <= end || self.window.has_hole(offset..end, &[0]).await?)
        {
            return Ok(None);
        }
        Ok(Some(follower.unwrap_or(data_end.max(self.vouched_end))))
    }

    /// Where the record ends, if it is whole but for its version or length: at the length that it
    /// claims, at `likely_end`, or at a length that differs by a bit.
    async fn true_end(&mut self, prefix: Prefix, likely_end: u64) -> Result<Option<u64>> {
        let start = self.offset + PREFIX_BYTES as u64;
        let by_bit = (0..32).map(|bit| prefix.value_bytes ^ 1 << bit);
        for value_bytes in
            [prefix.value_bytes, likely_end.saturating_sub(start) as u32].into_iter().chain(by_bit)
        {
            let end = start + u64::from(value_bytes);
            if end <= self.window.len().min(likely_end + (1 << 20))
                && self.spend(value_bytes.into())
                && (Prefix { value_bytes, ..prefix })
                    .covers(&self.window.get(start, value_bytes as usize).await?)
            {
                return Ok(Some(end));
            }
        }
        Ok(None)
    }

    /// The offset of the next sound record. The claimed end comes first, because a search could also
    /// find a record that is stored inside another's data.
    async fn find_follower(&mut self, claimed_end: Option<u64>, data_end: u64) -> Result<Option<u64>> {
        const STEP_BYTES: usize = 64 << 10;
        if let Some(end) = claimed_end
            && self.probe(end).await?.is_ok()
        {
            return Ok(Some(end));
        }
        let (after, len) = (self.last_sequence, self.window.len());
        for start in (self.offset + 1..data_end).step_by(STEP_BYTES) {
            let bytes = self.window.get(start, STEP_BYTES + PREFIX_BYTES - 1).await?;
            for (at, prefix) in (start..).zip(bytes.windows(PREFIX_BYTES).filter_map(Prefix::decode)) {
                let is_plausible = prefix.version == 0
                    && prefix.value_bytes > 0
                    && at + prefix.stored_bytes() <= len
                    && prefix.sequence > after
                    && (after == 0 || prefix.sequence - after <= PLAUSIBLE_SEQUENCE_STEP);
                if is_plausible && self.spend(prefix.stored_bytes()) && self.probe(at).await?.is_ok() {
                    return Ok(Some(at));
                }
            }
        }
        Ok(None)
    }

    fn spend(&mut self, size_bytes: u64) -> bool {
        self.search_budget_bytes.checked_sub(size_bytes).map(|left| self.search_budget_bytes = left).is_some()
    }

    async fn pass_damage(&mut self, resume: u64, cause: &str) -> Result<Hole> {
        let first = self.last_sequence.saturating_add(1);
        let error = Error::damaged(self.path(), self.offset, (first > 1).then_some(first), cause);
        let most_records = (resume - self.offset).div_ceil(OVERHEAD_BYTES as u64);
        let end = match self.probe(resume).await? {
            Ok(follower) => follower.prefix.sequence,
            Err(_) => first.max(self.spent_sequence.saturating_add(1)).saturating_add(most_records),
        };
        self.offset = resume;
        Ok(Hole { error, sequences: first..end })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::sim::SimDisk;

    #[test]
    fn an_index_that_vouches_for_any_offset_gives_one_hole() {
        let sim = SimDisk::new(0);
        sim.put("/seg_0", Some(SEGMENT_HEADER));
        crate::block_on(async {
            let file = sim.disk().open("/seg_0".as_ref(), Access::Read).await.unwrap();
            let mut scanner = Scanner::new(Window::open(file).await.unwrap(), u64::MAX, false);
            assert!(matches!(scanner.next().await.unwrap(), Step::Hole(_)));
            assert!(matches!(scanner.next().await.unwrap(), Step::End));
        });
    }
}
