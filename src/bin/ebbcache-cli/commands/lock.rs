//! `lock KEY -- COMMAND`.
#![allow(unsafe_code)]

use std::io::{self, IsTerminal};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use ebbcache::client::{Error, Lock};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::Signals;

use super::program;
use crate::arguments::{Arguments, time};
use crate::context::Context;
use crate::outcome::{Outcome, Result};
use crate::screen::{complain, remark, visible};

/// How long the lock outlasts this program if that is killed.
const DEFAULT_TTL: Duration = Duration::from_secs(30);
/// A shorter TTL leaves too little time to renew it.
const LEAST_TTL: Duration = Duration::from_secs(2);

pub fn run(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let command = program::command(context, arguments)?;
    let ttl = arguments.option("--ttl").map_or(Ok(DEFAULT_TTL), time)?.max(LEAST_TTL);
    let wait = arguments.option("--wait").map_or(Ok(Duration::MAX), time)?;
    let key = context.names.own_key(arguments.words[0]);
    let take = |wait| context.client.lock(&key, ttl, wait);
    let lock = match take(Duration::ZERO) {
        Err(Error::Contended) if !wait.is_zero() => {
            remark("waiting for the lock");
            take(wait)
        }
        lock => lock,
    };
    let lock = match lock {
        Err(Error::Contended) => {
            // Also for a script's log, as the command itself may exit with 1.
            let name = visible(arguments.words[0]);
            complain(&format!(
                "the lock `{name}` is held by another process; the command was not run"
            ));
            return Ok(Outcome::Ran(1));
        }
        lock => lock?,
    };
    if !lock.extend(ttl)? {
        return Err("the lock cannot be renewed; is CAS turned off on the server?".into());
    }
    // Passed on instead of dying of them, so that the lock is released only after the program ends.
    let passed_on = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2]
        .into_iter()
        .filter(|&signal| !is_ignored(signal));
    let signals = Signals::new(passed_on.chain([SIGCHLD]))?;
    let (child, target) = start(command)?;
    let (stop, stopped) = mpsc::channel();
    let code = std::thread::scope(|scope| {
        let lock = &lock;
        scope.spawn(move || renew(lock, ttl, &stopped, target));
        let code = supervise(child, signals, target);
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

/// As `nohup` leaves SIGHUP. The program must inherit that.
fn is_ignored(signal: i32) -> bool {
    // SAFETY: all zeros is a valid `sigaction`, and without a new action the call only reads.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    }
}

/// Also returns where signals for the program go.
fn start(mut command: Command) -> Result<(Child, Pid)> {
    // In a group of its own, signals reach its children too. But it could not use a terminal.
    let has_own_group = !io::stdin().is_terminal() && !io::stderr().is_terminal();
    if has_own_group {
        command.process_group(0);
    }
    let child = program::spawn(&mut command)?;
    let id = child.id() as i32;
    Ok((child, Pid::from_raw(if has_own_group { -id } else { id })))
}

/// Stops the program once the lock is lost, or is about to be, as another may then start.
fn renew(lock: &Lock, ttl: Duration, stopped: &mpsc::Receiver<()>, target: Pid) {
    let (pause, mut renewed) = (ttl / 4, Instant::now());
    while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
        match lock.extend(ttl) {
            Ok(true) => renewed = Instant::now(),
            Err(_) if renewed.elapsed() + pause < ttl => {}
            _ => {
                complain("cannot keep the lock; stopping the command");
                let _ = kill(target, Signal::SIGTERM);
                return;
            }
        }
    }
}

fn supervise(mut child: Child, mut signals: Signals, target: Pid) -> Result<u8> {
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(program::exit_code(status));
        }
        for signal in signals.wait().filter(|&signal| signal != SIGCHLD) {
            let _ = kill(target, Signal::try_from(signal)?);
        }
    }
}
