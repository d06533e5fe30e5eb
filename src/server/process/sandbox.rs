//! `-o drop_privileges`: a seccomp filter that leaves only what a running server needs.
//!
//! It can then start no program, make no socket, and neither signal another process nor change its
//! limits. Files stay within reach, for reloads and the snapshot, and so does /proc.

use std::error::Error;

use crate::server::error::{Context, StartError};

pub fn filter_system_calls() -> Result<(), StartError> {
    apply_filter().context("-o drop_privileges: cannot set the seccomp filter")
}

#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
fn apply_filter() -> Result<(), Box<dyn Error>> {
    use libc::*;
    use seccompiler::SeccompCmpOp::{Eq, MaskedEq};
    use seccompiler::{
        BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCondition, SeccompFilter, SeccompRule,
    };

    #[rustfmt::skip]
    const ALLOWED: &[&[c_long]] = &[
        // The loop
        &[SYS_epoll_ctl, SYS_epoll_pwait, SYS_epoll_pwait2, SYS_ppoll, SYS_sched_yield],
        // Sockets
        &[SYS_accept4, SYS_recvfrom, SYS_recvmsg, SYS_recvmmsg, SYS_sendto, SYS_sendmsg],
        &[SYS_sendmmsg, SYS_getsockopt, SYS_setsockopt, SYS_getsockname, SYS_getpeername],
        &[SYS_shutdown],
        // Descriptors and files
        &[SYS_read, SYS_readv, SYS_pread64, SYS_write, SYS_writev, SYS_pwrite64, SYS_lseek],
        &[SYS_close, SYS_dup3, SYS_openat, SYS_fstat, SYS_newfstatat, SYS_statx],
        &[SYS_getdents64, SYS_readlinkat, SYS_unlinkat, SYS_renameat2, SYS_fchmodat],
        &[SYS_ftruncate, SYS_fallocate, SYS_fsync, SYS_fdatasync, SYS_fadvise64],
        // Memory
        &[SYS_brk, SYS_mmap, SYS_mremap, SYS_munmap, SYS_mprotect, SYS_madvise, SYS_mlock2],
        &[SYS_munlock, SYS_munlockall],
        // The process itself
        &[SYS_clock_gettime, SYS_gettimeofday, SYS_getrusage, SYS_getrandom, SYS_getpid],
        &[SYS_gettid, SYS_uname, SYS_futex, SYS_sigaltstack, SYS_rt_sigaction],
        &[SYS_rt_sigprocmask, SYS_rt_sigreturn, SYS_restart_syscall, SYS_exit, SYS_exit_group],
        // Calls that other processors lack or name otherwise
        #[cfg(target_arch = "x86_64")]
        &[
            SYS_epoll_wait, SYS_poll, SYS_dup2, SYS_open, SYS_stat, SYS_lstat, SYS_readlink,
            SYS_unlink, SYS_rename, SYS_renameat, SYS_sync_file_range, SYS_chmod,
        ],
        // renameat and sync_file_range, which the libc crate does not name there
        #[cfg(target_arch = "aarch64")]
        &[38, 84],
    ];
    // Other requests make a process the owner of a descriptor and have it signalled, or type into
    // a terminal.
    const FCNTL: [c_int; 4] = [F_GETFD, F_SETFD, F_GETFL, F_DUPFD_CLOEXEC];
    const IOCTL: [Ioctl; 5] = [FIONBIO, FIONREAD, TIOCOUTQ, TCGETS, TCGETS2];

    // The kernel reads only the low half of each of these arguments.
    let argument =
        |index, test, value| SeccompCondition::new(index, SeccompCmpArgLen::Dword, test, value);
    let request = |request| SeccompRule::new(vec![argument(1, Eq, request)?]);
    let without_signals = SeccompRule::new(vec![
        argument(1, Eq, F_SETFL as u64)?,
        argument(2, MaskedEq(O_ASYNC as u64), 0)?,
    ]);
    let fcntl = FCNTL.map(|command| request(command as u64)).into_iter().chain([without_signals]);
    let ioctl = IOCTL.map(|command| request(u64::from(command as u32))).into_iter();
    let narrowed = [
        (SYS_fcntl, fcntl.collect::<Result<_, _>>()?),
        (SYS_ioctl, ioctl.collect::<Result<_, _>>()?),
        // Process 0 is the caller.
        (SYS_prlimit64, vec![SeccompRule::new(vec![argument(0, Eq, 0)?])?]),
    ];
    let whole = ALLOWED.iter().copied().flatten().map(|&call| (call, Vec::new()));
    let rules = whole.chain(narrowed).collect();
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
    use std::os::fd::AsRawFd;
    use std::process::Command;
    use std::ptr::null;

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

    #[test]
    #[allow(unsafe_code)]
    fn the_filter_leaves_no_way_to_name_another_process() {
        const FIOSETOWN: libc::Ioctl = 0x8901;
        const SIOCSPGRP: libc::Ioctl = 0x8902;
        // Our own number stands in for another's, as the filter cannot tell them apart.
        let (socket, pid) = (UdpSocket::bind("127.0.0.1:0").unwrap(), std::process::id() as i32);
        let descriptor = socket.as_raw_fd();
        let attempts = move || {
            let (mut limit, mut number) = (libc::rlimit { rlim_cur: 0, rlim_max: 0 }, 0);
            // SAFETY: each pointer is null or to a local of the type that the call takes.
            let [forbidden, needed] = unsafe {
                let mut limits_of =
                    |pid| libc::prlimit(pid, libc::RLIMIT_CORE, null(), &raw mut limit);
                let forbidden = [
                    libc::fcntl(descriptor, libc::F_SETOWN, pid),
                    libc::fcntl(descriptor, libc::F_SETFL, libc::O_ASYNC),
                    libc::ioctl(descriptor, FIOSETOWN, &raw const pid),
                    libc::ioctl(descriptor, SIOCSPGRP, &raw const pid),
                    libc::ioctl(descriptor, libc::FIOASYNC, &raw const number),
                    limits_of(pid),
                ];
                let needed = [
                    libc::fcntl(descriptor, libc::F_GETFD),
                    libc::fcntl(descriptor, libc::F_SETFL, libc::O_NONBLOCK),
                    libc::ioctl(descriptor, libc::FIONREAD, &raw mut number),
                    libc::ioctl(descriptor, libc::TIOCOUTQ, &raw mut number),
                    libc::ioctl(descriptor, libc::FIONBIO, &raw const number),
                    limits_of(0),
                ];
                [forbidden, needed]
            };
            [forbidden, needed].map(|results| results.map(|result| result >= 0))
        };
        assert_eq!(attempts(), [[true; 6]; 2]);
        let filtered =
            std::thread::spawn(move || super::filter_system_calls().map(|()| attempts()));
        assert_eq!(filtered.join().unwrap().unwrap(), [[false; 6], [true; 6]]);
    }
}
