//! Repairing one partition's segments and indexes.

use std::ops::Range;

use super::control::is_another_key;
use super::replica::Replica;
use super::stranded::Stranded;
use super::{RepairStep, transaction_ids};
use crate::disk::{Access, Barrier};
use crate::error::{Error, Result};
use crate::format::waltz::HEADER_BYTES;
use crate::format::waltz::inventory::History;
use crate::format::waltz::segment::{SegmentHeader, encode_entries};
use crate::log::control::Control;
use crate::log::layout::{Listed, gap};
use crate::log::offline::{Link, Source, Survey, summarise, survey};
use crate::log::recovery::inventory::end_of;
use crate::log::recovery::scan::Step;

pub(super) struct Repairer<'r, 'a> {
    pub source: Source,
    pub control: Control,
    pub replica: Option<&'r mut Replica<'a>>,
    /// The partition's records in a journal that cannot be replayed. They are taken from here once the repair
    /// has found their place.
    pub stranded: Option<Stranded>,
    pub progress: &'r mut (dyn FnMut(u64) + 'a),
    pub apply: bool,
    pub steps: &'r mut Vec<RepairStep>,
}

impl Repairer<'_, '_> {
    /// Returns whether the log now ends with the [stranded](Self::stranded) records.
    pub async fn run(&mut self) -> Result<bool> {
        self.source.disk.check_link(&self.source.folder.path).await?;
        let (known_steps, had_stranded) = (self.steps.len(), self.stranded.is_some());
        let is_whole = self.repair().await?;
        let is_rescued = had_stranded && self.stranded.is_none();
        let has_changed =
            self.steps.len() > known_steps || self.source.journal_damage.is_some() || is_rescued;
        if self.apply && is_whole && has_changed {
            self.note_end().await?;
        }
        Ok(is_rescued)
    }

    /// Returns false if records stay missing.
    async fn repair(&mut self) -> Result<bool> {
        let (mut first_id, links) = self.source.list().await?;
        if self.apply {
            self.control.drop_stale_purge_point(&self.source.folder, None).await?;
        }
        let mut lost_end = None;
        let missing = self.source.missing_start(first_id, &links).await?;
        let missing = missing.map(|ids| (gap(self.source.folder.data_path(ids.start), ids.clone()), ids));
        match (missing, &self.replica) {
            (Some((cause, ids)), None) => first_id = self.give_up_start(ids, cause).await?,
            (missing, Some(_)) if links.is_empty() => {
                lost_end = self.plan_restore(first_id, missing.map(|(cause, ids)| (ids.end, cause))).await?;
            }
            (Some((cause, ids)), Some(_)) => {
                let link = (Listed { first_id: ids.start, data: None, index: None }, Some(ids.end));
                self.refetch(&link, &Survey { damage: vec![(cause, 0, ids)], ..Survey::default() }, first_id)
                    .await?;
            }
            (None, _) => {}
        }
        for (position, link) in links.iter().enumerate() {
            let mut survey = survey(&self.source, link, first_id, self.progress).await?;
            self.repair_header(link, &mut survey).await?;
            if self.replica.is_some() && link.1.is_none() {
                let lost = self.take_lost_end(link, &mut survey, first_id).await?;
                lost_end = self.plan_restore(survey.end_id.max(first_id), lost).await?;
                // The restored records seal this segment, whose index must then be complete.
                if link.0.first_id + link.0.indexed() < survey.end_id {
                    survey.index = survey.index.or_else(|| Some(lost_end.as_ref()?.cause.clone()));
                }
            }
            // Cutting at damage to the first record would remove the whole log, so the log's start is moved
            // past the damage instead.
            while self.replica.is_none()
                && let Some((cause, offset, ids)) = survey.damage.first().cloned()
                && ids.start <= first_id
                && (link.1.is_some() || (survey.records > 0 && offset >= HEADER_BYTES))
            {
                first_id = self.give_up_start(first_id..ids.end, cause).await?;
                survey.damage.remove(0);
            }
            if link.1.is_some_and(|end| end <= first_id) {
                if self.apply && link.0.data.is_some() {
                    self.source
                        .disk
                        .move_aside(&self.source.folder.data_path(link.0.first_id), "cut")
                        .await?;
                }
                continue;
            }
            if survey.damage.is_empty() {
                self.tidy(link, &survey).await?;
            } else if self.replica.is_some() {
                self.refetch(link, &survey, first_id).await?;
            } else {
                return self.cut(&links[position..], &survey, first_id).await.map(|()| true);
            }
        }
        match lost_end {
            Some(lost_end) => self.restore(lost_end).await,
            None => Ok(true),
        }
    }

    /// Takes the records that are missing from the end out of the last segment's `survey`, which then
    /// describes a log that ends before them. Returns the id after those records, and the error that shows
    /// their loss.
    async fn take_lost_end(
        &self,
        link: &Link,
        survey: &mut Survey,
        first_id: u64,
    ) -> Result<Option<(u64, Error)>> {
        let end_id = survey.end_id;
        let is_lost_end = |(error, _, ids): &mut (Error, u64, Range<u64>)| {
            matches!(error, Error::Gap { .. }) && ids.end == end_id
        };
        let Some((cause, offset, ids)) = survey.damage.pop_if(is_lost_end) else { return Ok(None) };
        survey.end_id = ids.start;
        if offset >= HEADER_BYTES {
            if link.0.first_id + link.0.indexed() > ids.start {
                survey.index.get_or_insert(cause.clone());
            }
            survey.leftover =
                offset..self.source.scan(link).await?.window.nonzero_end(offset..u64::MAX).await?;
        }
        let known_end = self.source.saved.expected_end().map_or(0, |end| end.next_id);
        Ok(Some((end_id.max(known_end), cause)).filter(|&(end, _)| end > first_id))
    }

    /// Records in the inventory where the repaired log ends.
    async fn note_end(&mut self) -> Result<()> {
        self.source.saved = *self.control.saved();
        self.source.saved.set_expected_end(None);
        let summary = summarise(&mut self.source).await?;
        if let Some(last) = summary.segments.last().filter(|last| last.size_bytes.is_some()) {
            // The writer may have been killed before its last records were durable.
            self.source.disk.open(&last.path, Access::Read).await?.sync().await?;
        }
        let first_ids = summary.segments.iter().map(|segment| segment.first_id.0);
        self.control.set_end(end_of(first_ids, summary.next_id.0)).await
    }

    /// Records in the inventory that records are about to be given up, so that the next backup notices. `cut`
    /// is the first id to go, if they are removed from the log's end.
    async fn before_loss(&mut self, cut: Option<u64>) -> Result<()> {
        let saved = self.control.saved();
        let history =
            History { losses: saved.inventory.history.losses.wrapping_add(1), ..saved.inventory.history };
        self.control.set_inventory(saved.expected_end(), cut.map_or(history, |id| history.cutting(id))).await
    }

    /// Makes the log start after `ids`, and returns its new first id. The caller deals with the bytes of
    /// `ids`.
    async fn give_up_start(&mut self, ids: Range<u64>, cause: Error) -> Result<u64> {
        if self.apply {
            self.before_loss(None).await?;
            self.control.set_first_id(ids.end, ids.start).await?;
            self.source.saved.side = self.control.side();
        }
        let partition = self.source.folder.partition;
        self.steps.push(RepairStep::Cut { partition, ids: transaction_ids(&ids), cause });
        Ok(ids.end)
    }

    /// Rewrites a damaged header. It gets no creation time, because a new time would invalidate the purge
    /// point. If the segment may be another log's, all its records count as damaged instead.
    async fn repair_header(&mut self, (listed, _): &Link, survey: &mut Survey) -> Result<()> {
        let Some(cause) = survey.header.take() else { return Ok(()) };
        let Source { disk, folder, .. } = &self.source;
        let (first_id, path) = (listed.first_id, folder.data_path(listed.first_id));
        let found = SegmentHeader::decode(&disk.read_file(&path, HEADER_BYTES as usize).await?);
        let is_foreign = found.as_ref().is_ok_and(|found| is_another_key(found.key, folder.key));
        let other = found.ok().filter(|found| found.key == folder.key && found.partition != folder.partition);
        let is_moved = other.is_some() && survey.index.is_some();
        // One flipped bit cannot make both headers name the same other partition.
        if let Some(other) = other.filter(|_| listed.index.is_some() && self.replica.is_none()) {
            let index = disk.read_file(&folder.index_path(first_id), HEADER_BYTES as usize).await?;
            if SegmentHeader::decode(&index).is_ok_and(|index| index.partition == other.partition) {
                let cause = format!(
                    "it is a segment of partition {}; move it back there with its index, or out of the store",
                    other.partition
                );
                return Err(Error::Mismatch { path, cause });
            }
        }
        if is_foreign || is_moved || listed.data.as_ref().is_some_and(|data| data.size_bytes < HEADER_BYTES) {
            survey.damage = vec![(cause, 0, first_id..survey.end_id.max(first_id + 1))];
            return Ok(());
        }
        if self.apply {
            let file = disk.open(&path, Access::Write).await?;
            disk.save_aside(&file, 0..HEADER_BYTES, "damaged").await?;
            file.write(0, folder.header(first_id, 0).encode().into(), Barrier::DataSync).await?;
        }
        self.steps.push(RepairStep::Rewrite { path, cause });
        Ok(())
    }

    /// Trims a segment whose records are all intact, and rebuilds its index, where either is needed.
    async fn tidy(&mut self, link: &Link, survey: &Survey) -> Result<()> {
        let (Source { disk, folder, .. }, first_id) = (&self.source, link.0.first_id);
        if !survey.leftover.is_empty() {
            let path = folder.data_path(first_id);
            if self.apply {
                let file = disk.open(&path, Access::Write).await?;
                disk.save_aside(&file, survey.leftover.clone(), "torn").await?;
                file.cut(survey.leftover.start).await?;
            }
            self.steps.push(RepairStep::Trim { path, bytes: survey.leftover.clone() });
        }
        if survey.index.is_some() && link.0.data.is_some() {
            if self.apply {
                self.rebuild_index(link).await?;
            }
            self.steps.push(RepairStep::RebuildIndex { path: folder.index_path(first_id) });
        }
        Ok(())
    }

    pub async fn rebuild_index(&self, link: &Link) -> Result<()> {
        let Source { disk, folder, .. } = &self.source;
        let (mut scanner, mut entries) = (self.source.scan(link).await?, Vec::new());
        loop {
            match scanner.next().await? {
                Step::End => break,
                step => scanner.add_entries(&step, &mut entries),
            }
        }
        // An index entry proves that its record is durable, and the writer may have been killed before it
        // synced the segment.
        scanner.window.file().sync().await?;
        let header = folder.header(link.0.first_id, disk.now_ms()).encode();
        disk.replace(&folder.index_path(link.0.first_id), [header, encode_entries(&entries)].concat().into())
            .await
    }

    /// Cuts the first segment of `links` at its first damage, and moves the later segments aside.
    async fn cut(&mut self, links: &[Link], survey: &Survey, first_id: u64) -> Result<()> {
        let (Some((cause, offset, ids)), Some((listed, _))) = (survey.damage.first(), links.first()) else {
            return Ok(());
        };
        let end = summarise(&mut self.source).await?.next_id.0.max(ids.end);
        let from = ids.start.max(first_id);
        self.steps.push(RepairStep::Cut {
            partition: self.source.folder.partition,
            ids: transaction_ids(&(from..end)),
            cause: cause.clone(),
        });
        if !self.apply {
            return Ok(());
        }
        self.before_loss(Some(from)).await?;
        self.control.before_change_at(ids.start).await?;
        if ids.start <= self.control.side().first_id {
            // The cut reaches into what is purged, or may leave no segment at all.
            self.control.set_first_id(self.control.side().first_id, 0).await?;
        }
        self.source.saved = *self.control.saved();
        let Source { disk, folder, .. } = &self.source;
        let is_kept = *offset >= HEADER_BYTES;
        for (later, _) in links[usize::from(is_kept)..].iter().rev() {
            disk.remove(&folder.time_path(later.first_id)).await?;
            disk.remove(&folder.index_path(later.first_id)).await?;
            disk.sync_directory(&folder.path).await?;
            if later.data.is_some() {
                disk.move_aside(&folder.data_path(later.first_id), "cut").await?;
            }
        }
        if is_kept {
            let file = disk.open(&folder.data_path(listed.first_id), Access::Write).await?;
            let removed = *offset..file.len().await?;
            if !removed.is_empty() {
                disk.save_aside(&file, removed, "cut").await?;
            }
            file.cut(*offset).await?;
            self.rebuild_index(&(listed.clone(), None)).await?;
        }
        Ok(())
    }
}
