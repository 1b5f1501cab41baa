//! A running process, seen from outside.

use std::fs;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;

#[derive(Clone, Copy, Debug)]
pub struct Process(pub u32);

impl Process {
    pub fn pid(self) -> u32 {
        self.0
    }

    pub fn signal(self, signal: Signal) {
        kill(Pid::from_raw(self.0 as i32), signal).expect("send a signal");
    }

    /// Resident bytes, or 0 once the process has exited.
    pub fn rss(self) -> u64 {
        self.status_bytes("VmRSS:")
    }

    /// The most bytes that were ever resident, or 0 once the process has exited.
    pub fn peak_rss(self) -> u64 {
        self.status_bytes("VmHWM:")
    }

    /// User and system time of all threads.
    pub fn cpu_time(self) -> Duration {
        let clock = clock_getcpuclockid(Pid::from_raw(self.0 as i32));
        clock.and_then(|clock| clock.now()).expect("read a process's CPU clock").into()
    }

    pub fn open_descriptors(self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.0)).expect("list a process's descriptors").count()
    }

    /// A field of `/proc/PID/status`, such as `Uid:`.
    pub fn status(self, field: &str) -> Option<String> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0)).expect("read a process's status");
        status.lines().find_map(|line| Some(line.strip_prefix(field)?.trim().into()))
    }

    fn status_bytes(self, field: &str) -> u64 {
        self.status(field)
            .map_or(0, |size| size.trim_end_matches(" kB").parse::<u64>().expect("a size in kB") << 10)
    }
}
