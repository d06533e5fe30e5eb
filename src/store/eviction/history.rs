//! A lossy memory of keys that are not in the cache, with the reads that each has earned.
//!
//! A bucket holds four keys, the newest first. The table grows a bucket at a time (linear hashing)
//! as keys are put in, so a cache without misses pays nothing for it.

use std::io;

use crate::store::index::hashing::Hash;
use crate::store::memory::arena::Arena;
use crate::store::memory::header::MAX_READS;

/// A fingerprint above the bits of a [`Past`]. Zero is empty.
type Entry = u16;
const WAYS: usize = 4;
const BUCKET_BYTES: usize = size_of::<u64>();
const EVICTED_BIT: Entry = MAX_READS as Entry + 1;
const PAST_MASK: Entry = 2 * EVICTED_BIT - 1;
/// The table takes at most 1/64 of the memory limit.
const LIMIT_BYTES_PER_BUCKET: usize = 64 * BUCKET_BYTES;
const MIN_BUCKETS: usize = 64;

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Past {
    pub reads: u8,
    /// It was evicted, and has not been asked for since.
    pub was_evicted: bool,
}

pub struct History {
    table: Arena,
    buckets: usize,
    wanted_buckets: usize,
    max_buckets: usize,
}

fn fingerprint(hash: Hash) -> Entry {
    (hash.low() as Entry & !PAST_MASK).max(PAST_MASK + 1)
}

fn max_buckets(limit_bytes: usize) -> usize {
    (limit_bytes / LIMIT_BYTES_PER_BUCKET).max(MIN_BUCKETS)
}

impl History {
    pub fn new(limit_bytes: usize) -> io::Result<History> {
        let max_buckets = max_buckets(limit_bytes);
        let table = Arena::new(max_buckets * BUCKET_BYTES)?;
        Ok(History { table, buckets: MIN_BUCKETS, wanted_buckets: MIN_BUCKETS, max_buckets })
    }

    pub fn set_limit(&mut self, limit_bytes: usize) -> io::Result<()> {
        self.table.grow_to(max_buckets(limit_bytes) * BUCKET_BYTES)?;
        self.max_buckets = max_buckets(limit_bytes);
        self.wanted_buckets = self.wanted_buckets.min(self.max_buckets);
        self.shrink_to(self.max_buckets);
        Ok(())
    }

    pub fn bytes(&self) -> usize {
        self.buckets * BUCKET_BYTES
    }

    /// Sizes the table for one key per item, as keys that left longer ago say little about the present.
    pub fn fit_to(&mut self, items: usize) {
        self.wanted_buckets = (items / WAYS).clamp(MIN_BUCKETS, self.max_buckets);
        self.shrink_to(self.wanted_buckets + self.wanted_buckets / 4);
    }

    #[inline]
    pub fn prefetch(&self, hash: Hash) {
        self.table.prefetch(self.bucket_of(hash) * BUCKET_BYTES);
    }

    /// Forgets a key, and returns what was known of it.
    #[inline]
    pub fn take(&mut self, hash: Hash) -> Past {
        let bucket = self.bucket_of(hash);
        let entries = self.read(bucket);
        let entry_at = |shift: u32| (entries >> shift) as Entry;
        let mut shifts = (0..WAYS as u32).map(|way| way * Entry::BITS);
        let Some(shift) = shifts.find(|&shift| entry_at(shift) & !PAST_MASK == fingerprint(hash))
        else {
            return Past::default();
        };
        let newer = (1 << shift) - 1;
        self.write(bucket, entries & newer | entries >> Entry::BITS & !newer);
        let entry = entry_at(shift);
        Past { reads: entry as u8 & MAX_READS, was_evicted: entry & EVICTED_BIT != 0 }
    }

    /// Remembers a key that it does not hold yet.
    #[inline]
    pub fn put(&mut self, hash: Hash, past: Past) {
        if self.buckets < self.wanted_buckets {
            // Which of the twin's keys belong here is not known, so both keep all of them.
            self.write(self.buckets, self.read(self.buckets - (1 << self.buckets.ilog2())));
            self.buckets += 1;
        }
        let evicted = if past.was_evicted { EVICTED_BIT } else { 0 };
        let entry = fingerprint(hash) | evicted | Entry::from(past.reads);
        let bucket = self.bucket_of(hash);
        self.write(bucket, self.read(bucket) << Entry::BITS | u64::from(entry));
    }

    fn shrink_to(&mut self, buckets: usize) {
        if buckets < self.buckets {
            self.buckets = buckets;
            self.table.release(self.bytes()..self.table.len());
        }
    }

    #[inline]
    fn bucket_of(&self, hash: Hash) -> usize {
        let half = 1 << self.buckets.ilog2();
        let bucket = hash.high() as usize & (2 * half - 1);
        std::hint::select_unpredictable(bucket < self.buckets, bucket, bucket & (half - 1))
    }

    #[inline]
    fn read(&self, bucket: usize) -> u64 {
        u64::from_le_bytes(self.table.as_chunks().0[bucket])
    }

    #[inline]
    fn write(&mut self, bucket: usize, entries: u64) {
        self.table.as_chunks_mut().0[bucket] = entries.to_le_bytes();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::index::hashing::KeyHasher;

    #[test]
    fn keys_outlast_the_growth_of_the_table_and_are_taken_once() {
        let hash = |n: usize| KeyHasher::new(Some(1)).hash(&n.to_le_bytes());
        let past = |n: usize| Past { reads: 1 + (n % 7) as u8, was_evicted: n % 3 == 1 };
        let mut history = History::new(64 << 20).unwrap();
        history.fit_to(100_000);
        assert_eq!(history.bytes(), MIN_BUCKETS * BUCKET_BYTES);
        (0..5000).for_each(|n| history.put(hash(n), past(n)));
        assert!((0..5000).filter(|&n| history.take(hash(n)) == past(n)).count() > 3500);
        assert!((0..5000).filter(|&n| history.take(hash(n)).reads != 0).count() < 10);
        history.fit_to(0);
        assert!(history.bytes() < 2 * MIN_BUCKETS * BUCKET_BYTES);
    }
}
