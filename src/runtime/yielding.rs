//! Taking turns on a core.

use std::future::poll_fn;
use std::task::Poll;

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
