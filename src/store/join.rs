//! Append and prepend.

use super::memory::chain::{Chain, chunk_capacity, growth_size};
use super::{Attributes, Data, Handle, Key, Mark, Old, Store};
use crate::common::operation::{Mode, Refusal};
use crate::limits::{BYTES_PER_WORK, LARGE_VALUE_BYTES};

/// Linking two chains may leave a chunk all but empty at each end of the added one. So that this
/// wastes at most a quarter, what is shorter than this many chunks is copied instead.
const LEAST_LINKED_CHUNKS: usize = 8;

impl Store {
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
        let len = item.value().len() + more.len();
        if len > self.max_value_bytes(key.bytes.len(), flags) {
            return Err(Refusal::NotStored);
        }
        let attributes = Attributes { flags, deadline, cas: self.next_cas(new_cas) };
        // What is copied passes through here, as making room may move it.
        let mut scratch = std::mem::take(&mut self.joined_value);
        let stored = if len < LARGE_VALUE_BYTES && more.start.is_none() {
            let (before, after) =
                if mode == Mode::Append { (&[][..], more.end) } else { (more.end, &[][..]) };
            scratch.extend_from_slice(before);
            self.memory.item(old).value().append_to(&mut scratch);
            scratch.extend_from_slice(after);
            self.put(key, &scratch, attributes, Old::Needed(old))
        } else {
            let least_linked = LEAST_LINKED_CHUNKS * chunk_capacity(growth_size(len));
            let linked = more.start.filter(|start| start.len() >= least_linked);
            scratch.extend_from_slice(self.memory.item(old).value().tail());
            let tail_len = scratch.len();
            if let Some(start) = more.start.filter(|_| linked.is_none()) {
                start.append_to(&self.memory, &mut scratch);
            }
            scratch.extend_from_slice(more.end);
            let (old_tail, end) = scratch.split_at(tail_len);
            self.join_chains(key, Data { start: linked, end }, mode, attributes, (old, old_tail))
        };
        scratch.clear();
        self.joined_value = scratch;
        stored.or(Err(Refusal::NotStored))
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
        let len = self.memory.item(old).value().len() + more.len();
        let (layout, size) = (
            self.memory.layout_around(key.bytes.len(), len, 0, attributes.flags),
            growth_size(len),
        );
        let copied = [old_tail.len(), more.end.len()];
        let chunks = copied.map(|len| len.div_ceil(chunk_capacity(size))).iter().sum();
        self.work += (copied.iter().sum::<usize>() / BYTES_PER_WORK) as u64;
        let old = self.make_room_beside(old, &layout, &[(size, chunks), (layout.slot_size, 1)])?;
        self.count_out(old);
        self.note_stored(more.len(), &layout);
        let header = self.new_header(key, &layout, attributes, self.item(old).reads());
        let handle = self.take_slot(&layout);
        self.memory.write_item(handle, &layout, &header, (key.bytes, b"", attributes.flags));
        self.change_chunks(old, |memory| {
            let is_chained = memory.item(old).has(Mark::Chained);
            let mut chain = if is_chained { memory.detach(old) } else { Chain::default() };
            let mut added = more.start.map(|start| start.land(memory)).unwrap_or_default();
            memory.push_back(&mut chain, old_tail, size);
            if mode == Mode::Append {
                chain = memory.concatenate(chain, added);
                memory.push_back(&mut chain, more.end, size);
            } else if added.len == 0 {
                memory.push_front(&mut chain, more.end, size);
            } else {
                memory.push_back(&mut added, more.end, size);
                chain = memory.concatenate(added, chain);
            }
            memory.attach(handle, chain);
        });
        self.index.replace(key.hash, old, handle);
        self.memory.free(old);
        self.enter(key, handle, &layout, attributes);
        Ok(handle)
    }
}
