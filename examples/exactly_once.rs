//! A consumer that applies each record of a partition exactly once, however often it is killed:
//! `cargo run --example exactly_once [DIR [COUNT]]`.
//!
//! Its balances and its position in the log are records of one store, and change in one transaction.
//! After a crash it has either both or neither, so it resumes at just the record that it lacks.

use std::path::Path;

use galop::log::{self, Partition};
use galop::record_store::{Store, Transaction};
use galop::{Recid, Result, TransactionId, block_on};

const ACCOUNTS: u64 = 8;
/// Holds the id of the next deposit to apply. A new store's recids count from 1.
const POSITION: Recid = Recid(1);

fn balance_of(account: u64) -> Recid {
    Recid(2 + account)
}

fn number(bytes: &[u8]) -> u64 {
    u64::from_be_bytes(bytes.try_into().expect("a number is eight bytes"))
}

async fn read(transaction: &mut Transaction, recid: Recid) -> Result<u64> {
    Ok(transaction.get(recid).await?.map_or(0, |bytes| number(&bytes)))
}

/// Appends deposits, each an account and an amount, until the log has `count`.
async fn produce(log: Partition, count: u64) -> Result<()> {
    for id in log.status().await?.next_id.0..count {
        log.append([id * 5 % ACCOUNTS, id + 1].map(u64::to_be_bytes).concat()).await?;
    }
    Ok(())
}

async fn consume(log: &Partition, state: &Store, count: u64) -> Result<()> {
    let is_new = state.max_recid().await?.is_none();
    let mut transaction = state.begin().await?;
    if is_new {
        for _ in 0..1 + ACCOUNTS {
            transaction.preallocate().await?;
        }
    }
    let position = read(&mut transaction, POSITION).await?;
    transaction.commit().await?;
    println!("resuming at deposit {position}");

    let mut deposits = log.follow(TransactionId(position));
    for _ in position..count {
        let Some(deposit) = deposits.next().await.transpose()? else { break };
        let (recid, amount) = (balance_of(number(&deposit.data[..8])), number(&deposit.data[8..]));

        let mut transaction = state.begin().await?;
        let balance = read(&mut transaction, recid).await?;
        transaction.update(recid, (balance + amount).to_be_bytes()).await?;
        transaction.update(POSITION, deposit.id.next().0.to_be_bytes()).await?;
        transaction.commit().await?;
    }
    Ok(())
}

/// Runs a producer and the consumer until `count` deposits are applied.
pub async fn run(directory: &Path, count: u64) -> Result<()> {
    let deposits = log::Store::open(directory.join("deposits")).await?;
    let (log, state) = (deposits.partition(0)?, Store::open(directory.join("balances.db")).await?);
    let producer = log.spawn(move |log| produce(log, count));
    futures_util::future::try_join(producer, consume(&log, &state, count)).await?;

    let mut transaction = state.begin().await?;
    for account in 0..ACCOUNTS {
        println!("account {account}: {}", read(&mut transaction, balance_of(account)).await?);
    }
    transaction.rollback();
    state.close().await.and(deposits.close().await)
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut args = std::env::args().skip(1);
    let directory = args.next().unwrap_or_else(|| "galop-bank".to_owned());
    let count = args.next().map_or(Ok(10_000), |count| count.parse())?;
    Ok(block_on(run(directory.as_ref(), count))?)
}
