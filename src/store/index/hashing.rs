//! A key's hash.

use std::hash::{BuildHasher, Hasher};

/// Hashes keys with a secret seed, as clients choose them.
pub struct KeyHasher(ahash::RandomState);

impl KeyHasher {
    /// Without a seed, takes one from the operating system.
    pub fn new(seed: Option<u64>) -> KeyHasher {
        let seeded = |seed| ahash::RandomState::with_seeds(seed, 1, 2, 3);
        KeyHasher(seed.map_or_else(ahash::RandomState::new, seeded))
    }

    /// Low hashes are twice as likely as high ones. With even odds all shards would fill up and
    /// split at the same moment; this way they do so one after the other, at a steady rate.
    #[inline]
    pub fn hash(&self, key: &[u8]) -> u32 {
        let mut hasher = self.0.build_hasher();
        hasher.write(key);
        let even = hasher.finish() >> 32;
        ((2 * even + ((even * even) >> 32)) / 3) as u32
    }
}
