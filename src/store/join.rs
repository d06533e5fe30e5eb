//! Append and prepend.

use super::memory::chain::{Chain, chunk_capacity, growth_cut};
use super::{Attributes, Data, Handle, Key, Mark, Store};
use crate::common::operation::{Mode, Refusal};
use crate::limits::{BYTES_PER_WORK, LARGE_VALUE_BYTES};

impl Store {
    /// Fails with [`Refusal::NotFound`] if making room has evicted `old`.
    pub(super) fn join(
        &mut self,
        key: Key,
        more: Data,
        mode: Mode,
        new_cas: Option<u64>,
        old: Handle,
    ) -> Result<Handle, Refusal> {
        let item = self.memory.item(old);
        let (flags, deadline) = (item.flags(), item.deadline());
        let len = item.value().len() + self.len_of(more);
        if len > self.max_value_bytes(key.bytes.len(), flags) {
            return Err(Refusal::NotStored);
        }
        let attributes = Attributes { flags, deadline, cas: self.next_cas(new_cas) };
        let mut scratch = std::mem::take(&mut self.joined_value);
        let stored = if len < LARGE_VALUE_BYTES && more.start.is_none() {
            // Joined outside the arena, as making room may move or evict the old item.
            let (before, after) =
                if mode == Mode::Append { (&[][..], more.end) } else { (more.end, &[][..]) };
            scratch.extend_from_slice(before);
            self.memory.item(old).value().append_to(&mut scratch);
            scratch.extend_from_slice(after);
            self.put(key, &scratch, attributes, Some(old))
        } else {
            scratch.extend_from_slice(self.memory.item(old).value().tail());
            self.join_chains(key, more, mode, attributes, (old, &scratch))
        };
        scratch.clear();
        self.joined_value = scratch;
        stored.map_err(|why| if why == Refusal::NotFound { why } else { Refusal::NotStored })
    }

    /// The new version takes over the old one's chunks, so the cost does not grow with the value.
    fn join_chains(
        &mut self,
        key: Key,
        more: Data,
        mode: Mode,
        attributes: Attributes,
        (old, old_tail): (Handle, &[u8]),
    ) -> Result<Handle, Refusal> {
        let len = self.memory.item(old).value().len() + self.len_of(more);
        let (layout, cut) =
            (self.memory.layout_around(key.bytes.len(), len, 0, attributes.flags), growth_cut(len));
        let copied = [old_tail.len(), more.end.len()];
        let chunks = copied.map(|len| len.div_ceil(chunk_capacity(cut))).iter().sum();
        self.work += (copied.iter().sum::<usize>() / BYTES_PER_WORK) as u64;
        self.note_use(old);
        if !self.make_room_for(&[(cut, chunks), (layout.cut, 1)]) {
            self.events.of_mut(layout.class()).out_of_memory += 1;
            return Err(Refusal::OutOfMemory);
        }
        let old = self.locate(key).ok_or(Refusal::NotFound)?;
        let header = self.new_header(key, &layout, attributes, self.item(old).reads());
        let handle = self.take_slot(layout.cut);
        let is_chained = self.memory.item(old).has(Mark::Chained);
        let mut chain = if is_chained { self.memory.detach(old) } else { Chain::default() };
        let mut added = more.start.map(|start| self.take_received(start)).unwrap_or_default();
        self.census.subtract(&self.memory.item(old));
        self.memory.push_back(&mut chain, old_tail, cut);
        if mode == Mode::Append {
            chain = self.memory.concatenate(chain, added);
            self.memory.push_back(&mut chain, more.end, cut);
        } else if added.len == 0 {
            self.memory.push_front(&mut chain, more.end, cut);
        } else {
            self.memory.push_back(&mut added, more.end, cut);
            chain = self.memory.concatenate(added, chain);
        }
        self.index.replace(key.hash, old, handle);
        self.memory.free(old);
        self.memory.write_item(handle, &layout, &header, (key.bytes, b"", attributes.flags));
        self.memory.attach(handle, chain);
        self.enter(handle, &layout, attributes);
        Ok(handle)
    }
}
