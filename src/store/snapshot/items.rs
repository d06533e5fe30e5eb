//! Between the store's items and a snapshot's records.

use super::format::{NO_DEADLINE, Record};
use crate::common::time::{Deadline, Now};
use crate::store::eviction::{Need, Rank};
use crate::store::index::Index;
use crate::store::memory::sizes::PAGE_BYTES;
use crate::store::room::slots_for;
use crate::store::{Attributes, Handle, Item, Key, Mark, Settings, Store};

const SAVED_MARKS: [(Mark, u8); 3] = [(Mark::Fetched, 1), (Mark::Stale, 2), (Mark::Won, 4)];
/// Marks an item that is no longer fresh.
pub(super) const OLD_MARK: u8 = 8;

/// How long ago a record was made. None if that cannot be known.
#[derive(Clone, Copy)]
pub struct Downtime(pub Option<u64>);

impl Downtime {
    /// Turns a record's time left into a deadline. After an unknown time, any may have passed.
    #[inline]
    pub fn deadline(self, remaining_ms: u64, now: Now) -> Deadline {
        match self.0 {
            _ if remaining_ms == NO_DEADLINE => Deadline::NEVER,
            // It has had its millisecond taken off already.
            Some(ms) if ms < remaining_ms => now.after_ms(remaining_ms - ms + 1),
            _ => Deadline::PAST,
        }
    }
}

/// Why an item was not restored.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Dropped {
    Expired,
    /// It found no room, is over the item limit, or its key has an item already.
    LeftOut,
}

impl Store {
    /// The live items, page by page.
    pub(super) fn pages_of_items(&self) -> impl Iterator<Item = impl Iterator<Item = Item<'_>>> {
        self.memory.item_sizes_in_use().flat_map(|size| self.memory.pages_in(size)).map(|&page| {
            let items = self.memory.taken_in(page).map(|handle| self.item(handle));
            items.filter(|item| !item.deadline().has_passed(self.now))
        })
    }

    /// Frees the index, after which the store is good only for being saved.
    pub(super) fn drop_index(&mut self) {
        self.index = Index::new(0);
    }

    /// Each slot, with its item if that is live.
    pub(super) fn items_to_drain(&self) -> impl Iterator<Item = (Handle, Option<Item<'_>>)> {
        let is_live = |item: &Item| !item.deadline().has_passed(self.now);
        let handles = self.memory.items_to_drain();
        handles.map(move |handle| (handle, Some(self.item(handle)).filter(is_live)))
    }

    /// Frees items, and gives up to `bytes` back to the system. Returns how many it could not.
    pub(super) fn give_back(
        &mut self,
        items: impl Iterator<Item = Handle>,
        mut bytes: usize,
    ) -> usize {
        items.for_each(|handle| self.memory.free_item(handle));
        while bytes >= PAGE_BYTES && self.memory.drain_a_page() {
            bytes -= PAGE_BYTES;
        }
        bytes
    }

    /// Gives the same for an item each time, and the least for the one that would go last.
    pub(super) fn ranks(&self) -> impl Fn(&Item) -> Rank {
        self.evictor.ranks_at_rest(&self.census, self.now)
    }

    #[inline(always)]
    pub(super) fn record_of(&self, item: &Item) -> Record {
        let marks = SAVED_MARKS.iter().map(|&(mark, bit)| bit * u8::from(item.has(mark)));
        Record {
            key_len: item.key().len() as u8,
            marks: marks.sum::<u8>() | if self.evictor.is_fresh(item) { 0 } else { OLD_MARK },
            reads: item.reads(),
            flags: item.flags(),
            value_len: item.value().len() as u32,
            idle_secs: item.idle_secs(self.now) as u32,
            remaining_ms: item.deadline().remaining_ms(self.now).unwrap_or(NO_DEADLINE),
            cas: item.cas(),
        }
    }

    /// Makes room for a record's item, and returns its deadline. A reserved item displaces any
    /// other, even without eviction. A fresh one displaces old ones, and an old one none.
    #[inline]
    pub(super) fn admit(
        &mut self,
        key: &[u8],
        record: &Record,
        downtime: Downtime,
        lent_pages: usize,
    ) -> Result<Deadline, Dropped> {
        let deadline = downtime.deadline(record.remaining_ms, self.now);
        if deadline.min(self.flush_at).has_passed(self.now) {
            return Err(Dropped::Expired);
        } else if record.value_len as usize > self.max_value_bytes(key.len(), record.flags) {
            return Err(Dropped::LeftOut);
        }
        let Settings { evicts, memory_bytes, .. } = self.settings;
        let layout = self.memory.layout(key.len(), record.value_len as usize, record.flags);
        let extra_pages =
            if evicts { lent_pages } else { self.leeway_bytes(memory_bytes) / PAGE_BYTES };
        if self.squeeze_in(&layout, extra_pages) {
            return Ok(deadline);
        }
        let least = if self.evictor.reserves.protects(key) {
            Rank::FRESH
        } else if evicts && record.marks & OLD_MARK == 0 && self.evictor.may_have_old_items() {
            Rank::OLD
        } else {
            return Err(Dropped::LeftOut);
        };
        let slots = slots_for(layout.slot_size, layout.chained_bytes);
        let has_room = self.make_room(&slots, &mut Need::of(&slots, least), extra_pages);
        has_room.then_some(deadline).ok_or(Dropped::LeftOut)
    }

    /// A tight loop for each step keeps the most misses under way at once.
    #[inline]
    pub(super) fn prefetch_for_restore<'a>(&self, keys: impl Iterator<Item = &'a Key<'a>> + Clone) {
        keys.clone().for_each(|key| self.index.prefetch(key.hash));
        keys.for_each(|key| _ = std::hint::black_box(self.index.first(key.hash)));
    }

    /// Takes in one item of another store, whether or not this one is serving. It ages no other
    /// item. The caller has raised the last CAS token above the other store's. It may take
    /// `lent_pages` beyond the limit.
    #[inline]
    pub fn restore(
        &mut self,
        key: Key,
        value: &[u8],
        record: &Record,
        downtime: Downtime,
        lent_pages: usize,
    ) -> Result<(), Dropped> {
        if self.find(key).is_some() {
            return Err(Dropped::LeftOut);
        }
        let deadline = self.admit(key.bytes, record, downtime, lent_pages)?;
        // An item saved under -C has no CAS, and zero would never match.
        let cas = self.next_cas(Some(record.cas).filter(|&cas| cas != 0 && self.settings.uses_cas));
        let attributes = Attributes { flags: record.flags, deadline, cas };
        let layout = self.memory.layout(key.bytes.len(), value.len(), record.flags);
        let epoch = self.evictor.note_restored(layout.size_bytes(), record.marks & OLD_MARK == 0);
        let idle_secs = u64::from(record.idle_secs) + downtime.0.unwrap_or(0) / 1000;
        let mut header = self.new_header(key, &layout, attributes, 0);
        header.set_use(record.reads, epoch, self.now.uptime_secs().wrapping_sub(idle_secs));
        for (mark, bit) in SAVED_MARKS {
            header.set_mark(mark, record.marks & bit != 0);
        }
        let handle = self.take_slot(&layout);
        self.index.insert(key.hash, handle, &mut self.work);
        self.fill_slot((key, handle), &layout, &header, value, attributes);
        Ok(())
    }
}
