//! A key's hash, and how the index's maps hash and compare those.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash, Hasher};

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

/// A hash as the key of a map.
pub struct Exact(Likely);

/// Looks a hash up by the map's control bytes alone. As it equals any other, the map gives the
/// address of the first candidate without reading it. That is good for a prefetch and nothing else.
pub struct Likely(pub u32);

impl Exact {
    pub fn new(hash: u32) -> Exact {
        Exact(Likely(hash))
    }

    pub fn get(&self) -> u32 {
        self.0.0
    }
}

impl PartialEq for Exact {
    fn eq(&self, other: &Exact) -> bool {
        self.get() == other.get()
    }
}

impl Eq for Exact {}

impl Hash for Exact {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.0.hash(hasher);
    }
}

impl Borrow<Likely> for Exact {
    fn borrow(&self) -> &Likely {
        &self.0
    }
}

impl PartialEq for Likely {
    fn eq(&self, _: &Likely) -> bool {
        true
    }
}

impl Eq for Likely {}

impl Hash for Likely {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write_u32(self.0);
    }
}
