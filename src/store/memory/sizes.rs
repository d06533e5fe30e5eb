//! The slot sizes that a page can be divided into.

/// Larger pages waste less at their end, and take longer to empty.
pub const PAGE_BYTES: usize = 32 * 1024;
pub const MIN_SLOT_BYTES: usize = 32;
/// The largest slot for an item. A larger value continues in chunks.
pub const MAX_SLOT_BYTES: usize = 2048;
/// The most that an item leaves unused in its slot.
pub const MAX_SLACK_BYTES: usize = 511;

const STEP_BYTES: usize = 4;
const MAX_STEPPED_BYTES: usize = 512;
const STEPPED_SIZES: usize = (MAX_STEPPED_BYTES - MIN_SLOT_BYTES) / STEP_BYTES + 1;
pub const ITEM_SIZES: usize =
    STEPPED_SIZES + PAGE_BYTES / MAX_STEPPED_BYTES - PAGE_BYTES / MAX_SLOT_BYTES;
const CHUNK_BYTES: [usize; 3] = [PAGE_BYTES, PAGE_BYTES / 4, MAX_SLOT_BYTES];
pub const SLOT_SIZES: usize = ITEM_SIZES + CHUNK_BYTES.len();

/// Every step up to 512 bytes. Above that, the sizes that divide a page into 63, 62 ... 16 slots.
const fn slot_bytes(size: usize) -> usize {
    match size {
        ..STEPPED_SIZES => MIN_SLOT_BYTES + size * STEP_BYTES,
        STEPPED_SIZES..ITEM_SIZES => {
            let slots = PAGE_BYTES / MAX_SLOT_BYTES + (ITEM_SIZES - 1 - size);
            PAGE_BYTES / slots / STEP_BYTES * STEP_BYTES
        }
        _ => CHUNK_BYTES[size - ITEM_SIZES],
    }
}

/// A slot's bytes and a page's slots. It has an entry for any byte, which spares a bounds check.
const SHAPES: [(u16, u16); 256] = {
    let (mut shapes, mut size) = ([(0, 0); 256], 0);
    while size < SLOT_SIZES {
        shapes[size] = (slot_bytes(size) as u16, (PAGE_BYTES / slot_bytes(size)) as u16);
        size += 1;
    }
    shapes
};

const SIZE_BY_STEPS: [u8; MAX_SLOT_BYTES / STEP_BYTES + 1] = {
    let (mut sizes, mut steps, mut size) = ([0; MAX_SLOT_BYTES / STEP_BYTES + 1], 0, 0);
    while steps < sizes.len() {
        size += (slot_bytes(size) < steps * STEP_BYTES) as usize;
        sizes[steps] = size as u8;
        steps += 1;
    }
    sizes
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SlotSize(u8);

impl SlotSize {
    /// The sizes of chunks, the largest first.
    pub const CHUNKS: [SlotSize; CHUNK_BYTES.len()] =
        [SlotSize::at(ITEM_SIZES), SlotSize::at(ITEM_SIZES + 1), SlotSize::at(ITEM_SIZES + 2)];

    pub const fn at(index: usize) -> SlotSize {
        SlotSize(index as u8)
    }

    /// The narrowest size for an item of up to [`MAX_SLOT_BYTES`].
    #[inline]
    pub fn fitting(bytes: usize) -> SlotSize {
        SlotSize(SIZE_BY_STEPS[bytes.div_ceil(STEP_BYTES)])
    }

    pub const fn index(self) -> usize {
        self.0 as usize
    }

    pub fn holds_chunks(self) -> bool {
        self.index() >= ITEM_SIZES
    }

    #[inline]
    pub const fn bytes(self) -> usize {
        SHAPES[self.index()].0 as usize
    }

    #[inline]
    pub fn slots_per_page(self) -> usize {
        SHAPES[self.index()].1.into()
    }
}
