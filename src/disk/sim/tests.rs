//! The simulated disk must be as hostile as it claims, or the tests on it prove nothing.

use std::collections::BTreeSet;
use std::path::Path;

use bytes::Bytes;

use super::{Crash, Faults, Operation, SimDisk};
use crate::block_on;
use crate::disk::{Access, Barrier, Disk};

const FILE: &str = "/file";

/// What the file may hold after `work` and a power cut, as the first byte of each sector.
fn outcomes(work: impl AsyncFn(&SimDisk, Disk)) -> BTreeSet<Option<Vec<u8>>> {
    let run = |seed| {
        let sim = SimDisk::new(seed);
        sim.put(FILE, Some(&[0; 1024]));
        block_on(work(&sim, sim.disk()));
        sim.restart(Crash::Power);
        Some(sim.files().get(Path::new(FILE))?.iter().copied().step_by(512).collect())
    };
    (0..200).map(run).collect()
}

fn all<const N: usize>(files: [&[u8]; N]) -> BTreeSet<Option<Vec<u8>>> {
    files.iter().map(|file| Some(file.to_vec())).collect()
}

async fn write(disk: &Disk, offset: u64, size: usize, barrier: Barrier) -> crate::Result<()> {
    disk.open(FILE.as_ref(), Access::Write).await?.write(offset, vec![1; size].into(), barrier).await
}

#[test]
fn a_power_cut_keeps_any_subset_of_unsynced_sectors() {
    let found = outcomes(async |_, disk| write(&disk, 0, 1024, Barrier::None).await.unwrap());
    assert_eq!(found, all([&[0, 0], &[0, 1], &[1, 0], &[1, 1]]));
}

#[test]
fn a_data_sync_write_covers_only_its_own_bytes() {
    let found = outcomes(async |_, disk| {
        write(&disk, 0, 512, Barrier::None).await.unwrap();
        write(&disk, 512, 512, Barrier::DataSync).await.unwrap();
    });
    assert_eq!(found, all([&[0, 1], &[1, 1]]));
}

#[test]
fn unsynced_lengths_and_removals_may_be_forgotten() {
    let found = outcomes(async |_, disk| {
        disk.open(FILE.as_ref(), Access::Write).await.unwrap().set_len(512).await.unwrap();
        disk.remove(FILE.as_ref()).await.unwrap();
    });
    assert_eq!(found, [None, Some(vec![0]), Some(vec![0, 0])].into());
}

#[test]
fn a_second_sync_does_not_bring_back_what_a_failed_one_dropped_but_a_rewrite_does() {
    let after_failed_sync = async |sim: &SimDisk, disk: Disk| {
        write(&disk, 0, 512, Barrier::None).await.unwrap();
        let file = disk.open(FILE.as_ref(), Access::Write).await.unwrap();
        sim.fail(Operation::Sync, 0, libc::EIO);
        file.sync().await.unwrap_err();
        file.sync().await.unwrap();
        file
    };
    assert_eq!(outcomes(async |sim, disk| drop(after_failed_sync(sim, disk).await)), all([&[0, 0], &[1, 0]]));
    let rewritten =
        outcomes(async |sim, disk| after_failed_sync(sim, disk).await.rewrite(0, 512).await.unwrap());
    assert_eq!(rewritten, all([&[1, 0]]));
}

#[test]
fn a_replace_is_whole_or_absent_wherever_the_power_fails() {
    let steps = std::cell::Cell::new(0);
    let found = outcomes(async |sim, disk| {
        sim.die_after(steps.replace(steps.get() + 1) % 9);
        let _ = disk.replace(FILE.as_ref(), vec![2; 1536].into()).await;
    });
    assert_eq!(found, all([&[0, 0], &[2, 2, 2]]));
}

#[test]
fn short_writes_are_finished() {
    let found = outcomes(async |sim, disk| {
        sim.set_faults(Faults { short_write: 1.0, ..Faults::default() });
        write(&disk, 0, 3 * 4096, Barrier::DataSync).await.unwrap();
        assert!(sim.counters().barriers > 1);
    });
    assert_eq!(found, all([&[1; 24]]));
}

#[test]
fn direct_writes_must_be_aligned_but_reads_need_not() {
    let sim = SimDisk::new(0);
    sim.put(FILE, Some(b"0123456789"));
    block_on(async {
        let file = sim.disk().open_direct(FILE.as_ref(), Access::Write).await.unwrap();
        let error = file.write(0, Bytes::from_static(b"x"), Barrier::None).await.unwrap_err();
        assert!(error.is_io(std::io::ErrorKind::InvalidInput));
        assert_eq!(file.read(7, 100).await.unwrap(), "789");
    });
}
