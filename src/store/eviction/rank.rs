//! The order in which items are evicted, as one number for each.

use super::age::{Ages, FRESH_EPOCHS};
use super::odds::{Waits, overdue_wait};
use crate::common::time::Now;
use crate::store::memory::item::Item;

/// What doubling an old item's uselessness adds to its rank.
pub const DOUBLING: u32 = 1 << (f32::MANTISSA_DIGITS - 1);

/// The highest goes first.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank(pub(super) u32);

impl Rank {
    pub const KEPT: Rank = Rank(0);
    /// From here up, fresh items by the time since their use.
    pub const FRESH: Rank = Rank(1);
    /// From here up, fresh items that have lain unused through a lull.
    const DORMANT: Rank = Rank(1 << 30);
    /// From here up, the others by the bits of their uselessness.
    pub const OLD: Rank = Rank(1 << 31);
    /// A hit in 150 turnovers. From here up, a close choice would cost time and gain nothing.
    pub const WORTHLESS: Rank = Rank(Rank::OLD.0 | 10_000f32.to_bits());
    pub const EXPIRED: Rank = Rank(u32::MAX);

    /// The rank of a live item that nothing protects.
    #[inline(always)]
    pub(super) fn of(item: &Item, ages: &Ages, waits: &Waits, now: Now) -> Rank {
        let (age, idle_secs) = (ages.since(item.epoch()), item.idle_secs(now));
        let last_use = (age as u32) << 24 | idle_secs as u32;
        Rank(match (age <= FRESH_EPOCHS, ages.is_dormant(idle_secs, now)) {
            (true, false) => Rank::FRESH.0 + last_use,
            (true, true) => Rank::DORMANT.0 + last_use,
            (false, false) => Rank::OLD.0 | waits.of(item.reads(), age).to_bits(),
            (false, true) => Rank::OLD.0 | overdue_wait(age).to_bits(),
        })
    }

    pub fn is_fresh(self) -> bool {
        self < Rank::OLD
    }

    /// Whether evicting such an item shows that the cache is too small.
    pub fn is_alarming(self) -> bool {
        self < Rank::DORMANT
    }

    /// The least that goes along with a live item of this rank. No fresh one goes with an old one.
    pub(super) fn less(self, margin: u32) -> Rank {
        match self {
            _ if self.is_alarming() => Rank::FRESH,
            _ if self.is_fresh() => Rank::DORMANT,
            _ => Rank(self.0 - margin).max(Rank::OLD),
        }
    }
}
