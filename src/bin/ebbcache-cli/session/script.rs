//! A file of commands.

use super::line::{Step, is_command, run_line};
use crate::context::Context;
use crate::input;
use crate::outcome::{Result, is_closed_output};

/// Stops at the first error, as later commands may count on the earlier ones.
pub fn run_script(context: &mut Context) -> Result<u8> {
    let (mut worst_code, mut is_output_closed) = (0, false);
    for (number, line) in (1..).zip(input::lines()?) {
        let step = match String::from_utf8(line?) {
            Err(_) => Err("it is not UTF-8; save the file as UTF-8".into()),
            // To end quietly here would hide that writes were left undone.
            Ok(line) if is_output_closed && is_command(&line) => {
                Err("not run, nor the lines after it, as the output was closed".into())
            }
            Ok(line) => run_line(context, &line),
        };
        match step {
            Ok(Step::Ran { exit_code }) => worst_code = worst_code.max(exit_code),
            Ok(Step::Quit) => break,
            Err(error) if is_closed_output(&*error) => is_output_closed = true,
            Err(error) => return Err(format!("line {number}: {error}").into()),
        }
    }
    Ok(worst_code)
}
