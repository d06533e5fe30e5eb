//! What the command line chose.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use ebbcache::client::{self, RemoteBuilder};
use ebbcache::internal::{Node, nodes};
use serde_json::{Value, json};

use crate::trace::{Source, Trace};

pub const PROTOCOLS: [(&str, Protocol); 5] = [
    ("text", Protocol::Text),
    ("gets", Protocol::Gets),
    ("meta", Protocol::Meta),
    ("binary", Protocol::Binary),
    ("resp", Protocol::Resp),
];

#[derive(Clone, Copy, PartialEq)]
pub enum Protocol {
    Text,
    Gets,
    Meta,
    Binary,
    Resp,
}

impl Protocol {
    pub fn named(name: &str) -> Option<Protocol> {
        PROTOCOLS.iter().find(|known| known.0 == name).map(|known| known.1)
    }

    pub fn name(self) -> &'static str {
        PROTOCOLS.iter().find(|known| known.1 == self).map_or("", |known| known.0)
    }
}

/// One server to measure.
pub struct Target {
    /// Every server of the command line, and this one's place among them.
    pub(super) all: RemoteBuilder,
    pub(super) place: usize,
    pub address: String,
    pub protocol: Protocol,
    pub pid: Option<i32>,
    pub label: Option<String>,
}

impl Target {
    /// Without a timeout, it has the client library's.
    pub fn node(&self, timeout: Option<Duration>) -> client::Result<Node> {
        let all = self.all.clone().protocol(match self.protocol {
            Protocol::Binary => client::Protocol::Binary,
            _ => client::Protocol::Text,
        });
        let all = timeout.into_iter().fold(all, RemoteBuilder::timeout);
        Ok(nodes(all.build()?).swap_remove(self.place))
    }
}

pub struct Sweep {
    /// The most that the p99 may be.
    pub slo: Duration,
    /// In rising order. Without them, the sweep finds its own.
    pub rates: Option<Vec<u64>>,
    pub chart: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Distribution {
    Uniform,
    Sequential,
    Zipf(f64),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Pattern {
    Mixed {
        get_share: f64,
    },
    CacheAside,
    ReadLater {
        keys_between: u64,
    },
    /// What the trace says.
    Replay,
}

/// How fast requests go out, and until when.
#[derive(Clone, Copy)]
pub struct Plan {
    pub depth: usize,
    pub rate: Option<f64>,
    pub spins: bool,
    pub duration: Option<Duration>,
    pub requests: Option<u64>,
}

pub struct Options {
    /// Only a sweep has more than one.
    pub targets: Vec<Target>,
    pub sweep: Option<Sweep>,
    pub uses_tls: bool,
    pub connections: usize,
    pub uses_udp: bool,
    pub workload: Option<&'static str>,
    pub plan: Plan,
    pub warm_up: u64,
    pub pattern: Pattern,
    pub multiget: usize,
    pub keys: u64,
    pub first_key: u64,
    pub distribution: Distribution,
    pub one_off_share: f64,
    pub trace: Option<Source>,
    pub key_bytes: u8,
    pub value_bytes: RangeInclusive<u32>,
    pub exptime: u32,
    pub prefills: bool,
    pub checks_values: bool,
    pub seed: u64,
    /// A file, or in a sweep a folder.
    pub histogram: Option<PathBuf>,
    pub prints_json: bool,
    pub is_quiet: bool,
}

/// The options that bear on a run, by the names of their flags.
pub type Settings = Vec<(&'static str, Value)>;

/// Without a target, those that all servers share.
pub fn settings(options: &Options, target: Option<&Target>, trace: Option<&Trace>) -> Settings {
    let Options { plan, pattern, sweep, .. } = options;
    let (least, most) = options.value_bytes.clone().into_inner();
    let distribution = match options.distribution {
        Distribution::Uniform => "uniform".into(),
        Distribution::Sequential => "sequential".into(),
        Distribution::Zipf(exponent) => format!("zipf:{exponent}"),
    };
    let percent = |share: f64| (share * 1e8).round() / 1e6;
    let draws_keys = trace.is_none() && !matches!(pattern, Pattern::ReadLater { .. });
    let mut settings = vec![
        ("server", json!(target.map(|target| &target.address))),
        ("udp", json!(options.uses_udp)),
        ("tls", json!(options.uses_tls)),
        ("protocol", json!(target.map(|target| target.protocol.name()))),
        ("connections", json!(options.connections)),
        ("depth", json!(plan.rate.is_none().then_some(plan.depth))),
        ("rate", json!(plan.rate)),
        ("rates", json!(sweep.as_ref().map(|sweep| &sweep.rates))),
        ("slo", json!(sweep.as_ref().map(|sweep| format!("{:?}", sweep.slo)))),
        ("duration", json!(plan.duration.map(|duration| duration.as_secs_f64()))),
        ("requests", json!(plan.requests)),
        ("warm-up", json!((options.warm_up > 0).then_some(options.warm_up))),
        ("workload", json!(options.workload)),
        ("trace", json!(trace.map(Trace::describe))),
        match *pattern {
            Pattern::Mixed { get_share } => ("gets", json!(percent(get_share))),
            Pattern::ReadLater { keys_between } => ("read-later", json!(keys_between)),
            Pattern::CacheAside => ("cache-aside", json!(true)),
            Pattern::Replay => ("cache-aside", json!(!trace.is_some_and(Trace::has_writes))),
        },
        ("multiget", json!((options.multiget > 1).then_some(options.multiget))),
        ("keys", json!(draws_keys.then_some(options.keys))),
        ("first-key", json!((options.first_key > 0).then_some(options.first_key))),
        ("distribution", json!(draws_keys.then_some(distribution))),
        ("one-off", json!((options.one_off_share > 0.0).then(|| percent(options.one_off_share)))),
        ("key-size", json!(options.key_bytes)),
        ("value-size", if least == most { json!(least) } else { json!(format!("{least}-{most}")) }),
        ("ttl", json!(options.exptime)),
        ("prefill", json!(options.prefills)),
        ("unchecked", json!(!options.checks_values)),
        ("spin", json!(options.plan.spins)),
        ("seed", json!(options.seed)),
    ];
    settings.retain(|(_, value)| !matches!(value, Value::Null | Value::Bool(false)));
    settings
}
