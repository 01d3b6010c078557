//! A store's consistency check: every byte of every data page has exactly one use.

use std::collections::BTreeMap;
use std::fmt::Display;

use super::report::Verification;
use crate::disk::zeros;
use crate::error::{Error, Result};
use crate::format::mapdb::PAGE_BYTES;
use crate::format::mapdb::header::{slot_count, stack_head, stack_sizes};
use crate::format::mapdb::slot::{EXTENT_LIMIT_BYTES, Extent, Piece, Slot};
use crate::record_store::heap::Heap;
use crate::record_store::pages::blocks::Blocks;
use crate::record_store::pages::image::Image;

const UNIT_BYTES: u64 = 16;
const PAGE_UNITS: u64 = PAGE_BYTES / UNIT_BYTES;

pub(super) struct Check<'a> {
    heap: &'a mut Heap<Image>,
    /// For each page, a bit for every 16 bytes whose use is known.
    used: BTreeMap<u64, Vec<u64>>,
    pub report: Verification,
    /// What the free stacks list. The recids rise.
    pub free_recids: Vec<u64>,
    pub free_bytes: u64,
}

impl<'a> Check<'a> {
    pub fn new(heap: &'a mut Heap<Image>) -> Self {
        Self {
            heap,
            used: BTreeMap::new(),
            report: Verification::default(),
            free_recids: Vec::new(),
            free_bytes: 0,
        }
    }

    pub async fn everything(mut self, max_recid: u64, progress: &mut dyn FnMut(u64)) -> Result<Verification> {
        self.index(max_recid).await?;
        for recid in 1..=max_recid {
            let checked = self.record(recid).await;
            progress(self.report.pass(checked)?.unwrap_or(0));
        }
        self.stacks().await?;
        self.free_recids(max_recid).await?;
        if let Some(Some(rest)) = self.report.pass(self.heap.rest_of_page().await)? {
            let claimed = self.claim(rest, "the rest of the current data page");
            self.report.pass(claimed)?;
        }
        // Any other damage also leaves bytes unaccounted for, so this check runs only if there is none.
        if !self.report.problems.iter().any(Error::is_damage) {
            self.unused().await?;
        }
        Ok(self.report)
    }

    /// Notes a use of an extent that lies within a page.
    fn claim(&mut self, extent: Extent, what: impl Display) -> Result<()> {
        let bits =
            self.used.entry(extent.offset / PAGE_BYTES).or_insert_with(|| vec![0; PAGE_UNITS as usize / 64]);
        let mut unit = extent.offset % PAGE_BYTES / UNIT_BYTES;
        let (end, mut overlap) = (unit + extent.padded_bytes() / UNIT_BYTES, 0);
        while unit < end {
            let count = (64 - unit % 64).min(end - unit);
            let (word, mask) = (&mut bits[unit as usize / 64], u64::MAX >> (64 - count) << (unit % 64));
            overlap |= *word & mask;
            *word |= mask;
            unit += count;
        }
        if overlap != 0 {
            return Err(self.heap.blocks.damaged(
                extent.offset,
                &what.to_string(),
                "its bytes have another use too",
            ));
        }
        Ok(())
    }

    async fn index(&mut self, max_recid: u64) -> Result<()> {
        let pages = self.heap.index_pages.clone();
        for &offset in pages.iter() {
            self.claim(Extent { offset, size_bytes: PAGE_BYTES }, "an index page")?;
        }
        let (link, last_slot) = (self.heap.last_index_link(), slot_count(pages.len()));
        if self.report.problems.iter().any(Error::is_damage) {
            return Ok(());
        }
        if self.report.pass(self.heap.field(link).await)?.is_some_and(|next| next != 0) {
            self.report.add(self.heap.blocks.damaged(
                link.offset,
                link.name,
                "no slot of that page is in use",
            ));
        }
        if max_recid < last_slot {
            let start = self.heap.slot_offset(max_recid + 1).await?;
            let rest = self.heap.blocks.read(start..start + 8 * (last_slot - max_recid)).await?;
            if rest != zeros(rest.len()) {
                let slot = rest.iter().take_while(|&&byte| byte == 0).count() as u64 / 8;
                let cause = "it is above the highest recid, but its slot is not blank";
                self.report.add(self.heap.damaged_record(start + 8 * slot, max_recid + 1 + slot, cause));
            }
        }
        Ok(())
    }

    /// Returns the space that the record takes.
    async fn record(&mut self, recid: u64) -> Result<u64> {
        let (slot, mut size_bytes) = (self.heap.written_slot(recid).await?, 8);
        for Piece { extent, .. } in self.heap.pieces(recid, slot).await? {
            self.claim(extent, format_args!("record {recid}"))?;
            size_bytes += extent.size_bytes;
        }
        self.report.records += u64::from(slot != Slot::Deleted);
        Ok(size_bytes)
    }

    pub async fn stacks(&mut self) -> Result<()> {
        for size_bytes in stack_sizes() {
            let checked = self.stack(size_bytes).await;
            self.report.pass(checked)?;
        }
        self.free_recids.sort_unstable();
        Ok(())
    }

    async fn stack(&mut self, size_bytes: u64) -> Result<()> {
        let head = stack_head(size_bytes);
        let mut next = self.heap.newest_chunk(head).await?;
        if next.is_some() && size_bytes > EXTENT_LIMIT_BYTES {
            return Err(self.heap.blocks.damaged(head.offset, head.name, "it is a spare one, but is in use"));
        }
        while let Some(mut chunk) = next {
            // A chunk can be claimed only once, so a loop ends here.
            self.claim(chunk.extent, "a chunk of a free stack")?;
            while !chunk.packed.is_empty() {
                let value =
                    chunk.pop().map_err(|cause| self.heap.damaged_chunk(chunk.extent.offset, cause))?;
                if size_bytes == 0 {
                    self.free_recids.push(value);
                    continue;
                }
                let extent = Extent { offset: value.saturating_mul(16), size_bytes };
                if !self.heap.is_in_a_page(extent).await? {
                    return Err(self
                        .heap
                        .damaged_chunk(chunk.extent.offset, "it lists space outside the data pages"));
                }
                self.claim(extent, "a free extent")?;
                self.free_bytes += size_bytes;
            }
            next = if chunk.older == 0 { None } else { Some(self.heap.chunk(chunk.older).await?) };
        }
        Ok(())
    }

    async fn free_recids(&mut self, max_recid: u64) -> Result<()> {
        let mut previous = 0;
        for recid in self.free_recids.clone() {
            let is_new = (previous + 1..=max_recid).contains(&recid);
            if !is_new
                || self.report.pass(self.heap.slot(recid).await)?.is_some_and(|slot| slot != Slot::Deleted)
            {
                let cause = "it is listed as free twice, or without being deleted";
                self.report.add(self.heap.damaged_record(stack_head(0).offset, recid, cause));
            }
            previous = recid;
        }
        Ok(())
    }

    async fn unused(&mut self) -> Result<()> {
        for page in 1..self.heap.file_tail().await? / PAGE_BYTES {
            let bits = self.used.get(&page).map_or(&[0][..], |bits| bits);
            if let Some(word) = bits.iter().position(|&word| word != u64::MAX) {
                let offset = page * PAGE_BYTES
                    + (64 * word as u64 + u64::from(bits[word].trailing_ones())) * UNIT_BYTES;
                self.report.add(self.heap.blocks.damaged(
                    offset,
                    "a data page",
                    "it has bytes that are neither used nor free",
                ));
            }
            if self.report.is_full() {
                break;
            }
        }
        Ok(())
    }
}
