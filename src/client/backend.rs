//! The one trait that every kind of cache implements.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Error, Expiry, Key, Result};
use crate::common::operation::Mode;

/// Where items are kept. Escaping, namespaces, encoding and splitting happen before it, in the
/// [`Client`](super::Client).
pub trait Backend: Send {
    /// One entry for each key, in their order.
    fn get(&mut self, keys: &[Key], read: Read) -> Result<Vec<Option<Item>>>;

    /// Stores a value if the mode's condition holds. Appending and prepending keep the item's own
    /// flags and expiry.
    fn store(&mut self, key: &Key, write: Write) -> Result<Outcome>;

    /// The new number, or none if the key is missing.
    fn count(&mut self, key: &Key, delta: Delta) -> Result<Option<u64>>;

    /// False if the key is missing.
    fn touch(&mut self, key: &Key, expiry: Expiry) -> Result<bool>;

    /// False if the key is missing.
    fn delete(&mut self, key: &Key) -> Result<bool>;

    /// Drops every item after `delay`, and each further server's `stagger` later than the last.
    fn flush(&mut self, delay: Duration, stagger: Duration) -> Result<()>;

    /// One entry for each server.
    fn stats(&mut self) -> Vec<ServerStats>;

    /// One outcome for each write, or the first error. A write that is refused does not stop the
    /// others. By default they run one by one, until the backend cannot be reached.
    fn store_many(&mut self, writes: &[(&Key, Write)]) -> Result<Vec<Outcome>> {
        one_by_one(writes, |(key, write)| self.store(key, *write))
    }

    /// How many of the keys were there. Errors are as for [`Backend::store_many`].
    fn delete_many(&mut self, keys: &[Key]) -> Result<usize> {
        Ok(one_by_one(keys, |key| self.delete(key))?.into_iter().filter(|&was| was).count())
    }

    /// Another handle on the same cache, which one thread can use while others use theirs. A client
    /// takes one for each call, so it must be cheap. By default there is none, and calls take turns.
    fn concurrent_handle(&self) -> Option<Box<dyn Backend>> {
        None
    }

    /// The failures that this handle has passed off as misses, since it was last asked. They go to
    /// [`Client::on_failure`](super::Client::on_failure).
    fn take_hidden_failures(&mut self) -> Vec<Error> {
        Vec::new()
    }

    /// None if the backend has no leases of its own.
    #[doc(hidden)]
    fn native_lease(&mut self, _key: &Key, _terms: Terms) -> Result<Option<Lease>> {
        Ok(None)
    }

    #[doc(hidden)]
    fn end_native_lease(&mut self, _key: &Key, _grant: &Grant, _ending: Ending) -> Result<()> {
        Ok(())
    }
}

pub(super) fn one_by_one<T, R>(
    all: impl IntoIterator<Item = T>,
    mut run: impl FnMut(T) -> Result<R>,
) -> Result<Vec<R>> {
    let mut results = Vec::new();
    for one in all {
        match run(one) {
            // Each further try would wait as long.
            Err(error @ (Error::Unavailable { .. } | Error::Uncertain { .. })) => {
                return Err(error);
            }
            result => results.push(result),
        }
    }
    results.into_iter().collect()
}

/// Deletes with best effort, by making the items expire.
pub(super) fn drop_unless_dead(backend: &mut dyn Backend, keys: &[Key]) -> Result<()> {
    let expired = Write::new(StoreMode::Replace, b"", 0, Duration::ZERO.into());
    let writes: Vec<_> =
        keys.iter().map(|key| (key, Write { best_effort: true, ..expired })).collect();
    backend.store_many(&writes).map(drop)
}

/// The times of a lease.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    pub lease_time: Duration,
    /// An item with no more than this left is due for a refresh.
    pub stale_time: Duration,
}

impl Terms {
    pub(super) fn is_due(self, item: &Item) -> bool {
        let left = item.expiry.and_then(Expiry::remaining);
        !self.stale_time.is_zero() && left.is_some_and(|left| left <= self.stale_time)
    }
}

/// What a caller that wants a value is told.
pub enum Lease {
    Fresh(Item),
    /// It is due for a refresh, which this caller has not won.
    Stale(Item),
    /// This caller is to compute it.
    Won(Grant),
    /// Another caller is computing it. The mode would store a value in that one's stead.
    Taken(StoreMode),
    /// This caller is on its own.
    Failed(Error),
}

/// A lease that was won.
pub struct Grant {
    /// Stores the value, unless the item has changed meanwhile.
    pub mode: StoreMode,
    /// The item that stands for the lease and its value, unless the lease is the backend's own.
    pub side_key: Option<(Key, String)>,
}

/// How a lease ended.
#[derive(Clone, Copy, PartialEq)]
pub enum Ending {
    Stored,
    GivenUp,
}

/// What a read wants beside values and flags.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Read {
    /// Each item's CAS token.
    pub with_cas: bool,
    /// A new expiry for each item that is found.
    pub touch: Option<Expiry>,
    /// A write depends on the answer, so a server that is down must not pass for a miss.
    pub strict: bool,
    /// Even a strict read should fail at once if its server counts as dead.
    pub best_effort: bool,
}

/// What is to be stored, and how.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Write<'a> {
    /// The condition.
    pub mode: StoreMode,
    /// The bytes.
    pub value: &'a [u8],
    /// The item's flags.
    pub flags: u32,
    /// When it expires.
    pub expiry: Expiry,
    /// Nothing is lost without it, so it should fail at once if its server counts as dead.
    pub best_effort: bool,
}

impl<'a> Write<'a> {
    /// With these four fields, and defaults for any others.
    pub fn new(mode: StoreMode, value: &'a [u8], flags: u32, expiry: Expiry) -> Write<'a> {
        Write { mode, value, flags, expiry, best_effort: false }
    }
}

/// A value, and what is known about it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Item<V = Vec<u8>> {
    /// The value.
    pub value: V,
    /// The flags that it was stored with.
    pub flags: u32,
    /// The token for [`Client::cas`](super::Client::cas). It means nothing unless it was asked for.
    pub cas: u64,
    /// None if the backend does not tell, as remote servers do not.
    pub expiry: Option<Expiry>,
    /// It only marks a lease, and is a miss to a reader.
    pub(super) is_placeholder: bool,
}

impl<V> Item<V> {
    /// An item whose expiry is unknown.
    pub fn new(value: V, flags: u32, cas: u64) -> Item<V> {
        Item { value, flags, cas, expiry: None, is_placeholder: false }
    }
}

/// How a write treats the item that is there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StoreMode {
    /// Whether there is one or not.
    Set,
    /// Only if there is none.
    Add,
    /// Only if there is one.
    Replace,
    /// After its value.
    Append,
    /// Before its value.
    Prepend,
    /// Only if it has this CAS token.
    Cas(u64),
}

impl StoreMode {
    /// A server with CAS turned off gives zero for every token, and refuses every `cas`.
    pub(super) fn if_unchanged(token: u64) -> StoreMode {
        if token == 0 { StoreMode::Set } else { StoreMode::Cas(token) }
    }

    pub(super) fn split(self) -> (Mode, Option<u64>) {
        match self {
            StoreMode::Set => (Mode::Set, None),
            StoreMode::Add => (Mode::Add, None),
            StoreMode::Replace => (Mode::Replace, None),
            StoreMode::Append => (Mode::Append, None),
            StoreMode::Prepend => (Mode::Prepend, None),
            StoreMode::Cas(token) => (Mode::Set, Some(token)),
        }
    }

    pub(super) fn joins(self) -> bool {
        matches!(self, StoreMode::Append | StoreMode::Prepend)
    }
}

/// How a write ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// The value was stored.
    Stored,
    /// The condition of an add, replace, append or prepend did not hold.
    NotStored,
    /// The item has changed since its CAS token was read.
    Changed,
    /// The item that a CAS token was read from is gone.
    NotFound,
}

/// A change to a counter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Delta {
    /// Wraps around at 64 bits.
    Increment(u64),
    /// Stops at zero.
    Decrement(u64),
}

/// What one server says about itself.
#[derive(Debug)]
#[non_exhaustive]
pub struct ServerStats {
    /// Its address, or the backend's name.
    pub server: String,
    /// By memcached's names.
    pub stats: Result<BTreeMap<String, String>>,
}

impl ServerStats {
    /// For a backend's [`Backend::stats`].
    pub fn new(server: impl Into<String>, stats: Result<BTreeMap<String, String>>) -> ServerStats {
        ServerStats { server: server.into(), stats }
    }
}
