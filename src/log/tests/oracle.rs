//! What a partition may and must hold, given the answers that its callers got.
//!
//! Each appended record has a tag, counting up in the order of the requests, from which its data
//! follows. Requests take effect in order, so their outcomes are replayed here in that order.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use crate::log::{NewRecord, Record, Retention, Status};
use crate::{Error, RequestId, Result};

#[derive(Clone, Debug)]
pub(super) enum Op {
    Append {
        tags: Range<u64>,
        is_atomic: bool,
    },
    Read {
        ids: Range<u64>,
    },
    LastId,
    Truncate {
        from: u64,
    },
    /// It may purge anything before `at_most`.
    Purge {
        at_most: u64,
        skips: bool,
    },
    Mark,
    /// Unassigns the partition, and assigns it again.
    Reassign {
        delete: bool,
    },
}

#[derive(Debug)]
pub(super) enum Answer {
    Ids(Range<u64>),
    Records(Vec<Record>),
    Id(u64),
    Done,
}

pub(super) fn record(tag: u64) -> NewRecord {
    NewRecord::new(data(tag)).request_id(RequestId(u128::from(tag).to_be_bytes()))
}

/// Mostly small, sometimes several sectors, and sometimes all zeros, which look like a torn write.
fn data(tag: u64) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(tag);
    let most = match rng.u8(..100) {
        0 => 9000,
        1..10 => 900,
        _ => 40,
    };
    vec![if rng.u8(..8) == 0 { 0 } else { rng.u8(..) }; rng.usize(..most)]
}

#[derive(Default)]
pub(super) struct Oracle {
    /// The tag at each id that was acknowledged or served.
    promised: BTreeMap<u64, u64>,
    /// Tags that were refused.
    refused: BTreeSet<u64>,
    /// `(tag, id)`: no record with an earlier tag may be at or after that id.
    ceilings: Vec<(u64, u64)>,
    /// The tag after the last one requested so far.
    next_tag: u64,
    /// The bounds of the first id.
    first_id: (u64, u64),
    /// The log is at least this long.
    least_end: u64,
    fence: u64,
    /// An unassignment failed, and may yet reset the fence when the store is reopened.
    is_fence_in_doubt: bool,
    /// The tags of each atomic batch, from the first to the one after the last.
    atomic: BTreeMap<u64, u64>,
    /// `(tag, id)`: a truncation from that id was requested after all the tags before that one.
    truncations: Vec<(u64, u64)>,
    /// Whether the store purges by itself. What it has purged is [checked](Self::check_retention) at each open.
    retains: bool,
}

fn tag_of(record: &Record) -> u64 {
    u128::from_be_bytes(record.request_id.0) as u64
}

impl Oracle {
    pub fn new(retains: bool) -> Self {
        Self { retains, ..Self::default() }
    }

    pub fn end(&self) -> u64 {
        self.least_end
    }

    /// Takes a request's outcome, or `None` if its caller never learned it.
    pub fn note(&mut self, session: Option<u64>, op: &Op, outcome: Option<Result<Answer>>) {
        let is_fenced = session.is_some_and(|session| session < self.fence);
        match op {
            Op::Append { tags, is_atomic } => {
                self.next_tag = tags.end;
                self.atomic.extend(is_atomic.then_some((tags.start, tags.end)));
            }
            Op::Truncate { from } => self.truncations.push((self.next_tag, *from)),
            _ => {}
        }
        let is_refused = match &outcome {
            Some(Ok(_)) => {
                assert!(!is_fenced, "fenced session {session:?} was served: {op:?}");
                self.fence = self.fence.max(session.unwrap_or(0));
                false
            }
            Some(Err(error @ (Error::Damaged(_) | Error::Gap { .. }))) => {
                panic!("a crash left damage: {error}")
            }
            Some(Err(Error::Purged { id, .. })) => {
                assert!(self.retains || id.0 < self.first_id.1, "record {id} was purged unasked");
                true
            }
            Some(Err(Error::DiskFull { .. })) => {
                matches!(op, Op::Append { tags, is_atomic } if *is_atomic || tags.end - tags.start == 1)
            }
            Some(Err(error)) => {
                matches!(error, Error::Fenced { .. } | Error::Refused { .. })
                    && !matches!(op, Op::Reassign { .. })
            }
            None => false,
        };
        match (op, outcome.and_then(Result::ok)) {
            (Op::Append { tags, .. }, _) if is_refused || is_fenced => self.refused.extend(tags.clone()),
            _ if is_refused || is_fenced => {}
            (Op::Append { tags, .. }, Some(Answer::Ids(ids))) => {
                assert!(ids.start >= self.least_end, "acknowledged ids {ids:?} were given out again");
                assert_eq!(ids.end - ids.start, tags.end - tags.start);
                self.least_end = ids.end;
                self.promised.extend(ids.zip(tags.clone()));
            }
            (Op::Read { ids }, Some(Answer::Records(records))) => self.saw(ids.clone(), &records),
            (Op::LastId, Some(Answer::Id(end))) => self.ends_at(end),
            (Op::Truncate { from }, answer) => {
                self.may_lose(*from);
                if let Some(Answer::Id(end)) = answer {
                    assert!(end <= *from, "truncated record {from} is there");
                    self.ends_at(end);
                }
            }
            (Op::Purge { at_most, skips }, answer) => {
                self.first_id.1 = self.first_id.1.max(*at_most);
                if let Some(Answer::Id(first_id)) = answer {
                    self.starts_at(first_id);
                    assert!(!skips || first_id >= *at_most);
                }
            }
            (Op::Reassign { delete }, answer) => {
                self.fence = 0;
                self.is_fence_in_doubt |= answer.is_none();
                if *delete {
                    self.may_lose(0);
                    self.first_id.0 = 0;
                    if answer.is_some() {
                        self.ends_at(0);
                        self.starts_at(0);
                    }
                }
            }
            _ => {}
        }
    }

    fn may_lose(&mut self, from: u64) {
        self.promised.split_off(&from);
        self.least_end = self.least_end.min(from);
    }

    fn starts_at(&mut self, first_id: u64) {
        assert!(first_id >= self.first_id.0, "purged records are back: the log starts at {first_id}");
        assert!(first_id <= self.first_id.1, "acknowledged records are lost: the log starts at {first_id}");
        self.first_id = (first_id, first_id);
        self.promised = self.promised.split_off(&first_id);
    }

    fn ends_at(&mut self, end: u64) {
        assert!(
            end >= self.least_end,
            "acknowledged records are lost: the log ends at {end}, not {}",
            self.least_end
        );
        self.least_end = end;
        self.ceilings.retain(|&(_, id)| id < end);
        self.ceilings.push((self.next_tag, end));
    }

    /// Checks the answer to a read of `ids`. Whatever was served is promised from then on.
    fn saw(&mut self, ids: Range<u64>, records: &[Record]) {
        let end = ids.start + records.len() as u64;
        assert!(
            end >= ids.end.min(self.least_end),
            "acknowledged records are lost: reading {ids:?} ended at {end}"
        );
        self.check_batches(records, end < ids.end);
        for (id, record) in ids.zip(records) {
            let tag = tag_of(record);
            assert_eq!(record.id.0, id);
            assert!(tag < self.next_tag && record.data == data(tag), "record {id} was never written");
            assert!(!self.refused.contains(&tag), "refused record {id} is there");
            assert!(
                self.ceilings.iter().all(|&(before, end)| tag >= before || id < end),
                "truncated record {id} is back"
            );
            assert_eq!(*self.promised.entry(id).or_insert(tag), tag, "acknowledged record {id} has changed");
            assert!(
                self.promised.range(..id).next_back().is_none_or(|(_, &earlier)| earlier < tag),
                "record {id} is out of order"
            );
            self.least_end = self.least_end.max(id + 1);
        }
    }

    /// Checks that no atomic batch stops short within `records`, which may `end_the_log`.
    fn check_batches(&self, records: &[Record], end_the_log: bool) {
        for (place, record) in records.iter().enumerate() {
            let (tag, next) = (tag_of(record), records.get(place + 1).map(tag_of));
            let has_more = self.atomic.range(..=tag).next_back().is_some_and(|(_, &end)| tag + 1 < end);
            let stops = next.map_or(end_the_log, |next| next != tag + 1);
            let is_cut =
                self.truncations.iter().any(|&(before, from)| tag < before && from == record.id.0 + 1);
            assert!(
                !has_more || !stops || is_cut,
                "half of an atomic batch is there, up to record {}",
                record.id
            );
        }
    }

    /// Checks what a reader of the files found after a crash. It may also show records that were
    /// never acknowledged, and those promise nothing.
    pub fn found_offline(&self, records: Vec<Result<Record>>) {
        let records = records.into_iter().collect::<Result<Vec<_>>>();
        let records = records.unwrap_or_else(|error| panic!("a crash left damage: {error}"));
        self.check_batches(&records, true);
        let found: BTreeMap<_, _> = records.iter().map(|record| (record.id.0, tag_of(record))).collect();
        let first_id =
            if self.retains { found.keys().next().copied().unwrap_or(u64::MAX) } else { self.first_id.1 };
        for (id, tag) in self.promised.range(first_id..) {
            assert_eq!(found.get(id), Some(tag), "acknowledged record {id} is lost to readers of the files");
        }
    }

    /// Checks that `limits` allow the log to start at `first_id` with the `kept` records. `age_of` gives the
    /// time since a tag was requested.
    pub fn check_retention(
        &mut self,
        limits: Retention,
        first_id: u64,
        kept: &[Record],
        age_of: impl Fn(u64) -> Duration,
    ) {
        let kept_bytes: usize = kept.iter().map(Record::stored_bytes).sum();
        let is_old = |&tag: &u64| limits.age.is_some_and(|age| age_of(tag) >= age);
        let newest_purged = self.promised.range(..first_id).next_back().map(|(_, tag)| tag);
        if limits.size_bytes.is_some_and(|size| kept_bytes as u64 >= size) || newest_purged.is_none_or(is_old)
        {
            self.first_id.1 = self.first_id.1.max(first_id);
        }
    }

    /// The tag of the newest record that is promised, with its id.
    pub fn newest(&self) -> Option<(u64, u64)> {
        self.promised.last_key_value().map(|(&id, &tag)| (id, tag))
    }

    /// Checks a partition that was just opened.
    pub fn reopened(&mut self, status: &Status) {
        assert!(status.failure.is_none(), "a crash left damage: {:?}", status.failure);
        if std::mem::take(&mut self.is_fence_in_doubt) {
            self.fence = 0;
        }
        assert!(status.fence.unwrap_or_default().0 >= self.fence, "the fence is lost");
        self.starts_at(status.first_id.0);
        self.ends_at(status.next_id.0);
    }
}
