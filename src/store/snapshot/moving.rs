//! Moves items between two stores that are both alive, in the snapshot's form. What one store gives,
//! it forgets, so each key is in at most one of them.

use arrayvec::ArrayVec;

use super::format::Record;
use super::items::{Downtime, Dropped, OLD_MARK};
use crate::common::probe::{self, Event};
use crate::common::time::Deadline;
use crate::limits::{BYTES_PER_WORK, MOVE_STEP_BYTES, MOVE_STEP_ITEMS};
use crate::store::memory::sizes::PAGE_BYTES;
use crate::store::room::OVERDRAFT_PAGES;
use crate::store::{Handle, Key, Store};

/// For packing pages and the index in one step, as they empty.
const TIDYING_WORK: u64 = 500;
/// In one step, beyond those that its items have emptied.
const RELEASED_PAGES: usize = 8;
const BATCH_ITEMS: usize = 64;

/// What became of the items that were taken in.
#[derive(Clone, Copy, Default)]
pub struct Taken {
    pub items: u64,
    /// For lack of memory, or being over the item limit.
    pub left_out: u64,
}

impl Store {
    /// All memory that grows with the items.
    pub fn resident_bytes(&self) -> usize {
        self.resident_page_bytes() + self.index.bytes() + self.evictor.bytes()
    }

    pub fn planned_flush(&self) -> Deadline {
        self.flush_at
    }

    /// Counts the flushes that have taken effect.
    #[inline]
    pub fn flushes(&self) -> u64 {
        self.flushes
    }

    /// Goes on where another store stands, before it takes that one's items.
    pub fn succeed(&mut self, last_cas: u64, flush_at: Deadline) {
        // No honest counter comes near this bound, and one below it cannot overflow.
        self.last_cas = last_cas.min(u64::MAX / 2);
        self.flush(flush_at);
    }

    /// True also for an item that has expired, as the other store cannot have that key either.
    pub fn has_key(&self, key: Key) -> bool {
        self.locate(key).is_some()
    }

    pub fn give(&mut self, key: Key, out: &mut Vec<u8>) {
        if let Some(handle) = self.locate(key) {
            self.encode(handle, out);
            self.remove(handle, key.hash);
        }
    }

    /// Gives the items that free whole pages soonest, and gives those pages back to the system.
    pub fn give_some(&mut self, out: &mut Vec<u8>) {
        let (mut step, stop_at) =
            (ArrayVec::<_, MOVE_STEP_ITEMS>::new(), out.len() + MOVE_STEP_BYTES);
        for handle in self.memory.items_to_drain().take(probe::scale().move_step_items) {
            let hash = self.hash_of(handle);
            self.index.prefetch(hash);
            step.push((handle, hash));
            self.encode(handle, out);
            if out.len() >= stop_at {
                break;
            }
        }
        step.into_iter().for_each(|(handle, hash)| self.remove(handle, hash));
        self.give_memory_back(out.len());
    }

    /// Takes a bounded step, after `given_bytes` of items have gone.
    pub fn give_memory_back(&mut self, given_bytes: usize) {
        let stop_at = self.work + TIDYING_WORK + (given_bytes / BYTES_PER_WORK) as u64;
        self.index.drain();
        while self.work < stop_at
            && (self.index.shrink(&mut self.work) || self.pack_a_few(&mut Handle::NONE.clone()))
        {
        }
        let most = RELEASED_PAGES + given_bytes / PAGE_BYTES;
        (0..most).take_while(|_| self.memory.release_a_page()).count();
    }

    fn encode(&self, handle: Handle, out: &mut Vec<u8>) {
        let item = self.item(handle);
        if !item.deadline().has_passed(self.now) {
            out.extend_from_slice(&self.record_of(&item).encode());
            out.extend_from_slice(item.key());
            item.value().append_to(out);
        }
    }

    /// Takes what another store gave at this store's present time. Items that a request
    /// `is_waiting` for count as fresh. None if the bytes are not items.
    pub fn take_in(&mut self, mut items: &[u8], is_waiting: bool, taken: &mut Taken) -> Option<()> {
        self.work += (items.len() / BYTES_PER_WORK) as u64;
        // Packing the index would hold up each step, so that is left to maintenance.
        let loose_pages = self.index.loose_bytes().min(self.bytes_beyond_limit()) / PAGE_BYTES;
        // What is asked for now is worth more than the fresh items that maintenance then evicts.
        let lent_pages = loose_pages.max(if is_waiting { OVERDRAFT_PAGES } else { 0 });
        while !items.is_empty() {
            let mut batch = ArrayVec::<_, BATCH_ITEMS>::new();
            while !batch.is_full() && !items.is_empty() {
                let mut record = Record::decode(items.first_chunk()?)?;
                let whole = items.split_off(..record.whole_bytes())?;
                let (key, value) = whole[Record::BYTES..].split_at(record.key_len.into());
                record.marks &= if is_waiting { !OLD_MARK } else { u8::MAX };
                batch.push((record, self.key(key), value));
            }
            self.prefetch_for_restore(batch.iter().map(|(_, key, _)| key));
            for (record, key, value) in &batch {
                match self.restore(*key, value, record, Downtime(Some(0)), lent_pages) {
                    Ok(()) => taken.items += 1,
                    Err(Dropped::Expired) => {}
                    Err(Dropped::LeftOut) => {
                        probe::note(|| Event::LeftOut(key.bytes.into()));
                        taken.left_out += 1;
                    }
                }
            }
        }
        Some(())
    }
}
