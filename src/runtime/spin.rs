//! How a core learns of completions: by sleeping on the ring, or briefly by polling it.
//!
//! Waking a sleeping CPU costs a good part of a commit, so a core stays awake while it expects
//! something soon.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::io;
use std::rc::Rc;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::task::spawn_local;

use super::choice::Choice;
use crate::disk::Ring;

thread_local! {
    /// `None` on a thread that never spins.
    static AWAKE_UNTIL: Cell<Option<Instant>> = const { Cell::new(None) };
    static CHOICE: RefCell<Choice> = const { RefCell::new(Choice::NEW) };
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

/// Makes [`stay_awake`] take effect on this core.
pub(super) fn enable(ring: Option<Rc<Ring>>) {
    AWAKE_UNTIL.set(Some(Instant::now()));
    spawn_local(async move {
        loop {
            poll_fn(|context| {
                if AWAKE_UNTIL.get().is_some_and(|until| Instant::now() < until) {
                    return Poll::Ready(());
                }
                SPINNER.set(Some(context.waker().clone()));
                Poll::Pending
            })
            .await;
            if !ring.as_ref().is_some_and(|ring| ring.reap()) {
                // Whoever shares this CPU, such as the kernel thread that finishes our write, goes first.
                std::thread::yield_now();
            }
            // Runs every other task and polls the sockets.
            tokio::task::yield_now().await;
        }
    });
}

/// Tells this core how long a commit took, by which it judges whether to stay awake.
pub(crate) fn note_commit(duration: Duration) {
    CHOICE.with_borrow_mut(|choice| choice.note(duration));
}

/// Keeps this core from sleeping for a moment, if that pays. Returns false if it may never spin.
pub(crate) fn stay_awake(duration: Duration) -> bool {
    let Some(until) = AWAKE_UNTIL.get() else { return false };
    if !CHOICE.with_borrow(Choice::is_polling) {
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
