//! The options before the command, and what they ask for.

use ebbcache::internal::{CONNECTION_FLAGS, Flag, Program, last_option};
use getopts::{Fail, Matches, Options, ParsingStyle};

use crate::commands::{self, COMMANDS};
use crate::nearest::nearest;
use crate::outcome::Result;

const USAGE: &str = "\
Usage: ebbcache-cli [OPTION...] COMMAND [ARGUMENT...]
       ebbcache-cli [OPTION...] [HOST PORT]

With no command it opens a prompt, or runs the commands on stdin. `help COMMAND` explains a
command. A TIME is seconds, or has units: 90, 500ms, 5m, 1h30m, 7d.

Exit code: 0 for success, 1 for a miss or an unmet condition, 2 for an error.";

const HOST: Flag = ("h", "host", "HOST", "the server's host, to go with -p; -h alone is --help");

#[rustfmt::skip]
const FLAGS: &[Flag] = &[
    ("", "hash", "NAME", "with several servers (-s A,B): how keys are hashed (default)"),
    ("", "distribution", "NAME", "modula, ketama, ketama_weighted, ketama_spy, pymemcache or dalli (modula)"),
    ("", "namespace", "NAME", "put NAME and a colon before every key"),
    ("", "raw-keys", "", "do not escape keys, for those of other clients that hold a backslash"),
    ("", "split", "", "store values of over 1,000,000 bytes in parts, and delete those with them"),
    ("", "timeout", "TIME", "for connecting, reading and writing (2)"),
    ("", "help", "", "print this help"),
    ("V", "version", "", "print the version"),
];

const ALL_FLAGS: &[&[Flag]] = &[&[HOST], CONNECTION_FLAGS, FLAGS];

/// `server` is there if `-h` or `HOST PORT` has named one.
pub enum Invocation<'a> {
    Print(String),
    Command { given: Matches, server: Option<String>, words: &'a [Vec<u8>] },
    Session { given: Matches, server: Option<String> },
}

pub fn parse(arguments: &[Vec<u8>]) -> Result<Invocation<'_>> {
    let subcommands: Vec<_> = COMMANDS
        .iter()
        .map(|command| (command.syntax.name, command.syntax.usage, command.help))
        .collect();
    let program = Program {
        name: "ebbcache-cli",
        summary: "command-line client for ebbcache and memcached",
        usage: USAGE,
        flags: ALL_FLAGS,
        subcommands: &subcommands,
    };
    let mut options = program.options();
    options.parsing_style(ParsingStyle::StopAtFirstFree);

    let mut texts: Vec<String> =
        arguments.iter().map(|argument| String::from_utf8_lossy(argument).into()).collect();
    let bare_h = find_bare_h(&options, &texts).inspect(|&at| texts[at] = "--help".into());
    let given = options.parse(&texts).map_err(explain)?;
    // With `-h $UNSET -p 11211 ping`, the help and exit code 0 would pass for an answer.
    if bare_h.is_some() && !given.free.is_empty() {
        return Err("-h needs a host before a command; for the help, use --help".into());
    } else if given.opt_present("help") {
        let help = format!("{}\nCommands:\n{}", options.usage(USAGE), commands::help());
        return Ok(Invocation::Print(help));
    } else if given.opt_present("version") {
        return Ok(Invocation::Print(format!("ebbcache-cli {}\n", env!("CARGO_PKG_VERSION"))));
    } else if let Some(text) = program.generated(&given)? {
        return Ok(Invocation::Print(text));
    }

    let server = last_option(&given, "host");
    let is_command = |word: &str| commands::find(word.as_bytes()).is_some();
    match (&given.free[..], &server) {
        (_, Some(host)) if host.is_empty() => Err("-h needs a host, and this one is empty".into()),
        ([], Some(host)) if is_command(host) => {
            Err(format!("-h needs a host, and `{host}` is a command; see `help {host}`").into())
        }
        ([], _) => Ok(Invocation::Session { given, server }),
        ([host, port], None)
            if !given.opts_present(&["s".into(), "p".into()])
                && !is_command(host)
                && port.parse::<u16>().is_ok() =>
        {
            let server = Some(ebbcache::internal::host_with_port(host, port));
            Ok(Invocation::Session { given, server })
        }
        // Keys and values may be any bytes, which getopts cannot take.
        (free, _) => {
            let words = &arguments[arguments.len() - free.len()..];
            Ok(Invocation::Command { given, server, words })
        }
    }
}

/// A `-h` among the options that no host follows. It may share its dash with `-V`.
fn find_bare_h(options: &Options, texts: &[String]) -> Option<usize> {
    (0..texts.len()).find(|&at| {
        ["-h", "-Vh", "-hV"].contains(&texts[at].as_str())
            && texts.get(at + 1).is_none_or(|next| next.starts_with('-'))
            && options.parse(&texts[..at]).is_ok_and(|before| before.free.is_empty())
    })
}

fn explain(failure: Fail) -> String {
    let names = ALL_FLAGS.iter().copied().flatten().map(|flag| flag.1);
    let is_a_commands = |name: &str| {
        let mut options = COMMANDS.iter().flat_map(|command| command.syntax.options());
        options.any(|option| option.strip_prefix("--") == Some(name))
    };
    let meant = match &failure {
        Fail::UnrecognizedOption(name) if is_a_commands(name) => {
            return format!("{failure}; put --{name} after the command");
        }
        Fail::UnrecognizedOption(name) => nearest(name, names),
        _ => None,
    };
    match meant {
        Some(name) => format!("{failure}; did you mean --{name}?"),
        None => format!("{failure}; see --help"),
    }
}
