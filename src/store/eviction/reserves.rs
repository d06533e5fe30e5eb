//! Memory that is promised to the keys with a prefix.

use crate::store::memory::item::Layout;
use crate::store::memory::sizes::SlotSize;

/// An item's share of the index in a full cache.
const INDEX_BYTES: usize = 12;

#[derive(Clone, Debug, PartialEq)]
pub struct Reserve {
    pub prefix: Box<[u8]>,
    pub size: ReserveSize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ReserveSize {
    Bytes(usize),
    /// A share of the memory limit, from 0 to 1.
    Share(f64),
}

impl ReserveSize {
    pub fn bytes(self, limit_bytes: usize) -> usize {
        match self {
            ReserveSize::Bytes(bytes) => bytes,
            ReserveSize::Share(share) => (limit_bytes as f64 * share) as usize,
        }
    }
}

/// A reserve, and what has become of it.
#[derive(Clone, Debug, PartialEq)]
pub struct Account {
    pub prefix: Box<[u8]>,
    size: ReserveSize,
    pub size_bytes: usize,
    pub used_bytes: usize,
    pub evictions: u64,
}

impl Account {
    #[inline(always)]
    fn protects(&self) -> bool {
        self.used_bytes <= self.size_bytes
    }

    /// Prefixes are short, so this costs less than the call of `memcmp`.
    #[inline(always)]
    fn matches(&self, key: &[u8]) -> bool {
        self.prefix.len() <= key.len() && self.prefix.iter().zip(key).all(|(a, b)| a == b)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Reserves {
    accounts: Vec<Account>,
    /// Whether a prefix starts with each byte. It spares most keys the comparisons.
    by_first_byte: [bool; 256],
    limit_bytes: usize,
    least_slot_bytes: usize,
}

impl Reserves {
    pub fn new(reserves: &[Reserve], least_slot_bytes: usize) -> Reserves {
        let mut by_first_byte = [false; 256];
        let accounts = reserves.iter().map(|Reserve { prefix, size }| {
            by_first_byte[usize::from(prefix[0])] = true;
            Account {
                prefix: prefix.clone(),
                size: *size,
                size_bytes: 0,
                used_bytes: 0,
                evictions: 0,
            }
        });
        Reserves { accounts: accounts.collect(), by_first_byte, limit_bytes: 0, least_slot_bytes }
    }

    pub fn accounts(&self) -> &[Account] {
        &self.accounts
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.accounts.is_empty()
    }

    /// The memory that the reserves do not hold, for which all other items compete.
    #[inline]
    pub fn open_bytes(&self) -> usize {
        let held = self.accounts.iter().map(|it| it.used_bytes.min(it.size_bytes));
        self.limit_bytes.saturating_sub(held.sum()).max(self.limit_bytes / 4)
    }

    pub fn set_limit(&mut self, limit_bytes: usize) {
        self.limit_bytes = limit_bytes;
        self.accounts.iter_mut().for_each(|it| it.size_bytes = it.size.bytes(limit_bytes));
    }

    /// The least limit of which they take at most three quarters.
    pub fn least_limit_bytes(&self) -> usize {
        let (bytes, share) =
            self.accounts.iter().fold((0, 0.0), |(bytes, share), it| match it.size {
                ReserveSize::Bytes(more) => (bytes + more, share),
                ReserveSize::Share(more) => (bytes, share + more),
            });
        (bytes as f64 / (0.75 - share)) as usize
    }

    /// Whether the key's prefix is within its reserve.
    #[inline]
    pub fn protects(&self, key: &[u8]) -> bool {
        self.id_of(key).is_some_and(|id| self.accounts[id].protects())
    }

    /// Whether any item is protected. If none is, no key need be looked at.
    #[inline(always)]
    pub fn protect_any(&self) -> bool {
        self.accounts.iter().any(|account| account.used_bytes > 0 && account.protects())
    }

    /// What an item counts beside its chunks. That is the narrowest slot that fits it: the one
    /// that it got depends on what else is stored, and may be another after a restart.
    #[inline]
    pub fn footprint(&self, layout: &Layout) -> usize {
        SlotSize::fitting(layout.used_bytes).bytes().max(self.least_slot_bytes) + INDEX_BYTES
    }

    /// Counts memory that a reserve's items have taken, and memory that they have freed.
    #[inline]
    pub fn book(&mut self, id: usize, taken_bytes: usize, freed_bytes: usize) {
        let account = &mut self.accounts[id];
        account.used_bytes = account.used_bytes + taken_bytes - freed_bytes;
    }

    #[inline]
    pub fn note_eviction(&mut self, key: &[u8]) {
        if let Some(id) = self.id_of(key) {
            self.accounts[id].evictions += 1;
        }
    }

    pub fn clear_use(&mut self) {
        self.accounts.iter_mut().for_each(|account| account.used_bytes = 0);
    }

    pub fn reset_evictions(&mut self) {
        self.accounts.iter_mut().for_each(|account| account.evictions = 0);
    }

    /// The reserve with the longest prefix that the key has.
    #[inline(always)]
    pub fn id_of(&self, key: &[u8]) -> Option<usize> {
        if self.is_empty() || !self.by_first_byte[usize::from(key[0])] {
            return None;
        }
        let matches = (0..self.accounts.len()).filter(|&id| self.accounts[id].matches(key));
        matches.max_by_key(|&id| self.accounts[id].prefix.len())
    }
}
