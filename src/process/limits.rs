//! What the system allows the process.

use std::fs;
use std::path::Path;

use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, setrlimit};

use crate::config::{Port, Settings};

/// Raises a limit to `wanted`, or as far as is allowed, and returns what it then is.
fn raise(resource: Resource, wanted: u64) -> u64 {
    let Ok((soft, hard)) = getrlimit(resource) else { return 0 };
    if soft >= wanted {
        soft
    } else if setrlimit(resource, wanted, wanted.max(hard)).is_ok() {
        wanted
    } else {
        setrlimit(resource, hard, hard).map_or(soft, |()| hard)
    }
}

/// How many descriptors are set aside besides the clients'.
pub fn own_descriptors(settings: &Settings) -> u64 {
    let addresses = 2 * settings.listen.len().max(1);
    let per_worker = 6 + if settings.udp_port == Port::Off { 0 } else { addresses };
    (64 + settings.cache.threads * per_worker + 2 * addresses + settings.flash.files.len()) as u64
}

/// Raises the limit on open descriptors, and returns the new limit, which may be less than `wanted`.
pub fn allow_descriptors(wanted: u64) -> u64 {
    raise(Resource::RLIMIT_NOFILE, wanted)
}

/// Fits the limits to the settings, and warns where it can't.
pub fn apply(settings: &Settings) {
    let wanted = settings.max_connections as u64 + own_descriptors(settings);
    let allowed = allow_descriptors(wanted);
    if allowed < wanted {
        tracing::warn!(
            "-c {} needs {wanted} descriptors, but only {allowed} are allowed, so fewer clients fit; raise the hard limit or lower -c",
            settings.max_connections
        );
    }
    if settings.core_dumps && raise(Resource::RLIMIT_CORE, RLIM_INFINITY) == 0 {
        tracing::warn!("-r has no effect: the hard limit on core files is 0");
    }
    if address_space().is_some() {
        share_one_heap();
    }
    if settings.locks_memory {
        lock_memory(settings.cache.memory as u64);
    }
}

fn lock_memory(cache_bytes: u64) {
    // Past the limit every later mapping would fail, and thread stacks and heaps count in full.
    if raise(Resource::RLIMIT_MEMLOCK, RLIM_INFINITY) < cache_bytes + (4 << 30) {
        tracing::warn!("-k has no effect: the limit on locked memory is too low; set LimitMEMLOCK=infinity");
        return;
    }
    let on_fault = MlockAllFlags::from_bits_retain(nix::libc::MCL_ONFAULT);
    if let Err(error) = mlockall(MlockAllFlags::MCL_CURRENT | MlockAllFlags::MCL_FUTURE | on_fault) {
        tracing::warn!("-k has no effect: {error}");
    }
}

/// The most memory that the process can have, and whose limit that is.
pub fn available_memory() -> (u64, &'static str) {
    let cgroups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let physical = physical_memory() as u64;
    match cgroup_limit(Path::new("/sys/fs/cgroup"), &cgroups) {
        Some(limit) if limit < physical => (limit, "this cgroup's limit"),
        _ => (physical, "this machine's memory"),
    }
}

/// The lowest memory limit on the process's cgroup or any above it, in either version of cgroups.
fn cgroup_limit(root: &Path, memberships: &str) -> Option<u64> {
    let limits_of = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (mount, file) = match controllers {
            "" => (root.to_owned(), "memory.max"),
            _ if controllers.split(',').any(|name| name == "memory") => {
                (root.join("memory"), "memory.limit_in_bytes")
            }
            _ => return None,
        };
        let read =
            |group: &Path| fs::read_to_string(mount.join(group).join(file)).ok()?.trim().parse::<u64>().ok();
        Path::new(group.trim_start_matches('/')).ancestors().filter_map(read).min()
    };
    memberships.lines().filter_map(limits_of).min()
}

pub fn max_descriptors() -> Option<u64> {
    getrlimit(Resource::RLIMIT_NOFILE).ok().map(|(soft, _)| soft)
}

fn physical_memory() -> usize {
    nix::sys::sysinfo::sysinfo().map_or(0, |info| info.ram_total().min(1 << 40) as usize)
}

/// The limit on the process's mappings, if there is one.
fn address_space() -> Option<u64> {
    let limits =
        [Resource::RLIMIT_AS, Resource::RLIMIT_DATA].map(|resource| Some(getrlimit(resource).ok()?.0));
    limits.into_iter().flatten().filter(|&limit| limit != RLIM_INFINITY).min()
}

/// glibc would reserve 64 MiB of address space for each thread's heap.
#[allow(unsafe_code)]
fn share_one_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: this sets one of the allocator's parameters, and no other thread has been started.
    unsafe {
        nix::libc::mallopt(nix::libc::M_ARENA_MAX, 1);
    }
}

/// How far `cache_memlimit` may raise `-m`. That much address space is reserved at the start, so it is no
/// more than `-m` where a reservation has a price.
pub fn memory_ceiling(settings: &Settings) -> usize {
    let is_strict = fs::read_to_string("/proc/sys/vm/overcommit_memory").is_ok_and(|mode| mode.trim() == "2");
    let memory = settings.cache.memory;
    match address_space() {
        _ if settings.locks_memory || is_strict => memory,
        // Of the address space beyond `-m` and 1 GiB, half is left for threads and buffers.
        Some(limit) => {
            physical_memory().min(memory + (limit as usize).saturating_sub(memory + (1 << 30)) / 2)
        }
        None => physical_memory(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_cgroup_limit_on_the_way_up_counts() {
        let root = tempfile::tempdir().unwrap();
        for (file, limit) in [
            ("a/b/memory.max", "max\n"),
            ("a/memory.max", "500\n"),
            ("memory/memory.limit_in_bytes", "700\n"),
        ] {
            fs::create_dir_all(root.path().join(file).parent().unwrap()).unwrap();
            fs::write(root.path().join(file), limit).unwrap();
        }
        assert_eq!(cgroup_limit(root.path(), "0::/a/b\n"), Some(500));
        assert_eq!(cgroup_limit(root.path(), "3:cpu:/a\n2:memory:/docker/x\n"), Some(700));
        assert_eq!(cgroup_limit(root.path(), "0::/elsewhere\n"), None);
    }
}
