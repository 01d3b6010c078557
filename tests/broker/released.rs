//! A broker's directory that a released version wrote. The other kinds of storage are in `tests/released/`.

use serde_json::json;

use crate::common::{Run, galop, unpack};
use crate::served::Served;

/// An idempotent producer wrote ten orders to two partitions, a group committed an offset, and another topic
/// was deleted.
#[test]
fn the_directory_of_0_1_1_opens_whole() {
    let unpacked = unpack("released/0.1.1/broker.tar.gz");
    let directory = unpacked.path().join("store");
    let broker = Served::start(&directory, &[]);
    assert_eq!(broker.connect().produce("orders", b"next"), Ok(5));
    broker.stop();

    galop("verify", &directory, &[]).run().exits(0);
    let summary = galop("inspect", &directory, &["--json"]).run().exits(0).json();
    let offsets = json!([{"topic": "orders", "partition": 0, "offset": 3, "lag": 3}]);
    assert_eq!(summary["groups"], json!([{"name": "billing", "offsets": offsets}]));
    assert_eq!(summary["topics"].as_array().unwrap().len(), 1);
    assert_eq!(summary["topics"][0]["settings"], json!({"retention.bytes": "1000000000"}));

    let read = |partition| {
        galop("read", &directory, &["--topic", "orders", "--partition", partition])
            .run()
            .exits(0)
            .text()
            .to_owned()
    };
    assert_eq!(read("0"), "order 0\norder 2\norder 4\norder 6\norder 8\nnext\n");
    assert_eq!(read("1"), "order 1\norder 3\norder 5\norder 7\norder 9\n");
    let dump = galop("dump", &directory, &[]).run().exits(0);
    let first: serde_json::Value = serde_json::from_str(dump.text().lines().next().unwrap()).unwrap();
    assert_eq!(
        [&first["key"], &first["headers"], &first["timestamp"]],
        [&json!("a2V5IDA="), &json!([{"key": "h", "value": "dg=="}]), &json!(1_700_000_000_000_u64)]
    );
}
