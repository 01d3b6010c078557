//! How an engine is started.

use super::engine::Engine;
use crate::error::Result;

/// What to do about something that makes galop quicker but that a machine may lack. Durability is
/// the same with and without it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Preference {
    /// Use it, or else warn once through `tracing` and do without.
    #[default]
    Prefer,
    /// Use it, or else fail with [`Error::Unsupported`](crate::Error::Unsupported).
    Require,
    /// Do without it.
    Avoid,
}

/// Settings for [`Engine`].
///
/// ```
/// use galop::{EngineOptions, Preference};
///
/// let engine = EngineOptions::new().io_uring(Preference::Avoid).start()?;
/// # Ok::<(), galop::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct EngineOptions {
    pub(super) io_uring: Preference,
    pub(super) direct_io: Preference,
    pub(super) pinning: Preference,
    pub(super) cpus: Option<Vec<usize>>,
    pub(super) spin: bool,
}

impl Default for EngineOptions {
    fn default() -> Self {
        let prefer = Preference::Prefer;
        Self { io_uring: prefer, direct_io: prefer, pinning: prefer, cpus: None, spin: true }
    }
}

impl EngineOptions {
    /// The defaults: every allowed CPU, and everything preferred.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether to use io_uring for reads, syncs and large writes. Without it, a small pool of threads
    /// makes the system calls. A small commit is a plain system call either way.
    pub fn io_uring(mut self, preference: Preference) -> Self {
        self.io_uring = preference;
        self
    }

    /// Whether to bypass the page cache with `O_DIRECT`. It depends on the filesystem, so a
    /// requirement is checked when a store is opened.
    pub fn direct_io(mut self, preference: Preference) -> Self {
        self.direct_io = preference;
        self
    }

    /// Whether to pin each thread to its CPU.
    pub fn pinning(mut self, preference: Preference) -> Self {
        self.pinning = preference;
        self
    }

    /// The CPUs for cores and for the helper threads that commit, instead of all that the process is allowed.
    pub fn cpus(mut self, cpus: impl IntoIterator<Item = usize>) -> Self {
        self.cpus = Some(cpus.into_iter().collect());
        self
    }

    /// Whether a core that has just answered several large appends may stay awake, for half a
    /// millisecond at most, so that their writers share the next commit too. On by default. Small
    /// appends never make a thread spin.
    pub fn spin(mut self, spin: bool) -> Self {
        self.spin = spin;
        self
    }

    /// Starts the first core. The others start when they have work, unless io_uring or pinning is required.
    pub fn start(&self) -> Result<Engine> {
        Engine::start(self)
    }
}
