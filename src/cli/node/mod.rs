//! The commands that run a node or talk to one.

pub(super) mod admin;
pub(super) mod args;
pub(super) mod cluster;
pub(super) mod load;
pub(super) mod serve;

use super::failure::{Failure, Outcome};

/// Runs a command on this thread, with sockets, timers and signals.
fn in_runtime(command: impl Future<Output = Outcome>) -> Outcome {
    let runtime = runtime()?;
    let outcome = runtime.block_on(command);
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

pub(super) fn runtime() -> Outcome<tokio::runtime::Runtime> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    runtime.map_err(|cause| Failure::Failed(format!("cannot start a runtime: {cause}")))
}
