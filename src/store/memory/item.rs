//! How an item lies in memory.
//!
//! Its slot holds the header, the client flags unless they are zero, the key and the value. A value
//! too large for a slot starts in a chain of chunks, and only its tail is in the slot, which then
//! also holds the first chunk's handle and the value's length. Little is lost to rounding that way.

use super::class::{Class, MAX_SLOT_BYTES};
use super::header::{HEADER_BYTES, Header, Mark};
use super::pages::{Handle, Memory};
use crate::time::{Deadline, Now};

const FLAGS_BYTES: usize = 4;
const CHAIN_BYTES: usize = 8;
const CHUNK_HEADER_BYTES: usize = 16;

// Offsets of 32-bit words. The first two are in an item's slot, the others in a chunk.
const FIRST_CHUNK: usize = HEADER_BYTES;
const VALUE_LEN: usize = HEADER_BYTES + 4;
const CHUNK_TAKEN: usize = 0;
const CHUNK_PREVIOUS: usize = 4;
const CHUNK_NEXT: usize = 8;

const fn chunk_capacity(class: Class) -> usize {
    class.slot_bytes() - CHUNK_HEADER_BYTES
}

/// The slots that an item needs.
#[derive(Clone, Copy)]
pub struct Layout {
    pub class: Class,
    /// How many of each of [`Class::CHUNKS`].
    chunks: [u16; Class::CHUNKS.len()],
    tail_bytes: usize,
    used_bytes: usize,
    /// As [`Item::size_bytes`] will give it.
    pub size_bytes: usize,
}

impl Layout {
    #[inline]
    pub fn new(key_len: usize, value_len: usize, flags: u32) -> Layout {
        let mut fixed = HEADER_BYTES + key_len + if flags == 0 { 0 } else { FLAGS_BYTES };
        let (mut chunks, mut tail_bytes) = ([0; Class::CHUNKS.len()], value_len);
        if fixed + value_len > MAX_SLOT_BYTES {
            fixed += CHAIN_BYTES;
            for (count, class) in chunks.iter_mut().zip(Class::CHUNKS) {
                *count = (tail_bytes / chunk_capacity(class)) as u16;
                tail_bytes %= chunk_capacity(class);
            }
            if fixed + tail_bytes > MAX_SLOT_BYTES {
                chunks[Class::CHUNKS.len() - 1] += 1;
                tail_bytes = 0;
            }
        }
        let used_bytes = fixed + tail_bytes;
        Layout {
            class: Class::fitting(used_bytes),
            chunks,
            tail_bytes,
            used_bytes,
            size_bytes: fixed + value_len,
        }
    }

    #[inline]
    pub fn is_chained(&self) -> bool {
        self.chunks != [0; Class::CHUNKS.len()]
    }

    /// Each class of chunk, and how many of it.
    pub fn chunks(&self) -> impl Iterator<Item = (Class, usize)> {
        Class::CHUNKS.into_iter().zip(self.chunks.map(usize::from))
    }

    /// A header that describes this layout and nothing else yet.
    #[inline]
    pub fn header(&self, key_len: usize, flags: u32) -> Header {
        let mut header = Header::new(key_len, self.class.slot_bytes() - self.used_bytes);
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
    class: Class,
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
        &self.memory.bytes(self.handle, offset + self.header.key_len())[offset..]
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
        let used = self.memory.bytes(self.handle, self.class.slot_bytes() - self.header.slack());
        let tail = &used[self.key_offset() + self.header.key_len()..];
        let mut value = Value { memory: self.memory, chunk: Handle::NONE, chained_bytes: 0, tail };
        if self.header.has(Mark::Chained) {
            value.chunk = Handle(self.memory.word(self.handle, FIRST_CHUNK));
            value.chained_bytes = self.memory.word(self.handle, VALUE_LEN) as usize - tail.len();
        }
        value
    }

    /// Header, key and value, without rounding.
    #[inline]
    pub fn size_bytes(&self) -> usize {
        if !self.header.has(Mark::Chained) {
            return self.class.slot_bytes() - self.header.slack();
        }
        self.key_offset()
            + self.header.key_len()
            + self.memory.word(self.handle, VALUE_LEN) as usize
    }

    pub fn class(&self) -> Class {
        self.class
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
        let len = chunk_capacity(self.memory.class_of(self.chunk)).min(self.chained_bytes);
        let piece = &self.memory.bytes(self.chunk, CHUNK_HEADER_BYTES + len)[CHUNK_HEADER_BYTES..];
        self.chained_bytes -= len;
        self.chunk = Handle(self.memory.word(self.chunk, CHUNK_NEXT));
        self.memory.prefetch_start(self.chunk);
        Some(piece)
    }
}

impl Memory {
    #[inline]
    pub fn item(&self, handle: Handle) -> Item<'_> {
        Item { memory: self, handle, class: self.class_of(handle), header: self.header(handle) }
    }

    /// Fills a slot of the layout's class, and takes and fills the chunks that it calls for.
    #[inline]
    pub fn write_item(
        &mut self,
        handle: Handle,
        layout: &Layout,
        header: &Header,
        (key, value, flags): (&[u8], &[u8], u32),
    ) {
        let (chained, tail) = value.split_at(value.len() - layout.tail_bytes);
        let slot = self.bytes_mut(handle, layout.used_bytes);
        let (before_tail, tail_part) = slot.split_at_mut(layout.used_bytes - tail.len());
        let key_offset = before_tail.len() - key.len();
        before_tail[..HEADER_BYTES].copy_from_slice(header.as_bytes());
        before_tail[key_offset..].copy_from_slice(key);
        tail_part.copy_from_slice(tail);
        if flags != 0 {
            self.set_word(handle, key_offset - FLAGS_BYTES, flags);
        }
        if layout.is_chained() {
            self.set_word(handle, VALUE_LEN, value.len() as u32);
            self.write_chain(handle, layout, chained);
        }
    }

    fn write_chain(&mut self, head: Handle, layout: &Layout, mut bytes: &[u8]) {
        let mut previous = head;
        for class in layout.chunks().flat_map(|(class, count)| std::iter::repeat_n(class, count)) {
            let (piece, rest) = bytes.split_at(chunk_capacity(class).min(bytes.len()));
            let chunk = self.take(class);
            self.bytes_mut(chunk, CHUNK_HEADER_BYTES + piece.len())[CHUNK_HEADER_BYTES..]
                .copy_from_slice(piece);
            self.set_word(chunk, CHUNK_TAKEN, 1);
            self.set_word(chunk, CHUNK_NEXT, Handle::NONE.0);
            self.join(previous, chunk);
            (previous, bytes) = (chunk, rest);
        }
    }

    pub fn free_item(&mut self, handle: Handle) {
        let mut chunk = self.chunk_after(handle);
        self.free(handle);
        while chunk != Handle::NONE {
            let next = self.chunk_after(chunk);
            self.free(chunk);
            chunk = next;
        }
    }

    /// Mends the chain around an item or a chunk that was copied to `handle`.
    pub fn rejoin_chain(&mut self, handle: Handle) {
        if self.class_of(handle).holds_chunks() {
            self.join(Handle(self.word(handle, CHUNK_PREVIOUS)), handle);
        }
        let next = self.chunk_after(handle);
        if next != Handle::NONE {
            self.join(handle, next);
        }
    }

    fn chunk_after(&self, handle: Handle) -> Handle {
        if self.class_of(handle).holds_chunks() {
            Handle(self.word(handle, CHUNK_NEXT))
        } else if self.header(handle).has(Mark::Chained) {
            Handle(self.word(handle, FIRST_CHUNK))
        } else {
            Handle::NONE
        }
    }

    fn join(&mut self, previous: Handle, chunk: Handle) {
        let link = if self.class_of(previous).holds_chunks() { CHUNK_NEXT } else { FIRST_CHUNK };
        self.set_word(previous, link, chunk.0);
        self.set_word(chunk, CHUNK_PREVIOUS, previous.0);
    }

    fn word(&self, handle: Handle, offset: usize) -> u32 {
        u32::from_le_bytes(self.bytes(handle, offset + 4)[offset..].try_into().expect("four bytes"))
    }

    fn set_word(&mut self, handle: Handle, offset: usize, word: u32) {
        self.bytes_mut(handle, offset + 4)[offset..].copy_from_slice(&word.to_le_bytes());
    }
}
