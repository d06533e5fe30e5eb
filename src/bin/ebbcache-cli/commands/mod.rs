//! The table of commands.

mod dump;
mod hot;
mod inspect;
mod items;
mod keys;
mod lock;
mod lookup;
mod raw;
mod restore;
mod rows;
mod status;
mod top;
mod usage;
mod watch;

use std::io::Write;
use std::ops::RangeInclusive;

use crate::arguments::{Arguments, Syntax};
use crate::context::Context;
use crate::link::{Link, who_hung_up};
use crate::nearest::nearest;
use crate::outcome::{Outcome, Result};
use crate::screen::visible;

type Run = fn(&mut Context, &Arguments) -> Result<Outcome>;

pub struct Command {
    pub syntax: Syntax,
    pub help: &'static str,
    run: Run,
}

const fn command(
    name: &'static str,
    usage: &'static str,
    words: RangeInclusive<usize>,
    help: &'static str,
    run: Run,
) -> Command {
    Command { syntax: Syntax { name, usage, words, is_verbatim: false }, help, run }
}

const MANY: usize = usize::MAX;
const STORING: &str = "KEY [VALUE] [--ttl N] [--flags N]";

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    command("get", "KEY...", 0..=MANY, "print a value; several, one a line", lookup::get),
    command("gets", "KEY", 1..=1, "print `TOKEN FLAGS`, then the value", items::gets),
    command("gat", "KEY SECONDS", 2..=2, "print a value, and give it a new TTL", items::get_and_touch),
    command("set", STORING, 1..=2, "store VALUE, or else stdin", items::store),
    command("add", STORING, 1..=2, "store it if the key is missing", items::store),
    command("replace", STORING, 1..=2, "store it if the key is there", items::store),
    command("cas", "KEY TOKEN [VALUE] [--ttl N] [--flags N]", 2..=3, "store it if unchanged since `gets`", items::compare_and_swap),
    command("append", "KEY [VALUE]", 1..=2, "add to the end of a value", items::store),
    command("prepend", "KEY [VALUE]", 1..=2, "add to the start of a value", items::store),
    command("incr", "KEY [AMOUNT]", 1..=2, "count up, and print the number", items::count),
    command("decr", "KEY [AMOUNT]", 1..=2, "count down, as far as 0", items::count),
    command("touch", "KEY SECONDS", 2..=2, "set a new TTL; 0 is for ever", items::touch),
    command("delete", "KEY...", 0..=MANY, "delete keys; also `del`", lookup::delete),
    command("exists", "KEY...", 0..=MANY, "print how many of the keys are there", lookup::exists),
    command("ttl", "KEY", 1..=1, "print the seconds left; -1 is for ever", inspect::ttl),
    command("inspect", "KEY [--json]", 1..=1, "print an item's size, TTL and state", inspect::inspect),
    command("keys", "[PREFIX]", 0..=1, "list keys, to pipe to get or delete", keys::list),
    command("delete-prefix", "PREFIX", 1..=1, "delete keys, and print how many", keys::delete_prefix),
    command("flush-all", "[SECONDS] [--stagger N]", 0..=1, "drop everything, now or later", items::flush),
    command("lock", "KEY [--ttl N] [--wait N] -- COMMAND...", 2..=MANY, "run a program under a lock", lock::run),
    command("dump", "[FILE]", 0..=1, "write all items to FILE or stdout", dump::run),
    command("restore", "[FILE]", 0..=1, "store a dump from FILE or stdin", restore::run),
    command("ping", "", 0..=0, "check that every server answers", status::ping),
    command("version", "", 0..=0, "print each server's version", status::version),
    command("stats", "[GROUP] [--json]", 0..=1, "print statistics; also `info`", status::stats),
    command("top", "[--interval N] [--count N] [--json]", 0..=0, "show the load live; q quits", top::run),
    command("hot", "[--json]", 0..=0, "print the busiest keys", hot::run),
    command("usage", "[PREFIX] [--json]", 0..=1, "print what fills the memory, like du", usage::run),
    command("watch", "[KIND...] [--prefix P] [--count N] [--json]", 0..=MANY, "print requests as they happen", watch::run),
    command("raw", "WORD...", 1..=MANY, "send a protocol command: raw mg k t", raw::run).verbatim(),
    command("help", "[COMMAND]", 0..=1, "list the commands", show_help),
];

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
    ("dump", &["save", "bgsave", "backup", "export"]),
    ("restore", &["load", "import"]),
    ("stats", &["dbsize", "config", "status"]),
    ("hot", &["hotkeys"]),
    ("usage", &["du", "memory", "bigkeys", "prefixes"]),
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
    const fn verbatim(mut self) -> Command {
        self.syntax.is_verbatim = true;
        self
    }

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
    let one = arguments.word(0).map(known).transpose()?.map(Command::help_line);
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
