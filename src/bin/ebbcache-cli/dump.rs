//! `dump` and `restore`.

use std::io::{self, IsTerminal, Write};
use std::time::SystemTime;

use ebbcache::internal::{Node, Response, unsigned};
use indicatif::{ProgressBar, ProgressStyle};

use crate::commands::Arguments;
use crate::dump_format::{Reader, Record, Writer};
use crate::keys::{Listed, Raw, is_ebbcache, is_plain, meta_key};
use crate::{Context, Outcome, Result};

const BATCH_ITEMS: usize = 256;
const MAX_META_KEY_BYTES: usize = 250;
/// memcached takes a later time as past.
const MEMCACHED_LATEST_EXPIRY: u64 = i32::MAX as u64;

fn unix_now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

/// It shows only where stderr is a terminal.
fn progress_bar(label: &'static str, items: u64) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template("{prefix} {wide_bar} {human_pos}/{human_len} items")?;
    Ok(ProgressBar::new(items).with_style(style).with_prefix(label))
}

fn summarize(summary: &str) {
    if io::stderr().is_terminal() {
        let _ = writeln!(io::stderr(), "{summary}");
    }
}

pub fn dump(context: &mut Context, _: &Arguments) -> Result<Outcome> {
    if context.is_session || context.screen.is_terminal {
        return Err(
            "a dump is binary, so send it to a file or a pipe: ebbcache-cli dump > FILE".into()
        );
    }
    let nodes = context.nodes()?;
    // All keys first, as memcached's crawler can hold up the reads of the keys that it lists.
    let listings = nodes
        .iter()
        .map(|node| Raw::open(node)?.crawl(&context.prefix))
        .collect::<Result<Vec<_>>>()?;
    let expected = listings.iter().map(Vec::len).sum::<usize>() as u64;
    let (progress, mut writer) =
        (progress_bar("dumping", expected)?, Writer::start(&mut context.screen.out, expected)?);
    let mut unreachable = 0;
    for (node, mut listing) in nodes.iter().zip(listings) {
        unreachable += listing
            .extract_if(.., |listed| meta_key(&listed.key).0.len() > MAX_META_KEY_BYTES)
            .count();
        let mut raw = Raw::open(node)?;
        for batch in listing.chunks(BATCH_ITEMS) {
            let keys = batch.iter().map(|listed| meta_key(&listed.key));
            raw.send(
                &keys
                    .flat_map(|(key, flag)| {
                        [b"mg ", &key[..], flag.as_bytes(), b" v f t u\r\n"].concat()
                    })
                    .collect::<Vec<_>>(),
            )?;
            for listed in batch {
                raw.receive(|response| to_record(listed, response))?
                    .iter()
                    .try_for_each(|record| writer.write(record))?;
            }
            progress.inc(batch.len() as u64);
        }
    }
    progress.finish_and_clear();
    summarize(&format!("dumped {} items", writer.finish()?));
    match unreachable {
        0 => Ok(Outcome::Shown),
        _ => Err(format!(
            "{unreachable} items were left out: their binary keys are too long for a text command"
        )
        .into()),
    }
}

/// Some none for an item that has gone since it was listed.
fn to_record(listed: &Listed, response: Response) -> Option<Option<Record>> {
    let Response::MetaValue { flags: words, data } = response else {
        return matches!(response, Response::Line([b'E', b'N', ..])).then_some(None);
    };
    let flag = |letter: &[u8]| words.into_iter().find_map(|word| word.strip_prefix(letter));
    let expires = match flag(b"t")? {
        b"-1" => 0,
        // The listed time is exact, unless the item has changed since or the server's clock is off.
        left => Some(unix_now() + unsigned::<u64>(left)?)
            .filter(|at| at.abs_diff(listed.expires) > 2)
            .unwrap_or(listed.expires),
    };
    Some(Some(Record {
        key: listed.key.clone(),
        flags: unsigned(flag(b"f")?)?,
        expires,
        value: data.into(),
    }))
}

/// The writes on their way to one server.
struct Target<'a> {
    raw: Raw<'a>,
    unanswered: usize,
    unsent: Vec<u8>,
    latest_expiry: Option<u64>,
}

#[derive(Default)]
struct Totals {
    restored: u64,
    expired: u64,
    refused: u64,
    first_refusal: Option<String>,
}

impl Target<'_> {
    fn store(&mut self, record: &Record, spare_node: &mut Node, totals: &mut Totals) -> Result<()> {
        if record.expires > MEMCACHED_LATEST_EXPIRY && self.latest_expiry.is_none() {
            let knows_later_times = is_ebbcache(spare_node).unwrap_or(false);
            self.latest_expiry =
                Some(if knows_later_times { i64::MAX as u64 } else { MEMCACHED_LATEST_EXPIRY });
        }
        let (flags, len, expires) = (
            record.flags,
            record.value.len(),
            record.expires.min(self.latest_expiry.unwrap_or(u64::MAX)),
        );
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
        if self.unanswered >= BATCH_ITEMS || self.unsent.len() >= 1 << 20 {
            self.flush(totals)
        } else {
            Ok(())
        }
    }

    fn flush(&mut self, totals: &mut Totals) -> Result<()> {
        self.raw.send(&std::mem::take(&mut self.unsent))?;
        for _ in 0..std::mem::take(&mut self.unanswered) {
            let refusal = self.raw.receive(|response| match response {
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
}

pub fn restore(context: &mut Context, _: &Arguments) -> Result<Outcome> {
    if context.is_session || io::stdin().is_terminal() {
        return Err("restore reads a dump from stdin: ebbcache-cli restore < FILE".into());
    } else if !context.prefix.is_empty() {
        return Err("a dump holds whole keys, so restore takes no --namespace".into());
    }
    let (remote, nodes, mut spare_nodes) = (context.remote()?, context.nodes()?, context.nodes()?);
    let mut reader = Reader::start(io::stdin().lock())?;
    let open = |node| {
        Ok(Target { raw: Raw::open(node)?, unanswered: 0, unsent: Vec::new(), latest_expiry: None })
    };
    let mut targets = nodes.iter().map(open).collect::<Result<Vec<_>>>()?;
    let (progress, mut totals) =
        (progress_bar("restoring", reader.expected_records)?, Totals::default());
    let end = loop {
        let record = match reader.read() {
            Ok(Some(record)) => record,
            end => break end,
        };
        progress.inc(1);
        if (1..=unix_now()).contains(&record.expires) {
            totals.expired += 1;
            continue;
        }
        let server = remote.server_index(&record.key);
        targets[server].store(&record, &mut spare_nodes[server], &mut totals)?;
    };
    targets.iter_mut().try_for_each(|target| target.flush(&mut totals))?;
    progress.finish_and_clear();
    let summary = format!(
        "restored {} items, and skipped {} that had expired",
        totals.restored, totals.expired
    );
    match (end, totals.first_refusal) {
        (Err(error), _) => Err(format!("{error}; {summary}").into()),
        (_, Some(refusal)) => {
            Err(format!("{} items were refused ({refusal}); {summary}", totals.refused).into())
        }
        _ => {
            summarize(&summary);
            Ok(Outcome::Shown)
        }
    }
}
