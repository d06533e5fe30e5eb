//! The prompt, with its history and completion.

use std::io::{self, Write};
use std::path::PathBuf;

use rustyline::completion::Completer;
use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::{CompletionType, Config, Editor};

use super::line::{Step, run_line};
use crate::commands::{self, COMMANDS};
use crate::context::Context;
use crate::outcome::{Result, is_closed_output};
use crate::screen::{complain, visible};

pub fn interact(context: &mut Context) -> Result<u8> {
    let nodes = &context.nodes;
    let others = if nodes.len() > 1 { format!("+{}", nodes.len() - 1) } else { String::new() };
    let prompt = format!("{}{others}> ", visible(nodes[0].address.to_string().as_bytes()));
    writeln!(io::stdout(), "Type help for the commands, Tab to complete, and quit to leave.")?;

    let config = Config::builder()
        .completion_type(CompletionType::List)
        .auto_add_history(true)
        .history_ignore_space(true);
    let mut editor = Editor::<Completion, FileHistory>::with_config(config.build())?;
    editor.set_helper(Some(Completion));
    let history =
        std::env::var_os("HOME").map(|home| PathBuf::from(home).join(".ebbcache_history"));
    // The prompt works without a history file.
    let _ = history.as_ref().map(|path| editor.load_history(path));
    loop {
        let lines = match editor.readline(&prompt) {
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => return Ok(0),
            lines => lines?,
        };
        let _ = history.as_ref().map(|path| editor.append_history(path));
        // Pasted text comes as several lines at once.
        for line in lines.lines() {
            if line.trim().eq_ignore_ascii_case("clear") {
                editor.clear_screen()?;
                continue;
            }
            match run_line(context, line) {
                Ok(Step::Ran { .. }) => {}
                Ok(Step::Quit) => return Ok(0),
                Err(error) if is_closed_output(&*error) => return Err(error),
                Err(error) => complain(&error.to_string()),
            }
        }
    }
}

/// Completes commands, their options, and the words that some of them take.
struct Completion;

impl Completer for Completion {
    type Candidate = String;

    fn complete(
        &self,
        line: &str,
        cursor: usize,
        _: &rustyline::Context,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        let (before, typed) = line[..cursor].rsplit_once(' ').unwrap_or(("", &line[..cursor]));
        let command = before.split_whitespace().next().map(|word| commands::find(word.as_bytes()));
        let candidates: Vec<&str> = match command {
            None => COMMANDS
                .iter()
                .map(|command| command.syntax.name)
                .chain(["clear", "quit"])
                .collect(),
            Some(Some(command)) if typed.starts_with('-') => command.syntax.options().collect(),
            Some(Some(command)) => command.choices(),
            Some(None) => Vec::new(),
        };
        let matching = candidates.into_iter().filter(|candidate| candidate.starts_with(typed));
        Ok((cursor - typed.len(), matching.map(|candidate| format!("{candidate} ")).collect()))
    }
}

impl rustyline::Helper for Completion {}
impl rustyline::highlight::Highlighter for Completion {}
impl rustyline::validate::Validator for Completion {}
impl rustyline::hint::Hinter for Completion {
    type Hint = String;
}
