//! Many commands in a row: typed at a prompt, or read from stdin.

use std::io::{self, BufRead, Cursor, Read, Write};
use std::path::PathBuf;

use ebbcache::internal::decode_text;
use rustyline::completion::Completer;
use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::{CompletionType, Config, Editor};

use crate::commands::{self, COMMANDS};
use crate::screen::{complain, visible};
use crate::{Context, Outcome, Result};

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";
const STATS_GROUPS: [&str; 7] =
    ["settings", "items", "slabs", "sizes", "conns", "latency", "reset"];

/// None for `quit`.
fn run_line(context: &mut Context, line: &[u8]) -> Result<Option<Outcome>> {
    let line =
        std::str::from_utf8(line).or(Err("it is not UTF-8; save the file as UTF-8"))?.trim_start();
    // Only a whole line is a comment, so that `#fff` is a value. UTF-8 never has the stand-in byte.
    let bytes =
        line.bytes().enumerate().map(|(at, byte)| if byte == b'#' && at > 0 { 0xff } else { byte });
    let mut words =
        shlex::bytes::split(&bytes.collect::<Vec<_>>()).ok_or("a quote is not closed")?;
    words.iter_mut().flatten().filter(|byte| **byte == 0xff).for_each(|byte| *byte = b'#');
    let outcome = match words.first().map(|word| word.to_ascii_lowercase()).as_deref() {
        None => Outcome::Shown,
        Some(b"quit" | b"exit" | b"end") => return Ok(None),
        Some(_) => commands::run(context, &words)?,
    };
    if let Outcome::Done(words) | Outcome::Unmet(words) = outcome {
        writeln!(io::stdout(), "({words})")?;
    }
    Ok(Some(outcome))
}

/// Stops at the first error, as later commands may count on the earlier ones.
pub fn run_script(context: &mut Context) -> Result<u8> {
    let mut input: Box<dyn BufRead> = Box::new(io::stdin().lock());
    // UTF-16 is decoded whole. UTF-8 runs as it comes.
    if matches!(input.fill_buf()?, [0xff | 0xfe, ..] | [0, ..] | [_, 0, ..]) {
        let mut file = Vec::new();
        input.read_to_end(&mut file)?;
        input = Box::new(Cursor::new(
            decode_text(&file).map_err(|cause| format!("cannot read the commands: {cause}"))?,
        ));
    }
    let (mut number, mut exit_code) = (0, 0);
    for lines in input.split(b'\n') {
        let lines = lines?;
        for line in lines.strip_suffix(b"\r").unwrap_or(&lines).split(|&byte| byte == b'\r') {
            number += 1;
            let line = line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line);
            // DOS ends a file with Ctrl-Z.
            let line = line.strip_suffix(b"\x1a").unwrap_or(line);
            match run_line(context, line).map_err(|error| format!("line {number}: {error}"))? {
                Some(outcome) => exit_code = exit_code.max(outcome.exit_code()),
                None => return Ok(exit_code),
            }
        }
    }
    Ok(exit_code)
}

pub fn interact(context: &mut Context) -> Result<u8> {
    let nodes = context.nodes()?;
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
            match run_line(context, line.as_bytes()) {
                Ok(Some(_)) => {}
                Ok(None) => return Ok(0),
                Err(error) => complain(&error.to_string()),
            }
        }
    }
}

/// Completes commands, their options, and the groups of `stats`.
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
        let names = || COMMANDS.iter().map(|command| command.name);
        let candidates: Vec<&str> = match command {
            None => names().chain(["quit"]).collect(),
            Some(Some(command)) if typed.starts_with('-') => {
                command.usage.split([' ', '[', ']']).collect()
            }
            Some(Some(command)) if command.name == "help" => names().collect(),
            Some(Some(command)) if command.name == "stats" => STATS_GROUPS.into(),
            Some(_) => Vec::new(),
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
