//! The operations that look at items.

use super::memory::header::{HEADER_BYTES, Header};
use super::{Attributes, Cursor, Handle, Item, Key, Mark, Old, Store};
use crate::common::time::Deadline;

/// What a meta get may do beside reading.
#[derive(Clone, Copy, Default)]
pub struct Fetch {
    pub new_deadline: Option<Deadline>,
    /// On a miss, store an empty item with this deadline and win the right to fill it.
    pub create: Option<Deadline>,
    /// The CAS of an item so created.
    pub new_cas: Option<u64>,
    /// Win the right to refill an item that expires before this.
    pub recache_before: Option<Deadline>,
    /// Leave no trace in the item's use.
    pub unnoticed: bool,
}

/// An item, and its state before the fetch.
pub struct Fetched {
    pub handle: Handle,
    /// None for an item that was just created.
    pub old_deadline: Option<Deadline>,
    pub idle_secs: u64,
    pub was_fetched: bool,
    pub was_won: bool,
    pub won: bool,
}

impl Store {
    /// Looks without counting as a read.
    pub fn peek(&self, key: Key) -> Option<Item<'_>> {
        let item = self.item(self.locate(key)?);
        (!item.deadline().has_passed(self.now)).then_some(item)
    }

    /// Reads an item. With a new deadline, that counts as a touch.
    #[inline(always)]
    pub fn get(&mut self, key: Key, new_deadline: Option<Deadline>) -> Option<Handle> {
        let Some(handle) = self.find(key) else {
            self.note_miss(key, new_deadline.is_some());
            return None;
        };
        self.note_hit(handle, new_deadline);
        self.note_read(handle);
        Some(handle)
    }

    #[inline(always)]
    pub fn fetch(&mut self, key: Key, fetch: &Fetch) -> Option<Fetched> {
        let found = self.find(key);
        let handle = found.or_else(|| self.create_on_miss(key, fetch))?;
        let (item, created) = (self.item(handle), found.is_none());
        let (deadline, was_won) = (item.deadline(), item.has(Mark::Won));
        let expires_soon = fetch.recache_before.is_some_and(|soon| deadline < soon);
        let fetched = Fetched {
            handle,
            old_deadline: (!created).then_some(deadline),
            idle_secs: item.idle_secs(self.now),
            was_fetched: item.has(Mark::Fetched),
            was_won,
            won: !was_won && (created || expires_soon || item.has(Mark::Stale)),
        };
        if fetched.won {
            self.memory.header_mut(handle).set_mark(Mark::Won, true);
        }
        self.note_hit(handle, fetch.new_deadline.map(|new| if created { deadline } else { new }));
        if !fetch.unnoticed {
            self.note_read(handle);
        }
        Some(fetched)
    }

    fn create_on_miss(&mut self, key: Key, fetch: &Fetch) -> Option<Handle> {
        let created = fetch.create.and_then(|deadline| {
            let cas = self.next_cas(fetch.new_cas);
            self.put(key, b"", Attributes { flags: 0, deadline, cas }, Old::None).ok()
        });
        if created.is_none() {
            self.note_miss(key, false);
        }
        created
    }

    /// Visits a few live items, and returns where to go on. Over a whole listing, an item that
    /// exists throughout is visited exactly once. One for which `keep` is false is deleted.
    pub fn scan(&mut self, cursor: Cursor, mut keep: impl FnMut(&Item) -> bool) -> Option<Cursor> {
        let mut handles = std::mem::take(&mut self.handles);
        let next = self.index.scan(cursor.0, &mut handles);
        self.work += 200 + 2 * handles.len() as u64;
        self.memory.prefetch_keys(handles.iter().copied());
        for handle in handles.drain(..) {
            let item = self.memory.item(handle);
            if !item.deadline().has_passed(self.now) && !keep(&item) {
                self.events.of_mut(item.class()).delete_hits += 1;
                self.remove(handle, self.hash_of(handle));
            }
        }
        self.handles = handles;
        next.map(Cursor)
    }

    #[inline]
    fn note_miss(&mut self, key: Key, is_touch: bool) {
        *if is_touch { &mut self.events.touch_misses } else { &mut self.events.get_misses } += 1;
        self.evictor.note_miss(key.hash);
    }

    #[inline(always)]
    fn note_hit(&mut self, handle: Handle, new_deadline: Option<Deadline>) {
        let events = self.events.of_mut(self.memory.class_of(handle));
        match new_deadline {
            None => events.get_hits += 1,
            Some(deadline) => {
                events.touch_hits += 1;
                self.set_deadline(handle, deadline);
            }
        }
    }

    #[inline(always)]
    fn note_read(&mut self, handle: Handle) {
        self.note_use(handle).set_mark(Mark::Fetched, true);
    }

    /// Tells eviction that someone wants this item.
    #[inline(always)]
    pub(super) fn note_use(&mut self, handle: Handle) -> Header<&mut [u8; HEADER_BYTES]> {
        let mut header = self.memory.header_mut(handle);
        self.evictor.note_use(&mut header, self.now);
        header
    }
}
