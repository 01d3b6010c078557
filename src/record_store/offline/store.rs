//! A store as of its last commit, read in spite of whatever is wrong with it.

use std::path::Path;

use super::check::Check;
use super::maps;
use super::report::{Checksum, Salvage, StoreSummary, pass};
use crate::disk::{Access, Disk, File};
use crate::error::{Error, Result};
use crate::format::mapdb::header::{
    DATA_TAIL, FileState, HEADER_BYTES, MAX_RECID, Prefix, ends_like_a_header, slot_count,
};
use crate::format::mapdb::maps::CATALOG_RECID;
use crate::format::mapdb::slot::Slot;
use crate::format::mapdb::{FileKind, PAGE_BYTES};
use crate::ids::Recid;
use crate::record_store::layout;
use crate::record_store::options::DEFAULT_CACHE_BYTES;
use crate::record_store::owner::rebuild::Rebuild;
use crate::record_store::pages::blocks::{BLOCK, Blocks};
use crate::record_store::record::Record;
use crate::record_store::recovery::log::Replayed;
use crate::record_store::recovery::main_file::MainFile;

pub(in crate::record_store) struct StoreView {
    pub main: MainFile,
    pub replayed: Option<Replayed>,
    /// What is wrong with the store's header, its length, its log or its chain of index pages.
    pub problems: Vec<Error>,
    /// The last recid that can be looked up.
    pub max_recid: u64,
    /// The main file's length, if the file has been truncated.
    cut_at: Option<u64>,
}

impl StoreView {
    pub async fn open(disk: &Disk, path: &Path) -> Result<Self> {
        let file = layout::open(disk, path, FileKind::Store, Access::Read).await?;
        let size_bytes = file.len().await?;
        let (start, mut problems) = (file.read(0, HEADER_BYTES as usize + 8).await?, Vec::new());
        let mut main = if FileKind::of(&start).is_none() && ends_like_a_header(&start) {
            let cause = "its first bytes are not a store's, so no log of it can be applied";
            problems.push(Error::damaged(path, 0, None, cause));
            MainFile::with_prefix(file, Prefix::NEW, DEFAULT_CACHE_BYTES / 4).await?
        } else {
            MainFile::open(file, DEFAULT_CACHE_BYTES / 4).await?
        };
        let replayed =
            pass(main.replay_log(disk, Access::Read).await, |error| problems.push(error))?.flatten();
        problems.extend(replayed.as_ref().and_then(|replayed| replayed.damage.clone()));
        let is_cut = pass(main.check_length().await, |error| problems.push(error))?.is_none();
        if is_cut {
            let last_changed = main.image().cache.lock().dirty.keys().next_back().copied();
            let changed_end = last_changed.map_or(0, |block| (block + 1) * BLOCK);
            main.heap.end = Some(size_bytes.max(changed_end));
        }

        let claimed = pass(main.heap.max_recid().await, |error| problems.push(error))?;
        let reached = pass(main.heap.reach(claimed.unwrap_or(u64::MAX)).await, |error| problems.push(error))?;
        if claimed.is_some() && reached == Some(false) {
            problems.push(main.image().damaged(MAX_RECID.offset, MAX_RECID.name, "it has no slot"));
        }
        let max_recid = claimed.unwrap_or(u64::MAX).min(slot_count(main.heap.index_pages.len()));
        let mut view = Self { main, replayed, problems, max_recid, cut_at: is_cut.then_some(size_bytes) };
        if claimed.is_none() || reached == Some(false) {
            view.max_recid = view.last_written_slot().await?;
        }
        Ok(view)
    }

    /// The highest recid whose slot is not blank, in the index pages found so far.
    async fn last_written_slot(&mut self) -> Result<u64> {
        for recid in (1..=slot_count(self.main.heap.index_pages.len())).rev() {
            let offset = self.main.heap.slot_offset(recid).await?;
            if self.main.image().word(offset).await? != 0 {
                return Ok(recid);
            }
        }
        Ok(0)
    }

    /// The problems to report before any of the store's records.
    pub async fn take_problems(&mut self) -> impl Iterator<Item = Error> + use<> {
        self.main.check_clean().await.err().into_iter().chain(std::mem::take(&mut self.problems))
    }

    pub async fn record(&mut self, recid: u64) -> Result<Record> {
        let slot = self.main.heap.slot(recid).await?;
        self.record_in(recid, slot).await
    }

    async fn record_in(&mut self, recid: u64, slot: Slot) -> Result<Record> {
        let Some(cut_at) = self.cut_at else { return self.main.heap.record(recid, slot).await };
        // The truncated part reads as zeros, so a record there can be intact only if the log supplied it.
        let offset = self.main.heap.slot_offset(recid).await?;
        let word = self.main.image().word(offset).await?.to_be_bytes();
        let is_logged = self.main.file().read(offset, word.len()).await?[..] != word;
        let end = self.main.heap.end;
        self.main.heap.end = if is_logged { end } else { Some(cut_at) };
        let record = self.main.heap.record(recid, slot).await;
        self.main.heap.end = end;
        record
    }

    pub async fn summary(mut self) -> Result<StoreSummary> {
        let (prefix, header_sum) = (self.main.prefix, self.main.header_sum().await?);
        let (is_header_valid, is_file_valid) = match prefix.state {
            FileState::Closed { file_sum, header_sum: stored } => {
                (stored == header_sum, file_sum == self.main.file_sum(stored).await?)
            }
            _ => (false, false),
        };
        let state = |is_on, is_valid| match (is_on, is_valid) {
            (false, _) => Checksum::Off,
            (true, true) => Checksum::Valid,
            (true, false) => Checksum::Stale,
        };
        let mut check = Check::new(&mut self.main.heap);
        check.stacks().await?;
        let free = (check.free_bytes, check.free_recids.len() as u64);
        let (free_bytes, free_recids) = check.report.problems.is_empty().then_some(free).unzip();
        Ok(StoreSummary {
            header_checksum: state(prefix.has_header_checksum, is_header_valid),
            file_checksum: state(prefix.has_file_checksum, is_file_valid),
            log_commits: self.replayed.as_ref().map(|replayed| replayed.commits),
            max_recid: Some(self.main.heap.max_recid().await?).filter(|&recid| recid > 0).map(Recid),
            data_tail: self.main.heap.field(DATA_TAIL).await?,
            file_tail: self.main.heap.file_tail().await?,
            free_bytes,
            free_recids,
            maps: maps::list(&mut self.main.heap).await?,
        })
    }

    /// Reads every record that can be read, and puts it in the empty `output` if there is one.
    pub async fn salvage(mut self, output: Option<&File>, progress: &mut dyn FnMut(u64)) -> Result<Salvage> {
        let mut salvage = Salvage::default();
        std::mem::take(&mut self.problems).into_iter().for_each(|problem| salvage.lose(problem));
        if !self.main.is_closed() && self.replayed.as_ref().is_none_or(|replayed| replayed.damage.is_some()) {
            let note = "the store was not closed and has no whole log, so if it stopped while its pages were \
                        being written, records may be of different commits or hold each other's bytes";
            salvage.notes.push(note.to_owned());
        }
        if !self.main.is_closed() || self.main.check_clean().await.is_err() {
            // The header may be older than the pages that were written.
            let (tail, size_bytes) = (self.main.heap.file_tail().await?, self.main.file().len().await?);
            self.main.heap.end = Some(tail.max(size_bytes - size_bytes % PAGE_BYTES));
            pass(self.main.heap.reach(u64::MAX).await, drop)?;
            self.max_recid = self.max_recid.max(self.last_written_slot().await?);
        }
        let mut rebuild = match output {
            Some(file) => Some(Rebuild::start(file, self.max_recid, DEFAULT_CACHE_BYTES).await?),
            None => None,
        };
        for recid in 1..=self.max_recid {
            let record = match self.main.heap.written_slot(recid).await {
                Ok(slot) => self.record_in(recid, slot).await,
                Err(error) => Err(error),
            };
            let record = salvage.pass(record)?.unwrap_or(Record::Unwritten);
            salvage.records += u64::from(!matches!(record, Record::Unwritten | Record::Deleted));
            if let Record::Data(data) = &record {
                progress(data.len() as u64);
            }
            if let Some(rebuild) = &mut rebuild {
                rebuild.add(recid, record).await?;
            }
        }
        if let Some(rebuild) = rebuild {
            rebuild.finish(self.main.prefix).await?;
        }
        if salvage.lost > 0 {
            salvage.damaged_maps = maps::damaged(&mut self.main.heap).await?;
            if pass(self.main.heap.get(CATALOG_RECID).await, drop).is_ok_and(|first| first.is_none()) {
                salvage
                    .notes
                    .push("record 1 is lost; if DBMaker made the store, it named all the maps".into());
            }
        }
        Ok(salvage)
    }
}
