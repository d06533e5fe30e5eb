//! Values in flight: those that are being received into chunks, or sent from them.
//!
//! Each belongs to its connection. The store knows only how much memory they take together, and
//! whether another upload fits. Who waits and who gives way is for the server to say.

mod incoming;
mod outgoing;

pub use incoming::{Incoming, Spaces};
pub use outgoing::Outgoing;

use super::Store;
use super::memory::sizes::PAGE_BYTES;

/// However little the connections leave, the cache keeps this part of its limit, and so do uploads.
const LIMIT_BYTES_PER_LEAST_BYTE: usize = 16;
/// The pages by which the cache may lag behind when it gives way.
const LAGGING_PAGES: usize = 32;

/// With what right an upload asks for memory.
#[derive(Clone, Copy, PartialEq)]
pub enum Claim {
    NextInLine,
    /// It depends on its client no more, so it may take half as much again.
    Arrived,
}

pub(super) struct Transfers {
    /// The whole lengths of the uploads that have been let in. As each is sure of its room, none
    /// waits for another to finish.
    claimed_bytes: usize,
    /// The chunks that those have so far.
    uploaded_bytes: usize,
    /// What the connections leave of the container, now and if all of them stalled.
    left_bytes: usize,
    safe_bytes: usize,
}

impl Default for Transfers {
    fn default() -> Transfers {
        let (left_bytes, safe_bytes) = (usize::MAX, usize::MAX);
        Transfers { claimed_bytes: 0, uploaded_bytes: 0, left_bytes, safe_bytes }
    }
}

impl Store {
    /// Says how much of the container the connections leave, now and if all of them stalled.
    #[inline]
    pub fn fit_into(&mut self, left_bytes: usize, safe_bytes: usize) {
        (self.transfers.left_bytes, self.transfers.safe_bytes) = (left_bytes, safe_bytes);
    }

    /// Adds what another process has just freed of the container.
    pub fn fit_more(&mut self, bytes: usize) {
        self.transfers.left_bytes = self.transfers.left_bytes.saturating_add(bytes);
    }

    /// The memory limit, less what the cache gives up for connections or a predecessor.
    #[inline]
    pub(super) fn usable_bytes(&self) -> usize {
        let (limit, left) = (self.settings.memory_bytes, self.transfers.left_bytes);
        if left >= limit || !self.settings.evicts {
            return left.min(limit);
        }
        let needed = self.reserved_bytes() + self.transfers.claimed_bytes + self.kept_by_readers();
        left.max(needed + limit / LIMIT_BYTES_PER_LEAST_BYTE).min(limit)
    }

    /// What the container has left beyond the memory limit.
    pub(super) fn bytes_beyond_limit(&self) -> usize {
        self.transfers.left_bytes.saturating_sub(self.settings.memory_bytes)
    }

    /// Whether [`Store::maintain`] has to free memory before connections may take more.
    #[inline]
    pub fn must_give_way(&self) -> bool {
        self.usable_bytes() < self.settings.memory_bytes
            && self.settings.evicts
            && self.shrink_at_ms <= self.now.uptime_ms
            && self.memory.resident_pages() > self.allowed_pages() + LAGGING_PAGES
            && self.resident_page_bytes() > self.transfers.left_bytes
    }

    #[inline]
    pub fn in_flight_bytes(&self) -> usize {
        self.memory.in_flight_bytes()
    }

    #[cfg(test)]
    pub fn has_values_in_flight(&self) -> bool {
        self.in_flight_bytes() + self.transfers.claimed_bytes > 0
    }

    #[inline]
    pub fn do_readers_keep_too_much(&self) -> bool {
        self.kept_by_readers() > 0 && self.kept_by_readers() > self.most_in_flight_bytes()
    }

    /// Then an upload that finds no memory has something to wait for.
    pub fn may_get_room_from_readers(&self) -> bool {
        self.settings.evicts && self.kept_by_readers() > 0
    }

    fn has_room_in_flight(&self, bytes: usize, claim: Claim) -> bool {
        let most = self.most_in_flight_bytes();
        let most = if claim == Claim::Arrived { most + most / 2 } else { most };
        // One value always has room.
        let claimed = if self.transfers.claimed_bytes == 0 {
            0
        } else {
            self.transfers.claimed_bytes + bytes
        };
        claimed + self.kept_by_readers() <= most
    }

    /// Half of what the reserves do not use, so that the fresh items have room.
    fn most_in_flight_bytes(&self) -> usize {
        let limit = self.settings.memory_bytes;
        let safe = (self.transfers.safe_bytes / 2).max(limit / LIMIT_BYTES_PER_LEAST_BYTE);
        safe.min(limit.saturating_sub(self.reserved_bytes()) / 2)
    }

    /// The values that have left the cache while someone is still being sent them.
    #[inline]
    fn kept_by_readers(&self) -> usize {
        self.in_flight_bytes().saturating_sub(self.transfers.uploaded_bytes)
    }

    fn reserved_bytes(&self) -> usize {
        self.evictor.reserves.accounts().iter().map(|it| it.used_bytes.min(it.size_bytes)).sum()
    }

    fn let_go(&mut self, hold: super::memory::Hold) {
        let before = self.in_flight_bytes();
        self.memory.let_go(hold);
        self.work += 1 + ((before - self.in_flight_bytes()) / PAGE_BYTES) as u64;
    }
}
