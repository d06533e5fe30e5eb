//! `cached KEY -- COMMAND`.

use std::io::{self, ErrorKind, Read, Write};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use ebbcache::client::Error;

use super::program;
use crate::arguments::Arguments;
use crate::context::Context;
use crate::outcome::{Outcome, Result};
use crate::screen::{complain, visible};

/// A longer output is passed through.
const MOST_OUTPUT_BYTES: u64 = 64 << 20;

/// Why there is nothing to store.
enum Unstorable {
    /// The program has failed, or has more to say. With its output so far.
    Output(Vec<u8>, Child),
    Error(Box<dyn std::error::Error>),
}

pub fn run(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let mut command = program::command(context, arguments)?;
    let warn = |failure: &Error| complain(&format!("warning: the output is not cached: {failure}"));
    // The others wait for as long as the program runs. If this process dies, its lease ends.
    let client = context.client.expiring(arguments.ttl()?).lease_time(Duration::MAX);
    let key = context.names.own_key(arguments.words[0]);
    let output = match client.on_failure(warn).try_fetch(key, || capture(&mut command)) {
        Ok(output) => output,
        Err(error @ Error::InvalidKey) => return Err(error.into()),
        // The cache has failed before the program's start.
        Err(failure) => {
            warn(&failure);
            capture(&mut command)
        }
    };
    let mut out = Output { is_terminal: context.screen.is_terminal };
    match output {
        Ok(output) => {
            Ok(out.write_all(&output).and_then(|()| out.flush()).map(|()| Outcome::Shown)?)
        }
        Err(Unstorable::Output(start, child)) => pass_on(&start, child, &mut out),
        Err(Unstorable::Error(error)) => Err(error),
    }
}

fn capture(command: &mut Command) -> std::result::Result<Vec<u8>, Unstorable> {
    let failed = |error: io::Error| Unstorable::Error(error.into());
    let mut child = program::spawn(command.stdout(Stdio::piped())).map_err(Unstorable::Error)?;
    let mut output = Vec::new();
    if let Some(pipe) = &mut child.stdout {
        pipe.take(MOST_OUTPUT_BYTES + 1).read_to_end(&mut output).map_err(failed)?;
    }
    if output.len() as u64 > MOST_OUTPUT_BYTES {
        complain("warning: the output is not cached: it has over 64 MiB");
    } else if child.wait().map_err(failed)?.success() {
        return Ok(output);
    }
    Err(Unstorable::Output(output, child))
}

/// The program's exit code stands even if the reader stops early.
fn pass_on(start: &[u8], mut child: Child, out: &mut Output) -> Result<Outcome> {
    let rest = child.stdout.take().ok_or("the command has no output")?;
    let copied = io::copy(&mut start.chain(rest), out).and_then(|_| out.flush());
    let code = program::exit_code(child.wait()?);
    match copied {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(Outcome::Ran(code)),
    }
}

/// Stdout. Any client may have written the value, so a terminal gets no control codes but line
/// ends and tabs.
struct Output {
    is_terminal: bool,
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut stdout = io::stdout().lock();
        if !self.is_terminal {
            return stdout.write(bytes);
        }
        let is_layout = |byte: &u8| b"\n\t".contains(byte);
        for piece in bytes.split_inclusive(is_layout) {
            let (text, layout) =
                piece.split_at(piece.iter().take_while(|it| !is_layout(it)).count());
            stdout.write_all(&[visible(text).as_bytes(), layout].concat())?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stdout().flush()
    }
}
