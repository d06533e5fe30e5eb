//! A command-line client for ebbcache and memcached.

mod commands;
mod dump;
mod dump_format;
mod items;
mod keys;
mod lock;
mod prompt;
mod screen;
mod status;
mod top;

use std::io::{self, IsTerminal, Write};
use std::os::unix::ffi::OsStringExt;
use std::process::ExitCode;
use std::time::Duration;

use ebbcache::client::{Client, Remote, RemoteBuilder};
use ebbcache::internal::{
    Node, add_connection_options, builder_from_options, escape, last_option, nodes,
};
use getopts::{Matches, Options, ParsingStyle};

use screen::Screen;

const USAGE: &str = "\
Usage: ebbcache-cli [OPTION...] COMMAND [ARGUMENT...]
       ebbcache-cli [OPTION...] [HOST PORT]      a prompt, or commands from stdin

Exit code: 0 for success, 1 for a miss or an unmet condition, 2 for an error.";

const FAILED: u8 = 2;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// How a command ended, short of an error. The words are for people.
#[derive(Clone, Copy)]
enum Outcome {
    /// It has printed its result.
    Shown,
    Done(&'static str),
    Unmet(&'static str),
    /// With the exit code of the program that it ran.
    Ran(u8),
}

impl Outcome {
    fn of(is_met: bool, done: &'static str, unmet: &'static str) -> Outcome {
        if is_met { Outcome::Done(done) } else { Outcome::Unmet(unmet) }
    }

    fn exit_code(self) -> u8 {
        match self {
            Outcome::Shown | Outcome::Done(_) => 0,
            Outcome::Unmet(_) => 1,
            Outcome::Ran(code) => code,
        }
    }
}

/// What every command works with.
struct Context {
    client: Client,
    servers: RemoteBuilder,
    /// The namespace as it starts a stored key, or empty.
    prefix: Vec<u8>,
    has_raw_keys: bool,
    screen: Screen,
    /// Commands come from stdin, so values do not, and every outcome is printed.
    is_session: bool,
}

impl Context {
    fn new(given: &Matches, servers: Option<String>, is_session: bool) -> Result<Context> {
        // A read that cannot reach its server is an error here, and the next one tries again.
        let mut servers =
            builder_from_options(given, servers)?.strict_reads(true).dead_time(Duration::ZERO);
        if let Some(name) = last_option(given, "hash") {
            servers = servers.hash(name.parse()?);
        }
        if let Some(name) = last_option(given, "distribution") {
            servers = servers.distribution(name.parse()?);
        }
        if let Some(secs) = last_option(given, "timeout") {
            servers = servers.timeout(commands::seconds(secs.as_bytes())?);
        }
        let has_raw_keys = given.opt_present("raw-keys");
        let mut client = Client::new(servers.clone().build()?)
            .split_large_values(given.opt_present("split"))
            .raw_keys(has_raw_keys);
        let mut prefix = Vec::new();
        if let Some(name) = last_option(given, "namespace") {
            client = client.namespace(&name);
            prefix = [&escape(name.as_bytes())[..], b":"].concat();
        }
        Ok(Context { client, servers, prefix, has_raw_keys, screen: Screen::new(), is_session })
    }

    fn remote(&self) -> Result<Remote> {
        Ok(self.servers.clone().build()?)
    }

    fn nodes(&self) -> Result<Vec<Node>> {
        self.remote().map(nodes)
    }
}

fn main() -> ExitCode {
    ExitCode::from(run().unwrap_or_else(|error| {
        // A reader such as `head` has had enough, which needs no message.
        if error
            .downcast_ref::<io::Error>()
            .is_none_or(|error| error.kind() != io::ErrorKind::BrokenPipe)
        {
            screen::complain(&error.to_string());
        }
        FAILED
    }))
}

fn run() -> Result<u8> {
    let mut options = Options::new();
    options.parsing_style(ParsingStyle::StopAtFirstFree);
    add_connection_options(&mut options);
    options.optmulti(
        "",
        "hash",
        "with several servers (-s A,B): how keys are hashed (default)",
        "NAME",
    );
    options.optmulti(
        "",
        "distribution",
        "modula, ketama, ketama_weighted or ketama_spy (modula)",
        "NAME",
    );
    options.optmulti("", "namespace", "put NAME and a colon before every key", "NAME");
    options.optflagmulti(
        "",
        "raw-keys",
        "do not escape keys, for those of other clients that hold a backslash",
    );
    options.optflagmulti(
        "",
        "split",
        "store values of over 1,000,000 bytes in parts, and join them",
    );
    options.optmulti("", "timeout", "for connecting, reading and writing (2)", "SECONDS");
    options.optflagmulti("h", "help", "print this help");
    options.optflagmulti("V", "version", "print the version");

    // Keys and values may be any bytes, which getopts cannot take, so they are taken from here.
    let arguments: Vec<Vec<u8>> = std::env::args_os().skip(1).map(OsStringExt::into_vec).collect();
    let as_text = arguments.iter().map(|argument| String::from_utf8_lossy(argument).into_owned());
    let given = options.parse(as_text).map_err(|error| format!("{error}; see --help"))?;
    let words = &arguments[arguments.len() - given.free.len()..];
    if given.opt_present("help") {
        write!(io::stdout(), "{}\nCommands:\n{}", options.usage(USAGE), commands::help())?;
        return Ok(0);
    } else if given.opt_present("version") {
        writeln!(io::stdout(), "ebbcache-cli {}", env!("CARGO_PKG_VERSION"))?;
        return Ok(0);
    }
    let server = match &given.free[..] {
        [] => None,
        [host, port]
            if !given.opts_present(&["s".into(), "p".into()])
                && commands::find(host.as_bytes()).is_none()
                && port.parse::<u16>().is_ok() =>
        {
            Some(if host.contains(':') && !host.starts_with('[') {
                format!("[{host}]:{port}")
            } else {
                format!("{host}:{port}")
            })
        }
        _ => return run_one(&mut Context::new(&given, None, false)?, words),
    };
    let context = &mut Context::new(&given, server, true)?;
    // A server that is down, or a mistyped command taken for a host, is an error even with no input.
    context.nodes()?.iter().try_for_each(|node| node.open().map(drop))?;
    if io::stdin().is_terminal() { prompt::interact(context) } else { prompt::run_script(context) }
}

fn run_one(context: &mut Context, words: &[Vec<u8>]) -> Result<u8> {
    let outcome = commands::run(context, words)?;
    if let Outcome::Unmet(words) = outcome {
        screen::remark(words);
    }
    Ok(outcome.exit_code())
}
