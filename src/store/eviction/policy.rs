//! Which old items are least worth keeping: those that take the most memory and time for each hit.

use std::io;

use super::age::EPOCHS_PER_TURNOVER;
use super::history::{History, Past};
use super::odds::{Kind, Odds, Unread, Waits};
use crate::store::counts::Census;
use crate::store::index::hashing::Hash;
use crate::store::memory::header::MAX_READS;
use crate::store::memory::item::Item;

/// A read after this many epochs counts double, as it shows a lasting interest.
const LONG_PAUSE_EPOCHS: usize = EPOCHS_PER_TURNOVER / 8;
/// A miss costs its bytes, and for the request this share of a mean item's. More would spare
/// requests at the cost of bytes, by dropping large items sooner.
const REQUEST_COST: f32 = 0.15;

pub struct Policy {
    pub history: History,
    odds: Odds,
    ranking: Ranking,
}

/// The policy's view in one epoch.
pub struct Ranking {
    waits: Waits,
    request_cost_bytes: f32,
}

impl Ranking {
    fn new(odds: &Odds, census: &Census, unread: Unread) -> Ranking {
        let mean_bytes = census.bytes / census.items.max(1);
        let waits = odds.waits(census.items, unread);
        Ranking { waits, request_cost_bytes: REQUEST_COST * mean_bytes as f32 }
    }

    /// Above zero. The highest goes first.
    #[inline(always)]
    pub fn uselessness(&self, item: &Item, age: usize) -> f32 {
        let bytes = item.size_bytes() as u32 as f32;
        self.waits.of(Kind::of(item.reads(), age)) * bytes / (bytes + self.request_cost_bytes)
    }
}

/// A burst of reads says little about whether a key will be wanted later, so within an epoch only
/// the first two count.
#[inline(always)]
fn reads_after(reads: u8, age: usize) -> u8 {
    let counts = age > 0 || reads < 2;
    let counts_again = age >= LONG_PAUSE_EPOCHS && reads > 0;
    (reads + u8::from(counts) + u8::from(counts_again)).min(MAX_READS)
}

impl Policy {
    pub fn new(limit_bytes: usize) -> io::Result<Policy> {
        let odds = Odds::default();
        let ranking = Ranking::new(&odds, &Census::new(), Unread::MayBeReadLater);
        Ok(Policy { history: History::new(limit_bytes)?, odds, ranking })
    }

    #[inline(always)]
    pub fn uselessness(&self, item: &Item, age: usize) -> f32 {
        self.ranking.uselessness(item, age)
    }

    /// With no benefit of the doubt for unread items.
    pub fn ranking_at_rest(&self, census: &Census) -> Ranking {
        Ranking::new(&self.odds, census, Unread::AreTakenAsSeen)
    }

    /// For an item that was picked with the same odds as any other.
    #[inline(always)]
    pub fn note_sample(&mut self, item: &Item, age: usize) {
        *self.odds.new_samples.of(Kind::of(item.reads(), age)) += 1;
    }

    /// Returns the item's new reads.
    #[inline(always)]
    pub fn note_hit(&mut self, reads: u8, age: usize) -> u8 {
        *self.odds.new_hits.of(Kind::of(reads, age)) += 1;
        reads_after(reads, age)
    }

    #[inline]
    pub fn note_miss(&mut self, hash: Hash) {
        let Past { reads, was_evicted } = self.history.take(hash);
        // Further misses while a key is being fetched are a burst.
        let reads = reads_after(reads, if was_evicted { LONG_PAUSE_EPOCHS } else { 0 });
        self.history.put(hash, Past { reads, was_evicted: false });
    }

    #[inline]
    pub fn note_eviction(&mut self, hash: Hash, item: &Item) {
        if item.reads() > 0 {
            self.history.put(hash, Past { reads: item.reads(), was_evicted: true });
        }
    }

    #[cold]
    pub fn end_epochs(&mut self, epochs: usize, census: &Census) {
        self.history.fit_to(census.items);
        if self.odds.learn(census.items, epochs) {
            self.ranking = Ranking::new(&self.odds, census, Unread::MayBeReadLater);
        }
    }
}
