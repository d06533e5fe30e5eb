//! A key's hash.

use std::hash::{BuildHasher, Hasher};

use crate::common::probe::scale;

/// The low half is what the index's maps hold, and the high half chooses among tables.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Hash(u64);

impl Hash {
    #[inline]
    pub fn from_halves(high: u32, low: u32) -> Hash {
        Hash(u64::from(high) << 32 | u64::from(low))
    }

    #[inline]
    pub fn high(self) -> u32 {
        (self.0 >> 32) as u32
    }

    #[inline]
    pub fn low(self) -> u32 {
        self.0 as u32
    }
}

/// Hashes keys with a secret seed, as clients choose them.
pub struct KeyHasher(ahash::RandomState);

impl KeyHasher {
    /// Without a seed, takes one from the operating system.
    pub fn new(seed: Option<u64>) -> KeyHasher {
        let seeded = |seed| ahash::RandomState::with_seeds(seed, 1, 2, 3);
        KeyHasher(seed.map_or_else(ahash::RandomState::new, seeded))
    }

    /// In the low half, small values are twice as likely as large ones. With even odds all shards
    /// would fill up at the same moment; this way they do so one after the other, at a steady rate.
    #[inline]
    pub fn hash(&self, key: &[u8]) -> Hash {
        let mut hasher = self.0.build_hasher();
        hasher.write(key);
        let bits = hasher.finish();
        let even = bits >> 32;
        let skewed = (2 * even + ((even * even) >> 32)) / 3;
        Hash::from_halves(bits as u32, skewed as u32 & scale().hash_mask)
    }
}
