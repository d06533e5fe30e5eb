//! The budget that all connection buffers share. Nobody waits for it: as it fills, everyone reads
//! and answers in smaller slices, so that less is left over when a peer stalls.

use crate::limits::{MIN_SLICE_BYTES, WRITE_BYTES};

/// A slice is at most this part of what is free.
const SLICES_IN_RESERVE: usize = 256;

pub struct Budget {
    total: usize,
    pub held: usize,
    /// By values in flight.
    pub borrowed: usize,
}

impl Budget {
    pub fn new(total: usize) -> Budget {
        Budget { total, held: 0, borrowed: 0 }
    }

    /// The most to read, or to answer, at once.
    #[inline]
    pub fn slice_bytes(&self) -> usize {
        (self.free() / SLICES_IN_RESERVE).clamp(MIN_SLICE_BYTES, WRITE_BYTES)
    }

    /// What values in flight may borrow.
    #[inline]
    pub fn spare(&self) -> usize {
        self.total.saturating_sub(self.held).min(self.total / 4 * 3)
    }

    #[inline]
    pub fn excess(&self) -> usize {
        self.held.saturating_sub(self.total)
    }

    /// The most input that one connection may send ahead while it does not read.
    pub fn read_ahead_cap(&self) -> usize {
        self.total / 4
    }

    pub fn has_room_to_read_ahead(&self) -> bool {
        self.held < self.total / 2 && self.free() > self.total / 8
    }

    pub fn is_mostly_free(&self) -> bool {
        self.free() > self.total / 4 * 3
    }

    #[inline]
    fn free(&self) -> usize {
        self.total.saturating_sub(self.held + self.borrowed)
    }
}
