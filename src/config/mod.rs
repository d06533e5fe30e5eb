//! Flags to one checked struct.

mod extended;
mod flags;
mod listen;
#[cfg(test)]
mod tests;

use std::path::PathBuf;

pub use flags::{Invocation, parse};

use crate::limits::{MAX_GET_LINE_BYTES, READ_BYTES};
use crate::protocol::{Limits, Protocol};
use crate::store;

#[derive(Clone, Debug)]
pub struct Config {
    pub listeners: Vec<TcpListener>,
    /// With one, there are no TCP listeners.
    pub unix_socket: Option<PathBuf>,
    pub unix_mode: u32,
    /// For listeners that name none.
    pub protocol: Protocol,
    pub backlog: i32,
    pub max_connections: usize,
    pub requests_per_visit: usize,
    pub buffer_budget_bytes: usize,
    /// Zero is never.
    pub idle_timeout_secs: u64,
    pub busy_poll_micros: u64,
    pub times_turns_by_cpu: bool,
    pub store: store::Settings,
    pub snapshot: Option<PathBuf>,
    pub allows_flush: bool,
    pub allows_listing: bool,
    pub allows_shutdown: bool,
    pub auth_file: Option<PathBuf>,
    pub tls: Option<Tls>,
    pub detail_delimiter: Option<u8>,
    pub verbosity: u32,
    pub cpu: Option<usize>,
    pub user: Option<String>,
    pub pid_file: Option<PathBuf>,
    pub is_daemon: bool,
    pub locks_memory: bool,
    pub allows_core_dumps: bool,
    /// To be logged at start-up.
    pub notices: Vec<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct TcpListener {
    pub host: String,
    pub port: u16,
    pub protocol: Protocol,
    pub uses_tls: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Tls {
    pub certificate_chain: PathBuf,
    pub key: PathBuf,
    pub client_authority: Option<PathBuf>,
    pub client_certificates: ClientCertificates,
    pub requires_tls13: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum ClientCertificates {
    #[default]
    Ignored,
    CheckedIfSent,
    Required,
}

impl Config {
    /// The most input that one connection may hold: its largest request, or requests that it
    /// sends ahead while it does not read.
    pub fn input_cap_bytes(&self) -> usize {
        (self.buffer_budget_bytes / 4).max(self.store.item_limit_bytes + READ_BYTES)
    }

    #[inline]
    pub fn request_limits(&self) -> Limits {
        let line_bytes = MAX_GET_LINE_BYTES.min(self.input_cap_bytes());
        Limits { value_bytes: self.store.item_limit_bytes, line_bytes }
    }
}
