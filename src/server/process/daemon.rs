//! `-d`: going into the background.
#![allow(unsafe_code)]

use std::fs::OpenOptions;
use std::io::{self, PipeWriter, Read, Write};

use nix::sys::stat::{SFlag, fstat};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{self, ForkResult};

use crate::server::error::{Context, Exit, StartError};

/// It waits for the start, so that its exit code tells whether that worked.
pub struct Parent(PipeWriter);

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
    Ok(Parent(to_parent))
}

impl Parent {
    /// Lets it exit, and lets go of the streams that it shared. The log may go on, as with `-v` in
    /// memcached, but not into a pipe, whose reader would wait for its end.
    pub fn release(mut self, keeps_log: bool) {
        let is_pipe = fstat(io::stderr())
            .is_ok_and(|stat| stat.st_mode & SFlag::S_IFMT.bits() == SFlag::S_IFIFO.bits());
        if let Ok(null) = OpenOptions::new().read(true).write(true).open("/dev/null") {
            let _ = (unistd::dup2_stdin(&null), unistd::dup2_stdout(&null));
            if !keeps_log || is_pipe {
                let _ = unistd::dup2_stderr(&null);
            }
        }
        let _ = self.0.write_all(&[1]);
    }
}
