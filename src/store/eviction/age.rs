//! An item's age, which is counted in the bytes that have been stored since its last use.

use crate::common::time::Now;
use crate::limits::MAX_RELATIVE_EXPTIME_SECS;
use crate::store::memory::header::EPOCH_BITS;

/// This many epochs pass while as much is stored as the memory limit.
pub const EPOCHS_PER_TURNOVER: usize = 64;
/// Ages wrap around after this many.
pub const EPOCHS: usize = 1 << EPOCH_BITS;
/// An item is fresh up to this age, as its last use may have come at the end of its epoch.
pub const FRESH_EPOCHS: usize = EPOCHS_PER_TURNOVER / 4;
/// The rate of writes is that of the last one or two such periods.
const RATE_PERIOD_MS: u64 = 2000;

#[derive(Default)]
pub struct Ages {
    epoch: u16,
    epoch_bytes: usize,
    bytes_this_epoch: usize,
    stored_bytes: u64,
    /// Two uptimes, the earlier first, with the bytes that had been stored by each.
    marks: [(u64, u64); 2],
}

impl Ages {
    pub fn set_limit(&mut self, limit_bytes: usize) {
        self.epoch_bytes = limit_bytes.div_ceil(EPOCHS_PER_TURNOVER);
        self.bytes_this_epoch = self.bytes_this_epoch.min(self.epoch_bytes - 1);
    }

    /// Forgets what has been stored.
    pub fn restart(&mut self, now: Now) {
        *self = Ages {
            epoch_bytes: self.epoch_bytes,
            marks: [(now.uptime_ms, 0); 2],
            ..Ages::default()
        };
    }

    #[inline]
    pub fn epoch(&self) -> u16 {
        self.epoch
    }

    pub fn stored_bytes(&self) -> u64 {
        self.stored_bytes
    }

    /// Of an item that was last used in that epoch.
    #[inline(always)]
    pub fn since(&self, epoch: u16) -> usize {
        usize::from(self.epoch.wrapping_sub(epoch)) % EPOCHS
    }

    /// Returns the number of epochs that this ends.
    #[inline]
    pub fn note_stored(&mut self, bytes: usize, now: Now) -> usize {
        if now.uptime_ms >= self.marks[1].0 + RATE_PERIOD_MS {
            self.marks = [self.marks[1], (now.uptime_ms, self.stored_bytes)];
        }
        self.stored_bytes += bytes as u64;
        self.bytes_this_epoch += bytes;
        if self.bytes_this_epoch < self.epoch_bytes {
            return 0;
        }
        let epochs = self.bytes_this_epoch / self.epoch_bytes;
        self.bytes_this_epoch %= self.epoch_bytes;
        self.epoch = self.epoch.wrapping_add(epochs as u16);
        epochs
    }

    /// For how long an unused item stays fresh, at the present rate of writes.
    pub fn fresh_secs(&self, now: Now) -> u64 {
        let rate_since = |(ms, bytes): (u64, u64)| {
            (self.stored_bytes - bytes) as f64 * 1000.0
                / (now.uptime_ms - ms).max(RATE_PERIOD_MS / 2) as f64
        };
        // The later mark shows sooner that writes have begun.
        let rate = rate_since(self.marks[0]).max(rate_since(self.marks[1]));
        let secs = (FRESH_EPOCHS * self.epoch_bytes) as f64 / rate;
        (secs as u64).min(MAX_RELATIVE_EXPTIME_SECS as u64)
    }
}
