//! What the store tells about its memory.

use super::counts::{Census, Events};
use super::eviction::reserves::Account;
use super::memory::sizes::{PAGE_BYTES, SlotSize};
use super::{Class, Store};

/// One class's memory. A large value counts whole in its class, with the slot that holds its key.
pub struct ClassUsage {
    pub pages: usize,
    /// The widest slots in use. Large values are counted in units of the smallest chunk.
    pub slot_bytes: usize,
    pub used_slots: usize,
    pub free_slots: usize,
}

impl ClassUsage {
    pub fn slots_per_page(&self) -> usize {
        PAGE_BYTES / self.slot_bytes
    }
}

impl Store {
    pub fn census(&self) -> &Census {
        &self.census
    }

    pub fn events(&self) -> &Events {
        &self.events
    }

    pub fn reset_events(&mut self) {
        self.events = Events::default();
        self.evictor.reserves.reset_evictions();
    }

    pub fn reserves(&self) -> &[Account] {
        self.evictor.reserves.accounts()
    }

    /// The growth that has counted towards the ages of items.
    pub fn stored_bytes(&self) -> u64 {
        self.evictor.ages.grown_bytes()
    }

    /// For how long an unused item is safe from eviction, at the present rate of growth.
    pub fn fresh_secs(&self) -> u64 {
        self.evictor.ages.fresh_secs(self.evictor.reserves.open_bytes(), self.now)
    }

    pub fn index_bytes(&self) -> usize {
        self.index.bytes()
    }

    pub fn resident_page_bytes(&self) -> usize {
        self.memory.resident_pages() * PAGE_BYTES
    }

    pub fn spare_pages(&self) -> usize {
        self.memory.spare_pages()
    }

    pub fn usage_of(&self, class: Class) -> ClassUsage {
        let (memory, (items, _)) = (&self.memory, self.census.of(class));
        let pages = class.sizes().map(|size| memory.pages_of(size)).sum();
        if class != Class::LARGE {
            let widest = class.sizes().find(|&size| memory.pages_of(size) > 0);
            let slot_bytes = widest.map_or(class.slot_bytes(), SlotSize::bytes);
            let free_slots = class.sizes().map(|size| memory.free_slots(size)).sum();
            return ClassUsage { pages, slot_bytes, used_slots: items, free_slots };
        }
        let slot_bytes = class.slot_bytes();
        let chunk_bytes: usize =
            class.sizes().map(|size| memory.taken_slots(size) * size.bytes()).sum();
        let used_slots = (chunk_bytes + self.census.large_slot_bytes).div_ceil(slot_bytes);
        let free_slots = (pages * PAGE_BYTES - chunk_bytes) / slot_bytes;
        ClassUsage { pages, slot_bytes, used_slots, free_slots }
    }

    /// For each class, the longest idle time in a sample, as no list keeps items in order.
    pub fn sampled_idle_secs(&self) -> impl Fn(Class) -> u64 + use<> {
        let spread = self.memory.item_sizes_in_use().map(|size| self.memory.pages_in(size));
        let spread = spread.flat_map(|pages| pages.iter().step_by(pages.len() / 8 + 1));
        let mut longest = [0; super::memory::class::CLASSES];
        for item in
            spread.flat_map(|&page| self.memory.taken_in(page).take(2)).map(|it| self.item(it))
        {
            let longest = &mut longest[item.class().index()];
            *longest = item.idle_secs(self.now).max(*longest);
        }
        move |class| longest[class.index()]
    }
}
