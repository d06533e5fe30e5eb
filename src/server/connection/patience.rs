//! How long a connection may be silent, and when it has stalled.
//!
//! Silence is counted in sweeps, between which the loop has polled. However long the server itself
//! pauses, that is one sweep.

use super::{Connection, Need, Next, State};
use crate::limits::{
    HANDSHAKE_MS, JUNK_LINE_MS, LINGER_MS, NEGLIGIBLE_BYTES, STALL_MS, SWEEP_INTERVAL_MS,
    WITHHOLD_MS,
};
use crate::server::net::transport::Transport;
use crate::service::Ending;
use crate::store::Store;

impl<T: Transport> Connection<T> {
    #[inline]
    pub fn needs_sweeps(&self) -> bool {
        self.buffer_bytes() > 0
            || self.link.is_full()
            || self.state >= State::Waiting
            || self.session.withholds_a_reply()
    }

    /// Whether it holds memory, and the server has waited a second for it to make progress.
    pub fn has_stalled(&self) -> bool {
        self.progress.has_stalled() && self.holds_memory()
    }

    /// Whether it is owed replies, and may be reading earlier ones unseen.
    pub fn may_be_reading(&self) -> bool {
        self.progress.may_be_reading() && (self.link.is_queueing() || !self.has_sent_all())
    }

    pub(super) fn is_silent(&self) -> bool {
        u64::from(self.silent_sweeps) * SWEEP_INTERVAL_MS > STALL_MS
    }

    fn holds_memory(&self) -> bool {
        (self.buffer_bytes() > NEGLIGIBLE_BYTES && !self.link.is_gone()) || self.is_in_transfer()
    }

    /// Counts a sweep, after [`Connection::measure_if_queueing`]. True if it needs a turn.
    pub fn sweep(&mut self, awaits: Next, idle_timeout_ms: Option<u64>, store: &mut Store) -> bool {
        let waits_for_us = matches!(awaits, Next::Room(Need::Upload) | Next::EndOfHandover);
        if waits_for_us || !self.holds_memory() {
            self.progress.start_anew();
        } else if awaits != Next::Turn {
            self.progress.note_sweep();
        }
        // With a turn coming, the silence was the server's.
        let is_excused = !self.is_handshaking() && self.state != State::Lingering;
        if is_excused && (waits_for_us || awaits == Next::Turn) {
            self.silent_sweeps = 0;
        }
        // The first sweep may have come at once.
        let silent_ms = u64::from(self.silent_sweeps) * SWEEP_INTERVAL_MS;
        self.silent_sweeps = self.silent_sweeps.saturating_add(1);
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
            // No event says that the kernel has delivered all, or that an upload has room now.
            _ if self.state == State::Lingering => {
                return self.link.has_ended() && self.is_kernel_done();
            }
            _ => return awaits == Next::Room(Need::Upload),
        }
        true
    }
}
