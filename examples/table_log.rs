//! A database's tables in one log, with a flush and a replay: `cargo run --example table_log [DIR]`.

use galop::table_log::{Region, Store};
use galop::{Result, TableId, block_on};

const TABLES: u64 = 100;

async fn insert_rows(region: Region, table: TableId) -> Result<()> {
    for row in 0..3 {
        region.append(table, format!("row {row} of table {table}")).await?;
    }
    Ok(())
}

fn main() -> Result<()> {
    let directory = std::env::args().nth(1).unwrap_or_else(|| "galop-data/tables".to_owned());
    block_on(async {
        let store = Store::open(directory).await?;
        let region = store.region(0)?;

        // A writer per table. They share the region's syncs.
        let start = |table| region.spawn(move |region| insert_rows(region, TableId(table)));
        for writer in (0..TABLES).map(start).collect::<Vec<_>>() {
            writer.await?;
        }

        // To free the oldest segment, a database flushes the tables that hold it. Table 7 lags.
        for (table, sequence) in region.status().await?.oldest_holders {
            if table != TableId(7) {
                region.delete_up_to(table, sequence).await?;
            }
        }

        // After a restart it would replay what is left of each.
        let mut rows = region.read_range(TableId(7), ..);
        while let Some(record) = rows.next().await.transpose()? {
            println!("{}: {}", record.sequence, String::from_utf8_lossy(&record.data));
        }
        store.close().await
    })
}
