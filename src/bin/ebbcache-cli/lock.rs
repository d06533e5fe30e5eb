//! `lock KEY -- COMMAND`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use ebbcache::client::{Error, Lock};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::commands::{Arguments, seconds};
use crate::screen::{complain, visible};
use crate::{Context, Outcome, Result};

/// How long the lock outlasts this program if that is killed.
const DEFAULT_TTL: Duration = Duration::from_secs(30);
/// memcached's clock moves in whole seconds, so a shorter TTL can end before it is renewed.
const LEAST_TTL: Duration = Duration::from_secs(2);

pub fn run(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    if context.is_session {
        return Err("lock runs a program, so it works only from the shell's command line".into());
    }
    let ttl = arguments.option("--ttl").map_or(Ok(DEFAULT_TTL), seconds)?.max(LEAST_TTL);
    let wait = arguments.option("--wait").map_or(Ok(Duration::MAX), seconds)?;
    let lock = match context.client.lock(arguments.words[0], ttl, wait) {
        Err(Error::Contended) => return Ok(Outcome::Unmet("the lock is taken")),
        lock => lock?,
    };
    let (stop, stopped) = mpsc::channel();
    let code = std::thread::scope(|scope| {
        let lock = &lock;
        scope.spawn(move || renew(lock, ttl, &stopped));
        let code = supervise(&arguments.words[1..]);
        drop(stop);
        code
    })?;
    match lock.unlock() {
        Ok(true) => Ok(Outcome::Ran(code)),
        Ok(false) => Err("the lock was lost while the command ran".into()),
        Err(error) => {
            Err(format!("the lock may have been lost while the command ran: {error}").into())
        }
    }
}

fn renew(lock: &Lock, ttl: Duration, stopped: &mpsc::Receiver<()>) {
    while stopped.recv_timeout(ttl / 3) == Err(RecvTimeoutError::Timeout) {
        match lock.extend(ttl) {
            Ok(true) => {}
            Ok(false) => return,
            Err(error) => complain(&format!("cannot renew the lock: {error}")),
        }
    }
}

/// Passes signals on instead of dying of them, so that the lock is released after the program ends.
fn supervise(words: &[&[u8]]) -> Result<u8> {
    let mut signals = Signals::new([SIGCHLD, SIGHUP, SIGINT, SIGTERM])?;
    let child = Command::new(OsStr::from_bytes(words[0]))
        .args(words[1..].iter().map(|word| OsStr::from_bytes(word)))
        .spawn();
    let mut child = child.map_err(|error| format!("cannot run {}: {error}", visible(words[0])))?;
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(
                status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8
            );
        }
        for signal in signals.wait().filter(|&signal| signal != SIGCHLD) {
            let _ = kill(Pid::from_raw(child.id() as i32), Signal::try_from(signal)?);
        }
    }
}
