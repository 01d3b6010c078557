//! The node's memory under load, and its CPU time at rest.

use std::path::Path;
use std::rc::Rc;

use galop_compare::Result;
use galop_compare::report::Table;
use tokio::task::{JoinSet, LocalSet};

use crate::latency::Target;
use crate::served::Node;

const PARTITIONS: u32 = 64;

/// Every partition has a connection with one batch of 100 in flight, as from a Waltz server.
pub async fn run(galop: &Path, directory: &Path) -> Result<Table> {
    let (node, mut targets, mut table) =
        (Node::start(galop, &directory.join("footprint"), PARTITIONS)?, Vec::new(), Table::default());
    for partition in 0..PARTITIONS {
        targets.push(Rc::new(Target::on("galop", &node.connect().await?, partition).await?));
    }
    let mut written = 0;
    for batches in [50, 500] {
        let (tasks, mut writers) = (LocalSet::new(), JoinSet::new());
        for target in &targets {
            let target = Rc::clone(target);
            let write = async move {
                for _ in written..batches {
                    target.append(1, 100).await?;
                }
                Result::Ok(())
            };
            writers.spawn_local_on(write, &tasks);
        }
        tasks.run_until(writers.join_all()).await.into_iter().collect::<Result<()>>()?;
        written = batches;
        table.add(format!("after {} records", PARTITIONS * batches * 100), node.process.footprint()?);
    }
    Ok(table)
}
