//! The kernel, the CPUs and the process's limits.

use rustix::process::{Resource, getrlimit};

use super::{Finding, setting};
use crate::{EngineOptions, Preference};

pub(super) fn io_uring() -> Finding {
    let kernel = setting("/proc/sys/kernel/osrelease").unwrap_or_else(|| "unknown".into());
    let Err(error) = EngineOptions::new().io_uring(Preference::Require).pinning(Preference::Avoid).start()
    else {
        return Finding::new("io_uring", format!("available on Linux {kernel}"));
    };
    let is_disabled = setting("/proc/sys/kernel/io_uring_disabled").is_some_and(|value| value != "0");
    let is_filtered =
        setting("/proc/thread-self/status").is_some_and(|status| status.contains("Seccomp:\t2"));
    Finding::new("io_uring", format!("{error}, on Linux {kernel}"))
        .short_if(
            is_disabled,
            "set the sysctl kernel.io_uring_disabled to 0, or join the group in kernel.io_uring_group",
        )
        .short_if(
            is_filtered,
            "allow io_uring_setup, io_uring_enter and io_uring_register in the seccomp profile",
        )
        .short_if(true, "use Linux 5.6 or later with CONFIG_IO_URING; before 5.12, also raise `ulimit -l`")
}

pub(super) fn cores() -> Finding {
    let start = |pinning| {
        EngineOptions::new().io_uring(Preference::Avoid).pinning(pinning).start().map(|engine| engine.cores())
    };
    let (allowed, pinned) = (start(Preference::Avoid).unwrap_or(1), start(Preference::Require));
    // Unlike the affinity mask, this counts a cgroup's CPU quota.
    let quota = std::thread::available_parallelism().map_or(allowed, usize::from);
    let pinning = pinned.as_ref().map_or_else(ToString::to_string, |_| "pinning works".to_owned());
    let throttled = if quota < allowed { format!(", with a quota of {quota}") } else { String::new() };
    Finding::new("cores", format!("{allowed} allowed{throttled}; {pinning}"))
        .short_if(pinned.is_err(), "allow sched_setaffinity")
        .short_if(quota < allowed, "a quota stalls commits when it runs out: give galop a cpuset instead")
}

fn limit(resource: Resource) -> (u64, String) {
    let limit = getrlimit(resource).current;
    (limit.unwrap_or(u64::MAX), limit.map_or_else(|| "unlimited".to_owned(), |limit| limit.to_string()))
}

pub(super) fn descriptors() -> Finding {
    let (count, text) = limit(Resource::Nofile);
    let remedy = "raise `ulimit -Hn` or LimitNOFILE: a partition in use takes up to 13, and a connection one";
    Finding::new("open files", text).short_if(count < 4096, remedy)
}

pub(super) fn locked_memory() -> Finding {
    let (size_bytes, text) = limit(Resource::Memlock);
    Finding::new("locked memory, bytes", text)
        .short_if(size_bytes < 64 << 10, "raise `ulimit -l`: some kernels count each ring against it")
}
