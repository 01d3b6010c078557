//! Whole stores, tables and logs with some words changed, through the inspector and the writer.
//! Changed words mostly get valid guards, and many are copies of others, which makes pointers loop.
#![no_main]

use std::io::Read;
use std::path::Path;
use std::sync::LazyLock;

use galop::internals::mapdb::{guard, refresh_header_checksum};
use galop::record_store::{Inspector, Options, Repair, TableOptions, ValueType};
use galop::{Engine, Recid, Result, block_on};

/// A fixture, and the file in it to change.
const CASES: [(&str, &str); 6] = [
    ("mapdb/db-maps", "store.db"),
    ("mapdb/direct-mixed", "store.db"),
    ("mapdb/table-bytes", "table.db"),
    ("mapdb/wal-commit-torn", "store.db.wal.0"),
    ("released/0.1/record-store", "crashed.db.galop-wal"),
    ("released/0.1/record-store", "crashed.db"),
];

type Files = Vec<(String, Vec<u8>)>;

static FILES: LazyLock<[Files; 6]> = LazyLock::new(|| CASES.map(unpack));
static ENGINE: LazyLock<Engine> = LazyLock::new(|| Engine::shared().unwrap());

fn stem(name: &str) -> &str {
    name.split_inclusive(".db").next().unwrap()
}

fn unpack((fixture, target): (&str, &str)) -> Files {
    let path = format!("{}/../tests/fixtures/{fixture}.tar.gz", env!("CARGO_MANIFEST_DIR"));
    let mut archive = tar::Archive::new(flate2::read::GzDecoder::new(std::fs::File::open(path).unwrap()));
    let files = archive.entries().unwrap().map(|entry| {
        let (mut entry, mut bytes) = (entry.unwrap(), Vec::new());
        entry.read_to_end(&mut bytes).unwrap();
        (entry.path().unwrap().display().to_string(), bytes)
    });
    files.filter(|(name, _)| stem(name) == stem(target)).collect()
}

fn change(file: &mut Vec<u8>, changes: &[[u8; 12]]) {
    for &[how, a, b, c, ref word @ ..] in changes {
        // Most of what matters is near the top of a store's first two pages.
        let place = |a: u8, b: u8, c: u8| {
            (usize::from(a % 2) << 20 | usize::from(u16::from_be_bytes([b, c]) >> (a / 2 % 8)) << 3)
                % (file.len() / 8 * 8)
        };
        let (at, other) = (place(a, b, c), place(word[0], word[1], word[2]));
        let read = |at: usize| u64::from_be_bytes(*file[at..].first_chunk().unwrap());
        let new = match how / 4 % 5 {
            0 => read(at) ^ u64::from(word[0]) << (word[1] % 57),
            1 => guard(u64::from_be_bytes(*word), how),
            2 => guard(read(other), how),
            3 => guard(read(at) & !0xFFFF_FFFF_FFF0 | other as u64 & !15, how),
            _ => return file.truncate(at),
        };
        file[at..][..8].copy_from_slice(&new.to_be_bytes());
    }
}

fn inspect(path: &Path) -> Result<()> {
    let file = Inspector::open(path)?.types(ValueType::Bytes, ValueType::Bytes);
    let _ = (file.summary(), file.records().map(Iterator::count), file.entries().map(Iterator::count));
    let _ = (
        file.instructions().map(Iterator::count),
        ["users", "events"].map(|name| file.map(name).map(Iterator::count)),
    );
    let (_, salvaged) = (file.verify(drop)?, path.with_extension("salvaged"));
    Repair::new(path).types(ValueType::Bytes, ValueType::Bytes).output(&salvaged).apply()?;
    let report = Inspector::open(salvaged).unwrap().verify(drop).unwrap();
    assert!(report.problems.is_empty(), "{:?}", report.problems);
    Ok(())
}

async fn write(path: &Path) -> Result<()> {
    let store = Options::new().engine(ENGINE.clone()).open(path).await?;
    for recid in (1..40).map(Recid) {
        let mut transaction = store.begin().await?;
        let _ = (transaction.delete(recid).await, transaction.put(vec![1; 16 * recid.0 as usize]).await);
        let _ = transaction.commit().await;
    }
    store.compact().await.map(drop)
}

async fn look_up(path: &Path) -> Result<()> {
    let table =
        TableOptions::new(ValueType::Bytes, ValueType::Bytes).engine(ENGINE.clone()).open(path).await?;
    table.ceiling(vec![0x80]).await?;
    let mut entries = table.range_rev(..);
    while entries.next().await.is_some() {}
    Ok(())
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((&choice, changes)) = bytes.split_first() else { return };
    let (case, directory) = (usize::from(choice) % CASES.len(), tempfile::tempdir().unwrap());
    let target = CASES[case].1;
    for (name, mut file) in FILES[case].clone() {
        if name == target {
            change(&mut file, changes.as_chunks().0);
            refresh_header_checksum(&mut file);
        }
        std::fs::write(directory.path().join(name), file).unwrap();
    }
    let path = directory.path().join(stem(target));
    let _ = (inspect(&directory.path().join(target)), block_on(look_up(&path)), block_on(write(&path)));
});
