//! The process: its limits, core, user, pid file, and going into the background.
#![allow(unsafe_code)]

pub mod logger;
pub mod snapshot_file;

use std::ffi::CString;
use std::fs::{File, OpenOptions};
use std::io::{self, PipeWriter, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::{self, ForkResult, Pid, User};

use crate::config::Config;
use crate::limits::{KIB, RESERVED_DESCRIPTORS};
use crate::server::error::{Context, StartError};

/// Below the size of an index shard and of a large buffer.
const OWN_MAPPING_BYTES: usize = 64 * KIB;

/// Applies the flags that concern the process. It may lower `-c`, with a notice.
pub fn prepare(config: &mut Config) -> Result<(), StartError> {
    give_large_allocations_their_own_pages();
    fit_descriptor_limit(config);
    if let Some(cpu) = config.cpu {
        let mut set = CpuSet::new();
        let pinned = set.set(cpu).and_then(|()| sched_setaffinity(Pid::from_raw(0), &set));
        pinned.context(format_args!("--cpu {cpu}: this process may not use such a core"))?;
    }
    if config.allows_core_dumps {
        let raised = getrlimit(Resource::RLIMIT_CORE)
            .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_CORE, hard, hard));
        raised.context("-r: cannot raise the core file limit")?;
    }
    if config.locks_memory {
        lock_memory(config)?;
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

fn fit_descriptor_limit(config: &mut Config) {
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return };
    let reserved = RESERVED_DESCRIPTORS + 2 * (config.listeners.len() + config.udp_listeners.len());
    let wanted = (config.max_connections + reserved) as u64;
    if soft >= wanted || setrlimit(Resource::RLIMIT_NOFILE, wanted, hard.max(wanted)).is_ok() {
        return;
    }
    let limit = setrlimit(Resource::RLIMIT_NOFILE, hard, hard).map_or(soft, |()| hard);
    let asked = config.max_connections;
    config.max_connections = (limit as usize).saturating_sub(reserved).max(1);
    config.notices.push(format!(
        "warning: -c {asked} needs {wanted} descriptors, but their limit cannot be raised above {limit} (ulimit -Hn); taking {} connections",
        config.max_connections
    ));
}

/// Pages are locked as they are first used, so memory is still taken only as needed.
fn lock_memory(config: &Config) -> Result<(), StartError> {
    let _ = setrlimit(Resource::RLIMIT_MEMLOCK, libc::RLIM_INFINITY, libc::RLIM_INFINITY);
    // Past the limit, allocations would fail later on, at a client's whim. Root has no limit.
    let needed = (2 * config.store.memory_bytes + 2 * config.buffer_budget_bytes) as u64;
    let stays_root =
        unistd::geteuid().is_root() && config.user.as_deref().is_none_or(|user| user == "root");
    if !stays_root && getrlimit(Resource::RLIMIT_MEMLOCK).is_ok_and(|(soft, _)| soft < needed) {
        return Err(StartError::new(format!(
            "-k needs a limit on locked memory (ulimit -l) of {} KiB or more",
            needed / KIB as u64
        )));
    }
    // SAFETY: `mlockall` takes no pointer and changes no memory's contents.
    match unsafe { libc::mlockall(libc::MCL_CURRENT | libc::MCL_FUTURE | libc::MCL_ONFAULT) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()).context("-k: cannot lock memory"),
    }
}

pub fn become_user(name: Option<&str>) -> Result<(), StartError> {
    let Some(name) = name else { return Ok(()) };
    let problem = |cause: &dyn std::fmt::Display| {
        StartError::new(format!("-u {}: {cause}", name.escape_debug()))
    };
    let user = User::from_name(name)
        .map_err(|error| problem(&error))?
        .ok_or_else(|| problem(&"no such user"))?;
    if !unistd::geteuid().is_root() {
        if user.uid != unistd::geteuid() {
            log::warn!(
                "{}",
                problem(&"only root can change user; staying with this unprivileged one")
            );
        }
        return Ok(());
    }
    let name = CString::new(user.name).map_err(|error| problem(&error))?;
    unistd::initgroups(&name, user.gid)
        .and_then(|()| unistd::setgid(user.gid))
        .and_then(|()| unistd::setuid(user.uid))
        .map_err(|error| problem(&error))
}

/// Returns in the child only. The parent waits for [`announce_ready`], so that its exit code tells
/// whether the start worked.
pub fn fork_into_background() -> Result<PipeWriter, StartError> {
    let problem =
        |error: io::Error| StartError::new(format!("-d: cannot go into the background: {error}"));
    let (mut from_child, to_parent) = io::pipe().map_err(problem)?;
    // SAFETY: the process has one thread.
    let side = unsafe { unistd::fork() };
    if let ForkResult::Parent { .. } = side.map_err(|error| problem(error.into()))? {
        drop(to_parent);
        let is_ready = from_child.read_exact(&mut [0]).is_ok();
        if !is_ready {
            // The child has yet to say why.
            let _ = nix::sys::wait::wait();
        }
        std::process::exit(i32::from(!is_ready));
    }
    unistd::setsid().map_err(|error| problem(error.into()))?;
    Ok(to_parent)
}

pub fn announce_ready(parent: Option<PipeWriter>) {
    let _ = sd_notify::notify(false, &[sd_notify::NotifyState::Ready]);
    let Some(mut parent) = parent else { return };
    if let Ok(null) = OpenOptions::new().read(true).write(true).open("/dev/null") {
        let _ = (unistd::dup2_stdin(&null), unistd::dup2_stdout(&null), unistd::dup2_stderr(&null));
    }
    let _ = parent.write_all(&[1]);
}

/// Once written, it is removed when dropped.
pub struct PidFile {
    path: PathBuf,
    file: File,
    is_ours: bool,
}

impl PidFile {
    /// Leaves the contents for now: they may name a running server, if this start fails.
    pub fn open(path: &Path) -> Result<PidFile, StartError> {
        let file = OpenOptions::new()
            .write(true)
            .create(true)
            .truncate(false)
            .custom_flags(libc::O_NOFOLLOW)
            .open(path);
        let file = file.context(format_args!("cannot open the pid file {path:?}"))?;
        let is_ours =
            file.metadata().is_ok_and(|metadata| metadata.is_file() && metadata.len() == 0);
        Ok(PidFile { path: path.into(), file, is_ours })
    }

    pub fn write(mut self) -> Result<PidFile, StartError> {
        let written = self
            .file
            .set_len(0)
            .and_then(|()| self.file.write_all(format!("{}\n", std::process::id()).as_bytes()));
        written.context(format_args!("cannot write the pid file {:?}", self.path))?;
        self.is_ours = true;
        Ok(self)
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        if self.is_ours {
            let _ = std::fs::remove_file(&self.path);
        }
    }
}
