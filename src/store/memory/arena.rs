//! Anonymous memory that becomes resident only when touched, and can be given back.
#![allow(unsafe_code)]

use std::io;
use std::ops::{Deref, DerefMut, Range};

use memmap2::{Advice, MmapMut, MmapOptions, RemapOptions};

use super::prefetch::{prefetch, prefetch_burst};

pub const SMALLEST_SYSTEM_PAGE_BYTES: usize = 4096;

pub struct Arena {
    map: MmapMut,
}

impl Arena {
    pub fn new(bytes: usize) -> io::Result<Arena> {
        let map = MmapOptions::new().len(bytes).no_reserve_swap().map_anon()?;
        // Only advice: a kernel without huge pages refuses it.
        let _ = map.advise(Advice::NoHugePage);
        Ok(Arena { map })
    }

    /// Makes a part resident.
    pub fn fault_in(&mut self, part: Range<usize>) {
        if self.map.advise_range(Advice::PopulateWrite, part.start, part.len()).is_err() {
            // Linux before 5.14.
            let pages = self.map[part].chunks_mut(SMALLEST_SYSTEM_PAGE_BYTES);
            pages.for_each(|page| page[0] = std::hint::black_box(page[0]));
        }
    }

    pub fn fault_in_huge_pages(&mut self, part: Range<usize>) {
        let _ = self.map.advise(Advice::HugePage);
        self.fault_in(part);
        // The huge pages stay. Later faults, and holes that are given back, form no new ones.
        let _ = self.map.advise(Advice::NoHugePage);
    }

    pub fn grow_to(&mut self, bytes: usize) -> io::Result<()> {
        if bytes <= self.map.len() {
            return Ok(());
        }
        // SAFETY: the mapping is anonymous, so all of its new length is valid memory, and
        // `&mut self` proves that no reference into the old address exists.
        unsafe { self.map.remap(bytes, RemapOptions::new().may_move(true)) }
    }

    /// Gives the system's pages that lie wholly inside `range` back. They then read as zeros.
    pub fn release(&mut self, range: Range<usize>) {
        // SAFETY: `sysconf` has no preconditions.
        let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
        let whole_pages = range.start.next_multiple_of(page)..range.end / page * page;
        let Some(bytes) = self.map.get_mut(whole_pages) else { return };
        for advice in [libc::MADV_DONTNEED, libc::MADV_DONTNEED_LOCKED] {
            // SAFETY: `bytes` is page-aligned, private, anonymous memory that we borrow
            // exclusively, and the call does no more to it than zero it.
            if unsafe { libc::madvise(bytes.as_mut_ptr().cast(), bytes.len(), advice) } == 0 {
                return;
            }
        }
    }

    #[inline]
    pub fn prefetch(&self, offset: usize) {
        prefetch(self.map.as_ptr().wrapping_add(offset));
    }

    #[inline(always)]
    pub fn prefetch_burst(&self, offsets: impl Iterator<Item = usize>) {
        prefetch_burst(offsets.map(|offset| self.map.as_ptr().wrapping_add(offset)));
    }
}

impl Deref for Arena {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.map
    }
}

impl DerefMut for Arena {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.map
    }
}
