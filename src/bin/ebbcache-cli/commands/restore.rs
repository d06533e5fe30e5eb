//! `restore`.

use std::fs::File;
use std::io::{self, BufRead, BufReader, IsTerminal};

use ebbcache::internal::{Node, Response, is_plain};

use super::dump::format::{Reader, Record};
use super::dump::{file_argument, progress_bar, unix_now};
use crate::arguments::Arguments;
use crate::context::Context;
use crate::link::{Link, Stats, meta_key, stat};
use crate::outcome::{Outcome, Result};
use crate::screen::complain;

const BATCH_ITEMS: usize = 256;
const BATCH_BYTES: usize = 1 << 20;
/// memcached takes a later time as past.
const MEMCACHED_LATEST_EXPIRY: u64 = i32::MAX as u64;

/// The writes on their way to one server.
struct Target<'a> {
    node: &'a Node,
    link: Link,
    stats_before: Option<Stats>,
    unanswered: usize,
    unsent: Vec<u8>,
}

#[derive(Default)]
struct Totals {
    restored: u64,
    expired: u64,
    refused: u64,
    first_refusal: Option<String>,
}

/// On a connection of its own, as a proxy hangs up on it.
fn read_stats(node: &Node) -> Option<Stats> {
    Link::open(node).and_then(|mut link| link.stats()).ok()
}

impl<'a> Target<'a> {
    fn open(node: &'a Node) -> Result<Target<'a>> {
        let (stats_before, link) = (read_stats(node), Link::open(node)?);
        Ok(Target { node, link, stats_before, unanswered: 0, unsent: Vec::new() })
    }

    fn store(&mut self, record: &Record, totals: &mut Totals) -> Result<()> {
        let is_ebbcache =
            self.stats_before.as_ref().is_some_and(|stats| stats.contains_key("ebbcache_version"));
        let latest_expiry = if is_ebbcache { i64::MAX as u64 } else { MEMCACHED_LATEST_EXPIRY };
        let (flags, len, expires) =
            (record.flags, record.value.len(), record.expires.min(latest_expiry));
        // A classic `set` where the key allows it, as twemproxy knows no meta commands.
        let (command, rest) = match is_plain(&record.key) {
            true => ("set ", format!(" {flags} {expires} {len}\r\n")),
            false => ("ms ", format!(" {len} b F{flags} T{expires}\r\n")),
        };
        for part in
            [command.as_bytes(), &meta_key(&record.key).0, rest.as_bytes(), &record.value, b"\r\n"]
        {
            self.unsent.extend_from_slice(part);
        }
        self.unanswered += 1;
        if self.unanswered >= BATCH_ITEMS || self.unsent.len() >= BATCH_BYTES {
            self.flush(totals)?;
        }
        Ok(())
    }

    fn flush(&mut self, totals: &mut Totals) -> Result<()> {
        self.link.send(&std::mem::take(&mut self.unsent))?;
        for _ in 0..std::mem::take(&mut self.unanswered) {
            let refusal = self.link.receive(|response| match response {
                Response::Line(b"STORED" | [b'H', b'D', ..]) => Some(None),
                Response::Line(line) if line.starts_with(b"SERVER_ERROR") => {
                    Some(Some(String::from_utf8_lossy(line).into()))
                }
                _ => None,
            })?;
            *if refusal.is_some() { &mut totals.refused } else { &mut totals.restored } += 1;
            totals.first_refusal = totals.first_refusal.take().or(refusal);
        }
        Ok(())
    }

    fn eviction_warning(&self) -> Option<String> {
        let (before, after) = (self.stats_before.as_ref()?, read_stats(self.node)?);
        let evicted = stat(&after, "evictions").saturating_sub(stat(before, "evictions"));
        (evicted > 0).then(|| {
            format!(
                "warning: {} evicted {evicted} items meanwhile, and holds {}; to keep them all, it \
                 needs more than -m {}",
                self.link.server,
                stat(&after, "curr_items"),
                stat(&after, "limit_maxbytes") >> 20,
            )
        })
    }
}

fn open_dump(context: &Context, arguments: &Arguments) -> Result<Reader<Box<dyn BufRead>>> {
    match file_argument(arguments) {
        Some(path) => Ok(File::open(path)
            .and_then(|file| Reader::start(Box::new(BufReader::new(file)) as Box<dyn BufRead>))
            .map_err(|error| format!("cannot restore {}: {error}", path.display()))?),
        None if context.is_session || io::stdin().is_terminal() => {
            Err("restore reads a dump from a file or a pipe: restore FILE".into())
        }
        None => Ok(Reader::start(Box::new(io::stdin().lock()) as Box<dyn BufRead>)?),
    }
}

pub fn run(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    if !context.names.namespace.is_empty() {
        return Err("a dump holds whole keys, so restore takes no --namespace".into());
    }
    let mut reader = open_dump(context, arguments)?;
    let mut targets = context.nodes.iter().map(Target::open).collect::<Result<Vec<_>>>()?;
    let (progress, mut totals) =
        (progress_bar("restoring", reader.expected_records)?, Totals::default());
    let mut copy = || -> Result<()> {
        while let Some(record) = reader.read()? {
            progress.inc(1);
            if (1..=unix_now()).contains(&record.expires) {
                totals.expired += 1;
            } else {
                targets[context.home_of(&record.key)].store(&record, &mut totals)?;
            }
        }
        Ok(())
    };
    // What was read before an error is sound, and is still stored.
    let end = copy().and(targets.iter_mut().try_for_each(|target| target.flush(&mut totals)));
    progress.finish_and_clear();
    let summary = format!(
        "restored {} items, and skipped {} that had expired",
        totals.restored, totals.expired
    );
    let outcome = match (end, totals.first_refusal) {
        (Err(error), _) => Err(format!("{error}; {summary}").into()),
        (_, Some(refusal)) => {
            Err(format!("{} items were refused ({refusal}); {summary}", totals.refused).into())
        }
        _ => {
            complain(&summary);
            Ok(Outcome::Shown)
        }
    };
    targets.iter().filter_map(Target::eviction_warning).for_each(|warning| complain(&warning));
    outcome
}
