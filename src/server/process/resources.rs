//! What the process takes of the machine: a core, descriptors, and memory that stays out of swap.
#![allow(unsafe_code)]

use std::io;

use memmap2::MmapOptions;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit, rlim_t, setrlimit};
use nix::sys::signal::{SigHandler, Signal, signal};
use nix::unistd::Pid;

use crate::config::Config;
use crate::limits::KIB;
use crate::server::error::{Context, StartError};

/// Below the size of an index shard and of a large buffer.
const OWN_MAPPING_BYTES: usize = 64 * KIB;

/// Root may raise limits further, so this comes before the change of user. It may lower `-c`.
/// A predecessor may pass up to `passed_connections`.
pub fn claim(config: &mut Config, passed_connections: usize) -> Result<(), StartError> {
    give_large_allocations_their_own_pages();
    leave_no_zombies();
    fit_descriptor_limit(config, passed_connections);
    if let Some(cpu) = config.cpu {
        let mut set = CpuSet::new();
        let pinned = set.set(cpu).and_then(|()| sched_setaffinity(Pid::from_raw(0), &set));
        pinned.context(format_args!("--cpu {cpu}: this process may not use such a core"))?;
    }
    if config.allows_core_dumps && raise_limit(Resource::RLIMIT_CORE) == 0 {
        config.notices.push("warning: -r: the limit on core files stays 0 (ulimit -Hc)".into());
    }
    if config.locks_memory {
        raise_limit(Resource::RLIMIT_MEMLOCK);
    }
    Ok(())
}

/// Then freeing one returns it to the system at once. By default, glibc learns to keep them, and
/// resident memory would stay above `-m` after the index shrinks.
fn give_large_allocations_their_own_pages() {
    #[cfg(target_env = "gnu")]
    // SAFETY: `mallopt` only sets parameters, and no other thread exists.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, OWN_MAPPING_BYTES as i32);
        libc::mallopt(libc::M_MMAP_MAX, i32::MAX);
    }
}

/// A container's first process inherits every orphan in it, such as those of a health check.
fn leave_no_zombies() {
    // SAFETY: ignoring a signal installs no handler.
    let _ = unsafe { signal(Signal::SIGCHLD, SigHandler::SigIgn) };
}

fn fit_descriptor_limit(config: &mut Config, passed_connections: usize) {
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return };
    let reserved = config.reserved_descriptors();
    let wanted = (config.max_connections.max(passed_connections) + reserved) as u64;
    if soft >= wanted || setrlimit(Resource::RLIMIT_NOFILE, wanted, hard.max(wanted)).is_ok() {
        return;
    }
    let limit = setrlimit(Resource::RLIMIT_NOFILE, hard, hard).map_or(soft, |()| hard);
    let asked = config.max_connections;
    config.max_connections = (limit as usize).saturating_sub(reserved).clamp(1, asked);
    if config.max_connections == asked {
        return;
    }
    config.notices.push(format!(
        "warning: -c {asked} needs {wanted} descriptors, but their limit cannot be raised above {limit} (ulimit -Hn); taking {} connections",
        config.max_connections
    ));
}

/// Returns how far it got.
fn raise_limit(resource: Resource) -> rlim_t {
    let _ = setrlimit(resource, RLIM_INFINITY, RLIM_INFINITY)
        .or_else(|_| getrlimit(resource).and_then(|(_, hard)| setrlimit(resource, hard, hard)));
    getrlimit(resource).map_or(0, |(soft, _)| soft)
}

/// Does `-k`, or warns. It comes after the change of user, as that decides how much may be locked.
pub fn lock_memory(config: &mut Config) {
    let needed_bytes = 2 * config.store.memory_bytes + 2 * config.budgets.buffer_bytes;
    if let Err(error) = lock_with_room_for(needed_bytes) {
        if !config.store.huge_pages {
            config.store.fault_in_bytes = 0;
        }
        config.notices.push(format!(
            "warning: -k: memory is not locked ({error}); that needs a limit (ulimit -l) of {} KiB",
            needed_bytes / KIB
        ));
    }
}

/// Pages are locked as they are first used, as more addresses are mapped than ever will be.
fn lock_with_room_for(needed_bytes: usize) -> io::Result<()> {
    // SAFETY: `mlockall` takes no pointer and changes no memory's contents.
    if unsafe { libc::mlockall(libc::MCL_CURRENT | libc::MCL_FUTURE | libc::MCL_ONFAULT) } != 0 {
        return Err(io::Error::last_os_error());
    }
    // Past the limit, allocations would fail later on, at a client's whim. So try it now.
    match MmapOptions::new().len(needed_bytes).no_reserve_swap().map_anon() {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
            unlock_memory();
            Err(io::Error::other("the limit is too low"))
        }
        _ => Ok(()),
    }
}

/// Before Linux 5.18, locked pages cannot be given back.
pub fn unlock_memory() {
    // SAFETY: `munlockall` takes no pointer and changes no memory's contents.
    unsafe { libc::munlockall() };
}
