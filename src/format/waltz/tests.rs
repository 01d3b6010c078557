use bytes::Bytes;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use uuid::Uuid;

use super::control::{self, ControlHeader, Slot};
use super::record::{Flaw, Record};
use super::segment::SegmentHeader;
use super::side::{self, SideState};
use crate::ids::{PartitionId, RequestId, SessionId, TransactionId};

const ZERO: PartitionId = PartitionId(0);

fn encoded(data: &[u8]) -> (Record, Vec<u8>) {
    let (checksum, data) = (crc32fast::hash(data), Bytes::copy_from_slice(data));
    let record = Record { id: TransactionId(7), request_id: RequestId([1; 16]), header: -2, checksum, data };
    let mut bytes = vec![0; record.stored_bytes()];
    record.encode(&mut bytes);
    (record, bytes)
}

fn control_file(slots: [Vec<u8>; 2]) -> Vec<u8> {
    let header = ControlHeader { created_ms: 1, key: Uuid::max(), partitions: 1 };
    let mut file = control::encode(&header, |_| Slot::FRESH);
    file.truncate(control::slot_offset(ZERO, 0) as usize);
    [file, slots.concat()].concat()
}

#[test]
fn a_record_has_the_documented_layout() {
    let (_, bytes) = encoded(b"123456789");
    assert_eq!(bytes[..8], 7u64.to_be_bytes());
    assert_eq!(bytes[24..45], *b"\xff\xff\xff\xfe\0\0\0\x09\xcb\xf4\x39\x26123456789");
    assert_eq!(bytes[45..], crc32fast::hash(&bytes[..45]).to_be_bytes());
}

#[test]
fn a_wrong_data_checksum_is_found_under_a_right_record_checksum() {
    let (mut record, mut bytes) = encoded(b"data");
    record.checksum ^= 1;
    record.encode(&mut bytes);
    assert_eq!(Record::decode(&bytes.into(), 7), Err(Flaw::DataChecksum));
}

#[test]
fn the_valid_slot_with_the_higher_number_is_current() {
    let slot = |sequence| Slot { sequence, ..Slot::FRESH }.encode();
    let current = |slots| {
        control::decode_slots(&control_file(slots), ZERO).map(|slots| (slots.current.sequence, slots.spare))
    };
    assert_eq!(current([slot(-1), slot(0)]), Ok((0, 0)));
    assert_eq!(current([slot(5), slot(4)]), Ok((5, 1)));
    assert_eq!(current([vec![9; 36], slot(4)]), Ok((4, 0)));
    assert_eq!(current([slot(3), vec![9; 36]]), Ok((3, 1)));
    assert!(current([slot(3), slot(3)]).is_err());
    assert!(current([vec![9; 36], vec![9; 36]]).is_err());
}

#[test]
fn a_side_entry_survives_any_flipped_bit() {
    let state =
        SideState { fence: Some(SessionId(9)), first_id: 77, unwritable: true, ..SideState::default() };
    let file = side::encode(Uuid::max(), [state]);
    assert_eq!(side::decode_entry(&file, ZERO), Ok((state, true)));
    for bit in side::entry_offset(ZERO) as usize * 8..file.len() * 8 {
        let mut file = file.clone();
        file[bit / 8] ^= 1 << (bit % 8);
        assert_eq!(side::decode_entry(&file, ZERO), Ok((state, false)));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_record_round_trips_and_no_change_to_it_passes(data: Vec<u8>, at: prop::sample::Index, change in 1..=255u8) {
        let (record, mut bytes) = encoded(&data);
        prop_assert_eq!(Record::decode(&bytes.clone().into(), 7), Ok(record));
        let at = at.index(bytes.len());
        prop_assert_eq!(Record::decode(&Bytes::copy_from_slice(&bytes[..at]), 7), Err(Flaw::Cut));
        bytes[at] ^= change;
        prop_assert!(Record::decode(&bytes.into(), 7).is_err());
    }

    #[test]
    fn noise_is_refused(noise in prop::collection::vec(any::<u8>(), 0..400), zeros in 0..40usize) {
        let file = [vec![0; zeros], noise].concat();
        let expected = SegmentHeader { created_ms: 0, key: Uuid::max(), partition: ZERO, first_id: 0 };
        prop_assert!(expected.check(&file).is_err());
        prop_assert!(control::decode_header(&file).and_then(|_| control::decode_slots(&file, ZERO)).is_err());
        prop_assert!(side::check_header(&file, Uuid::max()).is_err() && side::decode_entry(&file, ZERO).is_err());
        prop_assert!(Record::decode(&file.into(), 0).is_err());
    }
}
