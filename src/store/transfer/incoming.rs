//! A value that is being received into chunks.

use arrayvec::ArrayVec;

use super::{Claim, Outgoing};
use crate::common::operation::Refusal;
use crate::limits::{BYTES_PER_WORK, READ_PIECES};
use crate::store::memory::chain::{Chain, chunk_capacity, chunk_size, growth_size};
use crate::store::memory::item::chained_len;
use crate::store::memory::prefetch::prefetch_pages;
use crate::store::memory::sizes::SlotSize;
use crate::store::memory::{Hold, Memory};
use crate::store::{Handle, Store};

/// The page faults of a page that was not resident.
const FRESH_PAGE_WORK: u64 = 80;

pub type Spaces<'a> = ArrayVec<&'a mut [u8], READ_PIECES>;

/// The start of a value. Its owner owes [`Incoming::end`], whether or not it was stored.
pub struct Incoming {
    /// On its first and last chunk.
    ends: Option<[Hold; 2]>,
    len: usize,
    /// How much of the value goes into chunks, if that is known.
    expected: Option<usize>,
    /// Its parts of the store's totals.
    claimed_bytes: usize,
    chunk_bytes: usize,
}

impl Incoming {
    /// Takes no memory yet. The value's end goes with the write that stores it.
    pub fn new(value_len: Option<usize>) -> Incoming {
        let expected = value_len.map(chained_len);
        Incoming { ends: None, len: 0, expected, claimed_bytes: 0, chunk_bytes: 0 }
    }

    /// Sets room aside for all of it, if there is that much.
    pub fn claim(&mut self, store: &mut Store, claim: Claim) -> bool {
        let bytes = self.expected.unwrap_or(store.settings.item_limit_bytes);
        if store.has_room_in_flight(bytes, claim) {
            self.claimed_bytes = bytes;
            store.transfers.claimed_bytes += bytes;
        }
        self.is_claimed()
    }

    #[inline]
    pub fn is_claimed(&self) -> bool {
        self.claimed_bytes > 0
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// How many more bytes it takes, if the value's length is known.
    pub fn left(&self) -> Option<usize> {
        Some(self.expected? - self.len)
    }

    /// Copies the next bytes in, until [`Store::work`] reaches `stop_at`. Returns how many.
    pub fn receive(
        &mut self,
        store: &mut Store,
        bytes: &[u8],
        stop_at: u64,
    ) -> Result<usize, Refusal> {
        let mut rest = bytes;
        for space in self.spaces(store, bytes.len(), stop_at)? {
            space.copy_from_slice(rest.split_off(..space.len()).expect("as much as was asked"));
        }
        self.note_received(store, bytes.len() - rest.len());
        Ok(bytes.len() - rest.len())
    }

    /// Room for up to `most` of the next bytes, gathered until [`Store::work`] reaches `stop_at`.
    /// The caller owes [`Incoming::note_received`] before anything else.
    pub fn spaces<'a>(
        &mut self,
        store: &'a mut Store,
        most: usize,
        stop_at: u64,
    ) -> Result<Spaces<'a>, Refusal> {
        let mut most = self.left().map_or(most, |left| left.min(most));
        let sizes = self.make_room(store, most, stop_at)?;
        let (resident, memory) = (store.memory.resident_pages(), &mut store.memory);
        let mut chain = self.chain(memory);
        let mut open =
            ArrayVec::<_, READ_PIECES>::from_iter(Some(chain.last).filter(|_| self.len > 0));
        for size in sizes {
            memory.add_chunk(&mut chain, size);
            memory.set_in_flight(chain.last, true);
            open.push(chain.last);
            self.chunk_bytes += size.bytes();
            store.transfers.uploaded_bytes += size.bytes();
        }
        if self.ends.is_none() && !open.is_empty() {
            self.ends = Some([memory.hold(chain.first), memory.hold(chain.first)]);
        }
        store.work +=
            open.len() as u64 + (memory.resident_pages() - resident) as u64 * FRESH_PAGE_WORK;
        let place = |chunk| {
            let space = memory.space_in(chunk);
            let len = space.len().min(most);
            most -= len;
            (len > 0).then_some((chunk, space.start..space.start + len))
        };
        let places = open.into_iter().filter_map(place).collect();
        let spaces = memory.pieces_mut(places);
        spaces.iter().for_each(|space| prefetch_pages(space));
        Ok(spaces)
    }

    /// Keeps the first `len` bytes of the spaces, and gives back the chunks that got none.
    pub fn note_received(&mut self, store: &mut Store, mut len: usize) {
        store.work += (len / BYTES_PER_WORK) as u64;
        let (mut chain, memory) = (self.chain(&store.memory), &mut store.memory);
        let Some([_, last]) = &mut self.ends else { return };
        loop {
            let piece = memory.space_in(chain.last).len().min(len);
            let chunk = chain.last;
            memory.fill(&mut chain, chunk, piece);
            len -= piece;
            if len == 0 {
                break;
            }
            chain.last = memory.chunk_after(chunk).expect("it fits the spaces");
        }
        let in_flight_bytes = memory.in_flight_bytes();
        memory.free_after(chain.last);
        let unused_bytes = in_flight_bytes - memory.in_flight_bytes();
        self.chunk_bytes -= unused_bytes;
        store.transfers.uploaded_bytes -= unused_bytes;
        let before = std::mem::replace(last, memory.hold(chain.last));
        memory.let_go(before);
        self.len = chain.len;
        if self.len == 0 {
            self.let_go(store);
        }
    }

    pub fn end(mut self, store: &mut Store) {
        store.transfers.claimed_bytes -= self.claimed_bytes;
        self.let_go(store);
    }

    /// For sending on what has come so far. None if that is nothing.
    pub fn into_outgoing(self, store: &mut Store) -> Option<Outgoing> {
        let first = self.chain(&store.memory).first;
        let outgoing = (self.len > 0).then(|| Outgoing::at(store, first, 0, self.len));
        self.end(store);
        outgoing
    }

    /// Hands its chunks over. The caller attaches them before anything can move them.
    pub(in crate::store) fn land(&self, memory: &mut Memory) -> Chain {
        let chain = self.chain(memory);
        let mut next = Some(chain.first).filter(|&first| first != Handle::NONE);
        while let Some(chunk) = next {
            memory.set_in_flight(chunk, false);
            next = memory.chunk_after(chunk);
        }
        chain
    }

    pub(in crate::store) fn append_to(&self, memory: &Memory, out: &mut Vec<u8>) {
        let chunks = memory.chunks_from(self.chain(memory).first);
        chunks.for_each(|chunk| out.extend_from_slice(memory.chunk_bytes(chunk)));
    }

    fn let_go(&mut self, store: &mut Store) {
        store.transfers.uploaded_bytes -= std::mem::take(&mut self.chunk_bytes);
        self.ends.take().into_iter().flatten().for_each(|hold| store.let_go(hold));
    }

    fn chain(&self, memory: &Memory) -> Chain {
        let ends =
            self.ends.as_ref().map(|ends| ends.each_ref().map(|hold| memory.held_chunk(hold)));
        let [first, last] = ends.unwrap_or_default();
        Chain { first, last, len: self.len }
    }

    /// Returns the sizes of the chunks to add. None is taken yet, as making room may move them.
    fn make_room(
        &self,
        store: &mut Store,
        most: usize,
        stop_at: u64,
    ) -> Result<ArrayVec<SlotSize, { READ_PIECES - 1 }>, Refusal> {
        let mut room = store.memory.space_in(self.chain(&store.memory).last).len();
        let (mut sizes, mut needed) = (ArrayVec::new(), SlotSize::CHUNKS.map(|size| (size, 0)));
        while room < most && !sizes.is_full() && (room == 0 || store.work < stop_at) {
            let size = match self.left() {
                Some(left) => chunk_size(left - room),
                None => growth_size(self.len),
            };
            needed.iter_mut().for_each(|(other, count)| *count += usize::from(*other == size));
            match store.make_room_for(&needed) {
                true => sizes.push(size),
                false if room == 0 => return Err(Refusal::OutOfMemory),
                false => break,
            }
            room += chunk_capacity(size);
        }
        Ok(sizes)
    }
}
