//! Which cut new items of each size get.
//!
//! Each cut in use leaves half a page free on average. So neighbouring sizes share the widest of
//! their cuts, until there are enough of the narrower items to save more than that. The ranges are
//! made by halving, so that a small change in the cache moves few sizes to another cut.

use super::class::Class;
use super::cut::{Cut, ITEM_CUTS, MAX_SLACK_BYTES, PAGE_BYTES};
use crate::limits::MIB;

/// Clients expect items of one size in one class. Only a smaller store shares cuts across classes,
/// as half a page for each would be a good part of it.
const STRICT_CLASSES_FROM_BYTES: usize = 48 * MIB;

pub struct Plan {
    cuts: [Cut; ITEM_CUTS],
    narrowest: Cut,
    keeps_classes_apart: bool,
}

impl Plan {
    pub fn new(limit_bytes: usize, min_slot_bytes: usize) -> Plan {
        let narrowest = Cut::fitting(min_slot_bytes);
        let keeps_classes_apart = limit_bytes >= STRICT_CLASSES_FROM_BYTES;
        let mut plan = Plan { cuts: [narrowest; ITEM_CUTS], narrowest, keeps_classes_apart };
        plan.revise(&[0; ITEM_CUTS]);
        plan
    }

    #[inline]
    pub fn cut_for(&self, bytes: usize) -> Cut {
        self.cuts[Cut::fitting(bytes).index()]
    }

    /// Takes the number of items for which each cut is [`Cut::fitting`].
    pub fn revise(&mut self, items: &[usize; ITEM_CUTS]) {
        let mut first = self.narrowest.index() + 1;
        for last in self.narrowest.index() + 1..ITEM_CUTS {
            let ends_class = Class::of(Cut::at(last)) != Class::of(Cut::at(last + 1));
            if last == ITEM_CUTS - 1 || (ends_class && self.keeps_classes_apart) {
                self.divide(items, first, last);
                first = last + 1;
            }
        }
    }

    /// Plans a range of cuts. Returns its items, and the memory that they would take.
    fn divide(&mut self, items: &[usize; ITEM_CUTS], first: usize, last: usize) -> (usize, usize) {
        // An empty range is not free, or the first few items would each get a cut of their own.
        let bytes_if_shared = |items: usize| match items {
            0 => PAGE_BYTES / 8,
            _ => PAGE_BYTES / 2 + items * (PAGE_BYTES / Cut::at(last).slots_per_page()),
        };
        if first == last {
            self.cuts[last] = Cut::at(last);
            return (items[last], bytes_if_shared(items[last]));
        }
        let middle = (first + last) / 2;
        let (narrow, wide) =
            (self.divide(items, first, middle), self.divide(items, middle + 1, last));
        let (count, bytes_if_divided) = (narrow.0 + wide.0, narrow.1 + wide.1);
        let [below, most] = [first - 1, last].map(|cut| Cut::at(cut).slot_bytes());
        let is_too_wide = most - below > MAX_SLACK_BYTES.min(2 * below);
        if is_too_wide || bytes_if_divided < bytes_if_shared(count) {
            return (count, bytes_if_divided);
        }
        self.cuts[first..=last].fill(Cut::at(last));
        (count, bytes_if_shared(count))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::memory::cut::{MAX_SLOT_BYTES, MIN_SLOT_BYTES};

    fn slots(plan: &Plan) -> Vec<usize> {
        let mut slots: Vec<usize> = plan.cuts.iter().map(|cut| cut.slot_bytes()).collect();
        slots.dedup();
        slots
    }

    #[test]
    fn every_size_fits_its_slot_with_bounded_slack_under_any_plan() {
        for (least, items) in [(32, 0), (32, 40), (32, 1 << 20), (256, 0), (256, 1 << 20)] {
            let mut plan = Plan::new(MIB, least);
            plan.revise(&[items; ITEM_CUTS]);
            for bytes in 1..=MAX_SLOT_BYTES {
                let slot_bytes = plan.cut_for(bytes).slot_bytes();
                assert!((bytes.max(least)..=bytes + MAX_SLACK_BYTES).contains(&slot_bytes));
            }
        }
    }

    #[test]
    fn in_a_store_of_the_default_size_the_class_depends_on_the_size_alone() {
        let mut plan = Plan::new(64 * MIB, MIN_SLOT_BYTES);
        for items in [0, 40, 1 << 20] {
            plan.revise(&[items; ITEM_CUTS]);
            for bytes in 1..=MAX_SLOT_BYTES {
                assert_eq!(Class::of(plan.cut_for(bytes)), Class::of(Cut::fitting(bytes)));
            }
        }
    }

    #[test]
    fn rare_sizes_share_few_cuts_and_a_common_one_wastes_no_room() {
        let mut plan = Plan::new(MIB, MIN_SLOT_BYTES);
        assert!(slots(&plan).len() <= 14, "{:?}", slots(&plan));
        for bytes in 1..=MAX_SLOT_BYTES {
            let (mut items, fitting) = ([0; ITEM_CUTS], Cut::fitting(bytes));
            items[fitting.index()] = 1_000_000;
            plan.revise(&items);
            assert_eq!(plan.cut_for(bytes).slots_per_page(), fitting.slots_per_page());
            assert!(slots(&plan).len() <= 21);
        }
    }
}
