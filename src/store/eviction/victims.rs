//! Evicts the least useful of a random sample of items, and their neighbours that are no better.
//!
//! Each sample costs a cache miss. But items that were stored together often become useless
//! together, and slots that are freed together are filled together again.

use arrayvec::ArrayVec;

use crate::common::time::Deadline;
use crate::limits::{EVICTION_SAMPLES, EVICTION_VICTIMS};
use crate::store::index::hashing::Hash;
use crate::store::memory::cut::PAGE_BYTES;
use crate::store::{Handle, Mark, Store};

/// Slots in a row that are looked at when two of them deserve to go.
const BLOCK_SLOTS: usize = 8;

type Victims = ArrayVec<Handle, { EVICTION_VICTIMS * BLOCK_SLOTS }>;

impl Store {
    /// Removes the least useful of a sample: expired items if it has any, or else live ones.
    pub(super) fn evict_a_few(&mut self) -> bool {
        if self.census.items == 0 {
            return false;
        }
        let victims = self.choose_victims();
        let has_expired =
            |store: &Store, handle| store.item(handle).deadline().has_passed(store.now);
        let only_expired = has_expired(self, victims[0]);
        if !only_expired && !self.settings.evicts {
            return false;
        }
        let mut hashes = ArrayVec::<Hash, { EVICTION_VICTIMS * BLOCK_SLOTS }>::new();
        // A few large items are already a fair part of a small cache.
        let mut bytes_left = (self.census.bytes / 1024).min(PAGE_BYTES);
        for &handle in &victims {
            let hash = self.hash_of(handle);
            self.index.prefetch(hash);
            self.policy.ghosts.prefetch(hash);
            hashes.push(hash);
            let Some(left) = bytes_left.checked_sub(self.item(handle).size_bytes()) else { break };
            bytes_left = left;
        }
        for (&handle, &hash) in victims.iter().zip(&hashes) {
            if !self.memory.is_taken(handle) {
                continue;
            } else if has_expired(self, handle) {
                self.remove_expired(handle, hash);
            } else if !only_expired {
                self.evict(handle, hash);
            }
        }
        true
    }

    /// At least one item, and the least useful of the sample first. One may be there twice.
    fn choose_victims(&mut self) -> Victims {
        let mut sample = self.ranked_sample();
        sample.select_nth_unstable_by(EVICTION_VICTIMS, |a, b| b.cmp(a));
        let worst = &mut sample[..EVICTION_VICTIMS];
        for &ranked in &*worst {
            // For its key, and because its slot is about to be written again.
            self.memory.prefetch_slot(Handle(ranked as u32));
            self.memory.prefetch_start(Handle(ranked as u32 ^ 1));
        }
        worst.sort_unstable_by(|a, b| b.cmp(a));
        // Where most items are useful, a sample holds fewer that deserve to go.
        let uselessness = |ranked: u64| f32::from_bits((ranked >> 32) as u32);
        let least = uselessness(worst[2]) / 2.0;
        let worst = &worst[..worst.partition_point(|&ranked| uselessness(ranked) >= least)];
        let bar = uselessness(worst[worst.len() - 1]);
        let deserves_to_go = |slot| self.uselessness_of(slot) >= bar;
        let blocks: ArrayVec<_, EVICTION_VICTIMS> = (worst.iter())
            .map(|&ranked| {
                let handle = Handle(ranked as u32);
                let is_alone = !self.memory.taken_around(handle, 2).all(deserves_to_go);
                let slots = if is_alone { 1 } else { BLOCK_SLOTS };
                self.memory.prefetch_around(handle, slots);
                (handle, slots)
            })
            .collect();
        let mut victims = Victims::new();
        for (handle, slots) in blocks {
            let others = self.memory.taken_around(handle, slots).filter(|&slot| slot != handle);
            victims.push(handle);
            victims.extend(others.filter(|&slot| deserves_to_go(slot)));
        }
        self.work += victims.len() as u64 / 2;
        victims
    }

    #[inline(always)]
    fn uselessness_of(&self, handle: Handle) -> f32 {
        let item = self.memory.item(handle);
        match item.deadline().has_passed(self.now) {
            true => f32::INFINITY,
            false => self.policy.uselessness(&item),
        }
    }

    /// Random items, each as its uselessness above its handle, so that they sort as integers.
    fn ranked_sample(&mut self) -> [u64; EVICTION_SAMPLES] {
        self.work += EVICTION_SAMPLES as u64 / 4;
        let mut slots = [Handle::NONE; EVICTION_SAMPLES];
        // Each cut gives samples in proportion to its items.
        let (mut taken, mut credit) = (0, self.random.usize(..self.census.items));
        for cut in self.memory.item_cuts_in_use() {
            credit += self.memory.taken_slots(cut) * EVICTION_SAMPLES;
            while credit >= self.census.items {
                credit -= self.census.items;
                slots[taken] = self.memory.random_slot(cut, self.random.u64(..));
                self.memory.prefetch_start(slots[taken]);
                taken += 1;
            }
        }
        slots.map(|slot| {
            let handle =
                if self.memory.is_taken(slot) { slot } else { self.memory.taken_after(slot) };
            self.policy.note_sample(&self.memory.item(handle));
            let uselessness = self.uselessness_of(handle);
            u64::from(uselessness.to_bits()) << 32 | u64::from(handle.0)
        })
    }

    fn evict(&mut self, handle: Handle, hash: Hash) {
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
