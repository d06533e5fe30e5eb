//! Items picked at random.

use arrayvec::ArrayVec;

use super::handle::Handle;
use super::header::HEADER_BYTES;
use super::pages::Memory;
use super::sizes::SlotSize;
use crate::limits::EVICTION_SAMPLES;

const SAMPLES_PER_WORK: usize = 4;
/// Most of a long chain's links are in the page table.
const LINKS_PER_WORK: usize = 8;
/// A walk of more links leaves shortcuts behind.
const SHORT_WALK_LINKS: usize = 16;

pub type Sample = ArrayVec<Handle, EVICTION_SAMPLES>;

#[derive(Clone, Copy)]
pub enum Among {
    /// Items with a slot or a chunk of this size. If it is not in use, the sample is empty.
    Size(SlotSize),
    /// The first `even` are any item with the same odds. The others are picked by their memory, so
    /// that no size can hide among more numerous ones.
    All { even: usize },
}

impl Memory {
    /// A random chunk stands for its item. One that is in flight is left out.
    pub fn random_items(
        &mut self,
        among: Among,
        random: &mut fastrand::Rng,
        work: &mut u64,
    ) -> Sample {
        *work += (EVICTION_SAMPLES / SAMPLES_PER_WORK) as u64;
        let mut sample = self.random_slots(among, random);
        self.prefetch_headers(&sample);
        for slot in &mut sample {
            if !self.is_whole_page(*slot) && !self.is_taken(*slot) {
                *slot = self.taken_after(*slot);
            }
        }
        if self.has_chunks() {
            sample.retain(|&mut slot| !self.is_chunk(slot) || !self.is_in_flight(slot));
            *work += (self.follow_to_items(&mut sample) / LINKS_PER_WORK) as u64;
        }
        sample
    }

    /// The slots that [`Memory::random_items`] starts from. It reads none of them.
    pub fn random_slots(&self, among: Among, random: &mut fastrand::Rng) -> Sample {
        let mut sample = Sample::new();
        match among {
            Among::Size(size) if self.pages_of(size) == 0 => {}
            Among::Size(size) => {
                sample.extend((0..EVICTION_SAMPLES).map(|_| self.random_slot(size, random.u64(..))))
            }
            Among::All { even } => {
                let items_of =
                    |size: SlotSize| if size.holds_chunks() { 0 } else { self.taken_slots(size) };
                self.add_random_slots(&mut sample, even, items_of, random);
                let pages_of = |size| self.pages_of(size);
                self.add_random_slots(&mut sample, EVICTION_SAMPLES - even, pages_of, random);
            }
        }
        sample
    }

    /// Adds `count` random slots, of which each slot size gives its share by `weight`.
    #[inline(always)]
    fn add_random_slots(
        &self,
        sample: &mut Sample,
        count: usize,
        weight: impl Fn(SlotSize) -> usize,
        random: &mut fastrand::Rng,
    ) {
        let total = self.sizes_in_use().iter().map(|&size| weight(size)).sum::<usize>().max(1);
        let mut credit = random.usize(..total);
        for &size in self.sizes_in_use() {
            credit += weight(size) * count;
            while credit >= total {
                credit -= total;
                sample.push(self.random_slot(size, random.u64(..)));
            }
        }
    }

    /// Walks all chains in step, so that their misses overlap. Returns the links followed.
    fn follow_to_items(&mut self, slots: &mut Sample) -> usize {
        let mut walks: ArrayVec<_, EVICTION_SAMPLES> =
            slots.iter_mut().filter(|slot| self.is_chunk(**slot)).collect();
        let (mut links, mut rounds) = (0, 0);
        while !walks.is_empty() {
            (links, rounds) = (links + walks.len(), rounds + 1);
            walks.retain(|slot| {
                if rounds > SHORT_WALK_LINKS && self.is_whole_page(**slot) {
                    links += self.lay_shortcuts(**slot);
                }
                **slot = self.towards_item(**slot);
                self.prefetch_headers(&[**slot]);
                self.is_chunk(**slot)
            });
        }
        links
    }

    /// Starts loading each slot's header. A chunk that is a whole page has its own elsewhere.
    #[inline(always)]
    pub fn prefetch_headers(&self, slots: &[Handle]) {
        let shared = slots.iter().filter(|&&slot| !self.is_whole_page(slot));
        for start in shared.map(|&slot| self.offset(slot)) {
            // The key's first byte tells whether it may have a reserve.
            self.arena.prefetch(start);
            self.arena.prefetch(start + HEADER_BYTES);
        }
    }
}
