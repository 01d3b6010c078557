//! One writer for each of many partitions, sharing commits, until the program is stopped.
//!
//! `cargo run --example many_partitions DIR PARTITIONS` prints the partition and id of each record
//! once it is durable. Each record starts with the same two numbers. `tools/power-cuts.sh` runs it.

use futures_util::future::try_join_all;
use galop::log::{Options, Partition};

async fn write(log: Partition) -> galop::Result<()> {
    let partition = log.id().0;
    for id in log.status().await?.next_id.0.. {
        log.append(format!("{partition} {id} {}", "x".repeat(1 + id as usize * 7919 % 300))).await?;
        println!("{partition} {id}");
    }
    Ok(())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, directory, partitions] = &Vec::from_iter(std::env::args())[..] else {
        return Err("usage: many_partitions DIR PARTITIONS".into());
    };
    let store = galop::block_on(
        Options::new().partitions(partitions.parse()?).segment_bytes(100_000).open(directory),
    )?;
    galop::block_on(try_join_all(store.partitions().map(write)))?;
    Ok(())
}
