//! Size classes: the groups of slot sizes that clients see in statistics and listings.

use super::cut::{CUTS, Cut};

const ITEM_CLASSES: usize = 55;
/// Clients of memcached expect class ids below 64.
pub const CLASSES: usize = ITEM_CLASSES + 1;
/// Classes up to this size are 16 bytes apart.
const STEPPED_CLASSES: usize = 31;

/// Each class ends with this cut: every fourth of the stepped ones, then every second.
const fn widest_cut_index(class: usize) -> usize {
    let last_stepped = 4 * (STEPPED_CLASSES - 1);
    match class {
        ..STEPPED_CLASSES => 4 * class,
        STEPPED_CLASSES..ITEM_CLASSES => last_stepped + 2 * (class + 1 - STEPPED_CLASSES),
        _ => CUTS - 1,
    }
}

const CLASS_BY_CUT: [u8; 256] = {
    let (mut classes, mut cut, mut class) = ([0; 256], 0, 0);
    while cut < CUTS {
        class += (cut > widest_cut_index(class)) as usize;
        classes[cut] = class as u8;
        cut += 1;
    }
    classes
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Class(u8);

impl Class {
    /// That of every value with chunks.
    pub const LARGE: Class = Class(ITEM_CLASSES as u8);

    #[inline]
    pub(in crate::store) fn of(cut: Cut) -> Class {
        Class(CLASS_BY_CUT[cut.index()])
    }

    pub fn all() -> impl Iterator<Item = Class> {
        (0..CLASSES as u8).map(Class)
    }

    pub const fn index(self) -> usize {
        self.0 as usize
    }

    /// The number that clients see.
    pub fn id(self) -> usize {
        self.index() + 1
    }

    /// Of its widest slots, or of the smallest chunk.
    pub fn slot_bytes(self) -> usize {
        Cut::at(widest_cut_index(self.index())).slot_bytes()
    }

    pub(in crate::store) fn cuts(self) -> impl Iterator<Item = Cut> {
        let downwards = (0..=widest_cut_index(self.index())).rev().map(Cut::at);
        downwards.take_while(move |&cut| Class::of(cut) == self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_cut_is_in_one_class_that_is_at_least_as_wide() {
        assert_eq!(Class::all().flat_map(Class::cuts).count(), CUTS);
        assert!(Class::LARGE.cuts().all(Cut::holds_chunks));
        for class in Class::all().take(ITEM_CLASSES) {
            assert!(class.cuts().all(|cut| cut.slot_bytes() <= class.slot_bytes()));
            assert!(!class.cuts().any(Cut::holds_chunks));
        }
        let sizes: Vec<usize> = Class::all().map(Class::slot_bytes).collect();
        assert_eq!([sizes[0], sizes[1], sizes[30], sizes[31], sizes[54]], [32, 48, 512, 528, 2048]);
    }
}
