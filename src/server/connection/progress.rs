//! Whether a client that the server waits for has stalled.

use crate::limits::{LEAST_PROGRESS_BYTES, STALL_MS, SWEEP_INTERVAL_MS};

#[derive(Default)]
pub struct Progress {
    /// Both since it last made progress.
    moved_bytes: usize,
    waited_ms: u64,
    /// A slow reader's kernel asks for more only in steps, which can be many seconds apart. So one
    /// that has come back after a gap gets twice as long, if the step made up for the gap.
    grace_ms: u64,
}

impl Progress {
    #[inline]
    pub fn note_moved(&mut self, bytes: usize) {
        self.moved_bytes += bytes;
        if self.moved_bytes >= LEAST_PROGRESS_BYTES {
            let earned_ms = (self.moved_bytes / LEAST_PROGRESS_BYTES) as u64 * STALL_MS;
            self.grace_ms = self.grace_ms.max(earned_ms.min(2 * self.waited_ms));
            self.start_anew();
        }
    }

    pub fn note_sweep(&mut self) {
        self.waited_ms += SWEEP_INTERVAL_MS;
    }

    /// The server does not wait for it.
    #[inline]
    pub fn start_anew(&mut self) {
        (self.moved_bytes, self.waited_ms) = (0, 0);
    }

    pub fn has_stalled(&self) -> bool {
        // The first sweep may have come at once.
        self.waited_ms > STALL_MS.max(self.grace_ms) + SWEEP_INTERVAL_MS
    }
}
