//! `-o drop_privileges`: a seccomp filter that leaves only what a running server needs.
//!
//! It can then start no program, make no socket or connection, and touch no other process. Files
//! stay within reach, for reloads and the snapshot.

use std::error::Error;

use crate::server::error::{Context, StartError};

pub fn filter_system_calls() -> Result<(), StartError> {
    apply_filter().context("-o drop_privileges: cannot set the seccomp filter")
}

#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
fn apply_filter() -> Result<(), Box<dyn Error>> {
    use libc::*;
    use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

    #[rustfmt::skip]
    const ALLOWED: &[&[c_long]] = &[
        // The loop
        &[SYS_epoll_ctl, SYS_epoll_pwait, SYS_epoll_pwait2, SYS_ppoll, SYS_sched_yield],
        // Sockets
        &[SYS_accept4, SYS_recvfrom, SYS_recvmsg, SYS_recvmmsg, SYS_sendto, SYS_sendmsg],
        &[SYS_sendmmsg, SYS_getsockopt, SYS_setsockopt, SYS_getsockname, SYS_getpeername],
        &[SYS_shutdown, SYS_ioctl],
        // Descriptors and files
        &[SYS_read, SYS_readv, SYS_pread64, SYS_write, SYS_writev, SYS_pwrite64, SYS_lseek],
        &[SYS_close, SYS_fcntl, SYS_dup3, SYS_openat, SYS_fstat, SYS_newfstatat, SYS_statx],
        &[SYS_getdents64, SYS_readlinkat, SYS_unlinkat, SYS_renameat2],
        &[SYS_ftruncate, SYS_fallocate, SYS_fsync, SYS_fdatasync, SYS_fadvise64],
        // Memory
        &[SYS_brk, SYS_mmap, SYS_mremap, SYS_munmap, SYS_mprotect, SYS_madvise, SYS_mlock2],
        &[SYS_munlock],
        // The process itself
        &[SYS_clock_gettime, SYS_gettimeofday, SYS_getrusage, SYS_getrandom, SYS_getpid],
        &[SYS_gettid, SYS_uname, SYS_prlimit64, SYS_futex, SYS_sigaltstack, SYS_rt_sigaction],
        &[SYS_rt_sigprocmask, SYS_rt_sigreturn, SYS_restart_syscall, SYS_exit, SYS_exit_group],
        // Calls that other processors lack or name otherwise
        #[cfg(target_arch = "x86_64")]
        &[
            SYS_epoll_wait, SYS_poll, SYS_dup2, SYS_open, SYS_stat, SYS_lstat, SYS_readlink,
            SYS_unlink, SYS_rename, SYS_renameat, SYS_sync_file_range,
        ],
        // renameat and sync_file_range, which the libc crate does not name there
        #[cfg(target_arch = "aarch64")]
        &[38, 84],
    ];
    let rules = ALLOWED.iter().copied().flatten().map(|&call| (call, Vec::new())).collect();
    // An error instead of a kill: a C library that tries a newer call then falls back.
    let refusal = SeccompAction::Errno(ENOSYS as u32);
    let processor = std::env::consts::ARCH.try_into()?;
    let filter = SeccompFilter::new(rules, refusal, SeccompAction::Allow, processor)?;
    Ok(seccompiler::apply_filter(&BpfProgram::try_from(filter)?)?)
}

#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
fn apply_filter() -> Result<(), Box<dyn Error>> {
    Err("there is none for this processor; the systemd unit sets one".into())
}

#[cfg(all(test, any(target_arch = "x86_64", target_arch = "aarch64")))]
mod tests {
    use std::net::UdpSocket;
    use std::process::Command;

    #[test]
    fn the_filter_forbids_programs_sockets_and_signals_but_not_files() {
        let attempts = || {
            [
                Command::new("true").status().is_ok(),
                UdpSocket::bind("127.0.0.1:0").is_ok(),
                nix::sys::signal::kill(nix::unistd::getpid(), None).is_ok(),
                std::fs::read("/proc/self/status").is_ok(),
            ]
        };
        assert_eq!(attempts(), [true; 4]);
        // A filter holds for one thread.
        let filtered =
            std::thread::spawn(move || super::filter_system_calls().map(|()| attempts()));
        assert_eq!(filtered.join().unwrap().unwrap(), [false, false, false, true]);
    }
}
