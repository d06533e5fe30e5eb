//! Stores many items in batches, for `restore` and `import`.

use std::collections::VecDeque;

use base64::prelude::{BASE64_STANDARD, Engine};
use ebbcache::internal::{Node, Response, is_plain, push_field};

use crate::arguments::Arguments;
use crate::context::Context;
use crate::link::{Link, Stats, stat};
use crate::outcome::{Outcome, Result};
use crate::screen::complain;

const BATCH_ITEMS: usize = 2048;
const BATCH_BYTES: usize = 1 << 20;
/// memcached takes a later time as past.
const MEMCACHED_LATEST_EXPIRY: u64 = i32::MAX as u64;

pub struct Entry<'a> {
    pub whole_key: &'a [u8],
    pub value: &'a [u8],
    pub flags: u32,
    /// As the protocol has it.
    pub exptime: u64,
    /// Of the input, if that is text.
    pub line: Option<u64>,
}

#[derive(Default)]
pub struct Totals {
    pub stored: u64,
    /// Not stored, because of `--add`.
    pub present: u64,
    refused: u64,
    first_refusal: Option<(Option<u64>, String)>,
}

impl Totals {
    pub fn note_refusal(&mut self, line: Option<u64>, cause: String) {
        self.refused += 1;
        // Several servers answer out of the input's order.
        if self.first_refusal.as_ref().is_none_or(|first| line < first.0) {
            self.first_refusal = Some((line, cause));
        }
    }

    fn refusals(&self) -> Option<String> {
        let (line, cause) = self.first_refusal.as_ref()?;
        let place = line.map(|line| format!(", the first in line {line}")).unwrap_or_default();
        Some(format!("{} items were refused{place} ({cause})", self.refused))
    }
}

/// The writes on their way to one server.
struct Target<'a> {
    node: &'a Node,
    link: Link,
    stats_before: Option<Stats>,
    latest_expiry: u64,
    /// The input's line for each write that has no answer yet, sent or not.
    unanswered: VecDeque<Option<u64>>,
    unsent: Vec<u8>,
    unsent_items: usize,
}

/// On a connection of its own, as a proxy hangs up on it.
fn read_stats(node: &Node) -> Option<Stats> {
    Link::open(node).and_then(|mut link| link.stats()).ok()
}

impl<'a> Target<'a> {
    fn open(node: &'a Node) -> Result<Target<'a>> {
        let (stats_before, link) = (read_stats(node), Link::open(node)?);
        let is_ebbcache =
            stats_before.as_ref().is_some_and(|it| it.contains_key("ebbcache_version"));
        let latest_expiry = if is_ebbcache { i64::MAX as u64 } else { MEMCACHED_LATEST_EXPIRY };
        let (unanswered, unsent, unsent_items) = Default::default();
        Ok(Target { node, link, stats_before, latest_expiry, unanswered, unsent, unsent_items })
    }

    fn push(&mut self, entry: &Entry, only_adds: bool) {
        let Entry { whole_key, value, flags, exptime, .. } = *entry;
        let (out, len, exptime) = (&mut self.unsent, value.len(), exptime.min(self.latest_expiry));
        // A classic command where the key allows it, as twemproxy knows no meta commands.
        if is_plain(whole_key) {
            out.extend_from_slice(if only_adds { b"add " } else { b"set " });
            out.extend_from_slice(whole_key);
            for number in [flags.into(), exptime, len as u64] {
                push_field(out, number);
            }
        } else {
            let (key, mode) =
                (BASE64_STANDARD.encode(whole_key), if only_adds { 'E' } else { 'S' });
            out.extend(format!("ms {key} {len} b F{flags} T{exptime} M{mode}").bytes());
        }
        for part in [b"\r\n", value, b"\r\n"] {
            out.extend_from_slice(part);
        }
        self.unanswered.push_back(entry.line);
        self.unsent_items += 1;
    }

    /// Leaves this batch unanswered, so that the server works while the next one is made.
    fn send(&mut self, totals: &mut Totals) -> Result<()> {
        while self.unanswered.len() > self.unsent_items {
            self.receive(totals)?;
        }
        self.unsent_items = 0;
        self.link.send(&self.unsent).map(|()| self.unsent.clear())
    }

    fn finish(&mut self, totals: &mut Totals) -> Result<()> {
        self.send(totals)?;
        (0..self.unanswered.len()).try_for_each(|_| self.receive(totals))
    }

    fn receive(&mut self, totals: &mut Totals) -> Result<()> {
        let line = self.unanswered.pop_front().flatten();
        self.link.receive(|response| {
            match response {
                Response::Line(b"STORED" | [b'H', b'D', ..]) => totals.stored += 1,
                Response::Line(b"NOT_STORED" | [b'N', b'S', ..]) => totals.present += 1,
                Response::Line(reply) if reply.starts_with(b"SERVER_ERROR") => {
                    totals.note_refusal(line, String::from_utf8_lossy(reply).into());
                }
                _ => return None,
            }
            Some(())
        })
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

pub struct Loader<'a> {
    context: &'a Context,
    /// None once it has failed.
    targets: Vec<Option<Target<'a>>>,
    pub only_adds: bool,
    pub totals: Totals,
}

impl<'a> Loader<'a> {
    pub fn open(context: &'a Context, arguments: &Arguments) -> Result<Loader<'a>> {
        let targets = context.nodes.iter().map(|node| Target::open(node).map(Some));
        let (targets, only_adds) = (targets.collect::<Result<_>>()?, arguments.has("--add"));
        Ok(Loader { context, targets, only_adds, totals: Totals::default() })
    }

    /// After an error, only `finish` may be called.
    pub fn store(&mut self, entry: Entry) -> Result<()> {
        let slot = &mut self.targets[self.context.home_of(entry.whole_key)];
        let target = slot.as_mut().ok_or("the server has failed")?;
        target.push(&entry, self.only_adds);
        if target.unsent_items < BATCH_ITEMS && target.unsent.len() < BATCH_BYTES {
            return Ok(());
        }
        target.send(&mut self.totals).inspect_err(|_| *slot = None)
    }

    /// Waits until every server that is left has answered all that was given to `store`.
    pub fn settle(&mut self) -> Result<()> {
        let mut ended = Ok(());
        for slot in &mut self.targets {
            let finished = slot.as_mut().map_or(Ok(()), |target| target.finish(&mut self.totals));
            ended = ended.and(finished.inspect_err(|_| *slot = None));
        }
        ended
    }

    /// `end` is how the input ended. What was read before an error is sound, and is still stored.
    /// `summary` words the number of items that were stored.
    pub fn finish(mut self, end: Result<()>, summary: impl Fn(u64) -> String) -> Result<Outcome> {
        let end = end.and(self.settle());
        let mut summary = summary(self.totals.stored);
        if self.only_adds {
            summary += &format!("; {} keys were there already", self.totals.present);
        }
        let problems = [end.err().map(|error| error.to_string()), self.totals.refusals()];
        let outcome = match Vec::from_iter(problems.into_iter().flatten()) {
            problems if problems.is_empty() => {
                complain(&summary);
                Ok(Outcome::Shown)
            }
            problems => Err(format!("{}; {summary}", problems.join("; ")).into()),
        };
        let warnings = self.targets.iter().flatten().filter_map(Target::eviction_warning);
        warnings.for_each(|warning| complain(&warning));
        if self.targets.len() > 1 && self.context.distribution.is_none() && self.totals.stored > 0 {
            complain(
                "warning: the keys were placed by --distribution modula; Django's pymemcache needs \
                 --distribution pymemcache, and Rails --distribution dalli",
            );
        }
        outcome
    }
}
