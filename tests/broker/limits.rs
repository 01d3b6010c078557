//! Clients that are wrong, greedy or slow cost only their own connection.

use bytes::Buf;

use crate::common::scratch;
use crate::served::{Served, fetch, frame, message, numbers, produce, string};

const API_VERSIONS: i16 = 18;

#[test]
fn a_bad_frame_closes_its_connection_and_is_counted() {
    let scratch = scratch();
    let broker = Served::start(scratch.path(), &["--max-frame-size", "1MB", "--handshake-timeout", "1"]);
    let mut sound = broker.connect();
    let bad_frames = [
        numbers(&[1_000_001]),
        numbers(&[-1]),
        numbers(&[0]),
        b"GET / HTTP/1.1\r\n\r\n".to_vec(),
        frame(999, &[]),
        frame(3, &numbers(&[i32::MAX])),
        frame(3, &[numbers(&[1]), vec![0, 2, 0xff, 0xfe]].concat()),
        // A large frame that stands still must give its memory back.
        numbers(&[900_000, 0]),
    ];
    for bad in &bad_frames {
        assert_eq!(broker.connect().send(bad).reply(), None, "{bad:?}");
    }
    assert_eq!(sound.create("topic").produce("topic", b"value"), Ok(0));
    assert!(broker.get("/health").starts_with("HTTP/1.1 200"));
    while !broker.get("/metrics").contains(&format!("galop_protocol_errors_total {}\n", bad_frames.len())) {
        assert!(sound.produce("topic", b"").unwrap() < 10_000, "{}", broker.get("/metrics"));
    }
}

#[test]
fn a_batch_with_one_bad_message_is_refused_whole() {
    let scratch = scratch();
    let broker = Served::start(scratch.path(), &["--max-message-size", "1000"]);
    let (mut client, mut messages) = (broker.connect(), [message(b"sound"), message(b"damaged")].concat());
    *messages.last_mut().unwrap() ^= 1;
    assert_eq!(client.create("topic").send(&produce("topic", &messages)).outcome("topic"), Err(2));
    assert_eq!(client.produce("topic", &[0; 1000]), Err(10));
    assert_eq!(client.produce("other", b"value"), Err(3));
    assert_eq!(client.produce("topic", b"value"), Ok(0));
    assert_eq!(client.values("topic", 2), Err(1));
}

#[test]
fn a_newer_client_is_told_the_versions() {
    let scratch = scratch();
    let (broker, mut request) = (Served::start(scratch.path(), &[]), frame(API_VERSIONS, &[]));
    request[7] = 99;
    let mut reply = broker.connect().send(&request).reply().unwrap();
    assert_eq!((reply.get_i16(), reply.get_i32() as usize * 6), (35, reply.len()));
}

#[test]
fn a_connection_over_the_limit_is_closed() {
    let scratch = scratch();
    let broker = Served::start(scratch.path(), &["--max-connections", "1"]);
    let mut first = broker.connect();
    first.create("topic");
    assert_eq!(broker.connect().reply(), None);
    assert_eq!(first.produce("topic", b"value"), Ok(0));
}

#[test]
fn nothing_is_served_before_a_login() {
    let scratch = scratch();
    let users = scratch.path().join("users");
    std::fs::write(&users, "\u{feff}# staff\r\nalice:secret\r\n").unwrap();
    let broker = Served::start(&scratch.path().join("broker"), &["--users", users.to_str().unwrap()]);
    assert_eq!(broker.connect().send(&fetch("topic", 0, 0)).reply(), None);
    for (token, is_right) in
        [("\0alice\0secret", true), ("\0alice\0secre", false), ("bob\0alice\0secret", false)]
    {
        let mut client = broker.connect();
        assert_eq!(client.send(&frame(17, &string("PLAIN"))).reply().unwrap().get_i16(), 0);
        client.send(&crate::served::sized(token.as_bytes()));
        assert_eq!(std::io::Read::read_exact(&mut client.0, &mut [0; 4]).is_ok(), is_right, "{token:?}");
    }
}

#[test]
fn clients_that_never_read_do_not_hold_up_the_others() {
    let scratch = scratch();
    let broker = Served::start(scratch.path(), &["--memory", "1MiB"]);
    let (mut client, value) = (broker.connect(), vec![7; 900_000]);
    client.create("topic").produce("topic", &value).unwrap();
    let mut deaf = Vec::from_iter((0..8).map(|_| broker.connect()));
    deaf.iter_mut().for_each(|client| _ = client.send(&fetch("topic", 0, 0).repeat(50)));
    for offset in 1..10 {
        assert_eq!(client.produce("topic", &value), Ok(offset.into()));
        assert_eq!(client.values("topic", offset).unwrap(), [&value]);
    }
}

#[test]
fn pipelined_produces_are_answered_in_order() {
    let scratch = scratch();
    let broker = Served::start(scratch.path(), &[]);
    let mut client = broker.connect();
    client
        .create("topic")
        .send(&[produce("topic", &message(b"value")).repeat(500), fetch("topic", 0, 0)].concat());
    for offset in 0..=500 {
        // The last reply is the fetch's, which starts with the high watermark.
        assert_eq!(client.outcome("topic").unwrap().get_i64(), offset);
    }
}
