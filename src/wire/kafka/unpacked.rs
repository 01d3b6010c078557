//! Records in memory, whichever format they arrive or leave in.

use bytes::Bytes;

use super::{Code, Decoded, Malformed, Reader, Refusal, Writer};

/// The attribute that says that the broker, and not the producer, gave a record its timestamp.
pub(super) const APPEND_TIME: i16 = 8;

/// What the broker holds in memory for each record besides its body, until it is durable.
const RECORD_OVERHEAD_BYTES: usize = 128;

/// An idempotent producer, and the number that it gave a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Producer {
    pub id: i64,
    pub epoch: i16,
    pub sequence: i32,
}

impl Producer {
    /// The same producer, `count` records later. Sequence numbers go from `i32::MAX` to 0.
    pub fn after(self, count: i32) -> Self {
        Self { sequence: self.sequence.wrapping_add(count) & i32::MAX, ..self }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Record {
    pub timestamp: i64,
    pub body: Bytes,
}

/// What a producer sent to one partition. It has at least one record.
#[derive(Debug)]
pub(crate) struct Batch {
    /// The idempotent producer, if any, with the sequence number of the first record.
    pub producer: Option<Producer>,
    pub records: Vec<Record>,
    /// What the records take in memory.
    pub size_bytes: usize,
}

impl Batch {
    pub(super) fn add(&mut self, record: Record, limit_bytes: usize) -> Result<(), Refusal> {
        self.size_bytes += record.body.len() + RECORD_OVERHEAD_BYTES;
        if self.size_bytes > limit_bytes {
            return Err(Code::MessageTooLarge.because(format_args!(
                "the batch is over {limit_bytes} bytes once decompressed, counting {RECORD_OVERHEAD_BYTES} for each record"
            )));
        }
        self.records.push(record);
        Ok(())
    }
}

/// The key and the value in a record's body.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Fields {
    pub key: Option<Bytes>,
    pub value: Option<Bytes>,
}

impl Fields {
    /// Reads a whole body, and gives `header` each header's key and value.
    pub fn visit(body: &Bytes, mut header: impl FnMut(Bytes, Option<Bytes>)) -> Decoded<Self> {
        let field = |input: &mut Reader| input.varint().and_then(|length| input.take(length));
        let mut input = Reader::new(body.clone(), 0, false);
        let (fields, count) = (Self { key: field(&mut input)?, value: field(&mut input)? }, input.varint()?);
        for _ in 0..count {
            header(field(&mut input)?.ok_or(Malformed("a header's key is null"))?, field(&mut input)?);
        }
        if count >= 0 && input.rest().is_empty() {
            Ok(fields)
        } else {
            Err(Malformed("a record's length does not fit its fields"))
        }
    }

    /// The body of a record with no headers.
    pub fn into_body(self) -> Bytes {
        let mut out = Writer::new(0, false);
        for field in [self.key, self.value] {
            out.varint(field.as_ref().map_or(-1, |bytes| bytes.len() as i64)).raw(&field.unwrap_or_default());
        }
        out.varint(0);
        out.bytes.into()
    }
}
