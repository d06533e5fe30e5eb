//! One small `HashMap` of the index, and a guess at where it keeps each hash.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, Hasher};

use crate::common::probe::scale;
use crate::limits::SHARD_ENTRIES;
use crate::store::memory::Handle;

const BUCKETS: usize = SHARD_ENTRIES.next_power_of_two();
const BUCKET_BYTES: usize = size_of::<(u32, Handle)>();
/// The control bytes that a probe reads at once.
const GROUP_BYTES: usize = 16;
/// Few entries lie more buckets than this after their first choice.
const USUAL_DISPLACEMENT: usize = 8;

pub type Map = HashMap<u32, Handle, BuildHasherDefault<Spread>>;

/// Spreads a hash over the 64 bits that `HashMap` reads. The bucket comes from the low bits,
/// which do not pick the shard.
#[derive(Default)]
pub struct Spread(u64);

impl Hasher for Spread {
    fn write(&mut self, _: &[u8]) {
        unreachable!("the index's keys are u32");
    }

    fn write_u32(&mut self, hash: u32) {
        self.0 = u64::from(hash).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

/// Where a map that never grows lies in memory.
///
/// `HashMap` has no prefetch, so this goes by its layout: a control byte for each bucket upwards
/// from one address, and the buckets downwards from it. A wrong guess costs only speed.
#[derive(Clone, Copy)]
pub struct Place(usize);

impl Place {
    pub fn new_map() -> (Map, Place) {
        let mut map = Map::with_capacity_and_hasher(scale().shard_entries, Default::default());
        // A hash of zero goes to the first bucket.
        let first_key = std::ptr::from_ref(map.entry(0).insert_entry(Handle::NONE).key()).addr();
        map.remove(&0);
        (map, Place(first_key + BUCKET_BYTES))
    }

    /// An address in each cache line that a lookup is likely to read.
    #[inline(always)]
    pub fn lines(self, hash: u32) -> [*const u8; 4] {
        let (control, bucket) = self.first_tried(hash);
        let last_control = control.wrapping_add(GROUP_BYTES - 1);
        let last_bucket = bucket.wrapping_sub(USUAL_DISPLACEMENT * BUCKET_BYTES);
        [control, bucket, last_control, last_bucket].map(|address| address as *const u8)
    }

    /// The addresses of a control byte and its bucket.
    #[inline(always)]
    fn first_tried(self, hash: u32) -> (usize, usize) {
        let index = BuildHasherDefault::<Spread>::new().hash_one(hash) as usize % BUCKETS;
        (self.0.wrapping_add(index), self.0.wrapping_sub((index + 1) * BUCKET_BYTES))
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;

    const HASHES: [u32; 4] = [1, 8191, 0x1234_5678, u32::MAX];
    const WRONG_GUESS: &str = "HashMap's layout has changed: lookups are right, but not prefetched";

    #[test]
    fn buckets_lie_where_they_are_guessed_to() {
        let (mut map, place) = Place::new_map();
        assert_eq!(map.capacity(), SHARD_ENTRIES, "HashMap's load factor has changed");
        for hash in HASHES {
            let key = std::ptr::from_ref(map.entry(hash).insert_entry(Handle::NONE).key()).addr();
            assert_eq!(key, place.first_tried(hash).1, "{WRONG_GUESS}");
            map.clear();
        }
    }

    /// Through the kernel, so that a wrong guess gives an error and no undefined behaviour.
    #[test]
    fn control_bytes_lie_where_they_are_guessed_to() {
        let memory = std::fs::File::open("/proc/self/mem").unwrap();
        let (mut map, place) = Place::new_map();
        for hash in HASHES {
            let mut expected = vec![0xff; BUCKETS];
            let tag = BuildHasherDefault::<Spread>::new().hash_one(hash) >> 57;
            expected[place.first_tried(hash).0 - place.0] = tag as u8;
            map.insert(hash, Handle::NONE);
            let mut found = vec![0; BUCKETS];
            std::hint::black_box(&map);
            memory.read_exact_at(&mut found, place.0 as u64).expect(WRONG_GUESS);
            assert!(found == expected, "{WRONG_GUESS}");
            map.clear();
        }
    }
}
