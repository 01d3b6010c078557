//! `galop admin` and `galop load`.

use std::process::Command;
use std::time::Duration;

use futures_util::future::{Either, select};
use galop::client::copy_partition;
use galop::{SessionId, TransactionId, block_on};
use hdrhistogram::serialization::interval_log::{IntervalLogIterator, LogEntry};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::common::{Run, scratch};
use crate::served::{KEY, Served, command, serve};

fn tool(name: &str, args: &str, node: std::net::SocketAddr) -> Command {
    let mut tool = command(&[name]);
    tool.args(args.split_whitespace()).args(["--plain", "--node", &node.to_string()]);
    tool.env("GALOP_KEY", KEY).env("GALOP_PARTITIONS", "4");
    tool
}

fn admin(node: &Served, args: &str) -> Command {
    tool("admin", args, node.admin)
}

fn load(node: &Served, args: &str) -> Command {
    tool("load", &format!("{args} --json --admin-port {}", node.admin.port()), node.data)
}

fn listed(node: &Served) -> Value {
    admin(node, "list --json").run().exits(0).json()["partitions"].clone()
}

#[test]
fn admin_lists_assigns_toggles_and_unassigns() {
    let directory = scratch();
    let node = Served::start(&mut serve(directory.path(), &["--plain"]));
    admin(&node, "assign 2-4").run().exits(1).says("no partition 4");
    assert_eq!(listed(&node), json!([]));
    admin(&node, "assign 0,2-3").run().exits(0);
    let log = node.client().session(2, SessionId(5));
    block_on(log.append(TransactionId(0), ["a", "b"])).unwrap();
    block_on(log.set_low_water_mark(TransactionId(9))).unwrap();
    admin(&node, "set 2 --available false --writable false").run().exits(0);
    admin(&node, "set 2").run().exits(2);
    admin(&node, "set 1 --readable false").run().exits(1).says("not assigned");
    let expected = json!({"partition": 2, "available": false, "readable": true, "writable": false, "failed": false,
        "session": 5, "low_water_mark": 9, "local_low_water_mark": 1, "max_id": 1, "fence": 5});
    assert_eq!(listed(&node)[1], expected);
    let table = admin(&node, "list").run().exits(0);
    assert_eq!(
        table.text().lines().nth(2).unwrap().split_whitespace().collect::<Vec<_>>().join(" "),
        "2 no yes no no 5 9 1 1"
    );
    // A server that tries the unavailable partition raises its fence, and locks out no offline request.
    block_on(node.client().session(2, SessionId(8)).last_id()).unwrap_err();
    admin(&node, "list").run().exits(0).says("partition 2 has its fence at session 8");
    assert_eq!(
        block_on(node.client().offline_session(2, SessionId(5)).last_id()).unwrap(),
        Some(TransactionId(1))
    );
    let fenced = block_on(log.last_id()).unwrap_err();
    assert!(matches!(
        fenced,
        galop::Error::Remote { kind: galop::RemoteKind::Fenced { fence: SessionId(8), .. }, .. }
    ));
    assert!(admin(&node, "metrics").run().exits(0).json()["gauges"].is_object());

    for (unassign, max_id) in [("unassign 2", json!(1)), ("unassign 2 --delete", json!(null))] {
        admin(&node, unassign).run().exits(0);
        assert_eq!(listed(&node).as_array().unwrap().len(), 2);
        admin(&node, "assign 2").run().exits(0);
        assert_eq!(listed(&node)[1]["max_id"], max_id);
    }
}

#[test]
fn copy_stops_at_the_mark_resumes_and_refuses_another_history() {
    let directories = [scratch(), scratch()];
    let [source, node] = directories.each_ref().map(|directory| Served::assigned(directory.path(), &[]));
    let (log, from, to, data) =
        (source.client().session(1, SessionId(1)), source.admin(), node.admin(), node.client());
    block_on(log.append(TransactionId(0), (0..5000).map(|id| format!("record {id}")))).unwrap();
    block_on(log.set_low_water_mark(TransactionId(4999))).unwrap();
    block_on(log.append(TransactionId(5000), ["uncommitted"])).unwrap();
    block_on(data.session(1, None).append(TransactionId(0), ["stale"])).unwrap();
    let copy = |id| {
        admin(&node, &format!("copy {id} --from {} --data-port {}", source.admin, node.data.port())).run()
    };
    copy(1).exits(1).says("is available");
    admin(&node, "set 0-3 --available false").run().exits(0);

    let (sender, mut reached) = tokio::sync::watch::channel(0);
    let copying = Box::pin(copy_partition(1, &from, &to, &data, |progress| _ = sender.send(progress.next.0)));
    assert!(matches!(
        block_on(select(Box::pin(reached.wait_for(|&next| next > 0)), copying)),
        Either::Left(_)
    ));
    let resumed = copy(1).exits(0);
    assert!(resumed.text().ends_with("the next id is 5000\n") && !resumed.text().contains("copied 5000"));
    assert!(copy(1).exits(0).text().contains("copied 0 records"));
    let all = |admin: &galop::client::AdminClient, most| {
        block_on(admin.read_batch(1, TransactionId(0), most)).unwrap()
    };
    assert!(all(&to, 9999) == all(&from, 5000));

    block_on(async {
        data.offline_session(2, None).append(TransactionId(0), ["unmarked"]).await.unwrap();
        for (log, data) in
            [(source.client().session(3, None), "theirs"), (data.offline_session(3, None), "ours")]
        {
            log.append(TransactionId(0), [data]).await.unwrap();
            log.set_low_water_mark(TransactionId(0)).await.unwrap();
        }
    });
    copy(2).exits(1).says("nothing to copy");
    copy(3).exits(1).says("differ in record 0");
    assert_eq!([&listed(&node)[2]["max_id"], &listed(&node)[3]["max_id"]], [0, 0]);
}

#[test]
fn load_reports_verifies_and_logs_what_it_did() {
    let directory = scratch();
    let (node, log) = (Served::assigned(directory.path(), &[]), directory.path().join("run.hdr"));
    let args =
        "--seconds 0.5 --partition 1-2 --connections 3 --batch 5 --depth 4 --record-size 1k --read-share 0.5";
    let report = load(&node, args).arg("--verify").arg("--hdr-log").arg(&log).run().exits(0).json();
    let held = |id: usize| listed(&node)[id]["max_id"].as_u64().map_or(0, |id| id + 1);
    assert_eq!((held(0), held(3)), (0, 0));
    assert_eq!([&report["append"]["records"], &report["verified_records"]], [held(1) + held(2); 2]);
    assert!(report["read"]["records"].as_u64() > Some(0) && report["append"]["p50_us"].as_f64() > Some(0.0));
    assert_eq!(block_on(node.admin().read_batch(1, TransactionId(0), 1)).unwrap()[0].data.len(), 1024);

    let log = std::fs::read(log).unwrap();
    let count = |entry| match entry {
        LogEntry::Interval(interval) if interval.tag().unwrap().as_str() == "append" => {
            let bytes =
                base64::Engine::decode(&base64::prelude::BASE64_STANDARD, interval.encoded_histogram());
            hdrhistogram::serialization::Deserializer::new()
                .deserialize::<u64, _>(&mut &bytes.unwrap()[..])
                .unwrap()
                .len()
        }
        _ => 0,
    };
    assert_eq!(
        IntervalLogIterator::new(&log).map(Result::unwrap).map(count).sum::<u64>(),
        report["append"]["requests"]
    );
    load(&node, "--partition 0 --connections 2").run().exits(1).says("more than the 1 partitions");
    load(&node, "--batch 1000 --record-size 1MiB").run().exits(2);
}

#[test]
fn load_neither_truncates_nor_fences_unless_told_to() {
    let directory = scratch();
    let node = Served::assigned(directory.path(), &[]);
    let log = node.client().session(2, SessionId(3));
    block_on(log.append(TransactionId(0), ["precious"])).unwrap();
    block_on(log.set_low_water_mark(TransactionId(0))).unwrap();
    let first = || block_on(log.read(TransactionId(0))).map(|record| record.unwrap().data);
    load(&node, "--seconds 0.05 --session 9").run().exits(1).says("partition 2 holds records");
    assert_eq!(listed(&node)[0]["max_id"], json!(null));
    load(&node, "--seconds 0.05 --append --verify").run().exits(0);
    assert_eq!(first().unwrap(), "precious");
    load(&node, "--seconds 0.05 --truncate --verify").run().exits(0);
    assert_ne!(first().unwrap(), "precious");
    load(&node, "--seconds 0.05 --append --session 9").run().exits(0);
    assert!(first().unwrap_err().to_string().contains("fenced"));
}

fn wait_for_records(node: &Served) {
    let admin = node.admin();
    let has_records = || block_on(admin.read_batch(0, TransactionId(3), 1)).unwrap().len() == 1;
    assert!((0..3000).any(|_| has_records() || (std::thread::sleep(Duration::from_millis(10)), false).1));
}

#[test]
fn at_a_fixed_rate_a_pause_counts_against_every_request_that_fell_due_in_it() {
    let directory = scratch();
    let node = Served::assigned(directory.path(), &[]);
    let running = load(&node, "--partition 0 --rate 100 --depth 1 --seconds 3").spawn().unwrap();
    wait_for_records(&node);
    kill_process(Pid::from_child(&node.process.0), Signal::STOP).unwrap();
    std::thread::sleep(Duration::from_secs(1));
    kill_process(Pid::from_child(&node.process.0), Signal::CONT).unwrap();
    let report: Value = serde_json::from_slice(&running.wait_with_output().unwrap().stdout).unwrap();
    assert_eq!(
        report["append"]["requests"].as_u64().unwrap() + report["unsent_requests"].as_u64().unwrap(),
        300
    );
    // Counted from when it was sent, only one request would be slow.
    assert!(report["append"]["p90_us"].as_f64() > Some(300_000.0), "{report}");
}

#[test]
fn verify_waits_for_a_killed_node_and_tells_whether_anything_was_lost() {
    for is_erased in [false, true] {
        let directory = scratch();
        let node = Served::assigned(directory.path(), &[]);
        let running = load(&node, "--partition 0 --depth 2 --seconds 60 --verify").spawn().unwrap();
        wait_for_records(&node);
        let port = node.data.port().to_string();
        drop(node);
        if is_erased {
            std::fs::remove_dir_all(directory.path().join("0")).unwrap();
            // With the inventory the node itself would tell of the loss.
            std::fs::remove_file(directory.path().join("galop.inventory")).unwrap();
        }
        let mut again =
            command(&["serve", "--plain", "--port", &port, "--admin-port", "0", "--http-port", "0"]);
        let _node = Served::start(again.arg("--dir").arg(directory.path()));
        let ended = running.wait_with_output().unwrap();
        let report: Value = serde_json::from_slice(&ended.stdout).unwrap();
        assert!(ended.status.code() == Some(1) && report["error"].is_string());
        assert_eq!(
            String::from_utf8_lossy(&ended.stderr).contains("record 0 of partition 0 is missing"),
            is_erased
        );
        assert_eq!(report["verified_records"] == report["append"]["records"], !is_erased);
    }
}
