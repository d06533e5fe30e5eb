//! Warnings that clients can cause at will, logged at a limited rate.

use std::fmt::Arguments;

use crate::common::time::Now;
use crate::limits::WARNING_INTERVAL_MS;

#[derive(Default)]
pub struct Throttle {
    quiet_until_ms: u64,
    skipped: u64,
}

impl Throttle {
    pub fn warn(&mut self, now: Now, message: Arguments) {
        if now.uptime_ms < self.quiet_until_ms {
            self.skipped += 1;
            return;
        }
        self.quiet_until_ms = now.uptime_ms + WARNING_INTERVAL_MS;
        match std::mem::take(&mut self.skipped) {
            0 => log::warn!("{message}"),
            skipped => log::warn!("{message} ({skipped} more since the last such line)"),
        }
    }
}
