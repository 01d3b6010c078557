//! `galop backup`.

use std::io::Write;
use std::path::PathBuf;

use clap::Args;
use indicatif::HumanBytes;

use crate::cli::failure::Outcome;
use crate::cli::output::{Plain, counted, printing, progress};

/// Make a consistent, verified copy of a partition log, which may be in use
///
/// Run again, it writes only what has changed. DEST opens as a store.
#[derive(Args)]
#[command(after_help = "Examples:\n  galop backup data /mnt/backup/data")]
pub(in crate::cli) struct BackupArgs {
    /// The store
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// A new or empty directory, or an earlier backup of this store
    #[arg(value_name = "DEST")]
    destination: PathBuf,
}

pub(in crate::cli) fn backup(args: &BackupArgs) -> Outcome {
    let bar = progress(None);
    let report = crate::log::backup(&args.directory, &args.destination, |size_bytes| bar.inc(size_bytes))?;
    bar.finish_and_clear();
    let (destination, held) = (Plain(args.destination.display()), counted(report.records, "record"));
    printing(|out| {
        Ok(writeln!(
            out,
            "{destination}: {held}, verified; copied {} ({})",
            report.copied_records,
            HumanBytes(report.copied_bytes)
        )?)
    })
}
