//! Holds on chunks, by which a value stays where it is needed while it is sent or received.
//!
//! All who hold a chunk share one record, and the chunk names it. So a chunk can move, or grow at
//! its front, at a cost that does not depend on their number. A chunk that belongs to no item is
//! *in flight*, and is freed once no hold is on it or before it.

use super::chain::{Chain, HOLD, IN_FLIGHT, PREVIOUS, STATE};
use super::handle::Handle;
use super::pages::{Held, Memory};
use crate::common::probe::{self, Rare};

/// Keeps a chunk, and those after it. Its owner owes [`Memory::let_go`].
pub struct Hold(u32);

impl Memory {
    pub fn hold(&mut self, chunk: Handle) -> Hold {
        let id = self
            .hold_id(chunk)
            .unwrap_or_else(|| self.holds.insert(Held { chunk, holders: 0, prepended: 0 }));
        self.set_field(chunk, HOLD, id as u32 + 1);
        self.holds[id].holders += 1;
        Hold(id as u32)
    }

    #[inline]
    pub fn held_chunk(&self, hold: &Hold) -> Handle {
        self.holds[hold.0 as usize].chunk
    }

    /// The bytes that were put at the front of the chunk since it is held.
    #[inline]
    pub fn prepended(&self, hold: &Hold) -> usize {
        self.holds[hold.0 as usize].prepended as usize
    }

    pub fn let_go(&mut self, hold: Hold) {
        let held = &mut self.holds[hold.0 as usize];
        held.holders -= 1;
        if held.holders == 0 {
            let chunk = self.holds.remove(hold.0 as usize).chunk;
            self.set_field(chunk, HOLD, 0);
            if self.field(chunk, PREVIOUS) == Handle::NONE.0 {
                self.free_up_to_a_hold(chunk);
            }
        }
    }

    #[inline]
    pub fn in_flight_bytes(&self) -> usize {
        self.in_flight_bytes
    }

    #[inline]
    pub fn is_in_flight(&self, chunk: Handle) -> bool {
        self.field(chunk, STATE) & IN_FLIGHT != 0
    }

    /// Changes whether a chunk is in flight. It must be in the other state.
    pub fn set_in_flight(&mut self, chunk: Handle, is_in_flight: bool) {
        self.set_field(chunk, STATE, self.field(chunk, STATE) ^ IN_FLIGHT);
        match is_in_flight {
            true => self.in_flight_bytes += self.slot_size_of(chunk).bytes(),
            false => self.in_flight_bytes -= self.slot_size_of(chunk).bytes(),
        }
    }

    /// Frees a detached chain, but for what its readers have yet to read.
    pub fn free_chain(&mut self, chain: Chain) {
        if let Some(held) = self.free_up_to_a_hold(chain.first) {
            probe::meet(Rare::ValueOutlivesItem);
            self.set_in_flight_from(held);
        }
    }

    /// Frees every slot but the chunks that holds need. Returns the number of those.
    pub fn clear(&mut self) -> usize {
        let mut held: Vec<Handle> = self.holds.iter().map(|(_, held)| held.chunk).collect();
        held.iter().for_each(|&chunk| self.set_in_flight_from(chunk));
        held.retain(|&chunk| self.chunk_before(chunk).is_none());
        let kept: Vec<Handle> =
            held.into_iter().flat_map(|first| self.chunks_from(first)).collect();
        let count = kept.len();
        if count > 0 {
            probe::meet(Rare::FlushSparesChunks);
        }
        self.clear_but(kept);
        count
    }

    pub(super) fn note_moved(&mut self, chunk: Handle) {
        if let Some(id) = self.hold_id(chunk) {
            probe::meet(Rare::HeldChunkMoved);
            self.holds[id].chunk = chunk;
        }
    }

    pub(super) fn note_prepended(&mut self, chunk: Handle, len: usize) {
        if let Some(id) = self.hold_id(chunk) {
            probe::meet(Rare::PrependUnderReader);
            self.holds[id].prepended += len as u32;
        }
    }

    #[inline]
    fn hold_id(&self, chunk: Handle) -> Option<usize> {
        (self.field(chunk, HOLD) as usize).checked_sub(1)
    }

    /// Splits a chain before a held chunk.
    fn set_in_flight_from(&mut self, held: Handle) {
        if self.is_in_flight(held) {
            return;
        }
        let (mut last, mut next) = (Handle::NONE, Some(held));
        while let Some(chunk) = next {
            // It may be where the split for a reader further on was made.
            self.link(last, chunk);
            if self.is_in_flight(chunk) {
                return;
            }
            self.set_in_flight(chunk, true);
            (last, next) = (chunk, self.chunk_after(chunk));
        }
        self.link(last, Handle::NONE);
    }

    /// Returns the chunk at which it stopped, which then starts the chain.
    pub(super) fn free_up_to_a_hold(&mut self, first: Handle) -> Option<Handle> {
        let mut chunk = Some(first).filter(|&first| first != Handle::NONE)?;
        while self.hold_id(chunk).is_none() {
            let next = self.chunk_after(chunk);
            if self.is_in_flight(chunk) {
                self.set_in_flight(chunk, false);
            }
            self.free(chunk);
            chunk = next?;
        }
        self.link(Handle::NONE, chunk);
        Some(chunk)
    }

    /// The chunks in flight, recounted from the holds.
    #[cfg(test)]
    pub fn recount_in_flight(&self) -> usize {
        let held =
            self.holds.iter().inspect(|(id, held)| assert_eq!(self.hold_id(held.chunk), Some(*id)));
        let firsts =
            held.map(|(_, held)| held.chunk).filter(|&chunk| self.field(chunk, PREVIOUS) == 0);
        let chunks = firsts.flat_map(|first| self.chunks_from(first));
        chunks
            .inspect(|&chunk| assert!(self.is_in_flight(chunk)))
            .map(|chunk| self.slot_size_of(chunk).bytes())
            .sum()
    }
}
