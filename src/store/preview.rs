//! Loads what a batch of operations will need into the CPU's cache, ahead of them.
//!
//! Each step of a lookup gets a short loop of its own over the whole batch, so that many misses
//! are under way at once. A core can wait for only so many lines, so all but an item's key are
//! loaded while earlier operations run.

use arrayvec::ArrayVec;

use super::index::hashing::Hash;
use super::{Handle, Key, Store};
use crate::limits::{LOOK_AHEAD_REQUESTS, PREVIEW_LEAD_REQUESTS};

/// The likely items of a batch. They serve only to prefetch, so no answer depends on them.
#[derive(Default)]
pub struct Preview {
    hashes: ArrayVec<Hash, LOOK_AHEAD_REQUESTS>,
    handles: [Handle; LOOK_AHEAD_REQUESTS],
}

impl Preview {
    #[inline]
    pub fn clear(&mut self) {
        self.hashes.clear();
    }

    #[inline]
    pub fn add(&mut self, key: Key) {
        self.hashes.push(key.hash);
    }
}

impl Store {
    /// Starts loading the batch's items. Call it once all keys are added.
    #[inline(never)]
    pub fn begin_preview(&self, preview: &mut Preview) {
        let Preview { hashes, handles } = preview;
        self.index.prefetch_all(hashes);
        for (&hash, handle) in hashes.iter().zip(handles.iter_mut()) {
            *handle = self.index.first(hash).unwrap_or_else(|| {
                self.evictor.prefetch(hash);
                Handle::NONE
            });
        }
        let found = handles[..hashes.len()].iter().filter(|&&handle| handle != Handle::NONE);
        self.memory.prefetch_keys(found.clone().copied());
        if hashes.len() > 1 && self.memory.has_chunks() {
            self.memory.prefetch_chains(found.copied());
        }
        (0..PREVIEW_LEAD_REQUESTS).for_each(|position| self.prefetch_whole(preview, position));
    }

    /// Starts loading a later item whole. Call it before the operation at each position.
    #[inline(always)]
    pub fn advance_preview(&self, preview: &Preview, position: usize) {
        self.prefetch_whole(preview, position + PREVIEW_LEAD_REQUESTS);
    }

    #[inline(always)]
    fn prefetch_whole(&self, preview: &Preview, position: usize) {
        if position < preview.hashes.len() && preview.handles[position] != Handle::NONE {
            self.memory.prefetch_slot(preview.handles[position]);
        }
    }
}
