//! A partition on its core: the one task that changes it, taking requests in order.

mod appends;
mod changes;
mod reads;

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;

use self::appends::Waiter;
use self::reads::Reads;
use super::chain::Chain;
use super::control::Control;
use super::layout::Folder;
use super::options::Options;
use super::request::{Action, Caller, Intent, Request};
use super::segment::Files;
use super::status::{Observer, Status};
use crate::commit::{self, Appender, Commit, flush};
use crate::disk::{Disk, FileCache};
use crate::error::{Error, Result};
use crate::format::waltz::side::SideState;
use crate::ids::{PartitionId, TransactionId};

pub(super) struct Owner {
    partition: PartitionId,
    control: Control,
    chain: Chain,
    /// Requests that are answered once the log is durable up to an id.
    waiting: VecDeque<(u64, Waiter)>,
    reads: Reads,
    /// Set by a failure that leaves the state on disk unknown.
    stopped: Option<Error>,
    observer: Option<Arc<dyn Observer>>,
}

impl Owner {
    pub async fn open(disk: Disk, folder: Folder, mut control: Control, options: &Options) -> Result<Self> {
        let partition = folder.partition;
        let cache = FileCache::new(disk.clone(), options.open_segments.saturating_mul(2));
        let mut chain = Chain::new(Rc::new(Files { disk, folder, cache }), options.segment_bytes);
        if control.slot().is_assigned() {
            control.drop_stale_purge_mark(&chain.files.folder).await?;
            chain.recover(control.saved()).await?;
        }
        let observer = options.observer.clone();
        Ok(Self {
            partition,
            control,
            chain,
            waiting: VecDeque::new(),
            reads: Reads::new(),
            stopped: None,
            observer,
        })
    }

    pub async fn close(mut self) -> Result<()> {
        self.notice_checkpoint_failure().await;
        if let Some(error) = self.stopped {
            self.chain.background.finished().await;
            return Err(error);
        }
        self.chain.quiesce().await?;
        self.chain.take_checkpoint_failure().map_or(Ok(()), Err)
    }

    /// Whether `caller` may do this now. A stopped partition still serves reads.
    fn check(&self, caller: Caller, intent: Intent) -> Result<()> {
        self.control.check(caller, intent)?;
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
        let Some(session) = self.control.new_fence(caller) else { return Ok(()) };
        flush(self).await;
        self.check_running()?;
        let result = self.control.set_side(SideState { fence: Some(session), ..self.control.side() }).await;
        self.wake_followers();
        self.wrote(result).await
    }

    /// Passes on the result of changing files, and stops the partition if it calls for that.
    async fn wrote<T>(&mut self, result: Result<T>) -> Result<T> {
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
            failure: self.stopped.clone().or_else(|| self.chain.damage.clone()),
        }
    }

    /// Everything but appends.
    async fn handle_other(&mut self, caller: Caller, action: Action, fenced: Result<()>) {
        self.notice_checkpoint_failure().await;
        let allowed = |owner: &Self, intent| fenced.clone().and_then(|()| owner.check(caller, intent));
        if matches!(
            action,
            Action::Truncate(..) | Action::Purge(..) | Action::SetLowWaterMark(..) | Action::Configure(..)
        ) {
            flush(self).await;
        }
        match action {
            Action::Append(..) | Action::AppendBatch(..) => unreachable!("appends take the short way"),
            Action::Fetch(fetch) => match fenced {
                Ok(()) => self.fetch(caller, fetch),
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
    }
}

impl commit::Owner for Owner {
    type Request = Request;

    fn appender(&mut self) -> Option<&mut Appender> {
        self.chain.appender.as_mut()
    }

    async fn handle(&mut self, Request { caller, action }: Request) {
        // The rare paths are boxed to keep this future, which every append builds, small.
        let fenced = match self.control.new_fence(caller) {
            Some(_) => Box::pin(self.raise_fence(caller)).await,
            None => Ok(()),
        };
        match action {
            Action::Append(record, reply) => match self.append(caller, fenced, &mut [record]).await {
                Ok(_) => self.when_durable(Waiter::Append(reply)),
                Err(error) => reply.send(Err(error)),
            },
            Action::AppendBatch(mut records, reply) => {
                match self.append(caller, fenced, &mut records).await {
                    Ok(first_id) => self.when_durable(Waiter::Batch(first_id, reply)),
                    Err(error) => reply.send(Err(error)),
                }
            }
            action => Box::pin(self.handle_other(caller, action, fenced)).await,
        }
    }

    async fn committed(&mut self, result: Result<Commit>) {
        match result.and_then(|commit| self.chain.take_checkpoint_failure().map_or(Ok(commit), Err)) {
            Ok(commit) => self.acknowledge(commit),
            Err(error) => Box::pin(self.commit_failed(error)).await,
        }
    }
}
