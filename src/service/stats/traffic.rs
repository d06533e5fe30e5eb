//! Counts that concern connections rather than items.

use crate::store::snapshot::Restored;

#[derive(Default)]
pub struct Traffic {
    pub connections_opened: u64,
    pub connections_rejected: u64,
    pub idle_kicks: u64,
    pub stalled_kicks: u64,
    pub transfers_given_up: u64,
    pub accept_pauses: u64,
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
    pub is_accept_paused: bool,
    pub restored: Restored,
}
