//! The codecs, on the messages that Waltz was recorded exchanging and on seeded changes to them.

use std::io::{BufRead, BufReader};

use bytes::Bytes;

use super::check::decode_everything;
use super::*;

/// Each step's port, request, and reply unless that was a failure.
fn recorded() -> Vec<(Port, Bytes, Option<Bytes>)> {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/waltz/scripted.transcript.jsonl.gz");
    let lines = BufReader::new(flate2::read::GzDecoder::new(std::fs::File::open(path).unwrap())).lines();
    let step = |line: String| {
        let step: serde_json::Value = serde_json::from_str(&line).unwrap();
        let body = |key: &str| {
            let hex = step[key].as_str().unwrap();
            (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect()
        };
        let port = if step["conn"].as_str().unwrap().starts_with("admin") { Port::Admin } else { Port::Data };
        (port, body("send"), (step["failure"] != true).then(|| body("expect")))
    };
    lines.skip(1).map(Result::unwrap).map(step).collect()
}

#[test]
fn recorded_messages_encode_to_the_same_bytes() {
    for (port, sent, reply) in recorded() {
        let ((route, request), mut out) = (Request::decode(port, sent.clone()).unwrap(), Vec::new());
        request.encode(port, route, &mut out);
        assert_eq!(out[frame::HEADER_BYTES..], sent);
        let Some(reply) = reply else { continue };
        let (route, answer) = Answer::decode(port, reply.clone()).unwrap();
        let (mut encoder, mut out) = (Encoder::new(port), Vec::new());
        encoder.push(route, answer);
        encoder.fill(&mut out, usize::MAX);
        assert_eq!((&out[frame::HEADER_BYTES..], encoder.queued_bytes()), (&reply[..], 0));
    }
}

#[test]
fn a_body_with_missing_or_spare_bytes_is_malformed() {
    for (port, sent, _) in recorded() {
        for length in (0..sent.len().min(80)).chain([sent.len() - 1]) {
            assert!(Request::decode(port, sent.slice(..length)).is_err());
        }
        assert_eq!(Request::decode(port, [&sent[..], &[0]].concat().into()), Err(Malformed::Spare));
    }
}

#[test]
fn changed_messages_are_refused_or_decode_consistently() {
    let bodies = recorded().into_iter().flat_map(|(_, sent, reply)| [Some(sent), reply]).flatten();
    let bodies: Vec<_> = bodies.filter(|body| body.len() < 2000).collect();
    for seed in 0..30_000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut body = bodies[random.usize(..bodies.len())].to_vec();
        for _ in 0..random.usize(1..4) {
            let (at, any) = (random.usize(..body.len()), random.u8(..));
            match random.u8(..8) {
                0 => body.truncate(at + 1),
                1 => body.insert(at, any),
                2 => body[0] = any % 70,
                _ => body[at] = [0, 1, 0x7f, 0x80, 0xff, any][random.usize(..6)],
            }
        }
        assert!(std::panic::catch_unwind(|| decode_everything(&body)).is_ok(), "seed {seed}");
    }
}

#[test]
fn a_truncation_below_minus_one_is_not_taken_for_minus_one() {
    let body = [&[5][..], &[0; 20], &(-2_i64).to_be_bytes(), &[0]].concat();
    assert_eq!(Request::decode(Port::Data, body.into()), Err(Malformed::Id(-2)));
}

#[test]
fn a_failure_may_have_a_null_message_and_a_stack_trace() {
    let frame = [&[0, 0, 0, 1, b'C'][..], &[0, 0, 0, 1, b'm'], &[0xff; 4], &[0, 0, 0, 7]].concat();
    let body = [&[2][..], &[0; 8], &[0xff; 4], &[0, 0, 0, 2], &frame, &frame].concat();
    assert_eq!(Answer::decode(Port::Admin, body.into()).unwrap().1, Answer::Failure(String::new()));
}
