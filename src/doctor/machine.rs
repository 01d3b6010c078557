//! The kernel, the CPUs and the process's limits.

use rustix::process::{Resource, getrlimit};

use super::{Finding, setting};
use crate::disk::Ring;
use crate::{EngineOptions, Preference};

pub(super) fn io_uring() -> Finding {
    let kernel = setting("/proc/sys/kernel/osrelease").unwrap_or_else(|| "unknown".into());
    match Ring::new() {
        Ok(_) => Finding::new("io_uring", format!("available on Linux {kernel}")),
        Err(cause) => Finding::new("io_uring", format!("not available on Linux {kernel}: {cause}"))
            .short_if(true, Ring::remedy()),
    }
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
