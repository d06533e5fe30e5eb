//! The table of commands, and their arguments.

use std::io::Write;
use std::ops::RangeInclusive;
use std::time::Duration;

use ebbcache::client::Expiry;
use ebbcache::internal::unsigned;

use crate::screen::visible;
use crate::{Context, Outcome, Result, dump, items, keys, lock, status, top};

pub struct Command {
    pub name: &'static str,
    /// It also declares the options: `[--name N]` takes a value, and `[--name]` does not.
    pub usage: &'static str,
    words: RangeInclusive<usize>,
    help: &'static str,
    run: fn(&mut Context, &Arguments) -> Result<Outcome>,
}

const fn command(
    name: &'static str,
    usage: &'static str,
    words: RangeInclusive<usize>,
    help: &'static str,
    run: fn(&mut Context, &Arguments) -> Result<Outcome>,
) -> Command {
    Command { name, usage, words, help, run }
}

const MANY: usize = usize::MAX;
const STORING: &str = "KEY [VALUE] [--ttl N] [--flags N]";

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    command("get", "KEY...", 1..=MANY, "print a value; several, one a line", items::get),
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
    command("delete", "KEY...", 1..=MANY, "delete keys", items::delete),
    command("keys", "[PREFIX]", 0..=1, "list keys", keys::list),
    command("delete-prefix", "PREFIX", 1..=1, "delete keys, and print how many", keys::delete_prefix),
    command("flush-all", "[SECONDS] [--stagger N]", 0..=1, "drop everything, now or later", items::flush),
    command("lock", "KEY [--ttl N] [--wait N] -- COMMAND...", 2..=MANY, "run a program under a lock", lock::run),
    command("dump", "", 0..=0, "write all items to stdout", dump::dump),
    command("restore", "", 0..=0, "store the items of a dump from stdin", dump::restore),
    command("ping", "", 0..=0, "check that every server answers", status::ping),
    command("version", "", 0..=0, "print each server's version", status::version),
    command("stats", "[GROUP] [--json]", 0..=1, "print statistics", status::stats),
    command("top", "[--interval N] [--count N]", 0..=0, "watch the servers; q quits", top::run),
    command("help", "[COMMAND]", 0..=1, "list the commands", show_help),
];

pub struct Arguments<'a> {
    pub name: &'static str,
    pub words: Vec<&'a [u8]>,
    options: Vec<(&'a [u8], &'a [u8])>,
}

impl<'a> Arguments<'a> {
    pub fn option(&self, name: &str) -> Option<&'a [u8]> {
        self.options.iter().rfind(|option| option.0 == name.as_bytes()).map(|option| option.1)
    }

    pub fn word(&self, at: usize) -> Option<&'a [u8]> {
        self.words.get(at).copied()
    }
}

pub fn number<T: TryFrom<u64>>(word: &[u8]) -> Result<T> {
    Ok(unsigned(word)
        .ok_or_else(|| format!("`{}` is not a whole number in range", visible(word)))?)
}

pub fn seconds(word: &[u8]) -> Result<Duration> {
    let duration =
        visible(word).parse().ok().and_then(|secs| Duration::try_from_secs_f64(secs).ok());
    Ok(duration.ok_or_else(|| format!("`{}` is not a number of seconds", visible(word)))?)
}

/// Seconds from now, of which zero is never.
pub fn ttl(word: &[u8]) -> Result<Expiry> {
    seconds(word).map(|ttl| if ttl.is_zero() { Expiry::Never } else { ttl.into() })
}

/// In any case, and with the protocol's underscores too.
pub fn find(name: &[u8]) -> Option<&'static Command> {
    let name = visible(name).replace('_', "-");
    COMMANDS.iter().find(|command| command.name.eq_ignore_ascii_case(&name))
}

fn known(name: &[u8]) -> Result<&'static Command> {
    Ok(find(name).ok_or_else(|| format!("unknown command `{}`; see help", visible(name)))?)
}

fn help_line(command: &Command) -> String {
    const WIDTH: usize = 40;
    let form = format!("{} {}", command.name, command.usage);
    let gap = if form.len() < WIDTH { String::new() } else { format!("\n  {:WIDTH$}", "") };
    format!("  {form:WIDTH$}{gap}{}\n", command.help)
}

pub fn help() -> String {
    COMMANDS.iter().map(help_line).collect()
}

fn show_help(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let one = arguments.word(0).map(known).transpose()?.map(help_line);
    let footer = if context.is_session {
        "Quote as in a shell: set user '{\"name\": \"Ada\"}'. Leave with quit or Ctrl-D.\n"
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
    let outcome = (command.run)(context, &command.parse(words)?);
    context.screen.out.flush()?;
    outcome
}

impl Command {
    fn parse<'a>(&self, words: &'a [Vec<u8>]) -> Result<Arguments<'a>> {
        let misuse = |problem: String| {
            format!("{problem}; usage: {} {}", self.name, self.usage).trim_end().to_owned()
        };
        let mut arguments = Arguments { name: self.name, words: Vec::new(), options: Vec::new() };
        let mut words = words.iter().map(Vec::as_slice);
        while let Some(word) = words.next() {
            match word {
                b"--" => arguments.words.extend(&mut words),
                [b'-', second, ..] if *second == b'-' || second.is_ascii_alphabetic() => {
                    let mut parts = word.splitn(2, |&byte| byte == b'=');
                    let (name, value) = (parts.next().unwrap_or_default(), parts.next());
                    let is_declared =
                        |ending: &str| self.usage.contains(&format!("[{}{ending}", visible(name)));
                    let value = match value {
                        None if is_declared("]") => b"",
                        _ if is_declared(" ") => value
                            .or_else(|| words.next())
                            .ok_or_else(|| misuse(format!("{} needs a value", visible(name))))?,
                        _ => {
                            return Err(misuse(format!(
                                "unknown option {} (a value that starts with a dash goes after --)",
                                visible(name)
                            ))
                            .into());
                        }
                    };
                    arguments.options.push((name, value));
                }
                _ => arguments.words.push(word),
            }
        }
        match arguments.words.len() {
            count if count < *self.words.start() => Err(misuse("too few arguments".into()).into()),
            count if count > *self.words.end() => {
                Err(misuse("too many arguments (no byte count is needed, and a value with spaces needs quotes)".into()).into())
            }
            _ => Ok(arguments),
        }
    }
}
