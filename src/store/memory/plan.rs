//! Which slot size new items of each length get.
//!
//! Each size in use leaves about a quarter of a page free in a full cache. So neighbouring lengths
//! share the widest of their sizes, until there are enough of the shorter items to save more than
//! that. The ranges are made by halving, so that a small change in the cache moves few lengths to
//! another size.

use super::class::Class;
use super::sizes::{ITEM_SIZES, MAX_SLACK_BYTES, PAGE_BYTES, SlotSize};
use crate::limits::MIB;

/// Clients expect items of one length in one class. Only a smaller store shares slot sizes across
/// classes, as a page for each would be a good part of it.
const STRICT_CLASSES_FROM_BYTES: usize = 48 * MIB;

pub struct Plan {
    sizes: [SlotSize; ITEM_SIZES],
    narrowest: SlotSize,
    keeps_classes_apart: bool,
}

impl Plan {
    pub fn new(limit_bytes: usize, min_slot_bytes: usize) -> Plan {
        let narrowest = SlotSize::fitting(min_slot_bytes);
        let keeps_classes_apart = limit_bytes >= STRICT_CLASSES_FROM_BYTES;
        let mut plan = Plan { sizes: [narrowest; ITEM_SIZES], narrowest, keeps_classes_apart };
        plan.revise(&[0; ITEM_SIZES]);
        plan
    }

    #[inline]
    pub fn slot_size_for(&self, bytes: usize) -> SlotSize {
        self.sizes[SlotSize::fitting(bytes).index()]
    }

    /// Takes the number of items for which each slot size is [`SlotSize::fitting`].
    pub fn revise(&mut self, items: &[usize; ITEM_SIZES]) {
        let mut first = self.narrowest.index() + 1;
        for last in self.narrowest.index() + 1..ITEM_SIZES {
            let ends_class = Class::of(SlotSize::at(last)) != Class::of(SlotSize::at(last + 1));
            if last == ITEM_SIZES - 1 || (ends_class && self.keeps_classes_apart) {
                self.divide(items, first, last);
                first = last + 1;
            }
        }
    }

    /// Plans a range of slot sizes. Returns its items, and the memory that they would take.
    fn divide(&mut self, items: &[usize; ITEM_SIZES], first: usize, last: usize) -> (usize, usize) {
        // An empty range is not free, or the first few items would each get a slot size of their own.
        let bytes_if_shared = |items: usize| match items {
            0 => PAGE_BYTES / 8,
            _ => PAGE_BYTES / 4 + items * (PAGE_BYTES / SlotSize::at(last).slots_per_page()),
        };
        if first == last {
            self.sizes[last] = SlotSize::at(last);
            return (items[last], bytes_if_shared(items[last]));
        }
        let middle = (first + last) / 2;
        let (narrow, wide) =
            (self.divide(items, first, middle), self.divide(items, middle + 1, last));
        let (count, bytes_if_divided) = (narrow.0 + wide.0, narrow.1 + wide.1);
        let [below, most] = [first - 1, last].map(|size| SlotSize::at(size).bytes());
        let is_too_wide = most - below > MAX_SLACK_BYTES.min(2 * below);
        if is_too_wide || bytes_if_divided < bytes_if_shared(count) {
            return (count, bytes_if_divided);
        }
        self.sizes[first..=last].fill(SlotSize::at(last));
        (count, bytes_if_shared(count))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::memory::sizes::{MAX_SLOT_BYTES, MIN_SLOT_BYTES};

    fn slots(plan: &Plan) -> Vec<usize> {
        let mut slots: Vec<usize> = plan.sizes.iter().map(|size| size.bytes()).collect();
        slots.dedup();
        slots
    }

    #[test]
    fn every_size_fits_its_slot_with_bounded_slack_under_any_plan() {
        for (least, items) in [(32, 0), (32, 40), (32, 1 << 20), (256, 0), (256, 1 << 20)] {
            let mut plan = Plan::new(MIB, least);
            plan.revise(&[items; ITEM_SIZES]);
            for bytes in 1..=MAX_SLOT_BYTES {
                let slot_bytes = plan.slot_size_for(bytes).bytes();
                assert!((bytes.max(least)..=bytes + MAX_SLACK_BYTES).contains(&slot_bytes));
            }
        }
    }

    #[test]
    fn in_a_store_of_the_default_size_the_class_depends_on_the_size_alone() {
        let mut plan = Plan::new(64 * MIB, MIN_SLOT_BYTES);
        for items in [0, 40, 1 << 20] {
            plan.revise(&[items; ITEM_SIZES]);
            for bytes in 1..=MAX_SLOT_BYTES {
                assert_eq!(
                    Class::of(plan.slot_size_for(bytes)),
                    Class::of(SlotSize::fitting(bytes))
                );
            }
        }
    }

    #[test]
    fn rare_sizes_share_few_slot_sizes_and_a_common_one_wastes_no_room() {
        let mut plan = Plan::new(MIB, MIN_SLOT_BYTES);
        assert!(slots(&plan).len() <= 14, "{:?}", slots(&plan));
        for bytes in 1..=MAX_SLOT_BYTES {
            let (mut items, fitting) = ([0; ITEM_SIZES], SlotSize::fitting(bytes));
            items[fitting.index()] = 1_000_000;
            plan.revise(&items);
            assert_eq!(plan.slot_size_for(bytes).slots_per_page(), fitting.slots_per_page());
            assert!(slots(&plan).len() <= 21);
        }
    }
}
