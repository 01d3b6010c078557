//! The table log's reader and its own files' decoders, on any bytes and on sound segments with edits.
#![no_main]

use std::sync::LazyLock;

use galop::internals::horaedb::{decode_side_files, segment};
use galop::table_log::Inspector;

static ROOT: LazyLock<tempfile::TempDir> = LazyLock::new(|| tempfile::tempdir().unwrap());

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((&[mode, high, low, length, value], rest)) = bytes.split_first_chunk() else { return };
    let pieces = || rest.split(|&byte| byte == 0xfe);
    let mut file = if mode & 1 == 0 { segment(pieces()) } else { rest.to_vec() };
    file.resize(file.len() + usize::from(mode & 2) * 300, 0);
    let at = usize::from(u16::from_be_bytes([high, low]));
    file.iter_mut().skip(at).take(length.into()).for_each(|byte| *byte = value);

    let (region, index) = (ROOT.path().join("0"), decode_side_files(pieces().next().unwrap_or_default()));
    std::fs::create_dir_all(&region).unwrap();
    std::fs::write(region.join("seg_0"), &file).unwrap();
    std::fs::write(region.join("index_0"), if mode & 4 == 0 { &[][..] } else { &index }).unwrap();

    let store = Inspector::open(ROOT.path()).unwrap();
    let records: Vec<_> = store.records(0, None).unwrap().collect();
    assert!(records.len() <= file.len() + 2);
    let sound = records.iter().flatten().count() as u64;
    assert_eq!(store.verify(|_| ()).unwrap().records, sound);
    if mode & 5 == 0 && length == 0 {
        assert!(records.iter().map(|record| &record.as_ref().unwrap().data[..]).eq(pieces()));
    }
});
