//! A partition on its core: the one task that changes it, taking requests in order.
//!
//! - That task is the partition's *owner*.
//! - The *tail* is the partition's end while it is in a journal. During a *loan*, callers append to the tail
//!   and read from it on their own threads.
//! - The owner *pauses* a loan to keep callers out for a while, and *recalls* it to end it.
//! - *News* is what callers have committed, or failed to commit, since the owner last looked.
//! - A *direct* write bypasses the journal and goes straight to the segment.
//! - A *receipt* is the reply that gives an append its ids.
//! - A *follower* is a reader that waits for the log to grow.

mod appends;
mod bypass;
mod changes;
mod lending;
pub(super) mod loan;
mod reads;
pub(super) mod request;
mod retaining;
pub(super) mod tail;

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};

use self::appends::Waiter;
use self::loan::Loan;
use self::reads::Reads;
use self::request::{Action, Manner, Receipt, Request};
use self::retaining::Retaining;
use super::chain::Chain;
use super::chain::segment::SegmentContext;
use super::control::Control;
use super::control::rules::{Caller, Intent};
use super::layout::Folder;
use super::recovery::replay::Replay;
use super::status::{Observer, Status};
use super::supervisor::Opening;
use crate::commit::journal::Sizes;
use crate::commit::{self, Appender, Commit};
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::format::waltz::side::SideState;
use crate::ids::{PartitionId, TransactionId};
use crate::store::{Descriptors, Seat};

pub(super) struct Owner {
    partition: PartitionId,
    control: Control,
    chain: Chain,
    /// Requests that are answered once the log is durable up to an id.
    waiting: VecDeque<(u64, Waiter)>,
    reads: Reads,
    retaining: Retaining,
    /// Set by a failure that leaves the state on disk unknown.
    stopped: Option<Error>,
    observer: Option<Arc<dyn Observer>>,
    sizes: Sizes,
    /// How many more groups are written directly, however small they are.
    direct_groups: u32,
    /// Set when the loan's commits call for starting or ending a [`bypass`] of the ring.
    should_bypass: Option<bool>,
    /// Holds for one loan only. Any later loan starts with the ring, and must earn a bypass anew.
    next_loan_bypasses: bool,
    /// The store's replay, until this partition has seen it finished.
    replay: Option<Arc<Replay>>,
    descriptors: Descriptors,
    /// Held from before the last segment is opened for appends, or lent, until another partition wants it.
    seat: Option<Seat>,
}

impl Owner {
    pub async fn open(
        disk: Disk,
        folder: Folder,
        mut control: Control,
        loan: Loan,
        opening: &Opening,
    ) -> Result<Self> {
        let Opening { directory, descriptors, options, files: control_files, replay, .. } = opening;
        let partition = folder.partition;
        let cache = descriptors.cache(disk.clone(), options.open_segments.saturating_mul(2));
        let owed = replay.owed_to(partition).await;
        let files = SegmentContext { disk, folder, cache, owed: owed.clone().flatten().into() };
        let mut chain = Chain::new(Rc::new(files), loan, options.segment_bytes, options.is_backup);
        if control.slot().is_assigned() {
            control
                .drop_stale_purge_point(&chain.files.folder, owed.as_ref().and_then(Option::as_ref))
                .await?;
            chain.recover(control.saved(), replay.end_for(partition)).await?;
        }
        let observer = options.observer.clone();
        let mut owner = Self {
            descriptors: descriptors.clone(),
            seat: None,
            partition,
            control,
            chain,
            waiting: VecDeque::new(),
            reads: Reads::new(),
            retaining: Retaining::new(options.segment_bytes),
            stopped: replay.damage_to(partition).or_else(|| control_files.unfinished_backup(directory)),
            observer,
            sizes: options.journal_sizes,
            direct_groups: 0,
            should_bypass: None,
            next_loan_bypasses: false,
            replay: owed.map(|_| replay.clone()),
        };
        owner.note_end().await?;
        // A backup must keep all that its source holds, so it enforces no retention.
        if !options.is_backup && !options.defers_retention {
            owner.retain(control_files.retention).await;
        }
        Ok(owner)
    }

    /// Tells the inventory where the log ends. Nothing may be staged, or lent for appends.
    async fn note_end(&mut self) -> Result<()> {
        // If the log is stopped, damaged or awaiting a replay, the inventory's entry is evidence and must not
        // change.
        let is_settled = self.stopped.is_none() && self.chain.damage.is_none() && self.replay.is_none();
        if is_settled && self.control.slot().is_assigned() {
            self.control.set_end(self.chain.end()).await.or_else(Error::unless_shortage)?;
        }
        Ok(())
    }

    pub async fn close(mut self) -> Result<()> {
        self.pause().await;
        self.notice_checkpoint_failure().await;
        if let Some(error) = self.stopped {
            self.chain.background.finished().await;
            return Err(error);
        }
        self.chain.quiesce().await?;
        self.chain.take_checkpoint_failure().map_or(Ok(()), Err)?;
        self.note_end().await
    }

    /// Whether `caller` may do this now. A stopped partition still serves reads.
    fn check(&self, caller: Caller, intent: Intent) -> Result<()> {
        self.control.rules().check(caller, intent)?;
        match &self.stopped {
            Some(error) if intent == Intent::Write => Err(error.clone()),
            _ => Ok(()),
        }
    }

    fn check_running(&self) -> Result<()> {
        self.stopped.clone().map_or(Ok(()), Err)
    }

    /// Raises the fence, durably, if the caller is a new session.
    async fn raise_fence(&mut self, caller: Caller) -> Result<()> {
        let Some(session) = self.control.rules().new_fence(caller) else { return Ok(()) };
        self.pause().await;
        self.check_running()?;
        let result = self.control.set_side(SideState { fence: Some(session), ..self.control.side() }).await;
        self.wake_followers(None);
        let result = self.check_write(result).await;
        self.resume();
        result
    }

    /// Passes on the result of changing files. A disk failure is reported, and stops the partition unless it
    /// is a shortage.
    async fn check_write<T>(&mut self, result: Result<T>) -> Result<T> {
        if let Err(error @ (Error::Io { .. } | Error::DiskFull { .. } | Error::Stopped { .. })) = &result {
            self.fail(error).await;
        }
        result
    }

    async fn fail(&mut self, error: &Error) {
        if self.stopped.is_some() {
            return;
        }
        if let Some(observer) = &self.observer {
            observer.disk_failed(self.partition, error);
        }
        if !error.is_shortage() {
            tracing::error!(
                partition = self.partition.0,
                error = error.to_string(),
                "stopped writing until the store is reopened"
            );
            self.stopped = Some(error.clone().into_stopped());
            self.chain.abandon_appender().await;
            self.chain.loan.pause().await;
            if let Some((cause, receipts)) = self.take_news() {
                receipts.into_iter().for_each(|receipt| receipt.send(Err(cause.clone().into_stopped())));
            }
            self.fail_waiting(error);
        }
    }

    async fn notice_checkpoint_failure(&mut self) {
        if let Some(error) = self.chain.take_checkpoint_failure() {
            self.fail(&error).await;
        }
    }

    /// The state as it will be once all that is staged is durable.
    fn status(&self) -> Status {
        let (slot, side, segments) = (self.control.slot(), self.control.side(), self.chain.segments());
        Status {
            assigned: slot.is_assigned(),
            available: slot.is_available(),
            readable: !side.unreadable,
            writable: !side.unwritable,
            session_info: slot.info,
            control_flags: slot.flags,
            control_sequence: slot.sequence,
            fence: self.control.saved().fence(),
            first_id: TransactionId(self.chain.first_id()),
            next_id: TransactionId(self.chain.next_id()),
            segments: segments.len(),
            size_bytes: segments.iter().map(|segment| segment.end_offset.get()).sum(),
            failure: (self.stopped.clone().or_else(|| self.chain.damage.clone()))
                .or_else(|| self.chain.files.disk.check_held(&self.chain.files.folder.path).err()),
        }
    }

    /// Handles everything but appends. An append comes here only to be failed, if raising the fence failed.
    async fn handle_other(&mut self, caller: Caller, action: Action, fenced: Result<()>) {
        commit::Owner::catch_up(self).await;
        let allowed = |owner: &Self, intent| fenced.clone().and_then(|()| owner.check(caller, intent));
        let is_change = matches!(
            action,
            Action::Truncate(..) | Action::Purge(..) | Action::SetLowWaterMark(..) | Action::Configure(..)
        );
        if is_change {
            self.pause().await;
        }
        match action {
            Action::Append(_, reply) => {
                reply.send(Err(fenced.expect_err("other appends take the short way")))
            }
            Action::AppendBatch(.., reply) => {
                reply.send(Err(fenced.expect_err("other appends take the short way")))
            }
            Action::Fetch(fetch) => match fenced {
                Ok(()) => self.fetch(caller, fetch).await,
                Err(error) => fetch.answer.fail(error),
            },
            Action::LastId(reply) => match allowed(self, Intent::Ask).and_then(|()| self.check_running()) {
                Ok(()) => self.when_durable(Waiter::LastId(reply)),
                Err(error) => reply.send(Err(error)),
            },
            Action::SessionInfo(reply) => {
                reply.send(allowed(self, Intent::Ask).map(|()| self.control.slot().info))
            }
            Action::Status(reply) => self.when_durable(Waiter::Status(reply)),
            Action::FirstIdSince(time_ms, reply) => match allowed(self, Intent::Read) {
                Ok(()) => self.find_time(time_ms, reply),
                Err(error) => reply.send(Err(error)),
            },
            Action::TimeOf(id, reply) => match allowed(self, Intent::Read) {
                Ok(()) => self.tell_time(id, reply),
                Err(error) => reply.send(Err(error)),
            },
            Action::Retain(retention, reply) => {
                self.retain(retention).await;
                reply.send(Ok(()));
            }
            Action::Truncate(from, reply) => {
                reply.send(
                    async {
                        allowed(self, Intent::Write)?;
                        self.truncate(from.0).await
                    }
                    .await,
                );
            }
            Action::Purge(purge, reply) => match allowed(self, Intent::Write) {
                Ok(()) => self.purge(purge, reply).await,
                Err(error) => reply.send(Err(error)),
            },
            Action::SetLowWaterMark(mark, reply) => {
                reply.send(
                    async {
                        allowed(self, Intent::Write)?;
                        self.set_low_water_mark(caller, mark).await
                    }
                    .await,
                );
            }
            Action::Configure(setting, reply) => reply.send(self.configure(setting).await),
        }
        if is_change {
            self.resume();
        }
    }
}

impl commit::Owner for Owner {
    type Request = Request;

    fn appender(&mut self) -> Option<&mut Appender> {
        self.chain.appender.as_mut()
    }

    async fn handle(&mut self, Request { caller, action }: Request) {
        // Every append builds this future, so the rare paths are boxed to keep it small.
        let fenced = match self.control.rules().new_fence(caller) {
            Some(_) => Box::pin(self.raise_fence(caller)).await,
            None => Ok(()),
        };
        match (action, fenced) {
            (Action::Append(record, reply), Ok(())) => {
                self.append(caller, &mut [record], &Manner::Plain, Receipt::One(reply)).await
            }
            (Action::AppendBatch(mut records, manner, reply), Ok(())) => {
                self.append(caller, &mut records, &manner, Receipt::Batch(reply)).await
            }
            (action, fenced) => Box::pin(self.handle_other(caller, action, fenced)).await,
        }
    }

    fn poll_news(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let is_seat_wanted = self.seat.as_ref().is_some_and(|seat| seat.poll_wanted(context).is_ready());
        if is_seat_wanted || self.is_retention_due(context) {
            return Poll::Ready(());
        }
        let followed = self.reads.has_followers().then(|| self.chain.durable_end() + 1);
        let waited_for = self.waiting.front().map(|&(end, _)| end);
        self.chain.poll_news(context, followed.or(waited_for).unwrap_or(u64::MAX))
    }

    async fn catch_up(&mut self) {
        self.catch_up_with_callers().await;
        Box::pin(self.notice_checkpoint_failure()).await;
        if let Some(should_bypass) = self.should_bypass.take()
            && self.chain.loan.is_writable()
            && self.chain.loan.is_bypassing() != should_bypass
        {
            self.next_loan_bypasses = should_bypass;
            // The next append lends the tail again, the other way. After a failure it gets the error.
            let _ = Box::pin(self.recall()).await;
        }
        if std::mem::take(&mut self.retaining.is_due) {
            Box::pin(self.enforce_retention()).await;
        }
        if self.seat.as_ref().is_some_and(Seat::is_wanted) {
            Box::pin(self.give_up_seat()).await;
        }
    }

    async fn committed(&mut self, result: Result<Commit>) {
        match result.and_then(|commit| self.chain.take_checkpoint_failure().map_or(Ok(commit), Err)) {
            Ok(commit) => self.acknowledge(commit),
            Err(error) => Box::pin(self.commit_failed(error)).await,
        }
    }
}
