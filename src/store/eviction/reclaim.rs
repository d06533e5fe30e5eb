//! Getting memory back: by expiry, by packing a class's pages, and last by eviction.

use arrayvec::ArrayVec;

use crate::limits::{EVICTION_SAMPLES, EVICTION_VICTIMS, MAINTENANCE_WORK};
use crate::store::memory::PAGE_BOOKKEEPING_BYTES;
use crate::store::memory::class::{Class, PAGE_BYTES};
use crate::store::memory::item::{Layout, chunks_for};
use crate::store::{Handle, Mark, Store};
use crate::time::{Deadline, TICK_MS};

/// Wheel entries looked at before a write turns to live items.
const EXPIRY_STEP_ITEMS: usize = 16;
/// How many moves before its own an item's place in the index is prefetched.
const MOVE_LEAD: usize = 8;
/// The cost of a system call that unmaps memory.
const RELEASE_WORK: u64 = 50;

impl Store {
    /// Does a bounded amount of the work that no request waits for.
    pub fn maintain(&mut self) {
        let stop_at = self.work + MAINTENANCE_WORK;
        while self.work < stop_at && self.is_over_limit() && self.shrink() {}
        // Each kind of work gets at least one step, so that none starves.
        while self.expire_a_few().is_some() && self.work < stop_at {}
        while self.index.has_retired_shards() {
            self.index.free_a_retired_shard();
            self.work += 4 * RELEASE_WORK;
            if self.work >= stop_at {
                break;
            }
        }
    }

    /// The uptime at which [`Store::maintain`] has something to do. It may have passed.
    pub fn next_maintenance_ms(&self) -> Option<u64> {
        let can_shrink = self.settings.evicts || self.memory.has_a_page_to_spare();
        if self.index.has_retired_shards() || (self.is_over_limit() && can_shrink) {
            return Some(0);
        }
        let flush_tick = Some(self.flush_at).filter(|&at| at != Deadline::NEVER).map(|at| at.0);
        self.wheel.next_tick().into_iter().chain(flush_tick).min().map(|tick| tick * TICK_MS)
    }

    /// The pages that the limit leaves beside the index and the eviction data.
    pub(in crate::store) fn allowed_pages(&self) -> usize {
        let other_bytes = self.index.bytes() + self.policy.ghosts.bytes();
        (self.settings.memory_bytes + self.borrowed_bytes()).saturating_sub(other_bytes)
            / (PAGE_BYTES + PAGE_BOOKKEEPING_BYTES)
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
        if !layout.is_chained() && self.memory.free_slots(layout.class) > 0 {
            return true;
        }
        let [large, medium, small] = chunks_for(layout.chained_bytes);
        self.has_room_for(&[large, medium, small, (layout.class, 1)])
    }

    fn has_room_for(&self, slots: &[(Class, usize)]) -> bool {
        let pages_for = |&(class, count): &(Class, usize)| {
            count.saturating_sub(self.memory.free_slots(class)).div_ceil(class.slots_per_page())
        };
        let pages: usize = slots.iter().map(pages_for).sum();
        pages == 0 || self.available_pages() >= pages
    }

    #[inline]
    pub(in crate::store) fn make_room(&mut self, layout: &Layout) -> bool {
        self.reclaim_until(|store| store.has_room(layout))
    }

    /// For so many slots of each class.
    pub(in crate::store) fn make_room_for(&mut self, slots: &[(Class, usize)]) -> bool {
        self.reclaim_until(|store| store.has_room_for(slots))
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
        if self.index.has_retired_shards() {
            self.index.free_a_retired_shard();
            self.work += 4 * RELEASE_WORK;
            return true;
        }
        self.empty_a_page()
            || self.expire_a_few().is_some_and(|expired| expired > 0)
            || (self.is_over_allowance() && self.give_up_a_transfer())
            || self.evict_a_few()
            || (self.census.items == 0 && self.give_up_a_transfer())
    }

    fn shrink(&mut self) -> bool {
        if self.memory.release_a_page() {
            self.work += RELEASE_WORK;
            return true;
        }
        self.reclaim()
    }

    /// The number of items that expired, or none if the wheel had nothing due.
    fn expire_a_few(&mut self) -> Option<usize> {
        let mut expired = None;
        for _ in 0..EXPIRY_STEP_ITEMS {
            let Some(handle) = self.wheel.next_due(&mut self.memory, self.now.tick()) else {
                break;
            };
            let count = expired.get_or_insert(0);
            if self.memory.header(handle).deadline().has_passed(self.now) {
                self.remove_expired(handle, self.hash_of(handle));
                *count += 1;
            } else {
                self.wheel.remove(&mut self.memory, handle);
                self.wheel.insert(&mut self.memory, handle);
            }
            self.work += 1;
        }
        expired
    }

    /// Moves the contents of one page into the free slots of its class.
    fn empty_a_page(&mut self) -> bool {
        let Some(page) = self.memory.begin_emptying_a_page() else { return false };
        let mut handles = std::mem::take(&mut self.handles);
        handles.extend(self.memory.taken_in(page));
        self.work += 10 + 3 * handles.len() as u64;
        self.events.slots_moved += handles.len() as u64;
        self.events.pages_emptied += 1;
        for (position, &old) in handles.iter().enumerate() {
            let class = self.memory.class_of(old);
            if let Some(&later) =
                handles.get(position + MOVE_LEAD).filter(|_| !class.holds_chunks())
            {
                self.index.prefetch(self.hash_of(later));
            }
            // From the old slot, as reading the new one would wait for the copy to land.
            let hash = (!class.holds_chunks()).then(|| self.hash_of(old));
            let new = self.memory.take(class);
            self.memory.copy_slot(old, new);
            if let Some(hash) = hash {
                self.memory.rejoin_chain(new);
                self.index.replace(hash, old, new);
                self.wheel.rejoin(&mut self.memory, new);
            } else {
                self.follow_chunk(old, new);
            }
        }
        handles.clear();
        self.handles = handles;
        self.memory.add_spare(page);
        true
    }

    /// Removes the least useful of a sample: expired items if it has any, or else live ones.
    fn evict_a_few(&mut self) -> bool {
        if self.census.items == 0 {
            return false;
        }
        let victims = self.choose_victims();
        let has_expired =
            |store: &Store, handle| store.item(handle).deadline().has_passed(store.now);
        let only_expired = has_expired(self, victims[0].0);
        if !only_expired && !self.settings.evicts {
            return false;
        }
        for &(_, hash) in &victims {
            self.index.prefetch(hash);
            self.policy.ghosts.prefetch(hash);
        }
        // A few large items are already a fair part of a small cache.
        let enough_at = self.census.bytes - (self.census.bytes / 1024).min(PAGE_BYTES);
        for (handle, hash) in victims {
            if !self.memory.is_taken(handle) {
                continue;
            } else if has_expired(self, handle) {
                self.remove_expired(handle, hash);
            } else if !only_expired {
                self.evict(handle, hash);
            }
            if self.census.bytes <= enough_at {
                break;
            }
        }
        true
    }

    /// At least one item with its hash, the least useful first. One may be there twice.
    fn choose_victims(&mut self) -> ArrayVec<(Handle, u32), EVICTION_VICTIMS> {
        let mut sample = self.ranked_sample();
        sample.select_nth_unstable_by(EVICTION_VICTIMS, |a, b| b.cmp(a));
        let worst = &mut sample[..EVICTION_VICTIMS];
        // For their keys, and because their slots are about to be written again.
        worst.iter().for_each(|&ranked| self.memory.prefetch_slot(Handle(ranked as u32)));
        worst.sort_unstable_by(|a, b| b.cmp(a));
        // Where most items are useful, a sample holds fewer that deserve to go.
        let uselessness = |ranked: u64| f32::from_bits((ranked >> 32) as u32);
        let bar = uselessness(worst[2]) / 2.0;
        let handles = worst
            .iter()
            .take_while(|&&ranked| uselessness(ranked) >= bar)
            .map(|&ranked| Handle(ranked as u32));
        handles.map(|handle| (handle, self.hash_of(handle))).collect()
    }

    /// Random items, each as its uselessness above its handle, so that they sort as integers.
    fn ranked_sample(&mut self) -> [u64; EVICTION_SAMPLES] {
        self.work += EVICTION_SAMPLES as u64 / 4;
        let mut slots = [Handle::NONE; EVICTION_SAMPLES];
        // Each class gives samples in proportion to its items.
        let (mut taken, mut credit) = (0, self.random.usize(..self.census.items));
        for class in Class::for_items().filter(|&class| self.memory.pages_of(class) > 0) {
            credit += self.memory.taken_slots(class) * EVICTION_SAMPLES;
            while credit >= self.census.items {
                credit -= self.census.items;
                slots[taken] = self.memory.random_slot(class, self.random.u64(..));
                self.memory.prefetch_start(slots[taken]);
                taken += 1;
            }
        }
        let ranking = self.policy.ranking(&self.census, true);
        slots.map(|slot| {
            let handle =
                if self.memory.is_taken(slot) { slot } else { self.memory.taken_after(slot) };
            let item = self.memory.item(handle);
            let has_expired = item.deadline().has_passed(self.now);
            let uselessness = if has_expired { f32::INFINITY } else { ranking.uselessness(&item) };
            u64::from(uselessness.to_bits()) << 32 | u64::from(handle.0)
        })
    }

    fn evict(&mut self, handle: Handle, hash: u32) {
        let item = self.memory.item(handle);
        let events = self.events.of_mut(item.class());
        events.evicted += 1;
        events.evicted_with_ttl += u64::from(item.deadline() != Deadline::NEVER);
        events.evicted_unfetched += u64::from(!item.has(Mark::Fetched));
        events.last_evicted_idle_secs = item.idle_secs(self.now);
        if let Some(log) = &mut self.eviction_log {
            log.add(&item, self.now);
        }
        self.policy.note_eviction(hash, &item);
        self.remove(handle, hash);
    }
}
