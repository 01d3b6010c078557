//! Opening a store whose writer was killed.

use std::io::Read;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use galop::log::Store;
use galop::{Bytes, block_on};
use galop_compare::stats::Spread;
use galop_compare::{Result, noise};

use crate::bulk::fill;
use crate::{RECORD_BYTES, Setup};
use galop_compare::contender::{Contender, Round, microseconds, take_turns};
use galop_compare::report::Table;

/// Says on stdout when it has begun.
pub fn append_until_killed(directory: &Path) -> Result<()> {
    let (log, record) = (block_on(Store::open(directory))?.partition(0)?, Bytes::from(noise(RECORD_BYTES)));
    block_on(log.append(record.clone()))?;
    println!();
    loop {
        block_on(log.append_batch(std::iter::repeat_n(record.clone(), 10)))?;
    }
}

fn kill_and_reopen(directory: &Path) -> Result<Round> {
    let mut writer = Command::new(std::env::current_exe()?)
        .arg(directory)
        .arg("--be-killed")
        .stdout(Stdio::piped())
        .spawn()?;
    let has_begun = writer.stdout.as_mut().ok_or("no pipe")?.read_exact(&mut [0]);
    // Long enough for the journal to reach its full size, and to be at any point of a lap.
    std::thread::sleep(Duration::from_millis(fastrand::u64(500..1000)));
    writer.kill()?;
    writer.wait()?;
    has_begun?;
    let started = Instant::now();
    let store = block_on(Store::open(directory))?;
    block_on(store.partition(0)?.last_id())?;
    Ok(Round::since(started, vec![vec![microseconds(started.elapsed())]]))
}

pub fn run(setup: &Setup) -> Result<Table> {
    let mut contenders = Vec::new();
    for gibibytes in [1, 10] {
        let directory = setup.directory.join(gibibytes.to_string());
        let log = block_on(Store::open(&directory))?.partition(0)?;
        while block_on(log.status())?.size_bytes < gibibytes << 30 {
            block_on(fill(&log, RECORD_BYTES, 32 << 20))?;
        }
        contenders.push(Contender::new(format!("{gibibytes} GiB"), move |_| kill_and_reopen(&directory)));
    }
    take_turns(&mut contenders, Duration::ZERO, setup.duration / 4)?;
    let mut table = Table::default();
    for contender in &contenders {
        table.add(
            &contender.name,
            [
                ("µs to open", Spread::of(&contender.quantiles(0.5, 1))),
                ("/ 1 GiB", contender.quantile_ratio(&contenders[0], 0.5, 1)),
            ],
        );
    }
    Ok(table)
}
