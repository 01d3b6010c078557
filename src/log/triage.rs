//! A torn tail, or damage to acknowledged records? The table in `docs/durability.md`, as code.
//!
//! A write only ever lands on zeros or past the end of the file, a sector at a time. So a torn
//! record is cut by the end of the file or holds a sector of zeros, and any other flaw is damage.

use super::scan::{IndexFile, checksum_holds, probe};
use crate::disk::Window;
use crate::error::Result;
use crate::format::waltz::record::{Flaw, LENGTH_LIMIT, OVERHEAD_BYTES, PREFIX_BYTES, Prefix};

const OVERHEAD: u64 = OVERHEAD_BYTES as u64;

/// What, besides its own bytes, shows that a segment's records were once durable.
pub(super) struct Evidence {
    /// The next segment's first id.
    pub sealed_end: Option<u64>,
    /// The local low-water mark, unless the log was cut below it.
    pub durable_mark: Option<u64>,
    /// Entries are written only for durable records.
    pub index: Option<IndexFile>,
}

impl Evidence {
    pub async fn entry(&mut self, id: u64) -> Result<Option<u64>> {
        match &mut self.index {
            Some(index) => index.entry(id).await,
            None => Ok(None),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    /// The log ends here. Whatever follows was never acknowledged.
    End,
    /// The file ends before the records up to `end_id`.
    Missing { end_id: u64 },
    /// The records up to `end_id` are damaged. That one, if any follows, is at `resume`.
    Damage { resume: Option<u64>, end_id: u64 },
}

/// Judges the bytes at `offset`, which should have been record `id`.
pub(super) async fn judge(
    window: &mut Window,
    evidence: &mut Evidence,
    offset: u64,
    id: u64,
    flaw: Flaw,
) -> Result<Verdict> {
    let is_indexed = evidence.entry(id).await? == Some(offset);
    let is_marked = evidence.durable_mark >= Some(id);
    let is_sealed = evidence.sealed_end.is_some();
    let is_vouched_for = is_sealed || is_indexed || is_marked;
    let prefix = Prefix::decode(&window.get(offset, PREFIX_BYTES).await?);

    // The usual case, decided without reading further.
    if !is_vouched_for
        && flaw != Flaw::DataChecksum
        && (prefix.is_none() || window.has_hole(offset..offset + OVERHEAD, &id.to_be_bytes()).await?)
    {
        return Ok(Verdict::End);
    }

    let indexed_end = evidence.index.as_ref().filter(|_| is_indexed).map_or(0, IndexFile::end_id);
    let end_id = evidence
        .sealed_end
        .unwrap_or(indexed_end.max(id + 1).max(evidence.durable_mark.map_or(0, |mark| mark + 1)));
    let data_end = window.nonzero_end(offset..u64::MAX).await?;
    if data_end == offset {
        // A mark alone proves nothing here: the log may have been truncated below it.
        return Ok(if is_sealed || (is_indexed && is_marked) {
            Verdict::Missing { end_id }
        } else {
            Verdict::End
        });
    }

    let follower = find_follower(window, evidence, offset, id, prefix, data_end).await?;
    if let Some(prefix) = prefix {
        let lengths = other_lengths(offset, prefix, follower.map(|(resume, _)| resume), data_end);
        for length in [prefix.length].into_iter().chain(lengths).filter(|&length| length <= LENGTH_LIMIT) {
            let corrected = Prefix { id, length, ..prefix };
            if checksum_holds(window, offset, corrected).await? {
                return Ok(Verdict::Damage {
                    resume: Some(offset + corrected.stored_bytes()),
                    end_id: id + 1,
                });
            }
        }
    }
    let damage = match follower {
        Some((resume, end_id)) => Verdict::Damage { resume: Some(resume), end_id },
        None => Verdict::Damage { resume: None, end_id },
    };
    let is_cut_short = flaw == Flaw::Cut && (follower.is_none() || !is_vouched_for);
    Ok(match prefix {
        _ if is_cut_short && (is_sealed || is_marked) => Verdict::Missing { end_id },
        _ if is_cut_short => Verdict::End,
        _ if is_vouched_for => damage,
        Some(prefix) if flaw == Flaw::Checksum => {
            let end = offset + prefix.stored_bytes();
            let is_torn = data_end <= end - 4 || window.has_hole(offset..end, &id.to_be_bytes()).await?;
            if is_torn { Verdict::End } else { damage }
        }
        // Bytes that were never a record, with none after them.
        _ if matches!(flaw, Flaw::Id(_)) && follower.is_none() => Verdict::End,
        _ => damage,
    })
}

/// The lengths that a record may have had if that field is what was damaged: one that ends at the
/// next sound record or with the data, or one that differs by a bit.
fn other_lengths(offset: u64, prefix: Prefix, follower: Option<u64>, data_end: u64) -> Vec<u32> {
    // Each guess costs a read of its length.
    const LONGEST_GUESS_BYTES: u32 = 16 << 20;
    if follower == Some(offset + prefix.stored_bytes()) {
        return Vec::new();
    }
    // The checksum at a record's end may itself end in zeros.
    let ends = follower.map_or(data_end..=data_end + 4, |resume| resume..=resume);
    let by_end = ends.filter_map(|end| u32::try_from(end.checked_sub(offset + OVERHEAD)?).ok());
    let by_bit = (0..32).map(|bit| prefix.length ^ 1 << bit).filter(|&length| length <= LONGEST_GUESS_BYTES);
    by_end.chain(by_bit).collect()
}

/// The offset and id of the next sound record. The index and the claimed length come first, because
/// a search could also find a record that is stored inside another's data.
async fn find_follower(
    window: &mut Window,
    evidence: &mut Evidence,
    offset: u64,
    id: u64,
    prefix: Option<Prefix>,
    data_end: u64,
) -> Result<Option<(u64, u64)>> {
    const STEP_BYTES: usize = 64 << 10;
    let last_id = evidence.sealed_end.map_or(u64::MAX, |end| end - 1);
    let hints = [evidence.entry(id + 1).await?, prefix.map(|prefix| offset + prefix.stored_bytes())];
    for hint in hints.into_iter().flatten().filter(|&hint| id < last_id && hint >= offset + OVERHEAD) {
        if probe(window, hint, id + 1).await?.is_ok() {
            return Ok(Some((hint, id + 1)));
        }
    }
    for start in (offset + OVERHEAD..data_end).step_by(STEP_BYTES) {
        let bytes = window.get(start, STEP_BYTES + 7).await?;
        for (at, word) in (start..).zip(bytes.array_windows()) {
            let found = u64::from_be_bytes(*word);
            let is_plausible = found > id && found <= last_id && found - id <= (at - offset) / OVERHEAD;
            if is_plausible && probe(window, at, found).await?.is_ok() {
                return Ok(Some((at, found)));
            }
        }
    }
    Ok(None)
}
