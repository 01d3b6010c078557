//! Choosing records by time, by id and from the end.

use std::time::{Duration, SystemTime};

use crate::common::{Run, galop, scratch};
use crate::{FIRST_SEGMENT, filled, numbered, stdout_lines};

const FORMATS: [&str; 3] = ["waltz", "horaedb", "rocksdb"];

#[test]
fn since_and_until_divide_the_log_at_a_rows_time() {
    let store = filled(3, &[]);
    std::thread::sleep(Duration::from_millis(1100));
    galop("append", store.path(), &[]).feed(&numbered(3..5)).exits(0);
    let rows = galop("dump", store.path(), &[]).run().exits(0).json_lines();
    let time = rows[3]["time"].as_str().unwrap();
    assert!(rows[2]["time"].as_str().unwrap() < time);
    let read = |args: &[&str]| galop("read", store.path(), args).run().exits(0).stdout;
    assert_eq!(read(&["--since", time]), numbered(3..5));
    assert_eq!(read(&["--until", time]), numbered(0..3));
    assert_eq!(read(&["--until", time, "--last", "2", "--follow"]), numbered(1..3));
    assert_eq!((read(&["--since", "1h"]), read(&["--until", "1h"])), (numbered(0..5), Vec::new()));
    assert_eq!(galop("dump", store.path(), &["--since", time]).run().exits(0).json_lines(), rows[3..]);
    galop("read", store.path(), &["--since", "1h", "--until", "2h"])
        .run()
        .exits(2)
        .says("later than --until");
    galop("read", store.path(), &["--since", "yesterday"]).run().exits(2).says("expected a time such as");
}

#[test]
fn records_of_another_program_get_their_segments_time_and_dates_are_local() {
    let store = filled(2, &[]);
    let segment = store.path().join(FIRST_SEGMENT);
    std::fs::remove_file(segment.with_extension("time")).unwrap();
    let written = SystemTime::UNIX_EPOCH + Duration::from_secs(1_583_020_800 + 1800);
    std::fs::File::open(&segment).unwrap().set_modified(written).unwrap();
    galop("append", store.path(), &[]).feed(&numbered(2..3)).exits(0);
    assert_eq!(galop("dump", store.path(), &[]).run().json_lines()[1]["time"], "2020-03-01T00:30:00.000Z");
    for (zone, since, first) in
        [("UTC0", "2020-03-01", 0), ("EST5", "2020-03-01", 2), ("EST5", "2020-02-29 19:30", 0)]
    {
        let read = galop("read", store.path(), &["--since", since]).env("TZ", zone).run().exits(0);
        assert_eq!(read.stdout, numbered(first..3), "{zone} {since}");
    }
}

#[test]
fn every_log_gives_its_last_records_and_follows_from_there() {
    for format in FORMATS {
        let store = filled(3000, &["--format", format, "--segment-size", "64KiB"]);
        galop("append", store.path(), &[]).feed(&numbered(3000..3002)).exits(0);
        for count in [0, 1, 5, 2500, 9000] {
            let read = galop("read", store.path(), &["--last", &count.to_string()]).run().exits(0);
            assert_eq!(read.stdout, numbered(3002_u64.saturating_sub(count)..3002), "{format} {count}");
        }
        let rows = galop("dump", store.path(), &[]).run().exits(0).json_lines();
        let dump = |args: &[&str]| galop("dump", store.path(), args).run().exits(0).json_lines();
        assert_eq!(dump(&["--last", "3", "--limit", "2"]), rows[2999..3001]);
        // A table log's sequences start at 1.
        assert_eq!(dump(&["--from", "7", "--limit", "1"])[0], rows[if format == "horaedb" { 6 } else { 7 }]);

        let mut running = galop("read", store.path(), &["--last", "1", "--follow"]).start();
        let mut lines = stdout_lines(&mut running);
        assert_eq!(lines.next().unwrap().unwrap(), "0000003001");
        galop("append", store.path(), &[]).feed(b"new").exits(0);
        assert_eq!(lines.next().unwrap().unwrap(), "new");
    }
}

#[test]
fn the_last_records_are_found_without_reading_the_first() {
    let store = filled(3000, &[]);
    crate::common::edit(store.path().join(FIRST_SEGMENT), |bytes| bytes[128..100_000].fill(0xff));
    assert_eq!(galop("read", store.path(), &["--last", "2"]).run().exits(0).stdout, numbered(2998..3000));
}

#[test]
fn the_last_records_of_one_table_are_found_among_the_others() {
    let store = scratch();
    for (table, ids) in [("1", 0..5), ("2", 5..3000)] {
        galop("append", store.path(), &["--format", "horaedb", "--table", table])
            .feed(&numbered(ids))
            .exits(0);
    }
    assert_eq!(
        galop("read", store.path(), &["--table", "1", "--last", "2"]).run().exits(0).stdout,
        numbered(3..5)
    );
}

#[test]
fn a_dump_follows_every_partition() {
    let store = filled(2, &["--partitions", "3"]);
    let mut running = galop("dump", store.path(), &["--last", "1", "--follow", "--limit", "3"]).start();
    let mut lines = stdout_lines(&mut running);
    assert!(lines.next().unwrap().unwrap().starts_with(r#"{"partition":0,"id":1,"#));
    galop("append", store.path(), &["--partition", "2"]).feed(b"new").exits(0);
    assert!(lines.next().unwrap().unwrap().starts_with(r#"{"partition":2,"id":0,"#));
    galop("configure", store.path(), &["--partitions", "5"]).run().exits(0);
    galop("append", store.path(), &["--partition", "4"]).feed(b"newer").exits(0);
    assert!(lines.next().unwrap().unwrap().starts_with(r#"{"partition":4,"id":0,"#));
    assert!(running.0.wait().unwrap().success());
}
