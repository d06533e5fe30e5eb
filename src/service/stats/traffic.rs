//! Counts that concern connections rather than items.

use crate::common::time::Now;
use crate::store::snapshot::Restored;

#[derive(Default)]
pub struct Traffic {
    pub connections_opened: u64,
    pub connections_rejected: u64,
    pub idle_kicks: u64,
    pub stalled_kicks: u64,
    pub transfers_given_up: u64,
    pub accept_pauses: u64,
    /// Of the pauses that have ended.
    pub accept_paused_ms: u64,
    pub bytes_read: u64,
    pub bytes_written: u64,
    pub yields: u64,
    pub flushes: u64,
    pub meta_debugs: u64,
    pub logins: u64,
    pub failed_logins: u64,
    pub buffer_waits: u64,
    pub tls_handshake_errors: u64,
    pub tls_protocol_errors: u64,
    /// A level, which `stats reset` leaves.
    pub buffer_bytes: usize,
    pub accept_paused_since_ms: Option<u64>,
    pub restored: Restored,
}

impl Traffic {
    /// Takes the outcome of each attempt to accept. True if a pause begins with it.
    pub fn note_accept(&mut self, lacks_resources: bool, now: Now) -> bool {
        if let Some(since_ms) = self.accept_paused_since_ms.take_if(|_| !lacks_resources) {
            self.accept_paused_ms += now.uptime_ms - since_ms;
        }
        let begins = lacks_resources && self.accept_paused_since_ms.is_none();
        if begins {
            self.accept_paused_since_ms = Some(now.uptime_ms);
            self.accept_pauses += 1;
        }
        begins
    }
}
