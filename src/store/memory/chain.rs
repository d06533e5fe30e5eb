//! A large value's chunks, linked both ways. Both ends of a stored chain link to its item's slot.
//!
//! Bytes in a chain never change, and it grows only at its ends. So a reader needs no more than a
//! hold on the chunk that it has reached.

use arrayvec::ArrayVec;

use super::handle::Handle;
use super::header::{HEADER_BYTES, Mark};
use super::pages::Memory;
use super::sizes::{PAGE_BYTES, SlotSize};
use crate::limits::LOOK_AHEAD_REQUESTS;

const CHUNK_HEADER_BYTES: usize = 16;
/// What a chained item's slot has after its header.
pub const CHAIN_BYTES: usize = 12;
/// Few values have more chunks that are less than a page.
const USUAL_SMALL_CHUNKS: usize = 7;

// Offsets of 32-bit words in an item's slot.
const FIRST_CHUNK: usize = HEADER_BYTES;
const LAST_CHUNK: usize = HEADER_BYTES + 4;
const CHAINED_LEN: usize = HEADER_BYTES + 8;

// Offsets of 32-bit words in a chunk's header. The first has the bits below, and the length above them.
pub(super) const STATE: usize = 0;
/// Zero, or one more than the place of its record among the holds.
pub(super) const HOLD: usize = 4;
pub(super) const PREVIOUS: usize = 8;
const NEXT: usize = 12;
/// Only a whole page has it: none, or a later whole page of its chain. Those never move.
const SHORTCUT: usize = 16;

const TAKEN: u32 = 1;
pub(super) const IN_FLIGHT: u32 = 2;
const LEN_SHIFT: u32 = 8;

/// A chunk that is a whole page has its header in the page table. Walking a long chain would
/// otherwise miss the CPU's cache and the TLB at every step.
const fn header_bytes(size: SlotSize) -> usize {
    if size.bytes() == PAGE_BYTES { 0 } else { CHUNK_HEADER_BYTES }
}

pub const fn chunk_capacity(size: SlotSize) -> usize {
    size.bytes() - header_bytes(size)
}

/// The largest slot size that this many bytes fill, or else the smallest.
pub fn chunk_size(bytes: usize) -> SlotSize {
    let [.., smallest] = SlotSize::CHUNKS;
    SlotSize::CHUNKS.into_iter().find(|&size| chunk_capacity(size) <= bytes).unwrap_or(smallest)
}

/// The slot size by which a value of this length grows, if its final length is not known.
pub fn growth_size(value_len: usize) -> SlotSize {
    chunk_size(value_len / 64)
}

/// Moving a page can outdate one, so it is kept only in a slot, or by holds on its ends.
#[derive(Clone, Copy, Default)]
pub struct Chain {
    pub first: Handle,
    pub last: Handle,
    pub len: usize,
}

impl Memory {
    #[inline]
    pub fn chain_of(&self, item: Handle) -> Chain {
        Chain {
            first: Handle(self.word(item, FIRST_CHUNK)),
            last: Handle(self.word(item, LAST_CHUNK)),
            len: self.word(item, CHAINED_LEN) as usize,
        }
    }

    /// Starts loading the small chunks that end these items' chains. Each is known only from the
    /// one after it, so the chains are walked in step, and their misses overlap.
    pub fn prefetch_chains(&self, items: impl Iterator<Item = Handle>) {
        let chained = items.filter(|&item| self.header(item).has(Mark::Chained));
        let mut chunks: ArrayVec<Handle, LOOK_AHEAD_REQUESTS> =
            chained.map(|item| self.chain_of(item).last).collect();
        for _ in 0..USUAL_SMALL_CHUNKS {
            chunks.retain(|&mut chunk| {
                self.is_chunk(chunk) && header_bytes(self.slot_size_of(chunk)) > 0
            });
            chunks.iter().for_each(|&chunk| self.prefetch_slot(chunk));
            chunks.iter_mut().for_each(|chunk| *chunk = Handle(self.field(*chunk, PREVIOUS)));
        }
    }

    /// Gives a chain that has chunks to an item's slot.
    pub fn attach(&mut self, item: Handle, chain: Chain) {
        self.link(item, chain.first);
        self.link(chain.last, item);
        self.set_word(item, CHAINED_LEN, chain.len as u32);
    }

    /// Takes the chain from a slot that is about to be freed or written again.
    pub fn detach(&mut self, item: Handle) -> Chain {
        let chain = self.chain_of(item);
        self.link(Handle::NONE, chain.first);
        self.link(chain.last, Handle::NONE);
        chain
    }

    #[inline]
    pub fn chunk_bytes(&self, chunk: Handle) -> &[u8] {
        let start = header_bytes(self.slot_size_of(chunk));
        &self.bytes(chunk, start + self.chunk_len(chunk))[start..]
    }

    /// A later chunk of a stored chain, or its item.
    #[inline]
    pub(super) fn towards_item(&self, chunk: Handle) -> Handle {
        match self.is_whole_page(chunk).then(|| Handle(self.field(chunk, SHORTCUT))) {
            None | Some(Handle::NONE) => self.next_in_chain(chunk),
            Some(later) => later,
        }
    }

    /// Gives a whole page, and those that are passed after it, a shortcut to the last one. So a
    /// long chain is walked only once. Returns the links that it followed.
    pub(super) fn lay_shortcuts(&mut self, mut chunk: Handle) -> usize {
        let walk = std::iter::successors(Some(chunk), |&chunk| {
            Some(self.towards_item(chunk)).filter(|&next| self.is_chunk(next))
        });
        let pages = walk.enumerate().filter(|&(_, chunk)| self.is_whole_page(chunk));
        let (links, last) = pages.last().expect("it starts at a whole page");
        while chunk != last {
            let next = self.towards_item(chunk);
            if self.is_whole_page(chunk) {
                self.set_field(chunk, SHORTCUT, last.0);
            }
            chunk = next;
        }
        2 * links
    }

    /// After the last chunk of a stored chain comes its item.
    #[inline]
    fn next_in_chain(&self, chunk: Handle) -> Handle {
        Handle(self.field(chunk, NEXT))
    }

    #[inline]
    pub fn chunk_after(&self, chunk: Handle) -> Option<Handle> {
        Some(self.next_in_chain(chunk)).filter(|&next| self.is_chunk(next))
    }

    pub fn chunk_before(&self, chunk: Handle) -> Option<Handle> {
        Some(Handle(self.field(chunk, PREVIOUS))).filter(|&previous| self.is_chunk(previous))
    }

    /// A chunk, and those after it.
    pub fn chunks_from(&self, chunk: Handle) -> impl Iterator<Item = Handle> {
        let first = Some(chunk).filter(|&chunk| chunk != Handle::NONE);
        std::iter::successors(first, |&chunk| self.chunk_after(chunk))
    }

    /// The unused part of a chunk, as offsets from its handle.
    pub fn space_in(&self, chunk: Handle) -> std::ops::Range<usize> {
        if chunk == Handle::NONE {
            return 0..0;
        }
        let size = self.slot_size_of(chunk);
        header_bytes(size) + self.chunk_len(chunk)..size.bytes()
    }

    /// Counts bytes that were put at the start of [`Memory::space_in`] as part of the chain.
    pub fn fill(&mut self, chain: &mut Chain, chunk: Handle, len: usize) {
        self.set_field(chunk, STATE, self.field(chunk, STATE) + ((len as u32) << LEN_SHIFT));
        chain.len += len;
    }

    /// Adds an empty chunk at the end. The caller has checked the memory limit.
    pub fn add_chunk(&mut self, chain: &mut Chain, size: SlotSize) {
        let chunk = self.take(size);
        for (field, value) in [(STATE, TAKEN), (HOLD, 0), (PREVIOUS, 0), (NEXT, 0)] {
            self.set_field(chunk, field, value);
        }
        if self.is_whole_page(chunk) {
            self.set_field(chunk, SHORTCUT, Handle::NONE.0);
        }
        *chain = self.concatenate(*chain, Chain { first: chunk, last: chunk, len: 0 });
    }

    /// Ends a detached chain with this chunk.
    pub fn free_after(&mut self, last: Handle) {
        self.free_up_to_a_hold(self.next_in_chain(last));
        self.link(last, Handle::NONE);
    }

    /// Adds as much as the last chunk has space for, and returns the rest.
    pub fn top_up<'a>(&mut self, chain: &mut Chain, bytes: &'a [u8]) -> &'a [u8] {
        let space = self.space_in(chain.last);
        let (piece, rest) = bytes.split_at(space.len().min(bytes.len()));
        if !piece.is_empty() {
            self.bytes_mut(chain.last, space.start + piece.len())[space.start..]
                .copy_from_slice(piece);
            self.fill(chain, chain.last, piece.len());
        }
        rest
    }

    /// Adds bytes at the end, in chunks of `size` as needed.
    pub fn push_back(&mut self, chain: &mut Chain, mut bytes: &[u8], size: SlotSize) {
        bytes = self.top_up(chain, bytes);
        while !bytes.is_empty() {
            self.add_chunk(chain, size);
            bytes = self.top_up(chain, bytes);
        }
    }

    /// Adds bytes at the start, in chunks of `size` as needed.
    pub fn push_front(&mut self, chain: &mut Chain, mut bytes: &[u8], size: SlotSize) {
        while !bytes.is_empty() {
            if self.space_in(chain.first).is_empty() {
                let mut front = Chain::default();
                self.add_chunk(&mut front, size);
                *chain = self.concatenate(front, *chain);
            }
            let space = self.space_in(chain.first);
            let (rest, piece) = bytes.split_at(bytes.len().saturating_sub(space.len()));
            let start = header_bytes(self.slot_size_of(chain.first));
            let contents = &mut self.bytes_mut(chain.first, space.start + piece.len())[start..];
            contents.copy_within(..space.start - start, piece.len());
            contents[..piece.len()].copy_from_slice(piece);
            self.fill(chain, chain.first, piece.len());
            self.note_prepended(chain.first, piece.len());
            bytes = rest;
        }
    }

    pub fn concatenate(&mut self, front: Chain, back: Chain) -> Chain {
        match (front.first, back.first) {
            (Handle::NONE, _) => back,
            (_, Handle::NONE) => front,
            _ => {
                self.link(front.last, back.first);
                Chain { first: front.first, last: back.last, len: front.len + back.len }
            }
        }
    }

    /// Mends what names a chunk that was copied.
    pub(super) fn rejoin_chunk(&mut self, chunk: Handle) {
        let [previous, next] = [PREVIOUS, NEXT].map(|link| Handle(self.field(chunk, link)));
        self.link(previous, chunk);
        self.link(chunk, next);
        self.note_moved(chunk);
    }

    /// Either may be a chunk, an item's slot or none.
    pub(super) fn link(&mut self, from: Handle, to: Handle) {
        for (owner, other, in_chunk, in_item) in
            [(from, to, NEXT, FIRST_CHUNK), (to, from, PREVIOUS, LAST_CHUNK)]
        {
            if self.is_chunk(owner) {
                self.set_field(owner, in_chunk, other.0);
            } else if owner != Handle::NONE {
                self.set_word(owner, in_item, other.0);
            }
        }
    }

    #[inline]
    pub(super) fn field(&self, chunk: Handle, offset: usize) -> u32 {
        match header_bytes(self.slot_size_of(chunk)) {
            0 => self.page_words(chunk)[offset / 4],
            _ => self.word(chunk, offset),
        }
    }

    #[inline]
    pub(super) fn set_field(&mut self, chunk: Handle, offset: usize, value: u32) {
        match header_bytes(self.slot_size_of(chunk)) {
            0 => self.page_words_mut(chunk)[offset / 4] = value,
            _ => self.set_word(chunk, offset, value),
        }
    }

    #[inline]
    pub fn is_chunk(&self, handle: Handle) -> bool {
        handle != Handle::NONE && self.slot_size_of(handle).holds_chunks()
    }

    #[inline]
    pub(super) fn is_whole_page(&self, slot: Handle) -> bool {
        self.slot_size_of(slot).bytes() == PAGE_BYTES
    }

    #[inline]
    fn chunk_len(&self, chunk: Handle) -> usize {
        (self.field(chunk, STATE) >> LEN_SHIFT) as usize
    }
}
