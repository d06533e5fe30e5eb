//! The command line.

use std::ffi::OsString;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use ebbcache::client::{self, RemoteBuilder};
use ebbcache::internal::{add_connection_options, builder_from_options, last_option};
use getopts::Matches;

const USAGE: &str = "Usage: ebbcache-bench [OPTION...]

Sends load to a memcached-compatible server, and checks every value that it reads.
Exit code: 0, or 1 after a wrong value or an error reply, or 2 if it could not run.";

/// Short name, long name, the value's name if it takes one, and help.
const FLAGS: &[(&str, &str, &str, &str)] = &[
    ("c", "connections", "N", "connections (32)"),
    ("d", "depth", "N", "requests in each batch of a connection (1)"),
    (
        "",
        "rate",
        "N",
        "send N requests a second without waiting for replies, and measure latency from when each was due",
    ),
    ("t", "duration", "SECONDS", "how long to run (5, unless -n or --trace sets the end)"),
    ("n", "requests", "N", "stop after this many requests"),
    ("", "protocol", "NAME", "text, gets, meta or binary (text)"),
    ("g", "gets", "PERCENT", "the share of gets; the rest are sets (90)"),
    ("", "multiget", "N", "keys in each get, for text and gets (1)"),
    ("", "cache-aside", "", "only get, and set each key that misses"),
    ("", "read-later", "N", "set each key once, and get it N keys later"),
    ("k", "keys", "N", "distinct keys (100000)"),
    ("", "first-key", "N", "the number of the first key (0)"),
    ("", "distribution", "NAME", "uniform, sequential, or zipf[:EXPONENT] (uniform; 0.9)"),
    ("", "one-off", "PERCENT", "the share of requests for keys that never come again (0)"),
    ("", "trace", "FILE", "replay 32-bit big-endian keys, cache-aside; - is stdin"),
    ("", "key-size", "BYTES", "from 16 to 250 (20)"),
    (
        "v",
        "value-size",
        "BYTES[-BYTES]",
        "a size, or a range that keys are spread over evenly (100)",
    ),
    ("", "ttl", "EXPTIME", "the exptime of sets (0)"),
    ("", "no-prefill", "", "do not store every key first"),
    ("", "unchecked", "", "take any value for any key"),
    ("", "seed", "N", "for the random choices, one-off keys included (1)"),
    ("", "server-pid", "PID", "also report this local process's CPU time"),
    ("", "json", "", "print JSON"),
    ("h", "help", "", "print this help"),
    ("V", "version", "", "print the version"),
];

#[derive(Clone, Copy, PartialEq)]
pub enum Protocol {
    Text,
    Gets,
    Meta,
    Binary,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Distribution {
    Uniform,
    Sequential,
    Zipf(f64),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Pattern {
    Mixed { get_share: f64 },
    CacheAside,
    ReadLater { keys_between: u64 },
}

/// How fast requests go out, and until when.
#[derive(Clone, Copy)]
pub struct Plan {
    pub depth: usize,
    pub rate: Option<f64>,
    pub duration: Option<Duration>,
    pub requests: Option<u64>,
}

pub struct Options {
    pub server: RemoteBuilder,
    pub connections: usize,
    pub plan: Plan,
    pub protocol: Protocol,
    pub pattern: Pattern,
    pub multiget: usize,
    pub keys: u64,
    pub first_key: u64,
    pub distribution: Distribution,
    pub one_off_share: f64,
    pub trace: Option<String>,
    pub key_bytes: usize,
    pub value_bytes: RangeInclusive<usize>,
    pub exptime: u32,
    pub prefills: bool,
    pub checks_values: bool,
    pub seed: u64,
    pub server_pid: Option<i32>,
    pub prints_json: bool,
}

pub enum Invocation {
    Run(Box<Options>),
    Print(String),
}

pub fn parse(arguments: impl Iterator<Item = OsString>) -> Result<Invocation, String> {
    let mut options = getopts::Options::new();
    add_connection_options(&mut options);
    for &(short, long, value, help) in FLAGS {
        if value.is_empty() {
            options.optflagmulti(short, long, help)
        } else {
            options.optmulti(short, long, help, value)
        };
    }
    let given = options.parse(arguments).map_err(|error| format!("{error}; see --help"))?;
    match given.free.first() {
        _ if given.opt_present("help") => Ok(Invocation::Print(options.usage(USAGE))),
        _ if given.opt_present("version") => {
            Ok(Invocation::Print(format!("ebbcache-bench {}", env!("CARGO_PKG_VERSION"))))
        }
        Some(word) => Err(format!("unexpected argument {word:?}; see --help")),
        None => checked(&given).map(|options| Invocation::Run(Box::new(options))),
    }
}

fn value<T>(
    given: &Matches,
    name: &str,
    expected: &str,
    read: impl Fn(&str) -> Option<T>,
) -> Result<Option<T>, String> {
    last_option(given, name)
        .map(|text| read(&text).ok_or_else(|| format!("--{name} {text:?}: expected {expected}")))
        .transpose()
}

fn number<T: FromStr + PartialOrd + Display>(
    given: &Matches,
    name: &str,
    range: RangeInclusive<T>,
) -> Result<Option<T>, String> {
    let expected = format!("a number from {} to {}", range.start(), range.end());
    value(given, name, &expected, |text| text.parse().ok().filter(|number| range.contains(number)))
}

fn read_protocol(name: &str) -> Option<Protocol> {
    let known = [
        ("text", Protocol::Text),
        ("gets", Protocol::Gets),
        ("meta", Protocol::Meta),
        ("binary", Protocol::Binary),
    ];
    known.into_iter().find(|known| known.0 == name).map(|known| known.1)
}

fn read_distribution(text: &str) -> Option<Distribution> {
    match text.split_once(':').unwrap_or((text, "0.9")) {
        ("uniform", _) => Some(Distribution::Uniform),
        ("sequential", _) => Some(Distribution::Sequential),
        ("zipf", exponent) => exponent
            .parse()
            .ok()
            .filter(|exponent| (0.0..=10.0).contains(exponent))
            .map(Distribution::Zipf),
        _ => None,
    }
}

fn read_sizes(text: &str) -> Option<RangeInclusive<usize>> {
    let (least, most) = text.split_once('-').unwrap_or((text, text));
    Some(least.parse().ok()?..=most.parse().ok()?)
        .filter(|sizes| !sizes.is_empty() && *sizes.end() <= 1 << 30)
}

fn checked(given: &Matches) -> Result<Options, String> {
    const MOST_KEYS: u64 = 100_000_000_000;
    let share = |name| {
        Ok::<_, String>(number(given, name, 0.0..=100.0)?.map(|percent: f64| percent / 100.0))
    };
    let protocol = value(given, "protocol", "text, gets, meta or binary", read_protocol)?
        .unwrap_or(Protocol::Text);
    let multiget = number(given, "multiget", 1..=100_000)?.unwrap_or(1);
    if multiget > 1 && matches!(protocol, Protocol::Meta | Protocol::Binary) {
        return Err("--multiget is for text and gets; in the other protocols, a multiget is a pipeline (--depth)".into());
    }
    let trace = last_option(given, "trace");
    let pattern = match (
        given.opt_present("cache-aside") || trace.is_some(),
        number(given, "read-later", 0..=MOST_KEYS)?,
        share("gets")?,
    ) {
        (true, None, None) => Pattern::CacheAside,
        (false, Some(keys_between), None) => Pattern::ReadLater { keys_between },
        (false, None, get_share) => Pattern::Mixed { get_share: get_share.unwrap_or(0.9) },
        _ => return Err("choose one of --gets, --read-later, and --cache-aside or --trace".into()),
    };
    let requests = number(given, "requests", 1..=u64::MAX)?;
    let duration = number(given, "duration", 0.001..=1e7)?
        .or((requests.is_none() && trace.is_none()).then_some(5.0));
    let connections = number(given, "connections", 1..=100_000)?.unwrap_or(32);
    let depth = number(given, "depth", 1..=100_000)?.unwrap_or(1);
    match pattern {
        Pattern::ReadLater { keys_between }
            if connections > 1 && keys_between < (connections * depth) as u64 =>
        {
            return Err("--read-later needs at least connections × depth keys, or a get could overtake its set".into());
        }
        _ if multiget > 1 && (trace.is_some() || matches!(pattern, Pattern::ReadLater { .. })) => {
            return Err("--multiget does not go with --trace or --read-later".into());
        }
        _ => {}
    }
    let server = builder_from_options(given, None).map_err(|error| error.to_string())?;
    Ok(Options {
        server: server.protocol(if protocol == Protocol::Binary {
            client::Protocol::Binary
        } else {
            client::Protocol::Text
        }),
        connections,
        plan: Plan {
            depth,
            rate: number(given, "rate", 1.0..=1e9)?,
            duration: duration.map(Duration::from_secs_f64),
            requests,
        },
        protocol,
        pattern,
        multiget,
        keys: number(given, "keys", 1..=MOST_KEYS)?.unwrap_or(100_000),
        first_key: number(given, "first-key", 0..=MOST_KEYS)?.unwrap_or(0),
        distribution: value(
            given,
            "distribution",
            "uniform, sequential or zipf[:EXPONENT]",
            read_distribution,
        )?
        .unwrap_or(Distribution::Uniform),
        one_off_share: share("one-off")?.unwrap_or(0.0),
        trace,
        key_bytes: number(given, "key-size", 16..=250)?.unwrap_or(20),
        value_bytes: value(given, "value-size", "BYTES or LEAST-MOST", read_sizes)?
            .unwrap_or(100..=100),
        exptime: number(given, "ttl", 0..=u32::MAX)?.unwrap_or(0),
        prefills: !given.opt_present("no-prefill")
            && matches!(pattern, Pattern::Mixed { get_share } if get_share > 0.0),
        checks_values: !given.opt_present("unchecked"),
        seed: number(given, "seed", 0..=u64::MAX)?.unwrap_or(1),
        server_pid: number(given, "server-pid", 1..=i32::MAX)?,
        prints_json: given.opt_present("json"),
    })
}
