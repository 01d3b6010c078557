//! A server's memory for requests that are arriving or unanswered.
//!
//! Each connection has a small allowance, so that ordinary requests never wait for another client. A frame
//! beyond it is read only once the budget has room for all of it: frames that each held a part could wait for
//! one another for ever.

use std::future::Future;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Sleep, sleep};

/// What a connection's requests may take without the budget.
const ALLOWANCE_BYTES: usize = 256 << 10;
/// A frame that brings less than this within the budget's patience counts as standing still.
const PROGRESS_BYTES: usize = 64 << 10;

#[derive(Clone)]
pub(crate) struct Budget {
    /// Has a permit for each free byte.
    free: Arc<Semaphore>,
    size_bytes: u32,
    /// How long a frame that holds a share may stand still.
    patience: Duration,
}

/// A request's part of the budget, which it holds until it is answered.
pub(crate) type Share = Option<OwnedSemaphorePermit>;

impl Budget {
    pub fn new(size_bytes: usize, patience: Duration) -> Self {
        let size_bytes = u32::try_from(size_bytes).unwrap_or(u32::MAX);
        Self { free: Arc::new(Semaphore::new(size_bytes as usize)), size_bytes, patience }
    }
}

/// One connection's room for its next frame.
#[derive(Default)]
pub(crate) enum Admission {
    #[default]
    Unasked,
    Waiting(BoxFuture<'static, Share>),
    Granted(Share, Option<Stall>),
}

/// The wait for a frame to make progress.
pub(crate) struct Stall {
    timer: Pin<Box<Sleep>>,
    received_bytes: usize,
}

impl Admission {
    /// Ready once a frame of `frame_bytes` may be read, by a connection whose other requests take `used_bytes`.
    pub fn poll_room(
        &mut self,
        context: &mut Context<'_>,
        budget: &Budget,
        frame_bytes: usize,
        used_bytes: usize,
    ) -> Poll<()> {
        loop {
            *self = match self {
                Self::Granted(..) => return Poll::Ready(()),
                _ if used_bytes + frame_bytes <= ALLOWANCE_BYTES => Self::Granted(None, None),
                Self::Waiting(share) => Self::Granted(ready!(share.poll_unpin(context)), None),
                Self::Unasked => {
                    // A frame that is larger than the budget takes all of it, and so goes alone.
                    let wanted = frame_bytes.min(budget.size_bytes as usize) as u32;
                    match budget.free.clone().try_acquire_many_owned(wanted) {
                        Ok(share) => Self::Granted(Some(share), None),
                        Err(_) => Self::Waiting(
                            budget.free.clone().acquire_many_owned(wanted).map(Result::ok).boxed(),
                        ),
                    }
                }
            }
        }
    }

    /// To be called when no input is ready, or none is taken. Fails if a frame with a share has stood still for too long.
    pub fn check_stall(&mut self, context: &mut Context<'_>, budget: &Budget) -> io::Result<()> {
        let start = || Stall { timer: Box::pin(sleep(budget.patience)), received_bytes: 0 };
        if let Self::Granted(Some(_), stall) = self
            && stall.get_or_insert_with(start).timer.as_mut().poll(context).is_ready()
        {
            let cause = format!("a large frame has stood still for {:?}", budget.patience);
            return Err(io::Error::new(io::ErrorKind::InvalidData, cause));
        }
        Ok(())
    }

    /// Gives up the place in the queue. The semaphore would hand over a share that nobody is there to take.
    pub fn stop_waiting(&mut self) {
        if matches!(self, Self::Waiting(_)) {
            *self = Self::Unasked;
        }
    }

    pub fn note_input(&mut self, size_bytes: usize) {
        if let Self::Granted(_, stall) = self {
            stall.take_if(|stall| {
                stall.received_bytes += size_bytes;
                stall.received_bytes >= PROGRESS_BYTES
            });
        }
    }

    /// To be called before the connection leaves the runtime that has its timer.
    pub fn stop_timer(&mut self) {
        if let Self::Granted(_, stall) = self {
            *stall = None;
        }
    }

    /// Gives the share of the frame that has arrived, and starts again for the next.
    pub fn take(&mut self) -> Share {
        if let Self::Granted(share, _) = std::mem::take(self) { share } else { None }
    }
}
