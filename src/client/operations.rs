//! The operations that memcached has.

use std::collections::HashMap;
use std::hash::Hash;
use std::time::Duration;

use super::{
    Client, Delta, Expiry, FromValue, Item, Outcome, Read, Result, ServerStats, StoreMode, ToValue,
};

const WITH_CAS: Read = Read { with_cas: true, touch: None, strict: false };
/// With a CAS token, a two-level cache reads the level that counts.
pub(super) const BEFORE_A_WRITE: Read = Read { strict: true, ..WITH_CAS };

fn decode<V: FromValue>(Item { value, flags, cas, expiry }: Item) -> Option<Item<V>> {
    Some(Item { value: V::from_value(value)?, flags, cas, expiry })
}

impl Client {
    /// None if the key is missing, or its value is no `V`.
    pub fn get<V: FromValue>(&self, key: impl AsRef<[u8]>) -> Result<Option<V>> {
        Ok(self.read_one(key, Read::default())?.map(|item| item.value))
    }

    /// The value with its flags and CAS token.
    pub fn get_item<V: FromValue>(&self, key: impl AsRef<[u8]>) -> Result<Option<Item<V>>> {
        self.read_one(key, WITH_CAS)
    }

    /// Reads a value and gives it a new expiry.
    pub fn get_and_touch<V: FromValue>(
        &self,
        key: impl AsRef<[u8]>,
        expiry: impl Into<Expiry>,
    ) -> Result<Option<V>> {
        Ok(self
            .read_one(key, Read { touch: Some(expiry.into()), ..Read::default() })?
            .map(|item| item.value))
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
        Ok(self.read_many(keys, WITH_CAS)?.collect())
    }

    /// Stores a value.
    pub fn set(&self, key: impl AsRef<[u8]>, value: impl ToValue) -> Result<()> {
        match self.store_if(StoreMode::Set, key, value)? {
            true => Ok(()),
            false => Err(super::Error::Server("the server did not store the value".into())),
        }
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
        self.write(StoreMode::Cas(token), &self.key(key)?, &value.to_value()?)
    }

    /// The new number, or none if the key is missing. It wraps around at 64 bits.
    pub fn incr(&self, key: impl AsRef<[u8]>, amount: u64) -> Result<Option<u64>> {
        self.backend().count(&self.key(key)?, Delta::Increment(amount))
    }

    /// The new number, or none if the key is missing. It stops at zero.
    pub fn decr(&self, key: impl AsRef<[u8]>, amount: u64) -> Result<Option<u64>> {
        self.backend().count(&self.key(key)?, Delta::Decrement(amount))
    }

    /// Gives an item a new expiry. False if the key is missing.
    pub fn touch(&self, key: impl AsRef<[u8]>, expiry: impl Into<Expiry>) -> Result<bool> {
        let (key, expiry) = (self.key(key)?, expiry.into());
        self.touch_parts(&self.parts_of(&key)?, expiry)?;
        self.backend().touch(&key, expiry)
    }

    /// False if the key is missing.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        let key = self.key(key)?;
        let parts = self.parts_of(&key)?;
        let was_there = self.backend().delete(&key)?;
        self.delete_parts(&parts);
        Ok(was_there)
    }

    /// Drops every item, in all namespaces.
    pub fn flush_all(&self) -> Result<()> {
        self.flush_all_after(Duration::ZERO, Duration::ZERO)
    }

    /// Drops the first server's items after `delay`, and each further server's `stagger` later,
    /// so that what is behind the cache does not get all of the misses at once.
    pub fn flush_all_after(&self, delay: Duration, stagger: Duration) -> Result<()> {
        self.backend().flush(delay, stagger)
    }

    /// Each server's statistics, or why it gave none.
    pub fn stats(&self) -> Vec<ServerStats> {
        self.backend().stats()
    }

    fn store_if(
        &self,
        mode: StoreMode,
        key: impl AsRef<[u8]>,
        value: impl ToValue,
    ) -> Result<bool> {
        Ok(self.write(mode, &self.key(key)?, &value.to_value()?)? == Outcome::Stored)
    }

    fn read_one<V: FromValue>(&self, key: impl AsRef<[u8]>, read: Read) -> Result<Option<Item<V>>> {
        Ok(self.read(&[self.key(key)?], read)?.pop().flatten().and_then(decode))
    }

    fn read_many<K: AsRef<[u8]>, V: FromValue>(
        &self,
        keys: impl IntoIterator<Item = K>,
        read: Read,
    ) -> Result<impl Iterator<Item = (K, Item<V>)>> {
        let given: Vec<K> = keys.into_iter().collect();
        let keys = given.iter().map(|key| self.key(key)).collect::<Result<Vec<_>>>()?;
        let items = self.read(&keys, read)?;
        Ok(given.into_iter().zip(items).filter_map(|(key, item)| Some((key, decode(item?)?))))
    }
}
