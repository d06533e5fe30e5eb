//! Which programs and which machine a report is about.

use std::collections::BTreeMap;
use std::fs;
use std::time::Duration;

use ebbcache::internal::{Node, Response};
use serde_json::{Map, Value, json};

use crate::options::{Options, Protocol, Settings, Target};
use crate::tally::quoted;

/// A server that does not say what it is can still be measured.
const PATIENCE: Duration = Duration::from_secs(1);
const MOST_INFO_LINES: usize = 200;

/// The fields with which every JSON report says how it was made.
pub fn heading(machine: &Machine, settings: &Settings) -> Map<String, Value> {
    let settings = settings.iter().map(|(name, to)| (name.replace('-', "_"), to.clone()));
    let generator = json!({
        "program": "ebbcache-bench",
        "version": env!("CARGO_PKG_VERSION"),
        "debug_build": cfg!(debug_assertions),
    });
    let machine = json!({
        "processor": machine.processor,
        "architecture": std::env::consts::ARCH,
        "cores": machine.cores,
        "cores_allowed": std::thread::available_parallelism().ok().map(usize::from),
        "memory_bytes": machine.memory_bytes,
        "system": std::env::consts::OS,
        "kernel": machine.kernel,
    });
    Map::from_iter([
        ("generator".into(), generator),
        ("machine".into(), machine),
        ("settings".into(), settings.collect::<Map<_, _>>().into()),
    ])
}

/// The generator's.
pub struct Machine {
    pub processor: Option<String>,
    pub cores: Option<usize>,
    memory_bytes: Option<u64>,
    kernel: Option<String>,
}

/// The values of the lines that read `name: value`.
fn fields<'a>(text: &'a str, name: &'a str) -> impl Iterator<Item = &'a str> {
    let pairs = text.lines().filter_map(|line| line.split_once(':'));
    pairs.filter(move |pair| pair.0.trim() == name).map(|pair| pair.1.trim())
}

impl Machine {
    pub fn this() -> Machine {
        let [processors, memory, kernel] = ["cpuinfo", "meminfo", "sys/kernel/osrelease"]
            .map(|name| fs::read_to_string(format!("/proc/{name}")).unwrap_or_default());
        let kibibytes = fields(&memory, "MemTotal").find_map(|size| size.strip_suffix(" kB"));
        Machine {
            processor: fields(&processors, "model name").next().map(String::from),
            cores: Some(fields(&processors, "processor").count()).filter(|&count| count > 0),
            memory_bytes: kibibytes.and_then(|it| it.parse::<u64>().ok()?.checked_mul(1024)),
            kernel: kernel.lines().next().map(String::from),
        }
    }
}

/// What a server says that it is. Both parts are safe to print.
#[derive(Default)]
pub struct Program {
    pub name: Option<String>,
    pub version: Option<String>,
}

impl Program {
    pub fn behind(target: &Target, options: &Options) -> Program {
        // Only filling needs TCP on a UDP server's port, so without that it may be another's.
        let has_stream = !options.uses_udp || options.prefills;
        let node = target.node(Some(PATIENCE)).ok().filter(|_| has_stream);
        let facts = node.and_then(|mut node| match target.protocol {
            Protocol::Resp => info(&node),
            _ => node.stats("").ok(),
        });
        facts.map(|facts| Program::from_facts(&facts)).unwrap_or_default()
    }

    fn from_facts(facts: &BTreeMap<String, String>) -> Program {
        let fact = |name: &str| facts.get(name).map(|value| quoted(value.as_bytes()));
        // ebbcache and Valkey also give the version of the server that they stand in for.
        let own = ["ebbcache", "valkey", "dragonfly", "redis"].into_iter().find_map(|name| {
            let version = fact(&format!("{name}_version"))?;
            Some(Program { name: Some(name.into()), version: Some(version) })
        });
        own.unwrap_or_else(|| Program {
            name: fact("product").or(fact("libevent").map(|_| "memcached".into())),
            version: fact("version"),
        })
    }

    pub fn to_json(&self, target: &Target) -> Map<String, Value> {
        Map::from_iter([
            ("address".into(), json!(target.address)),
            ("protocol".into(), json!(target.protocol.name())),
            ("program".into(), json!(self.name)),
            ("version".into(), json!(self.version)),
        ])
    }
}

/// RESP's `INFO server`, whose reply is a length and then that many bytes of `name:value` lines.
fn info(node: &Node) -> Option<BTreeMap<String, String>> {
    let mut connection = node.open().ok()?;
    connection.send(b"*2\r\n$4\r\nINFO\r\n$6\r\nserver\r\n").ok()?;
    let mut next_line = || match connection.receive() {
        Ok(Response::Line(line)) => Some(String::from_utf8_lossy(line).into_owned()),
        _ => None,
    };
    next_line().filter(|length| length.starts_with('$'))?;
    let lines = std::iter::from_fn(next_line).take_while(|line| !line.is_empty());
    let pair = |line: String| line.split_once(':').map(|(name, to)| (name.into(), to.into()));
    Some(lines.take(MOST_INFO_LINES).filter_map(pair).collect())
}
