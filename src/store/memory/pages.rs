//! Pages and slots. Knows which bytes are taken, not what they mean.

use std::io;
use std::ops::Range;

use slab::Slab;

use super::arena::{Arena, SMALLEST_SYSTEM_PAGE_BYTES};
use super::handle::{Handle, Numbering};
use super::plan::Plan;
use super::sizes::{PAGE_BYTES, SLOT_SIZES, SlotSize};

const NO_SLOT: u16 = u16::MAX;
/// A page's entries in the tables, and in the lists that may name it.
pub const PAGE_BOOKKEEPING_BYTES: usize =
    size_of::<Page>() + size_of::<SlotSize>() + 2 * size_of::<u32>();

#[derive(Clone, Copy, Default)]
struct Page {
    taken: u16,
    /// Slots from this one on were never handed out, and hold stale bytes.
    carved: u16,
    /// Heads a list of freed slots. Such a slot starts with a zero byte, then the next one's number.
    first_free: u16,
    /// Where the page stands in its shelf.
    position: u32,
    /// The header of a chunk that is the whole page.
    words: [u32; 5],
}

/// The record that all who hold a chunk share.
pub(super) struct Held {
    pub chunk: Handle,
    pub holders: u32,
    /// The bytes that were put at the chunk's front since it is held.
    pub prepended: u32,
}

/// The pages of one slot size, those with a free slot last.
#[derive(Default)]
struct Shelf {
    pages: Vec<u32>,
    full_pages: usize,
    free_slots: usize,
}

/// The owner of a slot that shares its page must keep its first byte non-zero, to mark it as taken.
pub struct Memory {
    pub(super) arena: Arena,
    numbering: Numbering,
    pub plan: Plan,
    /// Each page's slot size. Every access needs it, so it has a small table of its own.
    sizes: Vec<SlotSize>,
    pages: Vec<Page>,
    shelves: [Shelf; SLOT_SIZES],
    /// The slot sizes that have pages.
    sizes_in_use: Vec<SlotSize>,
    /// How many would have a page to spare if their slots were packed.
    loose_sizes: usize,
    /// Empty, resident pages. A list of lists, so that `clear` moves whole shelves here.
    spare: Vec<Vec<u32>>,
    spare_pages: usize,
    /// Resident pages after the last of `pages`, which were never used.
    fresh_pages: usize,
    released: Vec<u32>,
    /// How much of the page after those is resident.
    faulted_ahead_bytes: usize,
    pub(super) holds: Slab<Held>,
    /// The memory of the chunks that belong to no item.
    pub(super) in_flight_bytes: usize,
}

impl Memory {
    /// Maps the memory. It cannot grow beyond what this limit needs, or 128 GiB if that is more.
    pub fn new(limit_bytes: usize) -> io::Result<Memory> {
        let numbering = Numbering::reaching(limit_bytes);
        Ok(Memory {
            arena: Arena::new(limit_bytes)?,
            numbering,
            plan: Plan::new(limit_bytes, numbering.min_slot_bytes()),
            sizes: vec![SlotSize::default()],
            pages: vec![Page::default()],
            sizes_in_use: Vec::with_capacity(SLOT_SIZES),
            shelves: std::array::from_fn(|_| Shelf::default()),
            loose_sizes: 0,
            spare: vec![Vec::with_capacity(256)],
            spare_pages: 0,
            fresh_pages: 0,
            released: Vec::new(),
            faulted_ahead_bytes: 0,
            holds: Slab::new(),
            in_flight_bytes: 0,
        })
    }

    /// Makes further pages resident, in the given way.
    pub fn fault_in(&mut self, pages: usize, fault_in: fn(&mut Arena, Range<usize>)) {
        let first = self.pages.len() + self.fresh_pages;
        fault_in(&mut self.arena, first * PAGE_BYTES..(first + pages) * PAGE_BYTES);
        self.fresh_pages += pages;
    }

    /// One page fault towards having a spare page. False if there is one. The caller has checked
    /// the memory limit.
    pub fn fault_in_ahead(&mut self) -> bool {
        if self.spare_pages() > 0 || !self.released.is_empty() {
            return false;
        }
        self.arena[self.pages.len() * PAGE_BYTES + self.faulted_ahead_bytes] = 0;
        self.faulted_ahead_bytes =
            (self.faulted_ahead_bytes + SMALLEST_SYSTEM_PAGE_BYTES) % PAGE_BYTES;
        self.fresh_pages += usize::from(self.faulted_ahead_bytes == 0);
        true
    }

    pub fn reach_bytes(&self) -> usize {
        self.numbering.reach_bytes()
    }

    pub fn least_slot_bytes(&self) -> usize {
        self.numbering.min_slot_bytes()
    }

    pub fn grow_to(&mut self, bytes: usize) -> io::Result<()> {
        if bytes > self.reach_bytes() {
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        self.arena.grow_to(bytes)
    }

    /// Leaves pages untouched, as if they were in use.
    #[cfg(test)]
    pub fn skip_pages(&mut self, pages: usize) {
        self.sizes = self.sizes[..1].repeat(1 + pages);
        self.pages = self.pages[..1].repeat(1 + pages);
    }

    #[inline(always)]
    pub fn slot_size_of(&self, handle: Handle) -> SlotSize {
        self.sizes[self.numbering.page(handle) as usize]
    }

    #[inline(always)]
    pub(super) fn offset(&self, handle: Handle) -> usize {
        self.numbering.page(handle) as usize * PAGE_BYTES
            + self.numbering.slot(handle) * self.slot_size_of(handle).bytes()
    }

    #[inline]
    pub(super) fn page_words(&self, handle: Handle) -> &[u32] {
        &self.pages[self.numbering.page(handle) as usize].words
    }

    #[inline]
    pub(super) fn page_words_mut(&mut self, handle: Handle) -> &mut [u32] {
        &mut self.pages[self.numbering.page(handle) as usize].words
    }

    #[inline]
    pub fn has_chunks(&self) -> bool {
        SlotSize::CHUNKS.iter().any(|&size| self.pages_of(size) > 0)
    }

    pub(super) fn slot_size_if_in_use(&self, page: u32) -> Option<SlotSize> {
        let (size, position) = (self.sizes[page as usize], self.pages[page as usize].position);
        (self.pages_in(size).get(position as usize) == Some(&page)).then_some(size)
    }

    pub(super) fn sizes_in_use(&self) -> &[SlotSize] {
        &self.sizes_in_use
    }

    /// Whether an item lies there now. It takes any handle that ever named a slot.
    #[inline(always)]
    pub fn holds_an_item(&self, handle: Handle) -> bool {
        let page = self.numbering.page(handle);
        self.slot_size_if_in_use(page).is_some_and(|size| !size.holds_chunks())
            && self.numbering.slot(handle) < self.pages[page as usize].carved.into()
            && self.is_taken(handle)
    }

    pub fn item_sizes_in_use(&self) -> impl Iterator<Item = SlotSize> {
        self.sizes_in_use.iter().copied().filter(|size| !size.holds_chunks())
    }

    /// Every page that was ever used has a lower number.
    #[inline]
    pub fn numbered_pages(&self) -> usize {
        self.pages.len()
    }

    /// The memory of the chunks that belong to items.
    pub fn stored_chunk_bytes(&self) -> usize {
        let taken = SlotSize::CHUNKS.map(|size| self.taken_slots(size) * size.bytes());
        taken.iter().sum::<usize>() - self.in_flight_bytes
    }

    pub fn resident_pages(&self) -> usize {
        self.pages.len() - 1 + self.fresh_pages - self.released.len()
    }

    pub fn spare_pages(&self) -> usize {
        self.spare_pages + self.fresh_pages
    }

    pub fn has_a_page_to_spare(&self) -> bool {
        self.spare_pages() > 0 || self.loose_sizes != 0
    }

    pub fn pages_of(&self, size: SlotSize) -> usize {
        self.shelves[size.index()].pages.len()
    }

    #[inline]
    pub fn free_slots(&self, size: SlotSize) -> usize {
        self.shelves[size.index()].free_slots
    }

    pub fn taken_slots(&self, size: SlotSize) -> usize {
        self.pages_of(size) * size.slots_per_page() - self.free_slots(size)
    }

    /// Takes a slot, from a new page if it must. The caller has checked the memory limit.
    pub fn take(&mut self, size: SlotSize) -> Handle {
        if self.free_slots(size) == 0 {
            self.shelve_new_page(size);
        }
        let shelf = &mut self.shelves[size.index()];
        let number = shelf.pages[shelf.full_pages];
        let page = &mut self.pages[number as usize];
        let slot = if page.first_free == NO_SLOT {
            page.carved += 1;
            usize::from(page.carved - 1)
        } else {
            let slot = usize::from(page.first_free);
            let link = &self.arena[number as usize * PAGE_BYTES + slot * size.bytes()..][..3];
            page.first_free = u16::from_le_bytes([link[1], link[2]]);
            slot
        };
        page.taken += 1;
        shelf.full_pages += usize::from(usize::from(page.taken) == size.slots_per_page());
        self.set_free_slots(size, self.free_slots(size) - 1);
        self.numbering.handle(number, slot)
    }

    pub fn free(&mut self, handle: Handle) {
        let (number, size) = (self.numbering.page(handle), self.slot_size_of(handle));
        let offset = self.offset(handle);
        let page = &mut self.pages[number as usize];
        let [low, high] = page.first_free.to_le_bytes();
        if size.slots_per_page() > 1 {
            self.arena[offset..][..3].copy_from_slice(&[0, low, high]);
        }
        page.first_free = self.numbering.slot(handle) as u16;
        page.taken -= 1;
        let Page { taken, position, .. } = *page;
        self.set_free_slots(size, self.free_slots(size) + 1);
        let shelf = &mut self.shelves[size.index()];
        if (position as usize) < shelf.full_pages {
            shelf.full_pages -= 1;
            let first_open = shelf.full_pages;
            self.swap_in_shelf(size, position as usize, first_open);
        }
        if taken == 0 {
            self.unshelve(number);
            self.spare[0].push(number);
            self.spare_pages += 1;
        }
    }

    /// Picks a page whose contents fit into the other pages of its size. Its own free slots are
    /// handed out last, so moving what is [`Memory::taken_in`] it makes it a spare page.
    pub fn page_to_empty(&mut self) -> Option<u32> {
        if self.loose_sizes == 0 {
            return None;
        }
        let size = *self
            .sizes_in_use
            .iter()
            .find(|&&size| self.free_slots(size) >= size.slots_per_page())?;
        let shelf = &self.shelves[size.index()];
        let candidates = shelf.pages[shelf.full_pages..].iter().rev().take(32);
        let emptiest = *candidates.min_by_key(|&&page| self.pages[page as usize].taken)?;
        let position = self.pages[emptiest as usize].position;
        self.swap_in_shelf(size, position as usize, self.pages_of(size) - 1);
        Some(emptiest)
    }

    pub fn taken_in(&self, page: u32) -> impl Iterator<Item = Handle> {
        self.taken_among(page, 0..usize::MAX)
    }

    #[inline]
    pub(super) fn taken_among(
        &self,
        page: u32,
        slots: Range<usize>,
    ) -> impl Iterator<Item = Handle> {
        let carved = slots.start..slots.end.min(self.pages[page as usize].carved.into());
        carved
            .map(move |slot| self.numbering.handle(page, slot))
            .filter(|&slot| self.is_taken(slot))
    }

    /// The items in a page of any number, which may hold chunks or be unused.
    pub fn items_in_page(&self, page: u32) -> impl Iterator<Item = Handle> {
        let has_items = self.slot_size_if_in_use(page).is_some_and(|size| !size.holds_chunks());
        self.taken_among(page, 0..if has_items { usize::MAX } else { 0 })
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
    pub(super) fn clear_but(&mut self, mut kept: Vec<Handle>) {
        kept.sort_unstable_by_key(|handle| handle.0);
        let numbering = self.numbering;
        let by_page = || kept.chunk_by(|&a, &b| numbering.page(a) == numbering.page(b));
        for slots in by_page() {
            let (number, size) = (numbering.page(slots[0]), self.slot_size_of(slots[0]));
            let position = self.pages[number as usize].position;
            self.swap_in_shelf(size, position as usize, self.pages_of(size) - 1);
            self.shelves[size.index()].pages.pop();
        }
        for shelf in self.shelves.iter_mut().map(std::mem::take) {
            self.spare_pages += shelf.pages.len();
            self.spare.extend(Some(shelf.pages).filter(|pages| !pages.is_empty()));
        }
        self.loose_sizes = 0;
        self.sizes_in_use.clear();
        // Each page comes back as a full one, and then the others' slots are freed.
        for slots in by_page() {
            let size = self.slot_size_of(slots[0]);
            self.shelve(numbering.page(slots[0]), size, size.slots_per_page() as u16);
            self.shelves[size.index()].full_pages += 1;
        }
        for slots in by_page() {
            let (number, size) = (numbering.page(slots[0]), self.slot_size_of(slots[0]));
            let all = (0..size.slots_per_page()).map(|slot| numbering.handle(number, slot));
            all.filter(|slot| !slots.contains(slot)).for_each(|slot| self.free(slot));
        }
    }

    /// A random slot of a size that has pages. It may be a free one.
    #[inline]
    pub(super) fn random_slot(&self, size: SlotSize, random: u64) -> Handle {
        let below = |bound: usize, random: u32| ((bound as u64 * u64::from(random)) >> 32) as usize;
        let pages = &self.shelves[size.index()].pages;
        let page = pages[below(pages.len(), random as u32)];
        let slot = below(self.pages[page as usize].carved.into(), (random >> 32) as u32);
        self.numbering.handle(page, slot)
    }

    /// Whether a slot is in use. It must have been handed out since its page last changed size.
    #[inline]
    pub fn is_taken(&self, handle: Handle) -> bool {
        self.arena[self.offset(handle)] != 0
    }

    /// The taken slots in the aligned block of `slots`, a power of two, in which `handle` lies.
    #[inline(always)]
    pub fn taken_around(&self, handle: Handle, slots: usize) -> impl Iterator<Item = Handle> {
        let first = self.numbering.slot(handle) & !(slots - 1);
        self.taken_among(self.numbering.page(handle), first..first + slots)
    }

    /// The next taken slot in the same page, going round.
    pub fn taken_after(&self, handle: Handle) -> Handle {
        let (page, start) = (self.numbering.page(handle), self.numbering.slot(handle));
        let mut round = self.taken_among(page, start..usize::MAX).chain(self.taken_in(page));
        round.next().expect("an empty page leaves its shelf")
    }

    pub fn pages_in(&self, size: SlotSize) -> &[u32] {
        &self.shelves[size.index()].pages
    }

    fn shelve_new_page(&mut self, size: SlotSize) {
        let number = self.pop_spare().or_else(|| self.released.pop()).unwrap_or_else(|| {
            (self.fresh_pages, self.faulted_ahead_bytes) = (self.fresh_pages.saturating_sub(1), 0);
            self.pages.push(Page::default());
            self.sizes.push(size);
            self.pages.len() as u32 - 1
        });
        self.shelve(number, size, 0);
    }

    /// Gives a page to a slot size, with its first slots taken.
    fn shelve(&mut self, number: u32, size: SlotSize, taken: u16) {
        let position = self.pages_of(size) as u32;
        if position == 0 {
            self.sizes_in_use.push(size);
        }
        self.sizes[number as usize] = size;
        let page = &mut self.pages[number as usize];
        *page = Page { taken, carved: taken, first_free: NO_SLOT, position, ..*page };
        self.shelves[size.index()].pages.push(number);
        self.set_free_slots(
            size,
            self.free_slots(size) + size.slots_per_page() - usize::from(taken),
        );
    }

    /// Takes an empty page from its size.
    fn unshelve(&mut self, number: u32) {
        let (size, position) = (self.sizes[number as usize], self.pages[number as usize].position);
        self.swap_in_shelf(size, position as usize, self.pages_of(size) - 1);
        self.shelves[size.index()].pages.pop();
        self.set_free_slots(size, self.free_slots(size) - size.slots_per_page());
        if self.pages_of(size) == 0 {
            self.sizes_in_use.retain(|&other| other != size);
        }
    }

    fn swap_in_shelf(&mut self, size: SlotSize, a: usize, b: usize) {
        let shelf = &mut self.shelves[size.index()].pages;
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

    #[inline]
    fn set_free_slots(&mut self, size: SlotSize, free_slots: usize) {
        let before = std::mem::replace(&mut self.shelves[size.index()].free_slots, free_slots);
        self.loose_sizes += usize::from(free_slots >= size.slots_per_page());
        self.loose_sizes -= usize::from(before >= size.slots_per_page());
    }
}
