//! The 32-bit hashes, spread over small `HashMap`s, none of which ever grows.
//!
//! A hash's top bits name its range, and a directory gives each range's shard. Any range can go to
//! any shard. A full shard hands some ranges to one that has room, and the last shard is emptied
//! the same way when the others can hold its entries. So shards can be kept nearly full, and no
//! step touches more than two shards' entries.

use std::collections::hash_map::Entry;

use super::map::{Map, Place};
use crate::common::probe::{self, Rare, scale};
use crate::store::memory::Handle;

/// Entries that can be copied between maps in one unit of work.
const ENTRIES_PER_WORK: usize = 10;
const RANGES_PER_WORK: usize = 200;
/// More than the buckets that a map probes at once.
const REBUILD_STRIDE: usize = 24;

/// How full shards are kept, in entries.
pub struct Packing {
    /// A shard with fewer takes ranges from others. With a lower mean, there is a shard too many.
    pub roomy_below: usize,
    filled_to: usize,
    /// A shard that runs out of room with fewer is full of tombstones, and is only rebuilt.
    crowded_from: usize,
    most_shed: usize,
}

impl Packing {
    /// The packing while memory is plentiful: probes are short, and a full shard gives half away.
    pub fn loose() -> Packing {
        let entries = scale().shard_entries;
        Packing {
            roomy_below: entries / 4,
            filled_to: entries * 4 / 7,
            crowded_from: entries * 7 / 8,
            most_shed: entries,
        }
    }

    /// The packing of a full cache. Any fuller, and tombstones would call for a rebuild too often.
    #[inline]
    pub fn tight() -> Packing {
        let entries = scale().shard_entries;
        Packing {
            roomy_below: entries * 92 / 100,
            filled_to: entries * 94 / 100,
            crowded_from: entries * 95 / 100,
            most_shed: entries / 12,
        }
    }

    /// The packing of an index that only empties. A tight one would take five times the rebuilds.
    pub fn draining() -> Packing {
        Packing { roomy_below: scale().shard_entries * 3 / 4, ..Packing::tight() }
    }
}

/// What [`Table`]s share: room for the entries being moved, and the work that moving them took.
#[derive(Default)]
pub struct Workbench {
    entries: Vec<(u32, Handle)>,
    pub work: u64,
}

/// A small map. It fits one cache line, as a large index has too many to keep in the cache.
#[repr(align(64))]
pub struct Shard {
    pub map: Map,
    pub place: Place,
    /// Further items for hashes that are in `map`.
    pub collisions: Vec<(u32, Handle)>,
}

impl Shard {
    fn new() -> Shard {
        let (map, place) = Place::new_map();
        Shard { map, place, collisions: Vec::with_capacity(4) }
    }

    /// Inserting into a map without room would double it.
    #[inline]
    fn room(&self) -> usize {
        self.map.capacity() - self.map.len()
    }

    #[inline(always)]
    fn insert(&mut self, hash: u32, handle: Handle) {
        match self.map.entry(hash) {
            Entry::Vacant(entry) => drop(entry.insert(handle)),
            Entry::Occupied(_) => {
                probe::meet(Rare::HashesCollide);
                self.collisions.push((hash, handle));
            }
        }
    }
}

pub struct Table {
    /// The shard of each range.
    directory: Vec<u32>,
    /// A range has this many of a hash's low bits to itself.
    range_bits: u32,
    pub shards: Vec<Shard>,
    pub len: usize,
    /// Where the search for a roomy shard goes on.
    last_roomy: usize,
}

impl Table {
    pub fn new() -> Table {
        let shards = vec![Shard::new()];
        Table { directory: vec![0], range_bits: u32::BITS, shards, len: 0, last_roomy: 0 }
    }

    pub fn directory_bytes(&self) -> usize {
        size_of_val(&self.directory[..])
    }

    #[inline(always)]
    fn range(&self, hash: u32) -> usize {
        (u64::from(hash) >> self.range_bits) as usize
    }

    #[inline(always)]
    fn shard_id(&self, hash: u32) -> usize {
        self.directory[self.range(hash)] as usize
    }

    #[inline(always)]
    pub fn shard(&self, hash: u32) -> &Shard {
        &self.shards[self.shard_id(hash)]
    }

    #[inline(always)]
    pub fn shard_mut(&mut self, hash: u32) -> &mut Shard {
        let id = self.shard_id(hash);
        &mut self.shards[id]
    }

    /// False if the hash's shard needs [`Table::relieve`] first.
    #[inline(always)]
    pub fn try_insert(&mut self, hash: u32, handle: Handle) -> bool {
        let shard = self.shard_mut(hash);
        if shard.room() == 0 {
            return false;
        }
        shard.insert(hash, handle);
        self.len += 1;
        true
    }

    /// One step towards room in the hash's shard.
    pub fn relieve(&mut self, hash: u32, packing: &Packing, bench: &mut Workbench) {
        let id = self.shard_id(hash);
        if self.shards[id].map.len() < packing.crowded_from {
            return self.rebuild(id, bench);
        }
        let taker = self.roomy_shard(self.shards.len(), packing).unwrap_or_else(|| {
            self.shards.push(Shard::new());
            self.shards.len() - 1
        });
        let room = packing.filled_to - self.shards[taker].map.len();
        self.hand_over(id, taker, room.min(packing.most_shed), bench);
    }

    pub fn has_a_shard_too_many(&self, packing: &Packing) -> bool {
        self.len < (self.shards.len() - 1) * packing.roomy_below
    }

    /// One step towards dropping the last shard, if there is one too many.
    pub fn pack(&mut self, packing: &Packing, bench: &mut Workbench) {
        let last = self.shards.len() - 1;
        let taker = self.roomy_shard(last, packing).expect("some shard is not above the mean");
        self.hand_over(last, taker, packing.filled_to - self.shards[taker].map.len(), bench);
        // Empty ranges fit anywhere, so it has none left either.
        if self.shards[last].map.is_empty() {
            probe::meet(Rare::ShardDropped);
            self.shards.pop();
        }
        if self.shards.len() == 1 {
            (self.directory, self.range_bits) = (vec![0], u32::BITS);
        }
    }

    /// Forgets every item, and returns the shards that it does not need any more.
    pub fn clear(&mut self) -> Vec<Shard> {
        let mut kept = self.shards.pop().expect("a table has a shard");
        kept.map.clear();
        kept.collisions.clear();
        (self.directory, self.range_bits, self.len) = (vec![0], u32::BITS, 0);
        std::mem::replace(&mut self.shards, vec![kept])
    }

    /// Adds the items of a short run of hashes, starting at `start`, to `found`, and returns
    /// where the next run starts.
    pub fn scan(&self, start: u32, found: &mut Vec<Handle>) -> u64 {
        let steps = self.len.div_ceil(scale().scan_step_keys).next_power_of_two() as u64;
        let end = (u64::from(start) + 1).next_multiple_of(((1 << u32::BITS) / steps).max(1));
        let ranges = &self.directory[self.range(start)..=self.range((end - 1) as u32)];
        let in_shard = ranges.iter().take_while(|&&id| id == ranges[0]).count();
        let end = end.min(((self.range(start) + in_shard) as u64) << self.range_bits);
        let shard = self.shard(start);
        let entries = shard.map.iter().map(|(&hash, &handle)| (hash, handle));
        let width = end - u64::from(start);
        entries.chain(shard.collisions.iter().copied()).for_each(|(hash, handle)| {
            if u64::from(hash.wrapping_sub(start)) < width {
                found.push(handle);
            }
        });
        end
    }

    /// Finds a shard with room among the first `count`.
    fn roomy_shard(&mut self, count: usize, packing: &Packing) -> Option<usize> {
        let start = self.last_roomy.min(count);
        let is_roomy = |&id: &usize| self.shards[id].map.len() < packing.roomy_below;
        self.last_roomy = (start..count).chain(0..start).find(is_roomy)?;
        Some(self.last_roomy)
    }

    /// Moves ranges with up to `most` entries. If none is that small, it halves all ranges instead.
    fn hand_over(&mut self, giver: usize, taker: usize, most: usize, bench: &mut Workbench) {
        let owned = self.directory.iter().enumerate().filter(|(_, id)| **id as usize == giver);
        let ranges: Vec<usize> = owned.map(|(range, _)| range).collect();
        // For a moment, these ranges hold their number of entries instead of their shard.
        ranges.iter().for_each(|&range| self.directory[range] = 0);
        for &hash in self.shards[giver].map.keys() {
            self.directory[(u64::from(hash) >> self.range_bits) as usize] += 1;
        }
        let mut moved = 0;
        for &range in ranges.iter().rev() {
            let entries = self.directory[range] as usize;
            let fits = moved + entries <= most;
            moved += if fits { entries } else { 0 };
            self.directory[range] = if fits { taker } else { giver } as u32;
        }
        let entries = self.shards[giver].map.len();
        bench.work +=
            (self.directory.len() / RANGES_PER_WORK + entries / ENTRIES_PER_WORK / 4) as u64;
        if moved == 0 && entries > 0 {
            self.directory = self.directory.iter().flat_map(|&id| [id, id]).collect();
            self.range_bits -= 1;
            return;
        }
        if self.shards[taker].room() <= moved {
            self.rebuild(taker, bench);
        }
        self.rebuild(giver, bench);
    }

    /// Puts each of a shard's entries where the directory says. That also clears its tombstones.
    fn rebuild(&mut self, id: usize, bench: &mut Workbench) {
        probe::meet(Rare::ShardRebuilt);
        let shard = &mut self.shards[id];
        bench.entries.reserve_exact(scale().shard_entries + shard.collisions.len());
        bench.entries.extend(shard.map.drain());
        bench.entries.append(&mut shard.collisions);
        bench.work += (bench.entries.len() / ENTRIES_PER_WORK) as u64;
        // They come in the order of their buckets, in which each would wait for the one before.
        for start in 0..REBUILD_STRIDE {
            for &(hash, handle) in bench.entries.iter().skip(start).step_by(REBUILD_STRIDE) {
                self.shard_mut(hash).insert(hash, handle);
            }
        }
        bench.entries.clear();
    }
}
