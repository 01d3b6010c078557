//! From a request to its acknowledgement.

use std::ops::Range;

use super::Owner;
use crate::commit::{Commit, Reply, flush};
use crate::error::{Error, Result};
use crate::format::waltz::ID_LIMIT;
use crate::ids::TransactionId;
use crate::log::fetch::Fetch;
use crate::log::new_record::NewRecord;
use crate::log::request::{Caller, Intent};
use crate::log::status::{CommitReport, Status};

/// A request whose answer must wait for the appends before it.
pub(super) enum Waiter {
    Append(Reply<TransactionId>),
    /// With its first id.
    Batch(u64, Reply<Range<TransactionId>>),
    LastId(Reply<Option<TransactionId>>),
    Status(Reply<Status>),
    Fetch(Caller, Box<Fetch>),
}

impl Owner {
    /// Stages `records`, all or none unless the disk fails, and returns the first id.
    pub(super) async fn append(
        &mut self,
        caller: Caller,
        fenced: Result<()>,
        records: &mut [NewRecord],
    ) -> Result<u64> {
        fenced?;
        self.check(caller, Intent::Write)?;
        if let Some(damage) = &self.chain.damage {
            return Err(damage.clone());
        }
        let first_id = self.chain.next_id();
        if first_id + records.len() as u64 > ID_LIMIT {
            return Err(Error::invalid("the partition has run out of ids"));
        }
        for (expected, new) in (first_id..).map(TransactionId).zip(records.iter_mut()) {
            if new.has_id && new.record.id != expected {
                return Err(Error::OutOfOrder { expected, given: new.record.id });
            }
            new.record.id = expected;
        }
        for NewRecord { record, .. } in records {
            if !self.chain.has_room() {
                Box::pin(self.make_room()).await?;
            }
            self.chain.stage(record);
        }
        Ok(first_id)
    }

    async fn make_room(&mut self) -> Result<()> {
        // The ids are given out already, so if anything staged fails, this must too.
        let (reply, flushed) = crate::commit::reply();
        self.when_durable(Waiter::Batch(0, reply));
        flush(self).await;
        flushed.await?;
        let result = async {
            self.control.before_change_at(self.chain.next_id()).await?;
            self.chain.make_room().await
        };
        let result = result.await;
        self.wrote(result).await
    }

    pub(super) fn when_durable(&mut self, waiter: Waiter) {
        let end = self.chain.next_id();
        if end > self.chain.durable_end() {
            self.waiting.push_back((end, waiter));
        } else {
            self.answer(end, waiter);
        }
    }

    /// Answers as of the moment when the log ended at `end`.
    fn answer(&mut self, end: u64, waiter: Waiter) {
        match waiter {
            Waiter::Append(reply) => reply.send(Ok(TransactionId(end - 1))),
            Waiter::Batch(first_id, reply) => reply.send(Ok(TransactionId(first_id)..TransactionId(end))),
            Waiter::LastId(reply) => reply.send(Ok(TransactionId(end).previous())),
            Waiter::Status(reply) => reply.send(Ok(Status { next_id: TransactionId(end), ..self.status() })),
            Waiter::Fetch(caller, fetch) => self.serve(caller, fetch, end),
        }
    }

    pub(super) fn acknowledge(&mut self, commit: Commit) {
        let records = self.chain.committed(&commit);
        let (size_bytes, duration) = (commit.bytes.len() as u64, commit.duration);
        self.reads.last_commit = (self.chain.files.disk.now(), size_bytes);
        let durable_end = self.chain.durable_end();
        while let Some((end, waiter)) = self.waiting.pop_front_if(|(end, _)| *end <= durable_end) {
            self.answer(end, waiter);
        }
        self.feed_followers(commit);
        if let Some(observer) = &self.observer {
            observer.committed(self.partition, &CommitReport { records, size_bytes, duration });
        }
    }

    pub(super) async fn commit_failed(&mut self, mut error: Error) {
        // A full disk is survived by cutting away whatever part of the group got written.
        if error.is_disk_full()
            && let Err(worse) = self.chain.close_appender().await
        {
            error = worse;
        }
        self.fail(&error).await;
        self.fail_waiting(&error);
    }

    /// Fails the appends that are not durable. What waited behind them sees the log without them.
    pub(super) fn fail_waiting(&mut self, error: &Error) {
        for (_, waiter) in std::mem::take(&mut self.waiting) {
            match waiter {
                Waiter::Append(reply) => reply.send(Err(error.clone())),
                Waiter::Batch(_, reply) => reply.send(Err(error.clone())),
                // The failed records may yet turn up when the store is reopened.
                Waiter::LastId(reply) if self.stopped.is_some() => reply.send(Err(error.clone())),
                waiter => self.answer(self.chain.durable_end(), waiter),
            }
        }
    }
}
