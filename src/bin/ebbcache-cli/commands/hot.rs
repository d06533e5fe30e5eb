//! `hot`: the busiest keys of all servers together.

use std::collections::BTreeMap;
use std::io::Write;

use indicatif::HumanBytes;
use serde_json::{Value, json};

use super::rows::{Row, rows};
use crate::arguments::Arguments;
use crate::context::Context;
use crate::link::{Link, Stats};
use crate::names::Names;
use crate::outcome::{Outcome, Result};
use crate::screen::percent;

/// On a terminal, more rows would push the hottest keys off the screen.
const ROWS_ON_A_TERMINAL: usize = 10;
/// A key with this share of the requests is shown all the same.
const NOTABLE_SHARE: f64 = 0.02;

/// Estimates, each for a second.
#[derive(Default)]
struct Rates {
    requests: f64,
    bytes: f64,
    misses: f64,
}

impl Rates {
    fn add(&mut self, row: &Row) {
        self.requests += row.field::<f64>("requests");
        self.bytes += row.field::<f64>("bytes");
        self.misses += row.field::<f64>("misses");
    }

    fn to_json(&self) -> Value {
        let rounded = |rate: f64| (rate * 10.0).round() / 10.0;
        let (requests, misses) = (rounded(self.requests), rounded(self.misses));
        json!({"requests": requests, "bytes": self.bytes.round() as u64, "misses": misses})
    }
}

#[derive(Default)]
struct HotKey {
    name: String,
    rates: Rates,
    servers: Vec<String>,
    is_listed_by_requests: bool,
    is_listed_by_bytes: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Order {
    Requests,
    Bytes,
}

impl Order {
    fn of(self, rates: &Rates) -> f64 {
        if self == Order::Requests { rates.requests } else { rates.bytes }
    }
}

#[derive(Default)]
pub struct HotKeys {
    total: Rates,
    keys: BTreeMap<Vec<u8>, HotKey>,
    pub servers: usize,
}

impl HotKeys {
    pub fn add(&mut self, server: &str, stats: &Stats, names: &Names) {
        self.servers += 1;
        for row in rows(stats) {
            match (row.kind, names.name_of_whole(&row.key)) {
                ("total", _) => self.total.add(&row),
                ("by_requests" | "by_bytes", Some(name)) => {
                    let key = self.keys.entry(row.key.clone()).or_default();
                    key.name = name;
                    key.is_listed_by_requests |= row.kind == "by_requests";
                    key.is_listed_by_bytes |= row.kind == "by_bytes";
                    // A key that is in both lists has the same numbers in each.
                    if key.servers.last().is_none_or(|last| last != server) {
                        key.servers.push(server.into());
                        key.rates.add(&row);
                    }
                }
                _ => {}
            }
        }
    }

    fn sorted(&self, order: Order) -> Vec<&HotKey> {
        let is_listed = |key: &&HotKey| match order {
            Order::Requests => key.is_listed_by_requests,
            Order::Bytes => key.is_listed_by_bytes,
        };
        let mut keys: Vec<_> = self.keys.values().filter(is_listed).collect();
        keys.sort_by(|a, b| order.of(&b.rates).total_cmp(&order.of(&a.rates)));
        keys
    }

    /// A line of titles, and one for each key.
    pub fn table(&self, order: Order) -> Vec<String> {
        let keys = self.sorted(order);
        let server_width = keys.iter().map(|key| key.servers.join(",").len()).max().unwrap_or(0);
        let line = |[requests, bytes, share, misses, servers, name]: [&str; 6]| {
            let servers = match self.servers {
                1 => String::new(),
                _ => format!("{servers:server_width$}  "),
            };
            format!("{requests:>9}{bytes:>12}{share:>7}{misses:>7}  {servers}{name}")
        };
        let title = if order == Order::Requests { "KEYS BY REQUESTS" } else { "KEYS BY BYTES" };
        let titles = line(["REQ/S", "BYTES/S", "SHARE", "MISS", "SERVER", title]);
        let rows = keys.iter().map(|HotKey { name, rates, servers, .. }| {
            line([
                &format!("{:.*}", usize::from(rates.requests < 10.0), rates.requests),
                &HumanBytes(rates.bytes as u64).to_string(),
                &percent(order.of(rates), order.of(&self.total), 1),
                &percent(rates.misses, rates.requests, 0),
                &servers.join(","),
                name,
            ])
        });
        [titles].into_iter().chain(rows).collect()
    }

    pub fn to_json(&self) -> Value {
        let entry = |key: &HotKey| {
            let mut entry = key.rates.to_json();
            (entry["key"], entry["servers"]) = (json!(key.name), json!(key.servers));
            entry
        };
        let list = |order| self.sorted(order).into_iter().map(entry).collect::<Value>();
        json!({
            "total": self.total.to_json(),
            "by_requests": list(Order::Requests),
            "by_bytes": list(Order::Bytes),
        })
    }
}

/// If a server fails, the others' keys are still shown.
pub fn run(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let (mut hot, mut outcome) = (HotKeys::default(), Ok(Outcome::Shown));
    for node in &context.nodes {
        let server = node.address.to_string();
        let unable = || format!("{server} does not count hot keys; `watch` shows its requests");
        let stats = Link::open(node).and_then(|mut link| link.stats_of("hotkeys"));
        match stats.and_then(|stats| Ok(stats.ok_or_else(unable)?)) {
            Ok(stats) => hot.add(&server, &stats, &context.names),
            Err(error) => outcome = outcome.and(Err(context.blame(node, error))),
        }
    }
    if hot.servers == 0 {
        return outcome;
    } else if arguments.wants_json() {
        writeln!(context.screen.out, "{:#}", hot.to_json())?;
        return outcome;
    } else if hot.keys.is_empty() {
        context.screen.line("no key has been busy in the last minute")?;
        return outcome;
    }
    let (mut by_requests, mut by_bytes) = (hot.table(Order::Requests), hot.table(Order::Bytes));
    if context.screen.is_terminal {
        let is_notable = |key: &&HotKey| key.rates.requests >= NOTABLE_SHARE * hot.total.requests;
        by_requests
            .truncate(1 + hot.keys.values().filter(is_notable).count().max(ROWS_ON_A_TERMINAL));
        by_bytes.truncate(1 + ROWS_ON_A_TERMINAL);
    }
    for line in [by_requests, by_bytes].join(&String::new()) {
        context.screen.line(line)?;
    }
    outcome
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn servers_add_up_and_a_key_in_both_lists_counts_once() {
        let stats = [
            ("total", "requests=100.0,bytes=4096,misses=10.0"),
            ("by_requests:a:%1B", "requests=50.0,bytes=1024,misses=5.0,later=1"),
            ("by_bytes:a:%1B", "requests=50.0,bytes=1024,misses=5.0"),
            ("by_bytes:big", "requests=1.0,bytes=2048,misses=0.0"),
            ("later:x", "requests=99.0"),
        ];
        let stats = stats.map(|(name, fields)| (name.into(), fields.into())).into();
        let (mut hot, names) = (HotKeys::default(), Names { namespace: vec![], are_raw: false });
        ["A:1", "B:1"].iter().for_each(|server| hot.add(server, &stats, &names));
        assert_eq!(
            hot.table(Order::Requests)[1..],
            [r"      100    2.00 KiB  50.0%    10%  A:1,B:1  a:\x1b"]
        );
        assert_eq!(
            hot.to_json()["by_bytes"][0],
            json!({"key": "big", "requests": 2.0, "bytes": 4096, "misses": 0.0, "servers": ["A:1", "B:1"]})
        );
    }
}
