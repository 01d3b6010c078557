//! The set of cores.

use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, Once, PoisonError, Weak};

use rustix::thread::{CpuSet, sched_getaffinity};

use super::core::{Core, CoreThread};
use super::helper::Helper;
use super::options::{EngineOptions, Preference};
use super::task::Task;
use crate::disk::DirectIo;
use crate::error::{Error, Result};

/// The threads that do all I/O: one per CPU, each pinned and with its own io_uring.
///
/// Stores share one default engine unless their options name another, so most programs never see
/// this type. The threads end when the last handle, store and task is gone.
#[derive(Clone)]
pub struct Engine(pub(super) Arc<Cores>);

pub(super) struct Cores {
    pub threads: Vec<CoreThread>,
    pub io_uring: bool,
    pub pinned: bool,
    pub next: AtomicUsize,
    /// The CPUs for threads that are not pinned.
    pub allowed: Option<CpuSet>,
    /// False in a simulation on one thread.
    pub has_helpers: bool,
}

/// How a store reaches its disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct IoMode {
    /// Whether I/O goes through io_uring rather than plain system calls.
    pub io_uring: bool,
    /// Whether records bypass the page cache.
    pub direct_io: bool,
    /// Whether the threads are pinned to their CPUs.
    pub pinned: bool,
}

impl fmt::Display for IoMode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let calls = if self.io_uring { "io_uring" } else { "system calls" };
        let cache = if self.direct_io { "O_DIRECT" } else { "page cache" };
        write!(f, "{calls}, {cache}, {}", if self.pinned { "pinned" } else { "unpinned" })
    }
}

impl Engine {
    /// The default engine, started if nothing holds it at present.
    pub fn shared() -> Result<Self> {
        static SHARED: Mutex<Weak<Cores>> = Mutex::new(Weak::new());
        let mut shared = SHARED.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(cores) = shared.upgrade() {
            return Ok(Self(cores));
        }
        let engine = EngineOptions::new().start()?;
        *shared = Arc::downgrade(&engine.0);
        Ok(engine)
    }

    pub(super) fn start(options: &EngineOptions) -> Result<Self> {
        // The process's own mask: this thread may be a pinned one.
        let allowed = sched_getaffinity(Some(rustix::process::getpid())).ok();
        let direct = match options.direct_io {
            Preference::Prefer => DirectIo::Preferred(Arc::new(Once::new())),
            Preference::Require => DirectIo::Required,
            Preference::Avoid => DirectIo::Off,
        };
        let (mut threads, mut no_ring, mut no_pin) = (Vec::new(), None, None);
        for cpu in choose_cpus(options, allowed.as_ref())? {
            let (thread, lacks) = CoreThread::start(cpu, allowed, options, direct.clone())?;
            threads.push(thread);
            no_ring = no_ring.or(lacks.io_uring);
            no_pin = no_pin.or(lacks.pinning);
        }
        static SAID: [Once; 2] = [Once::new(), Once::new()];
        let io_uring = settle("io_uring", "using plain system calls", options.io_uring, no_ring, &SAID[0])?;
        let pinned = settle("CPU pinning", "leaving threads unpinned", options.pinning, no_pin, &SAID[1])?;
        Ok(Self(Arc::new(Cores {
            threads,
            io_uring,
            pinned,
            next: AtomicUsize::new(0),
            allowed,
            has_helpers: true,
        })))
    }

    /// How many cores there are.
    pub fn cores(&self) -> usize {
        self.0.threads.len()
    }

    /// Core number `index`, counting round.
    pub(crate) fn core(&self, index: usize) -> Core {
        Core::new(self.clone(), index % self.cores())
    }

    /// Where a store with `logs` logs starts counting cores, so that several stores spread out.
    pub(crate) fn place(&self, logs: usize) -> usize {
        self.0.next.fetch_add(logs, Ordering::Relaxed) % self.cores()
    }

    /// A thread for a log's commits, which starts when it first has work.
    pub(crate) fn helper(&self) -> Option<Helper> {
        self.0.has_helpers.then(|| Helper::new(self.0.allowed))
    }

    pub(crate) fn io_mode(&self, direct_io: bool) -> IoMode {
        IoMode { io_uring: self.0.io_uring, direct_io, pinned: self.0.pinned }
    }

    /// Runs a task on core number `index`, counting round. See
    /// [`Partition::spawn`](crate::log::Partition::spawn) for what a task may do there.
    pub fn spawn<F>(&self, index: usize, task: impl FnOnce() -> F + Send + 'static) -> Task<F::Output>
    where
        F: Future<Output: Send + 'static> + 'static,
    {
        self.core(index).spawn(|_| task())
    }
}

impl fmt::Debug for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Engine").field("cores", &self.cores()).finish_non_exhaustive()
    }
}

fn choose_cpus(options: &EngineOptions, allowed: Option<&CpuSet>) -> Result<Vec<usize>> {
    match (&options.cpus, allowed) {
        (Some(cpus), _) if cpus.is_empty() => Err(Error::invalid("the list of CPUs is empty")),
        (Some(cpus), _) => match cpus.iter().find(|&&cpu| cpu >= CpuSet::MAX_CPU) {
            Some(cpu) => Err(Error::invalid(format!("there is no CPU {cpu}"))),
            None => Ok(cpus.clone()),
        },
        (None, Some(allowed)) => {
            Ok((0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).take(affordable_cores()).collect())
        }
        (None, None) => Ok((0..std::thread::available_parallelism().map_or(1, usize::from)).collect()),
    }
}

/// A core holds five descriptors. Under a low limit, most must be left for files.
fn affordable_cores() -> usize {
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
    limit.map_or(usize::MAX, |limit| (limit as usize / 16).max(1))
}

/// Whether a feature is in use, given what was asked and why it may be lacking.
fn settle(
    feature: &'static str,
    instead: &str,
    asked: Preference,
    lack: Option<String>,
    said: &Once,
) -> Result<bool> {
    match (asked, lack) {
        (Preference::Avoid, _) => Ok(false),
        (_, None) => Ok(true),
        (Preference::Require, Some(cause)) => Err(Error::Unsupported { feature, cause }),
        (Preference::Prefer, Some(cause)) => {
            said.call_once(|| tracing::warn!(cause, "no {feature}; {instead}, just as durably"));
            Ok(false)
        }
    }
}
