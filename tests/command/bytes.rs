//! Records that are not lines, and input that is stored whole or not at all.

use serde_json::{Value, json};

use crate::common::{Run, galop, scratch};
use crate::numbered;

#[test]
fn any_log_takes_records_between_nuls_or_one_whole_input() {
    for format in ["waltz", "horaedb", "rocksdb"] {
        let (store, copy, every_byte) = (scratch(), scratch(), Vec::from_iter(0..=255));
        galop("append", store.path(), &["--format", format, "-0"])
            .feed(b"a\nb\0\0c")
            .exits(0)
            .says("3 records");
        assert_eq!(galop("read", store.path(), &["-0"]).run().exits(0).stdout, b"a\nb\0\0c\0");
        for input in [&every_byte[..], b""] {
            galop("append", store.path(), &["--whole"]).feed(input).exits(0).says("1 record ");
            assert_eq!(galop("read", store.path(), &["--last", "1"]).run().stdout, [input, b"\n"].concat());
        }
        let refused =
            galop("append", store.path(), &["--whole", "--max-record-size", "255"]).feed(&every_byte);
        refused.exits(1).says("stdin is over the record limit of 255 bytes");

        let dump = galop("dump", store.path(), &[]).run().exits(0).stdout;
        galop("append", copy.path(), &["--format", format, "--from-dump"])
            .feed(&dump)
            .exits(0)
            .says("5 records");
        let [original, copied] =
            [&store, &copy].map(|it| galop("read", it.path(), &["-0"]).run().exits(0).stdout);
        assert_eq!(copied, original);
    }
}

fn rows() -> Vec<Value> {
    let row = |(partition, header): (u32, i32)| json!({"partition": partition, "request_id": format!("{:032x}", header + 9), "header": header, "data": "AAr/"});
    [(0, 1), (2, -2), (2, 3)].map(row).into()
}

fn dumped(store: &std::path::Path) -> Vec<Value> {
    let kept = |row: Value| json!({"partition": row["partition"], "request_id": row["request_id"], "header": row["header"], "data": row["data"]});
    galop("dump", store, &[]).run().exits(0).json_lines().into_iter().map(kept).collect()
}

#[test]
fn a_dump_comes_back_with_its_fields_however_an_editor_saved_it() {
    let text: String = rows().iter().map(|row| format!("{row}\r\n")).collect();
    let marked = format!("\u{feff}{text}\r\n");
    let utf16 = |order: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(order).collect();
    for saved in
        [text.trim().into(), marked.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
    {
        let store = scratch();
        galop("append", store.path(), &["--from-dump"]).feed(&saved).exits(0).says("appended 3 records");
        assert_eq!(dumped(store.path()), rows());
    }
}

#[test]
fn a_bad_row_is_named_and_all_before_it_are_stored() {
    for (bad, cause) in [
        ("plain text", "not a JSON object"),
        (r#"{"data":"AAr/""#, "EOF"),
        (r#"{"id":3}"#, "missing field `data`"),
        (r#"{"data":"!"}"#, "not base64"),
        (r#"{"data":"AAr/","checksum":1}"#, "length or checksum"),
        (r#"{"data":"","request_id":"12"}"#, "32 hexadecimal digits"),
        (r#"{"data":"","partition":3}"#, "there is no partition 3"),
    ] {
        let (store, rows) = (scratch(), rows());
        let text = format!("{}\n\n{}\n{bad}\n{}\n", rows[0], rows[1], rows[2]);
        let ran = galop("append", store.path(), &["--from-dump", "--partitions", "3"]).feed(text.as_bytes());
        ran.exits(1).says("appended 2 records").says("line 4 of stdin").says(cause);
        assert_eq!(dumped(store.path()), rows[..2]);
    }
}

#[test]
fn atomic_input_is_stored_whole_or_not_at_all() {
    for format in [&["--format", "waltz"][..], &["--format", "rocksdb", "--puts"]] {
        let (store, args) = (scratch(), [format, &["--atomic", "--max-record-size", "10"]].concat());
        let too_long = [numbered(0..50_000), b"01234567890\n".into()].concat();
        galop("append", store.path(), &args)
            .feed(&too_long)
            .exits(1)
            .says("appended 0 records")
            .says("line 50001");
        assert_eq!(galop("read", store.path(), &[]).run().exits(0).stdout, b"");
        galop("append", store.path(), &args)
            .feed(&numbered(0..50_000))
            .exits(0)
            .says("appended 50000 records");
        galop("verify", store.path(), &[]).run().exits(0);
    }
    for format in ["horaedb", "rocksdb"] {
        galop("append", scratch().path(), &["--format", format, "--atomic"]).run().exits(2).says("--atomic");
    }
}
