//! The command line.

use std::ffi::OsStr;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;

use getopts::Matches;

use super::extended::Extended;
use super::{ClientCertificates, Config, Endpoint, FlagError, Tls, listen};
use crate::limits::*;
use crate::protocol::Protocol;
use crate::protocol::reply::PROTOCOL_VERSION;
use crate::store;
use crate::usage::{Flag, Program};

const USAGE: &str =
    "Usage: ebbcache [OPTION...] [HOST PORT]\n\nA memcached-compatible cache server for one core.";

const PROGRAM: Program = Program {
    name: "ebbcache",
    summary: "memcached-compatible cache server for one core",
    usage: USAGE,
    flags: &[FLAGS],
    subcommands: &[],
};

const FLAGS: &[Flag] = &[
    ("p", "port", "PORT", "TCP port (11211; 0 picks a free one)"),
    (
        "l",
        "listen",
        "ADDR,...",
        "addresses, each [notls:|btls:|mtls:][proto[NAME]:]HOST[:PORT] (127.0.0.1)",
    ),
    (
        "U",
        "udp-port",
        "PORT",
        "also serve UDP, without logins (0, which is off; -1 picks a free port)",
    ),
    ("s", "unix-socket", "FILE", "listen on a Unix socket instead of TCP"),
    ("a", "unix-mask", "MODE", "its permissions, in octal (700)"),
    ("B", "protocol", "NAME", "auto, ascii, binary, line or lite (auto)"),
    ("", "metrics", "ADDRESS:PORT", "serve /metrics and /health over HTTP"),
    ("m", "memory-limit", "MB", "memory for items and their index (64)"),
    ("M", "disable-evictions", "", "refuse writes when full, instead of evicting"),
    ("I", "max-item-size", "SIZE", "largest item, such as 512k (1m)"),
    ("e", "memory-file", "FILE", "save the cache there on exit, and load it on start"),
    ("c", "conn-limit", "N", "most connections at once (1024)"),
    ("b", "listen-backlog", "N", "length of the accept queue (1024)"),
    ("R", "max-reqs-per-event", "N", "requests of one connection in one turn (256)"),
    ("", "buffer-memory", "MB", "memory for all connection buffers (64)"),
    ("", "cpu", "N", "pin the server to this core"),
    ("", "busy-poll", "MICROSECONDS", "keep polling this long after the last event"),
    ("", "cpu-clock", "", "make `stats latency` count CPU time, at two system calls a turn"),
    ("L", "enable-largepages", "", "use transparent huge pages for items"),
    ("k", "lock-memory", "", "keep all memory out of swap"),
    ("Y", "auth-file", "FILE", "require a login from this file of USER:PASSWORD lines"),
    ("S", "enable-sasl", "", "accepted with -Y, which turns on SASL PLAIN too"),
    ("Z", "enable-ssl", "", "use TLS; see -o"),
    ("A", "enable-shutdown", "", "allow the shutdown command"),
    ("F", "disable-flush-all", "", "refuse flush_all and delete_prefix"),
    ("X", "disable-dumping", "", "refuse the commands that list keys"),
    ("W", "disable-watch", "", "refuse the watch command"),
    ("C", "disable-cas", "", "give items no CAS values"),
    ("D", "", "CHAR", "count requests by key prefix, up to this character"),
    ("u", "user", "USER", "when started as root, run as this user"),
    ("d", "daemon", "", "run in the background"),
    ("P", "pidfile", "FILE", "write the process id there"),
    ("r", "enable-coredumps", "", "raise the core file limit"),
    (
        "o",
        "extended",
        "OPTION,...",
        "idle_timeout=SECONDS, ssl_chain_cert=FILE, ssl_key=FILE, ssl_ca_cert=FILE, ssl_verify_mode=0..3, ssl_min_version=tlsv1.3",
    ),
    ("t", "threads", "N", "no effect"),
    ("f", "slab-growth-factor", "N", "no effect"),
    ("n", "slab-min-size", "N", "no effect"),
    ("N", "napi-ids", "N", "no effect"),
    ("v", "verbose", "", "log connections; -vv also logs requests"),
    ("h", "help", "", "print this help"),
    ("V", "version", "", "print the version"),
    ("i", "license", "", "print the license"),
];

pub enum Invocation {
    Serve(Box<Config>),
    Print(String),
}

pub fn parse(
    arguments: impl IntoIterator<Item = impl AsRef<OsStr>>,
) -> Result<Invocation, FlagError> {
    let options = PROGRAM.options();
    let given =
        Given(options.parse(arguments).map_err(|error| FlagError::Syntax(error.to_string()))?);
    Ok(if given.has("h") {
        Invocation::Print(options.usage(USAGE))
    } else if given.has("V") {
        Invocation::Print(format!(
            "ebbcache {} (memcached protocol {PROTOCOL_VERSION})\n",
            env!("CARGO_PKG_VERSION")
        ))
    } else if given.has("i") {
        Invocation::Print(include_str!("../../LICENSE").into())
    } else if let Some(text) = PROGRAM.generated(&given.0).map_err(FlagError::Syntax)? {
        Invocation::Print(text)
    } else {
        Invocation::Serve(Box::new(given.config()?))
    })
}

struct Given(Matches);

impl Given {
    fn has(&self, name: &str) -> bool {
        self.0.opt_present(name)
    }

    /// As in memcached, the last of a repeated flag counts.
    fn text(&self, name: &str) -> Option<String> {
        self.0.opt_strs(name).pop()
    }

    fn path(&self, name: &str) -> Option<PathBuf> {
        self.text(name).map(PathBuf::from)
    }

    fn list(&self, name: &str) -> Vec<String> {
        let lists = self.0.opt_strs(name);
        lists
            .iter()
            .flat_map(|list| list.split(','))
            .filter(|item| !item.is_empty())
            .map(String::from)
            .collect()
    }

    fn value<T>(
        &self,
        name: &str,
        expected: &str,
        read: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>, FlagError> {
        let dashes = if name.len() == 1 { "-" } else { "--" };
        let read = |text: String| {
            read(text.trim()).ok_or_else(|| {
                FlagError::value(&format!("{dashes}{name}"), &text, format!("expected {expected}"))
            })
        };
        self.text(name).map(read).transpose()
    }

    fn number<T: FromStr + PartialOrd + Display>(
        &self,
        name: &str,
        range: RangeInclusive<T>,
    ) -> Result<Option<T>, FlagError> {
        let expected = format!("a number from {} to {}", range.start(), range.end());
        self.value(name, &expected, |text| {
            text.parse().ok().filter(|number| range.contains(number))
        })
    }

    /// A number of `unit`s, unless it ends in `k`, `m` or `g`.
    fn size(
        &self,
        name: &str,
        unit: usize,
        range: RangeInclusive<usize>,
        expected: &str,
    ) -> Result<Option<usize>, FlagError> {
        self.value(name, expected, |text| {
            let digits = text.trim_end_matches(char::is_alphabetic);
            let unit = match text[digits.len()..].to_ascii_lowercase().as_str() {
                "" => unit,
                "k" | "kb" => KIB,
                "m" | "mb" => MIB,
                "g" | "gb" => 1024 * MIB,
                _ => return None,
            };
            digits.parse::<usize>().ok()?.checked_mul(unit).filter(|bytes| range.contains(bytes))
        })
    }

    fn config(&self) -> Result<Config, FlagError> {
        if self.has("S") && !self.has("Y") {
            return Err(FlagError::Combination(
                "-S needs -Y FILE: users come from that file, not from a SASL database",
            ));
        }
        let mut extended = Extended::default();
        self.list("o").iter().try_for_each(|option| extended.add(option))?;
        let store = self.store()?;
        let protocol = self
            .value("B", "auto, ascii, binary, line or lite", Protocol::from_name)?
            .unwrap_or(Protocol::Auto);
        let mut notices = Vec::new();
        let tls = self.tls(extended.tls, &mut notices)?;
        let (mut listeners, mut udp_listeners) = self.listeners(protocol, tls.as_ref())?;
        if self.has("s") {
            listeners.clear();
            udp_listeners.clear();
            if self.has("l") || self.has("p") || !self.0.free.is_empty() {
                notices.push(
                    "-s turns TCP off, as in memcached, so the address and port are not used"
                        .into(),
                );
            }
        }
        let tuning = ["t", "f", "n", "N"]
            .into_iter()
            .filter(|name| self.has(name))
            .map(|name| format!("-{name}"));
        let without_effect: Vec<String> = tuning.chain(extended.without_effect).collect();
        if !without_effect.is_empty() {
            notices.push(format!(
                "these tune memcached's insides and have no effect: {}",
                without_effect.join(", ")
            ));
        }
        let octal = |text: &str| u32::from_str_radix(text, 8).ok().filter(|&mode| mode <= 0o777);
        let character = |text: &str| {
            Some(text.as_bytes()).filter(|bytes| bytes.len() == 1).map(|bytes| bytes[0])
        };
        Ok(Config {
            listeners,
            udp_listeners,
            metrics: self.metrics()?,
            unix_socket: self.path("s"),
            unix_mode: self.value("a", "an octal mode such as 770", octal)?.unwrap_or(0o700),
            protocol,
            backlog: self.number("b", 1..=i32::MAX)?.unwrap_or(1024),
            max_connections: self.number("c", 1..=1 << 30)?.unwrap_or(1024),
            requests_per_visit: self
                .number("R", 1..=1 << 16)?
                .unwrap_or(DEFAULT_REQUESTS_PER_VISIT),
            buffer_budget_bytes: self.buffer_budget(store.item_limit_bytes)?,
            idle_timeout_secs: extended.idle_timeout_secs,
            busy_poll_micros: self.number("busy-poll", 0..=u32::MAX.into())?.unwrap_or(0),
            times_turns_by_cpu: self.has("cpu-clock"),
            store,
            snapshot: self.path("e"),
            allows_flush: !self.has("F"),
            allows_listing: !self.has("X"),
            allows_shutdown: self.has("A"),
            allows_watch: !self.has("W"),
            auth_file: self.path("Y"),
            tls,
            detail_delimiter: self.value("D", "one character", character)?,
            verbosity: self.0.opt_count("v") as u32,
            cpu: self.number("cpu", 0..=1023)?,
            user: self.text("u"),
            pid_file: self.path("P"),
            is_daemon: self.has("d"),
            locks_memory: self.has("k"),
            allows_core_dumps: self.has("r"),
            notices,
        })
    }

    fn store(&self) -> Result<store::Settings, FlagError> {
        let expected = format!("megabytes, from 1 to {}", MAX_MEMORY_BYTES / MIB);
        let memory = self.size("m", MIB, MIB..=MAX_MEMORY_BYTES, &expected)?;
        let defaults = store::Settings::with_memory(memory.unwrap_or(64 * MIB));
        let item_limit_bytes = self
            .size("I", 1, ITEM_LIMIT_RANGE, "a size from 1k to 1024m")?
            .unwrap_or(defaults.item_limit_bytes);
        if item_limit_bytes > defaults.memory_bytes / 2 {
            return Err(FlagError::Combination("-I cannot be more than half of -m"));
        }
        Ok(store::Settings {
            item_limit_bytes,
            evicts: !self.has("M"),
            uses_cas: !self.has("C"),
            huge_pages: self.has("L"),
            ..defaults
        })
    }

    fn buffer_budget(&self, item_limit_bytes: usize) -> Result<usize, FlagError> {
        let least = min_buffer_budget_bytes(item_limit_bytes);
        let expected = format!("at least {} megabytes, for this -I", least.div_ceil(MIB));
        let given = self.size("buffer-memory", MIB, least..=MAX_MEMORY_BYTES, &expected)?;
        Ok(given.unwrap_or(DEFAULT_BUFFER_BUDGET_BYTES.max(least)))
    }

    /// Those for TCP, and those for UDP.
    fn listeners(
        &self,
        protocol: Protocol,
        tls: Option<&Tls>,
    ) -> Result<(Vec<Endpoint>, Vec<Endpoint>), FlagError> {
        let free_port_is_zero = |port: i32| port.max(0) as u16;
        let udp_port =
            self.number("U", -1..=65535)?.filter(|&port| port != 0).map(free_port_is_zero);
        let usual_port = if protocol == Protocol::Line { 2000 } else { 11211 };
        let port = self.number("p", -1..=65535)?.map(free_port_is_zero);
        let mut default = Endpoint {
            host: "127.0.0.1".into(),
            port: port.or(udp_port).unwrap_or(usual_port),
            protocol,
            uses_tls: tls.is_some(),
            client_certificates: tls.map(Tls::client_certificates).unwrap_or_default(),
        };
        let mut addresses = self.list("l");
        match &self.0.free[..] {
            [] => {}
            [host, port] => {
                default.port = port.parse().map_err(|_| {
                    FlagError::Syntax(format!("{port}: expected a port, as in HOST PORT"))
                })?;
                addresses.push(host.clone());
            }
            [.., word] => return Err(FlagError::Syntax(format!("unexpected argument {word}"))),
        }
        if addresses.is_empty() {
            addresses.push(default.host.clone());
        }
        let on = |port| -> Result<Vec<Endpoint>, FlagError> {
            let default = Endpoint { port, ..default.clone() };
            addresses.iter().map(|address| listen::parse("-l", address, &default)).collect()
        };
        let (tcp, mut udp) = (on(default.port)?, udp_port.map_or(Ok(Vec::new()), on)?);
        udp.iter_mut().for_each(|endpoint| endpoint.uses_tls = false);
        if !udp.is_empty() && self.has("Y") {
            return Err(FlagError::Combination(
                "UDP has no logins, so -U cannot be used with -Y or -S",
            ));
        }
        let checks_clients =
            |endpoint: &Endpoint| endpoint.client_certificates != ClientCertificates::Ignored;
        if tcp.iter().any(checks_clients) && tls.is_some_and(|tls| tls.client_authority.is_none()) {
            return Err(FlagError::Combination(
                "-o ssl_verify_mode and mtls: need -o ssl_ca_cert=FILE",
            ));
        }
        Ok((tcp, udp))
    }

    fn metrics(&self) -> Result<Option<Endpoint>, FlagError> {
        self.value("metrics", "ADDRESS:PORT, such as 127.0.0.1:9150", |text| {
            let (host, port) = text.rsplit_once(':')?;
            let host = host.trim_start_matches('[').trim_end_matches(']');
            Some(Endpoint {
                host: if host.is_empty() { "*" } else { host }.into(),
                port: port.parse().ok()?,
                protocol: Protocol::Auto,
                uses_tls: false,
                client_certificates: ClientCertificates::Ignored,
            })
        })
    }

    fn tls(
        &self,
        options: Option<Tls>,
        notices: &mut Vec<String>,
    ) -> Result<Option<Tls>, FlagError> {
        if !self.has("Z") {
            notices.extend(options.map(|_| {
                "warning: TLS is off: the -o ssl_ options have no effect without -Z".into()
            }));
            return Ok(None);
        }
        let mut tls = options.unwrap_or_default();
        if tls.key.as_os_str().is_empty() {
            tls.key.clone_from(&tls.certificate_chain);
        }
        Err(FlagError::Combination(match tls {
            _ if !cfg!(feature = "tls") => {
                "-Z needs a build with TLS, and this one was made with --no-default-features"
            }
            _ if self.has("s") => "-Z cannot be used with -s: TLS is for TCP listeners",
            _ if tls.certificate_chain.as_os_str().is_empty() => {
                "-Z needs -o ssl_chain_cert=FILE,ssl_key=FILE"
            }
            _ => return Ok(Some(tls)),
        }))
    }
}
