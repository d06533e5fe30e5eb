//! `dump` and `restore`.

use std::collections::HashSet;
use std::io::{self, IsTerminal};
use std::time::SystemTime;

use ebbcache::client::Remote;
use ebbcache::internal::{Node, Response, Words, is_plain, unsigned};
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use nix::sys::stat::fstat;

use crate::commands::Arguments;
use crate::dump_format::{Reader, Record, Writer};
use crate::keys::{Listed, Raw, is_ebbcache, meta_key, meta_line};
use crate::screen::remark;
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

pub fn dump(context: &mut Context, _: &Arguments) -> Result<Outcome> {
    if context.is_session || context.screen.is_terminal {
        return Err(
            "a dump is binary, so send it to a file or a pipe: ebbcache-cli dump > FILE".into()
        );
    }
    let nodes = context.nodes()?;
    // All keys first, as memcached's crawler can hold up the reads of the keys that it lists.
    let mut listings = nodes
        .iter()
        .map(|node| Raw::open(node)?.crawl(&context.prefix))
        .collect::<Result<Vec<_>>>()?;
    drop_strays(&mut listings, &context.remote()?);
    let expected = listings.iter().map(Vec::len).sum::<usize>() as u64;
    let (progress, mut writer) =
        (progress_bar("dumping", expected)?, Writer::start(&mut context.screen.out, expected)?);
    // The program at a pipe's other end is most likely `restore`, which draws a bar of its own.
    if fstat(io::stdout()).is_ok_and(|stat| stat.st_mode & libc::S_IFMT == libc::S_IFIFO) {
        progress.set_draw_target(ProgressDrawTarget::hidden());
    }
    let mut unreachable = 0;
    for (node, mut listing) in nodes.iter().zip(listings) {
        unreachable += listing
            .extract_if(.., |listed| meta_key(&listed.key).0.len() > MAX_META_KEY_BYTES)
            .count();
        let mut raw = Raw::open(node)?;
        for batch in listing.chunks(BATCH_ITEMS) {
            dump_batch(&mut raw, batch, &mut writer)?;
            progress.inc(batch.len() as u64);
        }
    }
    progress.finish_and_clear();
    let dumped = writer.finish()?;
    if !progress.is_hidden() {
        remark(&format!("dumped {dumped} items"));
    }
    match unreachable {
        0 => Ok(Outcome::Shown),
        _ => Err(format!(
            "{unreachable} items were left out: their binary keys are too long for a text command"
        )
        .into()),
    }
}

/// After a change of servers, a key may have an old copy on one where it no longer belongs.
fn drop_strays(listings: &mut [Vec<Listed>], remote: &Remote) {
    if listings.len() == 1 {
        return;
    }
    let all = listings
        .iter()
        .enumerate()
        .flat_map(|(server, listing)| listing.iter().map(move |listed| (server, &listed.key)));
    let at_home: HashSet<Vec<u8>> = all
        .filter(|(server, key)| remote.server_index(key) == *server)
        .map(|(_, key)| key.clone())
        .collect();
    for (server, listing) in listings.iter_mut().enumerate() {
        listing.retain(|listed| {
            remote.server_index(&listed.key) == server || !at_home.contains(&listed.key)
        });
    }
}

fn dump_batch(raw: &mut Raw, batch: &[Listed], writer: &mut Writer<impl io::Write>) -> Result<()> {
    raw.send(
        &batch
            .iter()
            .flat_map(|listed| meta_line("mg", &listed.key, " v f t c u"))
            .collect::<Vec<_>>(),
    )?;
    let mut give_backs = Vec::new();
    for listed in batch {
        let record = raw.receive(|response| {
            let Response::MetaValue { flags, data } = response else {
                return matches!(response, Response::Line([b'E', b'N', ..])).then_some(None);
            };
            // Reading a stale item has won the right to refill it, which a real client needs.
            if flag(flags, b'W').is_some() {
                give_backs.push(meta_line(
                    "md",
                    &listed.key,
                    &format!(" I C{}", unsigned::<u64>(flag(flags, b'c')?)?),
                ));
            }
            // Restored, a stale item or the stand-in for one being computed would pass as good.
            let is_unfit =
                flag(flags, b'X').is_some() || (flag(flags, b'Z').is_some() && data.is_empty());
            if is_unfit { Some(None) } else { to_record(listed, flags, data).map(Some) }
        })?;
        record.iter().try_for_each(|record| writer.write(record))?;
    }
    raw.send(&give_backs.concat())?;
    give_backs.iter().try_for_each(|_| raw.receive(|_| Some(())))
}

fn flag(mut flags: Words<'_>, letter: u8) -> Option<&[u8]> {
    flags.find_map(|word| word.strip_prefix(&[letter]))
}

fn to_record(listed: &Listed, flags: Words, data: &[u8]) -> Option<Record> {
    let expires = match flag(flags, b't')? {
        b"-1" => 0,
        // The listed time is exact, unless the item has changed since or the server's clock is off.
        left => Some(unix_now() + unsigned::<u64>(left)?)
            .filter(|at| at.abs_diff(listed.expires) > 2)
            .unwrap_or(listed.expires),
    };
    Some(Record {
        key: listed.key.clone(),
        flags: unsigned(flag(flags, b'f')?)?,
        expires,
        value: data.into(),
    })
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
    let mut copy = || -> Result<()> {
        while let Some(record) = reader.read()? {
            progress.inc(1);
            if (1..=unix_now()).contains(&record.expires) {
                totals.expired += 1;
            } else {
                let server = remote.server_index(&record.key);
                targets[server].store(&record, &mut spare_nodes[server], &mut totals)?;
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
    match (end, totals.first_refusal) {
        (Err(error), _) => Err(format!("{error}; {summary}").into()),
        (_, Some(refusal)) => {
            Err(format!("{} items were refused ({refusal}); {summary}", totals.refused).into())
        }
        _ => {
            remark(&summary);
            Ok(Outcome::Shown)
        }
    }
}
