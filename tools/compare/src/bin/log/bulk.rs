//! Large transfers, and what they do to appends.

use std::collections::VecDeque;
use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use galop::log::{Options, Partition, Reader};
use galop::{Bytes, block_on};
use galop_compare::stats::Spread;
use galop_compare::{Result, noise};
use memmap2::{Advice, MmapMut};
use rustix::fs::OFlags;

use crate::galop_log::Galop;
use crate::{RECORD_BYTES, Setup};
use galop_compare::contender::{Contender, Round, take_turns};
use galop_compare::report::Table;

const TURN_BYTES: usize = 256 << 20;
/// Reading is so much quicker that a turn of one pass would mostly time its start.
const READ_PASSES: usize = 4;
const LARGE_RECORD_BYTES: usize = 64 << 10;
const TRANSFER_BYTES: usize = 4 << 20;
const HUGE_PAGE_BYTES: usize = 2 << 20;

/// Appends `total_bytes` in records of `record_bytes`, keeping the queue full.
pub async fn fill(log: &Partition, record_bytes: usize, total_bytes: usize) -> Result<()> {
    const BATCH_BYTES: usize = 256 << 10;
    let (record, mut pending) = (Bytes::from(noise(record_bytes)), VecDeque::new());
    for _ in 0..total_bytes / BATCH_BYTES {
        pending.push_back(
            log.submit_batch(std::iter::repeat_n(record.clone(), BATCH_BYTES / record_bytes)).await?,
        );
    }
    for batch in pending {
        batch.await?;
    }
    Ok(())
}

/// Reads with checksums until the end or until `stop`, and returns the bytes of data.
async fn read_through(mut reader: Reader, stop: &AtomicBool) -> Result<usize> {
    let mut total_bytes = 0;
    while !stop.load(Ordering::Relaxed)
        && let Some(record) = reader.next().await
    {
        total_bytes += record?.data.len();
    }
    Ok(total_bytes)
}

/// A turn whose rate is in MB/s.
fn transfer(work: impl FnOnce() -> Result<usize>) -> Result<Round> {
    let started = Instant::now();
    let size_bytes = work()?;
    Ok(Round { rate: size_bytes as f64 / 1e6 / started.elapsed().as_secs_f64(), ..Round::default() })
}

/// The disk's own rows get the same kind of memory as galop uses, which makes them quicker.
fn huge_pages() -> Result<MmapMut> {
    let mut memory = MmapMut::map_anon(TRANSFER_BYTES + HUGE_PAGE_BYTES)?;
    let _ = memory.advise(Advice::HugePage);
    fastrand::fill(&mut memory);
    Ok(memory)
}

#[derive(Clone, Copy, PartialEq)]
enum Transfer {
    Read,
    /// To a new file, which is synced once at the end.
    Write,
    /// To a new file, each durable before the next, as a log's must be.
    DurableWrite,
}

/// Direct transfers of 4 MiB, one after another.
fn raw(path: &Path, memory: &mut [u8], kind: Transfer) -> Result<usize> {
    let is_write = kind != Transfer::Read;
    let flags = if kind == Transfer::DurableWrite { OFlags::DIRECT | OFlags::DSYNC } else { OFlags::DIRECT };
    let file = File::options()
        .read(true)
        .write(true)
        .create_new(is_write)
        .custom_flags(flags.bits() as i32)
        .open(path)?;
    let start = memory.as_ptr().align_offset(HUGE_PAGE_BYTES);
    let buffer = &mut memory[start..][..TRANSFER_BYTES];
    for offset in (0..TURN_BYTES as u64).step_by(TRANSFER_BYTES) {
        if is_write { file.write_all_at(buffer, offset) } else { file.read_exact_at(buffer, offset) }?;
    }
    if is_write {
        file.sync_data()?;
    }
    Ok(TURN_BYTES)
}

pub fn bandwidth(setup: &Setup) -> Result<Table> {
    let open = |name: &str| {
        Galop::open_with(&setup.directory.join(name), Options::new().segment_bytes(TURN_BYTES as u64))
    };
    let (written, large, small) = (open("written")?, open("large")?, open("small")?);
    let (source, mut memory) = (setup.directory.join("source"), huge_pages()?);
    raw(&source, &mut memory, Transfer::Write)?;
    block_on(fill(&large.log, LARGE_RECORD_BYTES, TURN_BYTES))?;
    block_on(fill(&small.log, RECORD_BYTES, TURN_BYTES))?;
    let raw_writer = |name, kind| {
        let (target, mut memory) = (setup.directory.join("target"), huge_pages()?);
        Result::Ok(Contender::new(name, move |_| {
            let round = transfer(|| raw(&target, &mut memory, kind));
            std::fs::remove_file(&target)?;
            round
        }))
    };
    let read = |galop: &Galop| {
        let pass = |_| block_on(read_through(galop.log.read_range(..), &AtomicBool::new(false)));
        transfer(|| (0..READ_PASSES).map(pass).sum())
    };
    let mut contenders = [
        raw_writer("direct write, synced once", Transfer::Write)?,
        raw_writer("direct write, synced every 4 MiB", Transfer::DurableWrite)?,
        Contender::new("galop, append 64 KiB records", |_| {
            let round = transfer(|| {
                block_on(fill(&written.log, LARGE_RECORD_BYTES, TURN_BYTES)).map(|()| TURN_BYTES)
            });
            block_on(written.log.purge_to_size(0))?;
            round
        }),
        Contender::new("direct read", |_| {
            transfer(|| (0..READ_PASSES).map(|_| raw(&source, &mut memory, Transfer::Read)).sum())
        }),
        Contender::new("galop, read 64 KiB records", |_| read(&large)),
        Contender::new("galop, read 256-byte records", |_| read(&small)),
    ];
    take_turns(&mut contenders, Duration::ZERO, setup.duration)?;
    let mut table = Table::default();
    for (contender, disk) in contenders.iter().zip([0, 0, 0, 3, 3, 3]) {
        let (rates, disk) = (contender.rates(), contenders[disk].rates());
        table.add(
            &contender.name,
            [("MB/s of data", Spread::of(&rates)), ("/ disk", Spread::of_ratios(&rates, &disk))],
        );
    }
    Ok(table)
}

/// A turn of one writer beside `read`, at that one's rate.
fn beside(
    galop: &Galop,
    turn: Duration,
    read: impl FnOnce(&AtomicBool) -> Result<usize> + Send,
) -> Result<Round> {
    let stop = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| transfer(|| read(&stop)));
        let round = galop.threads(1, turn);
        stop.store(true, Ordering::Relaxed);
        // A follower notices only after a record.
        block_on(galop.log.append("stop"))?;
        Ok(Round { rate: reader.join().map_err(|_| "the reader panicked")??.rate, ..round? })
    })
}

pub fn beside_read(setup: &Setup) -> Result<Table> {
    let galop = Galop::open(&setup.directory.join("galop"), 1)?;
    let log = &galop.log;
    block_on(fill(log, RECORD_BYTES, 2 * TURN_BYTES))?;
    let mut contenders = [
        Contender::new("1 writer", |turn| beside(&galop, turn, |_| Ok(0))),
        Contender::new("1 writer beside a catch-up read", |turn| {
            beside(&galop, turn, |stop| block_on(read_through(log.read_range(..), stop)))
        }),
        Contender::new("1 writer beside a follower", |turn| {
            let follower = log.follow(block_on(log.status())?.next_id);
            beside(&galop, turn, |stop| block_on(read_through(follower, stop)))
        }),
    ];
    take_turns(&mut contenders, Duration::from_millis(100), setup.duration / 2)?;
    let mut table = Table::default();
    for contender in &contenders {
        let ratio = |share, rounds| contender.quantile_ratio(&contenders[0], share, rounds);
        let reads = Spread::of(&contender.rates());
        table.add(
            &contender.name,
            [("median / alone", ratio(0.5, 1)), ("p99 / alone", ratio(0.99, 4)), ("read MB/s", reads)],
        );
    }
    Ok(table)
}
