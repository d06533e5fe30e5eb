//! Where the simulation looks into the server, and shrinks it. Outside tests, the sizes are
//! constants and the rest is nothing.

use crate::limits::*;

/// The sizes that keep some states rare.
#[derive(Clone, Copy, Debug)]
pub struct Scale {
    /// Which of a hash's 32 low bits count.
    pub hash_mask: u32,
    pub shard_entries: usize,
    pub memory_bytes_per_table: usize,
    pub scan_step_keys: usize,
    pub visit_work: u64,
    pub maintenance_work: u64,
    pub read_bytes: usize,
    pub least_memlimit_bytes: usize,
    pub move_step_items: usize,
    /// How many of an epoch's bits do not count. With over 4, an age that is cut back would be fresh.
    pub unused_epoch_bits: u32,
}

impl Scale {
    pub const FULL: Scale = Scale {
        hash_mask: u32::MAX,
        shard_entries: SHARD_ENTRIES,
        memory_bytes_per_table: MEMORY_BYTES_PER_TABLE,
        scan_step_keys: SCAN_STEP_KEYS,
        visit_work: VISIT_WORK,
        maintenance_work: MAINTENANCE_WORK,
        read_bytes: READ_BYTES,
        least_memlimit_bytes: LEAST_MEMLIMIT_BYTES,
        move_step_items: MOVE_STEP_ITEMS,
        unused_epoch_bits: 0,
    };
}

/// A state that a run of the simulation must meet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rare {
    HashesCollide,
    ShardRebuilt,
    ShardDropped,
    ItemMoved,
    PageOverdrawn,
    AgeCutBack,
    HeldChunkMoved,
    ValueOutlivesItem,
    FlushSparesChunks,
    PrependUnderReader,
    GroupPostponed,
    ReadAhead,
    ConnectionGivenUp,
}

/// What the simulation's model cannot know from the requests alone.
#[derive(Debug)]
#[cfg_attr(not(test), expect(dead_code))]
pub enum Event {
    /// What follows happens for this connection.
    Serves(usize),
    /// Its next request has run, or the next key of its `get`.
    Ran {
        last_cas: u64,
        stored_bytes: u64,
    },
    /// The request that is running finds no memory.
    NoRoom,
    /// The request that is running has lost its value.
    UploadGivenUp,
    /// A failed set takes the old value with it.
    DropsOutdated,
    Evicted {
        key: Vec<u8>,
        as_fresh: bool,
    },
    /// An item from the predecessor has found no room.
    LeftOut(Vec<u8>),
    Met(Rare),
}

#[cfg(test)]
thread_local! {
    pub static SCALE: std::cell::Cell<Scale> = const { std::cell::Cell::new(Scale::FULL) };
    pub static EVENTS: std::cell::RefCell<Option<Vec<Event>>> = const { std::cell::RefCell::new(None) };
}

#[inline(always)]
pub fn scale() -> Scale {
    #[cfg(test)]
    return SCALE.get();
    #[cfg(not(test))]
    Scale::FULL
}

#[inline(always)]
#[cfg_attr(not(test), expect(unused_variables))]
pub fn note(event: impl FnOnce() -> Event) {
    #[cfg(test)]
    EVENTS.with_borrow_mut(|events| events.as_mut().map(|events| events.push(event())));
}

#[inline(always)]
pub fn meet(state: Rare) {
    note(|| Event::Met(state));
}
