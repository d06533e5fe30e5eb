//! Values in flight: those that are being received into chunks, or sent from them.
//!
//! Unfinished values and orphans share an allowance. Nobody waits for it: when memory is needed
//! and they hold more, the transfer that has been silent longest is given up.

use arrayvec::ArrayVec;
use slab::Slab;

use super::memory::chain::{Chain, chunk_capacity, chunk_cut, growth_cut};
use super::memory::cut::PAGE_BYTES;
use super::memory::item::chained_len;
use super::memory::prefetch::prefetch_pages;
use super::{Handle, Store};
use crate::limits::{BYTES_PER_WORK, LARGE_VALUE_START_BYTES, MAX_LOAN_BYTES, READ_PIECES};

/// The page faults of a page that was not resident.
const FRESH_PAGE_WORK: u64 = 80;
/// Transfers that can be looked over in one unit of work.
const TRANSFERS_PER_WORK: usize = 32;

/// Its owner owes [`Store::end_transfer`], whether or not it was given up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transfer(usize);

#[derive(Clone, Copy)]
enum Progress {
    /// `expected` is how much of the value goes into chunks, if that is known.
    Receiving {
        chain: Chain,
        expected: Option<usize>,
        slot_bytes: usize,
    },
    Sending {
        chunk: Handle,
        offset: usize,
        left: usize,
    },
    /// It holds nothing.
    Over,
}

/// The least is given up first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Pace {
    /// The peer has no bytes, or no room.
    Silent,
    /// It waits only for the server.
    Ready,
    /// It is being stored, and is not given up.
    Whole,
}

struct Entry {
    progress: Progress,
    pace: Pace,
    /// The moment at which its connection last moved a byte.
    moved_at: u64,
    owner: usize,
}

#[derive(Default)]
pub(super) struct Transfers {
    entries: Slab<Entry>,
    /// Counts the notes of progress.
    moment: u64,
    receiving_bytes: usize,
    loan_bytes: usize,
    /// The owners of those that were given up, until they are told.
    given_up: Vec<usize>,
}

impl Store {
    /// The addresses that a store with this limit needs.
    pub(super) fn with_most_loan(&self, limit_bytes: usize) -> usize {
        let wanted = limit_bytes + limit_bytes.min(MAX_LOAN_BYTES);
        wanted.min(self.memory.reach_bytes()).max(limit_bytes)
    }

    /// Lets values in flight use this much beyond the memory limit.
    #[inline]
    pub fn lend(&mut self, bytes: usize) {
        self.transfers.loan_bytes = bytes;
    }

    pub fn in_flight_bytes(&self) -> usize {
        self.transfers.receiving_bytes + self.memory.orphan_bytes
    }

    /// An owner whose transfer was given up. It may have ended it since.
    #[inline]
    pub fn take_given_up(&mut self) -> Option<usize> {
        self.transfers.given_up.pop()
    }

    pub fn is_given_up(&self, transfer: Transfer) -> bool {
        matches!(self.transfers.entries[transfer.0].progress, Progress::Over)
    }

    /// The peer was found to have no bytes, or no room.
    pub fn note_silent(&mut self, transfer: Transfer) {
        self.transfers.entries[transfer.0].pace = Pace::Silent;
    }

    pub fn note_ready(&mut self, transfer: Transfer) {
        self.transfers.entries[transfer.0].pace = Pace::Ready;
    }

    pub fn note_progress(&mut self, transfer: Transfer) {
        self.transfers.moment += 1;
        self.transfers.entries[transfer.0].moved_at = self.transfers.moment;
    }

    pub fn end_transfer(&mut self, transfer: Transfer) {
        self.free_transfer(transfer);
        self.transfers.entries.remove(transfer.0);
    }

    /// Takes no memory yet. The value's end goes with the write that stores it.
    pub fn begin_receiving(&mut self, value_len: Option<usize>, owner: usize) -> Transfer {
        let (chain, expected) = (Chain::default(), value_len.map(chained_len));
        self.begin(Progress::Receiving { chain, expected, slot_bytes: 0 }, owner)
    }

    /// How many more bytes it takes, if the value's length is known.
    pub fn left_to_receive(&self, transfer: Transfer) -> Option<usize> {
        match self.transfers.entries[transfer.0].progress {
            Progress::Receiving { chain, expected, .. } => Some(expected? - chain.len),
            _ => Some(0),
        }
    }

    /// Copies the next bytes in, until [`Store::work`] reaches `stop_at`. Returns how many.
    pub fn receive(&mut self, transfer: Transfer, bytes: &[u8], stop_at: u64) -> usize {
        let mut rest = bytes;
        for space in self.spaces(transfer, bytes.len(), stop_at) {
            space.copy_from_slice(rest.split_off(..space.len()).expect("as much as was asked"));
        }
        self.note_received(transfer, bytes.len() - rest.len());
        bytes.len() - rest.len()
    }

    /// Room for up to `most` of the next bytes, gathered until [`Store::work`] reaches `stop_at`.
    /// The caller owes [`Store::note_received`] before anything else.
    pub fn spaces(
        &mut self,
        transfer: Transfer,
        most: usize,
        stop_at: u64,
    ) -> ArrayVec<&mut [u8], READ_PIECES> {
        let most = self.left_to_receive(transfer).map_or(most, |left| left.min(most));
        let mut room = self.memory.space_in(self.received_chain(transfer).last).len();
        for _ in 1..READ_PIECES {
            if room >= most || (room > 0 && self.work >= stop_at) {
                break;
            }
            room += self.add_chunk(transfer, room, most);
        }
        let mut left = most;
        let places = self.open_chunks(transfer).into_iter().rev().map(|chunk| {
            let space = self.memory.space_in(chunk);
            let len = space.len().min(left);
            left -= len;
            (chunk, space.start..space.start + len)
        });
        let places: ArrayVec<_, READ_PIECES> = places.collect();
        let spaces = self.memory.pieces_mut(places);
        spaces.iter().for_each(|space| prefetch_pages(space));
        spaces
    }

    /// Keeps the first `len` bytes of the spaces, and gives back the chunks that got none.
    pub fn note_received(&mut self, transfer: Transfer, mut len: usize) {
        self.work += (len / BYTES_PER_WORK) as u64;
        let open = self.open_chunks(transfer);
        let progress = &mut self.transfers.entries[transfer.0].progress;
        let Progress::Receiving { chain, slot_bytes, .. } = progress else { return };
        for chunk in open.into_iter().rev() {
            let piece = self.memory.space_in(chunk).len().min(len);
            self.memory.fill(chain, chunk, piece);
            len -= piece;
        }
        while let Some(cut) = self.memory.drop_empty_chunk(chain) {
            *slot_bytes -= cut.slot_bytes();
            self.transfers.receiving_bytes -= cut.slot_bytes();
        }
    }

    /// Holds a chained item's value as it is now, apart from its tail.
    pub fn begin_sending(&mut self, item: Handle, owner: usize) -> Transfer {
        let chain = self.memory.chain_of(item);
        self.memory.hold(chain.first);
        self.begin(Progress::Sending { chunk: chain.first, offset: 0, left: chain.len }, owner)
    }

    pub fn left_to_send(&self, transfer: Transfer) -> usize {
        self.place_in_sending(transfer).2
    }

    /// What is still to be sent, in order.
    pub fn pieces_to_send(&self, transfer: Transfer) -> impl Iterator<Item = &[u8]> {
        let (chunk, mut offset, mut left) = self.place_in_sending(transfer);
        self.memory.chunks_from(chunk).map_while(move |chunk| {
            let piece = &self.memory.chunk_bytes(chunk)[std::mem::take(&mut offset)..];
            let piece = &piece[..piece.len().min(left)];
            left -= piece.len();
            prefetch_pages(piece);
            (!piece.is_empty()).then_some(piece)
        })
    }

    /// For less than all that is left. After all of it, the transfer is ended instead.
    pub fn note_sent(&mut self, transfer: Transfer, len: usize) {
        let progress = &mut self.transfers.entries[transfer.0].progress;
        let Progress::Sending { chunk, offset, left } = progress else { return };
        let held = *chunk;
        (*offset, *left) = (*offset + len, *left - len);
        while let Some(beyond) = offset.checked_sub(self.memory.chunk_bytes(*chunk).len()) {
            (*chunk, *offset) = (self.memory.chunk_after(*chunk).expect("bytes are left"), beyond);
        }
        self.memory.hold(*chunk);
        self.memory.let_go(held);
    }

    /// From here on, it is not given up.
    pub(super) fn note_whole(&mut self, transfer: Transfer) {
        self.transfers.entries[transfer.0].pace = Pace::Whole;
    }

    pub(super) fn received_chain(&self, transfer: Transfer) -> Chain {
        match self.transfers.entries[transfer.0].progress {
            Progress::Receiving { chain, .. } => chain,
            _ => Chain::default(),
        }
    }

    /// The caller attaches or frees the chain before anything can move it.
    pub(super) fn take_received(&mut self, transfer: Transfer) -> Chain {
        let chain = self.received_chain(transfer);
        let progress = &mut self.transfers.entries[transfer.0].progress;
        if let Progress::Receiving { slot_bytes, .. } = std::mem::replace(progress, Progress::Over)
        {
            self.transfers.receiving_bytes -= slot_bytes;
        }
        chain
    }

    /// What values in flight use beyond the limit. Their first eighth of it comes from the cache:
    /// most will be stored anyway, and borrowed pages would be faulted in anew for each.
    pub fn borrowed_bytes(&self) -> usize {
        let beyond_share = self.in_flight_bytes().saturating_sub(self.settings.memory_bytes / 8);
        beyond_share.min(self.usable_loan_bytes())
    }

    /// As memcached lets values in flight take all of its memory, the allowance is about the
    /// limit or more. The loan is what keeps a part of the cache from them.
    pub(super) fn is_over_allowance(&self) -> bool {
        let (limit, loan) = (self.settings.memory_bytes, self.usable_loan_bytes());
        self.in_flight_bytes() > limit + loan - loan.clamp(limit / 16, limit / 2)
    }

    /// False if no transfer holds any of the allowance.
    pub(super) fn give_up_a_transfer(&mut self) -> bool {
        if self.in_flight_bytes() == 0 {
            return false;
        }
        self.work += 1 + (self.transfers.entries.len() / TRANSFERS_PER_WORK) as u64;
        let is_in_the_way = |entry: &Entry| match entry.progress {
            Progress::Receiving { slot_bytes, .. } => slot_bytes > 0 && entry.pace != Pace::Whole,
            Progress::Sending { chunk, .. } => self.memory.is_orphan(chunk),
            Progress::Over => false,
        };
        let holders = self.transfers.entries.iter().filter(|(_, entry)| is_in_the_way(entry));
        let Some((key, _)) = holders.min_by_key(|(_, entry)| (entry.pace, entry.moved_at)) else {
            return false;
        };
        self.give_up(Transfer(key));
        true
    }

    /// Mends what names a chunk that was copied from `old` to `new`.
    pub(super) fn follow_chunk(&mut self, old: Handle, new: Handle) {
        if !self.memory.rejoin_chunk(new) {
            return;
        }
        self.work += (self.transfers.entries.len() / TRANSFERS_PER_WORK) as u64;
        let follow = |handle: &mut Handle| *handle = if *handle == old { new } else { *handle };
        for (_, entry) in &mut self.transfers.entries {
            match &mut entry.progress {
                Progress::Receiving { chain, .. } => {
                    follow(&mut chain.first);
                    follow(&mut chain.last);
                }
                Progress::Sending { chunk, .. } => follow(chunk),
                Progress::Over => {}
            }
        }
    }

    /// Frees every slot but the chunks of values in flight.
    pub(super) fn clear_memory(&mut self) {
        let progresses = || self.transfers.entries.iter().map(|(_, entry)| entry.progress);
        for progress in progresses() {
            if let Progress::Sending { chunk, .. } = progress {
                self.memory.orphan_from(chunk);
            }
        }
        let starts = progresses().filter_map(|progress| match progress {
            Progress::Receiving { chain, .. } => Some(chain.first),
            Progress::Sending { chunk, .. } => {
                self.memory.chunk_before(chunk).is_none().then_some(chunk)
            }
            Progress::Over => None,
        });
        let mut starts: Vec<Handle> = starts.collect();
        starts.sort_unstable_by_key(|start| start.0);
        starts.dedup();
        let kept: Vec<Handle> =
            starts.into_iter().flat_map(|start| self.memory.chunks_from(start)).collect();
        self.work += 2 * kept.len() as u64;
        self.memory.clear_but(kept);
    }

    /// Without eviction, what is stored from borrowed memory could never be paid back.
    fn usable_loan_bytes(&self) -> usize {
        let limit = self.settings.memory_bytes;
        let most = if self.settings.evicts { self.with_most_loan(limit) - limit } else { 0 };
        self.transfers.loan_bytes.min(most)
    }

    fn begin(&mut self, progress: Progress, owner: usize) -> Transfer {
        let (pace, moved_at) = (Pace::Ready, self.transfers.moment);
        Transfer(self.transfers.entries.insert(Entry { progress, pace, moved_at, owner }))
    }

    fn place_in_sending(&self, transfer: Transfer) -> (Handle, usize, usize) {
        match self.transfers.entries[transfer.0].progress {
            Progress::Sending { chunk, offset, left } => (chunk, offset, left),
            _ => (Handle::NONE, 0, 0),
        }
    }

    /// The chunks at the end of a received chain that have space, the last first.
    fn open_chunks(&self, transfer: Transfer) -> ArrayVec<Handle, READ_PIECES> {
        let last = Some(self.received_chain(transfer).last).filter(|&last| last != Handle::NONE);
        let backwards = std::iter::successors(last, |&chunk| self.memory.chunk_before(chunk));
        backwards.take_while(|&chunk| !self.memory.space_in(chunk).is_empty()).collect()
    }

    /// Adds to the `room` that a received chain has for `most` bytes, and returns how much.
    /// Without memory, the transfer is given up.
    fn add_chunk(&mut self, transfer: Transfer, room: usize, most: usize) -> usize {
        if self.is_given_up(transfer) {
            return 0;
        }
        let received = self.received_chain(transfer).len;
        let cut = match self.left_to_receive(transfer) {
            _ if received + most < LARGE_VALUE_START_BYTES => chunk_cut(0),
            Some(left) => chunk_cut(left - room),
            None => growth_cut(received),
        };
        // Counted first, so that a loan can cover it.
        self.transfers.receiving_bytes += cut.slot_bytes();
        let has_room = self.make_room_for(&[(cut, 1)]);
        let progress = &mut self.transfers.entries[transfer.0].progress;
        if let Progress::Receiving { chain, slot_bytes, .. } = progress
            && has_room
        {
            let resident = self.memory.resident_pages();
            self.memory.add_chunk(chain, cut);
            *slot_bytes += cut.slot_bytes();
            self.work += 1 + (self.memory.resident_pages() - resident) as u64 * FRESH_PAGE_WORK;
            return chunk_capacity(cut);
        }
        self.transfers.receiving_bytes -= cut.slot_bytes();
        if !self.is_given_up(transfer) {
            self.give_up(transfer);
        }
        0
    }

    fn give_up(&mut self, transfer: Transfer) {
        self.free_transfer(transfer);
        self.events.transfers_given_up += 1;
        self.transfers.given_up.push(self.transfers.entries[transfer.0].owner);
    }

    fn free_transfer(&mut self, transfer: Transfer) {
        let (held, before) = (self.place_in_sending(transfer).0, self.in_flight_bytes());
        let chain = self.take_received(transfer);
        self.memory.free_chain(chain);
        if held != Handle::NONE {
            self.memory.let_go(held);
        }
        self.work += ((before - self.in_flight_bytes()) / PAGE_BYTES) as u64;
    }
}
