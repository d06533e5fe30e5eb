//! Whether a client that the server waits for has stalled.

use crate::limits::{LEAST_PROGRESS_BYTES, MOST_READING_MS, STALL_MS, SWEEP_INTERVAL_MS};

#[derive(Default)]
pub struct Progress {
    /// Both since it last made progress.
    moved_bytes: usize,
    waited_ms: u64,
    /// How long it may still be reading what its kernel has taken. That asks for more only in steps
    /// of 64 KiB or more, so until then a slow reader cannot be told from one that has stalled.
    reading_ms: u64,
}

impl Progress {
    #[inline]
    pub fn note_moved(&mut self, bytes: usize) {
        self.moved_bytes += bytes;
        if self.moved_bytes >= LEAST_PROGRESS_BYTES {
            self.start_anew();
        }
    }

    pub fn note_delivered(&mut self, bytes: usize) {
        let ms = bytes as u64 * STALL_MS / LEAST_PROGRESS_BYTES as u64;
        self.reading_ms = MOST_READING_MS.min(self.reading_ms + ms);
        self.note_moved(bytes);
    }

    pub fn note_sweep(&mut self) {
        self.waited_ms += SWEEP_INTERVAL_MS;
        self.reading_ms = self.reading_ms.saturating_sub(SWEEP_INTERVAL_MS);
    }

    /// The server does not wait for it.
    #[inline]
    pub fn start_anew(&mut self) {
        (self.moved_bytes, self.waited_ms) = (0, 0);
    }

    pub fn has_stalled(&self) -> bool {
        // The first sweep may have come at once.
        self.waited_ms > STALL_MS + SWEEP_INTERVAL_MS
    }

    pub fn may_be_reading(&self) -> bool {
        self.reading_ms > 0
    }
}
