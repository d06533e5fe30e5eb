//! Which items are least worth keeping.
//!
//! An item may stay idle for a time that grows with its number of reads and shrinks with its size.
//! Reads include the key's misses and those of an earlier life, as far as the ghosts remember.
//!
//! Items that nobody has asked for yet may be a scan, or may be read minutes from now. They are
//! kept like the most popular items up to a share of the cache, and like the least popular beyond
//! it. That share is learnt: a miss on an evicted key is a *regret*, and the share moves towards
//! the side whose evictions are regretted more often.

use std::io;

use super::ghosts::{Ghost, Ghosts};
use crate::store::counts::Census;
use crate::store::memory::header::{EPOCH_BITS, MAX_READS};
use crate::store::memory::item::Item;

const GROUPS: usize = MAX_READS as usize + 1;
/// Time is counted in bytes stored. This many epochs pass while the cache's own size is stored.
const EPOCHS_PER_TURNOVER: usize = 64;
const MIN_EPOCH_BYTES: usize = 1024;
/// An item idle for this long goes first, however popular it was.
const FORGOTTEN_EPOCHS: u16 = 12 * EPOCHS_PER_TURNOVER as u16;
/// The idle time that each number of reads earns. Chosen by simulation, on Zipf loads and traces.
const LIFETIMES: [f32; GROUPS] = [1.0, 1.0, 16.0, 28.0, 40.0, 52.0, 64.0, 76.0];
const FIRST_UNREAD_SHARE: f32 = 0.5;
const UNREAD_SHARE_RANGE: (f32, f32) = (0.02, 0.98);
/// The most that the share moves in an epoch.
const UNREAD_SHARE_STEP: f32 = 0.05;
/// The weight that an epoch's evictions and regrets keep in the next.
const MEMORY_OF_REGRETS: f32 = 0.9;
/// A large item frees more memory for the same one miss. The range is narrow, so that large values
/// still get their turn in a cache of small ones.
const SIZE_COST_BYTES: (usize, usize) = (128, 1024);

pub struct Policy {
    pub ghosts: Ghosts,
    epoch: u16,
    bytes_this_epoch: usize,
    unread_share: f32,
    /// For unread items, and for the others.
    outcomes: [Outcomes; 2],
}

#[derive(Clone, Copy, Default)]
struct Outcomes {
    evictions: f32,
    regrets: f32,
}

/// The policy's view at one moment.
pub struct Ranking {
    epoch: u16,
    ageing_speeds: [f32; GROUPS],
}

fn size_cost(bytes: usize) -> f32 {
    let (least, most) = SIZE_COST_BYTES;
    bytes.clamp(least, most) as f32 / least as f32
}

impl Ranking {
    /// The highest goes first.
    #[inline(always)]
    pub fn uselessness(&self, item: &Item) -> f32 {
        let idle = self.epoch.wrapping_sub(item.epoch()) % (1 << EPOCH_BITS);
        if idle >= FORGOTTEN_EPOCHS {
            return f32::from(idle) * f32::from(FORGOTTEN_EPOCHS);
        }
        // An epoch may end right after an access, so the first counts for next to nothing.
        let idle = (f32::from(idle) - 1.0).max(f32::from(idle + 1) / 1024.0);
        let size_cost = if item.reads() == 0 { 1.0 } else { size_cost(item.size_bytes()) };
        idle * size_cost * self.ageing_speeds[usize::from(item.reads())]
    }
}

impl Policy {
    pub fn new(limit_bytes: usize) -> io::Result<Policy> {
        Ok(Policy {
            ghosts: Ghosts::new(limit_bytes)?,
            epoch: 0,
            bytes_this_epoch: 0,
            unread_share: FIRST_UNREAD_SHARE,
            outcomes: Default::default(),
        })
    }

    #[inline]
    pub fn epoch(&self) -> u16 {
        self.epoch
    }

    pub fn ranking(&self, census: &Census, protects_unread: bool) -> Ranking {
        let mut ageing_speeds = LIFETIMES.map(f32::recip);
        let is_within_share =
            (census.unread_bytes as f32) < self.unread_share * census.bytes as f32;
        // Unread items all count as being of the mean size, so they leave in the order they came.
        ageing_speeds[0] = match protects_unread && is_within_share {
            true => ageing_speeds[GROUPS - 1],
            false => ageing_speeds[1] * size_cost(census.bytes / census.items.max(1)),
        };
        Ranking { epoch: self.epoch, ageing_speeds }
    }

    /// The reads that a key had before it was stored: its misses, and those of an earlier life.
    #[inline]
    pub fn earlier_reads(&self, hash: u32) -> u8 {
        self.ghosts.get(hash).map_or(0, |ghost| ghost.reads)
    }

    #[inline]
    pub fn note_miss(&mut self, hash: u32) {
        let ghost = self.ghosts.get(hash).unwrap_or(Ghost { reads: 0, was_evicted: false });
        if ghost.was_evicted {
            self.outcomes[usize::from(ghost.reads > 0)].regrets += 1.0;
        }
        self.ghosts.put(hash, Ghost { reads: ghost.reads + 1, was_evicted: false });
    }

    pub fn note_eviction(&mut self, hash: u32, item: &Item) {
        self.outcomes[usize::from(item.reads() > 0)].evictions += 1.0;
        self.ghosts.put(hash, Ghost { reads: item.reads(), was_evicted: true });
    }

    #[inline]
    pub fn note_new_item(&mut self, item_bytes: usize, all_bytes: usize, items: usize) {
        self.ghosts.touch_ahead(items);
        self.bytes_this_epoch += item_bytes;
        let epoch_bytes = (all_bytes / EPOCHS_PER_TURNOVER).max(MIN_EPOCH_BYTES);
        if self.bytes_this_epoch >= epoch_bytes {
            self.epoch = self.epoch.wrapping_add((self.bytes_this_epoch / epoch_bytes) as u16);
            self.bytes_this_epoch %= epoch_bytes;
            self.ghosts.fit_to(items);
            self.learn();
        }
    }

    fn learn(&mut self) {
        // The constants in the divisors keep a handful of events from moving the share far.
        let [unread, read] = self.outcomes.map(|side| side.regrets / (side.evictions + 16.0));
        let pressure = (unread - read) / (unread + read + 0.02);
        // With no unread items leaving, there is no news about them.
        if self.outcomes[0].evictions >= 1.0 {
            let (least, most) = UNREAD_SHARE_RANGE;
            self.unread_share =
                (self.unread_share + UNREAD_SHARE_STEP * pressure).clamp(least, most);
        }
        for side in &mut self.outcomes {
            side.evictions *= MEMORY_OF_REGRETS;
            side.regrets *= MEMORY_OF_REGRETS;
        }
    }
}
