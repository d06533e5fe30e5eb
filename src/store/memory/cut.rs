//! Cuts: the slot sizes that a page can be cut into.

/// Larger pages waste less at their end, and take longer to empty.
pub const PAGE_BYTES: usize = 32 * 1024;
pub const MIN_SLOT_BYTES: usize = 32;
/// The largest slot for an item. A larger value continues in chunks.
pub const MAX_SLOT_BYTES: usize = 2048;
/// The most that an item leaves unused in its slot.
pub const MAX_SLACK_BYTES: usize = 511;

const STEP_BYTES: usize = 4;
const MAX_STEPPED_BYTES: usize = 512;
const STEPPED_CUTS: usize = (MAX_STEPPED_BYTES - MIN_SLOT_BYTES) / STEP_BYTES + 1;
pub const ITEM_CUTS: usize =
    STEPPED_CUTS + PAGE_BYTES / MAX_STEPPED_BYTES - PAGE_BYTES / MAX_SLOT_BYTES;
const CHUNK_BYTES: [usize; 3] = [PAGE_BYTES, PAGE_BYTES / 4, MAX_SLOT_BYTES];
pub const CUTS: usize = ITEM_CUTS + CHUNK_BYTES.len();

/// Every step up to 512 bytes. Above that, the sizes that cut a page into 63, 62 ... 16 slots.
const fn slot_bytes(cut: usize) -> usize {
    match cut {
        ..STEPPED_CUTS => MIN_SLOT_BYTES + cut * STEP_BYTES,
        STEPPED_CUTS..ITEM_CUTS => {
            let slots = PAGE_BYTES / MAX_SLOT_BYTES + (ITEM_CUTS - 1 - cut);
            PAGE_BYTES / slots / STEP_BYTES * STEP_BYTES
        }
        _ => CHUNK_BYTES[cut - ITEM_CUTS],
    }
}

/// A slot's bytes and a page's slots. It has an entry for any byte, which spares a bounds check.
const SHAPES: [(u16, u16); 256] = {
    let (mut shapes, mut cut) = ([(0, 0); 256], 0);
    while cut < CUTS {
        shapes[cut] = (slot_bytes(cut) as u16, (PAGE_BYTES / slot_bytes(cut)) as u16);
        cut += 1;
    }
    shapes
};

const CUT_BY_STEPS: [u8; MAX_SLOT_BYTES / STEP_BYTES + 1] = {
    let (mut cuts, mut steps, mut cut) = ([0; MAX_SLOT_BYTES / STEP_BYTES + 1], 0, 0);
    while steps < cuts.len() {
        cut += (slot_bytes(cut) < steps * STEP_BYTES) as usize;
        cuts[steps] = cut as u8;
        steps += 1;
    }
    cuts
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cut(u8);

impl Cut {
    /// The largest first.
    pub const CHUNKS: [Cut; CHUNK_BYTES.len()] =
        [Cut::at(ITEM_CUTS), Cut::at(ITEM_CUTS + 1), Cut::at(ITEM_CUTS + 2)];

    pub const fn at(index: usize) -> Cut {
        Cut(index as u8)
    }

    /// The narrowest for an item of up to [`MAX_SLOT_BYTES`].
    #[inline]
    pub fn fitting(bytes: usize) -> Cut {
        Cut(CUT_BY_STEPS[bytes.div_ceil(STEP_BYTES)])
    }

    pub const fn index(self) -> usize {
        self.0 as usize
    }

    pub fn holds_chunks(self) -> bool {
        self.index() >= ITEM_CUTS
    }

    #[inline]
    pub const fn slot_bytes(self) -> usize {
        SHAPES[self.index()].0 as usize
    }

    #[inline]
    pub fn slots_per_page(self) -> usize {
        SHAPES[self.index()].1.into()
    }
}
