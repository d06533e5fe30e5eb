//! Getting memory back: by expiry, by packing pages and the index, and last by eviction.

use arrayvec::ArrayVec;

use super::eviction::Rank;
use super::index::hashing::Hash;
use super::memory::PAGE_BOOKKEEPING_BYTES;
use super::memory::item::{Layout, chunks_for};
use super::memory::sizes::{PAGE_BYTES, SlotSize};
use super::wheel::WHEEL_BYTES_PER_PAGE;
use super::{Handle, Mark, Store};
use crate::common::operation::Refusal;
use crate::common::probe::{self, Event, Rare, scale};
use crate::common::time::{Deadline, TICK_MS};
use crate::limits::{ITEMS_AHEAD, VICTIMS_AHEAD, VICTIMS_AT_ONCE};

/// How many moves before its own an item's place in the index is prefetched.
const MOVE_LEAD: usize = 8;
/// The cost of a system call that unmaps memory.
const RELEASE_WORK: u64 = 50;

/// Room that is kept ready takes at most this part of the memory limit.
const LIMIT_BYTES_PER_BYTE_AHEAD: usize = 1024;

/// After this much work for a whole page, evictions keep to one slot size. Spread over all sizes,
/// it can take thousands.
const PATIENT_WORK: u64 = 1000;

#[derive(Clone, Copy, PartialEq)]
enum Pace {
    Now,
    /// Between requests, in steps of a few microseconds.
    Ahead,
}

/// What a slot and a new chain take.
pub(super) fn slots_for(size: SlotSize, chain_bytes: usize) -> [(SlotSize, usize); 4] {
    let [large, medium, small] = chunks_for(chain_bytes);
    [large, medium, small, (size, 1)]
}

impl Store {
    /// Does a bounded amount of the work that no request waits for.
    pub fn maintain(&mut self) {
        let stop_at = self.work + scale().maintenance_work;
        while self.work < stop_at && self.is_over_limit() {
            if !self.shrink() {
                self.shrink_at_ms = self.now.uptime_ms + TICK_MS;
                break;
            }
        }
        // Expiry gets at least one step, so that it never starves.
        while self.expire_a_few().is_some() && self.work < stop_at {}
        if self.census.bytes < self.settings.memory_bytes / 2
            && self.available_pages() > self.allowed_pages() / 4
        {
            self.index.loosen();
        }
        while self.work < stop_at && self.index.shrink(&mut self.work) {}
        self.expected = self.expected.filter(|layout| self.prepare_for(layout));
    }

    /// Then [`Store::maintain`] is best called right after replies have gone out, when the next
    /// request is furthest away.
    #[inline]
    pub fn is_preparing(&self) -> bool {
        self.expected.is_some()
    }

    /// The uptime at which [`Store::maintain`] has something to do. It may have passed.
    pub fn next_maintenance_ms(&self) -> Option<u64> {
        if self.expected.is_some_and(|layout| self.runs_low(&layout)) || self.index.can_shrink() {
            return Some(0);
        }
        let can_shrink = self.settings.evicts || self.memory.has_a_page_to_spare();
        let shrink_ms = (can_shrink && self.is_over_limit()).then_some(self.shrink_at_ms);
        let flush_tick = Some(self.flush_at).filter(|&at| at != Deadline::NEVER).map(|at| at.0);
        let ticks = self.wheel.next_tick().into_iter().chain(flush_tick);
        ticks.map(|tick| tick * TICK_MS).chain(shrink_ms).min()
    }

    /// The pages that the limit leaves beside the index and the eviction data.
    pub(super) fn allowed_pages(&self) -> usize {
        let other_bytes = self.index.bytes() + self.evictor.bytes();
        self.usable_bytes().saturating_sub(other_bytes)
            / (PAGE_BYTES + PAGE_BOOKKEEPING_BYTES + WHEEL_BYTES_PER_PAGE)
    }

    /// For the layout's slot, and for a new chain if it has one.
    #[inline]
    pub(super) fn has_room(&self, layout: &Layout) -> bool {
        (!layout.is_chained() && self.memory.free_slots(layout.slot_size) > 0)
            || self.has_room_for(&slots_for(layout.slot_size, layout.chained_bytes))
    }

    /// For so many slots of each size.
    pub(super) fn make_room_for(&mut self, slots: &[(SlotSize, usize)]) -> bool {
        let mut needed = slots.iter().filter(|(_, count)| *count > 0).map(|&(size, _)| size);
        let mut wanted =
            needed.next().filter(|size| !size.holds_chunks() && needed.next().is_none());
        let needs_a_page = wanted.is_none_or(|size| self.memory.pages_of(size) == 0);
        let mut patient_until = if needs_a_page { self.work + PATIENT_WORK } else { u64::MAX };
        while !self.has_room_for(slots) {
            if self.work >= patient_until
                && let [next] = *self.evictor.next_candidates(1)
            {
                wanted = Some(self.memory.slot_size_of(next)).filter(|size| !size.holds_chunks());
                patient_until = self.work + PATIENT_WORK;
            }
            if !self.reclaim(wanted, Pace::Now) {
                return false;
            }
        }
        true
    }

    /// The same for an item of this layout, without evicting `spared`. Returns where that is then.
    pub(super) fn make_room_beside(
        &mut self,
        spared: Handle,
        layout: &Layout,
        slots: &[(SlotSize, usize)],
    ) -> Result<Handle, Refusal> {
        self.evictor.spared = spared;
        let has_room = self.make_room_for(slots);
        let spared = std::mem::take(&mut self.evictor.spared);
        if !has_room {
            probe::note(|| Event::NoRoom);
            self.events.of_mut(layout.class()).out_of_memory += 1;
            return Err(Refusal::OutOfMemory);
        }
        Ok(spared)
    }

    /// Makes room for a layout without looking at any item.
    #[inline]
    pub(super) fn squeeze_in(&mut self, layout: &Layout) -> bool {
        while !self.has_room(layout) {
            self.index.tighten();
            if !self.index.shrink(&mut self.work) {
                return false;
            }
        }
        true
    }

    /// The index has grown, or the limit was lowered.
    fn is_over_limit(&self) -> bool {
        self.memory.resident_pages() > self.allowed_pages().max(1)
    }

    fn available_pages(&self) -> usize {
        self.memory.spare_pages()
            + self.allowed_pages().saturating_sub(self.memory.resident_pages())
    }

    fn has_room_for(&self, slots: &[(SlotSize, usize)]) -> bool {
        let pages_for = |&(size, count): &(SlotSize, usize)| match count
            .saturating_sub(self.memory.free_slots(size))
        {
            0 => 0,
            missing => missing.div_ceil(size.slots_per_page()),
        };
        let pages: usize = slots.iter().map(pages_for).sum();
        pages == 0 || self.available_pages() >= pages
    }

    /// Then one step after each request may not be enough.
    fn runs_low(&self, layout: &Layout) -> bool {
        let slots = slots_for(layout.slot_size, layout.chained_bytes);
        slots.iter().any(|&(size, count)| self.memory.free_slots(size) < count * ITEMS_AHEAD / 4)
    }

    /// One step, so that more such items will meet neither an eviction nor a page fault. True if
    /// another should follow.
    fn prepare_for(&mut self, layout: &Layout) -> bool {
        // A size that is seldom stored has time to spare, and would leave the room unused.
        let items = (ITEMS_AHEAD * self.memory.taken_slots(layout.slot_size))
            .div_ceil(self.census.items.max(1))
            .min(self.settings.memory_bytes / LIMIT_BYTES_PER_BYTE_AHEAD / layout.size_bytes());
        let slots = slots_for(layout.slot_size, layout.chained_bytes)
            .map(|(size, count)| (size, count * items.max(1)));
        if !self.has_room_for(&slots) {
            let wanted = Some(layout.slot_size).filter(|_| !layout.is_chained());
            return self.settings.evicts && self.reclaim(wanted, Pace::Ahead);
        }
        self.memory.resident_pages() < self.allowed_pages() && self.memory.fault_in_ahead()
    }

    /// One small step towards a free page, or a slot of the `wanted` size. False if none can be made.
    fn reclaim(&mut self, wanted: Option<SlotSize>, pace: Pace) -> bool {
        self.index.tighten();
        (self.index.has_retired_shards() && self.index.shrink(&mut self.work))
            || self.empty_a_page()
            || self.expire_a_few().is_some_and(|expired| expired > 0)
            || self.evict_a_few(wanted, pace)
            // It takes many steps to free a shard, so that is left to maintenance if it can be.
            || self.index.shrink(&mut self.work)
    }

    fn shrink(&mut self) -> bool {
        if self.memory.release_a_page() {
            self.work += RELEASE_WORK;
            return true;
        }
        self.index.shrink(&mut self.work) || self.reclaim(None, Pace::Now)
    }

    /// Either finds candidates, or removes some of them.
    fn evict_a_few(&mut self, wanted: Option<SlotSize>, pace: Pace) -> bool {
        let Store { evictor, memory, settings, work, .. } = self;
        if !evictor.has_candidates() {
            return (pace == Pace::Ahead && evictor.prefetch_sample(memory, wanted))
                || evictor.choose(memory, wanted, settings.evicts, self.now, work);
        }
        let most = if pace == Pace::Ahead { VICTIMS_AHEAD } else { VICTIMS_AT_ONCE };
        let candidates = self.evictor.next_candidates(most);
        let hash_of = |&slot| self.memory.holds_an_item(slot).then(|| self.hash_of(slot));
        let hashes: ArrayVec<_, VICTIMS_AT_ONCE> = candidates.iter().rev().map(hash_of).collect();
        for &hash in hashes.iter().flatten() {
            self.index.prefetch(hash);
            self.evictor.prefetch(hash);
        }
        // A few large items are already a fair part of a small cache.
        let least_bytes = self.census.bytes - (self.census.bytes / 1024).min(PAGE_BYTES);
        for hash in hashes {
            match self.evictor.take_candidate(&self.memory, self.now).zip(hash) {
                Some(((handle, Rank::EXPIRED), hash)) => self.remove_expired(handle, hash),
                Some(((handle, rank), hash)) => self.evict(handle, hash, rank.is_fresh()),
                None => {}
            }
            if self.census.bytes < least_bytes {
                break;
            }
        }
        true
    }

    fn evict(&mut self, handle: Handle, hash: Hash, as_fresh: bool) {
        // It is about to be written again.
        self.memory.prefetch_slot(handle);
        let item = self.memory.item(handle);
        probe::note(|| Event::Evicted { key: item.key().into(), as_fresh });
        self.events.evicted_fresh += u64::from(as_fresh);
        let events = self.events.of_mut(item.class());
        events.evicted += 1;
        events.evicted_with_ttl += u64::from(item.deadline() != Deadline::NEVER);
        events.evicted_unfetched += u64::from(!item.has(Mark::Fetched));
        events.last_evicted_idle_secs = item.idle_secs(self.now);
        if let Some(log) = &mut self.eviction_log {
            log.add(&item, self.now);
        }
        self.evictor.note_eviction(hash, &item);
        self.remove(handle, hash);
    }

    /// Moves the contents of one page into the free slots of its size.
    fn empty_a_page(&mut self) -> bool {
        let Some(page) = self.memory.begin_emptying_a_page() else { return false };
        let mut handles = std::mem::take(&mut self.handles);
        handles.extend(self.memory.taken_in(page));
        self.work += 10 + 3 * handles.len() as u64;
        self.events.slots_moved += handles.len() as u64;
        self.events.pages_emptied += 1;
        for (position, &old) in handles.iter().enumerate() {
            if self.memory.is_chunk(old) {
                self.memory.move_slot(old);
                continue;
            }
            probe::meet(Rare::ItemMoved);
            if let Some(&later) = handles.get(position + MOVE_LEAD) {
                self.index.prefetch(self.hash_of(later));
            }
            // From the old slot, as reading the new one would wait for the copy to land.
            let (hash, deadline) = (self.hash_of(old), self.memory.header(old).deadline());
            let new = self.memory.move_slot(old);
            self.index.replace(hash, old, new);
            self.file(new, deadline);
            if self.evictor.spared == old {
                self.evictor.spared = new;
            }
        }
        handles.clear();
        self.handles = handles;
        self.memory.add_spare(page);
        true
    }
}
