//! Size classes: the groups of slot sizes that clients see in statistics and listings.

use super::sizes::{SLOT_SIZES, SlotSize};

const ITEM_CLASSES: usize = 55;
/// Clients of memcached expect class ids below 64.
pub const CLASSES: usize = ITEM_CLASSES + 1;
/// Classes up to this size are 16 bytes apart.
const STEPPED_CLASSES: usize = 31;

/// Each class ends with this slot size: every fourth of the stepped ones, then every second.
const fn widest_size_index(class: usize) -> usize {
    let last_stepped = 4 * (STEPPED_CLASSES - 1);
    match class {
        ..STEPPED_CLASSES => 4 * class,
        STEPPED_CLASSES..ITEM_CLASSES => last_stepped + 2 * (class + 1 - STEPPED_CLASSES),
        _ => SLOT_SIZES - 1,
    }
}

const CLASS_BY_SIZE: [u8; 256] = {
    let (mut classes, mut size, mut class) = ([0; 256], 0, 0);
    while size < SLOT_SIZES {
        class += (size > widest_size_index(class)) as usize;
        classes[size] = class as u8;
        size += 1;
    }
    classes
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Class(u8);

impl Class {
    /// The class of every value with chunks.
    pub const LARGE: Class = Class(ITEM_CLASSES as u8);

    #[inline]
    pub(in crate::store) fn of(size: SlotSize) -> Class {
        Class(CLASS_BY_SIZE[size.index()])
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

    /// The size of its widest slots, or of the smallest chunk.
    pub fn slot_bytes(self) -> usize {
        SlotSize::at(widest_size_index(self.index())).bytes()
    }

    pub(in crate::store) fn sizes(self) -> impl Iterator<Item = SlotSize> {
        let downwards = (0..=widest_size_index(self.index())).rev().map(SlotSize::at);
        downwards.take_while(move |&size| Class::of(size) == self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_size_is_in_one_class_that_is_at_least_as_wide() {
        assert_eq!(Class::all().flat_map(Class::sizes).count(), SLOT_SIZES);
        assert!(Class::LARGE.sizes().all(SlotSize::holds_chunks));
        for class in Class::all().take(ITEM_CLASSES) {
            assert!(class.sizes().all(|size| size.bytes() <= class.slot_bytes()));
            assert!(!class.sizes().any(SlotSize::holds_chunks));
        }
        let sizes: Vec<usize> = Class::all().map(Class::slot_bytes).collect();
        assert_eq!([sizes[0], sizes[1], sizes[30], sizes[31], sizes[54]], [32, 48, 512, 528, 2048]);
    }
}
