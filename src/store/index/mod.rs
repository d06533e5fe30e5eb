//! From a key's hash to its item.
//!
//! Maps hold only 32 bits of a hash, which billions of keys would crowd. So a large store has
//! several independent tables, and further bits choose among them.

pub mod hashing;
mod map;
mod table;
#[cfg(test)]
mod tests;

use arrayvec::ArrayVec;

use crate::common::probe::scale;
use crate::limits::{KIB, LOOK_AHEAD_REQUESTS, SHARD_ENTRIES};
use crate::store::memory::Handle;
use crate::store::memory::prefetch::{prefetch, prefetch_burst};
use hashing::Hash;
use table::{Packing, Shard, Table, Workbench};

/// Tables are few, as each takes a shard from the start.
const MAX_TABLES: usize = 256;

/// The cost of mapping or unmapping a shard.
fn mapping_work() -> u64 {
    (200 * scale().shard_entries).div_ceil(SHARD_ENTRIES) as u64
}

/// 8,192 buckets of nine bytes, rounded up to whole pages.
fn shard_bytes() -> usize {
    76 * KIB * scale().shard_entries / SHARD_ENTRIES
}

pub struct Index {
    /// Their number is a power of two.
    tables: Box<[Table]>,
    len: usize,
    /// The shards in the tables, beyond the first of each.
    added_shards: usize,
    bytes: usize,
    packing: Packing,
    /// Shards left over from `clear`, freed a few at a time. No list is empty.
    retired: Vec<Vec<Shard>>,
    bench: Workbench,
}

impl Index {
    pub fn new(memory_bytes: usize) -> Index {
        let tables = memory_bytes
            .div_ceil(scale().memory_bytes_per_table)
            .next_power_of_two()
            .min(MAX_TABLES);
        let tables: Box<[Table]> = (0..tables).map(|_| Table::new()).collect();
        Index {
            bytes: tables.iter().map(|table| shard_bytes() + table.directory_bytes()).sum(),
            tables,
            len: 0,
            added_shards: 0,
            packing: Packing::loose(),
            retired: Vec::new(),
            bench: Workbench::default(),
        }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn least_bytes(&self) -> usize {
        self.tables.len() * shard_bytes()
    }

    #[cfg(test)]
    pub fn len(&self) -> usize {
        let shards = self.tables.iter().flat_map(|table| &table.shards);
        assert_eq!(
            shards.map(|shard| shard.map.len() + shard.collisions.len()).sum::<usize>(),
            self.len
        );
        self.len
    }

    /// Packs shards tightly from here on, which spends time to save memory.
    pub fn tighten(&mut self) {
        self.packing = Packing::tight();
    }

    pub fn drain(&mut self) {
        self.packing = Packing::draining();
    }

    /// What packing it tightly would free.
    pub fn loose_bytes(&self) -> usize {
        self.added_shards.saturating_sub(self.len.div_ceil(Packing::tight().roomy_below))
            * shard_bytes()
    }

    pub fn loosen(&mut self) {
        self.packing = Packing::loose();
    }

    #[inline(always)]
    fn table_id(&self, hash: Hash) -> usize {
        hash.high() as usize & (self.tables.len() - 1)
    }

    #[inline(always)]
    fn shard(&self, hash: Hash) -> &Shard {
        self.tables[self.table_id(hash)].shard(hash.low())
    }

    /// Starts loading what looking up, adding or removing this hash will touch.
    #[inline(always)]
    pub fn prefetch(&self, hash: Hash) {
        self.shard(hash).place.lines(hash.low()).into_iter().for_each(prefetch);
    }

    /// Prefetches for a batch. In one loop, each prefetch would wait for its shard to be found.
    #[inline(always)]
    pub fn prefetch_all(&self, hashes: &ArrayVec<Hash, LOOK_AHEAD_REQUESTS>) {
        let mut places = ArrayVec::<_, LOOK_AHEAD_REQUESTS>::new();
        hashes.iter().for_each(|&hash| places.push(self.shard(hash).place));
        prefetch_burst(places.iter().zip(hashes).flat_map(|(place, hash)| place.lines(hash.low())));
    }

    /// The item that most likely has this hash's key.
    #[inline(always)]
    pub fn first(&self, hash: Hash) -> Option<Handle> {
        self.shard(hash).map.get(&hash.low()).copied()
    }

    #[inline(always)]
    pub fn find(&self, hash: Hash, has_key: impl Fn(Handle) -> bool) -> Option<Handle> {
        let first = self.first(hash)?;
        if has_key(first) {
            return Some(first);
        }
        let mut others = self.shard(hash).collisions.iter();
        others.find(|entry| entry.0 == hash.low() && has_key(entry.1)).map(|entry| entry.1)
    }

    /// Adds an item whose key is not in the index yet.
    #[inline]
    pub fn insert(&mut self, hash: Hash, handle: Handle, work: &mut u64) {
        let id = self.table_id(hash);
        while !self.tables[id].try_insert(hash.low(), handle) {
            *work +=
                self.reshape(id, |table, packing, bench| table.relieve(hash.low(), packing, bench));
        }
        self.len += 1;
    }

    pub fn replace(&mut self, hash: Hash, old: Handle, new: Handle) {
        let Shard { map, collisions, .. } = self.tables[self.table_id(hash)].shard_mut(hash.low());
        let others = collisions.iter_mut().map(|entry| &mut entry.1);
        let mut handles = map.get_mut(&hash.low()).into_iter().chain(others);
        *handles.find(|handle| **handle == old).expect("every item is in the index") = new;
    }

    #[inline]
    pub fn remove(&mut self, hash: Hash, handle: Handle) {
        self.len -= 1;
        let table = &mut self.tables[self.table_id(hash)];
        table.len -= 1;
        let shard = table.shard_mut(hash.low());
        let Some(at) = shard.collisions.iter().position(|entry| entry.0 == hash.low()) else {
            shard.map.remove(&hash.low());
            return;
        };
        let (_, other) = shard.collisions.swap_remove(at);
        if other != handle {
            self.replace(hash, handle, other);
        }
    }

    /// Forgets every item, in a time that does not depend on their number.
    pub fn clear(&mut self, work: &mut u64) {
        (self.len, self.added_shards) = (0, 0);
        *work += 4 * self.tables.len() as u64;
        for table in &mut self.tables {
            self.bytes -= table.directory_bytes();
            self.retired.extend(Some(table.clear()).filter(|shards| !shards.is_empty()));
            self.bytes += table.directory_bytes();
        }
    }

    /// Whether [`Index::shrink`] would free a shard at once.
    pub fn has_retired_shards(&self) -> bool {
        !self.retired.is_empty()
    }

    #[inline]
    pub fn can_shrink(&self) -> bool {
        self.has_retired_shards() || self.len < self.added_shards * self.packing.roomy_below
    }

    /// One step towards freeing a shard. False if none can be freed.
    pub fn shrink(&mut self, work: &mut u64) -> bool {
        if let Some(shards) = self.retired.last_mut() {
            shards.pop();
            self.retired.pop_if(|shards| shards.is_empty());
            self.bytes -= shard_bytes();
            *work += mapping_work();
        } else if self.can_shrink() {
            let id = self.tables.iter().position(|table| table.has_a_shard_too_many(&self.packing));
            *work +=
                self.reshape(id.expect("what holds for the sum holds for a table"), Table::pack);
        } else {
            return false;
        }
        true
    }

    /// Adds the items of a short run of hashes, starting at `start`, to `found`, and returns
    /// where the next run starts. Hashes do not change, so runs are safe from any reshaping.
    pub fn scan(&self, start: u64, found: &mut Vec<Handle>) -> Option<u64> {
        let id = start >> u32::BITS;
        let next = (id << u32::BITS) + self.tables[id as usize].scan(start as u32, found);
        Some(next).filter(|next| next >> u32::BITS < self.tables.len() as u64)
    }

    /// Keeps the totals while a table's shards change, and returns the work.
    #[cold]
    fn reshape(
        &mut self,
        id: usize,
        change: impl FnOnce(&mut Table, &Packing, &mut Workbench),
    ) -> u64 {
        let table = &mut self.tables[id];
        let (shards, directory_bytes) = (table.shards.len(), table.directory_bytes());
        change(table, &self.packing, &mut self.bench);
        self.added_shards = self.added_shards + table.shards.len() - shards;
        self.bytes += table.shards.len() * shard_bytes() + table.directory_bytes();
        self.bytes -= shards * shard_bytes() + directory_bytes;
        std::mem::take(&mut self.bench.work)
            + table.shards.len().abs_diff(shards) as u64 * mapping_work()
    }
}
