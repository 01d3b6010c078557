//! Mending one partition's segments and indexes.

use std::ops::Range;

use super::{Fetcher, RepairStep};
use crate::disk::{Access, Barrier};
use crate::error::Result;
use crate::format::waltz::HEADER_BYTES;
use crate::format::waltz::segment::{SegmentHeader, encode_entries};

use crate::ids::TransactionId;
use crate::log::control::Control;
use crate::log::layout::{Listed, gap};
use crate::log::offline::{Link, Source, Survey, summarise, survey};
use crate::log::scan::Step;

pub(super) struct Mender<'r, 'a> {
    pub source: Source,
    pub control: Control,
    pub fetch: Option<&'r mut Fetcher<'a>>,
    pub progress: &'r mut (dyn FnMut(u64) + 'a),
    pub apply: bool,
    pub steps: &'r mut Vec<RepairStep>,
}

pub(super) fn transaction_ids(ids: &Range<u64>) -> Range<TransactionId> {
    TransactionId(ids.start)..TransactionId(ids.end)
}

impl Mender<'_, '_> {
    pub async fn run(&mut self) -> Result<()> {
        let (first_id, links) = self.source.list().await?;
        if self.apply {
            self.control.drop_stale_purge_mark(&self.source.folder, None).await?;
        }
        if let Some(ids) = self.source.missing_start(first_id, &links) {
            self.mend_start(ids).await?;
        }
        for (position, link) in links.iter().enumerate() {
            let mut survey = survey(&self.source, link, first_id, self.progress).await?;
            self.mend_header(link, &mut survey).await?;
            if survey.damage.is_empty() {
                self.tidy(link, &survey).await?;
            } else if self.fetch.is_some() {
                self.refetch(link, &survey).await?;
            } else {
                return self.cut(&links[position..], &survey).await;
            }
        }
        Ok(())
    }

    /// The first segments are missing. Cutting there would take the whole log, so it starts later instead.
    async fn mend_start(&mut self, ids: Range<u64>) -> Result<()> {
        let cause = gap(self.source.folder.data_path(ids.start), ids.clone());
        if self.fetch.is_some() {
            let link = (Listed { first_id: ids.start, data: None, index: None }, Some(ids.end));
            return self.refetch(&link, &Survey { damage: vec![(cause, 0, ids)], ..Survey::default() }).await;
        }
        if self.apply {
            self.control.set_first_id(ids.end, ids.start).await?;
        }
        self.steps.push(RepairStep::Cut {
            partition: self.source.folder.partition,
            ids: transaction_ids(&ids),
            cause,
        });
        Ok(())
    }

    /// Rewrites a damaged header, with no creation time: a new one would void a purge mark.
    /// If the segment may be another log's, all its records count as damaged.
    async fn mend_header(&mut self, (listed, _): &Link, survey: &mut Survey) -> Result<()> {
        let Some(cause) = survey.header.take() else { return Ok(()) };
        let Source { disk, folder, .. } = &self.source;
        let (first_id, path) = (listed.first_id, folder.data_path(listed.first_id));
        let found = SegmentHeader::decode(&disk.read_file(&path, HEADER_BYTES as usize).await?);
        let is_foreign = found.as_ref().is_ok_and(|found| {
            !found.key.is_nil() && (found.key.as_u128() ^ folder.key.as_u128()).count_ones() > 16
        });
        let is_moved = found
            .is_ok_and(|found| found.key == folder.key && found.partition != folder.partition)
            && survey.index.is_some();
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

    /// For a segment whose records are all sound.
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
        if survey.index.is_some() {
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
        // An entry vouches that its record is durable, and the writer may have been killed.
        scanner.window.file().sync().await?;
        let header = folder.header(link.0.first_id, disk.now_ms()).encode();
        disk.replace(&folder.index_path(link.0.first_id), [header, encode_entries(&entries)].concat().into())
            .await
    }

    /// Cuts at the first damage in the first of `links`, and moves the others aside.
    async fn cut(&mut self, links: &[Link], survey: &Survey) -> Result<()> {
        let (Some((cause, offset, ids)), Some((listed, _))) = (survey.damage.first(), links.first()) else {
            return Ok(());
        };
        let end = summarise(&mut self.source).await?.next_id.0.max(ids.end);
        let from = ids.start.max(self.source.saved.side.first_id);
        self.steps.push(RepairStep::Cut {
            partition: self.source.folder.partition,
            ids: transaction_ids(&(from..end)),
            cause: cause.clone(),
        });
        if !self.apply {
            return Ok(());
        }
        self.control.before_change_at(ids.start).await?;
        if ids.start <= self.control.side().first_id {
            // The cut reaches into what is purged, or may leave no segment at all.
            self.control.set_first_id(self.control.side().first_id, 0).await?;
        }
        self.source.saved = *self.control.saved();
        let Source { disk, folder, .. } = &self.source;
        let is_kept = *offset >= HEADER_BYTES;
        for (later, _) in links[usize::from(is_kept)..].iter().rev() {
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
