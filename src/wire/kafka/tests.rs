//! The codec on its own. `tests/broker/` has it against real clients.

use std::io::Write;

use bytes::Bytes;

use super::check::decode_everything;
use super::records::{Batch, Fields, Packer, Record};
use super::{Api, Code, Malformed, Reader, Request, Writer};

fn records() -> Vec<Record> {
    let fields = [(None, Some("")), (Some(""), None), (Some("key"), Some("value"))];
    let record = |((key, value), timestamp): ((Option<&'static str>, Option<&'static str>), i64)| Record {
        timestamp,
        body: Fields { key: key.map(Bytes::from), value: value.map(Bytes::from) }.into_body(),
    };
    fields.into_iter().zip([1 << 41, -1, 7]).map(record).collect()
}

fn packed(fetch_version: i16, records: &[Record]) -> Vec<u8> {
    let mut packer = Packer::new(fetch_version, 0);
    (0..).zip(records).for_each(|(offset, record)| packer.push(offset, record, false).unwrap());
    packer.finish()
}

/// A batch of `records`, compressed with codec number `codec` by `compress`.
fn compressed(records: &[Record], codec: u8, compress: fn(&[u8]) -> Vec<u8>) -> Bytes {
    let plain = packed(4, records);
    let mut batch = [&plain[..61], &compress(&plain[61..])].concat();
    batch[22] = codec;
    let (length, checksum) = (batch.len() as i32 - 12, crc32c::crc32c(&batch[21..]));
    batch[8..12].copy_from_slice(&length.to_be_bytes());
    batch[17..21].copy_from_slice(&checksum.to_be_bytes());
    batch.into()
}

fn in_every_codec(records: &[Record]) -> [Bytes; 5] {
    let gzip = |plain: &[u8]| {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(plain).and_then(|()| encoder.finish()).unwrap()
    };
    let snappy = |plain: &[u8]| snap::raw::Encoder::new().compress_vec(plain).unwrap();
    let framed_snappy = |plain: &[u8]| {
        let mut out = Writer::new(0, false);
        out.raw(b"\x82SNAPPY\0").i32(1).i32(1);
        plain
            .chunks(20_000)
            .for_each(|block| _ = out.bytes(&snap::raw::Encoder::new().compress_vec(block).unwrap()));
        out.bytes
    };
    let lz4 = |plain: &[u8]| {
        let mut encoder = lz4_flex::frame::FrameEncoder::new(Vec::new());
        encoder.write_all(plain).unwrap();
        encoder.finish().unwrap()
    };
    let zstd = |plain: &[u8]| zstd::encode_all(plain, 3).unwrap();
    type Compress = fn(&[u8]) -> Vec<u8>;
    let codecs: [(u8, Compress); 5] = [(1, gzip), (2, snappy), (2, framed_snappy), (3, lz4), (4, zstd)];
    codecs.map(|(codec, compress)| compressed(records, codec, compress))
}

#[test]
fn records_come_back_from_every_codec_and_format_with_null_apart_from_empty() {
    for batch in
        in_every_codec(&records()).into_iter().chain([2, 4].map(|version| packed(version, &records()).into()))
    {
        assert_eq!(Batch::decode(batch, 1000).unwrap().records, records());
    }
}

#[test]
fn a_batch_that_unpacks_past_the_limit_is_refused_in_every_codec() {
    let one_large =
        Record { timestamp: 0, body: Fields { key: None, value: Some(vec![0; 200_000].into()) }.into_body() };
    for records in [vec![one_large], vec![records().remove(0); 1000]] {
        for batch in in_every_codec(&records) {
            assert_eq!(Batch::decode(batch, 100_000).unwrap_err().code, Code::MessageTooLarge);
        }
    }
}

#[test]
fn no_flipped_bit_changes_a_record() {
    let batch = packed(4, &records());
    for bit in 0..8 * batch.len() {
        let mut flipped = batch.clone();
        flipped[bit / 8] ^= 1 << (bit % 8);
        assert!(
            Batch::decode(flipped.into(), 1000).map_or(true, |batch| batch.records == records()),
            "bit {bit}"
        );
    }
}

#[test]
fn timestamps_too_far_apart_for_one_batch_go_into_two() {
    let records = [i64::MIN, i64::MAX].map(|timestamp| Record { timestamp, ..records().remove(0) });
    assert_eq!(packed(4, &records)[..packed(4, &records[..1]).len()], packed(4, &records[..1]));
}

#[test]
fn a_count_is_checked_against_the_bytes_and_the_limit_before_anything_is_read() {
    let count = |count: i32, items: usize| {
        let bytes = [&count.to_be_bytes()[..], &vec![0; items]].concat();
        Reader::new(bytes.into(), 0, false).array(Reader::i8).map(|items| items.len())
    };
    assert_eq!(count(100_000, 100_000), Ok(100_000));
    assert_eq!(count(i32::MAX, 9), Err(Malformed("it ends within a field")));
    assert_eq!(count(100_001, 100_001), Err(Malformed("it has over 100,000 items")));
}

#[test]
fn an_unknown_version_of_the_first_request_is_answered_in_version_0() {
    let (header, request) = Request::decode(Bytes::from_static(b"\0\x12\0\x63\0\0\0\x07")).unwrap();
    assert!(matches!((header.version, header.correlation_id, request), (0, 7, Request::ApiVersions(false))));
}

#[test]
fn no_edit_of_a_batch_and_no_request_makes_a_decoder_panic() {
    let mut rng = fastrand::Rng::with_seed(1);
    let seeds =
        [&in_every_codec(&records())[..], &[0, 2, 4].map(|version| packed(version, &records()).into())]
            .concat();
    for _ in 0..20_000 {
        let mut batch = seeds[rng.usize(..seeds.len())].to_vec();
        for _ in 0..rng.u8(1..4) {
            let at = rng.usize(..batch.len());
            batch[at] = [0, 1, 0x7f, 0xff, rng.u8(..)][rng.usize(..5)];
        }
        decode_everything(&batch);
        let (api, mut request) = (Api::ALL[rng.usize(..Api::ALL.len())], Writer::new(0, false));
        request.i16(api as i16).i16(rng.i16(api.versions())).i32(0).i16(0);
        request.bytes.extend((0..rng.usize(..80)).map(|_| [0, 0, 0, 1, 2, rng.u8(..)][rng.usize(..6)]));
        decode_everything(&request.bytes);
    }
}
