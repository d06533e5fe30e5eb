//! The program that `lock` and `cached` run.
#![allow(unsafe_code)]

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitStatus};

use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;

use crate::arguments::Arguments;
use crate::context::Context;
use crate::outcome::Result;
use crate::screen::visible;

/// From the words after the key. It gets SIGTERM if this process dies.
pub fn command(context: &Context, arguments: &Arguments) -> Result<Command> {
    if context.is_session {
        let name = arguments.syntax.name;
        let cause =
            format!("{name} runs a program, so it works only from the shell's command line");
        return Err(cause.into());
    }
    let mut command = Command::new(OsStr::from_bytes(arguments.words[1]));
    command.args(arguments.words[2..].iter().map(|word| OsStr::from_bytes(word)));
    // SAFETY: between fork and exec, this makes one system call and touches no memory.
    unsafe { command.pre_exec(|| Ok(set_pdeathsig(Signal::SIGTERM)?)) };
    Ok(command)
}

pub fn spawn(command: &mut Command) -> Result<Child> {
    Ok(command.spawn().map_err(|error| {
        format!("cannot run {}: {error}", visible(command.get_program().as_bytes()))
    })?)
}

/// As a shell gives it.
pub fn exit_code(status: ExitStatus) -> u8 {
    status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8
}
