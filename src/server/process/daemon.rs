//! `-d` and `--reload`: going into the background.
#![allow(unsafe_code)]

use std::fs::OpenOptions;
use std::io::{self, PipeWriter, Read, Write};
use std::mem::ManuallyDrop;
use std::time::Duration;

use nix::sys::stat::{SFlag, fstat};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{self, ForkResult};

use crate::server::error::{Context, Exit, StartError};

/// It waits for the start, so that its exit code tells whether that worked. After a failure the
/// pipe stays open until the exit, so that the cause is logged first.
pub struct Parent(ManuallyDrop<PipeWriter>);

/// Returns in the child only.
pub fn fork_into_background() -> Result<Parent, StartError> {
    let task = "-d: cannot go into the background";
    let (mut from_child, to_parent) = io::pipe().context(task)?;
    // SAFETY: the process has one thread.
    if let ForkResult::Parent { child } = unsafe { unistd::fork() }.context(task)? {
        drop(to_parent);
        std::process::exit(
            match from_child.read_exact(&mut [0]).map_err(|_| waitpid(child, None)) {
                Ok(()) => 0,
                Err(Ok(WaitStatus::Exited(_, code))) if code != 0 => code,
                Err(_) => Exit::Failure as i32,
            },
        );
    }
    unistd::setsid().context(task)?;
    if std::env::var_os("NOTIFY_SOCKET").is_some() {
        become_an_orphan().context(task)?;
    }
    Ok(Parent(ManuallyDrop::new(to_parent)))
}

/// Goes on as a child of systemd. At a stop, systemd kills any other main process without waiting
/// for its save. The [`Parent`] then gives every failure the same exit code.
fn become_an_orphan() -> nix::Result<()> {
    let forker = unistd::getpid();
    // SAFETY: the process has one thread.
    if unsafe { unistd::fork() }?.is_parent() {
        std::process::exit(0);
    }
    while unistd::getppid() == forker {
        std::thread::sleep(Duration::from_millis(1));
    }
    Ok(())
}

impl Parent {
    /// Lets it exit, and lets go of the streams that it shared. The log may go on, as with `-v` in
    /// memcached, but not into a pipe, whose reader would wait for its end.
    pub fn release(self, keeps_log: bool) {
        let is_pipe = fstat(io::stderr())
            .is_ok_and(|stat| stat.st_mode & SFlag::S_IFMT.bits() == SFlag::S_IFIFO.bits());
        if let Ok(null) = OpenOptions::new().read(true).write(true).open("/dev/null") {
            let _ = (unistd::dup2_stdin(&null), unistd::dup2_stdout(&null));
            if !keeps_log || is_pipe {
                let _ = unistd::dup2_stderr(&null);
            }
        }
        let _ = ManuallyDrop::into_inner(self.0).write_all(&[1]);
    }
}
