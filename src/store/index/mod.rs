//! From a key's hash to its item: many small `HashMap`s, none of which ever grows.
//!
//! Each shard owns a range of hashes, named by their top bits. A full shard splits in two, and two
//! nearly empty halves merge, so no step touches more than one shard's entries.

pub mod hashing;
mod table;

use std::collections::hash_map::Entry;

use slab::Slab;

use crate::limits::{KIB, SCAN_STEP_KEYS, SHARD_ENTRIES};
use crate::store::memory::Handle;
use table::{Map, Place};

/// 8,192 buckets of nine bytes, rounded up to whole pages.
const SHARD_BYTES: usize = 76 * KIB;
/// A shard that runs out of room with fewer entries is full of tombstones, and is only rebuilt.
const SPLIT_ENTRIES: usize = SHARD_ENTRIES * 7 / 8;
const MERGE_ENTRIES: usize = SHARD_ENTRIES / 4;
/// Entries that can be copied between maps in one unit of work.
const ENTRIES_PER_WORK: usize = 10;

struct Shard {
    map: Map,
    place: Place,
    /// Further items for hashes that are in `map`.
    collisions: Vec<(u32, Handle)>,
    /// How many top bits its hashes share.
    depth: u32,
}

impl Shard {
    fn new(depth: u32) -> Shard {
        let (map, place) = Place::new_map();
        Shard { map, place, collisions: Vec::with_capacity(4), depth }
    }

    #[inline(always)]
    fn insert(&mut self, hash: u32, handle: Handle) {
        match self.map.entry(hash) {
            Entry::Vacant(entry) => drop(entry.insert(handle)),
            Entry::Occupied(_) => self.collisions.push((hash, handle)),
        }
    }

    /// The number of hashes in its range.
    fn span(&self) -> u64 {
        1 << (32 - self.depth)
    }
}

pub struct Index {
    /// The shard for each value of a hash's top `depth` bits.
    directory: Vec<u32>,
    depth: u32,
    shards: Slab<Shard>,
    /// Shards left over from `clear`, freed a few at a time.
    retired: Vec<Slab<Shard>>,
    retired_shards: usize,
    /// No retired shard in the last slab has a key below this.
    retired_cursor: usize,
    scratch: Vec<(u32, Handle)>,
    /// Counts the changes that can outdate a [`Sighting`].
    version: u64,
    reminder: Sighting,
}

/// What [`Index::first`] gave for a hash, and when.
#[derive(Clone, Copy, Default)]
pub struct Sighting {
    pub hash: u32,
    pub handle: Handle,
    pub version: u64,
}

impl Index {
    pub fn new() -> Index {
        let mut index = Index {
            directory: Vec::new(),
            depth: 0,
            shards: Slab::new(),
            retired: Vec::new(),
            retired_shards: 0,
            retired_cursor: 0,
            scratch: Vec::with_capacity(SHARD_ENTRIES),
            version: 1,
            reminder: Sighting::default(),
        };
        index.directory.push(index.shards.insert(Shard::new(0)) as u32);
        index
    }

    pub fn bytes(&self) -> usize {
        (self.shards.len() + self.retired_shards) * SHARD_BYTES
    }

    #[inline]
    fn shard_id(&self, hash: u32) -> usize {
        self.directory[(u64::from(hash) >> (32 - self.depth)) as usize] as usize
    }

    /// Starts loading what looking up, adding or removing this hash will touch.
    #[inline(always)]
    pub fn prefetch(&self, hash: u32) {
        self.shards[self.shard_id(hash)].place.prefetch(hash);
    }

    /// The item that most likely has this hash's key.
    #[inline]
    pub fn first(&self, hash: u32) -> Option<Handle> {
        self.shards[self.shard_id(hash)].map.get(&hash).copied()
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    /// Spares [`Index::find`] a second lookup of that hash, unless the sighting is outdated.
    #[inline(always)]
    pub fn remind(&mut self, sighting: Sighting) {
        self.reminder = sighting;
    }

    #[inline(always)]
    pub fn find(&self, hash: u32, has_key: impl Fn(Handle) -> bool) -> Option<Handle> {
        let Sighting { hash: seen, handle, version } = self.reminder;
        let first =
            if (seen, version) == (hash, self.version) { handle } else { self.first(hash)? };
        if has_key(first) {
            return Some(first);
        }
        let collisions = &self.shards[self.shard_id(hash)].collisions;
        collisions.iter().find(|entry| entry.0 == hash && has_key(entry.1)).map(|entry| entry.1)
    }

    /// Adds an item whose key is not in the index yet.
    #[inline]
    pub fn insert(&mut self, hash: u32, handle: Handle, work: &mut u64) {
        loop {
            let id = self.shard_id(hash);
            let shard = &mut self.shards[id];
            // Inserting into a map without room would double it.
            if shard.map.len() < shard.map.capacity() {
                return shard.insert(hash, handle);
            }
            self.split_or_rebuild(hash, work);
        }
    }

    pub fn replace(&mut self, hash: u32, old: Handle, new: Handle) {
        self.version += 1;
        let id = self.shard_id(hash);
        let Shard { map, collisions, .. } = &mut self.shards[id];
        let others = collisions.iter_mut().map(|entry| &mut entry.1);
        let mut handles = map.get_mut(&hash).into_iter().chain(others);
        *handles.find(|handle| **handle == old).expect("every item is in the index") = new;
    }

    pub fn remove(&mut self, hash: u32, handle: Handle, work: &mut u64) {
        self.version += 1;
        let id = self.shard_id(hash);
        let shard = &mut self.shards[id];
        if let Some(at) = shard.collisions.iter().position(|entry| entry.0 == hash) {
            let (_, other) = shard.collisions.swap_remove(at);
            if other != handle {
                self.replace(hash, handle, other);
            }
            return;
        }
        shard.map.remove(&hash);
        if shard.map.len() < MERGE_ENTRIES && shard.depth > 0 {
            self.merge_if_sparse(hash, work);
        }
    }

    /// Forgets every item, in a time that does not depend on their number.
    pub fn clear(&mut self) {
        self.version += 1;
        let mut kept = self.shards.remove(self.directory[0] as usize);
        kept.map.clear();
        kept.collisions.clear();
        kept.depth = 0;
        if !self.shards.is_empty() {
            self.retired_shards += self.shards.len();
            self.retired.insert(0, std::mem::take(&mut self.shards));
        }
        self.depth = 0;
        self.directory.clear();
        self.directory.push(self.shards.insert(kept) as u32);
    }

    pub fn has_retired_shards(&self) -> bool {
        self.retired_shards > 0
    }

    pub fn free_a_retired_shard(&mut self) {
        let Some(shards) = self.retired.last_mut() else { return };
        while shards.try_remove(self.retired_cursor).is_none() {
            self.retired_cursor += 1;
        }
        self.retired_shards -= 1;
        if shards.is_empty() {
            self.retired.pop();
            self.retired_cursor = 0;
        }
    }

    /// Adds the items of a small range of hashes, starting at `start`, to `found`, and returns
    /// where the next range starts. Hashes do not change, so ranges are safe from splits and merges.
    pub fn scan(&self, start: u32, found: &mut Vec<Handle>) -> Option<u32> {
        let shard = &self.shards[self.shard_id(start)];
        let steps = shard.map.len().div_ceil(SCAN_STEP_KEYS).next_power_of_two();
        let end = (u64::from(start) + 1).next_multiple_of((shard.span() / steps as u64).max(1));
        let entries = shard.map.iter().map(|(&hash, &handle)| (hash, handle));
        let width = end - u64::from(start);
        entries.chain(shard.collisions.iter().copied()).for_each(|(hash, handle)| {
            if u64::from(hash.wrapping_sub(start)) < width {
                found.push(handle);
            }
        });
        u32::try_from(end).ok()
    }

    #[cold]
    fn split_or_rebuild(&mut self, hash: u32, work: &mut u64) {
        let id = self.shard_id(hash);
        let must_split = self.shards[id].map.len() >= SPLIT_ENTRIES;
        self.take_entries(id);
        if must_split {
            self.shards[id].depth += 1;
            let upper = Shard::new(self.shards[id].depth);
            if upper.depth > self.depth {
                self.directory = self.directory.iter().flat_map(|&id| [id, id]).collect();
                self.depth += 1;
            }
            let upper_hash = hash | upper.span() as u32;
            let upper_id = self.shards.insert(upper);
            self.point_at(upper_id, upper_hash);
        }
        self.restore_entries(work);
    }

    fn merge_if_sparse(&mut self, hash: u32, work: &mut u64) {
        let id = self.shard_id(hash);
        let twin_id = self.shard_id(hash ^ self.shards[id].span() as u32);
        let (shard, twin) = (&self.shards[id], &self.shards[twin_id]);
        if twin.depth != shard.depth || twin.map.len() >= MERGE_ENTRIES {
            return;
        }
        self.take_entries(id);
        self.take_entries(twin_id);
        self.shards.remove(twin_id);
        self.shards[id].depth -= 1;
        self.point_at(id, hash);
        self.restore_entries(work);
    }

    /// Gives shard `id` the range of its depth in which `hash` lies.
    fn point_at(&mut self, id: usize, hash: u32) {
        let entries = 1 << (self.depth - self.shards[id].depth);
        let first = (u64::from(hash) >> (32 - self.depth)) as usize / entries * entries;
        self.directory[first..first + entries].fill(id as u32);
    }

    /// Draining a map also clears its tombstones.
    fn take_entries(&mut self, id: usize) {
        let shard = &mut self.shards[id];
        self.scratch.extend(shard.map.drain());
        self.scratch.append(&mut shard.collisions);
    }

    fn restore_entries(&mut self, work: &mut u64) {
        *work += (self.scratch.len() / ENTRIES_PER_WORK) as u64;
        for &(hash, handle) in &self.scratch {
            let id = self.shard_id(hash);
            self.shards[id].insert(hash, handle);
        }
        self.scratch.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::hashing::KeyHasher;
    use super::*;

    fn hash(n: u32) -> u32 {
        KeyHasher::new(Some(1)).hash(&n.to_le_bytes())
    }

    fn filled(count: u32) -> Index {
        let mut index = Index::new();
        (0..count).for_each(|n| index.insert(hash(n), Handle(n), &mut 0));
        index
    }

    fn holds(index: &Index, hash: u32, n: u32) -> bool {
        index.find(hash, |handle| handle.0 == n).is_some()
    }

    #[test]
    fn colliding_items_are_told_apart_whichever_leaves_first() {
        for order in [[1, 2, 3], [3, 2, 1], [2, 1, 3]] {
            let mut index = Index::new();
            (1..=3).for_each(|n| index.insert(7, Handle(n), &mut 0));
            for (gone, &n) in order.iter().enumerate() {
                index.remove(7, Handle(n), &mut 0);
                for (at, &other) in order.iter().enumerate() {
                    assert_eq!(holds(&index, 7, other), at > gone);
                }
            }
        }
    }

    #[test]
    fn an_outdated_sighting_is_not_believed() {
        let changes: [fn(&mut Index); 3] = [
            |index| index.remove(7, Handle(1), &mut 0),
            |index| index.replace(7, Handle(1), Handle(2)),
            Index::clear,
        ];
        for change in changes {
            let mut index = Index::new();
            index.insert(7, Handle(1), &mut 0);
            index.remind(Sighting { hash: 7, handle: Handle(1), version: index.version() });
            assert!(holds(&index, 7, 1) && !holds(&index, 8, 1));
            change(&mut index);
            assert!(!holds(&index, 7, 1));
        }
    }

    #[test]
    fn no_map_grows_under_churn_and_the_index_shrinks_again() {
        let mut index = filled(100_000);
        for n in 0..600_000 {
            index.remove(hash(n), Handle(n), &mut 0);
            index.insert(hash(n + 100_000), Handle(n + 100_000), &mut 0);
        }
        assert!(index.shards.iter().all(|(_, shard)| shard.map.capacity() <= SHARD_ENTRIES));
        assert!(index.bytes() < 100_000 * 22, "{} bytes", index.bytes());
        for n in 600_000..700_000 {
            assert!(holds(&index, hash(n), n));
            index.remove(hash(n), Handle(n), &mut 0);
        }
        assert!(index.bytes() <= 2 * SHARD_BYTES);
    }

    #[test]
    fn a_scan_meets_each_lasting_item_once_while_shards_split_and_merge() {
        let mut index = filled(20_000);
        let (mut cursor, mut found, mut grow) = (Some(0), Vec::new(), true);
        while let Some(start) = cursor {
            cursor = index.scan(start, &mut found);
            for n in 20_000..60_000 {
                match grow {
                    true => index.insert(hash(n), Handle(n), &mut 0),
                    false => index.remove(hash(n), Handle(n), &mut 0),
                }
            }
            grow = !grow;
        }
        let mut lasting: Vec<u32> = found.iter().map(|h| h.0).filter(|&n| n < 20_000).collect();
        lasting.sort_unstable();
        assert_eq!(lasting, (0..20_000).collect::<Vec<_>>());
    }

    #[test]
    fn cleared_shards_are_counted_until_they_are_freed() {
        let mut index = filled(50_000);
        let before = index.bytes();
        index.clear();
        assert_eq!((index.bytes(), index.first(hash(1))), (before, None));
        while index.has_retired_shards() {
            index.free_a_retired_shard();
        }
        assert_eq!(index.bytes(), SHARD_BYTES);
    }
}
