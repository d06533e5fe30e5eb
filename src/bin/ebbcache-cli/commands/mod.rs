//! Finding, explaining and running a command.

mod cached;
mod dump;
mod export;
mod hot;
mod import;
mod inspect;
mod items;
mod keys;
mod loader;
mod lock;
mod lookup;
mod program;
mod raw;
mod restore;
mod rows;
mod status;
mod table;
mod top;
mod usage;
mod watch;

use std::io::Write;

use crate::arguments::Arguments;
use crate::context::Context;
use crate::link::{Link, who_hung_up};
use crate::nearest::nearest;
use crate::outcome::{Outcome, Result};
use crate::screen::visible;

pub use table::{COMMANDS, Command};

const TIME_HELP: &str = "A TIME is seconds, or has units: 90, 500ms, 5m, 1h30m, 7d.";

const ALIASES: [(&str, &str); 2] = [("del", "delete"), ("info", "stats")];

/// What other tools call a command. These only get advice, as their arguments or effects differ.
#[rustfmt::skip]
const FOREIGN_NAMES: &[(&str, &[&str])] = &[
    ("get", &["mget", "getex", "cat"]),
    ("set", &["put", "setex", "psetex", "mset"]),
    ("add", &["setnx"]),
    ("incr", &["incrby"]),
    ("decr", &["decrby"]),
    ("touch", &["expire", "pexpire", "persist"]),
    ("delete", &["rm", "remove", "unlink"]),
    ("inspect", &["strlen", "type", "object", "size"]),
    ("keys", &["ls", "list", "scan"]),
    ("flush-all", &["clear", "flush", "flushdb"]),
    ("dump", &["save", "bgsave", "backup"]),
    ("restore", &["load"]),
    ("stats", &["dbsize", "config", "status"]),
    ("hot", &["hotkeys"]),
    ("usage", &["du", "memory", "bigkeys", "prefixes"]),
    ("cached", &["cache", "memoize"]),
    ("watch", &["monitor", "tail"]),
    ("help", &["?", "h"]),
];

const PROTOCOL_ONLY: [&str; 12] = [
    "mg",
    "ms",
    "md",
    "ma",
    "me",
    "mn",
    "gats",
    "verbosity",
    "shutdown",
    "cache-memlimit",
    "lru-crawler",
    "refresh-certs",
];

impl Command {
    /// The words that it takes, if they are few.
    pub fn choices(&self) -> Vec<&'static str> {
        match self.syntax.name {
            "help" => names().collect(),
            "stats" => status::GROUPS.into(),
            "watch" => watch::KINDS.into(),
            _ => Vec::new(),
        }
    }

    fn help_line(&self) -> String {
        const WIDTH: usize = 40;
        let form = format!("{} {}", self.syntax.name, self.syntax.usage);
        let gap = if form.len() < WIDTH { String::new() } else { format!("\n  {:WIDTH$}", "") };
        format!("  {form:WIDTH$}{gap}{}\n", self.help)
    }

    fn full_help(&self) -> String {
        let Command { syntax, about, example, .. } = self;
        let form = format!("{} {}", syntax.name, syntax.usage);
        let time = if form.contains("TIME") { TIME_HELP } else { "" };
        let about = wrapped(&format!("{about} {time}"));
        format!("Usage: {}\n\n{about}\n\nExample:\n  ebbcache-cli {example}\n", form.trim_end())
    }
}

fn wrapped(text: &str) -> String {
    const WIDTH: usize = 79;
    let mut lines: Vec<String> = Vec::new();
    for word in text.split_whitespace() {
        match lines.last_mut() {
            Some(line) if line.len() + word.len() < WIDTH => *line += &format!(" {word}"),
            _ => lines.push(word.into()),
        }
    }
    lines.join("\n")
}

fn names() -> impl Iterator<Item = &'static str> {
    COMMANDS.iter().map(|command| command.syntax.name)
}

/// A name may be in any case, and have the protocol's underscores.
fn usual_form(name: &[u8]) -> String {
    visible(name).replace('_', "-").to_ascii_lowercase()
}

pub fn find(name: &[u8]) -> Option<&'static Command> {
    let name = usual_form(name);
    let name = ALIASES.iter().find(|alias| alias.0 == name).map_or(&*name, |alias| alias.1);
    COMMANDS.iter().find(|command| command.syntax.name == name)
}

/// For a word that is no command.
pub fn advice(word: &[u8]) -> Option<String> {
    let name = usual_form(word);
    if PROTOCOL_ONLY.contains(&&*name) {
        return Some(format!("to send it to the server, type `raw {} ...`", visible(word)));
    }
    let foreign = FOREIGN_NAMES.iter().find(|(_, others)| others.contains(&&*name));
    let own_names = names().chain(ALIASES.map(|alias| alias.0)).chain(["quit"]);
    Some(match foreign.map(|found| found.0).or_else(|| nearest(&name, own_names))? {
        "flush-all" => "did you mean `flush-all`, which drops every item?".into(),
        "quit" if name == "quit" => "it is for the prompt".into(),
        meant => format!("did you mean `{meant}`?"),
    })
}

fn known(name: &[u8]) -> Result<&'static Command> {
    Ok(find(name).ok_or_else(|| {
        let advice = advice(name).unwrap_or_else(|| "see help".into());
        format!("unknown command `{}`; {advice}", visible(name))
    })?)
}

pub fn help() -> String {
    COMMANDS.iter().map(Command::help_line).collect()
}

fn show_help(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let one = arguments.word(0).map(known).transpose()?.map(Command::full_help);
    let footer = if context.is_session {
        "Quote what has spaces: set user '{\"name\": \"Ada\"}'. Leave with quit or Ctrl-D.\n"
    } else {
        ""
    };
    context.screen.out.write_all(one.unwrap_or_else(|| help() + footer).as_bytes())?;
    Ok(Outcome::Shown)
}

/// `words` is not empty.
pub fn run(context: &mut Context, words: &[Vec<u8>]) -> Result<Outcome> {
    let (command, wants_help) =
        (known(&words[0])?, matches!(&words[1..], [word] if word == b"--help" || word == b"-h"));
    let (command, words) =
        if wants_help { (known(b"help")?, &words[..1]) } else { (command, &words[1..]) };
    let outcome = (command.run)(context, &command.syntax.parse(words)?);
    let flushed = context.screen.out.flush();
    match outcome {
        Ok(outcome) => Ok(flushed.map(|()| outcome)?),
        Err(error) => Err(blame_proxy(context, command, &*error).map_or(error, Into::into)),
    }
}

/// twemproxy hangs up on a command that it does not know, which looks like a server that is down.
fn blame_proxy(
    context: &Context,
    command: &Command,
    error: &(dyn std::error::Error + 'static),
) -> Option<String> {
    let server = who_hung_up(error)?;
    let node = context.nodes.iter().find(|node| node.address.to_string() == server)?;
    Link::open(node).and_then(|mut link| link.ping()).ok()?;
    Some(format!(
        "{server} is up, but hung up on `{}`; a proxy may not pass this command, so name the \
         servers behind it with -s",
        command.syntax.name
    ))
}
