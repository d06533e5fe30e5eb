//! Which items are least worth keeping: those that take the most memory and time for each hit.

use std::io;

use super::ghosts::{Ghost, Ghosts};
use super::odds::{EPOCHS, EPOCHS_PER_TURNOVER, Kind, Odds, Unread, Waits};
use crate::store::counts::Census;
use crate::store::index::hashing::Hash;
use crate::store::memory::header::MAX_READS;
use crate::store::memory::item::Item;

const MIN_EPOCH_BYTES: usize = 1024;
/// A read after this many epochs counts double, as it shows a lasting interest.
const LONG_PAUSE_EPOCHS: usize = EPOCHS_PER_TURNOVER / 8;
/// A miss costs its bytes, and for the request this share of a mean item's. More would spare
/// requests at the cost of bytes, by dropping large items sooner.
const REQUEST_COST: f32 = 0.15;

pub struct Policy {
    pub ghosts: Ghosts,
    epoch: u16,
    bytes_this_epoch: usize,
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

    #[inline(always)]
    fn uselessness(&self, kind: Kind, bytes: usize) -> f32 {
        let bytes = bytes as u32 as f32;
        self.waits.of(kind) * bytes / (bytes + self.request_cost_bytes)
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
        Ok(Policy {
            ghosts: Ghosts::new(limit_bytes)?,
            epoch: 0,
            bytes_this_epoch: 0,
            odds,
            ranking,
        })
    }

    #[inline]
    pub fn epoch(&self) -> u16 {
        self.epoch
    }

    /// Makes all items of that epoch young again.
    pub fn return_to(&mut self, epoch: u16) {
        self.epoch = epoch;
    }

    #[inline(always)]
    fn age(&self, epoch: u16) -> usize {
        usize::from(self.epoch.wrapping_sub(epoch)) % EPOCHS
    }

    #[inline(always)]
    fn kind_of(&self, item: &Item) -> Kind {
        Kind::of(item.reads(), self.age(item.epoch()))
    }

    /// The highest goes first.
    #[inline(always)]
    pub fn uselessness(&self, item: &Item) -> f32 {
        self.ranking.uselessness(self.kind_of(item), item.size_bytes())
    }

    /// Like [`Policy::uselessness`], but with no benefit of the doubt for unread items.
    pub fn strict_uselessness(&self, census: &Census) -> impl Fn(&Item) -> f32 + use<'_> {
        let ranking = Ranking::new(&self.odds, census, Unread::AreTakenAsSeen);
        move |item| ranking.uselessness(self.kind_of(item), item.size_bytes())
    }

    /// For an item that was picked at random.
    #[inline(always)]
    pub fn note_sample(&mut self, item: &Item) {
        *self.odds.new_samples.of(self.kind_of(item)) += 1;
    }

    /// Returns the item's new reads.
    #[inline(always)]
    pub fn note_hit(&mut self, reads: u8, epoch: u16) -> u8 {
        let age = self.age(epoch);
        *self.odds.new_hits.of(Kind::of(reads, age)) += 1;
        reads_after(reads, age)
    }

    #[inline]
    pub fn note_miss(&mut self, hash: Hash) {
        let Ghost { reads, was_evicted } = self.ghosts.take(hash);
        // Further misses while a key is being fetched are a burst.
        let reads = reads_after(reads, if was_evicted { LONG_PAUSE_EPOCHS } else { 0 });
        self.ghosts.put(hash, Ghost { reads, was_evicted: false });
    }

    #[inline]
    pub fn note_eviction(&mut self, hash: Hash, item: &Item) {
        if item.reads() > 0 {
            self.ghosts.put(hash, Ghost { reads: item.reads(), was_evicted: true });
        }
    }

    /// The census does not have the item yet.
    #[inline]
    pub fn note_new_item(&mut self, item_bytes: usize, census: &Census) {
        self.bytes_this_epoch += item_bytes;
        let epoch_bytes = ((census.bytes + item_bytes) / EPOCHS_PER_TURNOVER).max(MIN_EPOCH_BYTES);
        if self.bytes_this_epoch >= epoch_bytes {
            self.end_epochs(self.bytes_this_epoch / epoch_bytes, census);
            self.bytes_this_epoch %= epoch_bytes;
        }
    }

    #[cold]
    fn end_epochs(&mut self, epochs: usize, census: &Census) {
        self.epoch = self.epoch.wrapping_add(epochs as u16);
        self.ghosts.fit_to(census.items);
        if self.odds.learn(census.items, epochs) {
            self.ranking = Ranking::new(&self.odds, census, Unread::MayBeReadLater);
        }
    }
}
