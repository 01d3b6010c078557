//! Where galop refuses what Waltz accepts.

use std::io::Write;

use galop::{SessionId, TransactionId, Uuid, block_on};

use crate::common::{edit, scratch};
use crate::raw::{
    ADMIN, DATA, FAILURE, Raw, SUCCESS, append, dial, frame, is_closed, open, record_list, request,
};
use crate::served::Served;

fn record(id: i64, data: &[u8]) -> (i64, &[u8], u32) {
    (id, data, crc32fast::hash(data))
}

#[test]
fn nothing_is_served_before_an_open_with_the_right_key() {
    let directory = scratch();
    let node = Served::assigned(directory.path(), &[]);
    let log = node.client().session(0, SessionId(0));
    block_on(log.append(TransactionId(0), ["secret"])).unwrap();
    let unassign = [&[6][..], &[0; 8], &[0, 0, 0, 1], &[0; 4], &[0, 1]].concat();
    let truncate = request(5, 0, &[&[0xff; 8][..], &[0]].concat());
    for (address, magic, failure, requests) in [
        (node.data, DATA, FAILURE, vec![record_list(0, 0, 9), append(&[record(1, b"x")]), truncate]),
        (node.admin, ADMIN, 2, vec![unassign, [&[11][..], &[0; 8]].concat()]),
    ] {
        let (mut stranger, wrong_open) = (Raw::greet(dial(address), magic), open(magic, Uuid::nil()));
        for request in requests.iter().chain([&wrong_open]).chain(&requests) {
            assert_eq!(stranger.call(request)[0], failure);
        }
        let mut turncoat = Raw::opened(address, magic);
        turncoat.stream.write_all(&[frame(magic, &wrong_open), frame(magic, &requests[0])].concat()).unwrap();
        assert_eq!(turncoat.receive()[0], failure);
        assert_eq!(std::io::Read::read(&mut turncoat.stream, &mut [0]).unwrap(), 0);
    }
    // Not even the fence has moved.
    assert_eq!(block_on(log.last_id()).unwrap(), Some(TransactionId(0)));
}

#[test]
fn an_append_with_a_wrong_checksum_or_id_anywhere_is_refused_whole() {
    let directory = scratch();
    let node = Served::assigned(directory.path(), &[]);
    let (mut raw, log) = (Raw::opened(node.data, DATA), node.client().session(0, SessionId(1)));
    for place in 0..3 {
        for (id_error, checksum_error) in [(0, 1), (1, 0), (-1, 0), (i64::MIN, 0)] {
            let mut records = [record(0, b"a"), record(1, b"b"), record(2, b"c")];
            records[place].0 += id_error;
            records[place].2 ^= checksum_error;
            assert_eq!(raw.call(&append(&records))[0], FAILURE);
            assert_eq!(block_on(log.last_id()).unwrap(), None);
        }
    }
    assert_eq!(raw.call(&append(&[record(0, b"a"), record(1, b"b")]))[0], SUCCESS);
}

#[test]
fn the_fence_survives_a_kill_while_session_info_stays_the_control_files() {
    let directory = scratch();
    let node = Served::assigned(directory.path(), &[]);
    block_on(node.client().session(0, SessionId(3)).set_low_water_mark(None)).unwrap();
    block_on(node.client().session(0, SessionId(7)).read(TransactionId(0))).unwrap();
    drop(node);

    let node = Served::assigned(directory.path(), &[]);
    let refused =
        block_on(node.client().session(0, SessionId(6)).append(TransactionId(0), ["late"])).unwrap_err();
    assert!(refused.to_string().contains("session 7 has taken over"), "{refused}");
    let info = block_on(node.client().session(0, SessionId(7)).session_info()).unwrap();
    assert_eq!(info.session, Some(SessionId(3)));
}

#[test]
fn a_damaged_record_is_answered_with_a_failure_and_the_others_are_served() {
    let directory = scratch();
    let node = Served::assigned(directory.path(), &[]);
    let records = (0..9).map(|id| format!("record {id}"));
    block_on(node.client().session(0, None).append(TransactionId(0), records)).unwrap();
    node.stop();
    edit(directory.path().join("0/0000000000000000000.seg"), |bytes| bytes[128 + 4 * 48 + 36] ^= 1);

    let node = Served::assigned(directory.path(), &[]);
    let (log, admin) = (node.client().session(0, None), node.admin());
    block_on(async {
        let damaged = TransactionId(4);
        for error in [
            log.read(damaged).await.unwrap_err(),
            log.read_header(damaged).await.unwrap_err(),
            log.read_batch(TransactionId(0), 9).await.unwrap_err(),
            admin.read_batch(0, damaged, 1).await.unwrap_err(),
        ] {
            assert!(
                matches!(&error, galop::Error::Remote { message, .. } if message.contains("id 4")),
                "{error}"
            );
        }
        assert_eq!(log.read_batch(TransactionId(0), 4).await.unwrap().len(), 4);
        assert_eq!(log.read_batch(TransactionId(5), 9).await.unwrap()[3].data, "record 8");
    });
}

#[test]
fn a_malformed_frame_closes_its_connection_and_a_keep_alive_does_not() {
    let directory = scratch();
    let node = Served::assigned(directory.path(), &[]);
    let max_id = request(13, 0, &[0]);
    let mut version_one = frame(DATA, &max_id);
    version_one[2] = 1;
    for bytes in [
        frame(ADMIN, &max_id),
        version_one,
        frame(DATA, &request(99, 0, &[0])),
        frame(DATA, &request(13, 0, &[])),
        frame(DATA, &request(13, 0, &[0, 0])),
    ] {
        let mut raw = Raw::opened(node.data, DATA);
        raw.send(&[]);
        raw.stream.write_all(&[frame(DATA, &max_id), bytes].concat()).unwrap();
        assert_eq!(raw.receive()[0], 14, "what came before it is still answered");
        assert!(is_closed(raw.stream));
    }
    assert!(node.get("/metrics/prometheus").contains("galop_protocol_errors_total 5\n"));
}

#[test]
fn readable_and_writable_are_separate_and_durable_and_leave_waltzs_files_alone() {
    let directory = scratch();
    let node = Served::assigned(directory.path(), &[]);
    for partition in 0..2 {
        block_on(node.client().session(partition, None).append(TransactionId(0), ["one"])).unwrap();
    }
    let control = || std::fs::read(directory.path().join("waltz-storage.ctl")).unwrap();
    let before = control();
    block_on(node.admin().set_readable([0], false)).unwrap();
    block_on(node.admin().set_writable([1], false)).unwrap();
    assert_eq!(control(), before);
    drop(node);

    let node = Served::assigned(directory.path(), &[]);
    let ([unreadable, unwritable], admin) = ([0, 1].map(|id| node.client().session(id, None)), node.admin());
    block_on(async {
        assert!(unreadable.read(TransactionId(0)).await.unwrap_err().to_string().contains("not readable"));
        unreadable.append(TransactionId(1), ["two"]).await.unwrap();
        assert!(
            unwritable
                .append(TransactionId(1), ["two"])
                .await
                .unwrap_err()
                .to_string()
                .contains("not writable")
        );
        assert!(unwritable.truncate(TransactionId(0)).await.is_err());
        assert!(unwritable.read(TransactionId(0)).await.unwrap().is_some());
        admin.set_writable([1], true).await.unwrap();
        unwritable.append(TransactionId(1), ["two"]).await.unwrap();
    });
}
