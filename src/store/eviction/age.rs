//! An item's age: how much the cache has had to grow since the item's last use.
//!
//! A write that takes the room of a replaced, deleted or expired item ages nothing. So the clock
//! follows the high-water mark of the items' bytes, which each eviction lowers. The mark stays
//! within a quarter of the memory above them, or a cache that was emptied would fill without ages.

use crate::common::probe::{self, Rare, scale};
use crate::common::time::Now;
use crate::limits::MAX_RELATIVE_EXPTIME_SECS;
use crate::store::memory::header::EPOCH_BITS;

/// This many epochs pass while the cache grows by all the memory that reserves do not hold.
pub const EPOCHS_PER_TURNOVER: usize = 64;
/// Every age is below this.
pub const EPOCHS: usize = 1 << EPOCH_BITS;
/// An item is fresh up to this age, as its last use may have come at the end of its epoch.
pub const FRESH_EPOCHS: usize = EPOCHS_PER_TURNOVER / 4;
/// The rate of growth is that of the last one or two such periods.
const RATE_PERIOD_MS: u64 = 2000;

/// An epoch has few bits. So that no age wraps around, each page is visited once in a round of this
/// many epochs, and its ages are cut back to two rounds.
#[inline(always)]
fn round_epochs() -> usize {
    (EPOCHS / 4) >> scale().unused_epoch_bits
}

/// The visits of the present round. They go from the last page to the first.
#[derive(Default)]
struct Round {
    pages: usize,
    unvisited: usize,
    /// So many may stay unvisited in this epoch.
    may_wait: usize,
}

/// Writes that have neither made the cache grow, nor had an eviction between them. The clock stands
/// still during those, so only the time tells which items are still in use.
#[derive(Default)]
struct Lull {
    bytes: usize,
    start_secs: u64,
    /// The start of the latest lull in which half of the memory was written.
    dormant_before_secs: Option<u64>,
}

#[derive(Default)]
pub struct Ages {
    epoch: u16,
    high_water_bytes: usize,
    bytes_this_epoch: usize,
    grown_bytes: u64,
    /// Two uptimes, the earlier first, with the growth up to each.
    marks: [(u64, u64); 2],
    round: Round,
    lull: Lull,
}

/// What the clock needs to know of the store.
pub struct Extent {
    pub item_bytes: usize,
    /// The memory that reserves do not hold.
    pub open_bytes: usize,
    pub pages: usize,
}

impl Ages {
    pub fn new(now: Now) -> Ages {
        Ages { marks: [(now.uptime_ms, 0); 2], ..Ages::default() }
    }

    #[inline]
    pub fn epoch(&self) -> u16 {
        self.epoch
    }

    /// The epoch of an item of this age.
    pub fn epoch_before(&self, age: usize) -> u16 {
        self.epoch.wrapping_sub(age as u16)
    }

    pub fn grown_bytes(&self) -> u64 {
        self.grown_bytes
    }

    /// The age of an item that was last used in that epoch.
    #[inline(always)]
    pub fn since(&self, epoch: u16) -> usize {
        usize::from(self.epoch.wrapping_sub(epoch)) % (4 * round_epochs())
    }

    /// The epoch that an item must be given when it is visited or moved, if its own is too far back.
    #[inline(always)]
    pub fn cut_back(&self, epoch: u16) -> Option<u16> {
        let most = 2 * round_epochs();
        (self.since(epoch) > most).then(|| {
            probe::meet(Rare::AgeCutBack);
            self.epoch_before(most)
        })
    }

    /// Whether an item that has been idle for so long has lain unused through a whole lull.
    #[inline(always)]
    pub fn is_dormant(&self, idle_secs: u64, now: Now) -> bool {
        self.lull.dormant_before_secs.is_some_and(|secs| secs + idle_secs > now.uptime_secs())
    }

    #[inline(always)]
    pub fn is_growth(&self, item_bytes: usize) -> bool {
        item_bytes > self.high_water_bytes
    }

    /// Follows a write of `bytes`, which `extent` includes. Returns the number of epochs that end.
    #[inline]
    pub fn note_stored(&mut self, bytes: usize, extent: Extent, now: Now) -> usize {
        let Extent { item_bytes, open_bytes, pages } = extent;
        if now.uptime_ms >= self.marks[1].0 + RATE_PERIOD_MS {
            self.marks = [self.marks[1], (now.uptime_ms, self.grown_bytes)];
        }
        if !self.is_growth(item_bytes) {
            self.high_water_bytes = self.high_water_bytes.min(item_bytes + open_bytes / 4);
            self.lull.add(bytes, open_bytes, now);
            return 0;
        }
        let growth = item_bytes - std::mem::replace(&mut self.high_water_bytes, item_bytes);
        self.grown_bytes += growth as u64;
        // Epochs may have become shorter, and earlier growth must not age later items.
        let epoch_bytes = open_bytes.div_ceil(EPOCHS_PER_TURNOVER);
        self.bytes_this_epoch = self.bytes_this_epoch.min(epoch_bytes - 1) + growth;
        if self.bytes_this_epoch < epoch_bytes {
            return 0;
        }
        self.end_epochs(epoch_bytes, pages)
    }

    #[inline]
    pub fn note_evicted(&mut self, bytes: usize) {
        self.high_water_bytes = self.high_water_bytes.saturating_sub(bytes);
        self.lull.bytes = 0;
    }

    /// An item that comes from another store is no new data.
    #[inline]
    pub fn note_restored(&mut self, bytes: usize) {
        self.high_water_bytes += bytes;
    }

    pub fn note_flush(&mut self) {
        self.high_water_bytes = 0;
    }

    #[inline]
    pub fn is_a_visit_due(&self) -> bool {
        self.round.unvisited > self.round.may_wait
    }

    /// The caller owes each of the page's items [`Ages::cut_back`].
    pub fn next_page_to_visit(&mut self) -> Option<u32> {
        self.is_a_visit_due().then(|| {
            self.round.unvisited -= 1;
            self.round.unvisited as u32
        })
    }

    /// For how long an unused item stays fresh, at the present rate of growth.
    pub fn fresh_secs(&self, open_bytes: usize, now: Now) -> u64 {
        let rate_since = |(ms, bytes): (u64, u64)| {
            (self.grown_bytes - bytes) as f64 * 1000.0
                / (now.uptime_ms - ms).max(RATE_PERIOD_MS / 2) as f64
        };
        // The later mark shows sooner that writes have begun.
        let rate = rate_since(self.marks[0]).max(rate_since(self.marks[1]));
        let secs = (FRESH_EPOCHS * open_bytes / EPOCHS_PER_TURNOVER) as f64 / rate;
        (secs as u64).min(MAX_RELATIVE_EXPTIME_SECS as u64)
    }

    /// Returns how many it has ended. Until a round has had its last visit, the clock waits.
    #[cold]
    fn end_epochs(&mut self, epoch_bytes: usize, pages: usize) -> usize {
        let (round, place) = (round_epochs(), usize::from(self.epoch) % round_epochs());
        let rounds = if self.round.unvisited == 0 { 2 } else { 1 };
        let bytes = self.bytes_this_epoch.min((rounds * round - place) * epoch_bytes - 1);
        self.grown_bytes -= (self.bytes_this_epoch - bytes) as u64;
        self.bytes_this_epoch = bytes % epoch_bytes;
        let epochs = bytes / epoch_bytes;
        self.epoch = self.epoch.wrapping_add(epochs as u16);
        if place + epochs >= round {
            (self.round.pages, self.round.unvisited) = (pages, pages);
        }
        // The visits are spread over the round's first half.
        let epochs_left = (round / 2).saturating_sub((place + epochs) % round);
        self.round.may_wait = self.round.pages * epochs_left / (round / 2);
        epochs
    }
}

impl Lull {
    #[inline]
    fn add(&mut self, bytes: usize, open_bytes: usize, now: Now) {
        if self.bytes == 0 {
            self.start_secs = now.uptime_secs();
        }
        self.bytes += bytes;
        if self.bytes >= open_bytes / 2 {
            (self.bytes, self.dormant_before_secs) = (0, Some(self.start_secs));
        }
    }
}
