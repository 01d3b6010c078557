//! A journal's records that no replay can place, because their segment is lost or cut short.
//!
//! A replay goes by offsets, and the segments that a repair restores have other headers and may begin at other
//! ids than the lost ones. So a repair adds these records by id, after those of its replica.

use bytes::Buf;

use crate::format::waltz::HEADER_BYTES;
use crate::format::waltz::record::{Prefix, encode_all};
use crate::log::Record;
use crate::log::recovery::replay::UnplacedRun;

pub(super) struct Stranded {
    first_id: u64,
    records: Vec<Record>,
    /// The checksum with which the previous record ends. It is `None` if these records began their segment.
    anchor: Option<u32>,
}

impl Stranded {
    /// Returns `None` unless the run holds nothing but intact records.
    pub fn decode(run: &UnplacedRun) -> Option<Self> {
        let (mut bytes, mut records) = (run.bytes.clone(), Vec::new());
        let first_id = Prefix::decode(&bytes)?.id;
        while !bytes.is_empty() {
            let record = Record::decode(&bytes, first_id.checked_add(records.len() as u64)?).ok()?;
            bytes.advance(record.stored_bytes());
            records.push(record);
        }
        let anchor = (run.start.offset > HEADER_BYTES).then_some(run.start.anchor);
        Some(Self { first_id, records, anchor })
    }

    /// The records from `next_id` on, for a log that ends there with the record `last`. Returns `None` if they
    /// would leave a gap, or if the journal shows that its records followed another record than `last`.
    pub fn following(&self, next_id: u64, last: Option<&Record>) -> Option<&[Record]> {
        let known_count = usize::try_from(next_id.checked_sub(self.first_id)?).ok()?;
        let (known, new) = self.records.split_at_checked(known_count)?;
        let is_same_log = match (known.last(), self.anchor) {
            (Some(ours), _) => last == Some(ours),
            (None, Some(anchor)) => {
                last.is_some_and(|last| encode_all([last]).ends_with(&anchor.to_be_bytes()))
            }
            (None, None) => true,
        };
        is_same_log.then_some(new)
    }
}
