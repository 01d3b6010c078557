//! The other commands on a broker's directory.

use std::path::Path;

use serde_json::json;

use crate::common::{Run, edit, files, galop, scratch};
use crate::served::Served;

const GROUP: &str = "a \"group\"\n\u{1b}[2J";

/// A running broker with three orders and one note, and a group that has read one order.
fn filled(directory: &Path) -> Served {
    let broker = Served::start(directory, &[]);
    let mut client = broker.connect();
    for (topic, value) in [("orders", "first"), ("notes", "note"), ("orders", "second"), ("orders", "third")]
    {
        client.create(topic).produce(topic, value.as_bytes()).unwrap();
    }
    client.commit(GROUP, "orders", 1);
    broker
}

#[test]
fn read_dump_and_inspect_show_topics_beside_the_broker_and_after_its_death() {
    let scratch = scratch();
    let run = |command, flags: &[&str]| galop(command, scratch.path(), flags).run();
    for broker in [Some(filled(scratch.path())), None] {
        assert_eq!(run("read", &["--topic", "orders"]).exits(0).text(), "first\nsecond\nthird\n");
        assert_eq!(run("read", &["--topic", "orders", "--last", "1"]).exits(0).text(), "third\n");
        run("read", &[]).exits(2).says("notes, orders");
        run("read", &["--topic", "order"]).exits(1).says("notes, orders");
        let row = run("dump", &["--topic", "notes"]).exits(0).json();
        assert_eq!(
            [&row["offset"], &row["key"], &row["value"]],
            [&json!(0), &json!(null), &json!("bm90ZQ==")]
        );
        let offsets = json!([{"topic": "orders", "partition": 0, "offset": 1, "lag": 2}]);
        assert_eq!(
            run("inspect", &["--json"]).exits(0).json()["groups"],
            json!([{"name": GROUP, "offsets": offsets}])
        );
        let shown = run("inspect", &[]).exits(0);
        assert!(shown.text().contains("orders") && !shown.text().contains('\u{1b}'), "{}", shown.text());
        drop(broker);
    }
}

#[test]
fn a_backup_of_a_running_broker_is_a_broker() {
    let scratch = scratch();
    let (original, copy) = (scratch.path().join("original"), scratch.path().join("copy"));
    let _broker = filled(&original);
    galop("backup", &original, &[copy.to_str().unwrap()]).run().exits(0);
    galop("verify", &copy, &[]).run().exits(0);
    assert_eq!(galop("inspect", &copy, &["--json"]).run().json()["groups"][0]["offsets"][0]["lag"], 2);
    let restored = Served::start(&copy, &[]);
    assert_eq!(restored.connect().produce("orders", b"fourth"), Ok(3));
    assert_eq!(restored.connect().values("orders", 1).unwrap(), ["second", "third", "fourth"]);
}

#[test]
fn a_damaged_record_is_an_error_for_its_topic_alone_and_a_backup_mends_it() {
    let scratch = scratch();
    let (original, copy) = (scratch.path().join("original"), scratch.path().join("copy"));
    filled(&original).stop();
    galop("backup", &original, &[copy.to_str().unwrap()]).run().exits(0);
    for (path, bytes) in files(&original) {
        let is_segment = path.extension().is_some_and(|extension| extension == "seg");
        if let Some(at) = memchr::memmem::find(&bytes, b"second").filter(|_| is_segment) {
            edit(original.join(path), |bytes| bytes[at] ^= 1);
        }
    }
    assert_ne!(galop("verify", &original, &[]).run().code, Some(0));
    let broker = Served::start(&original, &[]);
    assert_eq!(broker.connect().values("orders", 0).unwrap(), ["first"]);
    assert_eq!(broker.connect().values("orders", 1), Err(2));
    assert_eq!(broker.connect().values("notes", 0).unwrap(), ["note"]);
    broker.stop();
    galop("repair", &original, &["--from-backup", copy.to_str().unwrap(), "--apply"]).run().exits(0);
    assert_eq!(
        Served::start(&original, &[]).connect().values("orders", 0).unwrap(),
        ["first", "second", "third"]
    );
}
