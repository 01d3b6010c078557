//! What must hold for any bytes at all. The fuzz target and the property tests share it.

use bytes::Bytes;

use super::{Answer, Encoder, Port, Request, frame};

/// Gives `bytes` to every decoder.
///
/// # Panics
/// If something decodes but does not survive being encoded and decoded again.
pub fn decode_everything(bytes: &[u8]) {
    let body = Bytes::copy_from_slice(bytes);
    let _ = frame::decode_hello(body.clone());
    for port in [Port::Data, Port::Admin] {
        if let Ok(Some(size_bytes)) = frame::body_bytes(bytes, port.magic(), 1000) {
            assert!(size_bytes <= 1000);
        }
        let _ = Request::check_start(port, bytes, usize::from(bytes.last().copied().unwrap_or(0)));
        if let Ok((route, request)) = Request::decode(port, body.clone()) {
            for arrived in 0..bytes.len().min(40) {
                assert_eq!(Request::check_start(port, &bytes[..arrived], bytes.len()), Ok(()));
            }
            let mut out = Vec::new();
            assert_eq!(request.encode(port, route, &mut out), bytes.len());
            assert_eq!(Request::decode(port, unframe(port, out)), Ok((route, request)));
        }
        if let Ok((route, answer)) = Answer::decode(port, body.clone()) {
            let (mut encoder, mut out) = (Encoder::new(port), Vec::new());
            encoder.push(route, answer.clone());
            while encoder.queued_bytes() > 0 {
                let one_more = out.len() + 1;
                encoder.fill(&mut out, one_more);
            }
            assert_eq!(Answer::decode(port, unframe(port, out)), Ok((route, answer)));
        }
    }
}

fn unframe(port: Port, frame: Vec<u8>) -> Bytes {
    let size_bytes = frame.len() - frame::HEADER_BYTES;
    assert_eq!(frame::body_bytes(&frame, port.magic(), usize::MAX), Ok(Some(size_bytes)));
    Bytes::from(frame).split_off(frame::HEADER_BYTES)
}
