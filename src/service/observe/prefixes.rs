//! `stats prefixes`: what the stored items add up to, by the start of their keys.
//!
//! One scan is enough while the prefixes fit the table. If they do not, the lighter half is dropped
//! each time it fills, and a newcomer is credited with the most that it can have lost that way. No
//! heavy prefix is then missing at the end, and a second scan counts those that are left exactly.

use std::collections::HashMap;
use std::fmt::{self, Display};
use std::rc::Rc;

use super::escape::Escaped;
use crate::common::time::Deadline;
use crate::limits::{LISTED_LARGEST_ITEMS, LISTED_PREFIXES, MAX_SURVEYS, SURVEYED_PREFIXES};
use crate::service::stats::table::Table;
use crate::store::{Cursor, Item, Mark, Store};

#[derive(Clone, Copy, Default)]
struct Usage {
    bytes: u64,
    items: u64,
    no_ttl: u64,
    never_read: u64,
}

impl Usage {
    fn of(item: &Item) -> Usage {
        Usage {
            bytes: item.size_bytes() as u64,
            items: 1,
            no_ttl: u64::from(item.deadline() == Deadline::NEVER),
            never_read: u64::from(!item.has(Mark::Fetched)),
        }
    }

    fn add(&mut self, other: Usage) {
        self.bytes += other.bytes;
        self.items += other.items;
        self.no_ttl += other.no_ttl;
        self.never_read += other.never_read;
    }
}

impl Display for Usage {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Usage { bytes, items, no_ttl, never_read } = *self;
        let percent = |part: u64| (100 * part + items / 2) / items.max(1);
        write!(out, "bytes={bytes},items={items},no_ttl={no_ttl},never_read={never_read}")?;
        write!(out, ",no_ttl_pct={},never_read_pct={}", percent(no_ttl), percent(never_read))
    }
}

/// A key or a prefix.
type Row = (Box<[u8]>, Usage);

/// What one scan has found, beside the table of prefixes.
#[derive(Default)]
struct Findings {
    total: Usage,
    other: Usage,
    no_prefix: Usage,
    /// These two have the largest first.
    listed: Vec<Row>,
    largest: Vec<Row>,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    FirstScan,
    SecondScan,
    Ranking,
    Done,
}

/// Starts surveys, and bounds how many hold memory at once.
#[derive(Default)]
pub struct Surveys(Rc<()>);

impl Surveys {
    /// Of the keys that start with `under`. None if too many are running.
    pub fn start(&self, under: Vec<u8>, delimiter: u8) -> Option<Survey> {
        (Rc::strong_count(&self.0) <= MAX_SURVEYS).then(|| Survey {
            under,
            delimiter,
            cursor: Cursor::default(),
            prefixes: HashMap::default(),
            dropped_bytes: 0,
            stage: Stage::FirstScan,
            findings: Findings::default(),
            _running: self.0.clone(),
        })
    }
}

pub struct Survey {
    under: Vec<u8>,
    delimiter: u8,
    cursor: Cursor,
    prefixes: HashMap<Box<[u8]>, Usage, ahash::RandomState>,
    /// The most that a prefix which is not in the table can have had so far.
    dropped_bytes: u64,
    stage: Stage,
    findings: Findings,
    _running: Rc<()>,
}

impl Survey {
    /// True when it is ready to report. That call does nothing else, which leaves its time free.
    pub fn step(&mut self, store: &mut Store) -> bool {
        match self.stage {
            Stage::FirstScan | Stage::SecondScan => self.scan(store),
            Stage::Ranking => self.rank_prefixes(),
            Stage::Done => return true,
        }
        false
    }

    fn scan(&mut self, store: &mut Store) {
        let next = store.scan(self.cursor, |item| {
            if item.key().starts_with(&self.under) {
                self.count(item.key(), Usage::of(item));
            }
            true
        });
        self.cursor = next.unwrap_or_default();
        if next.is_some() {
            return;
        }
        if self.stage == Stage::FirstScan && self.dropped_bytes > 0 {
            self.stage = Stage::SecondScan;
            self.findings = Findings::default();
            self.prefixes.values_mut().for_each(|usage| *usage = Usage::default());
        } else {
            self.stage = Stage::Ranking;
        }
    }

    fn rank_prefixes(&mut self) {
        let mut rows: Vec<_> = self.prefixes.drain().filter(|(_, usage)| usage.items > 0).collect();
        let order = |a: &Row, b: &Row| b.1.bytes.cmp(&a.1.bytes).then_with(|| a.0.cmp(&b.0));
        if rows.len() > LISTED_PREFIXES {
            rows.select_nth_unstable_by(LISTED_PREFIXES, order);
            rows.drain(LISTED_PREFIXES..).for_each(|(_, usage)| self.findings.other.add(usage));
        }
        rows.sort_unstable_by(order);
        (self.findings.listed, self.stage) = (rows, Stage::Done);
    }

    fn count(&mut self, key: &[u8], usage: Usage) {
        self.findings.total.add(usage);
        self.rank_by_size(key, usage);
        let Some(prefix) = self.prefix_of(key) else { return self.findings.no_prefix.add(usage) };
        if let Some(sum) = self.prefixes.get_mut(prefix) {
            sum.add(usage);
        } else if self.stage == Stage::SecondScan {
            self.findings.other.add(usage);
        } else {
            let bytes = self.dropped_bytes + usage.bytes;
            self.prefixes.insert(prefix.into(), Usage { bytes, ..usage });
            if self.prefixes.len() > SURVEYED_PREFIXES {
                self.drop_lighter_half();
            }
        }
    }

    /// Up to the first delimiter after `under`, which need not name its own closing one.
    fn prefix_of<'a>(&self, key: &'a [u8]) -> Option<&'a [u8]> {
        let is_open = self.under.last().is_some_and(|&last| last != self.delimiter);
        let start = self.under.len() + usize::from(is_open);
        let offset = memchr::memchr(self.delimiter, key.get(start..)?)?;
        Some(&key[..=start + offset])
    }

    fn drop_lighter_half(&mut self) {
        let mut weights: Vec<u64> = self.prefixes.values().map(|usage| usage.bytes).collect();
        let median = *weights.select_nth_unstable(SURVEYED_PREFIXES / 2).1;
        // Where many weigh the same, some of them stay, so that the list is never left empty.
        let mut ties =
            SURVEYED_PREFIXES / 2 - weights.iter().filter(|&&bytes| bytes > median).count();
        self.prefixes.retain(|_, usage| {
            let stays_as_tie = usage.bytes == median && ties > 0;
            ties -= usize::from(stays_as_tie);
            usage.bytes > median || stays_as_tie
        });
        self.dropped_bytes = median;
    }

    fn rank_by_size(&mut self, key: &[u8], usage: Usage) {
        let largest = &mut self.findings.largest;
        if largest.get(LISTED_LARGEST_ITEMS - 1).is_none_or(|last| usage.bytes > last.1.bytes) {
            largest.truncate(LISTED_LARGEST_ITEMS - 1);
            let rank = largest.partition_point(|other| other.1.bytes >= usage.bytes);
            largest.insert(rank, (key.into(), usage));
        }
    }

    pub fn report(&self, mut table: Table) {
        let Findings { total, other, no_prefix, ref listed, ref largest } = self.findings;
        table.add("delimiter", Escaped(&[self.delimiter]));
        table.add("total", total);
        for (prefix, usage) in listed {
            table.add(format_args!("prefix:{}", Escaped(prefix)), usage);
        }
        for (name, usage) in [("other", other), ("no_prefix", no_prefix)] {
            if usage.items > 0 {
                table.add(name, usage);
            }
        }
        for (key, Usage { bytes, no_ttl, never_read, .. }) in largest {
            table.add(
                format_args!("largest:{}", Escaped(key)),
                format_args!("bytes={bytes},no_ttl={no_ttl},never_read={never_read}"),
            );
        }
        table.end();
    }
}
