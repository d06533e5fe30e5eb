//! The 20 bytes at the start of every item.
//!
//! | offset | bits | field |
//! | --- | --- | --- |
//! | 0 | 8 | key length, never zero |
//! | | 9 | unused bytes at the end of the slot |
//! | | 10 | eviction epoch of the last access |
//! | | 37 | deadline |
//! | 8 | 5 | [`Mark`]s |
//! | | 3 | reads, saturating |
//! | | 24 | uptime second of the last access |
//! | 12 | 64 | CAS |

use std::borrow::{Borrow, BorrowMut};

use super::sizes::MAX_SLACK_BYTES;
use crate::common::time::{Deadline, Now};

pub const HEADER_BYTES: usize = 20;
pub const EPOCH_BITS: u32 = 10;
pub const MAX_READS: u8 = 7;
const ACCESS_BITS: u32 = 24;

type Bytes = [u8; HEADER_BYTES];

/// A run of bits within the eight bytes at `offset`.
#[derive(Clone, Copy)]
struct Field {
    offset: usize,
    shift: u32,
    bits: u32,
}

impl Field {
    const fn mask(self) -> u64 {
        u64::MAX >> (64 - self.bits)
    }
}

const KEY_LEN: Field = Field { offset: 0, shift: 0, bits: 8 };
const SLACK: Field = Field { offset: 0, shift: 8, bits: MAX_SLACK_BYTES.ilog2() + 1 };
const EPOCH: Field = Field { offset: 0, shift: 17, bits: EPOCH_BITS };
const DEADLINE: Field = Field { offset: 0, shift: 27, bits: Deadline::BITS };
const MARKS: Field = Field { offset: 8, shift: 0, bits: 5 };
const READS: Field = Field { offset: 8, shift: 5, bits: 3 };
const ACCESS: Field = Field { offset: 8, shift: 8, bits: ACCESS_BITS };
const CAS: Field = Field { offset: 12, shift: 0, bits: 64 };

#[derive(Clone, Copy)]
pub enum Mark {
    /// Read since it was stored.
    Fetched = 1,
    /// Invalidated, but still served.
    Stale = 2,
    /// A client has won the right to refill it.
    Won = 4,
    /// Client flags follow the header. Most items have none.
    HasFlags = 8,
    /// The value starts in a chain of chunks.
    Chained = 16,
}

#[derive(Clone, Copy)]
pub struct Header<B = Bytes>(B);

impl Header {
    pub fn new(key_len: usize, slack: usize) -> Header {
        let mut header = Header([0; HEADER_BYTES]);
        header.set(KEY_LEN, key_len as u64);
        header.set(SLACK, slack as u64);
        header
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl<'a> Header<&'a Bytes> {
    #[inline(always)]
    pub fn at_start_of(slot: &'a [u8]) -> Self {
        Header(slot.first_chunk().expect("a slot holds a header"))
    }
}

impl<'a> Header<&'a mut Bytes> {
    #[inline(always)]
    pub fn at_start_of_mut(slot: &'a mut [u8]) -> Self {
        Header(slot.first_chunk_mut().expect("a slot holds a header"))
    }
}

impl<B: Borrow<Bytes>> Header<B> {
    #[inline(always)]
    fn word(&self, offset: usize) -> u64 {
        u64::from_le_bytes(self.0.borrow()[offset..offset + 8].try_into().expect("eight bytes"))
    }

    #[inline(always)]
    fn get(&self, field: Field) -> u64 {
        self.word(field.offset) >> field.shift & field.mask()
    }

    pub fn key_len(&self) -> usize {
        self.get(KEY_LEN) as usize
    }

    pub fn slack(&self) -> usize {
        self.get(SLACK) as usize
    }

    pub fn epoch(&self) -> u16 {
        self.get(EPOCH) as u16
    }

    pub fn deadline(&self) -> Deadline {
        Deadline(self.get(DEADLINE))
    }

    pub fn has(&self, mark: Mark) -> bool {
        self.get(MARKS) & mark as u64 != 0
    }

    pub fn reads(&self) -> u8 {
        self.get(READS) as u8
    }

    /// Wraps around after 194 days.
    pub fn idle_secs(&self, now: Now) -> u64 {
        now.uptime_secs().wrapping_sub(self.get(ACCESS)) & ACCESS.mask()
    }

    pub fn cas(&self) -> u64 {
        self.get(CAS)
    }
}

impl<B: BorrowMut<Bytes>> Header<B> {
    #[inline(always)]
    fn set(&mut self, field: Field, value: u64) {
        let others = self.word(field.offset) & !(field.mask() << field.shift);
        let word = others | (value & field.mask()) << field.shift;
        self.0.borrow_mut()[field.offset..field.offset + 8].copy_from_slice(&word.to_le_bytes());
    }

    pub fn set_deadline(&mut self, deadline: Deadline) {
        self.set(DEADLINE, deadline.0);
    }

    #[inline]
    pub fn set_mark(&mut self, mark: Mark, on: bool) {
        self.set(MARKS, self.get(MARKS) & !(mark as u64) | (mark as u64 * u64::from(on)));
    }

    #[inline]
    pub fn set_use(&mut self, reads: u8, epoch: u16, uptime_secs: u64) {
        self.set(READS, reads.min(MAX_READS).into());
        self.set(EPOCH, epoch.into());
        self.set(ACCESS, uptime_secs);
    }

    pub fn set_epoch(&mut self, epoch: u16) {
        self.set(EPOCH, epoch.into());
    }

    pub fn set_cas(&mut self, cas: u64) {
        self.set(CAS, cas);
    }
}
