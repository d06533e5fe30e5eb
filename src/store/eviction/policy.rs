//! Which old items are least worth keeping: those that wait longest for each hit, whatever their size.

use std::io;

use super::age::EPOCHS_PER_TURNOVER;
use super::history::{History, Past};
use super::odds::{Kind, Odds, Unread, Waits};
use crate::store::counts::Census;
use crate::store::index::hashing::Hash;
use crate::store::memory::header::MAX_READS;
use crate::store::memory::item::Item;

/// A read after this many epochs counts double, as it shows a lasting interest.
const LONG_PAUSE_EPOCHS: usize = EPOCHS_PER_TURNOVER / 16;

pub struct Policy {
    pub history: History,
    odds: Odds,
    /// The policy's view in this epoch.
    pub waits: Waits,
}

/// A burst says little about whether a key will be wanted later. So within an epoch, all misses and
/// a first hit count as one read, and all further hits as a second.
#[inline(always)]
fn reads_after(reads: u8, age: usize, was_fetched: bool) -> u8 {
    let counts = age > 0 || reads <= u8::from(was_fetched);
    let counts_again = age >= LONG_PAUSE_EPOCHS && reads > 0;
    (reads + u8::from(counts) + u8::from(counts_again)).min(MAX_READS)
}

impl Policy {
    pub fn new(limit_bytes: usize) -> io::Result<Policy> {
        let odds = Odds::default();
        let waits = odds.waits(0, Unread::MayBeReadLater);
        Ok(Policy { history: History::new(limit_bytes)?, odds, waits })
    }

    /// The waits, with no benefit of the doubt for unread items.
    pub fn waits_at_rest(&self, census: &Census) -> Waits {
        self.odds.waits(census.items, Unread::AreTakenAsSeen)
    }

    /// Counts an item that was picked with the same odds as any other.
    #[inline(always)]
    pub fn note_sample(&mut self, item: &Item, age: usize) {
        *self.odds.new_samples.of(Kind::of(item.reads(), age)) += 1;
    }

    /// Returns the item's new reads.
    #[inline(always)]
    pub fn note_hit(&mut self, reads: u8, age: usize, was_fetched: bool) -> u8 {
        *self.odds.new_hits.of(Kind::of(reads, age)) += 1;
        reads_after(reads, age, was_fetched)
    }

    #[inline]
    pub fn note_miss(&mut self, hash: Hash) {
        let Past { reads, was_evicted } = self.history.take(hash);
        let reads = reads_after(reads, if was_evicted { LONG_PAUSE_EPOCHS } else { 0 }, false);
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
            self.waits = self.odds.waits(census.items, Unread::MayBeReadLater);
        }
    }
}
