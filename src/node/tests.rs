//! The node on a simulated disk that fails, fills and hangs.

use std::pin::pin;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{sleep, timeout};

use super::{Node, Options};
use crate::client::{self, Client, Session};
use crate::disk::sim::{Crash, Operation, SimDisk};
use crate::runtime::sim::threaded;
use crate::{SessionId, TransactionId, log};

const MOMENT: Duration = Duration::from_millis(100);

async fn start(sim: &SimDisk) -> Node {
    let store = log::Options::new().engine(threaded(sim)).partitions(2);
    Options::new().store(store).plain(true).port(0).admin_port(0).http_port(0).open("/store").await.unwrap()
}

fn options(node: &Node) -> client::Options {
    client::Options::new(node.store().key(), 2).plain()
}

async fn connect(node: &Node) -> Client {
    options(node).connect(node.address()).await.unwrap()
}

/// Session 1 on partition 0, with record 0 appended.
async fn writer(node: &Node) -> Session {
    let log = connect(node).await.session(0, SessionId(1));
    log.append(TransactionId(0), ["first"]).await.unwrap();
    log
}

async fn get(node: &Node, path: &str) -> String {
    let (mut stream, mut response) =
        (tokio::net::TcpStream::connect(node.http_address().unwrap()).await.unwrap(), String::new());
    stream.write_all(format!("GET {path} HTTP/1.1\r\n\r\n").as_bytes()).await.unwrap();
    stream.read_to_string(&mut response).await.unwrap();
    response
}

/// Queues the records 1 to 50 behind a write that hangs, and returns once the node has them all.
async fn hang_appends(sim: &SimDisk, log: &Session) -> Vec<crate::Pending<()>> {
    sim.pause(Some(Operation::Write));
    let mut pending = Vec::new();
    for id in 1..=50 {
        pending.push(log.submit(TransactionId(id), [format!("record {id}")]).await.unwrap());
    }
    // This is answered only after all that came before it on the connection was taken.
    log.read(TransactionId(0)).await.unwrap();
    pending
}

#[tokio::test]
async fn a_failed_write_fails_its_partition_and_the_health_check_until_a_restart() {
    let sim = SimDisk::new(1);
    let node = start(&sim).await;
    let log = writer(&node).await;
    assert!(get(&node, "/health").await.starts_with("HTTP/1.1 200"));

    sim.fail(Operation::Write, 0, libc::EIO);
    // The failing write may be that of the zeros ahead of the log, which the next append notices.
    let mut next = TransactionId(1);
    while log.append(next, [vec![7; 100_000]]).await.is_ok() {
        next = next.next();
        assert!(next.0 < 10);
    }
    let refused = log.append(next, ["refused"]).await.unwrap_err().to_string();
    assert!(refused.contains("stopped until it is reopened"), "{refused}");
    let health = get(&node, "/health").await;
    assert!(health.starts_with("HTTP/1.1 500") && health.contains(r#""healthy":false"#), "{health}");
    assert!(health.contains("partition 0 has failed"), "{health}");
    let metrics = get(&node, "/metrics/prometheus").await;
    assert!(metrics.contains("galop_disk_errors_total 1\n"), "{metrics}");
    assert!(metrics.contains("galop_partition_failed{partition=\"0\"} 1\n"), "{metrics}");
    let states =
        options(&node).connect_admin(node.admin_address()).await.unwrap().partitions().await.unwrap();
    assert_eq!((states[0].failed, states[1].failed), (true, false));

    assert_eq!(log.read(TransactionId(0)).await.unwrap().unwrap().data, "first");
    connect(&node).await.session(1, SessionId(1)).append(TransactionId(0), ["elsewhere"]).await.unwrap();
    assert!(node.close().await.is_err());

    let node = start(&sim).await;
    assert!(get(&node, "/health").await.starts_with("HTTP/1.1 200"));
    assert!(connect(&node).await.session(0, SessionId(1)).last_id().await.unwrap() >= next.previous());
}

#[tokio::test]
async fn a_full_disk_fails_appends_but_not_reads_and_they_resume_with_room() {
    let sim = SimDisk::new(2);
    let node = start(&sim).await;
    let (log, large) = (writer(&node).await, vec![7; 3 << 20]);
    sim.set_free_bytes(Some(0));
    let (full, behind) =
        tokio::join!(log.append(TransactionId(1), [&large]), log.append(TransactionId(2), ["behind"]));
    assert!(full.unwrap_err().to_string().contains("no space left"));
    assert!(behind.is_err());
    assert_eq!(log.read_batch(TransactionId(0), 10).await.unwrap().len(), 1);
    assert!(get(&node, "/health").await.starts_with("HTTP/1.1 200"));
    node.close().await.unwrap();

    let node = start(&sim).await;
    let log = connect(&node).await.session(0, SessionId(1));
    assert!(log.append(TransactionId(1), [&large]).await.is_err());
    sim.set_free_bytes(None);
    log.append(TransactionId(1), [&large]).await.unwrap();
    assert_eq!(log.read(TransactionId(1)).await.unwrap().unwrap().data, large);
}

#[tokio::test]
async fn a_new_session_waits_for_older_appends_and_its_answer_stays_true() {
    let sim = SimDisk::new(3);
    let node = start(&sim).await;
    let (old, new) = (writer(&node).await, connect(&node).await.session(0, SessionId(2)));
    let pending = hang_appends(&sim, &old).await;
    let mut last_id = pin!(new.last_id());
    assert!(timeout(MOMENT, last_id.as_mut()).await.is_err());
    sim.pause(None);
    assert_eq!(last_id.await.unwrap(), Some(TransactionId(50)));
    futures_util::future::try_join_all(pending).await.unwrap();
    assert!(old.append(TransactionId(51), ["late"]).await.unwrap_err().to_string().contains("fenced"));

    // Both the records and the fence were durable by the time of that answer.
    sim.restart(Crash::Power);
    let node = start(&sim).await;
    let client = connect(&node).await;
    assert!(client.session(0, SessionId(1)).last_id().await.unwrap_err().to_string().contains("fenced"));
    assert_eq!(client.session(0, SessionId(2)).last_id().await.unwrap(), Some(TransactionId(50)));
}

#[tokio::test]
async fn pipelined_appends_share_group_commits() {
    let sim = SimDisk::new(4);
    let node = start(&sim).await;
    let pending = hang_appends(&sim, &writer(&node).await).await;
    sim.pause(None);
    futures_util::future::try_join_all(pending).await.unwrap();
    let metrics = get(&node, "/metrics/prometheus").await;
    assert!(metrics.contains("galop_commit_group_records_sum 51.0\n"), "{metrics}");
    assert!(
        [2, 3].iter().any(|groups| metrics.contains(&format!("galop_commit_group_records_count {groups}\n")))
    );
}

#[tokio::test]
async fn the_appends_of_a_client_that_vanishes_are_whole_and_nothing_of_it_stays() {
    let sim = SimDisk::new(5);
    let node = start(&sim).await;
    // Its connection dies with its runtime.
    let vanish = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async { hang_appends(&sim, &writer(&node).await).await })
    };
    let pending = std::thread::scope(|scope| scope.spawn(vanish).join().unwrap());
    assert!(pending.into_iter().all(|pending| pending.now_or_never().unwrap().is_err()));
    sim.pause(None);
    let emptied = async {
        while !get(&node, "/metrics/prometheus").await.contains("galop_connections 0\n") {
            sleep(MOMENT / 10).await;
        }
    };
    timeout(Duration::from_secs(20), emptied).await.unwrap();
    assert!(get(&node, "/metrics/prometheus").await.contains("galop_queue_depth{partition=\"0\"} 0\n"));
    let records =
        connect(&node).await.session(0, SessionId(1)).read_batch(TransactionId(1), 99).await.unwrap();
    assert!(records.iter().map(|record| record.data.clone()).eq((1..=50).map(|id| format!("record {id}"))));
}

#[tokio::test]
async fn closing_answers_what_was_taken() {
    let sim = SimDisk::new(6);
    let node = start(&sim).await;
    let pending = hang_appends(&sim, &writer(&node).await).await;
    let mut closing = pin!(node.close());
    assert!(timeout(MOMENT, closing.as_mut()).await.is_err());
    sim.pause(None);
    futures_util::future::try_join_all(pending).await.unwrap();
    closing.await.unwrap();
    assert!(options(&node).connect(node.address()).await.is_err());
}
