//! Hundreds of tokio tasks that append to one partition, until the program is stopped.
//!
//! `cargo run --example many_writers DIR` prints one record in 16 once it is durable: its id, its writer
//! and that writer's count. Each record starts with the last two numbers. `tools/power-cuts.sh` runs it.

use galop::log::{Partition, Store};
use tokio::task::JoinSet;

const WRITERS: usize = 700;

async fn write(log: Partition, writer: usize) -> galop::Result<()> {
    for count in 0_usize.. {
        let id = log
            .append(format!("{writer} {count} {}", "x".repeat(1 + (writer + count) * 7919 % 1200)))
            .await?;
        // Printing every record would slow the writers more than the log does.
        if id.0 % 16 == 0 {
            println!("{} {writer} {count}", id.0);
        }
    }
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let directory = std::env::args().nth(1).ok_or("usage: many_writers DIR")?;
    let store = Store::open(directory).await?;
    let log = store.partition(0)?;
    let mut writers = JoinSet::from_iter((0..WRITERS).map(|writer| write(log.clone(), writer)));
    while let Some(ended) = writers.join_next().await {
        ended??;
    }
    Ok(())
}
