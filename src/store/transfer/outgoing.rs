//! A value that is being sent from its chunks.

use crate::store::memory::Hold;
use crate::store::memory::prefetch::prefetch_pages;
use crate::store::{Handle, Store};

/// The chained part of a value, as it was when asked for. Its owner owes [`Outgoing::end`].
pub struct Outgoing {
    hold: Hold,
    /// In the held chunk, less what has been put at the chunk's front.
    offset: usize,
    left: usize,
}

impl Outgoing {
    pub fn begin(store: &mut Store, item: Handle) -> Outgoing {
        let chain = store.memory.chain_of(item);
        Outgoing::at(store, chain.first, 0, chain.len)
    }

    pub fn left(&self) -> usize {
        self.left
    }

    /// Whether its item is gone, so that it keeps memory from the cache.
    pub fn is_in_flight(&self, store: &Store) -> bool {
        store.memory.is_in_flight(store.memory.held_chunk(&self.hold))
    }

    /// What is still to be sent, in order.
    pub fn pieces<'a>(&self, store: &'a Store) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let ((chunk, mut offset), mut left) = (self.place(store), self.left);
        store.memory.chunks_from(chunk).map_while(move |chunk| {
            let piece = &store.memory.chunk_bytes(chunk)[std::mem::take(&mut offset)..];
            let piece = &piece[..piece.len().min(left)];
            left -= piece.len();
            prefetch_pages(piece);
            (!piece.is_empty()).then_some(piece)
        })
    }

    /// For less than all that is left.
    pub fn advance(&mut self, store: &mut Store, len: usize) {
        let (mut chunk, mut offset) = self.place(store);
        offset += len;
        while let Some(beyond) = offset.checked_sub(store.memory.chunk_bytes(chunk).len()) {
            (chunk, offset) = (store.memory.chunk_after(chunk).expect("bytes are left"), beyond);
        }
        let further = Outgoing::at(store, chunk, offset, self.left - len);
        std::mem::replace(self, further).end(store);
    }

    pub fn end(self, store: &mut Store) {
        store.let_go(self.hold);
    }

    pub(super) fn at(store: &mut Store, chunk: Handle, offset: usize, left: usize) -> Outgoing {
        let hold = store.memory.hold(chunk);
        Outgoing { offset: offset.wrapping_sub(store.memory.prepended(&hold)), hold, left }
    }

    fn place(&self, store: &Store) -> (Handle, usize) {
        let memory = &store.memory;
        (memory.held_chunk(&self.hold), self.offset.wrapping_add(memory.prepended(&self.hold)))
    }
}
