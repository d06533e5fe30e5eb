//! The command line.

mod chosen;
mod flags;
mod memtier;
mod sweep;

use std::ffi::OsString;
use std::fmt::Display;
use std::io::Write;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

pub use chosen::{
    Distribution, Options, Pattern, Plan, Protocol, Settings, Sweep, Target, settings,
};
use ebbcache::internal::last_option;
use flags::{PROGRAM, WORKLOADS};
use getopts::{Fail, Matches};

use crate::request::{KEY_BYTES, MOST_VALUE_BYTES};
use crate::trace::{Columns, Format, Source};

const MOST_KEYS: u64 = 100_000_000_000;
const MOST_RATE: u64 = 1_000_000_000;
/// Replies over UDP are told apart by an id of 16 bits.
const MOST_UDP_DEPTH: usize = 10_000;

pub enum Invocation {
    Run(Box<Options>),
    Print(String),
}

pub fn parse(arguments: impl Iterator<Item = OsString>) -> Result<Invocation, String> {
    let options = PROGRAM.options();
    let arguments: Vec<_> = arguments.collect();
    let matches = options.parse(&arguments).map_err(|error| {
        let advice =
            if let Fail::UnrecognizedOption(name) = &error { memtier::advice(name) } else { None };
        format!("{error}; {}", advice.unwrap_or("see --help"))
    })?;
    if let Some(text) = PROGRAM.generated(&matches)? {
        return Ok(Invocation::Print(text));
    }
    let mut given = Given { matches, workload: None };
    match given.matches.free.first() {
        Some(word) if given.has("help") => {
            Err(format!("-h is --help; for a host, use -s {word:?}"))
        }
        _ if given.has("help") => Ok(Invocation::Print(options.usage(PROGRAM.usage))),
        _ if given.has("version") => {
            Ok(Invocation::Print(format!("ebbcache-bench {}", env!("CARGO_PKG_VERSION"))))
        }
        Some(word) => Err(format!("unexpected argument {word:?}; see --help")),
        None => {
            given.workload = given.choice("workload", WORKLOADS)?;
            given.check_for_memtier_habits(&arguments)?;
            let options = given.options()?;
            given.check_together(&options).map(|()| Invocation::Run(Box::new(options)))
        }
    }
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

fn read_sizes(text: &str) -> Option<RangeInclusive<u32>> {
    let (least, most) = text.split_once('-').unwrap_or((text, text));
    Some(least.parse().ok()?..=most.parse().ok()?)
        .filter(|sizes| !sizes.is_empty() && *sizes.end() <= MOST_VALUE_BYTES)
}

struct Given {
    matches: Matches,
    /// Its name and its defaults.
    workload: Option<(&'static str, &'static str)>,
}

impl Given {
    fn has(&self, name: &str) -> bool {
        self.matches.opt_present(self.as_typed(name))
    }

    /// The later of an option's two names.
    fn as_typed<'a>(&self, name: &'a str) -> &'a str {
        let place = |name| self.matches.opt_positions(name).pop();
        let alias = memtier::ALIASES.iter().find(|alias| alias.1 == name).map(|alias| alias.0);
        alias.filter(|&alias| place(alias) > place(name)).unwrap_or(name)
    }

    /// `-t` and `-d` keep their released meaning, so alone they only get a remark.
    fn check_for_memtier_habits(&self, arguments: &[OsString]) -> Result<(), String> {
        let is_typed =
            |flag: &[u8]| arguments.iter().any(|it| it.as_encoded_bytes().starts_with(flag));
        let (has_t, has_d) = (is_typed(b"-t"), is_typed(b"-d"));
        if (has_t || has_d) && memtier::ALIASES.iter().any(|alias| self.has(alias.0)) {
            return Err(memtier::SHORT_FLAGS_DIFFER.into());
        } else if has_t && has_d && !self.has("quiet") {
            _ = writeln!(std::io::stderr(), "ebbcache-bench: {}", memtier::SHORT_FLAGS_DIFFER);
        }
        Ok(())
    }

    fn get_share(&self) -> Result<Option<f64>, String> {
        match self.as_typed("gets") {
            "ratio" => self.value("ratio", "SETS:GETS, as in 1:10", memtier::read_ratio),
            name => self.share(name),
        }
    }

    fn value<T>(
        &self,
        name: &str,
        expected: &str,
        read: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>, String> {
        let mut defaults = self.workload.iter().flat_map(|workload| workload.1.split(' '));
        let default = defaults.find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='));
        let name = self.as_typed(name);
        let text = last_option(&self.matches, name).or(default.map(String::from));
        text.map(|text| {
            read(&text).ok_or_else(|| format!("--{name} {text:?}: expected {expected}"))
        })
        .transpose()
    }

    fn number<T: FromStr + PartialOrd + Display>(
        &self,
        name: &str,
        range: RangeInclusive<T>,
    ) -> Result<Option<T>, String> {
        let expected = format!("a number from {} to {}", range.start(), range.end());
        self.value(name, &expected, |text| {
            text.parse().ok().filter(|number| range.contains(number))
        })
    }

    fn share(&self, name: &str) -> Result<Option<f64>, String> {
        Ok(self.number(name, 0.0..=100.0)?.map(|percent| percent / 100.0))
    }

    fn path(&self, name: &str) -> Result<Option<PathBuf>, String> {
        self.value(name, "a path", |text| (!text.is_empty()).then(|| text.into()))
    }

    fn choice<T: Copy>(
        &self,
        name: &str,
        choices: &[(&'static str, T)],
    ) -> Result<Option<(&'static str, T)>, String> {
        let names: Vec<_> = choices.iter().map(|choice| choice.0).collect();
        let expected = format!("one of {}", names.join(", "));
        self.value(name, &expected, |text| choices.iter().copied().find(|choice| choice.0 == text))
    }

    fn trace(&self) -> Result<Option<Source>, String> {
        let formats = [("text", Format::Text), ("binary", Format::Binary)];
        let format = self.choice("trace-format", &formats)?.map(|choice| choice.1);
        let columns =
            last_option(&self.matches, "trace-columns").map(|list| Columns::listed(&list));
        let columns = columns.transpose().map_err(|cause| format!("--trace-columns: {cause}"))?;
        Ok(last_option(&self.matches, "trace").map(|path| Source { path, format, columns }))
    }

    fn pattern(&self) -> Result<Pattern, String> {
        let replays = self.has("cache-aside") || self.has("trace");
        match (replays, self.number("read-later", 0..=MOST_KEYS)?, self.has("gets")) {
            (true, None, false) if self.has("cache-aside") => Ok(Pattern::CacheAside),
            (true, None, false) => Ok(Pattern::Replay),
            (false, Some(keys_between), false) => Ok(Pattern::ReadLater { keys_between }),
            (false, None, _) => Ok(Pattern::Mixed { get_share: self.get_share()?.unwrap_or(0.9) }),
            _ => Err("choose one of --gets, --read-later, and --cache-aside or --trace".into()),
        }
    }

    fn options(&self) -> Result<Options, String> {
        let sweep = self.sweep()?;
        let rate = self.number("rate", 1.0..=MOST_RATE as f64)?;
        // --rate sends one request at a time, whatever the depth.
        let depth = self.number("depth", 1..=100_000)?.filter(|_| rate.is_none());
        let (pattern, requests) = (self.pattern()?, self.number("requests", 1..=u64::MAX)?);
        let duration = self.number("duration", 0.001..=1e7)?;
        let usual = if sweep.is_some() { 1.0 } else { 5.0 };
        let duration = duration.or((requests.is_none() && !self.has("trace")).then_some(usual));
        let distributions = "uniform, sequential or zipf[:EXPONENT]";
        Ok(Options {
            targets: self.targets()?,
            sweep,
            uses_tls: self.has("tls-ca"),
            uses_udp: self.has("udp"),
            connections: self.number("connections", 1..=100_000)?.unwrap_or(32),
            workload: self.workload.map(|workload| workload.0),
            plan: Plan {
                depth: depth.unwrap_or(1),
                rate,
                spins: self.has("spin"),
                duration: duration.map(Duration::from_secs_f64),
                requests,
            },
            warm_up: self.number("warm-up", 0..=u64::MAX)?.unwrap_or(0),
            pattern,
            multiget: self.number("multiget", 1..=100_000)?.unwrap_or(1),
            keys: self.number("keys", 1..=MOST_KEYS)?.unwrap_or(100_000),
            first_key: self.number("first-key", 0..=MOST_KEYS)?.unwrap_or(0),
            distribution: self
                .value("distribution", distributions, read_distribution)?
                .unwrap_or(Distribution::Uniform),
            one_off_share: self.share("one-off")?.unwrap_or(0.0),
            trace: self.trace()?,
            key_bytes: self.number("key-size", KEY_BYTES)?.unwrap_or(20),
            value_bytes: self
                .value("value-size", "BYTES or LEAST-MOST", read_sizes)?
                .unwrap_or(100..=100),
            exptime: self.number("ttl", 0..=u32::MAX)?.unwrap_or(0),
            prefills: !self.has("no-prefill")
                && matches!(pattern, Pattern::Mixed { get_share } if get_share > 0.0),
            checks_values: !self.has("unchecked"),
            seed: self.number("seed", 0..=u64::MAX)?.unwrap_or(1),
            histogram: self.path("histogram")?,
            prints_json: self.has("json"),
            is_quiet: self.has("quiet"),
        })
    }

    fn check_together(&self, options: &Options) -> Result<(), String> {
        let Options { connections, multiget, pattern, plan, uses_udp, .. } = *options;
        let speaks = |protocol| options.targets.iter().any(|target| target.protocol == protocol);
        let could_overtake = matches!(pattern, Pattern::ReadLater { keys_between }
            if connections > 1 && keys_between < (connections * plan.depth) as u64);
        let conflicts = [
            (
                multiget > 1 && (speaks(Protocol::Meta) || speaks(Protocol::Binary)),
                "--multiget is for text, gets and resp; in the other protocols, a multiget is a pipeline (--depth)",
            ),
            (
                could_overtake,
                "--read-later needs at least connections × depth keys, or a get could overtake its set",
            ),
            (self.has("workload") && self.has("trace"), "choose one of --workload and --trace"),
            (
                multiget > 1 && (self.has("trace") || self.has("read-later")),
                "--multiget does not go with --trace or --read-later",
            ),
            (
                !self.has("trace") && (self.has("trace-columns") || self.has("trace-format")),
                "--trace-columns and --trace-format need --trace",
            ),
            (uses_udp && (options.uses_tls || self.has("user")), "UDP has neither TLS nor logins"),
            (
                speaks(Protocol::Resp) && (uses_udp || self.has("user")),
                "--protocol resp has neither UDP nor logins",
            ),
            (uses_udp && plan.depth > MOST_UDP_DEPTH, "--udp takes a depth of up to 10000"),
        ];
        conflicts
            .iter()
            .find(|conflict| conflict.0)
            .map_or(Ok(()), |conflict| Err(conflict.1.into()))
    }
}
