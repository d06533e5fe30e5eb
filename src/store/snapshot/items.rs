//! Between the store's items and a snapshot's records.

use super::format::{NO_DEADLINE, Record};
use crate::common::time::Deadline;
use crate::store::eviction::{Evictor, Rank};
use crate::store::index::Index;
use crate::store::memory::sizes::PAGE_BYTES;
use crate::store::room::slots_for;
use crate::store::{Attributes, Handle, Item, Key, Mark, Old, Store};

const SAVED_MARKS: [(Mark, u8); 3] = [(Mark::Fetched, 1), (Mark::Stale, 2), (Mark::Won, 4)];
/// Beside those: it is no longer fresh.
const OLD_MARK: u8 = 8;

impl Store {
    /// The live items, page by page.
    pub(super) fn pages_of_items(&self) -> impl Iterator<Item = impl Iterator<Item = Item<'_>>> {
        self.memory.item_sizes_in_use().flat_map(|size| self.memory.pages_in(size)).map(|&page| {
            let items = self.memory.taken_in(page).map(|handle| self.item(handle));
            items.filter(|item| !item.deadline().has_passed(self.now))
        })
    }

    /// From here on, the store is good only for being saved.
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

    /// Within the item limit. What came earlier is worth more, and is evicted only for a reserve.
    #[inline]
    pub(super) fn can_restore(&mut self, key: &[u8], record: &Record) -> bool {
        let value_len = record.value_len as usize;
        if value_len > self.max_value_bytes(key.len(), record.flags) {
            return false;
        }
        let layout = self.memory.layout(key.len(), value_len, record.flags);
        self.squeeze_in(&layout) || {
            self.evictor.restart_ages(self.now);
            self.evictor.reserves.protects(key)
                && self.make_room_for(&slots_for(layout.slot_size, layout.chained_bytes))
        }
    }

    /// A tight loop for each step keeps the most misses under way at once.
    #[inline]
    pub(super) fn prefetch_for_restore<'a>(&self, keys: impl Iterator<Item = &'a Key<'a>> + Clone) {
        keys.clone().for_each(|key| self.index.prefetch(key.hash));
        keys.for_each(|key| _ = std::hint::black_box(self.index.first(key.hash)));
    }

    #[inline]
    pub(super) fn restore(
        &mut self,
        (key, value): (Key, &[u8]),
        record: &Record,
        deadline: Deadline,
        down_secs: u64,
    ) {
        let cas = if self.settings.uses_cas { record.cas } else { 0 };
        // An item saved under -C has no CAS, and zero would never match.
        let cas = self.next_cas(Some(cas).filter(|&cas| cas != 0));
        let attributes = Attributes { flags: record.flags, deadline, cas };
        let Ok(handle) =
            self.put(key, value, attributes, self.locate(key).map_or(Old::None, Old::Outdated))
        else {
            return;
        };
        let accessed = self.now.uptime_secs().wrapping_sub(u64::from(record.idle_secs) + down_secs);
        let mut header = self.memory.header_mut(handle);
        header.set_use(
            record.reads,
            Evictor::epoch_for_restart(record.marks & OLD_MARK == 0),
            accessed,
        );
        for (mark, bit) in SAVED_MARKS {
            header.set_mark(mark, record.marks & bit != 0);
        }
    }
}
