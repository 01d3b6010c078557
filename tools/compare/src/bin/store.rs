//! A small durable commit in the record store, beside the disk's floor and redb.
//!
//! `cargo run --release --features redb --bin store -- [DIR [ROUNDS]]`
//!
//! Each commit replaces one of 10,000 values of 100 bytes, chosen at random, and waits until that is
//! durable.

use std::time::Instant;

use galop::record_store::Store;
use galop::{Recid, block_on};
use galop_compare::floor::Floor;
use galop_compare::stats::{Spread, quantile};
use galop_compare::{Result, noise};
use redb::{Database, TableDefinition};

const RECORDS: u64 = 10_000;
const VALUE_BYTES: usize = 100;
const COMMITS_PER_ROUND: usize = 200;
const TABLE: TableDefinition<u64, &[u8]> = TableDefinition::new("records");

/// One round: how long each commit took, in microseconds.
async fn round(mut commit: impl AsyncFnMut(u64, &[u8]) -> Result<()>) -> Result<Vec<f64>> {
    let mut times = Vec::with_capacity(COMMITS_PER_ROUND);
    for _ in 0..COMMITS_PER_ROUND {
        let (key, value) = (fastrand::u64(1..=RECORDS), noise(VALUE_BYTES));
        let started = Instant::now();
        commit(key, &value).await?;
        times.push(started.elapsed().as_secs_f64() * 1e6);
    }
    Ok(times)
}

async fn galop_round(store: Store) -> Result<Vec<f64>> {
    round(async |key, value| {
        let mut transaction = store.begin().await?;
        transaction.update(Recid(key), value).await?;
        Ok(transaction.commit().await?)
    })
    .await
}

fn redb_commit(database: &Database, keys: impl Iterator<Item = u64>, value: &[u8]) -> Result<()> {
    let transaction = database.begin_write()?;
    let mut table = transaction.open_table(TABLE)?;
    for key in keys {
        table.insert(key, value)?;
    }
    drop(table);
    Ok(transaction.commit()?)
}

fn main() -> Result<()> {
    let mut args = std::env::args().skip(1);
    let directory = tempfile::tempdir_in(args.next().unwrap_or_else(|| ".".to_owned()))?;
    let rounds: usize = args.next().map_or(Ok(40), |rounds| rounds.parse())?;

    let mut floor = Floor::create(&directory.path().join("floor"), 4096, 4 << 20)?;
    let database = Database::create(directory.path().join("redb"))?;
    redb_commit(&database, 1..=RECORDS, &noise(VALUE_BYTES))?;
    let store = block_on(Store::open(directory.path().join("galop")))?;
    let mut transaction = block_on(store.begin())?;
    for _ in 0..RECORDS {
        block_on(transaction.put(noise(VALUE_BYTES)))?;
    }
    block_on(transaction.commit())?;

    let names = ["floor", "galop, from another thread", "galop, on its core", "redb"];
    let mut results = names.map(|_| Vec::new());
    for number in 0..rounds.max(1) {
        for contender in (0..names.len()).map(|turn| (turn + number) % names.len()) {
            results[contender].push(match contender {
                0 => block_on(round(async |_, _| floor.write()))?,
                1 => block_on(galop_round(store.clone()))?,
                2 => block_on(store.spawn(galop_round))?,
                _ => block_on(round(async |key, value| redb_commit(&database, [key].into_iter(), value)))?,
            });
        }
    }
    block_on(store.close())?;

    let medians = |rounds: &[Vec<f64>]| Vec::from_iter(rounds.iter().map(|times| quantile(times, 0.5)));
    println!("| commit | median µs | p99 µs | times the floor (quartiles over rounds) |\n|---|---|---|---|");
    for (name, rounds) in names.iter().zip(&results) {
        let ([median, p99], ratio) = (
            [0.5, 0.99].map(|share| quantile(&rounds.concat(), share)),
            Spread::of_ratios(&medians(rounds), &medians(&results[0])),
        );
        println!("| {name} | {median:.0} | {p99:.0} | {ratio} |");
    }
    Ok(())
}
