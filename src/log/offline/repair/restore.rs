//! Giving a partition back the records that it has lost from its end.

use std::ops::Range;

use super::segments::Repairer;
use super::{RepairStep, transaction_ids};
use crate::disk::{Barrier, File};
use crate::error::{Error, Result};
use crate::format::waltz::inventory::End;
use crate::format::waltz::record::encode_all;
use crate::format::waltz::{HEADER_BYTES, ID_LIMIT};
use crate::log::Record;
use crate::log::layout::{Listed, gap};
use crate::log::offline::Cursor;

/// The records that are missing after a partition's last intact record.
pub(super) struct LostEnd {
    /// The ids that the replica has, which may be none.
    restorable: Range<u64>,
    /// The records after those, from a journal.
    journaled: Vec<Record>,
    /// The id after the last that is known to be lost.
    known_end: u64,
    pub cause: Error,
}

impl Repairer<'_, '_> {
    /// Finds how much of the log from `next_id` on the replica can give back. `lost` holds the id after the
    /// records that are known to be missing, and the error that shows their loss.
    pub async fn plan_restore(
        &mut self,
        next_id: u64,
        lost: Option<(u64, Error)>,
    ) -> Result<Option<LostEnd>> {
        let (saved, folder) = (self.source.saved, self.source.folder.clone());
        let Some(replica) = &self.replica else { return Ok(None) };
        let is_backup = replica.history(folder.partition).is_some();
        let is_end_unknown = self.source.journal_damage.is_some()
            || (lost.is_some() && saved.expected_end().is_some_and(|end| end.is_growing));
        // In a Waltz cluster, a replica may have records that were never committed or were truncated here.
        let may_extend =
            is_end_unknown || (is_backup && saved.fence().is_none() && saved.slots.current.is_assigned());
        let known_end = lost.as_ref().map_or(next_id, |&(end, _)| end);
        let limit = if may_extend { ID_LIMIT } else { known_end }.min(self.trusted_end(next_id));

        let mut end = next_id;
        while end < limit
            && let count @ 1.. = self.fetch_any(end..limit).await?.len() as u64
        {
            end += count;
        }
        if let Some(id) = next_id.checked_sub(1).filter(|_| end > next_id)
            && let Some(Ok(ours)) = Cursor::new(self.source.clone(), Some(id)).next().await
            && self.fetch_any(id..next_id).await?.first().is_some_and(|theirs| *theirs != ours)
        {
            let error = self.mismatch(format!("the source holds another log: its record {id} differs"));
            return if lost.is_some() { Err(error) } else { Ok(None) };
        }
        let journaled = if may_extend { self.take_stranded(next_id..end).await? } else { Vec::new() };
        let (restorable, end) = (next_id..end, end + journaled.len() as u64);
        let cause = match lost {
            Some(_) if limit <= next_id && journaled.is_empty() => {
                let cause = format!(
                    "the log was truncated after the backup was made, so its record {next_id} may be an older one"
                );
                return Err(self.mismatch(cause));
            }
            Some((_, cause)) => cause,
            None if end == next_id => return Ok(None),
            None => gap(folder.data_path(next_id), next_id..end),
        };
        if self.apply {
            // From here on the files may look as if Waltz had truncated them, so first record in the
            // inventory that the log is short.
            let mut known = saved.expected_end().unwrap_or_default();
            if end > next_id && end >= known_end {
                // One new segment takes the place of all that are lost. If the inventory still named a later one,
                // that would seem to be missing after a crash.
                (known.last_segment, known.previous_segment) = (next_id, known.previous_segment.min(next_id));
            }
            self.control.set_end(Some(End { next_id: known_end.max(end), is_short: true, ..known })).await?;
        }
        Ok(Some(LostEnd { restorable, journaled, known_end, cause }))
    }

    /// The journal's records that follow the log's own and the replica's `restorable` records, if they fit.
    async fn take_stranded(&mut self, restorable: Range<u64>) -> Result<Vec<Record>> {
        let mut last = None;
        if let Some(id) = restorable.end.checked_sub(1).filter(|_| self.stranded.is_some()) {
            if restorable.is_empty() {
                last = Cursor::new(self.source.clone(), Some(id)).next().await.and_then(Result::ok);
            }
            // If the log's own last record is damaged, the repair replaces it with the replica's.
            if last.is_none() {
                last = self.fetch_any(id..restorable.end).await?.pop();
            }
        }
        let following = self.stranded.as_ref().and_then(|it| it.following(restorable.end, last.as_ref()));
        let Some(records) = following.map(<[Record]>::to_vec) else { return Ok(Vec::new()) };
        self.stranded = None;
        Ok(records)
    }

    /// The id from which a backup's records may be ones that were truncated since. The log ends at `next_id`.
    pub fn trusted_end(&self, next_id: u64) -> u64 {
        let now = self.source.saved.inventory.history;
        let then = self.replica.as_ref().and_then(|replica| replica.history(self.source.folder.partition));
        match then.and_then(|then| Some((then, now.cut_since(then)?))) {
            // A repair gave up the end, and nothing has been appended in its place.
            Some((then, cut))
                if now.steps == then.steps + 2
                    && now.losses > then.losses
                    && cut == next_id
                    && self
                        .source
                        .saved
                        .expected_end()
                        .is_some_and(|end| end.next_id == cut && !end.is_growing) =>
            {
                ID_LIMIT
            }
            Some((_, cut)) => cut,
            None => ID_LIMIT,
        }
    }

    /// Writes the restorable records into a new segment. Returns whether every record that is known to be
    /// lost is back.
    pub async fn restore(&mut self, lost: LostEnd) -> Result<bool> {
        let LostEnd { restorable, journaled, known_end, cause } = lost;
        let (first_id, end_id) = (restorable.start, restorable.end + journaled.len() as u64);
        let (partition, left) = (self.source.folder.partition, end_id..known_end);
        if !restorable.is_empty() {
            self.steps.push(RepairStep::Refetch { partition, ids: transaction_ids(&restorable), cause });
        }
        if !left.is_empty() {
            self.steps.push(RepairStep::LeaveMissing { partition, ids: transaction_ids(&left) });
        }
        if self.apply && first_id < end_id {
            let (disk, folder) = (self.source.disk.clone(), self.source.folder.clone());
            let fill = async |draft: &File| {
                draft.write(0, folder.header(first_id, 0).encode().into(), Barrier::None).await?;
                let offset = self.write_fetched(draft, HEADER_BYTES, restorable).await?;
                draft.write(offset, encode_all(&journaled).into(), Barrier::None).await
            };
            disk.create_directories(&folder.path).await?;
            disk.replace_with(&folder.data_path(first_id), fill).await?;
            self.rebuild_index(&(Listed { first_id, data: None, index: None }, None)).await?;
        }
        Ok(left.is_empty())
    }
}
