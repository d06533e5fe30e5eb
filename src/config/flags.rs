//! The command line.

use std::ffi::OsStr;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::str::FromStr;

use getopts::{Matches, Options};

use super::extended::Extended;
use super::{ClientCertificates, Config, TcpListener, Tls, listen};
use crate::limits::*;
use crate::protocol::Protocol;
use crate::protocol::reply::PROTOCOL_VERSION;
use crate::store;

const USAGE: &str =
    "Usage: ebbcache [OPTION...] [HOST PORT]\n\nA memcached-compatible cache server for one core.";

/// Short name, long name, the value's name if it takes one, and help.
const FLAGS: &[(&str, &str, &str, &str)] = &[
    ("p", "port", "PORT", "TCP port (11211; 0 picks a free one)"),
    ("l", "listen", "ADDR,...", "addresses, each [notls:][proto[NAME]:]HOST[:PORT] (127.0.0.1)"),
    ("s", "unix-socket", "FILE", "listen on a Unix socket instead of TCP"),
    ("a", "unix-mask", "MODE", "its permissions, in octal (700)"),
    ("B", "protocol", "NAME", "auto, ascii, binary, line or lite (auto)"),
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
    ("U", "udp-port", "0", "only 0 is accepted: there is no UDP"),
    ("W", "disable-watch", "", "accepted: there is no watch command"),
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

/// An error is one line that names the cause.
pub fn parse(arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Result<Invocation, String> {
    let mut options = Options::new();
    for &(short, long, value, help) in FLAGS {
        match value {
            "" => options.optflagmulti(short, long, help),
            _ => options.optmulti(short, long, help, value),
        };
    }
    let given = Given(options.parse(arguments).map_err(|error| {
        format!("{}; see --help", error.to_string().replace(char::is_control, "?"))
    })?);
    Ok(if given.has("h") {
        Invocation::Print(options.usage(USAGE))
    } else if given.has("V") {
        Invocation::Print(format!(
            "ebbcache {} (memcached protocol {PROTOCOL_VERSION})\n",
            env!("CARGO_PKG_VERSION")
        ))
    } else if given.has("i") {
        Invocation::Print(include_str!("../../LICENSE").into())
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
    ) -> Result<Option<T>, String> {
        let dashes = if name.len() == 1 { "-" } else { "--" };
        let read = |text: String| {
            read(text.trim()).ok_or_else(|| {
                format!("{dashes}{name} {}: expected {expected}", text.escape_debug())
            })
        };
        self.text(name).map(read).transpose()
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

    /// A number of `unit`s, unless it ends in `k`, `m` or `g`.
    fn size(
        &self,
        name: &str,
        unit: usize,
        range: RangeInclusive<usize>,
        expected: &str,
    ) -> Result<Option<usize>, String> {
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

    fn config(&self) -> Result<Config, String> {
        self.value("U", "0, as UDP is not supported", |port| (port == "0").then_some(()))?;
        if self.has("S") && !self.has("Y") {
            return Err(
                "-S needs -Y FILE: users come from that file, not from a SASL database".into()
            );
        }
        let mut extended = Extended::default();
        self.list("o").iter().try_for_each(|option| extended.add(option))?;
        let store = self.store()?;
        let protocol = self
            .value("B", "auto, ascii, binary, line or lite", Protocol::from_name)?
            .unwrap_or(Protocol::Auto);
        let mut listeners = self.listeners(protocol)?;
        let mut notices = Vec::new();
        if self.has("s") {
            listeners.clear();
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
            auth_file: self.path("Y"),
            tls: self.tls(extended.tls)?,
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

    fn store(&self) -> Result<store::Settings, String> {
        let memory = self.size("m", MIB, MIB..=MAX_MEMORY_BYTES, "megabytes, from 1 to 65536")?;
        let defaults = store::Settings::with_memory(memory.unwrap_or(64 * MIB));
        let item_limit_bytes = self
            .size("I", 1, ITEM_LIMIT_RANGE, "a size from 1k to 1024m")?
            .unwrap_or(defaults.item_limit_bytes);
        if item_limit_bytes > defaults.memory_bytes / 2 {
            return Err("-I cannot be more than half of -m".into());
        }
        Ok(store::Settings {
            item_limit_bytes,
            evicts: !self.has("M"),
            uses_cas: !self.has("C"),
            huge_pages: self.has("L"),
            ..defaults
        })
    }

    fn buffer_budget(&self, item_limit_bytes: usize) -> Result<usize, String> {
        let least = min_buffer_budget_bytes(item_limit_bytes);
        let expected = format!("at least {} megabytes, for this -I", least.div_ceil(MIB));
        let given = self.size("buffer-memory", MIB, least..=MAX_MEMORY_BYTES, &expected)?;
        Ok(given.unwrap_or(DEFAULT_BUFFER_BUDGET_BYTES.max(least)))
    }

    fn listeners(&self, protocol: Protocol) -> Result<Vec<TcpListener>, String> {
        let port = self.number("p", 0..=u16::MAX)?.unwrap_or(if protocol == Protocol::Line {
            2000
        } else {
            11211
        });
        let mut default =
            TcpListener { host: "127.0.0.1".into(), port, protocol, uses_tls: self.has("Z") };
        let mut addresses = self.list("l");
        match &self.0.free[..] {
            [] => {}
            [host, port] => {
                default.port = port.parse().map_err(|_| {
                    format!("{}: expected a port, as in HOST PORT", port.escape_debug())
                })?;
                addresses.push(host.clone());
            }
            words => {
                return Err(format!(
                    "unexpected argument {}; see --help",
                    words[words.len() - 1].escape_debug()
                ));
            }
        }
        if addresses.is_empty() {
            return Ok(vec![default]);
        }
        addresses.iter().map(|address| listen::parse(address, &default)).collect()
    }

    fn tls(&self, options: Option<Tls>) -> Result<Option<Tls>, String> {
        if !self.has("Z") {
            return options.map_or(Ok(None), |_| Err("the -o ssl_ options need -Z".into()));
        }
        let mut tls = options.unwrap_or_default();
        if tls.key.as_os_str().is_empty() {
            tls.key.clone_from(&tls.certificate_chain);
        }
        Err(match tls {
            _ if !cfg!(feature = "tls") => "-Z needs a build with TLS: cargo build --features tls",
            _ if self.has("s") => "-Z cannot be used with -s: TLS is for TCP listeners",
            _ if tls.certificate_chain.as_os_str().is_empty() => {
                "-Z needs -o ssl_chain_cert=FILE,ssl_key=FILE"
            }
            Tls { client_authority: None, client_certificates, .. }
                if client_certificates != ClientCertificates::Ignored =>
            {
                "-o ssl_verify_mode needs -o ssl_ca_cert=FILE"
            }
            _ => return Ok(Some(tls)),
        }
        .into())
    }
}
