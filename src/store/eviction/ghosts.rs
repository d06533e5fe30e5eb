//! A lossy memory of keys that are not in the cache: how often each was read, and whether it left
//! by eviction. A newer key simply overwrites an older one.

use std::io;

use crate::store::memory::arena::Arena;
use crate::store::memory::header::MAX_READS;

const ENTRY_BYTES: usize = 2;
/// The table takes at most 1/256 of the memory limit.
const LIMIT_BYTES_PER_ENTRY: usize = 512;
const MIN_ENTRIES: usize = 256;
/// The smallest that Linux has.
const SYSTEM_PAGE_BYTES: usize = 4096;
const EVICTED_BIT: u16 = MAX_READS as u16 + 1;
const FINGERPRINT_MASK: u16 = !(2 * EVICTED_BIT - 1);

#[derive(Clone, Copy)]
pub struct Ghost {
    pub reads: u8,
    pub was_evicted: bool,
}

pub struct Ghosts {
    table: Arena,
    /// The part in use, a power of two near the number of items, so that a ghost lasts about as
    /// long as an item does whatever the items' size.
    entries: usize,
    max_entries: usize,
    touched_bytes: usize,
}

/// Never zero, which is an empty entry.
fn fingerprint(hash: u32) -> u16 {
    ((hash.wrapping_mul(0x9e37_79b9) >> 16) as u16 & FINGERPRINT_MASK).max(2 * EVICTED_BIT)
}

fn max_entries(limit_bytes: usize) -> usize {
    1 << (limit_bytes / LIMIT_BYTES_PER_ENTRY).max(MIN_ENTRIES).ilog2()
}

impl Ghosts {
    pub fn new(limit_bytes: usize) -> io::Result<Ghosts> {
        let max_entries = max_entries(limit_bytes);
        let table = Arena::new(max_entries * ENTRY_BYTES)?;
        Ok(Ghosts { table, entries: MIN_ENTRIES, max_entries, touched_bytes: 0 })
    }

    pub fn set_limit(&mut self, limit_bytes: usize) -> io::Result<()> {
        let max_entries = max_entries(limit_bytes);
        self.table.grow_to(max_entries * ENTRY_BYTES)?;
        self.table.release(max_entries * ENTRY_BYTES..self.max_entries * ENTRY_BYTES);
        self.max_entries = max_entries;
        self.entries = self.entries.min(max_entries);
        self.touched_bytes = self.touched_bytes.min(self.bytes());
        Ok(())
    }

    pub fn bytes(&self) -> usize {
        self.max_entries * ENTRY_BYTES
    }

    /// A change of size loses about half of the ghosts, so it waits for a clear need.
    pub fn fit_to(&mut self, items: usize) {
        if items > self.entries || items < self.entries / 3 {
            self.entries = items.next_power_of_two().clamp(MIN_ENTRIES, self.max_entries);
        }
    }

    /// Makes the table resident ahead of its use, a page at a time. Otherwise the first evictions
    /// would each take a page fault, hundreds in one turn.
    #[inline]
    pub fn touch_ahead(&mut self, items: usize) {
        if self.touched_bytes < (2 * items * ENTRY_BYTES).min(self.bytes()) {
            let byte = &mut self.table[self.touched_bytes];
            *byte = std::hint::black_box(*byte);
            self.touched_bytes += SYSTEM_PAGE_BYTES;
        }
    }

    fn offset(&self, hash: u32) -> usize {
        (hash as usize & (self.entries - 1)) * ENTRY_BYTES
    }

    #[inline]
    pub fn prefetch(&self, hash: u32) {
        self.table.prefetch(self.offset(hash));
    }

    #[inline]
    pub fn get(&self, hash: u32) -> Option<Ghost> {
        let bytes = &self.table[self.offset(hash)..][..ENTRY_BYTES];
        let entry = u16::from_le_bytes([bytes[0], bytes[1]]);
        let ghost = Ghost { reads: entry as u8 & MAX_READS, was_evicted: entry & EVICTED_BIT != 0 };
        (entry & FINGERPRINT_MASK == fingerprint(hash)).then_some(ghost)
    }

    #[inline]
    pub fn put(&mut self, hash: u32, ghost: Ghost) {
        let evicted = if ghost.was_evicted { EVICTED_BIT } else { 0 };
        let entry = fingerprint(hash) | evicted | u16::from(ghost.reads.min(MAX_READS));
        let offset = self.offset(hash);
        self.table[offset..][..ENTRY_BYTES].copy_from_slice(&entry.to_le_bytes());
    }
}
