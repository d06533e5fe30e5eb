//! Getting memory back: by expiry, by packing pages and the index, and last by eviction.

use crate::common::time::{Deadline, TICK_MS};
use crate::limits::MAINTENANCE_WORK;
use crate::store::Store;
use crate::store::memory::PAGE_BOOKKEEPING_BYTES;
use crate::store::memory::cut::{Cut, PAGE_BYTES};
use crate::store::memory::item::{Layout, chunks_for};
use crate::store::wheel::WHEEL_BYTES_PER_PAGE;

/// How many moves before its own an item's place in the index is prefetched.
const MOVE_LEAD: usize = 8;
/// The cost of a system call that unmaps memory.
const RELEASE_WORK: u64 = 50;

impl Store {
    /// Does a bounded amount of the work that no request waits for.
    pub fn maintain(&mut self) {
        let stop_at = self.work + MAINTENANCE_WORK;
        while self.work < stop_at && self.is_over_limit() && self.shrink() {}
        // Expiry gets at least one step, so that it never starves.
        while self.expire_a_few().is_some() && self.work < stop_at {}
        if self.census.bytes < self.settings.memory_bytes / 2
            && self.available_pages() > self.allowed_pages() / 4
        {
            self.index.loosen();
        }
        while self.work < stop_at && self.index.shrink(&mut self.work) {}
    }

    /// The uptime at which [`Store::maintain`] has something to do. It may have passed.
    pub fn next_maintenance_ms(&self) -> Option<u64> {
        let can_shrink = self.settings.evicts || self.memory.has_a_page_to_spare();
        if self.index.can_shrink() || (self.is_over_limit() && can_shrink) {
            return Some(0);
        }
        let flush_tick = Some(self.flush_at).filter(|&at| at != Deadline::NEVER).map(|at| at.0);
        self.wheel.next_tick().into_iter().chain(flush_tick).min().map(|tick| tick * TICK_MS)
    }

    /// The pages that the limit leaves beside the index and the eviction data.
    pub(in crate::store) fn allowed_pages(&self) -> usize {
        let other_bytes = self.index.bytes() + self.policy.ghosts.bytes();
        (self.settings.memory_bytes + self.borrowed_bytes()).saturating_sub(other_bytes)
            / (PAGE_BYTES + PAGE_BOOKKEEPING_BYTES + WHEEL_BYTES_PER_PAGE)
    }

    /// The index has grown, or the limit was lowered.
    fn is_over_limit(&self) -> bool {
        self.memory.resident_pages() > self.allowed_pages().max(1)
    }

    fn available_pages(&self) -> usize {
        self.memory.spare_pages()
            + self.allowed_pages().saturating_sub(self.memory.resident_pages())
    }

    /// For the layout's slot, and for a new chain if it has one.
    #[inline]
    pub(in crate::store) fn has_room(&self, layout: &Layout) -> bool {
        if !layout.is_chained() && self.memory.free_slots(layout.cut) > 0 {
            return true;
        }
        let [large, medium, small] = chunks_for(layout.chained_bytes);
        self.has_room_for(&[large, medium, small, (layout.cut, 1)])
    }

    fn has_room_for(&self, slots: &[(Cut, usize)]) -> bool {
        let pages_for = |&(cut, count): &(Cut, usize)| {
            count.saturating_sub(self.memory.free_slots(cut)).div_ceil(cut.slots_per_page())
        };
        let pages: usize = slots.iter().map(pages_for).sum();
        pages == 0 || self.available_pages() >= pages
    }

    #[inline]
    pub(in crate::store) fn make_room(&mut self, layout: &Layout) -> bool {
        self.reclaim_until(|store| store.has_room(layout))
    }

    /// For so many slots of each cut.
    pub(in crate::store) fn make_room_for(&mut self, slots: &[(Cut, usize)]) -> bool {
        self.reclaim_until(|store| store.has_room_for(slots))
    }

    /// Like [`Store::make_room`], but it looks at no item.
    #[inline]
    pub(in crate::store) fn squeeze_in(&mut self, layout: &Layout) -> bool {
        while !self.has_room(layout) {
            self.index.tighten();
            if !self.index.shrink(&mut self.work) {
                return false;
            }
        }
        true
    }

    #[inline]
    fn reclaim_until(&mut self, is_enough: impl Fn(&Store) -> bool) -> bool {
        while !is_enough(self) {
            if !self.reclaim() {
                return false;
            }
        }
        true
    }

    /// One small step towards a free slot or page. False if none can be made.
    fn reclaim(&mut self) -> bool {
        self.index.tighten();
        (self.index.has_retired_shards() && self.index.shrink(&mut self.work))
            || self.empty_a_page()
            || self.expire_a_few().is_some_and(|expired| expired > 0)
            || (self.is_over_allowance() && self.give_up_a_transfer())
            || self.evict_a_few()
            // It takes many steps to free a shard, so that is left to maintenance if it can be.
            || self.index.shrink(&mut self.work)
            || (self.census.items == 0 && self.give_up_a_transfer())
    }

    fn shrink(&mut self) -> bool {
        if self.memory.release_a_page() {
            self.work += RELEASE_WORK;
            return true;
        }
        self.index.shrink(&mut self.work) || self.reclaim()
    }

    /// Moves the contents of one page into the free slots of its cut.
    fn empty_a_page(&mut self) -> bool {
        let Some(page) = self.memory.begin_emptying_a_page() else { return false };
        let mut handles = std::mem::take(&mut self.handles);
        handles.extend(self.memory.taken_in(page));
        self.work += 10 + 3 * handles.len() as u64;
        self.events.slots_moved += handles.len() as u64;
        self.events.pages_emptied += 1;
        for (position, &old) in handles.iter().enumerate() {
            let cut = self.memory.cut_of(old);
            if let Some(&later) = handles.get(position + MOVE_LEAD).filter(|_| !cut.holds_chunks())
            {
                self.index.prefetch(self.hash_of(later));
            }
            // From the old slot, as reading the new one would wait for the copy to land.
            let hash = (!cut.holds_chunks()).then(|| self.hash_of(old));
            let new = self.memory.take(cut);
            self.memory.copy_slot(old, new);
            if let Some(hash) = hash {
                self.memory.rejoin_chain(new);
                self.index.replace(hash, old, new);
                self.file(new, self.memory.header(old).deadline());
            } else {
                self.follow_chunk(old, new);
            }
        }
        handles.clear();
        self.handles = handles;
        self.memory.add_spare(page);
        true
    }
}
