//! `repair` and `backup`.

use std::io::Write;
use std::path::Path;

use crate::common::{Run, edit, files, galop, scratch, unpack};
use crate::{FIRST_SEGMENT, filled, numbered, stdout_lines};

fn flip_record_100(store: &Path) {
    edit(store.join(FIRST_SEGMENT), |bytes| bytes[128 + 100 * 50 + 40] ^= 1);
}

fn backup(store: &Path, copy: &Path) -> crate::common::Ran {
    galop("backup", store, &[]).arg(copy).run()
}

#[test]
fn repair_changes_nothing_until_told_and_keeps_what_it_cuts() {
    let store = filled(500, &[]);
    assert!(galop("repair", store.path(), &[]).run().exits(0).text().contains("nothing to repair"));
    flip_record_100(store.path());
    let before = files(store.path());
    assert!(
        galop("repair", store.path(), &[])
            .run()
            .exits(1)
            .says("--apply")
            .text()
            .contains("would cut records 100 to 499")
    );
    assert!(files(store.path()) == before);

    galop("repair", store.path(), &["--apply"]).run().exits(0);
    assert_eq!(galop("read", store.path(), &[]).run().exits(0).stdout, numbered(0..100));
    let after = files(store.path());
    let pieces =
        [FIRST_SEGMENT, "0/0000000000000000000.seg.5128.cut"].map(|name| &after[Path::new(name)][..]);
    assert!(pieces.concat() == before[Path::new(FIRST_SEGMENT)]);
    galop("verify", store.path(), &[]).run().exits(0);
}

#[test]
fn damage_does_not_reach_a_backup_and_is_repaired_from_it() {
    let (store, copy) = (filled(500, &[]), scratch());
    backup(store.path(), copy.path()).exits(0);
    let sound = files(store.path());
    flip_record_100(store.path());
    backup(store.path(), copy.path()).exits(1).says("id 100");

    let ran = galop("repair", store.path(), &["--apply", "--from-backup"]).arg(copy.path()).run().exits(0);
    assert!(ran.text().contains("refetch records 100 to 100"));
    assert!(files(store.path())[Path::new(FIRST_SEGMENT)][128..] == sound[Path::new(FIRST_SEGMENT)][128..]);

    flip_record_100(copy.path());
    backup(store.path(), copy.path()).exits(0);
    galop("verify", copy.path(), &[]).run().exits(0);
}

#[test]
fn a_backup_has_the_marks_and_flags() {
    let (unpacked, copy) = (unpack("waltz/busy.store.tar.gz"), scratch());
    let store = unpacked.path().join("store");
    let before = files(&store);
    backup(&store, copy.path()).exits(0);
    let state = |path: &Path| {
        let mut report = galop("inspect", path, &["--json"]).run().json();
        for partition in report["partitions"].as_array_mut().unwrap() {
            partition.as_object_mut().unwrap().retain(|key, _| key != "segments" && key != "size_bytes");
        }
        (report, galop("dump", path, &[]).run().stdout)
    };
    assert!(state(copy.path()) == state(&store) && files(&store) == before);
}

#[test]
fn a_live_store_is_backed_up_incrementally() {
    let (store, copy) = (scratch(), scratch());
    let mut writer = galop("append", store.path(), &["--acks", "--segment-size", "20000"]).start();
    let (mut input, mut acks) = (writer.0.stdin.take().unwrap(), stdout_lines(&mut writer));
    for (ids, copied) in [(0..1500, "copied 1500 "), (1500..1510, "copied 10 "), (1510..1510, "copied 0 ")] {
        input.write_all(&numbered(ids.clone())).unwrap();
        assert_eq!(acks.by_ref().take(ids.clone().count()).count(), ids.clone().count());
        assert!(backup(store.path(), copy.path()).exits(0).text().contains(copied));
        assert!(galop("read", copy.path(), &[]).run().exits(0).stdout == numbered(0..ids.end));
    }
    galop("repair", store.path(), &["--apply"]).run().exits(1).says("another writer");
}

#[test]
fn a_backup_overwrites_nothing_that_is_not_its_own() {
    let (store, other, copy) = (filled(5, &[]), filled(5, &[]), scratch());
    backup(store.path(), copy.path()).exits(0);
    backup(other.path(), copy.path()).exits(1).says("another key");
    backup(copy.path(), store.path()).exits(1).says("neither empty nor a backup");
    galop("append", copy.path(), &[]).run().exits(0);
    backup(store.path(), copy.path()).exits(0);
    let marker = std::fs::read(copy.path().join("galop.backup")).unwrap();
    galop("append", copy.path(), &[]).feed(b"only here\n").exits(0);
    backup(store.path(), copy.path()).exits(1).says("neither empty nor a backup");
    // As if Waltz, which leaves the marker alone, had appended.
    std::fs::write(copy.path().join("galop.backup"), marker).unwrap();
    backup(store.path(), copy.path()).exits(1).says("appended to since");
    assert!(galop("read", copy.path(), &[]).run().text().ends_with("only here\n"));
}
