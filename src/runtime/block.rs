//! Waiting for a future on a plain thread.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};

use super::core::is_core_thread;

struct Signal {
    thread: Thread,
    woken: AtomicBool,
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        self.woken.store(true, Ordering::Release);
        self.thread.unpark();
    }
}

/// Blocks this thread until `future` is done. It is all that a program without an executor needs
/// to use galop.
///
/// # Panics
/// If it would have to wait on one of galop's own cores, which would deadlock. Use `.await` there.
pub fn block_on<F: IntoFuture>(future: F) -> F::Output {
    // Inside a tokio task, its budget would otherwise make a channel look empty forever.
    let mut future = pin!(tokio::task::coop::unconstrained(future.into_future()));
    let signal = Arc::new(Signal { thread: thread::current(), woken: AtomicBool::new(false) });
    let waker = Waker::from(signal.clone());
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return output;
        }
        while !signal.woken.swap(false, Ordering::Acquire) {
            assert!(!is_core_thread(), "galop::block_on would deadlock on a galop core; use .await");
            thread::park();
        }
    }
}
