//! Where replies go. A large value stays in the store, and is sent from there.

use std::collections::VecDeque;
use std::io::IoSlice;

use arrayvec::ArrayVec;

use crate::limits::{BULK_BYTES, LARGE_VALUE_BYTES, WRITE_BYTES, WRITE_PIECES};
use crate::store::{Handle, Outgoing, Store};

/// A large value takes no buffer, so it counts this many times less towards a full output.
const LARGE_VALUE_DISCOUNT: usize = BULK_BYTES / WRITE_BYTES;
/// An idle connection keeps room for no more.
const KEPT_LARGE_VALUES: usize = 4;

struct LargeValue {
    /// The reply bytes between the large value before it, or the start, and this one.
    gap: usize,
    value: Outgoing,
}

/// The large values among a connection's unsent replies. The owner owes [`LargeValues::clear`].
#[derive(Default)]
pub struct LargeValues(VecDeque<LargeValue>);

impl LargeValues {
    /// A value that follows so many other bytes.
    pub(super) fn of_one(gap: usize, value: Outgoing) -> LargeValues {
        LargeValues([LargeValue { gap, value }].into())
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// What is left to send of the values.
    #[inline]
    pub fn len(&self) -> usize {
        self.0.iter().map(|large| large.value.left()).sum()
    }

    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.0.len() * size_of::<LargeValue>()
    }

    pub fn has_one_in_flight(&self, store: &Store) -> bool {
        self.0.iter().any(|large| large.value.is_in_flight(store))
    }

    /// The start of the replies in order, up to `most` bytes.
    pub fn pieces<'a>(
        &self,
        mut bytes: &'a [u8],
        store: &'a Store,
        mut most: usize,
    ) -> ArrayVec<IoSlice<'a>, WRITE_PIECES> {
        let mut pieces = ArrayVec::new();
        let mut add = |piece: &'a [u8]| {
            let piece = &piece[..piece.len().min(most)];
            most -= piece.len();
            (piece.is_empty() || pieces.try_push(IoSlice::new(piece)).is_ok()) && most > 0
        };
        let has_room = self.0.iter().all(|large| {
            let gap = bytes.split_off(..large.gap).expect("the gaps are part of the bytes");
            add(gap) && large.value.pieces(store).all(&mut add)
        });
        if has_room {
            add(bytes);
        }
        pieces
    }

    /// Returns how many of the `sent` bytes were not from a value.
    pub fn advance(&mut self, mut sent: usize, store: &mut Store) -> usize {
        let mut own = 0;
        while let Some(large) = self.0.front_mut() {
            let gap = large.gap.min(sent);
            (large.gap, sent, own) = (large.gap - gap, sent - gap, own + gap);
            let Some(beyond) = sent.checked_sub(large.value.left()) else {
                large.value.advance(store, sent);
                return own;
            };
            self.0.pop_front().expect("it has a front").value.end(store);
            sent = beyond;
        }
        if self.0.capacity() > KEPT_LARGE_VALUES {
            self.0 = VecDeque::new();
        }
        own + sent
    }

    /// Adds the whole replies to `out`, for a caller that has no stream to send them on.
    pub(super) fn drain_into(&mut self, out: &mut Vec<u8>, mut bytes: &[u8], store: &mut Store) {
        while !bytes.is_empty() || !self.is_empty() {
            let before = out.len();
            for piece in self.pieces(bytes, store, usize::MAX) {
                out.extend_from_slice(&piece);
            }
            bytes = &bytes[self.advance(out.len() - before, store)..];
        }
    }

    pub fn clear(&mut self, store: &mut Store) {
        std::mem::take(&mut self.0).into_iter().for_each(|large| large.value.end(store));
    }
}

/// One connection's replies in one turn.
pub struct Output<'a> {
    /// They are added to what it holds already.
    pub bytes: &'a mut Vec<u8>,
    large_values: &'a mut LargeValues,
    /// Where the present gap starts.
    gap_start: usize,
    full_at: usize,
}

impl<'a> Output<'a> {
    /// No more requests run once it has taken about `room` bytes. `large_values` must be empty.
    #[inline]
    pub fn new(
        bytes: &'a mut Vec<u8>,
        large_values: &'a mut LargeValues,
        room: usize,
    ) -> Output<'a> {
        Output { gap_start: bytes.len(), full_at: bytes.len() + room, bytes, large_values }
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.bytes.len() >= self.full_at
    }

    pub(super) fn room(&self) -> usize {
        self.full_at.saturating_sub(self.bytes.len())
    }

    /// Adds an item's value, and then `end`. Returns the length of one that stays in the store.
    #[inline(always)]
    pub(super) fn push_value(
        &mut self,
        store: &mut Store,
        item: Handle,
        end: &[u8],
    ) -> Option<usize> {
        let Some(bytes) = store.item(item).value().as_slice() else {
            return self.push_chained(store, item, end);
        };
        self.bytes.extend_from_slice(bytes);
        self.bytes.extend_from_slice(end);
        None
    }

    #[inline(never)]
    fn push_chained(&mut self, store: &mut Store, item: Handle, end: &[u8]) -> Option<usize> {
        let value = store.item(item).value();
        let len = value.len();
        if len < LARGE_VALUE_BYTES {
            value.append_to(self.bytes);
            self.bytes.extend_from_slice(end);
            return None;
        }
        self.full_at = self.full_at.saturating_sub(len / LARGE_VALUE_DISCOUNT);
        let gap = self.bytes.len() - std::mem::replace(&mut self.gap_start, self.bytes.len());
        self.bytes.extend_from_slice(value.tail());
        self.large_values.0.push_back(LargeValue { gap, value: Outgoing::begin(store, item) });
        self.bytes.extend_from_slice(end);
        Some(len)
    }
}
