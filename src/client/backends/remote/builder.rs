//! The settings of a remote backend.

use std::sync::Arc;
use std::time::Duration;

use super::address::{Address, split_login};
use super::cluster::{Cluster, Remote};
use super::hash::Hash;
use super::placement::{Distribution, Placement};
use super::server::Server;
use super::settings::{Protocol, Settings};
use crate::client::{Error, Result};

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
#[derive(Clone)]
#[must_use]
pub struct RemoteBuilder {
    /// Each with the weight that overrides its own.
    servers: Vec<(String, Option<u32>)>,
    hash: Option<Hash>,
    distribution: Distribution,
    strict_reads: bool,
    settings: Settings,
}

/// Without the servers, whose URLs may hold passwords.
impl std::fmt::Debug for RemoteBuilder {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("RemoteBuilder")
            .field("hash", &self.hash)
            .field("distribution", &self.distribution)
            .field("settings", &self.settings)
            .finish_non_exhaustive()
    }
}

impl Remote {
    /// Starts with no servers and the default settings.
    pub fn builder() -> RemoteBuilder {
        RemoteBuilder {
            servers: Vec::new(),
            hash: None,
            distribution: Distribution::default(),
            strict_reads: false,
            settings: Settings::default(),
        }
    }
}

impl RemoteBuilder {
    /// Adds servers, parted by commas. Each is `HOST[:PORT[:WEIGHT]]`, with an IPv6 host in
    /// brackets, or the path of a Unix socket, which must hold a slash. `memcache://` may stand
    /// before either, or `memcache://USER:PASSWORD@` with percent escapes. That login is for this one
    /// server, and goes before [`RemoteBuilder::login`].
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
    /// [`Distribution::Pymemcache`] and [`Distribution::Dalli`] take none.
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

    /// Makes a read that a server fails an error, where by default it is a miss.
    pub fn strict_reads(self, strict_reads: bool) -> Self {
        RemoteBuilder { strict_reads, ..self }
    }

    /// How long a server that failed counts as dead, unless a write reaches it. Reads and the
    /// helpers do not wait for it meanwhile. The default is 5 s.
    pub fn dead_time(mut self, dead_time: Duration) -> Self {
        self.settings.dead_time = dead_time;
        self
    }

    /// The most connections to each server, which are opened as threads need them. Further threads
    /// wait their turn, for the longer of the connect and the read timeout. The default is 16.
    pub fn pool_size(mut self, connections: usize) -> Self {
        self.settings.pool_size = connections;
        self
    }

    /// Replaces a connection once it is this old, so that a server's name is looked up again. The
    /// default is a minute.
    pub fn max_connection_age(mut self, age: Duration) -> Self {
        self.settings.max_connection_age = age;
        self
    }

    /// Logs in on every connection: by memcached's text authentication, or in binary by SASL PLAIN.
    pub fn login(mut self, user: &str, password: &str) -> Self {
        self.settings.login = Some((user.into(), password.into()));
        self
    }

    /// Uses TLS on every connection.
    #[cfg(feature = "tls")]
    pub fn tls(mut self, tls: super::tls::Tls) -> Self {
        self.settings.tls = Some(tls);
        self
    }

    /// Checks the settings. Each connection is made on first use.
    pub fn build(self) -> Result<Remote> {
        let (mut servers, mut logins) = (Vec::new(), Vec::new());
        for (at, (text, weight)) in self.servers.iter().enumerate() {
            let (text, login) = split_login(text);
            let (address, own_weight) = Address::parse_with_weight(&text).map_err(|error| {
                // A comma in a password has cut it into pieces, which must not be quoted.
                let rest = self.servers[at + 1..].iter().map(|later| &later.0);
                let mut rest = rest.filter(|later| later.contains('@') && !later.contains("://"));
                rest.find_map(|later| Address::parse_with_weight(later).err()).unwrap_or(error)
            })?;
            servers.push((address, weight.unwrap_or(own_weight)));
            logins.push(login.or_else(|| self.settings.login.clone()));
        }
        if servers.is_empty() || servers.iter().any(|server| server.1 == 0) {
            return Err(Error::Invalid(
                "at least one server is needed, and no weight may be zero".into(),
            ));
        }
        if self.settings.pool_size == 0 {
            return Err(Error::Invalid("a pool needs at least one connection".into()));
        }
        let placement = Placement::new(&servers, self.hash, self.distribution)?;
        let server = |((address, _), login)| {
            Server::new(address, Settings { login, ..self.settings.clone() })
        };
        let servers = servers.into_iter().zip(logins).map(server).collect();
        Ok(Remote::new(Arc::new(Cluster { servers, placement, strict_reads: self.strict_reads })))
    }
}
