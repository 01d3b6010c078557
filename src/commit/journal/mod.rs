//! One barrier for many logs.
//!
//! A log *joins* a journal with its last file and becomes a *member*. Callers then stage its bytes here. A
//! commit puts each log's bytes in that log's file through the page cache, and makes all of them durable with
//! one direct data-sync overwrite of the journal's *ring*, a circular run of sectors. So after a kill the
//! logs' own files hold all that was acknowledged, and the journal is needed only after a power cut, when a
//! *replay* copies its bytes into those files.
//!
//! A sector's *stamp* is its sequence number, which keeps rising from one *lap* of the ring to the next.
//!
//! A *checkpoint* syncs the logs' files and frees the sectors that held their bytes. The *keeper* is the task
//! that creates the ring and checkpoints it. A log *leaves* before its file is changed in any other way: it
//! syncs the file and commits a *release*, an entry that cancels the log's earlier entries, so that no replay
//! can undo the change.
//!
//! A member that *bypasses* the ring is staged and committed like any other, but each commit is one direct
//! data-sync write to the member's own file. That is slower for a small group, and writes a large one only once.

mod group;
mod keeper;
mod member;
mod ring;
mod scan;
mod staging;
#[cfg(test)]
mod tests;

use std::panic::AssertUnwindSafe;
use std::path::PathBuf;
use std::sync::Arc;

use futures_util::FutureExt;
use uuid::Uuid;

pub(crate) use self::member::{Committed, Log, Member};
pub(crate) use self::ring::draft_path;
#[cfg(test)]
pub(crate) use self::scan::planted;
pub(crate) use self::scan::{Contents, Run, read};
pub(crate) use self::staging::{Obstacle, Staging};
use super::committer::{Committer, Locked};
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::format::journal::{GROUP_LIMIT_SECTORS, SECTOR_BYTES, Share};
use crate::runtime::Helpers;

/// What a journal is created with.
#[derive(Clone)]
pub(crate) struct Plan {
    pub path: PathBuf,
    pub key: Uuid,
    pub share: Share,
    pub sizes: Sizes,
}

/// The ring starts small, so that it is quick to create, and grows while it is checkpointed often.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sizes {
    /// A multiple of 16 KiB.
    pub first_bytes: u64,
    /// From this size on, a log's groups cost the disk less if they bypass the ring.
    pub bypass_bytes: u64,
    /// How many such groups in a row make a log start bypassing.
    pub switch_groups: u32,
    /// How many groups after a read or an atomic batch do not count towards that.
    pub quiet_groups: u32,
}

impl Default for Sizes {
    fn default() -> Self {
        Self { first_bytes: 1 << 20, bypass_bytes: 96 << 10, switch_groups: 16, quiet_groups: 256 }
    }
}

impl Sizes {
    /// A request must be smaller than this to be staged, so that it fits any group.
    pub fn request_limit_bytes(self) -> usize {
        (self.first_bytes / 8) as usize
    }

    /// The most that one log may stage for one group. With more, it is cheaper to write the bytes only once,
    /// directly to the log's own file.
    pub fn backlog_limit_bytes(self) -> usize {
        (self.first_bytes / 2) as usize
    }

    /// A checkpoint is due once the ring holds this much for each file that it would sync, however large the
    /// ring has grown. That bounds the time of a replay, and how long one sync keeps the disk from the commits.
    fn checkpoint_bytes(self) -> u64 {
        self.first_bytes / 2
    }

    fn first_sectors(self) -> u64 {
        self.first_bytes / SECTOR_BYTES as u64
    }

    /// A checkpoint costs a sync for each file. With many files the ring may grow larger, so that checkpoints
    /// are rarer.
    fn largest_sectors(self, files: usize) -> u64 {
        self.first_sectors() * if files > 16 { 64 } else { 16 }
    }
}

/// The most that one group may take of a ring of `sectors`.
fn group_limit_sectors(sectors: u64) -> u64 {
    (sectors / 4).min(GROUP_LIMIT_SECTORS)
}

/// A handle on a journal. Its file exists from the first small append until a clean close.
pub(crate) struct Journal<L: Log>(Arc<Committer<Staging<L>>>);

impl<L: Log> Clone for Journal<L> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<L: Log> Journal<L> {
    /// A journal that accepts no appends until a task runs [`keep`](Self::keep).
    pub fn new(sizes: Sizes, helpers: Option<Helpers>) -> Self {
        Self(Committer::new(Staging::new(sizes, helpers.clone()), helpers))
    }

    pub fn lock(&self) -> Locked<'_, Staging<L>> {
        self.0.lock()
    }

    /// Starts a commit of what is staged, unless one is under way.
    pub fn hasten(&self) {
        self.0.hasten();
    }

    /// Has the keeper create the ring if necessary. Returns false if there can be no ring, as on a full disk.
    pub async fn is_usable(&self) -> bool {
        self.lock().ask_for_ring();
        self.0.wait(|staging| staging.has_ring()).await
    }

    /// Waits until `size_bytes` more can be staged for `log`, or something other than room prevents it.
    pub async fn room(&self, log: u32, size_bytes: usize) {
        let is_full = |staging: &Staging<L>| staging.check(log, size_bytes) == Err(Obstacle::Full);
        self.0.wait(|staging| (!is_full(staging)).then_some(())).await;
    }

    /// Waits until all that `log` has staged is durable or has failed.
    pub async fn settled(&self, log: u32) {
        self.0
            .wait(|staging| staging.member(log).is_none_or(|member| member.is_settled()).then_some(()))
            .await;
    }

    /// Takes a log out of the journal. The log must be [settled](Self::settled) and stage nothing more. Its
    /// file is then durable, and no replay touches it. After an error the log is still a member.
    pub async fn leave(&self, log: u32, disk: &Disk) -> Result<()> {
        let target = self.lock().member(log).and_then(|member| member.unreleased_target());
        if let Some(target) = target {
            target.sync(disk).await?;
        }
        while !self.lock().remove_if_released(log)? {
            self.room(log, 0).await;
            let mut staging = self.lock();
            if staging.stage_release(log) {
                staging.staged().now();
            } else {
                drop(staging);
            }
            self.settled(log).await;
        }
        Ok(())
    }

    /// Creates the ring when it is first needed and checkpoints it, until [`close`](Self::close).
    /// Then it removes the file, unless a log that failed still needs it. Without a plan
    /// there is never a ring.
    pub async fn keep(self, disk: Disk, plan: Option<Plan>) -> Result<()> {
        let Some(plan) = plan else {
            let mut staging = self.lock();
            staging.forget_files();
            staging.notify();
            return Ok(());
        };
        let kept = AssertUnwindSafe(keeper::keep(&self.0, &disk, &plan)).catch_unwind().await;
        // Logs wait for the keeper to create the ring and to free it, so they must be told if it panics.
        kept.unwrap_or_else(|_| {
            keeper::stop(&self.0, Error::Closed);
            Err(Error::Closed)
        })
    }

    /// To be called once every log has left or has failed.
    pub fn close(&self) {
        self.lock().close();
    }
}
