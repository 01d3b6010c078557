//! The loop that runs a log on its core.

use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use super::appender::{Appender, Commit};
use super::mailbox::Inbox;
use crate::error::Result;
use crate::runtime::{stay_awake, yield_to_tasks};

/// How long a core polls for a write before it sleeps.
const AWAKE_FOR_WRITE: Duration = Duration::from_micros(500);
/// Requests handled before other tasks on the core get a turn.
const REQUESTS_PER_TURN: u32 = 4096;

/// A log's state, which only its core touches.
pub(crate) trait Owner {
    type Request;

    /// The file being appended to, if one is open.
    fn appender(&mut self) -> Option<&mut Appender>;

    /// Takes the next request. An append stages its bytes and returns without waiting; anything
    /// that needs them durable calls [`flush`] first.
    async fn handle(&mut self, request: Self::Request);

    /// Answers the requests that a group covers. After an error it must answer all that wait, and
    /// give up the appender.
    async fn committed(&mut self, result: Result<Commit>);
}

enum Event<R> {
    Committed(Result<Commit>),
    Request(Option<R>),
}

/// Serves `inbox` until it is closed and all that it held is durable and answered.
///
/// There is no timer: a lone append is written at once, and whatever arrives meanwhile is encoded
/// during the write and forms the next group.
pub(crate) async fn drive<O: Owner>(owner: &mut O, inbox: &mut Inbox<O::Request>) {
    let mut handled = 0;
    loop {
        let event = poll_fn(|context| {
            if let Some(appender) = owner.appender()
                && let Poll::Ready(result) = appender.poll_commit(context, false)
            {
                return Poll::Ready(Event::Committed(result));
            }
            if !owner.appender().is_some_and(|appender| appender.is_full())
                && let Poll::Ready(request) = inbox.poll_receive(context)
            {
                return Poll::Ready(Event::Request(request));
            }
            let Some(appender) = owner.appender().filter(|appender| !appender.is_writing()) else {
                return Poll::Pending;
            };
            let result = appender.poll_commit(context, true);
            if appender.is_writing() {
                stay_awake(AWAKE_FOR_WRITE);
            }
            result.map(Event::Committed)
        });
        match event.await {
            Event::Committed(result) => {
                owner.committed(result).await;
                // Writers on this core come back now, in time for the next group.
                yield_to_tasks().await;
            }
            Event::Request(Some(request)) => {
                owner.handle(request).await;
                handled += 1;
                if handled % REQUESTS_PER_TURN == 0 {
                    handled = 0;
                    yield_to_tasks().await;
                }
            }
            Event::Request(None) => return flush(owner).await,
        }
    }
}

/// Commits all that is staged, and lets the owner answer for it.
pub(crate) async fn flush(owner: &mut impl Owner) {
    while let Some(appender) = owner.appender().filter(|appender| appender.end() > appender.durable_end()) {
        let result = appender.commit().await;
        owner.committed(result).await;
    }
}
