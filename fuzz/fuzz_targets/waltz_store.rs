//! Reading, verifying and repairing a partition log whose files have been edited.
#![no_main]

use std::path::PathBuf;
use std::sync::LazyLock;

use galop::block_on;
use galop::log::{Inspector, Options, Repair};

const RECORDS: u64 = 24;

fn payload(id: u64) -> Vec<u8> {
    vec![id as u8; (id as usize * 97) % 700]
}

/// A sound store's files.
static SOUND: LazyLock<Vec<(PathBuf, Vec<u8>)>> = LazyLock::new(|| {
    let directory = tempfile::tempdir_in("/dev/shm").unwrap();
    let store =
        block_on(Options::new().key(galop::Uuid::max()).segment_bytes(4000).open(directory.path())).unwrap();
    block_on(store.partition(0).unwrap().append_batch((0..RECORDS).map(payload))).unwrap();
    drop(store);
    let segments = std::fs::read_dir(directory.path().join("0"))
        .unwrap()
        .map(|entry| PathBuf::from("0").join(entry.unwrap().file_name()));
    let mut names: Vec<_> = segments.chain(["waltz-storage.ctl".into(), "galop.ctl".into()]).collect();
    names.sort();
    names
        .into_iter()
        .map(|name| (name.clone(), std::fs::read(directory.path().join(name)).unwrap()))
        .collect()
});

static ENGINE: LazyLock<galop::Engine> = LazyLock::new(|| {
    galop::EngineOptions::new().spin(false).pinning(galop::Preference::Avoid).start().unwrap()
});

libfuzzer_sys::fuzz_target!(|edits: Vec<(u8, u8, u16, Vec<u8>)>| {
    let mut files = SOUND.clone();
    for (file, kind, offset, bytes) in edits.into_iter().take(6) {
        let (file, kind) = (usize::from(file) % files.len(), kind % 8);
        let contents = &mut files[file].1;
        let offset = usize::from(offset) % (contents.len() + 1);
        let end = contents.len().min(offset + if kind == 2 { 512 } else { bytes.len() });
        match kind {
            0 => drop(files.remove(file)),
            1 => contents.truncate(offset),
            2 => contents[offset..end].fill(0),
            _ => drop(contents.splice(offset..end, bytes)),
        }
    }
    let directory = tempfile::tempdir_in("/dev/shm").unwrap();
    std::fs::create_dir(directory.path().join("0")).unwrap();
    files.iter().for_each(|(name, contents)| std::fs::write(directory.path().join(name), contents).unwrap());

    let check =
        |record: galop::log::Record| assert_eq!(record.data, payload(record.id.0), "wrong bytes were served");
    if let Ok(store) = Inspector::open(directory.path()) {
        store.records(0, None).unwrap().flatten().for_each(check);
        store.verify(|_| ()).and(store.summary(0)).unwrap();
    }
    if let Ok(store) = block_on(Options::new().engine(ENGINE.clone()).open(directory.path())) {
        let mut reader = store.partition(0).unwrap().read_range(..);
        std::iter::from_fn(|| block_on(reader.next())).flatten().for_each(check);
    }
    if Repair::new(directory.path()).apply().is_ok() {
        let report = Inspector::open(directory.path()).unwrap().verify(|_| ()).unwrap();
        assert!(report.problems.is_empty(), "the repair left {report:?}");
    }
});
