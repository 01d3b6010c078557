//! The messages that a partition's core takes.

use std::ops::Range;
use std::time::Duration;

use super::control::Saved;
use super::fetch::Fetch;
use super::new_record::NewRecord;
use super::status::Status;
use crate::commit::Reply;
use crate::format::waltz::control::SessionInfo;
use crate::ids::{SessionId, TransactionId};

/// On whose behalf a request is made. A session of `None` is below all others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Caller {
    /// The program that opened the store. It is never fenced.
    Owner,
    Session(Option<SessionId>),
    Offline(Option<SessionId>),
}

impl Caller {
    /// The session, unless this is the owner.
    pub fn session(self) -> Option<Option<SessionId>> {
        match self {
            Self::Owner => None,
            Self::Session(session) | Self::Offline(session) => Some(session),
        }
    }
}

/// What a request needs permission for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Intent {
    /// Neither reads nor writes records.
    Ask,
    Read,
    Write,
}

pub(super) struct Request {
    pub caller: Caller,
    pub action: Action,
}

pub(super) enum Action {
    Append(NewRecord, Reply<TransactionId>),
    AppendBatch(Vec<NewRecord>, Reply<Range<TransactionId>>),
    Fetch(Box<Fetch>),
    LastId(Reply<Option<TransactionId>>),
    SessionInfo(Reply<SessionInfo>),
    Status(Reply<Status>),
    /// Answered with the next id afterwards.
    Truncate(TransactionId, Reply<TransactionId>),
    /// Answered with the first id afterwards.
    Purge(Purge, Reply<TransactionId>),
    SetLowWaterMark(Option<TransactionId>, Reply<()>),
    Configure(Setting, Reply<()>),
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Purge {
    Before(TransactionId),
    /// As `Before`, but an id past the end moves the end there.
    SkipTo(TransactionId),
    ToSize(u64),
    OlderThan(Duration),
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Setting {
    Assign,
    Unassign {
        delete: bool,
    },
    Available(bool),
    Readable(bool),
    Writable(bool),
    /// Takes over another store's marks, flags and fence.
    Copy(Saved),
}
