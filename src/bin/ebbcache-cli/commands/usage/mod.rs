//! `usage`: what fills the memory, by key prefix.

mod reserves;

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io::Write;

use indicatif::HumanBytes;
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use serde_json::{Value, json};

use self::reserves::Reserves;
use super::keys::check_for_pattern;
use super::rows::rows;
use crate::arguments::Arguments;
use crate::context::Context;
use crate::link::Link;
use crate::listing::crawl;
use crate::names::Names;
use crate::outcome::{Outcome, Result};
use crate::screen::percent;

const MOST_PREFIXES: usize = 100;
const MOST_LARGEST_ITEMS: usize = 10;

#[derive(Clone, Copy, Default)]
struct Usage {
    bytes: u64,
    items: u64,
    no_ttl: u64,
    never_read: u64,
}

impl Usage {
    fn add(&mut self, more: Usage) {
        self.bytes = self.bytes.saturating_add(more.bytes);
        self.items = self.items.saturating_add(more.items);
        self.no_ttl = self.no_ttl.saturating_add(more.no_ttl);
        self.never_read = self.never_read.saturating_add(more.never_read);
    }

    fn to_json(self) -> Value {
        let Usage { bytes, items, no_ttl, never_read } = self;
        json!({"bytes": bytes, "items": items, "no_ttl": no_ttl, "never_read": never_read})
    }
}

/// Of all servers together. Keys and prefixes are whole.
#[derive(Default)]
struct Report {
    total: Usage,
    prefixes: BTreeMap<Vec<u8>, Usage>,
    other: Usage,
    no_prefix: Usage,
    largest: Vec<(Vec<u8>, Usage)>,
    reserves: Reserves,
    servers: usize,
}

impl Report {
    fn ask(&mut self, mut link: Link, under: &[u8]) -> Result<()> {
        let group = format!("prefixes {}", percent_encode(under, NON_ALPHANUMERIC));
        let Some(stats) = link.stats_of(group.trim_end())? else { return self.count(link, under) };
        self.reserves.add(&link.stats()?, under);
        for row in rows(&stats) {
            let [bytes, items, no_ttl, never_read] =
                ["bytes", "items", "no_ttl", "never_read"].map(|name| row.field(name));
            let usage = Usage { bytes, items, no_ttl, never_read };
            match row.kind {
                "total" => self.total.add(usage),
                "prefix" => self.prefixes.entry(row.key).or_default().add(usage),
                "other" => self.other.add(usage),
                "no_prefix" => self.no_prefix.add(usage),
                "largest" => self.offer_as_largest(row.key, Usage { items: 1, ..usage }),
                _ => {}
            }
        }
        Ok(())
    }

    /// For memcached, which can only list its items.
    fn count(&mut self, mut link: Link, under: &[u8]) -> Result<()> {
        let settings = link.stats_of("settings")?.unwrap_or_default();
        let delimiter = settings.get("stat_key_prefix").and_then(|text| text.bytes().next());
        let delimiter = delimiter.unwrap_or(b':');
        crawl(&mut link, under, |item| {
            let (no_ttl, never_read) = ((item.expires == 0).into(), (!item.was_read).into());
            let usage = Usage { bytes: item.bytes, items: 1, no_ttl, never_read };
            self.total.add(usage);
            // `user` goes as deep as `user:`.
            let ends_level = !under.is_empty() && under.last() != Some(&delimiter);
            let from = under.len()
                + usize::from(ends_level && item.key.get(under.len()) == Some(&delimiter));
            match memchr::memchr(delimiter, &item.key[from..]) {
                Some(at) => {
                    self.prefixes.entry(item.key[..=from + at].into()).or_default().add(usage)
                }
                None => self.no_prefix.add(usage),
            }
            self.offer_as_largest(item.key, usage);
            Ok(())
        })
    }

    fn offer_as_largest(&mut self, key: Vec<u8>, usage: Usage) {
        let place = self.largest.partition_point(|(_, larger)| larger.bytes >= usage.bytes);
        self.largest.insert(place, (key, usage));
        self.largest.truncate(MOST_LARGEST_ITEMS);
    }

    /// The largest, in order. The rest are added to `other`.
    fn take_prefixes(&mut self) -> Vec<(Vec<u8>, Usage)> {
        let mut prefixes = Vec::from_iter(std::mem::take(&mut self.prefixes));
        prefixes.sort_by_key(|(_, usage)| Reverse(usage.bytes));
        prefixes.drain(prefixes.len().min(MOST_PREFIXES)..).for_each(|rest| self.other.add(rest.1));
        prefixes
    }

    fn into_lines(mut self, names: &Names) -> Vec<String> {
        let line = |[bytes, share, items, no_ttl, never_read, name]: [&str; 6]| {
            format!("{bytes:>11}{share:>7}{items:>11}{no_ttl:>8}{never_read:>8}  {name}")
        };
        let total = self.total;
        let row = |(name, usage): (String, Usage)| {
            line([
                &HumanBytes(usage.bytes).to_string(),
                &percent(usage.bytes as f64, total.bytes as f64, 1),
                &usage.items.to_string(),
                &percent(usage.no_ttl as f64, usage.items as f64, 0),
                &percent(usage.never_read as f64, usage.items as f64, 0),
                &name,
            ])
        };
        let titles = |last| line(["BYTES", "SHARE", "ITEMS", "NO TTL", "UNREAD", last]);
        let mut lines = vec![titles("PREFIX")];
        lines.extend(named(self.take_prefixes(), names).map(row));
        let rest = [("(other prefixes)", self.other), ("(no prefix)", self.no_prefix)];
        let sums = rest.into_iter().filter(|sum| sum.1.items > 0).chain([("(total)", total)]);
        lines.extend(sums.map(|(name, usage)| row((name.into(), usage))));
        if !self.largest.is_empty() {
            lines.extend([String::new(), titles("LARGEST ITEMS")]);
            lines.extend(named(self.largest, names).map(row));
        }
        if !self.reserves.is_empty() {
            lines.push(String::new());
            lines.extend(self.reserves.lines(names));
        }
        lines
    }

    fn into_json(mut self, names: &Names) -> Value {
        let list = |field: &str, rows| -> Value {
            let entry = |(name, usage): (String, Usage)| {
                let mut entry = usage.to_json();
                entry[field] = name.into();
                entry
            };
            named(rows, names).map(entry).collect()
        };
        let prefixes = list("prefix", self.take_prefixes());
        let mut report = json!({
            "total": self.total.to_json(),
            "prefixes": prefixes,
            "other": self.other.to_json(),
            "no_prefix": self.no_prefix.to_json(),
            "largest": list("key", self.largest),
        });
        if !self.reserves.is_empty() {
            report["reserves"] = self.reserves.to_json(names);
        }
        report
    }
}

fn named(rows: Vec<(Vec<u8>, Usage)>, names: &Names) -> impl Iterator<Item = (String, Usage)> {
    rows.into_iter().filter_map(|(key, usage)| Some((names.name_of_whole(&key)?, usage)))
}

/// If a server fails, the others are still counted.
fn gather(context: &Context, under: &[u8]) -> (Report, Result<Outcome>) {
    let (mut report, mut outcome) = (Report::default(), Ok(Outcome::Shown));
    for node in &context.nodes {
        match Link::open(node).and_then(|link| report.ask(link, under)) {
            Ok(()) => report.servers += 1,
            Err(error) => outcome = outcome.and(Err(context.blame(node, error))),
        }
    }
    (report, outcome)
}

pub fn run(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let prefix = context.names.prefix(arguments.word(0).unwrap_or_default())?;
    let (mut report, mut outcome) = gather(context, &prefix.own);
    if let Some(spelled) = prefix.spelled.filter(|_| report.total.items == 0) {
        (report, outcome) = gather(context, &spelled);
    }
    if report.servers == 0 {
        return outcome;
    } else if report.total.items == 0 {
        check_for_pattern(arguments)?;
    }
    if arguments.wants_json() {
        writeln!(context.screen.out, "{:#}", report.into_json(&context.names))?;
    } else {
        report.into_lines(&context.names).iter().try_for_each(|line| context.screen.line(line))?;
    }
    outcome
}
