//! The messages that came before record batches. Older versions of librdkafka compress nothing unless a broker
//! advertises the requests that carry them.
//!
//! ```text
//! message  | offset i64 | length i32 | CRC-32 u32 | magic 0 or 1 | attributes i8 | timestamp i64 if magic 1 |
//!          | key length i32 | key | value length i32 | value |
//! ```
//!
//! A compressed message's value is a run of further messages.

use bytes::Bytes;

use super::compression::decompress;
use super::unpacked::{APPEND_TIME, Batch, Fields, Record};
use super::{Code, Decoded, Malformed, Reader, Refusal, Writer};

const LZ4: i16 = 3;

/// Adds the messages in `bytes` to `batch`. Only the outermost ones may be compressed.
pub(super) fn decode(
    bytes: Bytes,
    batch: &mut Batch,
    limit_bytes: usize,
    is_outermost: bool,
) -> Result<(), Refusal> {
    let mut messages = Reader::new(bytes, 0, false);
    while !messages.rest().is_empty() {
        let _offset = messages.i64()?;
        let mut input = Reader::new(messages.nullable_bytes()?.unwrap_or_default(), 0, false);
        if input.i32()? as u32 != crc32fast::hash(input.rest()) {
            return Err(Code::CorruptMessage.because("a message fails its checksum"));
        }
        let (magic, codec) = (input.i8()?, i16::from(input.i8()? & 7));
        let timestamp = if magic == 1 { input.i64()? } else { -1 };
        let fields = Fields { key: input.nullable_bytes()?, value: input.nullable_bytes()? };
        if !(0..=1).contains(&magic) || !input.rest().is_empty() || (codec != 0 && !is_outermost) {
            return Err(Malformed("a message's fields do not fit its format").into());
        } else if codec > LZ4 || (magic, codec) == (0, LZ4) {
            // With magic 0, Kafka's lz4 frames have a non-standard checksum.
            return Err(Code::UnsupportedCompressionType.because("this codec needs a newer message format"));
        } else if codec == 0 {
            batch.add(Record { timestamp, body: fields.into_body() }, limit_bytes)?;
        } else {
            let inner = decompress(codec, fields.value.unwrap_or_default(), limit_bytes - batch.size_bytes)?;
            decode(inner, batch, limit_bytes, false)?;
        }
    }
    Ok(())
}

/// Writes one message. The format has no place for the record's headers.
pub(super) fn encode(
    out: &mut Writer,
    magic: i8,
    offset: i64,
    record: &Record,
    is_append_time: bool,
) -> Decoded<()> {
    let (Fields { key, value }, mut message) =
        (Fields::visit(&record.body, |_, _| ())?, Writer::new(magic.into(), false));
    message.i8(magic).i8(if is_append_time && magic == 1 { APPEND_TIME as i8 } else { 0 });
    message.since(1, |message| message.i64(record.timestamp));
    message.nullable_bytes(key.as_deref()).nullable_bytes(value.as_deref());
    out.i64(offset)
        .i32(message.bytes.len() as i32 + 4)
        .i32(crc32fast::hash(&message.bytes) as i32)
        .raw(&message.bytes);
    Ok(())
}
