//! Pages and slots. Knows which bytes are taken, not what they mean.

use std::io;
use std::ops::Range;

use arrayvec::ArrayVec;

use super::arena::Arena;
use super::class::{CLASSES, Class, PAGE_BYTES, UNIT_BYTES};

const UNITS_PER_PAGE: u32 = (PAGE_BYTES / UNIT_BYTES) as u32;
const NO_SLOT: u16 = u16::MAX;
const CACHE_LINE_BYTES: usize = 64;
/// Beyond this, the CPU's own prefetcher has caught on.
const PREFETCH_BYTES: usize = 512;
/// A page's entry in `pages`, and in the lists that may name it.
pub const PAGE_BOOKKEEPING_BYTES: usize = size_of::<Page>() + 2 * size_of::<u32>();

/// The address of a slot, in units.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Handle(pub u32);

impl Handle {
    /// Page 0 is never used, so handles below this are free to name other things.
    pub const FIRST: u32 = UNITS_PER_PAGE;
    pub const NONE: Handle = Handle(0);

    fn at(page: u32, unit: usize) -> Handle {
        Handle(page * UNITS_PER_PAGE + unit as u32)
    }

    fn page(self) -> u32 {
        self.0 / UNITS_PER_PAGE
    }

    fn offset(self) -> usize {
        self.0 as usize * UNIT_BYTES
    }
}

#[derive(Clone, Copy, Default)]
struct Page {
    class: Class,
    taken: u16,
    /// Slots from this one on were never handed out, and hold stale bytes.
    carved: u16,
    /// Heads a list of freed slots. Such a slot starts with a zero byte, then the next one's unit.
    first_free: u16,
    /// Where the page stands in its shelf.
    position: u32,
}

/// The pages of one class, those with a free slot last.
#[derive(Default)]
struct Shelf {
    pages: Vec<u32>,
    full_pages: usize,
    free_slots: usize,
}

/// The owner of a slot must keep its first byte non-zero, which marks it as taken.
pub struct Memory {
    arena: Arena,
    pages: Vec<Page>,
    shelves: [Shelf; CLASSES],
    /// The classes that would have a page to spare if their slots were packed.
    loose_classes: u64,
    /// Empty, resident pages. A list of lists, so that `clear` moves whole shelves here.
    spare: Vec<Vec<u32>>,
    spare_pages: usize,
    /// Resident pages after the last of `pages`, which were never used.
    fresh_pages: usize,
    released: Vec<u32>,
    /// In chunks that only readers still need.
    pub orphan_bytes: usize,
}

impl Memory {
    pub fn new(limit_bytes: usize) -> io::Result<Memory> {
        let mut pages = Vec::with_capacity(limit_bytes / PAGE_BYTES);
        pages.push(Page::default());
        Ok(Memory {
            arena: Arena::new(limit_bytes)?,
            pages,
            shelves: std::array::from_fn(|_| Shelf::default()),
            loose_classes: 0,
            spare: vec![Vec::with_capacity(256)],
            spare_pages: 0,
            fresh_pages: 0,
            released: Vec::new(),
            orphan_bytes: 0,
        })
    }

    /// Makes pages resident before any is taken.
    pub fn fault_in(&mut self, pages: usize, huge_pages: bool) {
        if pages > 0 {
            self.arena.fault_in((1 + pages) * PAGE_BYTES, huge_pages);
            self.fresh_pages = pages;
        }
    }

    pub fn grow_to(&mut self, limit_bytes: usize) -> io::Result<()> {
        self.arena.grow_to(limit_bytes)
    }

    #[inline]
    pub fn class_of(&self, handle: Handle) -> Class {
        self.pages[handle.page() as usize].class
    }

    #[inline]
    pub fn bytes(&self, handle: Handle, len: usize) -> &[u8] {
        &self.arena[handle.offset()..][..len]
    }

    #[inline]
    pub fn bytes_mut(&mut self, handle: Handle, len: usize) -> &mut [u8] {
        &mut self.arena[handle.offset()..][..len]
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
        let mut pieces: ArrayVec<&mut [u8], N> = places.iter().map(|_| &mut [][..]).collect();
        let mut by_address: ArrayVec<_, N> = places.into_iter().enumerate().collect();
        by_address.sort_unstable_by_key(|(_, (handle, _))| std::cmp::Reverse(handle.0));
        let mut below = &mut self.arena[..];
        for (position, (handle, part)) in by_address {
            let slot;
            (below, slot) = below.split_at_mut(handle.offset());
            pieces[position] = &mut slot[part];
        }
        pieces
    }

    pub fn copy_slot(&mut self, from: Handle, to: Handle) {
        let len = self.class_of(from).slot_bytes();
        self.arena.copy_within(from.offset()..from.offset() + len, to.offset());
    }

    #[inline]
    pub fn prefetch_start(&self, handle: Handle) {
        self.arena.prefetch(handle.offset());
    }

    /// The header, and a key of usual length.
    #[inline]
    pub fn prefetch_key(&self, handle: Handle) {
        self.arena.prefetch(handle.offset());
        self.arena.prefetch(handle.offset() + CACHE_LINE_BYTES - 1);
    }

    #[inline]
    pub fn prefetch_slot(&self, handle: Handle) {
        let end = handle.offset() + self.class_of(handle).slot_bytes().min(PREFETCH_BYTES);
        let mut line = handle.offset() / CACHE_LINE_BYTES * CACHE_LINE_BYTES;
        while line < end {
            self.arena.prefetch(line);
            line += CACHE_LINE_BYTES;
        }
    }

    pub fn resident_pages(&self) -> usize {
        self.pages.len() - 1 + self.fresh_pages - self.released.len()
    }

    pub fn spare_pages(&self) -> usize {
        self.spare_pages + self.fresh_pages
    }

    pub fn has_a_page_to_spare(&self) -> bool {
        self.spare_pages() > 0 || self.loose_classes != 0
    }

    pub fn pages_of(&self, class: Class) -> usize {
        self.shelves[class.index()].pages.len()
    }

    #[inline]
    pub fn free_slots(&self, class: Class) -> usize {
        self.shelves[class.index()].free_slots
    }

    pub fn taken_slots(&self, class: Class) -> usize {
        self.pages_of(class) * class.slots_per_page() - self.free_slots(class)
    }

    /// Takes a slot, from a new page if it must. The caller has checked the memory limit.
    pub fn take(&mut self, class: Class) -> Handle {
        if self.free_slots(class) == 0 {
            self.shelve_new_page(class);
        }
        let shelf = &mut self.shelves[class.index()];
        let number = shelf.pages[shelf.full_pages];
        let page = &mut self.pages[number as usize];
        let handle = if page.first_free == NO_SLOT {
            page.carved += 1;
            Handle::at(number, usize::from(page.carved - 1) * class.slot_bytes() / UNIT_BYTES)
        } else {
            let handle = Handle::at(number, page.first_free.into());
            let link = &self.arena[handle.offset()..][..3];
            page.first_free = u16::from_le_bytes([link[1], link[2]]);
            handle
        };
        page.taken += 1;
        shelf.full_pages += usize::from(usize::from(page.taken) == class.slots_per_page());
        shelf.free_slots -= 1;
        self.note_looseness(class);
        handle
    }

    pub fn free(&mut self, handle: Handle) {
        let page = &mut self.pages[handle.page() as usize];
        let [low, high] = page.first_free.to_le_bytes();
        self.arena[handle.offset()..][..3].copy_from_slice(&[0, low, high]);
        page.first_free = (handle.0 % UNITS_PER_PAGE) as u16;
        page.taken -= 1;
        let Page { class, taken, position, .. } = *page;
        let shelf = &mut self.shelves[class.index()];
        shelf.free_slots += 1;
        if (position as usize) < shelf.full_pages {
            shelf.full_pages -= 1;
            let first_open = shelf.full_pages;
            self.swap_in_shelf(class, position as usize, first_open);
        }
        if taken == 0 {
            self.unshelve(handle.page());
            self.add_spare(handle.page());
        }
        self.note_looseness(class);
    }

    /// Picks a page whose contents fit into the other pages of its class, and stops handing out
    /// its slots. The caller moves [`Memory::taken_in`] it and then calls [`Memory::add_spare`].
    pub fn begin_emptying_a_page(&mut self) -> Option<u32> {
        let class = Class::first_in(self.loose_classes)?;
        let shelf = &self.shelves[class.index()];
        let candidates = shelf.pages[shelf.full_pages..].iter().rev().take(32);
        let emptiest = *candidates.min_by_key(|&&page| self.pages[page as usize].taken)?;
        self.unshelve(emptiest);
        self.note_looseness(class);
        Some(emptiest)
    }

    pub fn taken_in(&self, page: u32) -> impl Iterator<Item = Handle> {
        let Page { class, carved, .. } = self.pages[page as usize];
        let slot = move |index| Handle::at(page, index * class.slot_bytes() / UNIT_BYTES);
        (0..carved.into()).map(slot).filter(|&handle| self.is_taken(handle))
    }

    pub fn add_spare(&mut self, page: u32) {
        self.spare[0].push(page);
        self.spare_pages += 1;
    }

    /// Gives one spare page back to the system, if there is one.
    pub fn release_a_page(&mut self) -> bool {
        // From the far end, so that the huge pages in use stay whole.
        let page = if self.fresh_pages > 0 {
            self.fresh_pages -= 1;
            self.pages.len() + self.fresh_pages
        } else {
            let Some(page) = self.pop_spare() else { return false };
            self.released.push(page);
            page as usize
        };
        self.arena.release(page * PAGE_BYTES..(page + 1) * PAGE_BYTES);
        true
    }

    /// Frees every slot but those kept, in a time that depends only on the number of those.
    pub fn clear_but(&mut self, mut kept: Vec<Handle>) {
        kept.sort_unstable_by_key(|handle| handle.0);
        let by_page = || kept.chunk_by(|a, b| a.page() == b.page());
        for slots in by_page() {
            let Page { class, position, .. } = self.pages[slots[0].page() as usize];
            self.swap_in_shelf(class, position as usize, self.pages_of(class) - 1);
            self.shelves[class.index()].pages.pop();
        }
        for shelf in self.shelves.iter_mut().map(std::mem::take) {
            self.spare_pages += shelf.pages.len();
            self.spare.extend(Some(shelf.pages).filter(|pages| !pages.is_empty()));
        }
        self.loose_classes = 0;
        // Each page comes back as a full one, and then the others' slots are freed.
        for slots in by_page() {
            let (number, class) = (slots[0].page(), self.class_of(slots[0]));
            let shelf = &mut self.shelves[class.index()];
            let (all, position) = (class.slots_per_page() as u16, shelf.pages.len() as u32);
            self.pages[number as usize] =
                Page { class, taken: all, carved: all, first_free: NO_SLOT, position };
            shelf.pages.push(number);
            shelf.full_pages += 1;
        }
        for slots in by_page() {
            let (number, class) = (slots[0].page(), self.class_of(slots[0]));
            let all = (0..class.slots_per_page())
                .map(|index| Handle::at(number, index * class.slot_bytes() / UNIT_BYTES));
            all.filter(|slot| !slots.contains(slot)).for_each(|slot| self.free(slot));
        }
    }

    /// A random slot of a class that has pages. It may be a free one.
    #[inline]
    pub fn random_slot(&self, class: Class, random: u64) -> Handle {
        let below = |bound: usize, random: u32| ((bound as u64 * u64::from(random)) >> 32) as usize;
        let pages = &self.shelves[class.index()].pages;
        let page = pages[below(pages.len(), random as u32)];
        let slot = below(self.pages[page as usize].carved.into(), (random >> 32) as u32);
        Handle::at(page, slot * class.slot_bytes() / UNIT_BYTES)
    }

    /// Holds for slots that were handed out since their page last changed class.
    #[inline]
    pub fn is_taken(&self, handle: Handle) -> bool {
        self.arena[handle.offset()] != 0
    }

    /// The next taken slot in the same page, going round.
    pub fn taken_after(&self, handle: Handle) -> Handle {
        let Page { class, carved, .. } = self.pages[handle.page() as usize];
        let units = class.slot_bytes() / UNIT_BYTES;
        let (start, end) = ((handle.0 % UNITS_PER_PAGE) as usize, usize::from(carved) * units);
        let round = (start..end).step_by(units).chain((0..start).step_by(units));
        let mut slots = round.map(|unit| Handle::at(handle.page(), unit));
        slots.find(|&slot| self.is_taken(slot)).expect("an empty page leaves its shelf")
    }

    pub fn pages_in(&self, class: Class) -> &[u32] {
        &self.shelves[class.index()].pages
    }

    fn shelve_new_page(&mut self, class: Class) {
        let number = self.pop_spare().or_else(|| self.released.pop()).unwrap_or_else(|| {
            self.fresh_pages = self.fresh_pages.saturating_sub(1);
            self.pages.push(Page::default());
            self.pages.len() as u32 - 1
        });
        let shelf = &mut self.shelves[class.index()];
        let position = shelf.pages.len() as u32;
        self.pages[number as usize] =
            Page { class, taken: 0, carved: 0, first_free: NO_SLOT, position };
        shelf.pages.push(number);
        shelf.free_slots += class.slots_per_page();
    }

    /// The page must have a free slot.
    fn unshelve(&mut self, number: u32) {
        let Page { class, taken, position, .. } = self.pages[number as usize];
        self.swap_in_shelf(class, position as usize, self.pages_of(class) - 1);
        let shelf = &mut self.shelves[class.index()];
        shelf.pages.pop();
        shelf.free_slots -= class.slots_per_page() - usize::from(taken);
    }

    fn swap_in_shelf(&mut self, class: Class, a: usize, b: usize) {
        let shelf = &mut self.shelves[class.index()].pages;
        shelf.swap(a, b);
        self.pages[shelf[a] as usize].position = a as u32;
        self.pages[shelf[b] as usize].position = b as u32;
    }

    fn pop_spare(&mut self) -> Option<u32> {
        self.spare_pages = self.spare_pages.checked_sub(1)?;
        let last = self.spare.len() - 1;
        let page = self.spare[last].pop();
        // The first list stays, to take the pages that are freed one by one.
        if last > 0 && self.spare[last].is_empty() {
            self.spare.pop();
        }
        page
    }

    fn note_looseness(&mut self, class: Class) {
        if self.free_slots(class) >= class.slots_per_page() {
            self.loose_classes |= class.bit();
        } else {
            self.loose_classes &= !class.bit();
        }
    }
}
