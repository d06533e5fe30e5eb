//! The one trait that every kind of cache implements.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Expiry, Key, Result};
use crate::operation::Mode;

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
}

impl<'a> Write<'a> {
    /// With these four fields, and defaults for any others.
    pub fn new(mode: StoreMode, value: &'a [u8], flags: u32, expiry: Expiry) -> Write<'a> {
        Write { mode, value, flags, expiry }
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
}

impl<V> Item<V> {
    /// An item whose expiry is unknown.
    pub fn new(value: V, flags: u32, cas: u64) -> Item<V> {
        Item { value, flags, cas, expiry: None }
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
