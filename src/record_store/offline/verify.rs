//! Verifying a store: its consistency check, and what its log shows.

use std::path::Path;

use super::check::Check;
use super::logs::was_mapdb_committing;
use super::report::Verification;
use super::store::StoreView;
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::record_store::recovery::main_file::MainFile;

pub(in crate::record_store) async fn verify(
    disk: &Disk,
    path: &Path,
    progress: &mut dyn FnMut(u64),
) -> Result<Verification> {
    let StoreView { mut main, replayed, problems, max_recid, .. } = StoreView::open(disk, path).await?;
    let (clean, is_suspect) = (main.check_clean().await, was_mapdb_committing(disk, &main).await?);
    let mut check = Check::new(&mut main.heap);
    check.report.problems = problems;
    check.report.pass(clean)?;
    let mut report = check.everything(max_recid, progress).await?;
    if let Some(replayed) = replayed {
        let commits = replayed.commits;
        report
            .notes
            .push(format!("it is in use or was not closed; commits that only its log has: {commits}"));
        if !replayed.log.torn.is_empty() {
            let offset = replayed.log.torn.start;
            report
                .notes
                .push(format!("its log ends in an unfinished write at {offset}; the next writer cuts it"));
        }
    }
    if is_suspect {
        report
            .notes
            .push("MapDB's log shows that it stopped while it was writing a commit to this file".into());
    }
    Ok(report)
}

/// A crash of MapDB can leave a store half written with a valid checksum. If MapDB's log suggests such a
/// crash, the whole store is verified.
pub(in crate::record_store) async fn check_not_torn_by_mapdb(disk: &Disk, main: &MainFile) -> Result<()> {
    if !was_mapdb_committing(disk, main).await? {
        return Ok(());
    }
    verify(disk, main.path(), &mut |_| ()).await?.problems.first().map_or(Ok(()), |problem| {
        let cause = format!("MapDB stopped half way through a commit, and left {problem}");
        Err(Error::Unclean { path: main.path().to_owned(), cause })
    })
}
