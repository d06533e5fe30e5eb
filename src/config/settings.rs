//! What the server was asked to do.

use std::fmt;
use std::path::PathBuf;

use super::budget::Budgets;
use crate::limits::{KIB, RESERVED_DESCRIPTORS};
use crate::protocol::Protocol;
use crate::store;

#[derive(Clone, Debug)]
pub struct Config {
    pub listeners: Vec<Endpoint>,
    /// Empty without `-U`. They never use TLS, and exclude logins.
    pub udp_listeners: Vec<Endpoint>,
    /// Nothing named an address, so it is loopback.
    pub has_default_address: bool,
    /// There was no `-p`.
    pub has_default_port: bool,
    /// Where HTTP is served.
    pub metrics: Option<Endpoint>,
    /// With one, there are no TCP or UDP listeners.
    pub unix_socket: Option<PathBuf>,
    pub unix_mode: u32,
    /// There was no `-a`.
    pub has_default_mode: bool,
    /// For listeners that name none.
    pub protocol: Protocol,
    pub backlog: i32,
    /// `SO_MARK`, by which a firewall knows our packets.
    pub socket_mark: Option<u32>,
    /// Where to write the ports that were bound.
    pub port_file: Option<PathBuf>,
    pub max_connections: usize,
    pub requests_per_visit: usize,
    pub budgets: Budgets,
    pub idle_timeout_secs: u64,
    pub busy_poll_micros: u64,
    pub times_turns_by_cpu: bool,
    pub store: store::Settings,
    pub snapshot: Option<PathBuf>,
    /// Where a server meets its successor.
    pub handover: Option<PathBuf>,
    /// `--reload`
    pub is_reload: bool,
    pub allows_flush: bool,
    pub allows_listing: bool,
    pub allows_shutdown: bool,
    pub allows_watch: bool,
    pub auth_file: Option<PathBuf>,
    /// That of `MEMCACHED_USERNAME` and `MEMCACHED_PASSWORD`, if there is no auth file.
    pub login: Option<Login>,
    pub tls: Option<Tls>,
    pub detail_delimiter: Option<u8>,
    pub verbosity: u32,
    /// Instead of stderr.
    pub log_file: Option<PathBuf>,
    pub cpu: Option<usize>,
    pub user: Option<String>,
    pub pid_file: Option<PathBuf>,
    pub is_daemon: bool,
    pub locks_memory: bool,
    pub allows_core_dumps: bool,
    pub filters_system_calls: bool,
    /// To be logged at start-up.
    pub notices: Vec<String>,
}

impl Config {
    pub fn requires_login(&self) -> bool {
        self.auth_file.is_some() || self.login.is_some()
    }

    /// Those that the server keeps for itself, beside one for each client.
    pub fn reserved_descriptors(&self) -> usize {
        RESERVED_DESCRIPTORS + 2 * (self.listeners.len() + self.udp_listeners.len())
    }
}

#[derive(Clone, PartialEq)]
pub struct Login {
    pub user: Vec<u8>,
    pub password: Vec<u8>,
}

/// Leaves the password out.
impl fmt::Debug for Login {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Login({})", self.user.escape_ascii())
    }
}

/// A place to listen.
#[derive(Clone, Debug, PartialEq)]
pub struct Endpoint {
    /// `*` is every interface.
    pub host: String,
    /// Zero picks a free one.
    pub port: u16,
    pub protocol: Protocol,
    pub uses_tls: bool,
    /// From `mtls:` or `btls:`, or else from `ssl_verify_mode`.
    pub client_certificates: ClientCertificates,
}

impl Endpoint {
    pub fn plain(host: &str, port: u16, protocol: Protocol) -> Endpoint {
        let client_certificates = ClientCertificates::Ignored;
        Endpoint { host: host.into(), port, protocol, uses_tls: false, client_certificates }
    }

    /// As an address without prefixes is served.
    pub fn usual(host: &str, port: u16, protocol: Protocol, tls: Option<&Tls>) -> Endpoint {
        Endpoint {
            uses_tls: tls.is_some(),
            client_certificates: tls.map(Tls::client_certificates).unwrap_or_default(),
            ..Endpoint::plain(host, port, protocol)
        }
    }

    /// Whether both treat a client alike, wherever they are.
    pub fn serves_like(&self, other: &Endpoint) -> bool {
        (self.protocol, self.uses_tls, self.client_certificates)
            == (other.protocol, other.uses_tls, other.client_certificates)
    }
}

/// The `-o ssl_` options.
#[derive(Clone, Debug)]
pub struct Tls {
    pub certificate_chain: PathBuf,
    pub key: PathBuf,
    pub key_format: KeyFormat,
    pub client_authority: Option<PathBuf>,
    /// From 0 to 3. Each listener says what it demands.
    pub verify_mode: u8,
    pub requires_tls13: bool,
    /// A cipher list in OpenSSL's syntax.
    pub ciphers: Option<String>,
    pub write_buffer_bytes: usize,
    pub caches_sessions: bool,
}

impl Default for Tls {
    fn default() -> Tls {
        Tls {
            certificate_chain: PathBuf::new(),
            key: PathBuf::new(),
            key_format: KeyFormat::Pem,
            client_authority: None,
            verify_mode: 0,
            requires_tls13: false,
            ciphers: None,
            write_buffer_bytes: 16 * KIB,
            caches_sessions: false,
        }
    }
}

impl Tls {
    /// What a listener without a prefix demands.
    fn client_certificates(&self) -> ClientCertificates {
        match self.verify_mode {
            0 => ClientCertificates::Ignored,
            1 => ClientCertificates::CheckedIfSent,
            _ => ClientCertificates::Required,
        }
    }
}

/// Numbered as for `ssl_keyformat`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum KeyFormat {
    Pem = 1,
    Der = 2,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum ClientCertificates {
    #[default]
    Ignored,
    CheckedIfSent,
    Required,
}
