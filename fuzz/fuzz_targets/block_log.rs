//! The block log's reader in every mode and the batch decoder, on any bytes and on logs with sound
//! checksums and edits.
#![no_main]

use std::sync::LazyLock;

use galop::Error;
use galop::block_log::{Inspector, Recovery, WriteBatch};

static ROOT: LazyLock<tempfile::TempDir> = LazyLock::new(|| tempfile::tempdir().unwrap());

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((&[mode, high, low, length, value], rest)) = bytes.split_first_chunk() else { return };
    let pieces = || rest.split(|&byte| byte == 0xfe);
    for batch in pieces().filter_map(|piece| WriteBatch::decode(piece.get(1..)?.to_vec()).ok()) {
        batch.operations.iter().for_each(|operation| drop(operation.columns()));
        assert_eq!(WriteBatch::decode(batch.encode()).unwrap(), batch);
    }

    let mut file =
        if mode & 1 == 0 { galop::internals::rocksdb::log(mode & 2 != 0, pieces()) } else { rest.to_vec() };
    let at = usize::from(u16::from_be_bytes([high, low]));
    file.iter_mut().skip(at).take(length.into()).for_each(|byte| *byte = value);
    std::fs::write(ROOT.path().join("000004.log"), &file).unwrap();
    std::fs::write(ROOT.path().join("000005.log"), if mode & 4 == 0 { &[][..] } else { &file }).unwrap();

    let logs = Inspector::open(ROOT.path()).unwrap().batches(mode & 8 != 0);
    let modes = [Recovery::TolerateTail, Recovery::Absolute, Recovery::PointInTime, Recovery::SkipCorrupt];
    assert!(logs.replay(modes[usize::from(mode >> 6)]).unwrap().count() <= 2 * file.len() + 2);
    let sound = logs.records(None).unwrap().flatten().count() as u64;
    let verified = match logs.verify(|_| ()) {
        // The edits may have left a text file, which is refused as a whole.
        Err(Error::Mismatch { cause, .. }) if cause.contains("text file") => return,
        report => report.unwrap().records,
    };
    // Where batches are expected, a record that is none does not count.
    assert!(mode & 8 != 0 || verified == sound);
});
