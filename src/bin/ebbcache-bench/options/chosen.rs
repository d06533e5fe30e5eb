//! What the command line chose.

use std::ops::RangeInclusive;
use std::time::Duration;

use ebbcache::client::RemoteBuilder;
use serde_json::{Value, json};

use crate::trace::{Source, Trace};

pub const PROTOCOLS: [(&str, Protocol); 4] = [
    ("text", Protocol::Text),
    ("gets", Protocol::Gets),
    ("meta", Protocol::Meta),
    ("binary", Protocol::Binary),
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
    pub server: RemoteBuilder,
    pub uses_tls: bool,
    pub connections: usize,
    pub uses_udp: bool,
    pub workload: Option<&'static str>,
    pub plan: Plan,
    pub warm_up: u64,
    pub protocol: Protocol,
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
    pub server_pid: Option<i32>,
    pub prints_json: bool,
    pub is_quiet: bool,
}

/// Those that bear on the run, by the names of their flags.
pub fn settings(
    options: &Options,
    server: &str,
    trace: Option<&Trace>,
) -> Vec<(&'static str, Value)> {
    let Options { plan, pattern, .. } = options;
    let (least, most) = options.value_bytes.clone().into_inner();
    let protocol = PROTOCOLS.iter().find(|known| known.1 == options.protocol).map(|known| known.0);
    let distribution = match options.distribution {
        Distribution::Uniform => "uniform".into(),
        Distribution::Sequential => "sequential".into(),
        Distribution::Zipf(exponent) => format!("zipf:{exponent}"),
    };
    let percent = |share: f64| (share * 1e8).round() / 1e6;
    let draws_keys = trace.is_none() && !matches!(pattern, Pattern::ReadLater { .. });
    let mut settings = vec![
        ("server", json!(server)),
        ("udp", json!(options.uses_udp)),
        ("tls", json!(options.uses_tls)),
        ("protocol", json!(protocol)),
        ("connections", json!(options.connections)),
        ("depth", json!(plan.rate.is_none().then_some(plan.depth))),
        ("rate", json!(plan.rate)),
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
