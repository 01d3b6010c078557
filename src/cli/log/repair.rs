//! `galop repair` on the partition log.

use std::ops::Range;
use std::path::PathBuf;

use clap::Args;

use crate::TransactionId;
use crate::cli::args::RepairArgs;
use crate::cli::failure::Outcome;
use crate::cli::node::args::TransportArgs;
use crate::cli::output::progress;
use crate::cli::report::print_steps;
use crate::cli::service::runtime;
use crate::log::{Inspector, Repair};

#[derive(Args)]
#[command(next_help_heading = "Partition log")]
pub(in crate::cli) struct SourceArgs {
    /// Take damaged and missing records from this backup of the store
    #[arg(long, value_name = "DIR")]
    from_backup: Option<PathBuf>,
    /// Take them from another storage node, at this admin port
    #[arg(long, value_name = "HOST:PORT", conflicts_with = "from_backup")]
    from_node: Option<String>,
    #[command(flatten)]
    transport: TransportArgs,
}

fn fetch_size(ids: &Range<TransactionId>) -> usize {
    (ids.end.0 - ids.start.0).min(4096) as usize
}

pub(super) fn run(args: &RepairArgs) -> Outcome {
    let bar = progress("checking", None);
    let mut repair = Repair::new(&args.path).progress(|size_bytes| bar.inc(size_bytes));
    if let Some(path) = &args.source.from_backup {
        repair = repair.backup(path);
    }
    if let Some(address) = &args.source.from_node {
        let (store, runtime) = (Inspector::open(&args.path)?, runtime()?);
        let options = args.source.transport.options(store.key(), store.partitions().len() as u32)?;
        // Checking a large store takes long, so each fetch has a connection of its own.
        repair = repair.source(move |partition, ids| {
            runtime.block_on(async {
                options.connect_admin(address).await?.read_batch(partition, ids.start, fetch_size(&ids)).await
            })
        });
    }
    let steps = if args.apply { repair.apply()? } else { repair.plan()? };
    bar.finish_and_clear();
    print_steps(args, &steps)
}
