//! Going past each limit, with the node's memory capped.

use std::io::Write;
use std::time::{Duration, Instant};

use galop::client::Options;
use galop::{Error, SessionId, TransactionId, block_on};
use rustix::process::{Pid, Resource, Rlimit, prlimit};

use crate::common::{Run, scratch};
use crate::raw::{ADMIN, DATA, Raw, SUCCESS, append, dial, frame, header, is_closed, record_list, request};
use crate::served::{PARTITIONS, Served, command, key};

/// Lets the node allocate `room_bytes` more than it has, touched or not. Past that it aborts.
fn cap(node: &Served, room_bytes: u64) {
    let limit = Some(node.memory_bytes("VmData") + room_bytes);
    prlimit(
        Some(Pid::from_child(&node.process.0)),
        Resource::Data,
        Rlimit { current: limit, maximum: limit },
    )
    .unwrap();
}

#[test]
fn oversized_frames_and_impossible_counts_are_refused_from_their_first_bytes() {
    let directory = scratch();
    let node = Served::assigned(directory.path(), &[]);
    cap(&node, 32 << 20);
    let counted = |count: i32| [header(DATA, 60 << 20), request(6, 0, &count.to_be_bytes())].concat();
    let long_record = [&[0, 0, 0, 1][..], &[0; 28], &i32::MAX.to_be_bytes(), &[0; 5]].concat();
    for (magic, start) in [
        (DATA, header(DATA, (1 << 30) + 1)),
        (DATA, header(DATA, i32::MAX as usize)),
        (DATA, header(DATA, u32::MAX as usize)),
        (DATA, counted(2 << 20)),
        (DATA, counted(-1)),
        (DATA, [header(DATA, 60 << 20), vec![13]].concat()),
        (DATA, frame(DATA, &request(6, 0, &[0x7f, 0xff, 0xff, 0xff, 0]))),
        (DATA, frame(DATA, &request(6, 0, &long_record))),
        (ADMIN, header(ADMIN, 1 << 20)),
        (ADMIN, frame(ADMIN, &[&[4][..], &[0; 8], &[0x7f, 0xff, 0xff, 0xff, 1]].concat())),
    ] {
        let mut raw = Raw::opened(if magic == DATA { node.data } else { node.admin }, magic);
        raw.stream.write_all(&start).unwrap();
        assert!(is_closed(raw.stream), "{start:?}");
    }
    let mut stranger = Raw::greet(dial(node.data), DATA);
    stranger.stream.write_all(&header(DATA, 4097)).unwrap();
    assert!(is_closed(stranger.stream));

    // A frame within the limit costs only the bytes that have come.
    let mut slow: Vec<_> = (0..20).map(|_| Raw::opened(node.data, DATA)).collect();
    slow.iter_mut().for_each(|raw| raw.stream.write_all(&counted(1)).unwrap());
    block_on(node.client().session(0, None).append(TransactionId(0), ["alive"])).unwrap();
    drop(slow);
    node.stop();
}

#[test]
fn a_record_or_batch_may_fill_a_frame_and_no_more() {
    let directory = scratch();
    let node = Served::assigned(directory.path(), &["--max-frame-size", "20MiB"]);
    let data = vec![7; (20 << 20) - 62];
    let mut raw = Raw::opened(node.data, DATA);
    assert_eq!(raw.call(&append(&[(0, &data, crc32fast::hash(&data))]))[0], SUCCESS);
    let log = node.client().session(0, SessionId(1));
    assert!(block_on(log.read(TransactionId(0))).unwrap().unwrap().data == data);

    let refused = block_on(log.append(TransactionId(1), (0..21).map(|_| &data[..1 << 20]))).unwrap_err();
    assert!(matches!(refused, Error::Network { .. }), "{refused}");
    assert_eq!(block_on(node.client().session(0, SessionId(1)).last_id()).unwrap(), Some(TransactionId(0)));
}

#[test]
fn a_waltz_servers_catch_up_batches_are_taken_in_turn_within_the_budget() {
    let directory = scratch();
    let node = Served::assigned(directory.path(), &["--request-memory", "16MiB"]);
    let options = Options::new(key(), PARTITIONS).plain().max_frame_bytes(1 << 30);
    let record = bytes::Bytes::from(vec![7; 4_000_000]);
    // One batch of 80 MB needs about three times that. Four at once would need twelve.
    cap(&node, 600 << 20);
    std::thread::scope(|scope| {
        for partition in 0..PARTITIONS {
            let (client, batch) = (block_on(options.connect(node.data)).unwrap(), vec![record.clone(); 20]);
            scope.spawn(move || {
                block_on(client.session(partition, None).append(TransactionId(0), batch)).unwrap()
            });
        }
    });
    let last_ids = block_on(node.admin().partitions()).unwrap().into_iter().map(|state| state.last_id);
    assert!(last_ids.eq([Some(TransactionId(19)); 4]));
}

#[test]
fn a_large_frame_that_stands_still_gives_up_its_memory_and_holds_up_no_small_one() {
    let directory = scratch();
    let node = Served::assigned(directory.path(), &["--request-memory", "1MiB", "--handshake-timeout", "2"]);
    let mut stalled = Raw::opened(node.data, DATA);
    stalled.stream.write_all(&header(DATA, 2 << 20)).unwrap();
    let log = node.client().session(0, None);
    block_on(log.append(TransactionId(0), ["small"])).unwrap();
    block_on(log.append(TransactionId(1), [vec![7; 1 << 20]])).unwrap();
    assert!(is_closed(stalled.stream));

    // The same holds while the node takes nothing from a client, because that does not read its replies.
    block_on(log.append(TransactionId(2), vec![bytes::Bytes::from(vec![7; 4 << 20]); 10])).unwrap();
    let mut deaf = Raw::opened(node.data, DATA);
    deaf.stream.write_all(&[frame(DATA, &record_list(0, 0, 12)), header(DATA, 2 << 20)].concat()).unwrap();
    deaf.stream.peek(&mut [0]).unwrap();
    block_on(node.client().session(1, None).append(TransactionId(0), [vec![7; 1 << 20]])).unwrap();
}

#[test]
fn frames_that_keep_being_refused_show_in_the_health_check() {
    let directory = scratch();
    let node = Served::assigned(directory.path(), &["--max-frame-size", "1MiB"]);
    for _ in 0..3 {
        node.get("/health");
        let mut raw = Raw::opened(node.data, DATA);
        raw.stream.write_all(&header(DATA, 2_000_000)).unwrap();
        assert!(is_closed(raw.stream));
    }
    let health = node.http("GET /health HTTP/1.1");
    assert!(health.starts_with("HTTP/1.1 500") && health.contains("2000000 bytes"), "{health}");
}

#[test]
fn a_list_stops_at_the_frame_limit_with_at_least_one_record() {
    let directory = scratch();
    let node = Served::assigned(directory.path(), &[]);
    let records = (0..1000).map(|id| vec![7; if id == 999 { 10_000 } else { 460 }]);
    block_on(node.client().session(0, None).append(TransactionId(0), records)).unwrap();
    node.stop();

    let node = Served::assigned(directory.path(), &["--max-frame-size", "4KiB"]);
    let log = node.client().session(0, None);
    block_on(async {
        assert_eq!(log.read_batch(TransactionId(0), usize::MAX).await.unwrap().len(), 8);
        assert_eq!(
            log.read_header_batch(TransactionId(0), usize::MAX).await.unwrap().len(),
            (4096 - 25) / 28
        );
        assert_eq!(log.read_batch(TransactionId(999), 5).await.unwrap()[0].data.len(), 10_000);
    });
    assert_eq!(block_on(node.admin().read_batch(0, TransactionId(0), 1000)).unwrap().len(), 8);
}

#[test]
fn connections_over_the_limit_are_closed_and_the_other_ports_stay_open() {
    let directory = scratch();
    let node = Served::assigned(directory.path(), &["--max-connections", "8", "--handshake-timeout", "600"]);
    cap(&node, 32 << 20);
    let mut admitted: Vec<_> = (0..8).map(|_| Raw::opened(node.data, DATA)).collect();
    assert!((0..100).all(|_| is_closed(dial(node.data))));
    assert!(node.get("/metrics/prometheus").contains("galop_refused_connections_total 100\n"));
    assert_eq!(block_on(node.admin().partitions()).unwrap().len(), 4);
    assert_eq!(admitted[0].call(&request(13, 0, &[0]))[0], 14);

    admitted.pop();
    let deadline = Instant::now() + Duration::from_secs(30);
    while block_on(Options::new(key(), PARTITIONS).plain().connect(node.data)).is_err() {
        assert!(Instant::now() < deadline, "the place was never freed");
    }
}

#[test]
fn a_connection_that_never_shows_the_key_is_closed() {
    let directory = scratch();
    let node = Served::start(&mut crate::served::serve(directory.path(), &["--handshake-timeout", "0.2"]));
    assert!([node.data, node.admin, node.http.unwrap()].map(dial).into_iter().all(is_closed));
}

#[test]
fn a_client_that_never_reads_stalls_only_itself() {
    let directory = scratch();
    let node = Served::assigned(directory.path(), &[]);
    let log = node.client().session(0, SessionId(1));
    block_on(log.append(TransactionId(0), (0..64).map(|_| vec![7; 16 << 10]))).unwrap();
    cap(&node, 96 << 20);

    // It asks for a mebibyte at a time until the node stops listening.
    let (mut deaf, requests) =
        (Raw::opened(node.data, DATA), frame(DATA, &record_list(0, 0, 64)).repeat(1000));
    deaf.stream.set_write_timeout(Some(Duration::from_millis(300))).unwrap();
    assert!((0..5000).any(|_| deaf.stream.write_all(&requests).is_err()));

    block_on(log.append(TransactionId(64), ["served"])).unwrap();
    assert_eq!(block_on(log.read_batch(TransactionId(0), 99)).unwrap().len(), 65);
    assert!((0..20).all(|_| deaf.receive().len() == 25 + 64 * (36 + (16 << 10))), "it goes on once it reads");
    node.stop();
}

#[test]
fn limits_out_of_range_are_refused_at_the_start() {
    let directory = scratch();
    let serve = |args: &[&str]| command(&["serve"]).args(args).current_dir(&directory).run();
    serve(&["--partitions", "65537"]).exits(2).says("65536");
    serve(&["--max-frame-size", "2GiB"]).exits(1).says("from 4 KiB to 1 GiB");
    serve(&["--request-memory", "5GiB"]).exits(1).says("from 1 byte to 4 GiB");
    serve(&["--max-connections", "0"]).exits(2);
    assert!(crate::common::files(directory.path()).is_empty());
}
