//! A blocking client for ebbcache and memcached.
//!
//! ```
//! use std::time::Duration;
//! use ebbcache::client::Client;
//!
//! # let server = ebbcache::TestServer::start()?;
//! # let address = server.address().to_string();
//! let cache = Client::connect(&address)?;
//! cache.set("greeting", "hello")?;
//! assert_eq!(cache.get::<String>("greeting")?.as_deref(), Some("hello"));
//!
//! let sessions = cache.namespace("session").expiring(Duration::from_secs(600));
//! let visits: u64 = sessions.update("alice", |visits| visits.unwrap_or(0) + 1)?;
//! assert_eq!(visits, 1);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A [`Client`] works on any [`Backend`]: [`Remote`] servers, a [`Local`] store, a Postgres table,
//! or two of them as a [`TwoLevel`] cache.

mod backends;
mod contract;
mod deleting;
mod error;
mod expiry;
mod fetch;
mod helpers;
mod key;
mod lease;
mod lock;
mod operations;
mod renewal;
mod segments;
#[cfg(feature = "tools")]
pub(crate) mod tools;
mod value;

use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

pub use backends::local::Local;
#[cfg(feature = "postgres")]
pub use backends::postgres::Postgres;
#[cfg(feature = "tls")]
pub use backends::remote::Tls;
pub use backends::remote::{Distribution, Hash, Protocol, Remote, RemoteBuilder};
pub use backends::two_level::TwoLevel;
pub use contract::{Backend, Delta, Item, Outcome, Read, ServerStats, StoreMode, Write};
pub use error::{Error, Result};
pub use expiry::Expiry;
pub use key::Key;
pub use lock::Lock;
#[cfg(feature = "serde")]
pub use value::Json;
pub use value::{FromValue, ToValue};

type Hook = AssertUnwindSafe<Box<dyn Fn(&Error) + Send + Sync>>;

/// One thread's panic does not take the cache from the others.
fn locked<T: ?Sized>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A handle on a cache, with the settings that its operations use.
///
/// Methods such as [`Client::namespace`] and [`Client::expiring`] return a cheap copy with one
/// setting changed. Copies share the backend and its connections, and any number of threads can
/// use them at once.
#[derive(Clone)]
pub struct Client {
    backend: Arc<Mutex<dyn Backend>>,
    /// Escaped, with a colon after each namespace.
    prefix: Arc<[u8]>,
    hashes_namespace: bool,
    has_raw_keys: bool,
    expiry: Expiry,
    flags: u32,
    splits_values: bool,
    lease_time: Duration,
    stale_time: Duration,
    hook: Option<Arc<Hook>>,
    is_best_effort: bool,
    /// How long the backend's front level keeps a value, if it has one.
    front_age: Option<Duration>,
    is_front_only: bool,
}

impl std::fmt::Debug for Client {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let prefix = String::from_utf8_lossy(&self.prefix);
        f.debug_struct("Client")
            .field("prefix", &prefix)
            .field("expiry", &self.expiry)
            .finish_non_exhaustive()
    }
}

impl Client {
    /// A client on any backend. Its items never expire, until [`Client::expiring`] says otherwise.
    pub fn new(mut backend: impl Backend + 'static) -> Client {
        Client {
            front_age: backend.front_level().map(|(_, age)| age),
            is_front_only: false,
            backend: Arc::new(Mutex::new(backend)),
            prefix: Arc::default(),
            hashes_namespace: true,
            has_raw_keys: false,
            expiry: Expiry::Never,
            flags: 0,
            splits_values: false,
            lease_time: Duration::from_secs(10),
            stale_time: Duration::ZERO,
            hook: None,
            is_best_effort: false,
        }
    }

    /// A client for servers in the form of [`RemoteBuilder::servers`], with default settings.
    /// Each connection is made on first use.
    pub fn connect(servers: &str) -> Result<Client> {
        Remote::builder().servers(servers).build().map(Client::new)
    }

    /// Puts `name` and a colon before every key, after any namespace that this client has.
    #[must_use]
    pub fn namespace(&self, name: impl AsRef<[u8]>) -> Client {
        let prefix = [&self.prefix[..], &key::escape(name.as_ref()), b":"].concat().into();
        Client { prefix, ..self.clone() }
    }

    /// Whether the namespace counts when a key's server is chosen. By default it does, as behind
    /// twemproxy and in Dalli. libmemcached leaves it out, as pymemcache does its `key_prefix`.
    #[must_use]
    pub fn hash_namespace(&self, counts: bool) -> Client {
        Client { hashes_namespace: counts, ..self.clone() }
    }

    /// Leaves keys unescaped, to share those with a backslash with clients that do not escape. A
    /// key with a space, a line end or a NUL is then refused.
    #[must_use]
    pub fn raw_keys(&self, are_raw: bool) -> Client {
        Client { has_raw_keys: are_raw, ..self.clone() }
    }

    /// Sets the expiry of what is stored: a `Duration`, a `SystemTime` or an [`Expiry`].
    #[must_use]
    pub fn expiring(&self, expiry: impl Into<Expiry>) -> Client {
        Client { expiry: expiry.into(), ..self.clone() }
    }

    /// Sets the flags of what is stored.
    #[must_use]
    pub fn with_flags(&self, flags: u32) -> Client {
        Client { flags, ..self.clone() }
    }

    /// Splits values of over 1,000,000 bytes into parts. Every client joins them when it reads.
    ///
    /// As in the Ruby `memcache` gem, parts of that size go under `ID:0`, `ID:1` and so on, in the
    /// same namespace, and expire a second after the key. The key holds `ID:COUNT`, and has flag bit
    /// `0x40000000`, which is then reserved. A write first reads what it replaces, so that the old
    /// parts can be deleted.
    #[must_use]
    pub fn split_large_values(&self, splits: bool) -> Client {
        Client { splits_values: splits, ..self.clone() }
    }

    /// Calls `hook` with each failure that no call returns: a read from a dead server, a value that
    /// does not decode, a computed value that was not stored. It replaces any earlier hook.
    ///
    /// It runs in the thread that met the failure, each time, so it should be quick.
    ///
    /// ```
    /// use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
    ///
    /// static FAILURES: AtomicU64 = AtomicU64::new(0);
    /// # let cache = ebbcache::client::Client::new(ebbcache::client::Local::new(8 << 20)?);
    /// let cache = cache.on_failure(|_error| _ = FAILURES.fetch_add(1, Relaxed));
    /// let too_large = cache.get_or_set("film", || vec![0u8; 2 << 20])?;
    /// assert_eq!((too_large.len(), FAILURES.load(Relaxed)), (2 << 20, 1));
    /// # Ok::<(), ebbcache::client::Error>(())
    /// ```
    #[must_use]
    pub fn on_failure(&self, hook: impl Fn(&Error) + Send + Sync + 'static) -> Client {
        Client { hook: Some(Arc::new(AssertUnwindSafe(Box::new(hook)))), ..self.clone() }
    }

    /// For storing what can be computed again, which is not worth a wait for a dead server.
    fn best_effort(&self) -> Client {
        Client { is_best_effort: true, ..self.clone() }
    }

    /// For the next step of a batch, which does not wait again for a server that this one found dead.
    fn after<T>(&self, step: &Result<T>) -> Client {
        Client { is_best_effort: self.is_best_effort || step.is_err(), ..self.clone() }
    }

    /// A client on the front of a two-level cache alone.
    fn front(&self) -> Option<Client> {
        let expiry = self.expiry.at_most(self.front_age?);
        let stale_time = Duration::ZERO;
        Some(Client { expiry, stale_time, front_age: None, is_front_only: true, ..self.clone() })
    }

    /// No caller's closure runs under the lock, so it may use the client, or panic.
    fn with_backend<T>(&self, call: impl FnOnce(&mut dyn Backend) -> T) -> T {
        let run = |backend: &mut dyn Backend| {
            let result = match backend.front_level().filter(|_| self.is_front_only) {
                Some((front, _)) => call(front),
                None => call(backend),
            };
            (result, backend.take_hidden_failures())
        };
        let handle = locked(&self.backend).concurrent_handle();
        let (result, failures) = match handle {
            Some(mut handle) => run(&mut *handle),
            None => run(&mut *locked(&self.backend)),
        };
        failures.iter().for_each(|failure| self.report(failure));
        result
    }

    fn report(&self, failure: &Error) {
        self.hook.iter().for_each(|hook| hook.0(failure));
    }

    fn or_report<T>(&self, result: Result<T>) -> Option<T> {
        result.map_err(|failure| self.report(&failure)).ok()
    }

    fn key(&self, key: impl AsRef<[u8]>) -> Result<Key> {
        let escaped = (!self.has_raw_keys).then(|| key::escape(key.as_ref()));
        Key::with_prefix(
            &self.prefix,
            escaped.as_deref().unwrap_or(key.as_ref()),
            self.hashes_namespace,
        )
    }
}
