//! Following the sequences of a stream of batches.

use std::collections::HashMap;

use bytes::Bytes;

use crate::format::rocksdb::batch::{Operation, WriteBatch};

#[derive(Clone, Default)]
pub(in crate::block_log) struct Numbering {
    /// The sequence that would continue the batches so far, if there were any.
    pub next: Option<u64>,
    /// Whether a two-phase transaction was seen. A transaction takes its sequences at its commit, or in ways
    /// that the log does not show.
    pub has_transactions: bool,
    /// The last batch commits a transaction whose prepare was not seen, so `next` is too low.
    pub lacks_prepare: bool,
    /// How many operations each undecided transaction has.
    prepared: HashMap<Bytes, u64>,
}

impl Numbering {
    /// Accounts for the next batch. Returns false if its sequences end before the previous batch's did,
    /// unless transactions can explain that.
    pub fn advance(&mut self, batch: &WriteBatch) -> bool {
        let (mut next, mut preparing) = (batch.sequence.0, None);
        self.lacks_prepare = false;
        for operation in &batch.operations {
            self.has_transactions |= operation.is_of_transaction();
            match operation {
                Operation::EndPrepare { transaction } => {
                    self.prepared.insert(transaction.clone(), preparing.take().unwrap_or(0));
                }
                Operation::Commit { transaction, .. } => {
                    let count = self.prepared.remove(transaction);
                    self.lacks_prepare |= count.is_none();
                    next += count.unwrap_or(0);
                }
                Operation::Rollback { transaction } => drop(self.prepared.remove(transaction)),
                _ if operation.begins_prepare() => preparing = Some(0),
                _ => *preparing.as_mut().unwrap_or(&mut next) += u64::from(operation.is_counted()),
            }
        }
        self.next.replace(next) <= Some(next) || self.has_transactions
    }

    /// Accounts for the batches that `later` has followed, which come next and belong to no transaction.
    pub fn continue_with(&mut self, later: &Self) {
        debug_assert!(!later.has_transactions);
        if later.next.is_some() {
            (self.next, self.lacks_prepare) = (later.next, false);
        }
    }
}
