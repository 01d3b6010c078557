//! A writer owns its directory and not its path, and new files follow their store.

use std::fs::{self, Permissions};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};
use std::path::Path;
use std::time::Duration;

use galop::{Error, TableId, block_log, block_on, log, record_store, table_log};

use crate::common::{Run, edit, files, galop, scratch};

const FORMATS: [&str; 3] = ["waltz", "horaedb", "rocksdb"];

type Append = Box<dyn Fn(&'static str) -> galop::Result<()>>;

/// Opens a store of each kind in `directory`, with files so small that it soon needs new ones.
const OPENERS: [fn(&Path) -> galop::Result<Append>; 5] = [
    |directory| {
        let log = block_on(log::Options::new().segment_bytes(200).open(directory))?.partition(0)?;
        Ok(Box::new(move |data| block_on(log.append(data)).map(drop)))
    },
    |directory| {
        let region = block_on(table_log::Options::new().segment_bytes(100).open(directory))?.region(0)?;
        Ok(Box::new(move |data| block_on(region.append(TableId(0), data)).map(drop)))
    },
    |directory| {
        let store = block_on(block_log::Options::new().log_bytes(30).open(directory))?;
        Ok(Box::new(move |data| block_on(store.append(data)).map(drop)))
    },
    |directory| {
        let store = block_on(record_store::Store::open(directory.join("state")))?;
        Ok(Box::new(move |data| {
            block_on(async {
                let mut transaction = store.begin().await?;
                transaction.put(data).await?;
                transaction.commit().await
            })
        }))
    },
    |directory| {
        let file = block_on(record_store::RollingFile::open(directory.join("state")))?;
        Ok(Box::new(move |data| {
            let mut transaction = block_on(file.begin())?;
            transaction.put(data);
            block_on(transaction.commit())
        }))
    },
];

#[test]
fn a_writer_whose_store_is_moved_or_deleted_stops_and_leaves_its_successor_alone() {
    for (open, is_deleted) in OPENERS.into_iter().flat_map(|open| [(open, false), (open, true)]) {
        let parent = scratch();
        let directory = parent.path().join("data");
        let old = open(&directory).unwrap();
        old("old").unwrap();
        if is_deleted {
            fs::remove_dir_all(&directory)
        } else {
            fs::rename(&directory, parent.path().join("old"))
        }
        .unwrap();
        let new = open(&directory).unwrap();
        (0..20).for_each(|_| new("new").unwrap());
        drop(new);
        let before = files(&directory);

        std::thread::sleep(Duration::from_millis(250));
        let error = old("old").unwrap_err().to_string();
        assert!(error.contains("moved, replaced or deleted"), "{error}");
        assert!(old("old").is_err());
        drop(old);
        assert!(files(&directory) == before);
    }
}

#[test]
fn a_record_store_whose_file_is_replaced_leaves_its_successors_log_alone() {
    let directory = scratch();
    let old = OPENERS[3](directory.path()).unwrap();
    old("old").unwrap();
    ["state", "state.galop-wal"]
        .iter()
        .for_each(|name| fs::remove_file(directory.path().join(name)).unwrap());
    let new = OPENERS[3](directory.path()).unwrap();
    new("new").unwrap();
    drop(old);
    assert!(directory.path().join("state.galop-wal").exists());
}

#[test]
fn one_kind_of_storage_wins_a_new_directory() {
    for _ in 0..10 {
        let parent = scratch();
        let directory = &parent.path().join("data");
        let outcomes = std::thread::scope(|scope| {
            [0, 1, 2]
                .map(|kind| scope.spawn(move || OPENERS[kind](directory)?("first")))
                .map(|it| it.join().unwrap())
        });
        let is_refused = |outcome: &&galop::Result<()>| matches!(outcome, Err(Error::Mismatch { .. }));
        assert_eq!(
            (outcomes.iter().flatten().count(), outcomes.iter().filter(is_refused).count()),
            (1, 2),
            "{outcomes:?}"
        );
    }
}

#[test]
fn a_restart_follows_a_kill_at_once() {
    for format in FORMATS {
        let store = scratch();
        for _ in 0..30 {
            let mut writer = galop("append", store.path(), &["--format", format, "--acks"]).start();
            writeln!(writer.0.stdin.as_mut().unwrap(), "line").unwrap();
            BufReader::new(writer.0.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap();
            drop(writer);
        }
        assert_eq!(galop("read", store.path(), &[]).run().exits(0).text().lines().count(), 30);
    }
}

#[test]
fn a_link_to_a_disk_that_is_not_mounted_is_no_empty_log() {
    for format in ["waltz", "horaedb"] {
        let (store, disk) = (scratch(), scratch());
        galop("append", store.path(), &["--format", format]).feed(b"line\n").exits(0);
        fs::rename(store.path().join("0"), disk.path().join("elsewhere")).unwrap();
        symlink(disk.path().join("0"), store.path().join("0")).unwrap();
        galop("verify", store.path(), &[]).run().exits(1).says("mount the disk");
        galop("append", store.path(), &[]).feed(b"refused\n").exits(1).says("mount the disk");
        galop("repair", store.path(), &["--apply"]).run().exits(1).says("mount the disk");
        fs::rename(disk.path().join("elsewhere"), disk.path().join("0")).unwrap();
        galop("append", store.path(), &[]).feed(b"more\n").exits(0);
        assert_eq!(galop("read", store.path(), &[]).run().exits(0).text(), "line\nmore\n");
    }
}

fn each_path(path: &Path, visit: &mut impl FnMut(&Path)) {
    visit(path);
    fs::read_dir(path).into_iter().flatten().for_each(|entry| each_path(&entry.unwrap().path(), visit));
}

#[test]
fn new_files_have_the_owner_and_mode_of_their_store() {
    // Only root can give files away. For anyone else the mode alone is at stake.
    let owner = Some(rustix::process::geteuid().as_raw()).filter(|&user| user != 0).unwrap_or(65534);
    let mode_for = |path: &Path| if path.is_dir() { 0o700 } else { 0o600 };
    let lines = "a line of the log\n".repeat(200);
    for (format, name) in FORMATS.into_iter().zip(["0/0000000000000000000.seg", "0/seg_0", "000004.log"]) {
        let parent = scratch();
        let (store, copy) = (parent.path().join("store"), parent.path().join("copy"));
        let append = || {
            galop("append", &store, &["--format", format, "--segment-size", "4096"]).feed(lines.as_bytes())
        };
        append().exits(0);
        each_path(&store, &mut |path| {
            fs::set_permissions(path, Permissions::from_mode(mode_for(path))).unwrap();
            chown(path, Some(owner), None).unwrap();
        });
        edit(store.join(name), |bytes| bytes[1000] ^= 1);
        galop("repair", &store, &["--apply"]).run().exits(0);
        append().exits(0);
        if format == "waltz" {
            galop("backup", &store, &[]).arg(&copy).run().exits(0);
        }
        for top in [store, copy].iter().filter(|top| top.exists()) {
            each_path(top, &mut |path| {
                let status = fs::metadata(path).unwrap();
                assert_eq!((status.uid(), status.mode() & 0o777), (owner, mode_for(path)), "{path:?}");
            });
        }
    }
}

#[test]
fn a_node_keeps_its_directory_to_itself_and_its_certificate_through_a_restore() {
    let parent = scratch();
    let (store, copy) = (parent.path().join("store"), parent.path().join("copy"));
    let certificate = |directory: &Path| {
        let node = block_on(galop::node::Options::new().port(0).admin_port(0).open(directory)).unwrap();
        let certificate = fs::read(node.certificate_path().unwrap()).unwrap();
        block_on(node.close()).unwrap();
        certificate
    };
    let original = certificate(&store);
    log::backup(&store, &copy, drop).unwrap();
    let mode = |path: &Path| fs::metadata(path).unwrap().mode() & 0o777;
    assert_eq!([mode(&store), mode(&copy), mode(&copy.join("galop-identity.pem"))], [0o700, 0o700, 0o600]);
    assert_eq!(certificate(&copy), original);
}

#[test]
fn a_writer_whose_live_file_is_deleted_acknowledges_no_more() {
    for (format, file) in FORMATS
        .into_iter()
        .zip(["0/0000000000000000000.seg", "0/seg_0", "000004.log"])
        .chain([("waltz", "galop-0.journal")])
    {
        let store = scratch();
        let mut writer = galop("append", store.path(), &["--format", format, "--acks"]).start();
        let (mut input, mut acks) =
            (writer.0.stdin.take().unwrap(), BufReader::new(writer.0.stdout.take().unwrap()).lines());
        for _ in 0..20 {
            writeln!(input, "kept").unwrap();
            acks.next().unwrap().unwrap();
        }
        fs::remove_file(store.path().join(file)).unwrap();
        // A writer looks at its file five times a second.
        std::thread::sleep(Duration::from_millis(300));
        writeln!(input, "refused").unwrap();
        assert!(acks.next().is_none(), "{format}");
        assert_eq!(writer.0.wait().unwrap().code(), Some(1), "{format}");
    }
}
