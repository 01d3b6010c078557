//! Several writers and a follower on one partition: `cargo run --example journal [DIR]`.

use galop::log::{Partition, Store};
use galop::{Result, block_on};

const WRITERS: usize = 4;
const RECORDS_EACH: usize = 3;

async fn write(log: Partition, writer: usize) -> Result<()> {
    for number in 0..RECORDS_EACH {
        log.append(format!("event {number} of writer {writer}")).await?;
    }
    Ok(())
}

fn main() -> Result<()> {
    let directory = std::env::args().nth(1).unwrap_or_else(|| "galop-data".to_owned());
    block_on(async {
        let store = Store::open(directory).await?;
        let log = store.partition(0)?;
        let mut follower = log.follow(log.status().await?.next_id);

        // These run on the partition's own core, and share its commits.
        let writers: Vec<_> = (0..WRITERS).map(|writer| log.spawn(move |log| write(log, writer))).collect();
        for writer in writers {
            writer.await?;
        }

        for _ in 0..WRITERS * RECORDS_EACH {
            let Some(record) = follower.next().await.transpose()? else { break };
            println!("{}: {}", record.id, String::from_utf8_lossy(&record.data));
        }
        store.close().await
    })
}
