//! Size classes: the slot sizes that a page can be cut into.

/// Larger pages waste less at their end, and take longer to empty.
pub const PAGE_BYTES: usize = 32 * 1024;
/// Every slot starts at a multiple of this.
pub const UNIT_BYTES: usize = 16;
/// The largest slot for an item. A larger value continues in chunks.
pub const MAX_SLOT_BYTES: usize = 2048;

const ITEM_CLASSES: usize = 55;
const CHUNK_BYTES: [usize; 3] = [PAGE_BYTES, PAGE_BYTES / 4, MAX_SLOT_BYTES];
/// Clients of memcached expect class ids below 64, and sets of classes fit in a `u64`.
pub const CLASSES: usize = ITEM_CLASSES + CHUNK_BYTES.len();

/// Every unit up to 512 bytes. Above that, the sizes that cut a page into 62, 60 ... 16 slots.
const SLOT_BYTES: [u16; CLASSES] = {
    let mut sizes = [0; CLASSES];
    let mut class = 0;
    while class < ITEM_CLASSES {
        let stepped = (class + 2) * UNIT_BYTES;
        let cut = PAGE_BYTES / 2 / (ITEM_CLASSES + 7 - class) / UNIT_BYTES * UNIT_BYTES;
        sizes[class] = if stepped <= 512 { stepped } else { cut } as u16;
        class += 1;
    }
    while class < CLASSES {
        sizes[class] = CHUNK_BYTES[class - ITEM_CLASSES] as u16;
        class += 1;
    }
    sizes
};

const SLOTS_PER_PAGE: [u16; CLASSES] = {
    let mut slots = [0; CLASSES];
    let mut class = 0;
    while class < CLASSES {
        slots[class] = PAGE_BYTES as u16 / SLOT_BYTES[class];
        class += 1;
    }
    slots
};

const CLASS_BY_UNITS: [u8; MAX_SLOT_BYTES / UNIT_BYTES + 1] = {
    let mut classes = [0; MAX_SLOT_BYTES / UNIT_BYTES + 1];
    let (mut units, mut class) = (0, 0);
    while units < classes.len() {
        if (SLOT_BYTES[class] as usize) < units * UNIT_BYTES {
            class += 1;
        }
        classes[units] = class as u8;
        units += 1;
    }
    classes
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Class(u8);

impl Class {
    /// The largest first.
    pub const CHUNKS: [Class; CHUNK_BYTES.len()] =
        [Class(ITEM_CLASSES as u8), Class(ITEM_CLASSES as u8 + 1), Class(ITEM_CLASSES as u8 + 2)];

    /// The smallest class for an item of up to [`MAX_SLOT_BYTES`].
    #[inline]
    pub fn fitting(bytes: usize) -> Class {
        Class(CLASS_BY_UNITS[bytes.div_ceil(UNIT_BYTES)])
    }

    pub fn all() -> impl Iterator<Item = Class> {
        (0..CLASSES as u8).map(Class)
    }

    pub fn for_items() -> impl Iterator<Item = Class> {
        (0..ITEM_CLASSES as u8).map(Class)
    }

    /// The class of the lowest bit in a set made with [`Class::bit`].
    pub fn first_in(set: u64) -> Option<Class> {
        (set != 0).then(|| Class(set.trailing_zeros() as u8))
    }

    pub fn bit(self) -> u64 {
        1 << self.0
    }

    pub const fn index(self) -> usize {
        self.0 as usize
    }

    /// The number that clients see.
    pub fn id(self) -> usize {
        self.index() + 1
    }

    pub fn holds_chunks(self) -> bool {
        self.index() >= ITEM_CLASSES
    }

    #[inline]
    pub const fn slot_bytes(self) -> usize {
        SLOT_BYTES[self.index()] as usize
    }

    #[inline]
    pub fn slots_per_page(self) -> usize {
        SLOTS_PER_PAGE[self.index()].into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_gets_the_smallest_slot_and_its_slack_fits_a_byte() {
        for bytes in 1..=MAX_SLOT_BYTES {
            let smallest = Class::for_items().find(|class| class.slot_bytes() >= bytes);
            assert_eq!(Some(Class::fitting(bytes)), smallest);
            assert!(Class::fitting(bytes).slot_bytes() - bytes <= 255);
        }
    }
}
