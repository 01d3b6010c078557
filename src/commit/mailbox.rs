//! The queue into a log's core: first in, first out, and bounded in bytes.
//!
//! A message takes its place when its `send` is first polled, even if it must then wait for room.
//! A semaphore in front of a channel would let a later sender overtake one that was just woken.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};

use super::pending::{Pending, Reply, reply};
use crate::error::{Error, Result};

/// What a message costs besides its payload, so that empty ones are bounded too.
const MESSAGE_OVERHEAD_BYTES: usize = 256;

/// The sending side. Share it by reference.
pub(crate) struct Mailbox<T>(Arc<Mutex<Queue<T>>>);

/// The receiving side. Dropping it closes the mailbox and drops what is in it.
pub(crate) struct Inbox<T> {
    queue: Arc<Mutex<Queue<T>>>,
    /// Messages taken under one lock. Their bytes count until all have been received.
    taken: VecDeque<T>,
    taken_bytes: usize,
}

struct Queue<T> {
    admitted: VecDeque<T>,
    used_bytes: usize,
    capacity_bytes: usize,
    /// In ticket order.
    waiting: VecDeque<Waiter<T>>,
    next_ticket: u64,
    /// Set on closing: no ticket from this one on was admitted.
    closed_at: Option<u64>,
    receiver: Option<Waker>,
}

struct Waiter<T> {
    ticket: u64,
    message: T,
    size_bytes: usize,
    waker: Waker,
}

pub(crate) fn mailbox<T>(capacity_bytes: usize) -> (Mailbox<T>, Inbox<T>) {
    let queue = Arc::new(Mutex::new(Queue {
        admitted: VecDeque::new(),
        used_bytes: 0,
        capacity_bytes,
        waiting: VecDeque::new(),
        next_ticket: 0,
        closed_at: None,
        receiver: None,
    }));
    (Mailbox(queue.clone()), Inbox { queue, taken: VecDeque::new(), taken_bytes: 0 })
}

fn lock<T>(queue: &Mutex<Queue<T>>) -> MutexGuard<'_, Queue<T>> {
    queue.lock().unwrap_or_else(PoisonError::into_inner)
}

impl<T> Queue<T> {
    /// A message larger than the whole queue goes in alone.
    fn has_room(&self, size_bytes: usize) -> bool {
        self.used_bytes == 0 || self.used_bytes + size_bytes <= self.capacity_bytes
    }

    /// Lets in the waiters that fit, and returns their wakers, to be woken outside the lock.
    fn admit_waiters(&mut self) -> Vec<Waker> {
        let mut wakers = Vec::new();
        while self.waiting.front().is_some_and(|waiter| self.has_room(waiter.size_bytes))
            && let Some(waiter) = self.waiting.pop_front()
        {
            self.used_bytes += waiter.size_bytes;
            self.admitted.push_back(waiter.message);
            wakers.push(waiter.waker);
        }
        wakers
    }

    fn position(&self, ticket: u64) -> Option<usize> {
        self.waiting.binary_search_by_key(&ticket, |waiter| waiter.ticket).ok()
    }
}

fn close<T>(queue: &Mutex<Queue<T>>) {
    let (refused, receiver) = {
        let mut queue = lock(queue);
        let first_refused = queue.waiting.front().map_or(queue.next_ticket, |waiter| waiter.ticket);
        queue.closed_at.get_or_insert(first_refused);
        (std::mem::take(&mut queue.waiting), queue.receiver.take())
    };
    refused.into_iter().map(|waiter| waiter.waker).chain(receiver).for_each(Waker::wake);
}

impl<T> Mailbox<T> {
    /// Queues a message with `payload_bytes` of payload, waiting for room. Dropping the future
    /// while it waits withdraws the message.
    pub async fn send(&self, message: T, payload_bytes: usize) -> Result<()> {
        let size_bytes = payload_bytes + MESSAGE_OVERHEAD_BYTES;
        let mut message = Some(message);
        let mut place = Place { queue: &self.0, ticket: None };
        poll_fn(|context| {
            let mut queue = lock(&self.0);
            if let Some(ticket) = place.ticket {
                if let Some(position) = queue.position(ticket) {
                    queue.waiting[position].waker.clone_from(context.waker());
                    return Poll::Pending;
                }
                place.ticket = None;
                let refused = queue.closed_at.is_some_and(|first_refused| ticket >= first_refused);
                return Poll::Ready(if refused { Err(Error::Closed) } else { Ok(()) });
            }
            let Some(message) = message.take_if(|_| queue.closed_at.is_none()) else {
                return Poll::Ready(Err(Error::Closed));
            };
            if queue.waiting.is_empty() && queue.has_room(size_bytes) {
                queue.used_bytes += size_bytes;
                queue.admitted.push_back(message);
                let receiver = queue.receiver.take();
                drop(queue);
                receiver.into_iter().for_each(Waker::wake);
                return Poll::Ready(Ok(()));
            }
            let ticket = queue.next_ticket;
            queue.next_ticket += 1;
            queue.waiting.push_back(Waiter { ticket, message, size_bytes, waker: context.waker().clone() });
            place.ticket = Some(ticket);
            Poll::Pending
        })
        .await
    }

    /// Queues a message that will be answered.
    pub async fn request<R>(
        &self,
        payload_bytes: usize,
        message: impl FnOnce(Reply<R>) -> T,
    ) -> Result<Pending<R>> {
        let (reply, pending) = reply();
        self.send(message(reply), payload_bytes).await?;
        Ok(pending)
    }

    /// Refuses everything from now on, and all that still waits for room. The rest is delivered.
    pub fn close(&self) {
        close(&self.0);
    }

    /// The bytes queued now.
    pub fn used_bytes(&self) -> usize {
        lock(&self.0).used_bytes
    }
}

impl<T> Drop for Mailbox<T> {
    fn drop(&mut self) {
        self.close();
    }
}

/// A sender's place among the waiters.
struct Place<'a, T> {
    queue: &'a Mutex<Queue<T>>,
    ticket: Option<u64>,
}

impl<T> Drop for Place<'_, T> {
    fn drop(&mut self) {
        let Some(ticket) = self.ticket else { return };
        // Those behind it go in when the receiver next frees room, which it must: the queue was full.
        let withdrawn = {
            let mut queue = lock(self.queue);
            queue.position(ticket).and_then(|position| queue.waiting.remove(position))
        };
        drop(withdrawn);
    }
}

impl<T> Inbox<T> {
    /// The next message, or `None` once the mailbox is closed and empty.
    pub fn poll_receive(&mut self, context: &Context<'_>) -> Poll<Option<T>> {
        if let Some(message) = self.taken.pop_front() {
            return Poll::Ready(Some(message));
        }
        let mut queue = lock(&self.queue);
        queue.used_bytes -= self.taken_bytes;
        let admitted = queue.admit_waiters();
        self.taken_bytes = queue.used_bytes;
        std::mem::swap(&mut self.taken, &mut queue.admitted);
        let result = match self.taken.pop_front() {
            None if queue.closed_at.is_none() => {
                queue.receiver = Some(context.waker().clone());
                Poll::Pending
            }
            message => Poll::Ready(message),
        };
        drop(queue);
        admitted.into_iter().for_each(Waker::wake);
        result
    }
}

impl<T> Drop for Inbox<T> {
    fn drop(&mut self) {
        close(&self.queue);
        let unanswered = std::mem::take(&mut lock(&self.queue).admitted);
        drop(unanswered);
    }
}
