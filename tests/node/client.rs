//! The client, against a node and against mocks that misbehave.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::time::Duration;

use futures_util::future::try_join_all;
use galop::client::Options;
use galop::log::NewRecord;
use galop::{Error, RequestId, SessionId, TransactionId, block_on};

use crate::common::scratch;
use crate::raw::{DATA, frame, request};
use crate::served::{PARTITIONS, Served, key};

fn options() -> Options {
    Options::new(key(), PARTITIONS).plain()
}

#[tokio::test]
async fn pipelined_requests_take_effect_in_order_across_partitions_and_cores() {
    let directory = scratch();
    let store = galop::log::Options::new().key(key()).partitions(PARTITIONS).queue_bytes(4096);
    let node = galop::node::Options::new().store(store).plain(true).port(0).admin_port(0);
    let node = node.open(&directory).await.unwrap();
    let client = options().connect(node.address()).await.unwrap();
    // Long runs on one partition make the connection move between cores with requests in flight.
    let step = async |number: u64| {
        let (log, id) =
            (client.session((number / 700 % 2) as u32, SessionId(1)), number / 1400 * 700 + number % 700);
        let (id, data) = (TransactionId(id), number.to_string().repeat(100));
        let ((), record, last_id) =
            futures_util::try_join!(log.append(id, [&data]), log.read(id), log.last_id())?;
        assert_eq!((record.unwrap().data, last_id), (data.into(), Some(id)));
        Ok::<_, Error>(())
    };
    let mut steps: Vec<_> = (0..2800).map(step).map(Box::pin).collect();
    steps.iter_mut().for_each(|step| assert!(futures_util::FutureExt::now_or_never(step).is_none()));
    try_join_all(steps).await.unwrap();
    node.close().await.unwrap();
}

#[test]
fn every_field_arrives_and_refusals_leave_the_connection_usable() {
    let directory = scratch();
    let node = Served::assigned(directory.path(), &[]);
    block_on(async {
        let wrong = Options::new(key(), 5).plain().connect(node.data).await.unwrap_err();
        assert!(
            matches!(&wrong, Error::Remote { message, .. } if message.contains("is 4, not 5")),
            "{wrong}"
        );
        let log = options().max_frame_bytes(1000).connect(node.data).await.unwrap().session(3, SessionId(2));
        let record = NewRecord::new("data").header(-7).request_id(RequestId([9; 16]));
        log.append(TransactionId(0), [record.clone(), record]).await.unwrap();
        assert!(matches!(log.append(TransactionId(7), ["gap"]).await, Err(Error::Remote { .. })));
        assert!(matches!(log.append(TransactionId(2), [vec![0; 1000]]).await, Err(Error::TooLarge { .. })));
        assert!(matches!(
            log.set_low_water_mark(TransactionId(u64::MAX)).await,
            Err(Error::InvalidInput { .. })
        ));
        assert!(log.truncate(TransactionId(u64::MAX)).await.is_err());

        let header = log.read_header(TransactionId(1)).await.unwrap().unwrap();
        assert_eq!((header.id.0, header.header, header.request_id), (1, -7, RequestId([9; 16])));
        assert_eq!(log.read_header_batch(TransactionId(1), 9).await.unwrap(), [header]);
        assert_eq!(log.read(TransactionId(u64::MAX)).await.unwrap(), None);
        assert_eq!(log.truncate(TransactionId(1)).await.unwrap(), TransactionId(1));
    });
}

/// A node that accepts any open, and sends `reply` to the first request.
fn mock(reply: Vec<u8>) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        for bytes in
            [frame(b'H', b"\0\0\0\x01\0\0\0\0\0\0"), frame(DATA, &[&[7][..], &[0xff; 20]].concat()), reply]
        {
            let mut header = [0; 7];
            stream.read_exact(&mut header).unwrap();
            stream.read_exact(&mut vec![0; header[6].into()]).unwrap();
            stream.write_all(&bytes).unwrap();
        }
        let _ = stream.read_to_end(&mut Vec::new());
    });
    address
}

#[test]
fn silence_is_a_timeout_when_connecting_and_afterwards() {
    let is_timeout =
        |error| matches!(error, Error::Network { cause, .. } if cause.kind() == ErrorKind::TimedOut);
    let mute = TcpListener::bind("127.0.0.1:0").unwrap();
    let connecting = options().timeout(Duration::from_millis(50));
    assert!(is_timeout(block_on(connecting.connect(mute.local_addr().unwrap())).unwrap_err()));
    let log = block_on(options().timeout(Duration::from_secs(2)).connect(mock(Vec::new())))
        .unwrap()
        .session(0, None);
    assert!(is_timeout(block_on(log.last_id()).unwrap_err()));
    assert!(is_timeout(block_on(log.last_id()).unwrap_err()), "the connection stays failed");
}

#[test]
fn wrong_replies_are_errors_and_never_data() {
    let record = |id: u8, checksum: u32| {
        let fields =
            [&[1][..], &[0; 7], &[id], &[0; 20], &[0, 0, 0, 1, b'x'], &checksum.to_be_bytes()].concat();
        frame(DATA, &request(12, 0, &fields))
    };
    let read = |reply| {
        block_on(async {
            options().connect(mock(reply)).await?.session(0, None).read(TransactionId(0)).await
        })
    };
    let sound = crc32fast::hash(b"x");
    assert_eq!(read(record(0, sound)).unwrap().unwrap().data, "x");
    let mut stray = record(0, sound);
    stray[7 + 16] = 5;
    for (reply, said) in [
        (record(0, sound ^ 1), "fails its checksum"),
        (record(1, sound), "not asked for"),
        (stray, "fits no request"),
        (frame(DATA, &request(7, 0, &[])), "does not fit"),
        (crate::raw::header(DATA, 1 << 30), "over the limit"),
    ] {
        let error = read(reply).unwrap_err().to_string();
        assert!(error.contains(said), "{error}");
    }
}
