//! Keeps the threads of one two-level cache from leaving an outdated copy in its front.
//!
//! A thread notes its keys' versions, and calls the back with no lock held. It then locks those
//! keys while it changes the front, and copies only what no other thread has written meanwhile.
//! Keys share versions, which at worst costs a copy.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Mutex, MutexGuard};

use crate::client::{Key, locked};

const STRIPES: usize = 1024;

pub struct Versions {
    stripes: [Mutex<u64>; STRIPES],
    hasher: ahash::RandomState,
}

impl Default for Versions {
    fn default() -> Versions {
        Versions { stripes: [const { Mutex::new(0) }; STRIPES], hasher: ahash::RandomState::new() }
    }
}

impl std::fmt::Debug for Versions {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("Versions").finish_non_exhaustive()
    }
}

/// Each key's stripe, and the version that it had.
pub struct Seen(Vec<(usize, u64)>);

/// The sole right to change some keys in the front.
pub struct Turn<'a> {
    seen: &'a Seen,
    held: BTreeMap<usize, MutexGuard<'a, u64>>,
}

impl Versions {
    pub fn see<'a>(&self, keys: impl IntoIterator<Item = &'a Key>) -> Seen {
        let stripes =
            keys.into_iter().map(|key| self.hasher.hash_one(key.as_bytes()) as usize % STRIPES);
        Seen(stripes.map(|stripe| (stripe, *locked(&self.stripes[stripe]))).collect())
    }

    pub fn take_turn<'a>(&'a self, seen: &'a Seen) -> Turn<'a> {
        // In order, so that two threads cannot wait for each other.
        let stripes: BTreeSet<_> = seen.0.iter().map(|seen| seen.0).collect();
        let held = stripes.into_iter().map(|stripe| (stripe, locked(&self.stripes[stripe])));
        Turn { seen, held: held.collect() }
    }

    pub fn note_write_of_all(&self) {
        self.stripes.iter().for_each(|stripe| *locked(stripe) += 1);
    }
}

impl Turn<'_> {
    /// Whether the key at this position is unwritten since it was seen.
    pub fn is_current(&self, at: usize) -> bool {
        let (stripe, version) = self.seen.0[at];
        *self.held[&stripe] == version
    }

    pub fn note_write(&mut self) {
        self.held.values_mut().for_each(|version| **version += 1);
    }
}
