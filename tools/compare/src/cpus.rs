//! The machine's CPUs: pinning to one, and how their time was spent.

use std::time::Duration;

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use rustix::time::{ClockId, clock_gettime};

use crate::Result;

/// The CPUs that this thread may use.
pub fn allowed() -> Result<Vec<usize>> {
    let allowed = sched_getaffinity(None)?;
    Ok((0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).collect())
}

pub fn pin(cpu: usize) -> Result<()> {
    let mut set = CpuSet::new();
    set.set(cpu);
    Ok(sched_setaffinity(None, &set)?)
}

/// The CPU time of all of this process's threads so far.
pub fn process_time() -> Duration {
    let time = clock_gettime(ClockId::ProcessCPUTime);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// The machine's CPU time so far, in ticks: what the hypervisor took, and all of it.
pub fn stolen_ticks() -> Result<(f64, f64)> {
    let statistics = std::fs::read_to_string("/proc/stat")?;
    let ticks = statistics.split_whitespace().skip(1).take(8).map(str::parse);
    let ticks = ticks.collect::<std::result::Result<Vec<f64>, _>>()?;
    Ok((*ticks.get(7).ok_or("/proc/stat has no steal time")?, ticks.iter().sum()))
}
