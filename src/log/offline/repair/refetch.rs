//! Rewriting a segment with a replica's records in place of the damaged records.

use std::ops::Range;

use super::replica::Replica;
use super::segments::Repairer;
use super::{RepairStep, transaction_ids};
use crate::disk::{Access, Barrier, File, copy};
use crate::error::{Error, Result};
use crate::format::waltz::HEADER_BYTES;
use crate::format::waltz::record::{Prefix, encode_all};
use crate::log::Record;
use crate::log::layout::Listed;
use crate::log::offline::{Cursor, Link, Survey};
use crate::log::recovery::scan::Step;

impl Repairer<'_, '_> {
    /// Rewrites the segment `link` with the replica's records. The records before `first_id` are purged, and
    /// the replica may lack them, so the new segment leaves them out.
    pub async fn refetch(&mut self, link: &Link, survey: &Survey, first_id: u64) -> Result<()> {
        let start_id = link.0.first_id.max(first_id);
        for (cause, offset, ids) in &survey.damage {
            let (offset, ids) =
                (if ids.start < start_id { 0 } else { *offset }, ids.start.max(start_id)..ids.end);
            self.check_replica(link, offset, &ids).await?;
            let (partition, ids) = (self.source.folder.partition, transaction_ids(&ids));
            self.steps.push(RepairStep::Refetch { partition, ids, cause: cause.clone() });
        }
        if !self.apply {
            return Ok(());
        }
        let (disk, folder) = (self.source.disk.clone(), self.source.folder.clone());
        let old_path = folder.data_path(link.0.first_id);
        disk.replace_with(&folder.data_path(start_id), async |draft| {
            draft.write(0, folder.header(start_id, 0).encode().into(), Barrier::None).await?;
            match survey.damage.first().filter(|(_, offset, _)| *offset < HEADER_BYTES) {
                Some((_, _, ids)) => {
                    if link.0.data.is_some() && start_id == link.0.first_id {
                        let old = disk.open(&old_path, Access::Read).await?;
                        disk.save_aside(&old, 0..old.len().await?, "damaged").await?;
                    }
                    self.write_fetched(draft, HEADER_BYTES, start_id..ids.end).await.map(drop)
                }
                None => self.splice(draft, link, start_id..survey.end_id).await,
            }
        })
        .await?;
        self.rebuild_index(&(Listed { first_id: start_id, data: None, index: None }, link.1)).await?;
        if start_id > link.0.first_id {
            if link.0.data.is_some() {
                disk.move_aside(&old_path, "damaged").await?;
            }
            disk.remove(&folder.index_path(link.0.first_id)).await?;
        }
        Ok(())
    }

    /// Copies the intact runs of the segment's records `ids` into `draft`, with fetched records between them.
    async fn splice(&mut self, draft: &File, link: &Link, ids: Range<u64>) -> Result<()> {
        let (disk, mut scanner) = (self.source.disk.clone(), self.source.scan(link).await?);
        let old = scanner.window.file().clone();
        let (mut run_start, mut written) = (HEADER_BYTES, HEADER_BYTES);
        loop {
            let (run_end, lost) = match scanner.next().await? {
                Step::Record { record, .. } => {
                    run_start = if record.id.0 < ids.start { scanner.offset } else { run_start };
                    continue;
                }
                Step::Damaged { offset, ids, .. } => (offset, Some(ids)),
                Step::End => (scanner.offset, None),
            };
            copy(&old, run_start..run_end, draft, written).await?;
            written += run_end - run_start;
            let removed =
                if lost.is_some() { run_end..scanner.offset } else { scanner.trailing_bytes().await? };
            if !removed.is_empty() {
                disk.save_aside(&old, removed, "damaged").await?;
            }
            let Some(lost) = lost else { return Ok(()) };
            written =
                self.write_fetched(draft, written, lost.start.max(ids.start)..lost.end.min(ids.end)).await?;
            run_start = scanner.offset;
        }
    }

    /// Writes the replica's records `ids` to `draft` at `offset`, and returns the offset after them.
    pub async fn write_fetched(&mut self, draft: &File, mut offset: u64, mut ids: Range<u64>) -> Result<u64> {
        while !ids.is_empty() {
            let records = self.fetch(&ids).await?;
            ids.start += records.len() as u64;
            let bytes = encode_all(&records);
            let size_bytes = bytes.len() as u64;
            draft.write(offset, bytes.into(), Barrier::None).await?;
            offset += size_bytes;
        }
        Ok(offset)
    }

    /// Checks that the replica's records `ids` are the ones that were damaged here. The replica may be
    /// behind, or hold records that were since truncated here. So it must agree on the intact records beside
    /// the damage, and either the record after the damage or a checksum that survives within the damage must
    /// match. If neither exists, the replica is trusted, unless it is a backup from before a truncation.
    async fn check_replica(&mut self, link: &Link, offset: u64, ids: &Range<u64>) -> Result<()> {
        let theirs = self.fetch(&(ids.start..ids.start + 1)).await?.swap_remove(0);
        self.fetch(&(ids.end - 1..ids.end)).await?;
        let (mut has_next_record, mut is_next_record_same) = (false, false);
        for id in ids.start.checked_sub(1).into_iter().chain([ids.end]) {
            let Some(Ok(ours)) = Cursor::new(self.source.clone(), Some(id)).next().await else { continue };
            let is_same = self.fetch(&(id..id + 1)).await.ok().map(|theirs| theirs[0] == ours);
            if is_same == Some(false) {
                return Err(self.mismatch(format!("the source holds another log: its record {id} differs")));
            }
            (has_next_record, is_next_record_same) = (id == ids.end, id == ids.end && is_same.is_some());
        }
        let is_current = ids.end <= self.trusted_end(u64::MAX);
        // A surviving checksum proves only that the first record matches.
        let has_evidence = match self.matches_remains(link, offset, &theirs).await? {
            Some(is_match) => is_match && (is_current || ids.end == ids.start + 1),
            None => is_current && (!has_next_record || matches!(self.replica, Some(Replica::Backup { .. }))),
        };
        if !is_next_record_same && !has_evidence {
            return Err(self.mismatch(format!(
                "nothing shows that the source's record {} is the one that was here",
                ids.start
            )));
        }
        Ok(())
    }

    /// Whether the bytes at `offset` hold one of `record`'s checksums, or `None` if no header is left.
    async fn matches_remains(
        &self,
        (listed, _): &Link,
        offset: u64,
        record: &Record,
    ) -> Result<Option<bool>> {
        if offset < HEADER_BYTES {
            return Ok(None);
        }
        let file =
            self.source.disk.open(&self.source.folder.data_path(listed.first_id), Access::Read).await?;
        let (remains, whole) = (file.read(offset, record.stored_bytes()).await?, encode_all([record]));
        let prefix = Prefix::decode(&remains);
        let is_match = prefix.is_some_and(|prefix| prefix.checksum == record.checksum)
            || remains.get(whole.len() - 4..) == whole.get(whole.len() - 4..);
        Ok((is_match || prefix.is_some_and(|prefix| prefix.id == record.id.0 && prefix.checksum != 0))
            .then_some(is_match))
    }

    /// One or more records from the start of `ids`, verified. Fails if the replica lacks the first.
    async fn fetch(&mut self, ids: &Range<u64>) -> Result<Vec<Record>> {
        let records = self.fetch_any(ids.clone()).await?;
        if records.is_empty() {
            return Err(self.mismatch(format!("the source has no sound record {}", ids.start)));
        }
        Ok(records)
    }

    pub async fn fetch_any(&mut self, ids: Range<u64>) -> Result<Vec<Record>> {
        let replica = self.replica.as_mut().expect("refetching needs a source");
        replica.fetch(self.source.folder.partition, ids).await
    }

    pub fn mismatch(&self, cause: String) -> Error {
        Error::Mismatch { path: self.source.folder.path.clone(), cause }
    }
}
