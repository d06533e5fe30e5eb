//! How long a connection may be silent.
//!
//! Silence is counted in sweeps, between which the loop has polled. However long the server itself
//! pauses, that is one sweep.

use super::{Connection, State};
use crate::limits::{
    HANDSHAKE_MS, JUNK_LINE_MS, LINGER_MS, NEGLIGIBLE_BYTES, SWEEP_INTERVAL_MS, WITHHOLD_MS,
};
use crate::server::net::transport::{Readiness, Transport};
use crate::service::Ending;
use crate::store::Store;

const SWEEPS_PER_TRIAL_WRITE: u32 = 8;

impl<T: Transport> Connection<T> {
    #[inline]
    pub fn needs_sweeps(&self) -> bool {
        self.charge().bytes() > 0
            || self.link.is_full()
            || self.state == State::Lingering
            || self.session.withholds_a_reply()
    }

    pub fn silent_ms(&self) -> u64 {
        // The first sweep may have come at once.
        u64::from(self.silent_sweeps.saturating_sub(1)) * SWEEP_INTERVAL_MS
    }

    /// It had a turn coming, so the silence was the server's.
    pub fn excuse_silence(&mut self) {
        if !self.is_handshaking() && self.state != State::Lingering {
            self.silent_sweeps = 0;
        }
    }

    /// Counts a sweep. True if the connection needs a turn as a result.
    pub fn sweep(&mut self, idle_timeout_ms: Option<u64>, store: &mut Store) -> bool {
        self.silent_sweeps = self.silent_sweeps.saturating_add(1);
        let silent_ms = self.silent_ms();
        let is_in_junk =
            self.state == State::Reading && self.session.is_in_junk(self.inbox.held.data());
        match idle_timeout_ms.filter(|_| !self.session.is_watcher()) {
            _ if self.state == State::Lingering
                && silent_ms >= LINGER_MS
                && self.is_kernel_done() =>
            {
                self.state = State::Closed
            }
            _ if is_in_junk && silent_ms >= JUNK_LINE_MS => self.state = State::Closed,
            _ if self.is_handshaking() && silent_ms >= HANDSHAKE_MS => {
                self.link.failure = Some(std::io::ErrorKind::TimedOut.into());
                self.state = State::Closed;
            }
            _ if self.session.withholds_a_reply() && silent_ms >= WITHHOLD_MS => {
                self.outbox.held.extend(&self.session.take_withheld_reply());
            }
            Some(idle_ms) if silent_ms > idle_ms && self.has_sent_all() => {
                (self.ending, self.state) = (Ending::Idle, State::Closed);
            }
            Some(idle_ms) if silent_ms > idle_ms => self.cut_off(Ending::Idle, store),
            // The kernel reports room only once there is plenty, and never that its queue is empty.
            // So a reader looks silent until a write is tried and the queue is measured.
            idle_ms
                if (self.link.is_full()
                    || self.link.queues.unsent_bytes > 0
                    || (idle_ms.is_some() && self.link.unmeasured_bytes > NEGLIGIBLE_BYTES))
                    && (idle_ms == Some(silent_ms)
                        || self.silent_sweeps % SWEEPS_PER_TRIAL_WRITE == 2) =>
            {
                self.link.note(Readiness { has_room: true, ..Readiness::default() });
            }
            _ => return false,
        }
        true
    }
}
