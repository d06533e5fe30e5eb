//! A command-line client for ebbcache and memcached.

mod arguments;
mod commands;
mod context;
mod input;
mod json_lines;
mod keyboard;
mod link;
mod listing;
mod names;
mod nearest;
mod options;
mod outcome;
mod progress;
mod screen;
mod session;
mod strays;

use std::io::{self, IsTerminal, Write};
use std::os::unix::ffi::OsStringExt;
use std::process::ExitCode;

use context::{Context, Source};
use options::Invocation;
use outcome::{FAILED, Outcome, Result, is_closed_output};

fn main() -> ExitCode {
    ExitCode::from(match run() {
        Ok(code) => code,
        Err(error) if is_closed_output(&*error) => 0,
        Err(error) => {
            screen::complain(&error.to_string());
            FAILED
        }
    })
}

fn run() -> Result<u8> {
    let arguments: Vec<Vec<u8>> = std::env::args_os().skip(1).map(OsStringExt::into_vec).collect();
    match options::parse(&arguments)? {
        Invocation::Print(text) => Ok(io::stdout().write_all(text.as_bytes()).map(|()| 0)?),
        Invocation::Command { given, server, words } => {
            let context = &mut Context::new(&given, server, Source::CommandLine)?;
            let outcome = commands::run(context, words)?;
            if let Outcome::Unmet(words) = &outcome {
                screen::remark(words);
            }
            Ok(outcome.exit_code())
        }
        Invocation::Session { given, server } => {
            let context = &mut Context::new(&given, server, Source::Stdin)?;
            // A server that is down, or a mistyped command taken for a host, is an error even with
            // no input.
            if let Err(error) = context.links() {
                let meant = given.free.first().and_then(|host| commands::advice(host.as_bytes()));
                return Err(meant.map_or(error.to_string(), |it| format!("{error}; {it}")).into());
            }
            if io::stdin().is_terminal() {
                session::interact(context)
            } else {
                session::run_script(context)
            }
        }
    }
}
