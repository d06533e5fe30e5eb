//! What all connections hold together, here and in the kernel, and what follows from it: the size
//! of a slice, and how much of the container is left for the cache.

use crate::config::Budgets;
use crate::limits::{MIN_SLICE_BYTES, NARROW_WINDOW_BYTES, WRITE_BYTES};

/// A slice is at most this part of what is free.
const SLICES_IN_RESERVE: usize = 256;
/// The default `-c`. Room for more windows would make a large idle pool cost items.
const RESERVED_WINDOWS: usize = 1024;

/// What one connection holds, or all of them.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Charge {
    /// Its own buffers, and the replies that the kernel holds for it.
    pub buffer_bytes: usize,
    /// The part of those that is its own.
    pub own_bytes: usize,
    /// The part of those that a connection holds which was cut off, and will soon be gone.
    pub leaving_bytes: usize,
    /// Input that waits in the kernel, because the server does not read it for now.
    pub unread_bytes: usize,
    /// A watcher's queue, the table of `stats prefixes`, or replies from a predecessor.
    pub other_bytes: usize,
}

pub struct Budget {
    budgets: Budgets,
    held: Charge,
    pub connections: usize,
}

impl Budget {
    pub fn new(budgets: Budgets) -> Budget {
        Budget { budgets, held: Charge::default(), connections: 0 }
    }

    #[inline]
    pub fn replace(&mut self, old: Charge, new: Charge) {
        let held = &mut self.held;
        held.buffer_bytes = held.buffer_bytes + new.buffer_bytes - old.buffer_bytes;
        held.own_bytes = held.own_bytes + new.own_bytes - old.own_bytes;
        held.leaving_bytes = held.leaving_bytes + new.leaving_bytes - old.leaving_bytes;
        held.unread_bytes = held.unread_bytes + new.unread_bytes - old.unread_bytes;
        held.other_bytes = held.other_bytes + new.other_bytes - old.other_bytes;
    }

    /// The most to read, or to answer, at once.
    #[inline]
    pub fn slice_bytes(&self) -> usize {
        let free = self.budgets.buffer_bytes.saturating_sub(self.used());
        (free / SLICES_IN_RESERVE).clamp(MIN_SLICE_BYTES, WRITE_BYTES)
    }

    /// What the kernel may hold back for a peer, beside what is on the wire. A limit costs more
    /// writes, so there is next to none until some peers are slow. It changes seldom, as that is a
    /// system call.
    #[inline]
    pub fn unsent_limit(&self) -> usize {
        let total = self.budgets.buffer_bytes;
        1 << if self.is_mostly_free() { total / 16 } else { self.slice_bytes() }.ilog2()
    }

    pub fn total(&self) -> usize {
        self.budgets.buffer_bytes
    }

    #[inline]
    pub fn used(&self) -> usize {
        self.held.buffer_bytes
    }

    #[inline]
    pub fn own_bytes(&self) -> usize {
        self.held.own_bytes
    }

    #[inline]
    pub fn is_mostly_free(&self) -> bool {
        self.used() < self.budgets.buffer_bytes / 4
    }

    /// Beyond this, slices are small enough to slow everyone.
    #[inline]
    pub fn is_short(&self) -> bool {
        self.staying_bytes() > self.budgets.buffer_bytes / 8 * 7
    }

    /// The most input that one connection may send ahead while it does not read.
    pub fn read_ahead_cap(&self) -> usize {
        self.budgets.buffer_bytes / 4
    }

    pub fn has_room_to_read_ahead(&self) -> bool {
        self.staying_bytes() < self.budgets.buffer_bytes / 2
    }

    pub fn has_room_for_wide_windows(&self) -> bool {
        self.held.unread_bytes < self.budgets.buffer_bytes
    }

    /// What the connections leave of the container. The kernel and `malloc` add about a quarter.
    #[inline]
    pub fn cache_bytes(&self) -> usize {
        let with_overhead = |bytes: usize| bytes + bytes / 4;
        // A crowd can fill its windows before the server sees a byte, so their room is kept free.
        let windows = if self.budgets.narrows_windows { self.connections } else { 0 };
        let window_bytes = windows.min(RESERVED_WINDOWS) * NARROW_WINDOW_BYTES;
        let held = with_overhead(self.held.buffer_bytes + self.held.other_bytes)
            + with_overhead(self.held.unread_bytes).max(window_bytes);
        self.left_by(self.budgets.idle_connection_bytes).saturating_sub(held)
    }

    /// Whether they have taken three quarters of the container.
    pub fn is_crowding_out_the_cache(&self) -> bool {
        self.cache_bytes() < self.budgets.capacity_bytes / 4
    }

    /// What they would leave of it if all of them stalled.
    #[inline]
    pub fn safe_bytes(&self) -> usize {
        self.left_by(self.budgets.stalled_connection_bytes)
    }

    #[inline]
    fn left_by(&self, connection_bytes: usize) -> usize {
        self.budgets.capacity_bytes.saturating_sub(self.connections * connection_bytes)
    }

    #[inline]
    fn staying_bytes(&self) -> usize {
        self.held.buffer_bytes - self.held.leaving_bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;
    use crate::limits::MIB;

    #[test]
    fn room_is_kept_for_narrow_windows_and_their_input_counts_once() {
        let taken_mib = |narrows_windows, connections, unread_mib: usize| {
            let mut budget = Budget::new(Budgets {
                capacity_bytes: 100 * MIB,
                idle_connection_bytes: 0,
                narrows_windows,
                ..Config::from_flags("").budgets
            });
            budget.connections = connections;
            budget.held.unread_bytes = unread_mib * MIB;
            100 - budget.cache_bytes() / MIB
        };
        assert_eq!([512, 1024, 5000].map(|count| taken_mib(true, count, 0)), [16, 32, 32]);
        assert_eq!([20, 40].map(|unread_mib| taken_mib(true, 1024, unread_mib)), [32, 50]);
        assert_eq!(taken_mib(false, 1024, 0), 0);
    }
}
