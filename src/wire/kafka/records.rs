//! Record batches, as producers send them and as consumers get them.
//!
//! ```text
//! batch   | base offset i64 | length i32 | leader epoch i32 | magic 2 | CRC-32C u32 | attributes i16 |
//!         | last offset delta i32 | base timestamp i64 | max timestamp i64 | producer id i64 | epoch i16 |
//!         | base sequence i32 | count i32 | records, perhaps compressed |
//! record  | length | attributes i8 | timestamp delta | offset delta | body |
//! body    | key length | key | value length | value | header count | each header's key and value likewise |
//! ```
//!
//! A record's numbers are signed varints, and a length of −1 is null.

use bytes::Bytes;

use super::compression::decompress;
use super::unpacked::APPEND_TIME;
pub(crate) use super::unpacked::{Batch, Fields, Producer, Record};
use super::{Code, Decoded, Malformed, Reader, Refusal, Writer, legacy};

const MAGIC_AT: usize = 16;
const CHECKSUM_AT: usize = 17;
const ATTRIBUTES_AT: usize = 21;
const LAST_DELTA_AT: usize = 23;
const MAX_TIMESTAMP_AT: usize = 35;
const COUNT_AT: usize = 57;
/// The base offset and the length, which the length does not count.
const LEAD_BYTES: usize = 12;

const TRANSACTIONAL_OR_CONTROL: i16 = 16 | 32;

impl From<Malformed> for Refusal {
    fn from(flaw: Malformed) -> Self {
        Code::InvalidRecord.because(format_args!("the batch is malformed: {flaw}"))
    }
}

impl Batch {
    /// Verifies and unpacks a produce request's records, which may take `limit_bytes` in memory.
    pub fn decode(bytes: Bytes, limit_bytes: usize) -> Result<Self, Refusal> {
        let mut batch = Self { producer: None, records: Vec::new(), size_bytes: 0 };
        match bytes.get(MAGIC_AT) {
            Some(0 | 1) => legacy::decode(bytes, &mut batch, limit_bytes, true)?,
            Some(2) => batch.decode_current(bytes, limit_bytes)?,
            _ => return Err(Malformed("it is empty, or of an unknown format").into()),
        }
        if batch.records.is_empty() { Err(Malformed("it has no records").into()) } else { Ok(batch) }
    }

    fn decode_current(&mut self, bytes: Bytes, limit_bytes: usize) -> Result<(), Refusal> {
        let mut input = Reader::new(bytes, 0, false);
        let (_base_offset, length) = (input.i64()?, input.i32()?);
        if usize::try_from(length) != Ok(input.rest().len()) {
            return Err(Malformed("a partition's records must be exactly one batch").into());
        }
        let (_leader_epoch, _magic, checksum) = (input.i32()?, input.i8()?, input.i32()?);
        if crc32c::crc32c(input.rest()) != checksum as u32 {
            return Err(Code::CorruptMessage.because("the batch fails its checksum"));
        }
        let (attributes, last_delta, base_timestamp, _max_timestamp) =
            (input.i16()?, input.i32()?, input.i64()?, input.i64()?);
        let (producer, count) =
            (Producer { id: input.i64()?, epoch: input.i16()?, sequence: input.i32()? }, input.i32()?);
        if attributes & TRANSACTIONAL_OR_CONTROL != 0 {
            return Err(Code::InvalidTxnState.because("this broker has no transactions"));
        }
        if producer.id >= 0 && (producer.epoch < 0 || producer.sequence < 0) {
            return Err(Malformed("its producer's epoch or sequence number is negative").into());
        }
        self.producer = Some(producer).filter(|producer| producer.id >= 0);
        let mut records = Reader::new(decompress(attributes, input.rest().clone(), limit_bytes)?, 0, false);
        while !records.rest().is_empty() {
            let length = records.varint()?;
            let mut record = Reader::new(records.take(length)?.unwrap_or_default(), 0, false);
            let (_attributes, timestamp_delta, offset_delta) =
                (record.i8()?, record.varint()?, record.varint()?);
            if offset_delta != self.records.len() as i64 {
                return Err(Malformed("its records' offsets are not consecutive").into());
            }
            Fields::visit(record.rest(), |_, _| ())?;
            let timestamp = base_timestamp.wrapping_add(timestamp_delta);
            self.add(Record { timestamp, body: record.rest().clone() }, limit_bytes)?;
        }
        if usize::try_from(count) != Ok(self.records.len()) || last_delta != count - 1 {
            return Err(Malformed("it has another number of records than it says").into());
        }
        Ok(())
    }
}

/// Packs consecutive records, uncompressed, in the newest format that a fetch's version knows.
pub(crate) struct Packer {
    out: Writer,
    magic: i8,
    open: Option<OpenBatch>,
    /// The fields of one record before its body.
    lead: Writer,
}

struct OpenBatch {
    start: usize,
    base_timestamp: i64,
    max_timestamp: i64,
    is_append_time: bool,
    count: i32,
}

impl Packer {
    pub fn new(fetch_version: i16, capacity_bytes: usize) -> Self {
        let out = Writer { bytes: Vec::with_capacity(capacity_bytes), ..Writer::new(0, false) };
        Self { out, magic: (fetch_version / 2).min(2) as i8, open: None, lead: Writer::new(0, false) }
    }

    /// Adds the record with the next offset. If `is_append_time`, its timestamp is the broker's.
    pub fn push(&mut self, offset: i64, record: &Record, is_append_time: bool) -> Decoded<()> {
        if self.magic < 2 {
            return legacy::encode(&mut self.out, self.magic, offset, record, is_append_time);
        }
        // Consumers apply one append time to all the records of a batch, so a different append time needs a
        // new batch.
        let delta_in = |open: &OpenBatch| {
            let delta = record.timestamp.checked_sub(open.base_timestamp);
            delta.filter(|&delta| open.is_append_time == is_append_time && (delta == 0 || !is_append_time))
        };
        let delta = self.open.as_ref().and_then(delta_in).unwrap_or_else(|| {
            self.begin_batch(offset, record.timestamp, is_append_time);
            0
        });
        let open = self.open.as_mut().expect("a batch was begun");
        self.lead.bytes.clear();
        self.lead.i8(0).varint(delta).varint(open.count.into());
        self.out
            .varint((self.lead.bytes.len() + record.body.len()) as i64)
            .raw(&self.lead.bytes)
            .raw(&record.body);
        (open.count, open.max_timestamp) = (open.count + 1, open.max_timestamp.max(record.timestamp));
        Ok(())
    }

    fn begin_batch(&mut self, offset: i64, timestamp: i64, is_append_time: bool) {
        self.end_batch();
        let start = self.out.bytes.len();
        self.open = Some(OpenBatch {
            start,
            base_timestamp: timestamp,
            max_timestamp: timestamp,
            is_append_time,
            count: 0,
        });
        self.out.i64(offset).i32(0).i32(0).i8(2).i32(0).i16(if is_append_time { APPEND_TIME } else { 0 });
        self.out.i32(0).i64(timestamp).i64(0).i64(-1).i16(-1).i32(-1).i32(0);
    }

    fn end_batch(&mut self) {
        let Some(OpenBatch { start, max_timestamp, count, .. }) = self.open.take() else { return };
        let batch = &mut self.out.bytes[start..];
        let length = (batch.len() - LEAD_BYTES) as i32;
        batch[8..LEAD_BYTES].copy_from_slice(&length.to_be_bytes());
        batch[LAST_DELTA_AT..][..4].copy_from_slice(&(count - 1).to_be_bytes());
        batch[MAX_TIMESTAMP_AT..][..8].copy_from_slice(&max_timestamp.to_be_bytes());
        batch[COUNT_AT..][..4].copy_from_slice(&count.to_be_bytes());
        let checksum = crc32c::crc32c(&batch[ATTRIBUTES_AT..]);
        batch[CHECKSUM_AT..ATTRIBUTES_AT].copy_from_slice(&checksum.to_be_bytes());
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.end_batch();
        self.out.bytes
    }
}
