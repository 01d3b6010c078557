//! A thread for blocking work, which exists only while it is in use.
//!
//! It is not pinned. The scheduler can then put it where a wake-up is cheapest: beside the thread
//! that gave it the work, or on the CPU that takes the disk's interrupts.

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rustix::thread::{CpuSet, sched_setaffinity};

/// The thread ends after this long without work.
const IDLE: Duration = Duration::from_secs(10);

type Work = Box<dyn FnOnce() + Send>;

/// Runs one piece of work at a time. Dropping it lets the thread end.
pub(crate) struct Helper(Arc<Shared>);

struct Shared {
    state: Mutex<State>,
    changed: Condvar,
    cpus: Option<CpuSet>,
}

#[derive(Default)]
struct State {
    next: Option<Work>,
    has_thread: bool,
    is_dropped: bool,
}

impl Helper {
    /// A helper that may run on any of `cpus`, whatever the affinity of the thread that starts it.
    pub(super) fn new(cpus: Option<CpuSet>) -> Self {
        Self(Arc::new(Shared { state: Mutex::default(), changed: Condvar::new(), cpus }))
    }

    /// Starts `work`. The work before it must have begun. If the system has no thread to spare,
    /// the work is done before this returns.
    pub fn run(&self, work: impl FnOnce() + Send + 'static) {
        let mut state = self.0.lock();
        assert!(state.next.replace(Box::new(work)).is_none(), "a helper takes one piece of work at a time");
        if std::mem::replace(&mut state.has_thread, true) {
            drop(state);
            return self.0.changed.notify_one();
        }
        let shared = self.0.clone();
        if std::thread::Builder::new().name("galop-commit".into()).spawn(move || shared.serve()).is_err() {
            state.has_thread = false;
            let work = state.next.take();
            drop(state);
            work.into_iter().for_each(|work| work());
        }
    }
}

impl Drop for Helper {
    fn drop(&mut self) {
        self.0.lock().is_dropped = true;
        self.0.changed.notify_one();
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn serve(&self) {
        let _ = self.cpus.map(|cpus| sched_setaffinity(None, &cpus));
        while let Some(work) = self.next() {
            work();
        }
    }

    fn next(&self) -> Option<Work> {
        let is_idle = |state: &mut State| state.next.is_none() && !state.is_dropped;
        let waited = self.changed.wait_timeout_while(self.lock(), IDLE, is_idle);
        let (mut state, _) = waited.unwrap_or_else(PoisonError::into_inner);
        state.has_thread = state.next.is_some();
        state.next.take()
    }
}
