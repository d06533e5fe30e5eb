//! One line of a session.

use std::io::Write;

use super::words::split;
use crate::commands;
use crate::context::Context;
use crate::outcome::{Outcome, Result};

pub enum Step {
    Ran { exit_code: u8 },
    Quit,
}

/// Whether it has anything to run.
pub fn is_command(line: &str) -> bool {
    split(line).map_or(true, |words| words.first().is_some_and(|word| !is_quit(word)))
}

fn is_quit(word: &str) -> bool {
    ["quit", "exit", "end"].iter().any(|quit| word.eq_ignore_ascii_case(quit))
}

pub fn run_line(context: &mut Context, line: &str) -> Result<Step> {
    let words = split(line)?;
    let outcome = match words.first() {
        None => Outcome::Shown,
        Some(word) if is_quit(word) => return Ok(Step::Quit),
        Some(_) => commands::run(context, &Vec::from_iter(words.into_iter().map(Vec::from)))?,
    };
    match &outcome {
        Outcome::Done(words) => context.screen.line(format!("({words})"))?,
        Outcome::Unmet(words) => context.screen.line(format!("({words})"))?,
        Outcome::Shown | Outcome::Ran(_) => {}
    }
    context.screen.out.flush()?;
    Ok(Step::Ran { exit_code: outcome.exit_code() })
}
