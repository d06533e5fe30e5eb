//! The budget that all connections' buffers share, ours and the kernel's. Nobody waits for it: as
//! it fills, everyone reads and answers in smaller slices, so that less is left when a peer stalls.

use crate::limits::{MIN_SLICE_BYTES, WRITE_BYTES};

/// A slice is at most this part of what is free.
const SLICES_IN_RESERVE: usize = 256;
/// Fewer connections than this may not each leave more unmeasured.
const LEAST_CONNECTIONS: usize = 64;

/// What one connection takes of it.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Charge {
    pub own_bytes: usize,
    pub kernel_bytes: usize,
    /// It was cut off, and goes once it has run what it has received.
    pub is_leaving: bool,
}

impl Charge {
    #[inline]
    pub fn bytes(self) -> usize {
        self.own_bytes + self.kernel_bytes
    }
}

#[derive(Default)]
pub struct Budget {
    total: usize,
    own: usize,
    in_kernel: usize,
    /// The part of both that is held by connections which are leaving.
    leaving: usize,
    /// By values in flight.
    pub borrowed: usize,
    shared_unmeasured_bytes: usize,
    unmeasured_bytes: usize,
}

impl Budget {
    pub fn new(total: usize, max_connections: usize) -> Budget {
        // Earlier connections keep their larger shares, so the shares add up like a harmonic series.
        let sum = 1.0 + (max_connections as f64 / LEAST_CONNECTIONS as f64).ln().max(0.0);
        let shared_unmeasured_bytes = ((total / 4) as f64 / sum) as usize;
        let mut budget = Budget { total, shared_unmeasured_bytes, ..Budget::default() };
        budget.share_among(0);
        budget
    }

    pub fn share_among(&mut self, connections: usize) {
        self.unmeasured_bytes = self.shared_unmeasured_bytes / connections.max(LEAST_CONNECTIONS);
    }

    #[inline]
    pub fn replace(&mut self, old: Charge, new: Charge) {
        if old != new {
            let leaving = |charge: Charge| if charge.is_leaving { charge.bytes() } else { 0 };
            self.own = self.own + new.own_bytes - old.own_bytes;
            self.in_kernel = self.in_kernel + new.kernel_bytes - old.kernel_bytes;
            self.leaving = self.leaving + leaving(new) - leaving(old);
        }
    }

    /// The most to read, or to answer, at once.
    #[inline]
    pub fn slice_bytes(&self) -> usize {
        (self.free() / SLICES_IN_RESERVE).clamp(MIN_SLICE_BYTES, WRITE_BYTES)
    }

    /// What the kernel may hold back for a peer. A limit costs more writes, so there is next to
    /// none until some peers are slow. It changes seldom, as that is a system call.
    #[inline]
    pub fn unsent_limit(&self) -> usize {
        let bytes = if self.is_mostly_free() { self.total / 16 } else { self.slice_bytes() };
        1 << bytes.ilog2()
    }

    /// What one connection may write before the kernel is asked how much of it is still there.
    #[inline]
    pub fn unmeasured_bytes(&self) -> usize {
        self.unmeasured_bytes
    }

    /// What values in flight may borrow.
    #[inline]
    pub fn spare(&self) -> usize {
        self.total.saturating_sub(self.held()).min(self.total / 4 * 3)
    }

    #[inline]
    pub fn is_exceeded(&self) -> bool {
        self.held() - self.leaving > self.total
    }

    #[inline]
    pub fn own_bytes(&self) -> usize {
        self.own
    }

    #[inline]
    pub fn used(&self) -> usize {
        self.held() + self.borrowed
    }

    pub fn is_about_to_grow(&self) -> bool {
        self.leaving > 0
    }

    /// The most input that one connection may send ahead while it does not read.
    pub fn read_ahead_cap(&self) -> usize {
        self.total / 4
    }

    pub fn has_room_for_input(&self) -> bool {
        self.own < self.total / 2
    }

    pub fn has_room_to_read_ahead(&self) -> bool {
        self.has_room_for_input() && self.free() > self.total / 8
    }

    #[inline]
    pub fn is_mostly_free(&self) -> bool {
        self.free() > self.total / 4 * 3
    }

    #[inline]
    fn held(&self) -> usize {
        self.own + self.in_kernel
    }

    #[inline]
    fn free(&self) -> usize {
        self.total.saturating_sub(self.used())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_all_connections_leave_unmeasured_is_at_most_a_quarter() {
        for most in [1, 64, 1024, 60_000] {
            let mut budget = Budget::new(1 << 28, most);
            let share = |count| {
                budget.share_among(count);
                budget.unmeasured_bytes()
            };
            assert!((1..=most).map(share).sum::<usize>() <= 1 << 26, "{most}");
        }
    }
}
