//! Getting memory back: by expiry, by packing pages and the index, and last by eviction.

use arrayvec::ArrayVec;

use super::eviction::{Need, Rank};
use super::expiry::HEADERS_PER_WORK;
use super::index::hashing::Hash;
use super::memory::PAGE_BOOKKEEPING_BYTES;
use super::memory::item::{Layout, chunks_for};
use super::memory::sizes::{PAGE_BYTES, SlotSize};
use super::wheel::WHEEL_BYTES_PER_PAGE;
use super::{Handle, Mark, Store};
use crate::common::operation::Refusal;
use crate::common::probe::{self, Event, Rare, scale};
use crate::common::time::{Deadline, TICK_MS};
use crate::limits::{ITEMS_AHEAD, MIB, VICTIMS_AHEAD, VICTIMS_AT_ONCE};

/// How many moves before its own an item's place in the index is prefetched.
const MOVE_LEAD: usize = 8;
/// The slots that one step moves out of a page.
const MOVES_AT_ONCE: usize = 128;
/// The cost of a system call that unmaps memory.
const RELEASE_WORK: u64 = 50;

/// The pages that requests may take beyond the limit, while later turns free as many. One page can
/// cost thousands of evictions.
pub(super) const OVERDRAFT_PAGES: usize = 16;
/// Room that is kept ready takes at most this part of the memory limit.
const LIMIT_BYTES_PER_BYTE_AHEAD: usize = 1024;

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
            && self.available_pages(0) > self.allowed_pages() / 4
        {
            self.index.loosen();
        }
        while self.work < stop_at && self.index.shrink(&mut self.work) {}
        while self.cut_back_some_ages() && self.work < stop_at {}
        self.expected = self.expected.filter(|layout| self.prepare_for(layout));
    }

    /// Whether room is being made ahead. Then [`Store::maintain`] is best called right after replies
    /// have gone out, when the next request is furthest away.
    #[inline]
    pub fn is_preparing(&self) -> bool {
        self.expected.is_some()
    }

    /// The uptime at which [`Store::maintain`] has something to do. It may have passed.
    pub fn next_maintenance_ms(&self) -> Option<u64> {
        if self.expected.is_some_and(|layout| self.runs_low(&layout))
            || self.index.can_shrink()
            || self.evictor.ages.is_a_visit_due()
        {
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

    /// How far a load may go beyond a limit. Without eviction nothing may be lost, but in another
    /// order the same items can take more room.
    pub(super) fn leeway_bytes(&self, limit_bytes: usize) -> usize {
        (4 * MIB + limit_bytes / 64).min(self.memory.reach_bytes().saturating_sub(limit_bytes))
    }

    /// Whether there is room for the layout's slot, and for a new chain if it has one.
    #[inline]
    pub(super) fn has_room(&self, layout: &Layout, extra_pages: usize) -> bool {
        (!layout.is_chained() && self.memory.free_slots(layout.slot_size) > 0)
            || self.has_room_for(&slots_for(layout.slot_size, layout.chained_bytes), extra_pages)
    }

    /// Makes room for so many slots of each size, the largest chunks first. False if it cannot.
    pub(super) fn make_room_for(&mut self, slots: &[(SlotSize, usize)]) -> bool {
        self.make_room(slots, &mut self.need_of(slots), 0)
    }

    /// Makes room for a write of this layout, without evicting `spared`. Returns where that is then.
    pub(super) fn make_room_beside(
        &mut self,
        spared: Handle,
        layout: &Layout,
        slots: &[(SlotSize, usize)],
    ) -> Result<Handle, Refusal> {
        let mut need = self.need_of(slots);
        need.spared = spared;
        if !self.make_room(slots, &mut need, 0) {
            probe::note(|| Event::NoRoom);
            self.events.of_mut(layout.class()).out_of_memory += 1;
            return Err(Refusal::OutOfMemory);
        }
        Ok(need.spared)
    }

    /// Works until the slots fit into the limit and `extra_pages`. What takes more than a visit's
    /// work is left to maintenance, and meanwhile the store is a few pages over its limit.
    pub(super) fn make_room(
        &mut self,
        slots: &[(SlotSize, usize)],
        need: &mut Need,
        extra_pages: usize,
    ) -> bool {
        let stop_at = self.work + scale().visit_work;
        while !self.has_room_for(slots, extra_pages) {
            if self.work >= stop_at
                && self.settings.evicts
                && self.has_room_for(slots, OVERDRAFT_PAGES)
            {
                probe::meet(Rare::PageOverdrawn);
                break;
            } else if !self.reclaim(need, Pace::Now) {
                return false;
            }
        }
        true
    }

    /// Makes room for a layout without looking at any item.
    #[inline]
    pub(super) fn squeeze_in(&mut self, layout: &Layout, extra_pages: usize) -> bool {
        while !self.has_room(layout, extra_pages) {
            self.index.tighten();
            if !self.index.shrink(&mut self.work) {
                return false;
            }
        }
        true
    }

    fn need_of(&self, slots: &[(SlotSize, usize)]) -> Need {
        Need::of(slots, if self.settings.evicts { Rank::FRESH } else { Rank::EXPIRED })
    }

    /// True after the index has grown, a page was overdrawn, or the limit was lowered.
    fn is_over_limit(&self) -> bool {
        self.memory.resident_pages() > self.allowed_pages().max(1)
    }

    fn available_pages(&self, extra_pages: usize) -> usize {
        self.memory.spare_pages()
            + (self.allowed_pages() + extra_pages).saturating_sub(self.memory.resident_pages())
    }

    fn has_room_for(&self, slots: &[(SlotSize, usize)], extra_pages: usize) -> bool {
        let pages_for = |&(size, count): &(SlotSize, usize)| match count
            .saturating_sub(self.memory.free_slots(size))
        {
            0 => 0,
            missing => missing.div_ceil(size.slots_per_page()),
        };
        let pages: usize = slots.iter().map(pages_for).sum();
        pages == 0 || self.available_pages(extra_pages) >= pages
    }

    /// Whether so little room is ready that one step after each request may not be enough.
    fn runs_low(&self, layout: &Layout) -> bool {
        let slots = slots_for(layout.slot_size, layout.chained_bytes);
        slots.iter().any(|&(size, count)| self.memory.free_slots(size) < count * ITEMS_AHEAD / 4)
    }

    /// Takes one step, so that more such items will meet neither an eviction nor a page fault. True if
    /// another should follow.
    fn prepare_for(&mut self, layout: &Layout) -> bool {
        // A size that is seldom stored has time to spare, and would leave the room unused.
        let items = (ITEMS_AHEAD * self.memory.taken_slots(layout.slot_size))
            .div_ceil(self.census.items.max(1))
            .min(self.settings.memory_bytes / LIMIT_BYTES_PER_BYTE_AHEAD / layout.size_bytes());
        let slots = slots_for(layout.slot_size, layout.chained_bytes)
            .map(|(size, count)| (size, count * items.max(1)));
        if !self.has_room_for(&slots, 0) {
            return self.settings.evicts && self.reclaim(&mut self.need_of(&slots), Pace::Ahead);
        }
        self.memory.resident_pages() < self.allowed_pages() && self.memory.fault_in_ahead()
    }

    /// Takes one small step towards a free page or a needed slot. False if none can be taken.
    fn reclaim(&mut self, need: &mut Need, pace: Pace) -> bool {
        self.index.tighten();
        (self.index.has_retired_shards() && self.index.shrink(&mut self.work))
            || self.pack_a_few(&mut need.spared)
            || self.expire_a_few().is_some_and(|expired| expired > 0)
            || self.evict_a_few(need, pace)
            // It takes many steps to free a shard, so that is left to maintenance if it can be.
            || self.index.shrink(&mut self.work)
    }

    fn shrink(&mut self) -> bool {
        if self.memory.release_a_page() {
            self.work += RELEASE_WORK;
            return true;
        }
        self.index.shrink(&mut self.work) || self.reclaim(&mut self.need_of(&[]), Pace::Now)
    }

    /// Either finds candidates, or removes some of them.
    fn evict_a_few(&mut self, need: &Need, pace: Pace) -> bool {
        let Store { evictor, memory, work, .. } = self;
        if !evictor.has_candidates() {
            return (pace == Pace::Ahead && evictor.prefetch_sample(memory, need))
                || evictor.choose(memory, need, self.now, work);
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
            match self.evictor.take_candidate(&self.memory, need, self.now).zip(hash) {
                Some(((handle, Rank::EXPIRED), hash)) => self.remove_expired(handle, hash),
                Some(((handle, rank), hash)) => self.evict(handle, hash, rank),
                None => {}
            }
            if self.census.bytes < least_bytes {
                break;
            }
        }
        true
    }

    fn evict(&mut self, handle: Handle, hash: Hash, rank: Rank) {
        // It is about to be written again.
        self.memory.prefetch_slot(handle);
        let item = self.memory.item(handle);
        probe::note(|| Event::Evicted { key: item.key().into(), as_fresh: rank.is_fresh() });
        self.events.evicted_fresh += u64::from(rank.is_alarming());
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

    /// Empties a part of one page into the free slots of its size. False if no page can be spared.
    pub(super) fn pack_a_few(&mut self, spared: &mut Handle) -> bool {
        let Some(page) = self.memory.page_to_empty() else { return false };
        let handles: ArrayVec<_, MOVES_AT_ONCE> =
            self.memory.taken_in(page).take(MOVES_AT_ONCE).collect();
        let spare_pages = self.memory.spare_pages();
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
            let (hash, header) = (self.hash_of(old), self.memory.header(old));
            let (deadline, epoch) = (header.deadline(), header.epoch());
            let new = self.memory.move_slot(old);
            self.index.replace(hash, old, new);
            self.file(new, deadline);
            // It may have gone to a page that has had its visit.
            if let Some(epoch) = self.evictor.ages.cut_back(epoch) {
                self.memory.header_mut(new).set_epoch(epoch);
            }
            if *spared == old {
                *spared = new;
            }
        }
        self.work += 10 + 3 * handles.len() as u64;
        self.events.slots_moved += handles.len() as u64;
        self.events.pages_emptied += (self.memory.spare_pages() - spare_pages) as u64;
        true
    }

    /// Visits one page, so that its items' ages do not wrap around. False if none is due.
    fn cut_back_some_ages(&mut self) -> bool {
        let Store { evictor, memory, handles, work, .. } = self;
        let Some(page) = evictor.ages.next_page_to_visit() else { return false };
        handles.extend(memory.items_in_page(page));
        *work += 1 + (handles.len() / HEADERS_PER_WORK) as u64;
        for handle in handles.drain(..) {
            let mut header = memory.header_mut(handle);
            if let Some(epoch) = evictor.ages.cut_back(header.epoch()) {
                header.set_epoch(epoch);
            }
        }
        true
    }
}
