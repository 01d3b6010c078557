//! What is staged for a journal, and how a commit changes that.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use super::group::{Group, Part, Way};
use super::member::{Committed, Log, Member, Release, Target};
use super::ring::Ring;
use super::{Sizes, group_limit_sectors};
use crate::commit::committer::Groups;
use crate::error::{Error, Result};
use crate::format::journal::{Change, ENTRY_OVERHEAD_BYTES, Entry, group_sectors};
use crate::runtime::Helpers;

/// After the ring could not be created, this many appends go without it before the next attempt.
const APPENDS_PER_ATTEMPT: u32 = 1024;

/// A journal's state in memory.
pub(crate) struct Staging<L> {
    sizes: Sizes,
    helpers: Option<Helpers>,
    /// Indexed by the log's number.
    members: Vec<Option<Box<Member<L>>>>,
    /// The logs with a part in the next group, and the size of their entries in the ring.
    staged: Vec<u32>,
    staged_bytes: usize,
    ring: Presence,
    /// The logs that the next checkpoint must sync.
    dirty: Vec<u32>,
    /// How much was committed to those logs through the ring since the last checkpoint started.
    dirty_bytes: u64,
    /// Set when the ring can no longer be written or freed.
    failure: Option<Error>,
    keeper: Option<Waker>,
    is_closing: bool,
}

enum Presence {
    Absent {
        refusals_left: u32,
    },
    /// There will be no ring any more.
    Gone,
    Wanted,
    Open(Ring),
}

/// Why bytes cannot be staged now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Obstacle {
    /// The next group or the ring has no room for the moment.
    Full,
    /// The log has so much staged that it should write its own file.
    Backlog,
    /// The log is not in the journal, or the log or the journal has failed.
    Closed,
}

/// What the keeper is to do next.
pub(super) enum Duty {
    Create,
    /// Sync these files, and then free the ring before the given stamp. Each file comes with an offset before
    /// which its bytes can be dropped from the page cache.
    Checkpoint(Vec<(Arc<Target>, u64)>, u64),
    Close,
}

impl<L: Log> Staging<L> {
    pub(super) fn new(sizes: Sizes, helpers: Option<Helpers>) -> Self {
        Self {
            sizes,
            helpers,
            members: Vec::new(),
            staged: Vec::new(),
            staged_bytes: 0,
            ring: Presence::Absent { refusals_left: 0 },
            dirty: Vec::new(),
            dirty_bytes: 0,
            failure: None,
            keeper: None,
            is_closing: false,
        }
    }

    pub fn join(&mut self, log: u32, member: Member<L>) {
        let log = log as usize;
        self.members.resize_with(self.members.len().max(log + 1), || None);
        assert!(self.members[log].replace(Box::new(member)).is_none(), "a log joins its journal once");
    }

    pub fn member(&mut self, log: u32) -> Option<&mut Member<L>> {
        self.members.get_mut(log as usize)?.as_deref_mut()
    }

    /// Whether `size_bytes` can be staged for `log`.
    pub fn check(&self, log: u32, size_bytes: usize) -> Result<(), Obstacle> {
        let (Presence::Open(ring), None, Some(Some(member))) =
            (&self.ring, &self.failure, self.members.get(log as usize))
        else {
            return Err(Obstacle::Closed);
        };
        if !member.is_open() {
            return Err(Obstacle::Closed);
        }
        if size_bytes >= self.sizes.request_limit_bytes()
            || member.staged_bytes() + size_bytes > self.sizes.backlog_limit_bytes()
        {
            return Err(Obstacle::Backlog);
        }
        let sectors = group_sectors(self.staged_bytes + ENTRY_OVERHEAD_BYTES + size_bytes);
        let fits = sectors <= group_limit_sectors(ring.extent.sectors).min(ring.free_sectors());
        if fits || member.is_bypassing() { Ok(()) } else { Err(Obstacle::Full) }
    }

    /// Adds `size_bytes`, which is not 0, to the next group, after a [check](Self::check) under the same
    /// lock. Returns the log and the bytes to fill. If `is_atomic`, a crash leaves all of those bytes or
    /// none.
    pub fn stage(&mut self, log: u32, size_bytes: usize, is_atomic: bool) -> (&mut L, &mut [u8]) {
        let member = self.members[log as usize].as_deref_mut().expect("the check found the log");
        assert!(size_bytes > 0, "an entry without bytes would be read as a release");
        let is_first = member.staged_bytes() == 0;
        self.staged.extend(is_first.then_some(log));
        if member.is_bypassing() {
            assert!(!is_atomic, "only the ring makes bytes whole or absent");
        } else {
            self.staged_bytes += size_bytes + if is_first { ENTRY_OVERHEAD_BYTES } else { 0 };
        }
        member.is_atomic |= is_atomic;
        member.stage(size_bytes)
    }

    /// Returns false if the next group has no room for the release.
    pub(super) fn stage_release(&mut self, log: u32) -> bool {
        let has_room = self.check(log, 0).is_ok();
        if let Some(member) = self.member(log).filter(|_| has_room) {
            assert!(member.is_settled(), "a log leaves only once its bytes are committed");
            member.release = Release::Started;
            self.staged.push(log);
            self.staged_bytes += ENTRY_OVERHEAD_BYTES;
        }
        has_room
    }

    /// Removes `log` if it owes no release, and returns whether it is out of the journal. Fails if a failure
    /// of the log or the journal keeps it in.
    pub(super) fn remove_if_released(&mut self, log: u32) -> Result<bool> {
        let Some(place) = self.members.get_mut(log as usize) else { return Ok(true) };
        place.take_if(|member| member.release == Release::Needless);
        match place {
            Some(member) => self.failure.as_ref().or(member.failure.as_ref()).cloned().map_or(Ok(false), Err),
            None => Ok(true),
        }
    }

    pub(super) fn ask_for_ring(&mut self) {
        match &mut self.ring {
            Presence::Absent { refusals_left: 0 } => {
                self.ring = Presence::Wanted;
                self.keeper.take().into_iter().for_each(Waker::wake);
            }
            Presence::Absent { refusals_left } => *refusals_left -= 1,
            Presence::Gone | Presence::Wanted | Presence::Open(_) => {}
        }
    }

    /// Whether there is a usable ring, or `None` while the ring is being created.
    pub(super) fn has_ring(&self) -> Option<bool> {
        match self.ring {
            _ if self.failure.is_some() => Some(false),
            Presence::Absent { .. } | Presence::Gone => Some(false),
            Presence::Wanted => None,
            Presence::Open(_) => Some(true),
        }
    }

    pub(super) fn set_ring(&mut self, ring: Option<Ring>) {
        self.ring = ring.map_or(Presence::Absent { refusals_left: APPENDS_PER_ATTEMPT }, Presence::Open);
    }

    /// The ring, which must have been created, and the stamp at which the staged group would end.
    pub(super) fn ring(&mut self) -> (&mut Ring, u64) {
        let Presence::Open(ring) = &mut self.ring else { unreachable!("nothing is staged without a ring") };
        let end = ring.head + if self.staged_bytes == 0 { 0 } else { group_sectors(self.staged_bytes) };
        (ring, end)
    }

    pub(super) fn close(&mut self) {
        self.is_closing = true;
        self.keeper.take().into_iter().for_each(Waker::wake);
    }

    /// Whether a replay would have anything to do.
    pub(super) fn is_needed(&self) -> bool {
        self.members.iter().flatten().any(|member| member.release != Release::Needless)
    }

    /// Closes the files, though handles on the journal may live on.
    pub(super) fn forget_files(&mut self) {
        (self.members, self.ring) = (Vec::new(), Presence::Gone);
    }

    fn needs_checkpoint(&self) -> bool {
        let limit_bytes = self.sizes.checkpoint_bytes() * self.dirty.len() as u64;
        self.dirty_bytes > limit_bytes || matches!(&self.ring, Presence::Open(ring) if ring.is_half_full())
    }

    pub(super) fn poll_duty(&mut self, context: &Context<'_>) -> Poll<Duty> {
        match &self.ring {
            _ if self.is_closing => Poll::Ready(Duty::Close),
            Presence::Wanted => Poll::Ready(Duty::Create),
            Presence::Open(ring) if self.needs_checkpoint() && self.failure.is_none() => {
                let (durable_head, mut targets) = (ring.durable_head, Vec::new());
                self.dirty_bytes = 0;
                for log in std::mem::take(&mut self.dirty) {
                    if let Some(member) = self.member(log).filter(|member| member.is_dirty) {
                        member.is_dirty = false;
                        targets.push((member.target.clone(), member.newly_cold_end()));
                    }
                }
                Poll::Ready(Duty::Checkpoint(targets, durable_head))
            }
            _ => {
                self.keeper = Some(context.waker().clone());
                Poll::Pending
            }
        }
    }

    /// Stops the journal and every log in it, for good. Returns the owners to wake.
    pub(super) fn fail(&mut self, error: Error) -> Vec<Waker> {
        // A shortage stops the journal too, because it is unknown how much of the group reached the ring.
        let error = if error.is_shortage() { error.into_stopped() } else { error };
        let error = self.failure.get_or_insert(error);
        (self.staged, self.staged_bytes) = (Vec::new(), 0);
        self.members.iter_mut().flatten().filter_map(|member| member.fail(error)).collect()
    }

    /// Stops one log, after the write to its own file failed.
    fn fail_member(&mut self, log: u32, error: &Error) -> Option<Waker> {
        let member = self.members[log as usize].as_deref_mut()?;
        self.staged.retain(|&other| other != log);
        if member.staged_bytes() > 0 && !member.is_bypassing() {
            self.staged_bytes -= ENTRY_OVERHEAD_BYTES + member.staged_bytes();
        }
        member.fail(error)
    }
}

impl<L: Log> Groups for Staging<L> {
    type Group = Group;
    type Answers = (Vec<L::Answer>, Vec<Waker>);

    fn take_group(&mut self) -> Option<Group> {
        if self.staged.is_empty() {
            return None;
        }
        let (ring, end) = self.ring();
        let (before, sectors) = (ring.clone(), end - ring.head);
        assert!(sectors <= ring.free_sectors(), "a group overwrites only what a checkpoint has freed");
        ring.head = end;
        self.staged_bytes = 0;
        let part = |log: u32| {
            let member = self.members[log as usize].as_deref_mut().expect("a log stays until it is settled");
            let (position, (bytes, bypass)) = (member.started, member.take_staged());
            let change = if bytes.is_empty() { Change::Release } else { Change::Bytes(bytes) };
            let way = match (bypass, std::mem::take(&mut member.is_atomic)) {
                (Some(write), _) => Way::FileOnly(write),
                (None, true) => Way::RingThenFile,
                (None, false) => Way::RingAndFile,
            };
            Part { entry: Entry { log, position, change }, target: member.target.clone(), way }
        };
        let parts = self.staged.drain(..).map(part).collect();
        let helpers = self.helpers.clone();
        Some(Group {
            ring: before,
            sectors,
            parts,
            helpers,
            written: Vec::new(),
            outcome: Err(Error::Closed),
        })
    }

    async fn write(group: &mut Group) {
        group.write().await;
    }

    fn finish(&mut self, group: Group) -> Self::Answers {
        let (time, duration) = match self.failure.clone().map_or(group.outcome, Err) {
            Ok(timing) => timing,
            Err(error) => return (Vec::new(), self.fail(error)),
        };
        let (mut answers, mut wakers) = (Vec::new(), Vec::new());
        for (part, written) in group.parts.iter().zip(group.written) {
            let Entry { log, position, ref change } = part.entry;
            let member = self.members[log as usize].as_deref_mut().expect("a log stays until it is settled");
            // A failed write makes the file dirty too: the write is undone, and the checkpoint must make that
            // durable.
            if let Change::Bytes(bytes) = change
                && !member.is_bypassing()
            {
                self.dirty_bytes += bytes.len() as u64;
                if !std::mem::replace(&mut member.is_dirty, true) {
                    self.dirty.push(log);
                }
            }
            match (written, change) {
                (Err(error), _) => wakers.extend(self.fail_member(log, &error)),
                (Ok(()), Change::Release) => member.release = Release::Needless,
                (Ok(()), Change::Bytes(bytes)) => {
                    member.written(position, bytes);
                    let commit = Committed {
                        end: member.durable.offset,
                        anchor: member.durable.anchor,
                        size_bytes: bytes.len() as u64,
                        duration,
                        time,
                        is_alone: group.parts.len() == 1,
                    };
                    if member.log.committed(&commit, &mut answers) {
                        wakers.extend(member.owner.take());
                    }
                }
            }
        }
        let (ring, _) = self.ring();
        ring.durable_head = group.ring.head + group.sectors;
        if self.needs_checkpoint() {
            wakers.extend(self.keeper.take());
        }
        (answers, wakers)
    }

    fn answer((answers, wakers): Self::Answers) {
        answers.into_iter().for_each(L::answer);
        wakers.into_iter().for_each(Waker::wake);
    }
}
