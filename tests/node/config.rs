//! Waltz's YAML file. Nothing here reaches a ZooKeeper.

use std::net::TcpListener;
use std::path::Path;
use std::process::Command;

use galop::{TransactionId, block_on};

use crate::common::{Run, files, scratch};
use crate::served::{KEY, Served, command};

const FLAT: &str = "\
# A comment: café
storage.directory: données
storage.port: 0
storage.admin.port: 0
storage.jetty.port: 0
storage.segment.size.threshold: 200
storage.segment.cache.capacity: 2
";

const NESTED: &str = "---
storage:
  directory: 'données'
  port: &free 0
  admin: {port: *free}
  jetty.port: '0'
  segment:
    size.threshold: \"200\"
";

/// `galop serve` with this file, in `home`.
pub fn serve_file(home: &Path, file: impl AsRef<[u8]>) -> Command {
    std::fs::write(home.join("storage.yml"), file).unwrap();
    let mut serve = command(&["serve", "storage.yml", "--bind", "127.0.0.1"]);
    serve.current_dir(home);
    serve
}

fn keyed(home: &Path, file: impl AsRef<[u8]>) -> Command {
    let mut serve = serve_file(home, file);
    serve.args(["--key", KEY, "--partitions", "4", "--plain"]);
    serve
}

fn segments_after_three_appends(node: Served, directory: &Path) -> usize {
    block_on(node.admin().assign([0])).unwrap();
    block_on(node.client().session(0, None).append(TransactionId(0), [&[7; 100]; 3])).unwrap();
    files(directory).keys().filter(|path| path.extension() == Some("seg".as_ref())).count()
}

#[test]
fn the_file_reads_the_same_however_it_was_saved() {
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
    let windows = format!("\u{feff}{}", FLAT.replace('\n', "\r\n"));
    for file in [
        FLAT.into(),
        NESTED.into(),
        FLAT.replace(": 0", ": \"0\"").replace(": 200", ": '200'").into(),
        FLAT.replace('\n', "\r").into(),
        FLAT.replace(": ", ":\u{a0}").into(),
        [b"# caf\xe9\n", FLAT.as_bytes()].concat(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(FLAT, u16::to_le_bytes),
        windows.clone().into(),
    ] {
        let home = scratch();
        let node = Served::start(&mut keyed(home.path(), file));
        assert!(node.http.is_some() && node.warnings().all(|warning| warning["key"].is_null()));
        assert_eq!(segments_after_three_appends(node, &home.path().join("données")), 3);
    }
}

#[test]
fn flags_override_the_file() {
    let home = scratch();
    let node = Served::start(keyed(home.path(), FLAT).args(["--dir", "other", "--segment-size", "1MB"]));
    assert_eq!(segments_after_three_appends(node, &home.path().join("other")), 1);
    assert!(!home.path().join("données").exists());
}

#[test]
fn unknown_and_unsupported_keys_are_named_but_not_their_values() {
    let home = scratch();
    let extra = "storage.graphite.hostname: h\nstorage.ssl.keyStore.pasword: hunter2\n\"x\\ny\": [1]\n";
    let node = Served::start(&mut keyed(home.path(), FLAT.replace("storage.jetty.port: 0\n", extra)));
    let named =
        node.warnings().filter_map(|warning| Some((warning["key"].as_str()?, warning["message"].as_str()?)));
    let named: Vec<_> = named.map(|(key, message)| (key, message.contains("unknown"))).collect();
    assert_eq!(
        named,
        [("storage.graphite.hostname", false), ("storage.ssl.keyStore.pasword", true), ("x\ny", true)]
    );
    assert_eq!(node.http, None);
    let log = node.stop();
    assert!(!log.contains("hunter2") && !log.contains(KEY));
}

#[test]
fn a_misspelt_trust_store_key_does_not_let_every_client_in() {
    let home = scratch();
    for key in
        ["storage.ssl.truststore.location", "storage.ssl.trusStore.location", "ssl.trustStore.location"]
    {
        let mut serve = serve_file(home.path(), format!("{key}: ca.jks\n{FLAT}"));
        serve.args(["--key", KEY]).run().exits(1).says(&format!("line 1: the key {key:?} is unknown"));
    }
    assert!(!home.path().join("données").exists());
    let others = "server.ssl.trustStore.location: ca.jks\nstorage.ssl.trustManager.algorithm: PKIX\n";
    let node = Served::start(serve_file(home.path(), format!("{others}{FLAT}")).args(["--key", KEY]));
    assert_eq!(node.warnings().filter(|warning| warning["key"].is_string()).count(), 2);
}

#[test]
fn a_bad_or_missing_value_is_an_error_that_names_it() {
    let home = scratch();
    for (old, new, said) in [
        ("storage.port: 0", "storage.port: 70000", "line 3: storage.port must be a port"),
        ("storage.port: 0", "storage.port:", "line 3: storage.port must be a port"),
        ("storage.port: 0", "storage.port: [1, 2]", "storage.port must be one value"),
        ("storage.port: 0", "storage.port: 010", "leading zero"),
        ("storage.port: 0", "", "storage.port is missing"),
        (
            "storage.port: 0",
            "storage.port: 0\nstorage: {port: 1}",
            "storage.port has two values, on lines 3 and 4",
        ),
        ("storage.port: 0", "storage.port: \"0", "storage.yml: line "),
        ("200", "-5", "storage.segment.size.threshold must be"),
        ("données", "~", "storage.directory must be"),
        ("# A", "storage.ssl.keyStore.type: BKS #", "storage.ssl.keyStore.type must be"),
        ("storage.port: 0", "storage.port 0", "line 4 or an earlier line is not valid YAML"),
        ("# A", "cluster.root: waltz #", "cluster.root must be"),
        ("# A", &format!("a: {} #", "[".repeat(100)), "line "),
    ] {
        keyed(home.path(), FLAT.replace(old, new)).run().exits(1).says(said);
    }
    keyed(home.path(), b"storage.port: 0\nstorage.directory: donn\xe9es\n")
        .run()
        .exits(1)
        .says("line 2 is not UTF-8");
    serve_file(home.path(), FLAT).run().exits(1).says("zookeeper.connectString is missing");
    assert_eq!(files(home.path()).len(), 1);
}

#[test]
fn a_directory_in_place_of_the_file_points_to_the_flag() {
    let home = scratch();
    command(&["serve"]).arg(home.path()).run().exits(1).says("not a configuration file").says("--dir");
    assert!(files(home.path()).is_empty());
}

#[test]
fn with_zookeeper_down_only_a_node_that_has_a_control_file_starts() {
    // It accepts connections, and never answers.
    let (home, zookeeper) = (scratch(), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = zookeeper.local_addr().unwrap();
    let file = format!(
        "{FLAT}zookeeper.connectString: {address}\nzookeeper.sessionTimeout: 1000\ncluster.root: /waltz\n"
    );
    serve_file(home.path(), &file).run().exits(1).says("cannot reach ZooKeeper").says("there is no store");
    Served::start(&mut keyed(home.path(), &file)).stop();

    let node = Served::start(serve_file(home.path(), &file).arg("--plain"));
    assert!(
        node.warnings().any(|warning| warning["message"].as_str().unwrap().contains("ZooKeeper is down"))
    );
    assert_eq!(block_on(node.admin().partitions()).unwrap(), []);
}
