//! The settings of a remote backend.

use std::time::Duration;

use super::placement::Placement;
use super::{Address, Remote};
use crate::client::{Distribution, Error, Hash, Result};

/// What the client speaks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protocol {
    /// The classic text protocol, which twemproxy speaks too.
    #[default]
    Text,
    /// The binary protocol.
    Binary,
}

/// What a connection needs to know.
#[derive(Clone)]
pub struct Settings {
    pub protocol: Protocol,
    pub connect_timeout: Duration,
    pub read_timeout: Duration,
    pub write_timeout: Duration,
    pub login: Option<(String, String)>,
    #[cfg(feature = "tls")]
    pub tls: Option<super::Tls>,
}

impl std::fmt::Debug for Settings {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("Settings").field("protocol", &self.protocol).finish_non_exhaustive()
    }
}

/// Builds a [`Remote`].
///
/// ```
/// use std::time::Duration;
/// use ebbcache::client::{Client, Distribution, Remote};
///
/// let remote = Remote::builder()
///     .servers("127.0.0.1:11211, 127.0.0.1:11212:2")
///     .distribution(Distribution::KetamaWeighted)
///     .timeout(Duration::from_millis(250))
///     .build()?;
/// let cache = Client::new(remote).expiring(Duration::from_secs(3600));
/// # Ok::<(), ebbcache::client::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct RemoteBuilder {
    /// Each with the weight that overrides its own.
    servers: Vec<(String, Option<u32>)>,
    hash: Option<Hash>,
    distribution: Distribution,
    strict_reads: bool,
    dead_time: Duration,
    settings: Settings,
}

impl RemoteBuilder {
    pub(super) fn new() -> RemoteBuilder {
        let timeout = Duration::from_secs(2);
        RemoteBuilder {
            servers: Vec::new(),
            hash: None,
            distribution: Distribution::default(),
            strict_reads: false,
            dead_time: Duration::from_secs(5),
            settings: Settings {
                protocol: Protocol::default(),
                connect_timeout: timeout,
                read_timeout: timeout,
                write_timeout: timeout,
                login: None,
                #[cfg(feature = "tls")]
                tls: None,
            },
        }
    }

    /// Adds servers, parted by commas. Each is `HOST[:PORT[:WEIGHT]]`, with an IPv6 host in
    /// brackets, or the path of a Unix socket, which must hold a slash.
    pub fn servers(mut self, list: &str) -> Self {
        self.servers.extend(list.split(',').map(|server| (server.trim().into(), None)));
        self
    }

    /// Adds one server, with its share of the keys relative to the others.
    pub fn weighted_server(mut self, server: &str, weight: u32) -> Self {
        self.servers.push((server.into(), Some(weight)));
        self
    }

    /// The default is MD5 for [`Distribution::KetamaWeighted`], and otherwise one-at-a-time.
    pub fn hash(self, hash: Hash) -> Self {
        RemoteBuilder { hash: Some(hash), ..self }
    }

    /// The default is modula.
    pub fn distribution(self, distribution: Distribution) -> Self {
        RemoteBuilder { distribution, ..self }
    }

    /// The default is text.
    pub fn protocol(mut self, protocol: Protocol) -> Self {
        self.settings.protocol = protocol;
        self
    }

    /// Sets all three timeouts. Each is 2 s by default.
    pub fn timeout(self, timeout: Duration) -> Self {
        self.connect_timeout(timeout).read_timeout(timeout).write_timeout(timeout)
    }

    /// How long to wait for a connection. It does not cover looking up a host's name.
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.settings.connect_timeout = timeout;
        self
    }

    /// How long to wait for the next bytes of a reply.
    pub fn read_timeout(mut self, timeout: Duration) -> Self {
        self.settings.read_timeout = timeout;
        self
    }

    /// How long to wait for a server to take the next bytes of a request.
    pub fn write_timeout(mut self, timeout: Duration) -> Self {
        self.settings.write_timeout = timeout;
        self
    }

    /// Makes a read from a dead server an error, where by default it is a miss.
    pub fn strict_reads(self, strict_reads: bool) -> Self {
        RemoteBuilder { strict_reads, ..self }
    }

    /// How long a server that failed is not read from, unless a write reaches it. The default is 5 s.
    pub fn dead_time(self, dead_time: Duration) -> Self {
        RemoteBuilder { dead_time, ..self }
    }

    /// Logs in on every connection: by memcached's text authentication, or in binary by SASL PLAIN.
    pub fn login(mut self, user: &str, password: &str) -> Self {
        self.settings.login = Some((user.into(), password.into()));
        self
    }

    /// Uses TLS on every connection.
    #[cfg(feature = "tls")]
    pub fn tls(mut self, tls: super::Tls) -> Self {
        self.settings.tls = Some(tls);
        self
    }

    /// Checks the settings. Each connection is made on first use.
    pub fn build(self) -> Result<Remote> {
        let parse = |(server, weight): &(String, Option<u32>)| {
            Address::parse_with_weight(server)
                .map(|(address, own)| (address, weight.unwrap_or(own)))
        };
        let servers = self.servers.iter().map(parse).collect::<Result<Vec<_>>>()?;
        if servers.is_empty() || servers.iter().any(|server| server.1 == 0) {
            return Err(Error::Invalid(
                "at least one server is needed, and no weight may be zero".into(),
            ));
        }
        let placement = Placement::new(&servers, self.hash, self.distribution);
        let node = |(address, _)| super::Node::new(address, self.settings.clone(), self.dead_time);
        Ok(Remote {
            nodes: servers.into_iter().map(node).collect(),
            placement,
            strict_reads: self.strict_reads,
        })
    }
}
