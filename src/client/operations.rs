//! The operations that memcached has.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};
use std::hash::Hash;
use std::slice::from_ref;
use std::time::Duration;

use super::{
    Client, Delta, Error, Expiry, FromValue, Item, Key, Outcome, Read, Result, ServerStats,
    StoreMode, ToValue,
};

fn with_cas() -> Read {
    Read { with_cas: true, ..Read::default() }
}

fn not_stored() -> Error {
    Error::Server("the server did not store the value".into())
}

impl Client {
    /// None if the key is missing, or its value is no `V`.
    pub fn get<V: FromValue>(&self, key: impl AsRef<[u8]>) -> Result<Option<V>> {
        Ok(self.read_one(key, Read::default())?.map(|item| item.value))
    }

    /// The value with its flags and CAS token.
    pub fn get_item<V: FromValue>(&self, key: impl AsRef<[u8]>) -> Result<Option<Item<V>>> {
        self.read_one(key, with_cas())
    }

    /// Reads a value and gives it a new expiry.
    pub fn get_and_touch<V: FromValue>(
        &self,
        key: impl AsRef<[u8]>,
        expiry: impl Into<Expiry>,
    ) -> Result<Option<V>> {
        let touch = Some(self.prepare_expiry(&[self.key(&key)?], expiry.into()));
        Ok(self.read_one(key, Read { touch, ..Read::default() })?.map(|item| item.value))
    }

    /// The values that were found, under the keys as given. It takes one round trip per server,
    /// and asks all of them before it waits for any.
    pub fn get_many<K: AsRef<[u8]> + Eq + Hash, V: FromValue>(
        &self,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<HashMap<K, V>> {
        Ok(self.read_many(keys, Read::default())?.map(|(key, item)| (key, item.value)).collect())
    }

    /// Like [`Client::get_many`], with flags and CAS tokens.
    pub fn get_items<K: AsRef<[u8]> + Eq + Hash, V: FromValue>(
        &self,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<HashMap<K, Item<V>>> {
        Ok(self.read_many(keys, with_cas())?.collect())
    }

    /// Stores a value.
    pub fn set(&self, key: impl AsRef<[u8]>, value: impl ToValue) -> Result<()> {
        self.store_if(StoreMode::Set, key, value)?.then_some(()).ok_or_else(not_stored)
    }

    /// Stores many values in one round trip, to all servers at once. Of a repeated key, the last
    /// value counts.
    ///
    /// If a key is invalid or a value does not encode, nothing is sent. After any other failure,
    /// the rest are still stored, and the first error is returned.
    pub fn set_many<K: AsRef<[u8]>, V: ToValue>(
        &self,
        entries: impl IntoIterator<Item = (K, V)>,
    ) -> Result<()> {
        let given: Vec<(K, V)> = entries.into_iter().collect();
        let encoded = given.iter().map(|(key, value)| Ok((self.key(key)?, value.to_value()?)));
        self.set_encoded(&encoded.collect::<Result<Vec<_>>>()?)
    }

    pub(super) fn set_encoded(&self, entries: &[(Key, Cow<[u8]>)]) -> Result<()> {
        let mut seen = HashSet::with_capacity(entries.len());
        let last_of_each = entries.iter().rev().filter(|(key, _)| seen.insert(key));
        let mut entries: Vec<_> = last_of_each.map(|(key, value)| (key, &value[..])).collect();
        entries.reverse();
        if self.expiry.has_passed() {
            self.cancel_any_leases(
                &entries.iter().map(|entry| entry.0.clone()).collect::<Vec<_>>(),
            );
        }
        let are_stored = self.write_many(&entries)?.iter().all(|&one| one == Outcome::Stored);
        are_stored.then_some(()).ok_or_else(not_stored)
    }

    /// False if the key is there already.
    pub fn add(&self, key: impl AsRef<[u8]>, value: impl ToValue) -> Result<bool> {
        self.store_if(StoreMode::Add, key, value)
    }

    /// False if the key is missing.
    pub fn replace(&self, key: impl AsRef<[u8]>, value: impl ToValue) -> Result<bool> {
        self.store_if(StoreMode::Replace, key, value)
    }

    /// False if the key is missing.
    pub fn append(&self, key: impl AsRef<[u8]>, value: impl ToValue) -> Result<bool> {
        self.store_if(StoreMode::Append, key, value)
    }

    /// False if the key is missing.
    pub fn prepend(&self, key: impl AsRef<[u8]>, value: impl ToValue) -> Result<bool> {
        self.store_if(StoreMode::Prepend, key, value)
    }

    /// Stores a value if the item still has the `token` that [`Client::get_item`] gave.
    pub fn cas(&self, key: impl AsRef<[u8]>, value: impl ToValue, token: u64) -> Result<Outcome> {
        self.store(StoreMode::Cas(token), key, value)
    }

    /// The new number, or none if the key is missing. It wraps around at 64 bits.
    pub fn incr(&self, key: impl AsRef<[u8]>, amount: u64) -> Result<Option<u64>> {
        self.count(key, Delta::Increment(amount))
    }

    /// The new number, or none if the key is missing. It stops at zero.
    pub fn decr(&self, key: impl AsRef<[u8]>, amount: u64) -> Result<Option<u64>> {
        self.count(key, Delta::Decrement(amount))
    }

    /// Gives an item a new expiry. False if the key is missing.
    pub fn touch(&self, key: impl AsRef<[u8]>, expiry: impl Into<Expiry>) -> Result<bool> {
        let key = self.key(key)?;
        let expiry = self.prepare_expiry(from_ref(&key), expiry.into());
        self.touch_parts(&self.parts_of(from_ref(&key))?, expiry)?;
        self.with_backend(|backend| backend.touch(&key, expiry))
    }

    /// Drops every item, in all namespaces.
    pub fn flush_all(&self) -> Result<()> {
        self.flush_all_after(Duration::ZERO, Duration::ZERO)
    }

    /// Drops the first server's items after `delay`, and each further server's `stagger` later,
    /// so that what is behind the cache does not get all of the misses at once.
    pub fn flush_all_after(&self, delay: Duration, stagger: Duration) -> Result<()> {
        self.with_backend(|backend| backend.flush(delay, stagger))
    }

    /// Each server's statistics, or why it gave none.
    pub fn stats(&self) -> Vec<ServerStats> {
        self.with_backend(|backend| backend.stats())
    }

    /// A value that is no `V` is a miss, and a failure to report.
    pub(super) fn decode<V: FromValue>(&self, key: &Key, item: Item) -> Option<Item<V>> {
        let Item { value, flags, cas, expiry, mark } = item;
        let Some(value) = V::from_value(value) else {
            let (key, wanted) = (key.as_bytes().escape_ascii(), std::any::type_name::<V>());
            self.report(&Error::Invalid(format!("the value of \"{key}\" is no {wanted}")));
            return None;
        };
        Some(Item { value, flags, cas, expiry, mark })
    }

    fn count(&self, key: impl AsRef<[u8]>, delta: Delta) -> Result<Option<u64>> {
        let key = self.key(key)?;
        self.with_backend(|backend| backend.count(&key, delta))
    }

    fn store_if(
        &self,
        mode: StoreMode,
        key: impl AsRef<[u8]>,
        value: impl ToValue,
    ) -> Result<bool> {
        Ok(self.store(mode, key, value)? == Outcome::Stored)
    }

    fn store(
        &self,
        mode: StoreMode,
        key: impl AsRef<[u8]>,
        value: impl ToValue,
    ) -> Result<Outcome> {
        let (key, value) = (self.key(key)?, value.to_value()?);
        if self.expiry.has_passed() {
            self.cancel_any_leases(from_ref(&key));
        }
        self.write(mode, &key, &value)
    }

    /// The expiry that a touch sends. One that has passed is a delete by another name.
    fn prepare_expiry(&self, keys: &[Key], expiry: Expiry) -> Expiry {
        if expiry.has_passed() {
            self.cancel_any_leases(keys);
        }
        expiry.later_by(self.stale_time)
    }

    fn read_one<V: FromValue>(&self, key: impl AsRef<[u8]>, read: Read) -> Result<Option<Item<V>>> {
        let keys = [self.key(key)?];
        Ok(self.read(&keys, read)?.pop().flatten().and_then(|item| self.decode(&keys[0], item)))
    }

    fn read_many<K: AsRef<[u8]>, V: FromValue>(
        &self,
        keys: impl IntoIterator<Item = K>,
        read: Read,
    ) -> Result<impl Iterator<Item = (K, Item<V>)>> {
        let given: Vec<K> = keys.into_iter().collect();
        let keys = given.iter().map(|key| self.key(key)).collect::<Result<Vec<_>>>()?;
        let items = self.read(&keys, read)?;
        let decoded = keys.into_iter().zip(items).map(|(key, item)| self.decode(&key, item?));
        Ok(given.into_iter().zip(decoded).filter_map(|(key, item)| Some((key, item?))))
    }
}
