//! How an item lies in memory.
//!
//! Its slot holds the header, the client flags unless they are zero, the key and the value. A value
//! too large for a slot starts in a chain of chunks, and only its tail is in the slot, which then
//! also names the chain. Little is lost to rounding that way.

use super::chain::{CHAIN_BYTES, Chain, chunk_capacity, chunk_size};
use super::class::Class;
use super::handle::Handle;
use super::header::{HEADER_BYTES, Header, Mark};
use super::pages::Memory;
use super::sizes::{MAX_SLACK_BYTES, MAX_SLOT_BYTES, SlotSize};
use crate::common::time::{Deadline, Now};
use crate::limits::MAX_KEY_BYTES;

const FLAGS_BYTES: usize = 4;
/// What fits into a chained item's slot, whatever its key.
const MAX_TAIL_BYTES: usize =
    MAX_SLOT_BYTES - HEADER_BYTES - CHAIN_BYTES - FLAGS_BYTES - MAX_KEY_BYTES;

/// How much of a value that is too large for a slot goes into chunks.
pub fn chained_len(value_len: usize) -> usize {
    let tail =
        SlotSize::CHUNKS.into_iter().fold(value_len, |left, size| left % chunk_capacity(size));
    if tail > MAX_TAIL_BYTES { value_len } else { value_len - tail }
}

/// Each size of chunk, and how many of it a new chain of this length takes.
pub fn chunks_for(mut len: usize) -> [(SlotSize, usize); SlotSize::CHUNKS.len()] {
    let mut chunks = SlotSize::CHUNKS.map(|size| {
        let count = len / chunk_capacity(size);
        len %= chunk_capacity(size);
        (size, count)
    });
    chunks[SlotSize::CHUNKS.len() - 1].1 += usize::from(len > 0);
    chunks
}

/// How an item's value is split, and the slot that it needs.
#[derive(Clone, Copy)]
pub struct Layout {
    pub slot_size: SlotSize,
    pub chained_bytes: usize,
    /// The part of its slot that is used.
    pub used_bytes: usize,
}

impl Memory {
    #[inline]
    pub fn layout(&self, key_len: usize, value_len: usize, flags: u32) -> Layout {
        let fixed = HEADER_BYTES + key_len + if flags == 0 { 0 } else { FLAGS_BYTES };
        let chained = if fixed + value_len > MAX_SLOT_BYTES { chained_len(value_len) } else { 0 };
        self.layout_around(key_len, chained, value_len - chained, flags)
    }

    /// The layout of a value that is already split.
    #[inline]
    pub fn layout_around(
        &self,
        key_len: usize,
        chained_bytes: usize,
        tail_bytes: usize,
        flags: u32,
    ) -> Layout {
        let optional = if flags == 0 { 0 } else { FLAGS_BYTES }
            + if chained_bytes == 0 { 0 } else { CHAIN_BYTES };
        let used_bytes = HEADER_BYTES + optional + key_len + tail_bytes;
        Layout { slot_size: self.plan.slot_size_for(used_bytes), chained_bytes, used_bytes }
    }
}

impl Layout {
    /// This layout in a slot of another size, if it fits.
    #[inline]
    pub fn in_slot_of(self, size: SlotSize) -> Option<Layout> {
        let slack = size.bytes().wrapping_sub(self.used_bytes);
        (slack <= MAX_SLACK_BYTES).then_some(Layout { slot_size: size, ..self })
    }

    #[inline]
    pub fn class(&self) -> Class {
        if self.is_chained() { Class::LARGE } else { Class::of(self.slot_size) }
    }

    #[inline]
    pub fn size_bytes(&self) -> usize {
        self.used_bytes + self.chained_bytes
    }

    #[inline]
    pub fn is_chained(&self) -> bool {
        self.chained_bytes > 0
    }

    /// A header that describes this layout and nothing else yet.
    #[inline]
    pub fn header(&self, key_len: usize, flags: u32) -> Header {
        let mut header = Header::new(key_len, self.slot_size.bytes() - self.used_bytes);
        header.set_mark(Mark::HasFlags, flags != 0);
        header.set_mark(Mark::Chained, self.is_chained());
        header
    }
}

/// A view of a stored item.
#[derive(Clone, Copy)]
pub struct Item<'a> {
    memory: &'a Memory,
    handle: Handle,
    slot_size: SlotSize,
    slot: &'a [u8],
    header: Header<&'a [u8; HEADER_BYTES]>,
}

impl<'a> Item<'a> {
    #[inline]
    fn key_offset(&self) -> usize {
        let chain = usize::from(self.header.has(Mark::Chained)) * CHAIN_BYTES;
        HEADER_BYTES + chain + usize::from(self.header.has(Mark::HasFlags)) * FLAGS_BYTES
    }

    #[inline(always)]
    pub fn key(&self) -> &'a [u8] {
        let offset = self.key_offset();
        &self.slot[offset..offset + self.header.key_len()]
    }

    #[inline]
    pub fn flags(&self) -> u32 {
        if !self.header.has(Mark::HasFlags) {
            return 0;
        }
        self.memory.word(self.handle, self.key_offset() - FLAGS_BYTES)
    }

    #[inline(always)]
    pub fn value(&self) -> Value<'a> {
        let tail = &self.slot[self.key_offset() + self.header.key_len()..self.used_bytes()];
        let mut value = Value { memory: self.memory, chunk: Handle::NONE, chained_bytes: 0, tail };
        if self.header.has(Mark::Chained) {
            let chain = self.memory.chain_of(self.handle);
            (value.chunk, value.chained_bytes) = (chain.first, chain.len);
        }
        value
    }

    /// Header, key and value, without rounding.
    #[inline]
    pub fn size_bytes(&self) -> usize {
        self.layout().size_bytes()
    }

    #[inline(always)]
    pub(in crate::store) fn layout(&self) -> Layout {
        let is_chained = self.header.has(Mark::Chained);
        let chained_bytes = if is_chained { self.memory.chain_of(self.handle).len } else { 0 };
        Layout { slot_size: self.slot_size, chained_bytes, used_bytes: self.used_bytes() }
    }

    /// The part of its slot that is used.
    #[inline]
    fn used_bytes(&self) -> usize {
        self.slot.len() - self.header.slack()
    }

    #[inline]
    pub fn class(&self) -> Class {
        self.memory.class_of(self.handle)
    }

    pub fn cas(&self) -> u64 {
        self.header.cas()
    }

    pub fn deadline(&self) -> Deadline {
        self.header.deadline()
    }

    pub fn has(&self, mark: Mark) -> bool {
        self.header.has(mark)
    }

    pub fn reads(&self) -> u8 {
        self.header.reads()
    }

    pub fn epoch(&self) -> u16 {
        self.header.epoch()
    }

    pub fn idle_secs(&self, now: Now) -> u64 {
        self.header.idle_secs(now)
    }
}

/// A stored value. Iterating yields its pieces in order.
#[derive(Clone)]
pub struct Value<'a> {
    memory: &'a Memory,
    chunk: Handle,
    chained_bytes: usize,
    tail: &'a [u8],
}

impl<'a> Value<'a> {
    #[inline]
    pub fn len(&self) -> usize {
        self.chained_bytes + self.tail.len()
    }

    /// The whole value, if it is in one piece.
    #[inline]
    pub fn as_slice(&self) -> Option<&'a [u8]> {
        (self.chained_bytes == 0).then_some(self.tail)
    }

    /// The end of the value, which is in the item's slot.
    pub fn tail(&self) -> &'a [u8] {
        self.tail
    }

    pub fn append_to(self, out: &mut Vec<u8>) {
        out.reserve(self.len());
        self.for_each(|piece| out.extend_from_slice(piece));
    }

    #[cfg(any(test, feature = "client"))]
    pub fn to_vec(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.clone().append_to(&mut bytes);
        bytes
    }
}

impl<'a> Iterator for Value<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        if self.chained_bytes == 0 {
            return Some(std::mem::take(&mut self.tail)).filter(|tail| !tail.is_empty());
        }
        let piece = self.memory.chunk_bytes(self.chunk);
        self.chained_bytes -= piece.len();
        self.chunk = self.memory.chunk_after(self.chunk).unwrap_or(Handle::NONE);
        self.memory.prefetch_start(self.chunk);
        Some(piece)
    }
}

impl Memory {
    #[inline(always)]
    pub fn item(&self, handle: Handle) -> Item<'_> {
        let size = self.slot_size_of(handle);
        let slot = self.bytes(handle, size.bytes());
        Item { memory: self, handle, slot_size: size, slot, header: Header::at_start_of(slot) }
    }

    #[inline(always)]
    pub fn class_of(&self, item: Handle) -> Class {
        if self.header(item).has(Mark::Chained) {
            Class::LARGE
        } else {
            Class::of(self.slot_size_of(item))
        }
    }

    /// Fills a slot of the layout's size. The caller owes [`Memory::attach`] if it is chained.
    #[inline]
    pub fn write_item(
        &mut self,
        handle: Handle,
        layout: &Layout,
        header: &Header,
        (key, tail, flags): (&[u8], &[u8], u32),
    ) {
        let slot = self.bytes_mut(handle, layout.used_bytes);
        let (before_tail, tail_part) = slot.split_at_mut(layout.used_bytes - tail.len());
        let key_offset = before_tail.len() - key.len();
        before_tail[..HEADER_BYTES].copy_from_slice(header.as_bytes());
        before_tail[key_offset..].copy_from_slice(key);
        tail_part.copy_from_slice(tail);
        if flags != 0 {
            self.set_word(handle, key_offset - FLAGS_BYTES, flags);
        }
    }

    /// Takes the chunks that [`chunks_for`] counts.
    pub fn write_chain(&mut self, mut bytes: &[u8]) -> Chain {
        let mut chain = Chain::default();
        while !bytes.is_empty() {
            self.add_chunk(&mut chain, chunk_size(bytes.len()));
            bytes = self.top_up(&mut chain, bytes);
        }
        chain
    }

    #[inline]
    pub fn free_item(&mut self, handle: Handle) {
        if self.header(handle).has(Mark::Chained) {
            let chain = self.detach(handle);
            self.free_chain(chain);
        }
        self.free(handle);
    }

    /// Moves a slot's contents out of [`Memory::page_to_empty`], and mends its links and holds.
    pub fn move_slot(&mut self, old: Handle) -> Handle {
        let new = self.take(self.slot_size_of(old));
        self.copy_slot(old, new);
        if self.is_chunk(old) {
            self.rejoin_chunk(new);
        } else if self.header(old).has(Mark::Chained) {
            self.attach(new, self.chain_of(old));
        }
        self.free(old);
        new
    }
}
