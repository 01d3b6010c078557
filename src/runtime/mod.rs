//! One pinned thread per core, and the way to run a task on one.

mod block;
mod choice;
mod core;
mod engine;
mod helper;
mod options;
#[cfg(test)]
pub(crate) mod sim;
mod spin;
mod task;

pub use block::block_on;
#[cfg(test)]
pub(crate) use block::poll_blocking;
pub(crate) use block::{Job, run_when_blocked};
pub(crate) use choice::Way;
pub(crate) use core::{Core, is_core_thread};
pub use engine::{Engine, IoMode};
pub(crate) use helper::Helper;
pub use options::{EngineOptions, Preference};
pub(crate) use spin::{commit_way, note_commit, stay_awake, yield_to_tasks};
pub use task::Task;
