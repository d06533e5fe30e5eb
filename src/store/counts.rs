//! What the store holds, and what has happened to it.

use super::memory::class::{CLASSES, Class};
use super::memory::item::Layout;
use super::memory::sizes::{ITEM_SIZES, SlotSize};

/// Events by the size class of their item.
#[derive(Clone, Copy, Default)]
pub struct ClassEvents {
    pub get_hits: u64,
    pub sets: u64,
    pub delete_hits: u64,
    pub incr_hits: u64,
    pub decr_hits: u64,
    pub cas_hits: u64,
    pub cas_mismatches: u64,
    pub touch_hits: u64,
    pub evicted: u64,
    pub evicted_with_ttl: u64,
    pub evicted_unfetched: u64,
    pub last_evicted_idle_secs: u64,
    pub expired: u64,
    pub expired_unfetched: u64,
    pub out_of_memory: u64,
}

#[derive(Default)]
pub struct Events {
    by_class: ByClass<ClassEvents>,
    pub get_misses: u64,
    pub get_expired: u64,
    pub delete_misses: u64,
    pub incr_misses: u64,
    pub decr_misses: u64,
    pub cas_misses: u64,
    pub touch_misses: u64,
    pub too_large: u64,
    /// Evicted although fresh, as nearly everything was.
    pub evicted_fresh: u64,
    pub items_stored: u64,
    pub pages_emptied: u64,
    pub slots_moved: u64,
}

impl Events {
    pub fn of(&self, class: Class) -> &ClassEvents {
        &self.by_class.0[class.index()]
    }

    #[inline]
    pub fn of_mut(&mut self, class: Class) -> &mut ClassEvents {
        &mut self.by_class.0[class.index()]
    }

    pub fn total(&self, count: impl Fn(&ClassEvents) -> u64) -> u64 {
        self.by_class.0.iter().map(count).sum()
    }
}

struct ByClass<T>([T; CLASSES]);

impl<T: Copy + Default> Default for ByClass<T> {
    fn default() -> Self {
        ByClass([T::default(); CLASSES])
    }
}

const SIZE_STEP_BYTES: usize = 32;
const STEPPED_SIZES: usize = 128;
const SIZE_BUCKETS: usize = STEPPED_SIZES + 32;

/// Steps of 32 bytes up to 4 KiB, and powers of two above.
fn size_bucket(bytes: usize) -> usize {
    match bytes.div_ceil(SIZE_STEP_BYTES) {
        steps @ ..=STEPPED_SIZES => steps,
        steps => STEPPED_SIZES + (steps.next_power_of_two() / STEPPED_SIZES).ilog2() as usize,
    }
}

fn bucket_bytes(bucket: usize) -> usize {
    (bucket.min(STEPPED_SIZES) * SIZE_STEP_BYTES) << bucket.saturating_sub(STEPPED_SIZES)
}

/// Totals over the stored items.
#[derive(Debug, PartialEq)]
pub struct Census {
    pub items: usize,
    pub bytes: usize,
    /// The items for which each slot size is the narrowest.
    pub by_fitting_size: [usize; ITEM_SIZES],
    /// The memory of the slots that large values have beside their chunks.
    pub large_slot_bytes: usize,
    /// The items and bytes of each class.
    classes: [(usize, usize); CLASSES],
    sizes: [usize; SIZE_BUCKETS],
}

impl Census {
    pub fn new() -> Census {
        let (classes, sizes) = ([(0, 0); CLASSES], [0; SIZE_BUCKETS]);
        Census {
            items: 0,
            bytes: 0,
            by_fitting_size: [0; ITEM_SIZES],
            large_slot_bytes: 0,
            classes,
            sizes,
        }
    }

    #[inline]
    pub fn add(&mut self, layout: &Layout) {
        self.apply(layout, |total, amount| *total += amount);
    }

    #[inline]
    pub fn subtract(&mut self, layout: &Layout) {
        self.apply(layout, |total, amount| *total -= amount);
    }

    #[inline(always)]
    fn apply(&mut self, layout: &Layout, change: impl Fn(&mut usize, usize)) {
        let bytes = layout.size_bytes();
        change(&mut self.items, 1);
        change(&mut self.bytes, bytes);
        change(&mut self.by_fitting_size[SlotSize::fitting(layout.used_bytes).index()], 1);
        let class = &mut self.classes[layout.class().index()];
        change(&mut class.0, 1);
        change(&mut class.1, bytes);
        if layout.is_chained() {
            change(&mut self.large_slot_bytes, layout.slot_size.bytes());
        }
        change(&mut self.sizes[size_bucket(bytes)], 1);
    }

    /// A class's items and their bytes.
    pub fn of(&self, class: Class) -> (usize, usize) {
        self.classes[class.index()]
    }

    /// Pairs of a size and the number of items that round up to it.
    pub fn sizes(&self) -> impl Iterator<Item = (usize, usize)> {
        let buckets = self.sizes.iter().enumerate().filter(|(_, items)| **items > 0);
        buckets.map(|(bucket, &items)| (bucket_bytes(bucket), items))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_round_up_to_their_bucket() {
        let cases = [(29, 32), (33, 64), (4096, 4096), (4097, 8192), (1 << 30, 1 << 30)];
        for (bytes, rounded) in cases {
            assert_eq!(bucket_bytes(size_bucket(bytes)), rounded);
        }
    }
}
