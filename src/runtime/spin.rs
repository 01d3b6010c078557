//! How a core learns of completions: by sleeping on the ring, or briefly by polling it.
//!
//! Waking a sleeping CPU costs a good part of a commit, so a core stays awake while it expects
//! something soon, if that is the way that it has [chosen](super::choice).

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::rc::Rc;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::task::spawn_local;

use super::choice::{Choice, Way};
use super::options::{EngineOptions, Preference};
use crate::disk::Ring;

/// With more than this in flight, commits wait for the disk and not for a wake-up, and polling only
/// takes time from the kernel threads that finish them.
const QUEUED_OPERATIONS: u32 = 4;

thread_local! {
    /// `None` on a thread that never spins.
    static AWAKE_UNTIL: Cell<Option<Instant>> = const { Cell::new(None) };
    /// With the ring, if writes may bypass it. `None` on a thread that is no real core.
    static CHOICE: RefCell<Option<(Choice, Option<Rc<Ring>>)>> = const { RefCell::new(None) };
    static SPINNER: RefCell<Option<Waker>> = const { RefCell::new(None) };
}

/// Reaps the ring whenever the runtime finds it readable.
pub(super) fn watch(ring: Rc<Ring>) -> io::Result<Rc<Ring>> {
    // SAFETY: the ring owns its descriptor and keeps it, unchanged, for as long as this clone lives.
    #[allow(unsafe_code)]
    let readable = unsafe { AsyncFd::register_with_interest(ring.clone(), Interest::READABLE) }?;
    spawn_local(async move {
        while let Ok(mut ready) = readable.readable().await {
            ready.clear_ready();
            readable.get_ref().reap();
        }
    });
    Ok(ring)
}

/// Lets this core choose how it commits.
pub(super) fn enable(ring: Option<Rc<Ring>>, options: &EngineOptions) {
    let bypassable = ring.clone().filter(|_| options.io_uring != Preference::Require);
    CHOICE.set(Some((Choice::new(options.spin, bypassable.is_some()), bypassable)));
    if !options.spin {
        return;
    }
    AWAKE_UNTIL.set(Some(Instant::now()));
    spawn_local(async move {
        loop {
            poll_fn(|context| {
                let is_queued = ring.as_ref().is_some_and(|ring| ring.in_flight() > QUEUED_OPERATIONS);
                if !is_queued && AWAKE_UNTIL.get().is_some_and(|until| Instant::now() < until) {
                    return Poll::Ready(());
                }
                SPINNER.set(Some(context.waker().clone()));
                Poll::Pending
            })
            .await;
            if !ring.as_deref().is_some_and(Ring::reap) {
                // Whoever shares this CPU, such as the kernel thread that finishes our write, goes first.
                std::thread::yield_now();
                ring.as_deref().map(Ring::reap);
            }
            // Runs every other task and polls the sockets.
            tokio::task::yield_now().await;
        }
    });
}

/// The way in which a commit that starts now is made.
pub(crate) fn commit_way() -> Way {
    CHOICE.with_borrow(|choice| choice.as_ref().map_or(Way::Sleeping, |(choice, _)| choice.way()))
}

/// Tells this core how long a commit took, by which it chooses the way for the next ones.
pub(crate) fn note_commit(way: Way, duration: Duration) {
    CHOICE.with_borrow_mut(|choice| {
        let Some((choice, ring)) = choice else { return };
        choice.note(way, duration);
        ring.iter().for_each(|ring| ring.is_bypassed.set(choice.way() == Way::Calling));
    });
}

/// Keeps this core from sleeping for a moment, if that pays. Returns false if it may never spin.
pub(crate) fn stay_awake(duration: Duration) -> bool {
    let Some(until) = AWAKE_UNTIL.get() else { return false };
    if commit_way() != Way::Polling {
        return true;
    }
    AWAKE_UNTIL.set(Some(until.max(Instant::now() + duration)));
    if let Some(spinner) = SPINNER.take() {
        spinner.wake();
    }
    true
}

/// Lets the tasks that are ready run first, without the system call of a full turn of the runtime.
pub(crate) async fn yield_to_tasks() {
    let mut yielded = false;
    poll_fn(|context| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
