//! The cache itself: items, index, memory, eviction, expiry and snapshots.
//!
//! It knows no wire format, socket or clock. The caller owes it [`Store::set_time`] before each
//! batch of operations, and [`Store::maintain`] by [`Store::next_maintenance_ms`].

mod counts;
mod eviction;
mod expiry;
mod fault_in;
mod index;
mod join;
mod memory;
mod preview;
mod put;
mod read;
mod room;
pub mod snapshot;
#[cfg(test)]
mod tests;
mod transfer;
mod usage;
mod wheel;
mod write;

use std::io;

pub use eviction::log::Evicted;
pub use eviction::reserves::{Reserve, ReserveSize};
pub use memory::Handle;
pub use memory::class::Class;
pub use memory::header::Mark;
pub use memory::item::Item;
pub use preview::Preview;
pub use read::Fetch;
pub use transfer::{Claim, Incoming, Outgoing, Spaces};
pub use write::{Count, Delete, Write};

use crate::common::probe::scale;
use crate::common::time::{Deadline, Now};
use crate::limits::ITEM_LIMIT_OVERHEAD_BYTES;
use counts::{Census, Events};
use eviction::Evictor;
use eviction::log::EvictionLog;
use index::Index;
use index::hashing::{Hash, KeyHasher};
use memory::Memory;
use memory::item::Layout;
use put::{Attributes, Old};
use transfer::Transfers;
use wheel::Wheel;

#[derive(Clone, Debug)]
pub struct Settings {
    /// The limit for items, index, wheel and eviction data together.
    pub memory_bytes: usize,
    /// The largest item. It is at most half of `memory_bytes`.
    pub item_limit_bytes: usize,
    pub evicts: bool,
    pub uses_cas: bool,
    /// How much of the memory [`Store::fault_in`] makes resident, so that growth takes no page faults.
    pub fault_in_bytes: usize,
    /// Gives that part huge pages, and no other, as faulting one in can take milliseconds.
    pub huge_pages: bool,
    /// Makes hashing and eviction repeatable, for tests.
    pub seed: Option<u64>,
    /// They take at most three quarters of `memory_bytes` together.
    pub reserves: Vec<Reserve>,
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
            reserves: Vec::new(),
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
    /// A hash with a secret seed, so clients cannot choose it.
    #[inline]
    pub fn hash(&self) -> u32 {
        self.hash.low()
    }
}

/// A value to store.
#[derive(Clone, Copy)]
pub struct Data<'a> {
    /// Its first part, in chunks, which has received all that it expected.
    pub start: Option<&'a Incoming>,
    /// The rest. After a start of unknown length, only a few bytes.
    pub end: &'a [u8],
}

impl Data<'_> {
    #[inline]
    fn len(&self) -> usize {
        self.start.map_or(0, Incoming::len) + self.end.len()
    }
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
    evictor: Evictor,
    eviction_log: Option<EvictionLog>,
    census: Census,
    events: Events,
    random: fastrand::Rng,
    now: Now,
    flush_at: Deadline,
    flushes: u64,
    last_cas: u64,
    transfers: Transfers,
    /// Room for more such items is to be made before it is asked for.
    expected: Option<Layout>,
    /// Shrinking to the limit has failed, and waits until this uptime.
    shrink_at_ms: u64,
    work: u64,
    handles: Vec<Handle>,
    joined_value: Vec<u8>,
}

impl Store {
    pub fn new(settings: Settings, now: Now) -> io::Result<Store> {
        let memory = Memory::new(settings.memory_bytes)?;
        let mut store = Store {
            index: Index::new(settings.memory_bytes),
            hasher: KeyHasher::new(settings.seed),
            wheel: Wheel::new(now.tick(), settings.memory_bytes)?,
            evictor: Evictor::new(&settings, memory.least_slot_bytes(), now)?,
            memory,
            eviction_log: None,
            census: Census::new(),
            events: Events::default(),
            random: settings.seed.map_or_else(fastrand::Rng::new, fastrand::Rng::with_seed),
            now,
            flush_at: Deadline::NEVER,
            flushes: 0,
            last_cas: 0,
            transfers: Transfers::default(),
            expected: None,
            shrink_at_ms: 0,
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
            (self.flush_at, self.flushes) = (Deadline::NEVER, self.flushes + 1);
            self.work += 2 * self.memory.clear() as u64;
            self.evictor.reserves.clear_use();
            self.evictor.ages.note_flush();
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

    /// Below this limit, the reserves would not hold, or the empty index would take over a tenth.
    pub fn least_memory_bytes(&self) -> usize {
        let least = self.evictor.reserves.least_limit_bytes().max(10 * self.index.least_bytes());
        least.max(scale().least_memlimit_bytes)
    }

    /// Sets the limit. What no longer fits is evicted and given back by [`Store::maintain`].
    pub fn set_memory_limit(&mut self, memory_bytes: usize) -> io::Result<()> {
        let mapped_bytes = memory_bytes + self.leeway_bytes(memory_bytes);
        self.memory.grow_to(mapped_bytes)?;
        self.wheel.grow_to(mapped_bytes)?;
        let settings = Settings { memory_bytes, ..self.settings.clone() };
        self.evictor.set_limit(&settings)?;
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

    pub fn last_cas(&self) -> u64 {
        self.last_cas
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
            |handle| is_same(self.memory.item(handle).key(), key.bytes),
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

    #[inline(always)]
    fn hash_of(&self, handle: Handle) -> Hash {
        self.hasher.hash(self.memory.item(handle).key())
    }
}

/// Most keys take two loads each, which cost less than the call of `memcmp`.
#[inline(always)]
fn is_same(a: &[u8], b: &[u8]) -> bool {
    match (a.len() == b.len(), a.len()) {
        (true, 16..=32) => a[..16] == b[..16] && a[a.len() - 16..] == b[b.len() - 16..],
        _ => a == b,
    }
}
