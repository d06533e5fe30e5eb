//! The cache itself: items, index, memory, eviction, expiry and snapshots.
//!
//! It knows no wire format, socket or clock. The caller owes it [`Store::set_time`] before each
//! batch of operations, and [`Store::maintain`] by [`Store::next_maintenance_ms`].

mod counts;
mod eviction;
mod fault_in;
mod index;
mod join;
mod memory;
mod preview;
mod read;
mod reserve;
pub mod snapshot;
#[cfg(test)]
mod tests;
mod transfer;
mod wheel;
mod write;

use std::io;

pub use eviction::log::Evicted;
pub use memory::Handle;
pub use memory::class::Class;
pub use memory::header::Mark;
pub use memory::item::Item;
pub use preview::Preview;
pub use read::Fetch;
pub use reserve::{Reserve, ReserveSize};
pub use transfer::Transfer;
pub use write::{Count, Delete, Write};

use crate::common::operation::Refusal;
use crate::common::time::{Deadline, Now};
use crate::limits::{BYTES_PER_WORK, ITEM_LIMIT_OVERHEAD_BYTES};
use counts::{Census, Events};
use eviction::log::EvictionLog;
use eviction::policy::Policy;
use index::Index;
use index::hashing::{Hash, KeyHasher};
use memory::Memory;
use memory::cut::{Cut, PAGE_BYTES};
use memory::header::Header;
use memory::item::Layout;
use transfer::Transfers;
use wheel::Wheel;

#[derive(Clone, Debug)]
pub struct Settings {
    /// For items, index, wheel and eviction data together.
    pub memory_bytes: usize,
    /// At most half of `memory_bytes`.
    pub item_limit_bytes: usize,
    pub evicts: bool,
    pub uses_cas: bool,
    /// How much of the memory [`Store::fault_in`] makes resident, so that growth takes no page faults.
    pub fault_in_bytes: usize,
    /// For that part only, as faulting a huge page in can take milliseconds.
    pub huge_pages: bool,
    /// Makes hashing and eviction repeatable, for tests.
    pub seed: Option<u64>,
}

impl Settings {
    pub fn with_memory(memory_bytes: usize) -> Settings {
        Settings {
            memory_bytes,
            item_limit_bytes: crate::limits::MIB.min(memory_bytes / 2),
            evicts: true,
            uses_cas: true,
            fault_in_bytes: 0,
            huge_pages: false,
            seed: None,
        }
    }

    fn evictable_bytes(&self) -> usize {
        if self.evicts { self.memory_bytes } else { 0 }
    }
}

/// A key of 1 to 250 bytes with its hash, from [`Store::key`].
#[derive(Clone, Copy, Default)]
pub struct Key<'a> {
    pub bytes: &'a [u8],
    hash: Hash,
}

impl Key<'_> {
    /// Seeded, so clients cannot choose it.
    #[inline]
    pub fn hash(&self) -> u32 {
        self.hash.low()
    }
}

/// Everything about an item but its key and value.
#[derive(Clone, Copy)]
struct Attributes {
    flags: u32,
    deadline: Deadline,
    cas: u64,
}

/// A value to store.
#[derive(Clone, Copy)]
pub struct Data<'a> {
    /// Has received all that it expected. It holds nothing more once the value is stored.
    pub start: Option<Transfer>,
    /// The rest. After a start of unknown length, only a few bytes.
    pub end: &'a [u8],
}

/// Where a listing goes on. The default is the start.
#[derive(Clone, Copy, Default)]
pub struct Cursor(u64);

pub struct Store {
    settings: Settings,
    memory: Memory,
    index: Index,
    hasher: KeyHasher,
    wheel: Wheel,
    policy: Policy,
    eviction_log: Option<EvictionLog>,
    census: Census,
    events: Events,
    random: fastrand::Rng,
    now: Now,
    flush_at: Deadline,
    last_cas: u64,
    transfers: Transfers,
    work: u64,
    handles: Vec<Handle>,
    joined_value: Vec<u8>,
}

impl Store {
    pub fn new(settings: Settings, now: Now) -> io::Result<Store> {
        let mut store = Store {
            memory: Memory::new(settings.memory_bytes)?,
            index: Index::new(settings.memory_bytes),
            hasher: KeyHasher::new(settings.seed),
            wheel: Wheel::new(now.tick(), settings.memory_bytes)?,
            policy: Policy::new(settings.evictable_bytes())?,
            eviction_log: None,
            census: Census::new(),
            events: Events::default(),
            random: settings.seed.map_or_else(fastrand::Rng::new, fastrand::Rng::with_seed),
            now,
            flush_at: Deadline::NEVER,
            last_cas: 0,
            transfers: Transfers::default(),
            work: 0,
            handles: Vec::with_capacity(1024),
            joined_value: Vec::new(),
            settings,
        };
        store.set_memory_limit(store.settings.memory_bytes)?;
        Ok(store)
    }

    #[inline]
    pub fn set_time(&mut self, now: Now) {
        self.now = now;
        if self.flush_at.has_passed(now) {
            self.flush_at = Deadline::NEVER;
            self.clear_memory();
            self.index.clear(&mut self.work);
            self.census = Census::new();
            self.work += 20;
        }
    }

    /// At that time, drops everything stored until then. It replaces an earlier plan to do so.
    pub fn flush(&mut self, at: Deadline) {
        self.flush_at = at;
        self.set_time(self.now);
    }

    /// What no longer fits is evicted and given back by [`Store::maintain`].
    pub fn set_memory_limit(&mut self, memory_bytes: usize) -> io::Result<()> {
        let mapped_bytes = self.with_most_loan(memory_bytes);
        self.memory.grow_to(mapped_bytes)?;
        self.wheel.grow_to(mapped_bytes)?;
        let settings = Settings { memory_bytes, ..self.settings };
        self.policy.ghosts.set_limit(settings.evictable_bytes())?;
        self.settings = settings;
        Ok(())
    }

    #[inline]
    pub fn now(&self) -> Now {
        self.now
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn census(&self) -> &Census {
        &self.census
    }

    pub fn events(&self) -> &Events {
        &self.events
    }

    pub fn reset_events(&mut self) {
        self.events = Events::default();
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

    /// The pages of a class, and the slots taken in them.
    pub fn usage_of(&self, class: Class) -> (usize, usize) {
        let pages = class.cuts().map(|cut| self.memory.pages_of(cut)).sum();
        (pages, class.cuts().map(|cut| self.memory.taken_slots(cut)).sum())
    }

    pub fn free_slots_of(&self, class: Class) -> usize {
        class.cuts().map(|cut| self.memory.free_slots(cut)).sum()
    }

    /// A running total of the costly things done, by which callers keep to their budgets.
    #[inline]
    pub fn work(&self) -> u64 {
        self.work
    }

    /// The longest value that the item limit allows with such a key and flags.
    #[inline]
    pub fn max_value_bytes(&self, key_len: usize, flags: u32) -> usize {
        let flags_bytes = if flags == 0 { 0 } else { size_of_val(&flags) };
        self.settings.item_limit_bytes - ITEM_LIMIT_OVERHEAD_BYTES - key_len - flags_bytes
    }

    #[inline]
    pub fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        Key { bytes, hash: self.hasher.hash(bytes) }
    }

    /// A handle is valid until the next operation that changes the store.
    #[inline]
    pub fn item(&self, handle: Handle) -> Item<'_> {
        self.memory.item(handle)
    }

    #[inline(always)]
    fn locate(&self, key: Key) -> Option<Handle> {
        self.index.find(
            key.hash,
            #[inline(always)]
            |handle| self.memory.item(handle).key() == key.bytes,
        )
    }

    #[inline(always)]
    fn find(&mut self, key: Key) -> Option<Handle> {
        let handle = self.locate(key)?;
        if self.memory.header(handle).deadline().has_passed(self.now) {
            self.events.get_expired += 1;
            self.remove_expired(handle, key.hash);
            return None;
        }
        Some(handle)
    }

    #[inline]
    fn next_cas(&mut self, chosen: Option<u64>) -> u64 {
        chosen.unwrap_or_else(|| {
            self.last_cas += 1;
            if self.settings.uses_cas { self.last_cas } else { 0 }
        })
    }

    /// Stores an item in place of `old`, which is the key's present item if it has one.
    #[inline]
    fn put(
        &mut self,
        key: Key,
        value: &[u8],
        attributes: Attributes,
        old: Option<Handle>,
    ) -> Result<Handle, Refusal> {
        let mut layout = self.memory.layout(key.bytes.len(), value.len(), attributes.flags);
        let reads = self.reads_so_far(key, old);
        let handle = match old.and_then(|old| Some((old, self.layout_over(old, layout)?))) {
            Some((old, in_place)) => {
                self.census.subtract(&self.memory.item(old));
                layout = in_place;
                old
            }
            None => self.take_slot_for(key, &layout, old, |store| store.make_room(&layout))?,
        };
        let header = self.new_header(key, &layout, attributes, reads);
        let (chained, tail) = value.split_at(layout.chained_bytes);
        self.memory.write_item(handle, &layout, &header, (key.bytes, tail, attributes.flags));
        if layout.is_chained() {
            let chain = self.memory.write_chain(chained);
            self.memory.attach(handle, chain);
        }
        self.enter(handle, &layout, attributes);
        self.work += (value.len() / BYTES_PER_WORK) as u64;
        Ok(handle)
    }

    /// Like [`Store::put`], for a value whose start may be in chunks already.
    #[inline]
    fn put_data(
        &mut self,
        key: Key,
        data: Data,
        attributes: Attributes,
        old: Option<Handle>,
    ) -> Result<Handle, Refusal> {
        let Some(start) = data.start else { return self.put(key, data.end, attributes, old) };
        let chained = self.received_chain(start).len;
        let layout =
            self.memory.layout_around(key.bytes.len(), chained, data.end.len(), attributes.flags);
        let reads = self.reads_so_far(key, old);
        let make_room = |store: &mut Store| store.make_room_for(&[(layout.cut, 1)]);
        let handle = self.take_slot_for(key, &layout, old, make_room)?;
        let header = self.new_header(key, &layout, attributes, reads);
        self.memory.write_item(handle, &layout, &header, (key.bytes, data.end, attributes.flags));
        let chain = self.take_received(start);
        self.memory.attach(handle, chain);
        self.enter(handle, &layout, attributes);
        Ok(handle)
    }

    #[inline]
    fn len_of(&self, data: Data) -> usize {
        data.start.map_or(0, |start| self.received_chain(start).len) + data.end.len()
    }

    /// Those of the key's present item, or else its misses and those of an earlier life.
    #[inline(always)]
    fn reads_so_far(&mut self, key: Key, old: Option<Handle>) -> u8 {
        match old {
            Some(old) => self.memory.header(old).reads(),
            None => self.policy.ghosts.take(key.hash).reads,
        }
    }

    #[inline(always)]
    fn new_header(&self, key: Key, layout: &Layout, attributes: Attributes, reads: u8) -> Header {
        let mut header = layout.header(key.bytes.len(), attributes.flags);
        header.set_use(reads, self.policy.epoch(), self.now.uptime_secs());
        header.set_cas(attributes.cas);
        header.set_deadline(attributes.deadline);
        header
    }

    /// Files and counts an item that was just written.
    #[inline(always)]
    fn enter(&mut self, handle: Handle, layout: &Layout, attributes: Attributes) {
        self.file(handle, attributes.deadline);
        // Reading the item back would wait for its bytes to reach the CPU's cache.
        self.census.add(layout);
        self.events.items_stored += 1;
    }

    /// The layout in the slot of `old`, if that is about as good or the only one to be had.
    #[inline(always)]
    fn layout_over(&self, old: Handle, layout: Layout) -> Option<Layout> {
        let old = self.memory.item(old).layout();
        if old.is_chained() || layout.is_chained() {
            return None;
        }
        let is_last_resort = || !self.settings.evicts && !self.has_room(&layout);
        layout.in_slot_of(old.cut).filter(|_| old.class() == layout.class() || is_last_resort())
    }

    /// Removes `old`, and returns an indexed slot once `make_room` has succeeded.
    fn take_slot_for(
        &mut self,
        key: Key,
        layout: &Layout,
        mut old: Option<Handle>,
        make_room: impl FnOnce(&mut Store) -> bool,
    ) -> Result<Handle, Refusal> {
        // Where eviction may not make room the write may fail, and then the old item must stay.
        if let Some(old) = old.take_if(|_| self.settings.evicts) {
            self.remove(old, key.hash);
        }
        if !make_room(self) {
            self.events.of_mut(layout.class()).out_of_memory += 1;
            return Err(Refusal::OutOfMemory);
        }
        if let Some(moved) = old.and_then(|_| self.locate(key)) {
            self.remove(moved, key.hash);
        }
        let handle = self.take_slot(layout.cut);
        self.index.insert(key.hash, handle, &mut self.work);
        self.policy.note_new_item(layout.size_bytes(), &self.census);
        self.work += 2;
        Ok(handle)
    }

    #[inline]
    fn take_slot(&mut self, cut: Cut) -> Handle {
        // Once for each new page is often enough, and less often as each page matters less.
        if self.memory.free_slots(cut) == 0
            && self.random.usize(..=self.memory.pages_of(cut) / 8) == 0
        {
            self.memory.plan.revise(&self.census.by_fitting_cut);
            self.work += 20;
        }
        self.memory.take(cut)
    }

    #[inline]
    fn set_deadline(&mut self, handle: Handle, deadline: Deadline) {
        self.memory.header_mut(handle).set_deadline(deadline);
        self.file(handle, deadline);
    }

    #[inline(always)]
    fn file(&mut self, handle: Handle, deadline: Deadline) {
        if deadline != Deadline::NEVER {
            self.wheel.file(self.memory.strip_of(handle), deadline);
        }
    }

    fn remove(&mut self, handle: Handle, hash: Hash) {
        let item = self.memory.item(handle);
        self.work += 2 + (item.size_bytes() / PAGE_BYTES) as u64;
        self.census.subtract(&item);
        self.index.remove(hash, handle);
        self.memory.free_item(handle);
    }

    fn remove_expired(&mut self, handle: Handle, hash: Hash) {
        let item = self.memory.item(handle);
        let events = self.events.of_mut(item.class());
        events.expired += 1;
        events.expired_unfetched += u64::from(!item.has(Mark::Fetched));
        self.remove(handle, hash);
    }

    fn hash_of(&self, handle: Handle) -> Hash {
        self.hasher.hash(self.memory.item(handle).key())
    }
}
