//! How an item gets into its slot, and out of it.

use super::eviction::{Evictor, Extent};
use super::index::hashing::Hash;
use super::memory::Memory;
use super::memory::header::Header;
use super::memory::item::Layout;
use super::memory::sizes::PAGE_BYTES;
use super::{Data, Handle, Key, Mark, Store};
use crate::common::operation::Refusal;
use crate::common::time::Deadline;
use crate::limits::{BYTES_PER_WORK, ITEMS_AHEAD, LARGE_VALUE_BYTES};

/// Everything about an item but its key and value.
#[derive(Clone, Copy)]
pub(super) struct Attributes {
    pub flags: u32,
    pub deadline: Deadline,
    pub cas: u64,
}

/// The key's present item.
#[derive(Clone, Copy)]
pub(super) enum Old {
    None,
    /// It goes whether or not the write succeeds, so its memory may serve the new one.
    Outdated(Handle),
    /// It stays if the write fails.
    Needed(Handle),
}

impl Old {
    #[inline(always)]
    fn handle(self) -> Option<Handle> {
        match self {
            Old::None => None,
            Old::Outdated(handle) | Old::Needed(handle) => Some(handle),
        }
    }
}

impl Store {
    #[inline]
    pub(super) fn put(
        &mut self,
        key: Key,
        value: &[u8],
        attributes: Attributes,
        old: Old,
    ) -> Result<Handle, Refusal> {
        let mut layout = self.memory.layout(key.bytes.len(), value.len(), attributes.flags);
        let reads = self.reads_so_far(key, old);
        let handle = match old.handle().and_then(|old| Some((old, self.layout_over(old, layout)?)))
        {
            Some((old, in_place)) => {
                self.count_out(old);
                layout = in_place;
                if self.evictor.ages.is_growth(self.census.bytes + layout.used_bytes) {
                    self.note_stored(layout.used_bytes, &layout);
                }
                old
            }
            None => self.take_slot_for(key, &layout, layout.chained_bytes, old)?,
        };
        let header = self.new_header(key, &layout, attributes, reads);
        self.fill_slot((key, handle), &layout, &header, value, attributes);
        Ok(handle)
    }

    /// Writes an item into its indexed slot, and into chunks for which there is room.
    #[inline(always)]
    pub(super) fn fill_slot(
        &mut self,
        (key, handle): (Key, Handle),
        layout: &Layout,
        header: &Header,
        value: &[u8],
        attributes: Attributes,
    ) {
        let (chained, tail) = value.split_at(layout.chained_bytes);
        self.memory.write_item(handle, layout, header, (key.bytes, tail, attributes.flags));
        if layout.is_chained() {
            self.change_chunks(handle, |memory| {
                let chain = memory.write_chain(chained);
                memory.attach(handle, chain);
            });
        }
        self.enter(key, handle, layout, attributes);
        self.work += (value.len() / BYTES_PER_WORK) as u64;
    }

    /// Makes a change to an item's chunks, and books the memory that it takes or frees to the
    /// item's reserve. A value's length says little about that once it has been joined.
    #[inline(never)]
    pub(super) fn change_chunks(&mut self, item: Handle, change: impl FnOnce(&mut Memory)) {
        let Store { memory, evictor: Evictor { reserves, .. }, .. } = self;
        let reserve = reserves.id_of(memory.item(item).key());
        let before = memory.stored_chunk_bytes();
        change(memory);
        reserve.inspect(|&id| reserves.book(id, memory.stored_chunk_bytes(), before));
    }

    /// Like [`Store::put`], for a value whose start may be in chunks already.
    #[inline]
    pub(super) fn put_data(
        &mut self,
        key: Key,
        data: Data,
        attributes: Attributes,
        old: Old,
    ) -> Result<Handle, Refusal> {
        let Some(start) = data.start else { return self.put(key, data.end, attributes, old) };
        let layout = self.memory.layout_around(
            key.bytes.len(),
            start.len(),
            data.end.len(),
            attributes.flags,
        );
        let reads = self.reads_so_far(key, old);
        let handle = self.take_slot_for(key, &layout, 0, old)?;
        let header = self.new_header(key, &layout, attributes, reads);
        self.memory.write_item(handle, &layout, &header, (key.bytes, data.end, attributes.flags));
        self.change_chunks(handle, |memory| {
            let chain = start.land(memory);
            memory.attach(handle, chain);
        });
        self.enter(key, handle, &layout, attributes);
        Ok(handle)
    }

    #[inline(always)]
    pub(super) fn new_header(
        &self,
        key: Key,
        layout: &Layout,
        attributes: Attributes,
        reads: u8,
    ) -> Header {
        let mut header = layout.header(key.bytes.len(), attributes.flags);
        header.set_use(reads, self.evictor.ages.epoch(), self.now.uptime_secs());
        header.set_cas(attributes.cas);
        header.set_deadline(attributes.deadline);
        header
    }

    /// Moves the clock for a write of `bytes` that makes an item of this layout. The census has
    /// neither that item nor the one that it replaces.
    #[inline(always)]
    pub(super) fn note_stored(&mut self, bytes: usize, layout: &Layout) {
        let extent = Extent {
            item_bytes: self.census.bytes + layout.size_bytes(),
            open_bytes: self.evictor.reserves.open_bytes(),
            pages: self.memory.numbered_pages(),
        };
        if let epochs @ 1.. = self.evictor.ages.note_stored(bytes, extent, self.now) {
            self.evictor.end_epochs(epochs, &self.census);
        }
    }

    /// Files and counts an item that was just written.
    #[inline(always)]
    pub(super) fn enter(
        &mut self,
        key: Key,
        handle: Handle,
        layout: &Layout,
        attributes: Attributes,
    ) {
        self.file(handle, attributes.deadline);
        // Reading the item back would wait for its bytes to reach the CPU's cache.
        self.census.add(layout);
        if let Some(id) = self.evictor.reserves.id_of(key.bytes) {
            self.enter_reserve(id, layout);
        }
        self.events.items_stored += 1;
    }

    #[inline(never)]
    fn enter_reserve(&mut self, id: usize, layout: &Layout) {
        let bytes = self.evictor.reserves.footprint(layout);
        self.evictor.reserves.book(id, bytes, 0);
        // A reserve does not count a slot's spare width, so an outdated plan must not last.
        if layout.slot_size.bytes().saturating_sub(bytes) > self.random.usize(..PAGE_BYTES / 4) {
            self.revise_plan();
        }
    }

    fn revise_plan(&mut self) {
        self.memory.plan.revise(&self.census.by_fitting_size);
        self.work += 20;
    }

    /// Takes an item out of the totals, but for its chunks in a reserve.
    #[inline(always)]
    pub(super) fn count_out(&mut self, handle: Handle) {
        let item = self.memory.item(handle);
        self.census.subtract(&item.layout());
        let reserves = &mut self.evictor.reserves;
        if !reserves.is_empty()
            && let Some(id) = reserves.id_of(item.key())
        {
            reserves.book(id, 0, reserves.footprint(&item.layout()));
        }
    }

    #[inline]
    pub(super) fn take_slot(&mut self, layout: &Layout) -> Handle {
        let free_slots = self.memory.free_slots(layout.slot_size);
        // Once for each new page is often enough, and less often as each page matters less.
        if free_slots == 0 && self.random.usize(..=self.memory.pages_of(layout.slot_size) / 8) == 0
        {
            self.revise_plan();
        }
        if (free_slots <= ITEMS_AHEAD || layout.is_chained())
            && layout.chained_bytes < LARGE_VALUE_BYTES
        {
            self.expected = Some(*layout);
        }
        self.memory.take(layout.slot_size)
    }

    #[inline]
    pub(super) fn set_deadline(&mut self, handle: Handle, deadline: Deadline) {
        self.memory.header_mut(handle).set_deadline(deadline);
        self.file(handle, deadline);
    }

    #[inline(always)]
    pub(super) fn file(&mut self, handle: Handle, deadline: Deadline) {
        if deadline != Deadline::NEVER {
            self.wheel.file(self.memory.strip_of(handle), deadline);
        }
    }

    pub(super) fn remove(&mut self, handle: Handle, hash: Hash) {
        self.count_out(handle);
        self.index.remove(hash, handle);
        self.work += 2;
        if self.memory.header(handle).has(Mark::Chained) {
            self.work += (self.memory.item(handle).size_bytes() / PAGE_BYTES) as u64;
            self.change_chunks(handle, |memory| memory.free_item(handle));
        } else {
            self.memory.free(handle);
        }
    }

    pub(super) fn remove_expired(&mut self, handle: Handle, hash: Hash) {
        let item = self.memory.item(handle);
        let events = self.events.of_mut(item.class());
        events.expired += 1;
        events.expired_unfetched += u64::from(!item.has(Mark::Fetched));
        self.remove(handle, hash);
    }

    #[inline(always)]
    fn reads_so_far(&mut self, key: Key, old: Old) -> u8 {
        match old.handle() {
            Some(old) => self.memory.header(old).reads(),
            None => self.evictor.take_reads(key.hash),
        }
    }

    /// The layout in the slot of `old`, if that is about as good or the only one to be had.
    #[inline(always)]
    fn layout_over(&self, old: Handle, layout: Layout) -> Option<Layout> {
        let old = self.memory.item(old).layout();
        if old.is_chained() || layout.is_chained() {
            return None;
        }
        let is_last_resort = || !self.settings.evicts && !self.has_room(&layout, 0);
        layout
            .in_slot_of(old.slot_size)
            .filter(|_| old.class() == layout.class() || is_last_resort())
    }

    /// Removes `old`, and returns an indexed slot, with room for a new chain of `chain_bytes`.
    fn take_slot_for(
        &mut self,
        key: Key,
        layout: &Layout,
        chain_bytes: usize,
        old: Old,
    ) -> Result<Handle, Refusal> {
        let slots = || super::room::slots_for(layout.slot_size, chain_bytes);
        if let Old::Outdated(old) = old {
            self.remove(old, key.hash);
        }
        if let Old::Needed(old) = old {
            let old = self.make_room_beside(old, layout, &slots())?;
            self.remove(old, key.hash);
        } else if chain_bytes > 0 || self.memory.free_slots(layout.slot_size) == 0 {
            self.make_room_beside(Handle::NONE, layout, &slots())?;
        }
        let handle = self.take_slot(layout);
        self.index.insert(key.hash, handle, &mut self.work);
        self.note_stored(layout.size_bytes(), layout);
        self.work += 2;
        Ok(handle)
    }
}
