//! A record in a segment.

use bytes::{Buf, BufMut, Bytes};

use crate::ids::{RequestId, TransactionId};

/// The fields before the data.
pub(crate) const PREFIX_BYTES: usize = 36;
/// The prefix and the checksum after the data.
pub(crate) const OVERHEAD_BYTES: usize = PREFIX_BYTES + 4;
/// The length is signed on disk.
pub(crate) const LENGTH_LIMIT: u32 = i32::MAX as u32;

/// A stored record whose checksums have been verified.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Record {
    /// Its place in the partition.
    pub id: TransactionId,
    /// As given when it was appended; zeros by default.
    pub request_id: RequestId,
    /// Waltz's transaction header: 32 bits for the caller's own use, 0 by default.
    pub header: i32,
    /// The CRC-32/IEEE of `data`.
    pub checksum: u32,
    /// The payload. It shares a buffer with the records read with it, so copy it to keep it for long.
    pub data: Bytes,
}

/// A [`Record`] without its data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RecordHeader {
    /// Its place in the partition.
    pub id: TransactionId,
    /// As given when it was appended.
    pub request_id: RequestId,
    /// As given when it was appended.
    pub header: i32,
}

impl From<Record> for RecordHeader {
    fn from(record: Record) -> Self {
        Self { id: record.id, request_id: record.request_id, header: record.header }
    }
}

/// Why bytes are not the record that was expected.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Flaw {
    #[error("the record runs past the end of the file")]
    Cut,
    #[error("the record there has id {0}")]
    Id(u64),
    #[error("the record's length is negative")]
    Length,
    #[error("the record fails its checksum")]
    Checksum,
    /// The record is as it was written, but its writer was given a wrong checksum.
    #[error("the record's data fails its checksum")]
    DataChecksum,
}

/// The fields before the data, unchecked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Prefix {
    pub id: u64,
    pub request_id: RequestId,
    pub header: i32,
    pub length: u32,
    pub checksum: u32,
}

impl Prefix {
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut fields = bytes.get(..PREFIX_BYTES)?;
        Some(Self {
            id: fields.get_u64(),
            request_id: RequestId(fields.get_u128().to_be_bytes()),
            header: fields.get_i32(),
            length: fields.get_u32(),
            checksum: fields.get_u32(),
        })
    }

    /// The prefix at the start of `bytes`, if it can be that of record `id`.
    pub fn expect(bytes: &[u8], id: u64) -> Result<Self, Flaw> {
        match Self::decode(bytes).ok_or(Flaw::Cut)? {
            prefix if prefix.id != id => Err(Flaw::Id(prefix.id)),
            prefix if prefix.length > LENGTH_LIMIT => Err(Flaw::Length),
            prefix => Ok(prefix),
        }
    }

    pub fn encode(&self) -> [u8; PREFIX_BYTES] {
        let mut bytes = [0; PREFIX_BYTES];
        let mut out = &mut bytes[..];
        out.put_u64(self.id);
        out.put_slice(&self.request_id.0);
        out.put_i32(self.header);
        out.put_u32(self.length);
        out.put_u32(self.checksum);
        bytes
    }

    /// The size of the whole record.
    pub fn stored_bytes(&self) -> u64 {
        u64::from(self.length) + OVERHEAD_BYTES as u64
    }
}

impl Record {
    /// Its size in a segment.
    pub(crate) fn stored_bytes(&self) -> usize {
        self.data.len() + OVERHEAD_BYTES
    }

    /// Fills `out`, which is [`stored_bytes`](Self::stored_bytes) long.
    pub(crate) fn encode(&self, out: &mut [u8]) {
        let Self { id, request_id, header, checksum, ref data } = *self;
        let prefix = Prefix { id: id.0, request_id, header, length: data.len() as u32, checksum };
        let (body, trailer) = out.split_at_mut(PREFIX_BYTES + data.len());
        body[..PREFIX_BYTES].copy_from_slice(&prefix.encode());
        body[PREFIX_BYTES..].copy_from_slice(data);
        trailer.copy_from_slice(&crc32fast::hash(body).to_be_bytes());
    }

    /// Decodes and verifies record `id` at the start of `bytes`.
    pub(crate) fn decode(bytes: &Bytes, id: u64) -> Result<Self, Flaw> {
        let Prefix { request_id, header, length, checksum, .. } = Prefix::expect(bytes, id)?;
        let data_end = PREFIX_BYTES + length as usize;
        let trailer = bytes.get(data_end..data_end + 4).ok_or(Flaw::Cut)?;
        let (of_record, of_data) = checksums(&bytes[..data_end]);
        if of_record.to_be_bytes() != trailer {
            return Err(Flaw::Checksum);
        }
        if of_data != checksum {
            return Err(Flaw::DataChecksum);
        }
        Ok(Self {
            id: TransactionId(id),
            request_id,
            header,
            checksum,
            data: bytes.slice(PREFIX_BYTES..data_end),
        })
    }
}

/// The records as a segment stores them.
pub(crate) fn encode_all<'a>(records: impl IntoIterator<Item = &'a Record>) -> Vec<u8> {
    let mut bytes = Vec::new();
    for record in records {
        let start = bytes.len();
        bytes.resize(start + record.stored_bytes(), 0);
        record.encode(&mut bytes[start..]);
    }
    bytes
}

/// The checksums of a prefix with its data, and of the data alone.
fn checksums(body: &[u8]) -> (u32, u32) {
    /// From this length on, deriving the record's checksum from the data's is quicker than a second pass.
    const LONG_BYTES: usize = 4096;
    if body.len() < LONG_BYTES {
        return (crc32fast::hash(body), crc32fast::hash(&body[PREFIX_BYTES..]));
    }
    let (mut record, mut data) = (crc32fast::Hasher::new(), crc32fast::Hasher::new());
    record.update(&body[..PREFIX_BYTES]);
    data.update(&body[PREFIX_BYTES..]);
    record.combine(&data);
    (record.finalize(), data.finalize())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_checksums_are_those_of_plain_passes_at_any_length() {
        let mut bytes = vec![0; 70_000];
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        for body in [PREFIX_BYTES, 4095, 4096, 4097, 70_000].map(|len| &bytes[..len]) {
            assert_eq!(checksums(body), (crc32fast::hash(body), crc32fast::hash(&body[PREFIX_BYTES..])));
        }
    }
}
