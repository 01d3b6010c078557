//! When records were committed.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use super::{DIRECTORY, direct, file, index, live, options, payload, segment, settle};
use crate::disk::milliseconds;
use crate::disk::sim::{Crash, SimDisk};
use crate::format::waltz::record::Record;
use crate::format::waltz::segment::encode_entries;
use crate::format::waltz::stamp::Stamp;
use crate::log::offline::{Cursor, Scope, Source};
use crate::log::{Backup, NewRecord, Options, Partition};
use crate::runtime::sim::simulate;
use crate::{PartitionId, TransactionId, block_on};

const STEP: Duration = Duration::from_secs(10);

fn time_file(first_id: u64) -> PathBuf {
    segment(first_id).with_extension("time")
}

/// Appends `count` records, two at a time and [`STEP`] apart, and returns their times.
async fn append_slowly(sim: &SimDisk, log: &Partition, count: u64) -> Vec<SystemTime> {
    let mut times = Vec::new();
    for _ in 0..count / 2 {
        log.append_batch([payload(0), payload(1)]).await.unwrap();
        times.extend([sim.disk().now(); 2]);
        settle().await;
        sim.advance_clock(STEP);
    }
    times
}

async fn times_of(log: &Partition) -> Vec<SystemTime> {
    let (status, mut times) = (log.status().await.unwrap(), Vec::new());
    for id in status.first_id.0..status.next_id.0 {
        times.push(log.time_of(id).await.unwrap().unwrap());
    }
    times
}

fn source(sim: &SimDisk, directory: &str) -> Source {
    block_on(Scope::open(&sim.disk(), directory.as_ref()))
        .unwrap()
        .source(sim.disk(), PartitionId(0))
        .unwrap()
}

fn offline_times(sim: &SimDisk, directory: &str) -> Vec<SystemTime> {
    let (mut cursor, mut times) = (Cursor::new(source(sim, directory), None), Vec::new());
    while let Some(record) = block_on(cursor.next()) {
        record.unwrap();
        times.push(crate::disk::time_at(block_on(cursor.time_ms()).unwrap().unwrap()));
    }
    times
}

/// Asserts that a reader of the files and the open store both give exactly `times`, and find each by its time.
fn assert_times(sim: &SimDisk, options: &Options, times: &[SystemTime]) {
    assert_eq!(offline_times(sim, DIRECTORY), times);
    let probes = times.iter().flat_map(|&time| [time - STEP / 2, time, time + STEP / 2]);
    let expected = probes.map(|time| (time, times.partition_point(|&it| it < time) as u64));
    for (time, id) in expected.clone() {
        assert_eq!(block_on(source(sim, DIRECTORY).first_id_since(milliseconds(time))).unwrap(), id);
    }
    live(sim, options, async |store, log| {
        assert_eq!(times_of(&log).await, times);
        for (time, id) in expected {
            assert_eq!(log.first_id_since(time).await.unwrap().0, id);
        }
        assert_eq!(log.time_of(times.len() as u64).await.unwrap(), None);
        store.close().await.unwrap();
    });
}

#[test]
fn times_survive_a_close_and_a_kill_and_the_journal_restores_them_after_a_power_cut() {
    let (journalled, direct) = (options().segment_bytes(1100), direct(options()).segment_bytes(1100));
    let cases = [
        (&journalled, None),
        (&direct, None),
        (&journalled, Some(Crash::Process)),
        (&direct, Some(Crash::Process)),
    ];
    for (seed, (options, crash)) in (0..).zip(cases.into_iter().chain([(&journalled, Some(Crash::Power)); 6]))
    {
        let sim = SimDisk::new(seed);
        let times = live(&sim, options, async |store, log| {
            let times = append_slowly(&sim, &log, 34).await;
            assert_eq!(times_of(&log).await, times);
            if crash.is_none() {
                store.close().await.unwrap();
            }
            times
        });
        sim.restart(crash.unwrap_or(Crash::Power));
        sim.advance_clock(100 * STEP);
        if crash == Some(Crash::Power) {
            live(&sim, options, async |store, _| store.close().await.unwrap());
        }
        assert_times(&sim, options, &times);
    }
}

#[test]
fn a_commit_takes_no_barrier_for_its_time() {
    let sim = SimDisk::new(0);
    live(&sim, &options(), async |_, log| {
        append_slowly(&sim, &log, 2).await;
        let before = sim.counters().barriers;
        append_slowly(&sim, &log, 40).await;
        assert_eq!(sim.counters().barriers - before, 20);
    });
    assert_eq!(sim.files()[&time_file(0)].len(), 20 * 32);
}

/// A closed store with 34 records in four segments, and their times.
fn timed_store() -> (SimDisk, Options, Vec<SystemTime>) {
    let (sim, options) = (SimDisk::new(0), options().segment_bytes(1100));
    let times = live(&sim, &options, async |store, log| {
        let times = append_slowly(&sim, &log, 34).await;
        store.close().await.map(|()| times).unwrap()
    });
    (sim, options, times)
}

#[test]
fn records_without_stamps_get_the_last_write_of_their_segment() {
    let (sim, options, times) = timed_store();
    [0, 10, 20, 30].into_iter().for_each(|first_id| sim.put(time_file(first_id), None));
    assert_times(&sim, &options, &Vec::from_iter((0..34).map(|id| times[(id / 10 * 10 + 9).min(33)])));
}

#[test]
fn a_damaged_stamp_gives_its_records_the_next_ones_time() {
    let (sim, options, mut times) = timed_store();
    sim.flip(time_file(10), 32 + 9, 1);
    times.copy_within(14..16, 12);
    assert_times(&sim, &options, &times);
}

#[test]
fn a_truncation_keeps_the_earlier_times_and_gives_the_same_records_new_ones() {
    let (sim, options, mut times) = timed_store();
    live(&sim, &options, async |store, log| {
        times.truncate(log.truncate(TransactionId(15)).await.unwrap().0 as usize);
        log.append(payload(1)).await.unwrap();
        times.push(sim.disk().now());
        sim.advance_clock(STEP);
        times.extend(append_slowly(&sim, &log, 8).await);
        store.close().await.unwrap();
    });
    assert_times(&sim, &options, &times);
}

#[test]
fn stamps_of_records_that_another_program_has_replaced_do_not_count() {
    let (sim, options, mut times) = timed_store();
    let stamps = sim.files()[&time_file(30)].clone();
    live(&sim, &options, async |store, log| {
        log.truncate(TransactionId(32)).await.unwrap();
        log.append_batch([payload(8), payload(9)]).await.unwrap();
        store.close().await.unwrap();
    });
    sim.put(time_file(30), Some(&stamps));
    times[32..].fill(sim.disk().now());
    assert_times(&sim, &options, &times);
}

#[test]
fn times_do_not_fall_when_the_clock_steps_back() {
    let (sim, options, mut times) = timed_store();
    sim.set_clock_back(1000 * STEP);
    live(&sim, &options, async |store, log| {
        append_slowly(&sim, &log, 20).await;
        store.close().await.unwrap();
    });
    times.resize(54, times[33]);
    assert_times(&sim, &options, &times);
}

#[test]
fn a_backup_has_the_times_of_its_source() {
    let (sim, options, mut times) = timed_store();
    for _ in 0..2 {
        sim.advance_clock(100 * STEP);
        let backup = Backup::new(DIRECTORY, "/data/copy");
        simulate(&sim, async |engine| {
            backup.run_on(&sim.disk(), Options::new().engine(engine)).await.unwrap()
        });
        assert_eq!(offline_times(&sim, "/data/copy"), times);
        live(&sim, &options, async |store, log| {
            times.extend(append_slowly(&sim, &log, 14).await);
            store.close().await.unwrap();
        });
    }
}

#[test]
fn a_seek_in_ten_million_records_reads_a_few_blocks() {
    const COUNT: u64 = 10_000_000;
    const PER_SECOND: u64 = 10;
    let (sim, options) = (SimDisk::new(0), options());
    live(&sim, &options, async |store, _| store.close().await.unwrap());
    let start_ms = sim.disk().now_ms();
    sim.advance_clock(Duration::from_secs(COUNT / PER_SECOND));
    // Only the last records are real, since appending them all would take minutes. A seek that read any of
    // the others would fail.
    let (mut records, mut stamps) = (sim.files()[&segment(0)].clone(), Vec::new());
    let mut entries = sim.files()[&index(0)].clone();
    let real = COUNT - 3000..COUNT;
    entries.append(&mut vec![0; 8 * real.start as usize]);
    for id in real {
        entries.extend(encode_entries(&[records.len() as u64]));
        let mut stored = [0; 40];
        Record { id: TransactionId(id), ..NewRecord::new("").record }.encode(&mut stored);
        records.extend(stored);
    }
    let (end_offset, anchor) = (records.len() as u64, u32::from_be_bytes(*records.last_chunk().unwrap()));
    for second in 0..COUNT / PER_SECOND {
        let (end_id, time_ms) = ((second + 1) * PER_SECOND, start_ms + 1000 * second as i64);
        Stamp { end_id, time_ms, end_offset, anchor }.encode(&mut stamps);
    }
    for (path, bytes) in [(segment(0), records), (index(0), entries), (time_file(0), stamps)] {
        sim.put(path, Some(&bytes));
    }
    sim.put(file("galop.inventory"), None);
    for second in [0, 1, 123_456, 999_999] {
        let before = sim.counters().read_bytes;
        let found = block_on(source(&sim, DIRECTORY).first_id_since(start_ms + 1000 * second)).unwrap();
        assert_eq!(found, second as u64 * PER_SECOND);
        assert!(sim.counters().read_bytes - before < 128 << 10, "{}", sim.counters().read_bytes - before);
    }
}
