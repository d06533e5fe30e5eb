//! From a handle to its slot's bytes.

use std::ops::Range;

use arrayvec::ArrayVec;

use super::handle::Handle;
use super::header::{HEADER_BYTES, Header};
use super::pages::Memory;
use super::sizes::PAGE_BYTES;

const CACHE_LINE_BYTES: usize = 64;
/// Beyond this, the CPU's own prefetcher has caught on.
const PREFETCH_BYTES: usize = 512;
/// Looking through one takes well under a microsecond, whatever it holds.
pub const STRIP_BYTES: usize = 4096;

/// A part of a page, with the slots that start in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Strip(pub u32);

impl Memory {
    #[inline(always)]
    pub fn bytes(&self, handle: Handle, len: usize) -> &[u8] {
        let offset = self.offset(handle);
        &self.arena[offset..offset + len]
    }

    #[inline(always)]
    pub fn bytes_mut(&mut self, handle: Handle, len: usize) -> &mut [u8] {
        let offset = self.offset(handle);
        &mut self.arena[offset..offset + len]
    }

    #[inline(always)]
    pub fn header(&self, handle: Handle) -> Header<&[u8; HEADER_BYTES]> {
        Header::at_start_of(self.bytes(handle, HEADER_BYTES))
    }

    #[inline(always)]
    pub fn header_mut(&mut self, handle: Handle) -> Header<&mut [u8; HEADER_BYTES]> {
        Header::at_start_of_mut(self.bytes_mut(handle, HEADER_BYTES))
    }

    #[inline]
    pub fn word(&self, handle: Handle, offset: usize) -> u32 {
        u32::from_le_bytes(self.bytes(handle, offset + 4)[offset..].try_into().expect("four bytes"))
    }

    #[inline]
    pub fn set_word(&mut self, handle: Handle, offset: usize, word: u32) {
        self.bytes_mut(handle, offset + 4)[offset..].copy_from_slice(&word.to_le_bytes());
    }

    /// Parts of different slots, all borrowed at once.
    pub fn pieces_mut<const N: usize>(
        &mut self,
        places: ArrayVec<(Handle, Range<usize>), N>,
    ) -> ArrayVec<&mut [u8], N> {
        let places = places.into_iter().map(|(handle, part)| (self.offset(handle), part));
        let mut by_address: ArrayVec<_, N> = places.enumerate().collect();
        by_address.sort_unstable_by_key(|(_, (offset, _))| std::cmp::Reverse(*offset));
        let mut pieces: ArrayVec<&mut [u8], N> = by_address.iter().map(|_| &mut [][..]).collect();
        let mut below = &mut self.arena[..];
        for (position, (offset, part)) in by_address {
            let slot;
            (below, slot) = below.split_at_mut(offset);
            pieces[position] = &mut slot[part];
        }
        pieces
    }

    pub(super) fn copy_slot(&mut self, from: Handle, to: Handle) {
        let (len, from, to) = (self.slot_size_of(from).bytes(), self.offset(from), self.offset(to));
        self.arena.copy_within(from..from + len, to);
    }

    #[inline]
    pub fn prefetch_start(&self, handle: Handle) {
        self.arena.prefetch(self.offset(handle));
    }

    /// Starts loading the header of each item, and a key of usual length.
    #[inline(always)]
    pub fn prefetch_keys(&self, handles: impl Iterator<Item = Handle>) {
        let starts = handles.map(|handle| self.offset(handle));
        self.arena.prefetch_burst(starts.flat_map(|start| [start, start + CACHE_LINE_BYTES - 1]));
    }

    #[inline]
    pub fn prefetch_slot(&self, handle: Handle) {
        let offset = self.offset(handle);
        let end = offset + self.slot_size_of(handle).bytes().min(PREFETCH_BYTES);
        let mut line = offset / CACHE_LINE_BYTES * CACHE_LINE_BYTES;
        while line < end {
            self.arena.prefetch(line);
            line += CACHE_LINE_BYTES;
        }
    }

    /// Starts loading what [`Memory::taken_around`] will look at.
    #[inline]
    pub fn prefetch_around(&self, handle: Handle, slots: usize) {
        let first = handle.0 & !(slots as u32 - 1);
        self.prefetch_keys((0..slots as u32).map(|slot| Handle(first + slot)));
    }

    #[inline]
    pub fn strip_of(&self, handle: Handle) -> Strip {
        Strip((self.offset(handle) / STRIP_BYTES) as u32)
    }

    /// The items that start in a strip: none, if its page holds chunks or is not in use.
    pub fn items_in(&self, strip: Strip) -> impl Iterator<Item = Handle> {
        let offset = strip.0 as usize * STRIP_BYTES;
        let (page, start) = ((offset / PAGE_BYTES) as u32, offset % PAGE_BYTES);
        let slots = self
            .slot_size_if_in_use(page)
            .filter(|size| !size.holds_chunks())
            .map(|size| start.div_ceil(size.bytes())..(start + STRIP_BYTES).div_ceil(size.bytes()));
        self.taken_among(page, slots.unwrap_or(0..0))
    }
}
