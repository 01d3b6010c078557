//! Writing a segment again with a replica's records in place of its damaged ones.

use std::ops::Range;

use super::RepairStep;
use super::segments::{Mender, transaction_ids};
use crate::disk::{Access, Barrier, File, copy};
use crate::error::{Error, Result};
use crate::format::waltz::HEADER_BYTES;
use crate::format::waltz::record::Prefix;
use crate::log::Record;
use crate::log::offline::{Cursor, Link, Survey};
use crate::log::scan::Step;

impl Mender<'_, '_> {
    pub async fn refetch(&mut self, link: &Link, survey: &Survey) -> Result<()> {
        for (cause, offset, ids) in &survey.damage {
            self.check_replica(link, *offset, ids).await?;
            let (partition, ids) = (self.source.folder.partition, transaction_ids(ids));
            self.steps.push(RepairStep::Refetch { partition, ids, cause: cause.clone() });
        }
        if !self.apply {
            return Ok(());
        }
        let (disk, first_id) = (self.source.disk.clone(), link.0.first_id);
        let (path, header) = (self.source.folder.data_path(first_id), self.source.folder.header(first_id, 0));
        disk.replace_with(&path, async |draft| {
            draft.write(0, header.encode().into(), Barrier::None).await?;
            match survey.damage.first().filter(|(_, offset, _)| *offset < HEADER_BYTES) {
                Some((_, _, ids)) => {
                    if link.0.data.is_some() {
                        let old = disk.open(&path, Access::Read).await?;
                        disk.save_aside(&old, 0..old.len().await?, "damaged").await?;
                    }
                    self.write_fetched(draft, HEADER_BYTES, ids.clone()).await.map(drop)
                }
                None => self.splice(draft, link, survey.end_id).await,
            }
        })
        .await?;
        self.rebuild_index(link).await
    }

    /// Copies the segment's sound runs into `draft`, with fetched records between them.
    async fn splice(&mut self, draft: &File, link: &Link, end_id: u64) -> Result<()> {
        let (disk, mut scanner) = (self.source.disk.clone(), self.source.scan(link).await?);
        let old = scanner.window.file().clone();
        let (mut run_start, mut written) = (HEADER_BYTES, HEADER_BYTES);
        loop {
            let (run_end, ids) = match scanner.next().await? {
                Step::Record { .. } => continue,
                Step::Damaged { offset, ids, .. } => (offset, Some(ids)),
                Step::End => (scanner.offset, None),
            };
            copy(&old, run_start..run_end, draft, written).await?;
            written += run_end - run_start;
            let removed = if ids.is_some() { run_end..scanner.offset } else { scanner.leftover().await? };
            if !removed.is_empty() {
                disk.save_aside(&old, removed, "damaged").await?;
            }
            let Some(ids) = ids else {
                return self.write_fetched(draft, written, scanner.next_id..end_id).await.map(drop);
            };
            written = self.write_fetched(draft, written, ids).await?;
            run_start = scanner.offset;
        }
    }

    /// Returns the offset after them.
    async fn write_fetched(&mut self, draft: &File, mut offset: u64, mut ids: Range<u64>) -> Result<u64> {
        while !ids.is_empty() {
            let mut bytes = Vec::new();
            for record in self.fetch(&ids)? {
                let start = bytes.len();
                bytes.resize(start + record.stored_bytes(), 0);
                record.encode(&mut bytes[start..]);
                ids.start += 1;
            }
            let size_bytes = bytes.len() as u64;
            draft.write(offset, bytes.into(), Barrier::None).await?;
            offset += size_bytes;
        }
        Ok(offset)
    }

    /// The replica may be behind, or hold records that were since truncated here. So it must agree
    /// on the sound records beside the damage, and be vouched for by the record after it or by a
    /// checksum that survives within it. Only where neither exists is it taken on trust.
    async fn check_replica(&mut self, link: &Link, offset: u64, ids: &Range<u64>) -> Result<()> {
        let theirs = self.fetch(&(ids.start..ids.start + 1))?.swap_remove(0);
        self.fetch(&(ids.end - 1..ids.end))?;
        let (mut has_follower, mut is_follower_same) = (false, false);
        for id in ids.start.checked_sub(1).into_iter().chain([ids.end]) {
            let Some(Ok(ours)) = Cursor::new(self.source.clone(), Some(id)).next().await else { continue };
            let is_same = self.fetch(&(id..id + 1)).ok().map(|theirs| theirs[0] == ours);
            if is_same == Some(false) {
                return Err(self.mismatch(format!("the source holds another log: its record {id} differs")));
            }
            (has_follower, is_follower_same) = (id == ids.end, id == ids.end && is_same.is_some());
        }
        if !is_follower_same && !self.matches_remains(link, offset, &theirs).await?.unwrap_or(!has_follower) {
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
        let (remains, mut whole) =
            (file.read(offset, record.stored_bytes()).await?, vec![0; record.stored_bytes()]);
        record.encode(&mut whole);
        let prefix = Prefix::decode(&remains);
        let is_match = prefix.is_some_and(|prefix| prefix.checksum == record.checksum)
            || remains.get(whole.len() - 4..) == whole.get(whole.len() - 4..);
        Ok((is_match || prefix.is_some_and(|prefix| prefix.id == record.id.0 && prefix.checksum != 0))
            .then_some(is_match))
    }

    /// At least the first of `ids`, checked.
    fn fetch(&mut self, ids: &Range<u64>) -> Result<Vec<Record>> {
        let fetch = self.fetch.as_mut().expect("refetching needs a source");
        let mut records = fetch(self.source.folder.partition, transaction_ids(ids))?;
        records.truncate(usize::try_from(ids.end - ids.start).unwrap_or(usize::MAX));
        let is_sound = |(id, record): (u64, &Record)| {
            record.id.0 == id && record.checksum == crc32fast::hash(&record.data)
        };
        if records.is_empty() || !ids.clone().zip(&records).all(is_sound) {
            return Err(self.mismatch(format!("the source has no sound record {}", ids.start)));
        }
        Ok(records)
    }

    fn mismatch(&self, cause: String) -> Error {
        Error::Mismatch { path: self.source.folder.path.clone(), cause }
    }
}
