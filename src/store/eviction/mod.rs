//! Which items leave when memory is needed.
//!
//! No list keeps items in order. The evictor ranks a random sample, and names the highest along
//! with their neighbours that rank no lower: items that were stored together often become useless
//! together. Every victim passes [`Evictor::rank`], which is where the promises are kept.
//!
//! Most samples come from the slot size that needs a slot, as slots freed in others would lie unused.
//! Samples of the whole store move memory between sizes, and teach the policy.

mod age;
mod history;
pub mod log;
mod odds;
mod policy;
mod rank;
pub mod reserves;

use std::io;

use arrayvec::ArrayVec;

use super::Settings;
use super::counts::Census;
use super::index::hashing::Hash;
use super::memory::chain::chunk_capacity;
use super::memory::header::{HEADER_BYTES, Header, Mark};
use super::memory::item::Item;
use super::memory::sample::Among;
use super::memory::sizes::SlotSize;
use super::memory::{Handle, Memory};
use crate::common::time::Now;
use crate::limits::{EVICTION_SAMPLES, EVICTION_VICTIMS, SAMPLES_AHEAD};
pub use age::Extent;
use age::{Ages, FRESH_EPOCHS};
use policy::Policy;
use rank::DOUBLING;
pub use rank::Rank;
use reserves::Reserves;

/// Slots in a row that are looked at when two of them deserve to go.
const BLOCK_SLOTS: usize = 8;
const MAX_CANDIDATES: usize = EVICTION_VICTIMS * BLOCK_SLOTS;
/// So many samples of a survey are any item with the same odds. The others are picked by memory.
const EVEN_SAMPLES: usize = EVICTION_SAMPLES * 7 / 8;
/// So many further draws by memory without an old item show that nearly everything is fresh. Were
/// a tenth of the memory old, that would happen once in a trillion times.
const DRAWS_FOR_PROOF: usize = 4;
/// At least one sample in this many is of the whole store.
const SAMPLES_PER_SURVEY: u8 = 8;

/// The victims of a sample lie this close to its highest. Where most items are useful, they are few.
const VICTIMS_WITHIN: u32 = DOUBLING / 8;
/// A slot size makes its own room while its victims lie this close to those of the whole store.
const OWN_VICTIMS_WITHIN: u32 = 2 * DOUBLING;
/// A value with chunks of this size or more is large: its room could cost hundreds of small items.
const LARGE_CHUNK: SlotSize = SlotSize::CHUNKS[1];

/// What room is being made for, and at whose cost.
#[derive(Clone, Copy)]
pub struct Need {
    /// The slot size whose items are looked at first.
    size: Option<SlotSize>,
    /// The lowest rank that may go.
    least: Rank,
    /// An item that the request needs. Whoever moves it keeps this up to date.
    pub spared: Handle,
}

impl Need {
    /// The need for so many slots of each size, the largest chunks first.
    pub fn of(slots: &[(SlotSize, usize)], least: Rank) -> Need {
        let first = slots.iter().find(|(_, count)| *count > 0).map(|&(size, _)| size);
        let has_own_victims =
            |size: &SlotSize| !size.holds_chunks() || size.bytes() >= LARGE_CHUNK.bytes();
        let size = first.filter(has_own_victims).filter(|_| least < Rank::EXPIRED);
        Need { size, least, spared: Handle::NONE }
    }

    fn is_large(&self) -> bool {
        self.size.is_some_and(SlotSize::holds_chunks)
    }
}

/// A rank above a handle, so that they sort as integers.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Ranked(u64);

impl Ranked {
    fn rank(self) -> Rank {
        Rank((self.0 >> 32) as u32)
    }

    fn handle(self) -> Handle {
        Handle(self.0 as u32)
    }
}

#[derive(Default)]
struct Ranks {
    items: ArrayVec<Ranked, { (1 + DRAWS_FOR_PROOF) * EVICTION_SAMPLES }>,
    highest: Rank,
}

pub struct Evictor {
    pub reserves: Reserves,
    pub ages: Ages,
    policy: Policy,
    random: fastrand::Rng,
    /// Slots that are likely to rank as high as the bar, the next one last. They are only hints.
    candidates: ArrayVec<Handle, MAX_CANDIDATES>,
    bar: Rank,
    /// A running mean of the highest old rank in samples of the whole store.
    usual_highest: Rank,
    /// A running mean of the rank that an eighth of the items reach. A large value needs that many.
    usual_high: Rank,
    samples_until_survey: u8,
    /// The last survey met no old item, and none has come since.
    has_nothing_old: bool,
    /// The parts of the next sample that have been prefetched.
    prefetched: usize,
}

impl Evictor {
    pub fn new(settings: &Settings, least_slot_bytes: usize, now: Now) -> io::Result<Evictor> {
        Ok(Evictor {
            reserves: Reserves::new(&settings.reserves, least_slot_bytes),
            ages: Ages::new(now),
            policy: Policy::new(settings.evictable_bytes())?,
            random: settings.seed.map_or_else(fastrand::Rng::new, fastrand::Rng::with_seed),
            candidates: ArrayVec::new(),
            bar: Rank::EXPIRED,
            usual_highest: Rank::OLD,
            usual_high: Rank::OLD,
            samples_until_survey: 0,
            has_nothing_old: false,
            prefetched: 0,
        })
    }

    pub fn set_limit(&mut self, settings: &Settings) -> io::Result<()> {
        self.policy.history.set_limit(settings.evictable_bytes())?;
        self.reserves.set_limit(settings.memory_bytes);
        Ok(())
    }

    /// The memory of its own tables.
    pub fn bytes(&self) -> usize {
        self.policy.history.bytes()
    }

    pub fn may_have_old_items(&self) -> bool {
        !self.has_nothing_old
    }

    #[inline(always)]
    pub fn is_fresh(&self, item: &Item) -> bool {
        self.ages.since(item.epoch()) <= FRESH_EPOCHS
    }

    /// Ranks items for a snapshot. It gives each the same rank every time.
    pub fn ranks_at_rest(&self, census: &Census, now: Now) -> impl Fn(&Item) -> Rank {
        let waits = self.policy.waits_at_rest(census);
        move |item| Rank::of(item, &self.ages, &waits, now)
    }

    /// Starts loading what a miss, a new item or an eviction with this hash will touch.
    #[inline]
    pub fn prefetch(&self, hash: Hash) {
        self.policy.history.prefetch(hash);
    }

    #[inline(always)]
    pub fn note_use(&mut self, header: &mut Header<&mut [u8; HEADER_BYTES]>, now: Now) {
        let age = self.ages.since(header.epoch());
        let reads = self.policy.note_hit(header.reads(), age, header.has(Mark::Fetched));
        header.set_use(reads, self.ages.epoch(), now.uptime_secs());
    }

    #[inline]
    pub fn note_miss(&mut self, hash: Hash) {
        self.policy.note_miss(hash);
    }

    /// The reads that a key has earned by its misses, and in an earlier life.
    #[inline]
    pub fn take_reads(&mut self, hash: Hash) -> u8 {
        self.policy.history.take(hash).reads
    }

    #[cold]
    pub fn end_epochs(&mut self, epochs: usize, census: &Census) {
        self.policy.end_epochs(epochs, census);
        self.note_old_items();
    }

    /// Returns the epoch for an item that comes from another store.
    #[inline]
    pub fn note_restored(&mut self, bytes: usize, is_fresh: bool) -> u16 {
        self.ages.note_restored(bytes);
        if is_fresh {
            return self.ages.epoch();
        }
        self.note_old_items();
        self.ages.epoch_before(FRESH_EPOCHS + 1)
    }

    #[inline]
    pub fn note_eviction(&mut self, hash: Hash, item: &Item) {
        self.policy.note_eviction(hash, item);
        self.reserves.note_eviction(item.key());
        self.ages.note_evicted(item.size_bytes());
    }

    /// Fresh candidates must not go before items that may have become old since they were chosen.
    fn note_old_items(&mut self) {
        self.has_nothing_old = false;
        if self.bar.is_fresh() {
            self.candidates.clear();
        }
    }

    pub fn has_candidates(&self) -> bool {
        !self.candidates.is_empty()
    }

    /// Up to `most` candidates, the next one last. Some may hold no item any more.
    pub fn next_candidates(&self, most: usize) -> &[Handle] {
        &self.candidates[self.candidates.len().saturating_sub(most)..]
    }

    /// Returns the next candidate if it may go. The caller removes it before it asks again.
    #[inline]
    pub fn take_candidate(
        &mut self,
        memory: &Memory,
        need: &Need,
        now: Now,
    ) -> Option<(Handle, Rank)> {
        let handle = self.candidates.pop().filter(|&handle| memory.holds_an_item(handle))?;
        let rank = self.rank(memory, handle, need, now);
        (rank >= self.bar.max(need.least)).then_some((handle, rank))
    }

    /// Nearly all of a sample's time is its cache misses. This takes a few of them beforehand, and
    /// is false once none is left.
    pub fn prefetch_sample(&mut self, memory: &Memory, need: &Need) -> bool {
        let slots = memory.random_slots(self.among(need), &mut self.random.clone());
        let Some(part) = slots.chunks(SAMPLES_AHEAD).nth(self.prefetched) else { return false };
        memory.prefetch_headers(part);
        self.prefetched += 1;
        true
    }

    fn among(&self, need: &Need) -> Among {
        let size = need.size.filter(|_| self.samples_until_survey > 0);
        size.map_or(Among::All { even: EVEN_SAMPLES }, Among::Size)
    }

    /// Looks for new candidates. False if nothing may go. Otherwise the next candidate may, or else
    /// the next call surveys the whole store.
    pub fn choose(&mut self, memory: &mut Memory, need: &Need, now: Now, work: &mut u64) -> bool {
        let (mut ranks, among) = (Ranks::default(), self.among(need));
        let sample = memory.random_items(among, &mut self.random, work);
        self.add_ranks(&mut ranks, &sample, memory, need, now);
        self.prefetched = 0;
        let least = if let Among::Size(_) = among {
            let usual = if need.is_large() { self.usual_high } else { self.usual_highest };
            let least = usual.less(OWN_VICTIMS_WITHIN);
            if ranks.highest < least {
                self.samples_until_survey = 0;
                return true;
            }
            self.samples_until_survey -= 1;
            least
        } else {
            for _ in 0..DRAWS_FOR_PROOF {
                if need.least < Rank::EXPIRED && ranks.highest.is_fresh() {
                    let more = memory.random_items(Among::All { even: 0 }, &mut self.random, work);
                    self.add_ranks(&mut ranks, &more, memory, need, now);
                }
            }
            self.learn_from_survey(&sample, &mut ranks, memory);
            need.least
        };
        let least = match ranks.highest {
            Rank::EXPIRED => Rank::EXPIRED,
            highest => highest.less(VICTIMS_WITHIN).min(Rank::WORTHLESS).max(least),
        };
        let worst = &mut ranks.items;
        worst.retain(|ranked| ranked.rank() >= least);
        if worst.len() > EVICTION_VICTIMS {
            worst.select_nth_unstable_by(EVICTION_VICTIMS, |a, b| b.cmp(a));
            worst.truncate(EVICTION_VICTIMS);
        }
        worst.sort_unstable_by(|a, b| b.cmp(a));
        self.bar = worst.last().map_or(Rank::EXPIRED, |ranked| ranked.rank());
        self.add_with_neighbours(worst, memory, need, now);
        *work += self.candidates.len() as u64 / 2;
        self.has_candidates()
    }

    fn learn_from_survey(&mut self, sample: &[Handle], ranks: &mut Ranks, memory: &Memory) {
        let Ranks { ref mut items, highest } = *ranks;
        for item in sample.iter().take(EVEN_SAMPLES).map(|&handle| memory.item(handle)) {
            self.policy.note_sample(&item, self.ages.since(item.epoch()));
        }
        self.has_nothing_old = highest.is_fresh();
        if (Rank::OLD..Rank::EXPIRED).contains(&highest) {
            let place = items.len() * 7 / 8;
            let high = items.select_nth_unstable(place).1.rank().max(Rank::OLD);
            for (usual, rank) in [(&mut self.usual_highest, highest), (&mut self.usual_high, high)]
            {
                *usual = Rank(usual.0 / 4 * 3 + rank.0 / 4);
            }
            self.samples_until_survey = SAMPLES_PER_SURVEY - 1;
        } else {
            self.samples_until_survey = 0;
        }
    }

    fn add_ranks(
        &self,
        ranks: &mut Ranks,
        sample: &[Handle],
        memory: &Memory,
        need: &Need,
        now: Now,
    ) {
        for &handle in sample {
            let rank = self.rank(memory, handle, need, now);
            ranks.items.push(Ranked(u64::from(rank.0) << 32 | u64::from(handle.0)));
            ranks.highest = ranks.highest.max(rank);
        }
    }

    fn add_with_neighbours(&mut self, worst: &[Ranked], memory: &Memory, need: &Need, now: Now) {
        memory.prefetch_keys(worst.iter().flat_map(|it| [it.handle(), Handle(it.handle().0 ^ 1)]));
        let deserves_to_go = |slot| self.rank(memory, slot, need, now) >= self.bar;
        let block_of = |ranked: &Ranked| {
            let is_alone = !memory.taken_around(ranked.handle(), 2).all(deserves_to_go);
            let slots = if is_alone { 1 } else { BLOCK_SLOTS };
            memory.prefetch_around(ranked.handle(), slots);
            (ranked.handle(), slots)
        };
        let blocks: ArrayVec<_, EVICTION_VICTIMS> = worst.iter().rev().map(block_of).collect();
        let mut candidates = ArrayVec::new();
        for (handle, slots) in blocks {
            candidates.extend(
                memory
                    .taken_around(handle, slots)
                    .filter(|&slot| slot == handle || deserves_to_go(slot)),
            );
        }
        self.candidates = candidates;
    }

    #[inline(always)]
    fn rank(&self, memory: &Memory, handle: Handle, need: &Need, now: Now) -> Rank {
        let item = memory.item(handle);
        if item.deadline().has_passed(now) {
            return Rank::EXPIRED;
        } else if handle == need.spared
            || (self.reserves.protect_any() && self.reserves.protects(item.key()))
        {
            return Rank::KEPT;
        }
        let rank = Rank::of(&item, &self.ages, &self.policy.waits, now);
        if item.has(Mark::Chained) { self.rank_beside_small(rank, &item, need) } else { rank }
    }

    /// An old large value is kept for the next one, unless it is clearly worse than the others.
    #[inline(never)]
    fn rank_beside_small(&self, rank: Rank, item: &Item, need: &Need) -> Rank {
        if rank.is_fresh()
            || need.is_large()
            || item.layout().chained_bytes < chunk_capacity(LARGE_CHUNK)
        {
            return rank;
        }
        match rank.less(OWN_VICTIMS_WITHIN) {
            lower if lower < self.usual_high => lower.min(Rank(Rank::WORTHLESS.0 - 1)),
            lower => lower,
        }
    }
}
