//! What the process is using, by the kernel's account.

use std::fs;
use std::time::Duration;

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;

/// In bytes.
pub struct MemoryUsage {
    pub reserved: u64,
    pub resident: u64,
    /// The part of `resident` that is mapped from files.
    pub resident_files: u64,
}

pub fn memory() -> Option<MemoryUsage> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let bytes = |name| {
        let kilobytes = status.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next())?;
        Some(kilobytes.parse::<u64>().ok()? << 10)
    };
    Some(MemoryUsage {
        reserved: bytes("VmSize:")?,
        resident: bytes("VmRSS:")?,
        resident_files: bytes("RssFile:")?,
    })
}

/// In user mode, and in the kernel.
pub fn cpu_times() -> (Duration, Duration) {
    let duration = |time: nix::sys::time::TimeVal| Duration::from_micros(time.num_microseconds() as u64);
    getrusage(UsageWho::RUSAGE_SELF)
        .map(|usage| (duration(usage.user_time()), duration(usage.system_time())))
        .unwrap_or_default()
}

pub fn open_descriptors() -> Option<u64> {
    const LIST: &str = "/proc/self/fd";
    match fs::metadata(LIST).ok()?.len() {
        // Before Linux 6.2 the size isn't the count, and listing them opens one more.
        0 => Some(fs::read_dir(LIST).ok()?.skip(1).count() as u64),
        count => Some(count),
    }
}
