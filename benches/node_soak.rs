//! A soak of `galop serve` over TLS on loopback, with clients that work, stall, vanish and reconnect.
//!
//! `cargo bench --bench node_soak -- SECONDS` prints the node's memory and descriptors after each
//! of twelve rounds, and fails unless both are flat.
#![allow(dead_code, reason = "it uses a part of the tests' helpers")]

#[path = "../tests/common/mod.rs"]
mod common;
#[path = "../tests/node/raw.rs"]
mod raw;
#[path = "../tests/node/served.rs"]
mod served;

use std::collections::VecDeque;
use std::io::Write;
use std::net::SocketAddr;
use std::sync::Arc;
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use galop::client::Options;
use galop::{SessionId, TransactionId, block_on};
use raw::{DATA, Raw, SUCCESS, dial, dial_tls, frame, header, open, record_list, request, tls_for};
use served::{PARTITIONS, Served, key, serve};

const ROUNDS: usize = 12;
/// Stalled connections that each troublemaker holds at a time.
const HELD: usize = 8;
/// What the allocator may come to keep in the second half of the run.
const SLACK_BYTES: u64 = 8 << 20;

fn options() -> Options {
    Options::new(key(), PARTITIONS).insecure()
}

/// Connects, appends, reads back and truncates, over and over. Returns how often.
fn work(address: SocketAddr, partition: u32, until: Instant) -> galop::Result<u64> {
    let mut connections = 0;
    while Instant::now() < until {
        block_on(async {
            let log = options().connect(address).await?.session(partition, SessionId(1));
            let mut pending = Vec::new();
            for id in 0..200 {
                pending.push(log.submit(TransactionId(id), [vec![id as u8; 1000]]).await?);
            }
            futures_util::future::try_join_all(pending).await?;
            assert_eq!(log.read_batch(TransactionId(0), 999).await?.len(), 200);
            log.truncate(TransactionId(0)).await
        })?;
        connections += 1;
    }
    Ok(connections)
}

/// Leaves connections in every awkward state, then drops them. Returns how many.
fn trouble(address: SocketAddr, tls: &Arc<rustls::ClientConfig>, until: Instant) -> u64 {
    let (mut held, mut connections) = (VecDeque::new(), 0);
    while Instant::now() < until {
        let opened = |bytes: Vec<u8>| {
            let mut raw = Raw::greet(dial_tls(address, tls), DATA);
            assert_eq!(raw.call(&open(DATA, key()))[0], SUCCESS);
            raw.stream.write_all(&bytes).expect("the socket takes this much");
            raw.stream.sock
        };
        held.push_back(match connections % 5 {
            0 => dial(address),
            1 => Raw::greet(dial_tls(address, tls), DATA).stream.sock,
            2 => opened([header(DATA, 60 << 20), request(6, 0, &[0, 0, 0, 1]), vec![0; 200_000]].concat()),
            3 => opened(frame(DATA, &record_list(0, 0, 256)).repeat(200)),
            _ => opened(header(b'?', 9)),
        });
        connections += 1;
        if held.len() > HELD {
            held.swap_remove_back(fastrand::usize(..HELD));
        }
    }
    connections
}

fn main() -> galop::Result<()> {
    let seconds = std::env::args().find_map(|argument| argument.parse().ok()).unwrap_or(60).min(86_400);
    let directory = common::scratch();
    let node = Served::start(&mut serve(directory.path(), &[]));
    let (address, tls) = (node.data, tls_for(directory.path(), &rustls::version::TLS13));
    block_on(async {
        options().connect_admin(node.admin).await?.assign(0..PARTITIONS).await?;
        let log = options().connect(address).await?.session(0, SessionId(1));
        log.append(TransactionId(0), (0..256).map(|_| vec![7; 1000])).await
    })?;

    println!("round  connections  resident MiB  descriptors");
    let (mut connections, mut samples) = (0, Vec::new());
    for round in 1..=ROUNDS {
        let until = Instant::now() + Duration::from_secs(seconds) / ROUNDS as u32;
        connections += scope(|scope| {
            let workers = [1, 2].map(|partition| scope.spawn(move || work(address, partition, until)));
            let troubled = trouble(address, &tls, until);
            workers.into_iter().try_fold(troubled, |sum, worker| Ok(sum + worker.join().expect("it ran")?))
                as galop::Result<u64>
        })?;
        sleep(Duration::from_secs(1));
        let descriptors =
            std::fs::read_dir(format!("/proc/{}/fd", node.process.0.id())).map_or(0, Iterator::count);
        let resident_bytes = node.memory_bytes("VmRSS");
        println!(
            "{round:>5}{connections:>13}{:>14.1}{descriptors:>13}",
            resident_bytes as f64 / f64::from(1 << 20)
        );
        samples.push((resident_bytes, descriptors));
    }
    println!("peak resident: {} MiB", node.memory_bytes("VmHWM") >> 20);
    assert!(node.get("/metrics/prometheus").contains("galop_connections 0\n"), "connections are left");
    let most = |samples: &[(u64, usize)]| samples.iter().fold((0, 0), |a, b| (b.0.max(a.0), b.1.max(a.1)));
    let (early, late) = (most(&samples[..ROUNDS / 2]), most(&samples[ROUNDS / 2..]));
    assert!(late.0 <= early.0 + SLACK_BYTES && late.1 <= early.1, "it grew from {early:?} to {late:?}");
    node.stop();
    Ok(())
}
