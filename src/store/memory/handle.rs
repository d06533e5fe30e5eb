//! The 32-bit names of slots.

use super::sizes::{MIN_SLOT_BYTES, PAGE_BYTES};

/// A page's number, and below it the number of a slot in that page.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Handle(pub u32);

impl Handle {
    /// Page 0 is never used.
    pub const NONE: Handle = Handle(0);
}

/// How a handle's bits are shared out. Up to 128 GiB a page can have slots of any size. Each
/// doubling beyond that takes a bit from them, and so doubles the smallest slot.
#[derive(Clone, Copy)]
pub struct Numbering {
    slot_bits: u32,
    slot_mask: u32,
}

impl Numbering {
    pub fn reaching(bytes: usize) -> Numbering {
        let page_bits = bytes.div_ceil(PAGE_BYTES).next_power_of_two().ilog2();
        let slot_bits = (u32::BITS - page_bits).min((PAGE_BYTES / MIN_SLOT_BYTES).ilog2());
        Numbering { slot_bits, slot_mask: (1 << slot_bits) - 1 }
    }

    pub fn reach_bytes(self) -> usize {
        PAGE_BYTES << (u32::BITS - self.slot_bits)
    }

    pub fn min_slot_bytes(self) -> usize {
        PAGE_BYTES >> self.slot_bits
    }

    #[inline]
    pub fn handle(self, page: u32, slot: usize) -> Handle {
        Handle(page << self.slot_bits | slot as u32)
    }

    #[inline]
    pub fn page(self, handle: Handle) -> u32 {
        handle.0 >> self.slot_bits
    }

    #[inline]
    pub fn slot(self, handle: Handle) -> usize {
        (handle.0 & self.slot_mask) as usize
    }
}
