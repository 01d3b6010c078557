//! Appends and catch-up reads, through one client for every node.

use std::cell::Cell;
use std::path::Path;
use std::time::{Duration, Instant};

use galop::client::{Client, Session};
use galop::{Bytes, SessionId, TransactionId};
use galop_compare::contender::{Contender, Round, on_threads, over_floor, take_turns, timed};
use galop_compare::floor::Floor;
use galop_compare::report::Table;
use galop_compare::stats::Spread;
use galop_compare::{Result, noise};
use tokio::runtime::Runtime;

use crate::RECORD_BYTES;

const CATCH_UP_RECORDS: u64 = 100_000;
const LIST_RECORDS: u64 = 2000;
const LISTS_IN_FLIGHT: usize = 4;

pub struct Target {
    name: &'static str,
    log: Session,
    next_id: Cell<u64>,
    record: Bytes,
}

impl Target {
    pub async fn new(name: &'static str, client: &Client) -> Result<Self> {
        Self::on(name, client, 0).await
    }

    pub async fn on(name: &'static str, client: &Client, partition: u32) -> Result<Self> {
        // No session, so that a partition in use refuses this instead of being fenced.
        if client.session(partition, None::<SessionId>).last_id().await?.is_some() {
            return Err(format!("{name}'s partition is not empty").into());
        }
        Ok(Self {
            name,
            log: client.session(partition, SessionId(0)),
            next_id: Cell::new(0),
            record: noise(RECORD_BYTES).into(),
        })
    }

    /// Sends `requests` appends of `records` each at once, and waits for all.
    pub async fn append(&self, requests: usize, records: usize) -> Result<()> {
        let mut pending = Vec::with_capacity(requests);
        for _ in 0..requests {
            let first = self.next_id.replace(self.next_id.get() + records as u64);
            pending.push(
                self.log
                    .submit(TransactionId(first), std::iter::repeat_n(self.record.clone(), records))
                    .await?,
            );
        }
        for append in pending {
            append.await?;
        }
        Ok(())
    }

    async fn catch_up(&self) -> Result<Round> {
        let (started, mut lists, mut count) = (Instant::now(), tokio::task::JoinSet::new(), 0);
        let mut firsts = (0..CATCH_UP_RECORDS).step_by(LIST_RECORDS as usize);
        loop {
            for first in firsts.by_ref().take(LISTS_IN_FLIGHT - lists.len()) {
                let log = self.log.clone();
                lists.spawn(async move { log.read_batch(TransactionId(first), LIST_RECORDS as usize).await });
            }
            let Some(list) = lists.join_next().await else { break };
            count += list??.len();
        }
        Ok(Round { rate: count as f64 / started.elapsed().as_secs_f64(), ..Round::default() })
    }
}

pub fn appends(runtime: &Runtime, targets: &[Target], directory: &Path, duration: Duration) -> Result<Table> {
    let mut floor = Floor::create(&directory.join("floor"), RECORD_BYTES, 1 << 20)?;
    let mut contenders =
        vec![Contender::new("floor", |turn| on_threads([|| floor.write()].into_iter(), turn))];
    for (work, requests, records) in
        [("1 append", 1, 1), ("1 batch of 100", 1, 100), ("64 pipelined appends", 64, 1)]
    {
        contenders.extend(targets.iter().map(|target| {
            Contender::new(format!("{}, {work}", target.name), move |turn| {
                let started = Instant::now();
                let latencies = runtime
                    .block_on(timed(started + turn, async || target.append(requests, records).await))?;
                Ok(Round::since(started, vec![latencies]))
            })
        }));
    }
    take_turns(&mut contenders, Duration::from_millis(100), duration)?;
    Ok(over_floor(&contenders))
}

/// The contenders' medians, of which the first is the floor's.
pub fn catch_up(runtime: &Runtime, targets: &[Target], duration: Duration) -> Result<Table> {
    let mut contenders = Vec::new();
    for target in targets {
        while target.next_id.get() < CATCH_UP_RECORDS {
            runtime.block_on(target.append(1, 5000))?;
        }
        contenders.push(Contender::new(target.name, move |_| runtime.block_on(target.catch_up())));
    }
    take_turns(&mut contenders, Duration::ZERO, duration)?;
    let (mut table, last) = (Table::default(), contenders.last().ok_or("no node")?.rates());
    for contender in &contenders {
        table.add(
            &contender.name,
            [
                ("records/s", Spread::of(&contender.rates())),
                ("/ last row", Spread::of_ratios(&contender.rates(), &last)),
            ],
        );
    }
    Ok(table)
}
