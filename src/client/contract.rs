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

    /// Looks for each key's lease, and only then deletes the key. Returns how many keys were there,
    /// and the positions of those that may have a lease.
    #[doc(hidden)]
    fn delete_and_find_leases(&mut self, deletion: Deletion) -> Deleted {
        let leased = deletion.find_leases(self);
        (deletion.delete(self), leased)
    }

    /// The level that can keep values while the rest is down, and for how long at most.
    #[doc(hidden)]
    fn front_level(&mut self) -> Option<(&mut dyn Backend, Duration)> {
        None
    }
}

/// Keys to delete, and the key of each one's lease.
#[derive(Clone, Copy)]
pub struct Deletion<'a> {
    pub keys: &'a [Key],
    pub leases: &'a [Key],
    pub is_batch: bool,
    pub best_effort: bool,
}

pub type Deleted = (Result<usize>, Result<Vec<usize>>);

impl Deletion<'_> {
    pub(super) fn find_leases(self, backend: &mut (impl Backend + ?Sized)) -> Result<Vec<usize>> {
        let read = Read { with_cas: true, strict: true, ..Read::default() };
        let found = backend.get(self.leases, read)?;
        Ok((0..found.len()).filter(|&at| found[at].is_some()).collect())
    }

    pub(super) fn delete(self, backend: &mut (impl Backend + ?Sized)) -> Result<usize> {
        match self.keys {
            [key] if !self.is_batch => backend.delete(key).map(usize::from),
            keys => backend.delete_many(keys),
        }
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
    /// Each item's expiry and mark, if the backend can tell them.
    pub(super) with_expiry: bool,
    /// The last part of an item's life, in which a copy must not pass for fresh.
    pub(super) stale_time: Duration,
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
    /// As in [`Read`].
    pub(super) stale_time: Duration,
    /// It must not expire early, so a backend with a coarse clock adds a step of that.
    pub(super) is_never_early: bool,
}

impl<'a> Write<'a> {
    /// With these four fields, and defaults for any others.
    pub fn new(mode: StoreMode, value: &'a [u8], flags: u32, expiry: Expiry) -> Write<'a> {
        let stale_time = Duration::ZERO;
        Write { mode, value, flags, expiry, best_effort: false, stale_time, is_never_early: false }
    }

    /// For a backend whose items may end up to `step` early.
    pub(super) fn expiry_by_steps_of(&self, step: Duration) -> Expiry {
        self.expiry.later_by(if self.is_never_early { step } else { Duration::ZERO })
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
    pub(super) mark: Mark,
}

/// What another client has made of an item, by the meta protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mark {
    None,
    /// It only holds the place of a value that is being computed, and is a miss to a reader.
    Placeholder,
    Invalidated,
}

impl<V> Item<V> {
    /// An item whose expiry is unknown.
    pub fn new(value: V, flags: u32, cas: u64) -> Item<V> {
        Item { value, flags, cas, expiry: None, mark: Mark::None }
    }

    /// Whether it is due for a refresh.
    pub(super) fn is_due(&self, stale_time: Duration) -> bool {
        let left = self.expiry.and_then(Expiry::remaining).filter(|_| !stale_time.is_zero());
        self.mark == Mark::Invalidated || left.is_some_and(|left| left <= stale_time)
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
        if token == 0 { StoreMode::Replace } else { StoreMode::Cas(token) }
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
