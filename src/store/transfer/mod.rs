//! Values in flight: those that are being received into chunks, or sent from them.
//!
//! Each belongs to its connection. The store knows only how much memory they take together, and
//! whether that is too much. Who then has to give way is for the server to say.

mod incoming;
mod outgoing;

pub use incoming::{Incoming, Spaces};
pub use outgoing::Outgoing;

use super::Store;
use super::memory::sizes::PAGE_BYTES;
use crate::limits::MAX_LOAN_BYTES;

impl Store {
    /// The addresses that a store with this limit needs.
    pub(super) fn with_most_loan(&self, limit_bytes: usize) -> usize {
        let wanted = limit_bytes + limit_bytes.min(MAX_LOAN_BYTES);
        wanted.min(self.memory.reach_bytes()).max(limit_bytes)
    }

    /// Lets values in flight use this much beyond the memory limit.
    #[inline]
    pub fn lend(&mut self, bytes: usize) {
        self.loan_bytes = bytes;
    }

    #[inline]
    pub fn in_flight_bytes(&self) -> usize {
        self.memory.in_flight_bytes()
    }

    /// What values in flight use beyond the limit. Their first eighth of it comes from the cache:
    /// most will be stored anyway, and borrowed pages would be faulted in anew for each.
    #[inline]
    pub fn borrowed_bytes(&self) -> usize {
        match self.in_flight_bytes().saturating_sub(self.settings.memory_bytes / 8) {
            0 => 0,
            beyond_share => beyond_share.min(self.usable_loan_bytes()),
        }
    }

    /// Then no upload gets more memory. Beside the loan, they may take half of what the reserves
    /// do not use, so that the fresh items have room, and in any case one value.
    #[inline]
    pub fn has_too_much_in_flight(&self) -> bool {
        let beyond_one =
            self.in_flight_bytes().saturating_sub(self.settings.item_limit_bytes + PAGE_BYTES);
        beyond_one > 0 && {
            let accounts = self.evictor.reserves.accounts().iter();
            let reserved: usize = accounts.map(|it| it.used_bytes.min(it.size_bytes)).sum();
            self.in_flight_bytes()
                > (self.settings.memory_bytes - reserved) / 2 + self.usable_loan_bytes()
        }
    }

    /// Without eviction, what is stored from borrowed memory could never be paid back.
    fn usable_loan_bytes(&self) -> usize {
        let limit = self.settings.memory_bytes;
        let most = if self.settings.evicts { self.with_most_loan(limit) - limit } else { 0 };
        self.loan_bytes.min(most)
    }

    fn let_go(&mut self, hold: super::memory::Hold) {
        let before = self.in_flight_bytes();
        self.memory.let_go(hold);
        self.work += 1 + ((before - self.in_flight_bytes()) / PAGE_BYTES) as u64;
    }
}
