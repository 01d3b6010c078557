//! The result of a task that runs on a core.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::sync::oneshot;

/// Resolves to the output of a task on a core. Dropping it lets the task run on.
///
/// # Panics
/// If the task panicked, the panic resumes in whoever awaits this. The core carries on.
pub struct Task<T>(oneshot::Receiver<std::thread::Result<T>>);

impl<T> Task<T> {
    pub(super) fn new(receiver: oneshot::Receiver<std::thread::Result<T>>) -> Self {
        Self(receiver)
    }
}

impl<T> Future for Task<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        match ready!(Pin::new(&mut self.0).poll(context)).expect("a core runs its tasks to the end") {
            Ok(output) => Poll::Ready(output),
            Err(panic) => std::panic::resume_unwind(panic),
        }
    }
}

impl<T> fmt::Debug for Task<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Task").finish_non_exhaustive()
    }
}
