//! `galop serve`: starting, HTTP and stopping.

use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;

use galop::{SessionId, TransactionId, block_on};
use serde_json::{Value, json};

use crate::common::{GALOP, Run, json_fixture, piped, scratch, sha256, unpack};
use crate::served::{FREE_PORTS, KEY, Served, command, serve};

#[test]
fn bare_serve_prints_commands_that_work_also_after_a_restart() {
    let directory = scratch();
    let home = directory.path().join("it's here");
    std::fs::create_dir(&home).unwrap();
    let mut certificates = Vec::new();
    for (flag, max_id) in [("", "null"), ("--append", "\"max_id\": ")] {
        let mut node = Served::start(command(&["serve"]).args(FREE_PORTS).current_dir(&home));
        assert!([node.data, node.admin, node.http.unwrap()].iter().all(|address| address.ip().is_loopback()));
        let printed = BufReader::new(node.process.0.stdout.take().unwrap()).lines().skip(2).take(2);
        let printed: Vec<_> = printed.map(|line| line.unwrap().replacen("galop", GALOP, 1)).collect();
        let shell = |line: String| piped("sh").args(["-c", &line]).run().exits(0);
        assert!(shell(format!("{} --json", printed[0])).text().contains(max_id));
        assert!(shell(format!("{} --seconds 0.1 --verify {flag}", printed[1])).text().contains("unchanged"));
        certificates.push(std::fs::read_to_string(home.join("galop-data/galop-certificate.pem")).unwrap());
        let key = printed[0].split_whitespace().skip_while(|&word| word != "--key").nth(1).unwrap();
        assert!(!node.stop().contains(key));
    }
    assert!(certificates[0] == certificates[1] && !certificates[0].contains("PRIVATE"));
    let identity = std::fs::metadata(home.join("galop-data/galop-identity.pem")).unwrap();
    assert_eq!(identity.permissions().mode() & 0o077, 0);
}

#[test]
fn it_serves_a_directory_that_waltz_wrote() {
    let (directory, expected) =
        (unpack("waltz/scripted.store.tar.gz"), json_fixture("waltz/scripted.expected.json"));
    let node = Served::start(&mut serve(&directory.path().join("store"), &["--plain"]));
    let states = block_on(node.admin().partitions()).unwrap();
    assert_eq!(states.len(), 3);
    for state in states {
        let expected = &expected["assigned"][state.id.to_string()];
        let log = node.client().session(state.id, state.session_info.session);
        let records = block_on(log.read_batch(TransactionId(0), usize::MAX)).unwrap();
        let data: Vec<u8> = records.iter().flat_map(|record| record.data.to_vec()).collect();
        assert_eq!(
            (json!(sha256(&data)), json!(state.last_id.unwrap().0)),
            (expected["data_sha256"].clone(), expected["max_id"].clone())
        );
    }
}

#[test]
fn a_wrong_key_a_second_node_and_a_taken_port_are_refused_by_name() {
    let (directory, other) = (scratch(), scratch());
    let node = Served::assigned(directory.path(), &[]);
    serve(directory.path(), &[]).run().exits(1).says("locked");
    let port = node.data.port().to_string();
    let mut second = command(&["serve", "--port", &port, "--admin-port", "0", "--http-port", "0"]);
    second.current_dir(&other).run().exits(1).says(&format!("cannot listen on {}", node.data));
    node.stop();
    let mut wrong = command(&["serve", "--key", &KEY.replace('6', "7"), "--dir"]);
    wrong.arg(directory.path()).args(FREE_PORTS).run().exits(1).says("another key");
}

/// The keys of every object within, without the values.
fn shape(value: &Value) -> Value {
    match value {
        Value::Object(fields) => fields.iter().map(|(key, value)| (key.clone(), shape(value))).collect(),
        _ => Value::Null,
    }
}

#[test]
fn http_has_waltzs_paths_and_prometheus_metrics() {
    let directory = scratch();
    let node = Served::assigned(directory.path(), &[]);
    let log = node.client().session(0, SessionId(8));
    block_on(log.append(TransactionId(0), ["a", "b", "c"])).unwrap();
    block_on(log.set_low_water_mark(TransactionId(5))).unwrap();
    let json = |path| serde_json::from_str::<Value>(&node.get(path)).unwrap();
    assert_eq!(node.get("/ping"), "pong\n");
    assert_eq!(json("/health?pretty=true")["storage-health-check"]["healthy"], true);
    assert_eq!(json("/buildinfo"), json!({"service_name": "galop", "version": env!("CARGO_PKG_VERSION")}));

    let (metrics, waltz) = (json("/metrics"), json_fixture("waltz/admin-metrics.json"));
    for (section, theirs) in waltz.as_object().unwrap() {
        for (name, metric) in theirs.as_object().into_iter().flatten() {
            assert_eq!(shape(&metrics[section][name]), shape(metric), "{name}");
        }
        assert!(
            theirs
                .as_array()
                .into_iter()
                .flatten()
                .all(|id| metrics[section].as_array().unwrap().contains(id))
        );
    }
    let gauge = |name: &str| metrics["gauges"][format!("waltz-storage.partition-0.{name}")]["value"].clone();
    let names = ["session-id", "low-water-mark", "local-low-water-mark", "flags", "max-transaction-id"];
    assert_eq!(names.map(gauge), [8, 5, 2, 5, 2]);
    assert_eq!(metrics["counters"]["waltz-storage.partition-0.set-low-water-mark-request"]["count"], 1);

    let scraped =
        node.http("GET /metrics HTTP/1.1\r\nAccept: application/openmetrics-text;version=1.0.0,*/*;q=0.1");
    for text in [scraped, node.get("/metrics/prometheus")] {
        for line in [
            "galop_commit_seconds_count 1\n",
            "galop_commit_group_records_sum 3.0\n",
            "galop_queue_depth{partition=\"3\"} 0\n",
            "galop_io_mode_info{io_uring=",
            "galop_disk_errors_total 0\n",
            "galop_requests_total{partition=\"0\",type=\"append\"} 1\n",
        ] {
            assert!(text.contains(line), "no {line} in {text}");
        }
    }
    assert!(node.http("HEAD /ping HTTP/1.0").ends_with("\r\n\r\n"));
    let endless = format!("GET /ping HTTP/1.1\r\nCookie: {}", "x".repeat(40_000));
    for (head, status) in
        [("GET /no HTTP/1.1", 404), ("POST /ping HTTP/1.1", 405), ("\0", 400), (&endless, 431)]
    {
        assert!(node.http(head).starts_with(&format!("HTTP/1.1 {status}")));
    }
}

#[test]
fn sigterm_under_load_exits_0_and_the_log_ends_at_the_last_acknowledged_record() {
    let directory = scratch();
    let node = Served::assigned(directory.path(), &[]);
    let log = node.client().session(0, None);
    block_on(log.append(TransactionId(0), ["first"])).unwrap();
    let writer = std::thread::spawn(move || {
        (1..).find(|&id| block_on(log.append(TransactionId(id), ["more"])).is_err())
    });
    node.stop();
    let node = Served::assigned(directory.path(), &[]);
    let last_id = block_on(node.client().session(0, None).last_id()).unwrap().unwrap();
    assert_eq!(writer.join().unwrap(), Some(last_id.0 + 1));
}
