//! Write batches that RocksDB can replay, and a change feed from the archive:
//! `cargo run --example block_log [DIR]`.

use galop::block_log::{Options, WriteBatch};
use galop::{Result, block_on};

fn main() -> Result<()> {
    let directory = std::env::args().nth(1).unwrap_or_else(|| "galop-data/blocks".to_owned());
    block_on(async {
        let store = Options::new().archive(true).open(directory).await?;
        let first = store.write(&WriteBatch::new().put("apple", "red").put("pear", "green")).await?.start;

        // A database starts a new log when it flushes, and then has no need of the older ones.
        let current = store.roll().await?;
        store.mark_obsolete(current).await?;
        store.write(&WriteBatch::new().delete("pear")).await?;

        let mut changes = store.read_from(first);
        while let Some(record) = changes.next().await.transpose()? {
            let batch = record.batch()?;
            println!("log {}, sequence {}: {:?}", record.position.log, batch.sequence, batch.operations);
        }
        store.purge_to_size(64 << 20).await?;
        store.close().await
    })
}
