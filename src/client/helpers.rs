//! Common sequences of operations.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::hash::Hash;
use std::time::Duration;

use super::{Client, Delta, Error, FromValue, Key, Outcome, Result, StoreMode, ToValue};

/// Races lost in a row before an operation gives up.
const MAX_ATTEMPTS: usize = 1000;

impl Client {
    /// The cached value, or else the computed one, which is stored whatever happened meanwhile.
    /// It is returned even if it cannot be stored. Every caller that misses computes it, which
    /// [`Client::fetch`] avoids.
    pub fn get_or_set<V: FromValue + ToValue>(
        &self,
        key: impl AsRef<[u8]>,
        compute: impl FnOnce() -> V,
    ) -> Result<V> {
        let Ok(value) = self.try_get_or_set(key, || Ok::<_, Infallible>(compute()))?;
        Ok(value)
    }

    /// Like [`Client::get_or_set`], for a computation that can fail. Its error is the inner one.
    ///
    /// ```
    /// # let cache = ebbcache::client::Client::new(ebbcache::client::Local::new(8 << 20)?);
    /// assert!(cache.try_get_or_set("port", || "http".parse::<u16>())?.is_err());
    /// assert_eq!(cache.try_get_or_set("port", || "80".parse::<u16>())??, 80);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn try_get_or_set<V: FromValue + ToValue, E>(
        &self,
        key: impl AsRef<[u8]>,
        compute: impl FnOnce() -> Result<V, E>,
    ) -> Result<Result<V, E>> {
        if let Some(value) = self.get(&key)? {
            return Ok(Ok(value));
        }
        Ok(compute().inspect(|value| _ = self.keep(|client| client.set(&key, value))))
    }

    /// The cached value, or else the computed one, even if it cannot be stored. If another client
    /// stores one meanwhile, that one stays and is returned.
    pub fn get_or_add<V: FromValue + ToValue>(
        &self,
        key: impl AsRef<[u8]>,
        compute: impl FnOnce() -> V,
    ) -> Result<V> {
        let Ok(value) = self.try_get_or_add(key, || Ok::<_, Infallible>(compute()))?;
        Ok(value)
    }

    /// Like [`Client::get_or_add`], for a computation that can fail. Its error is the inner one.
    pub fn try_get_or_add<V: FromValue + ToValue, E>(
        &self,
        key: impl AsRef<[u8]>,
        compute: impl FnOnce() -> Result<V, E>,
    ) -> Result<Result<V, E>> {
        if let Some(value) = self.get(&key)? {
            return Ok(Ok(value));
        }
        Ok(compute().map(|value| {
            let theirs = self.keep(|client| client.add_unless_there(&key, &value));
            theirs.flatten().unwrap_or(value)
        }))
    }

    /// Stores the value if the key has none, and returns the value that it then has.
    pub fn add_or_get<V: FromValue + ToValue>(&self, key: impl AsRef<[u8]>, value: V) -> Result<V> {
        Ok(self.add_unless_there(key, &value)?.unwrap_or(value))
    }

    /// The value that was there, if any.
    fn add_unless_there<V: FromValue + ToValue>(
        &self,
        key: impl AsRef<[u8]>,
        value: &V,
    ) -> Result<Option<V>> {
        let (key, mut mode) = (self.key(key)?, StoreMode::Add);
        for _ in 0..MAX_ATTEMPTS {
            let doubt = match self.write(mode, &key, &value.to_value()?) {
                Ok(Outcome::Stored) => return Ok(None),
                Ok(_) => None,
                Err(doubt @ Error::Uncertain { .. }) => Some(doubt),
                Err(error) => return Err(error),
            };
            match self.read_for_update(&key).map_err(|error| doubt.unwrap_or(error))? {
                (None, next_mode) => mode = next_mode,
                (theirs, _) => return Ok(theirs),
            }
        }
        Err(Error::Contended)
    }

    /// Like [`Client::incr`], but a missing counter is made with the value `start`, which is then
    /// returned. Only that sets its expiry, so it counts within a fixed window.
    ///
    /// ```
    /// # let cache = ebbcache::client::Client::new(ebbcache::client::Local::new(8 << 20)?);
    /// let per_minute = cache.expiring(std::time::Duration::from_secs(60));
    /// assert_eq!(per_minute.incr_or_add("logins", 1, 1)?, 1);
    /// assert_eq!(per_minute.incr_or_add("logins", 1, 1)?, 2);
    /// # Ok::<(), ebbcache::client::Error>(())
    /// ```
    pub fn incr_or_add(&self, key: impl AsRef<[u8]>, amount: u64, start: u64) -> Result<u64> {
        self.count_or_add(&self.key(key)?, Delta::Increment(amount), start)
    }

    /// Like [`Client::incr_or_add`], but downwards. It stops at zero.
    pub fn decr_or_add(&self, key: impl AsRef<[u8]>, amount: u64, start: u64) -> Result<u64> {
        self.count_or_add(&self.key(key)?, Delta::Decrement(amount), start)
    }

    fn count_or_add(&self, key: &Key, delta: Delta, start: u64) -> Result<u64> {
        for _ in 0..MAX_ATTEMPTS {
            if let Some(number) = self.with_backend(|backend| backend.count(key, delta))? {
                return Ok(number);
            }
            let exact = self.serving_stale(Duration::ZERO);
            if exact.write(StoreMode::Add, key, &start.to_value()?)? == Outcome::Stored {
                return Ok(start);
            }
        }
        Err(Error::Contended)
    }

    /// Replaces a value with a function of it, and returns the result. If another client writes
    /// in between, it starts over, so `change` may run several times.
    pub fn update<V: FromValue + ToValue>(
        &self,
        key: impl AsRef<[u8]>,
        mut change: impl FnMut(Option<V>) -> V,
    ) -> Result<V> {
        let key = self.key(key)?;
        for _ in 0..MAX_ATTEMPTS {
            let (old, mode) = self.read_for_update(&key)?;
            let new = change(old);
            if self.write(mode, &key, &new.to_value()?)? == Outcome::Stored {
                return Ok(new);
            }
        }
        Err(Error::Contended)
    }

    /// The values of many keys. `compute` gets the missing keys, if any, and what it returns is
    /// stored in one round trip, and returned even if it cannot be stored.
    ///
    /// ```
    /// # let cache = ebbcache::client::Client::new(ebbcache::client::Local::new(8 << 20)?);
    /// cache.set("a", 100)?;
    /// let lengths = cache.get_some(["a", "bb"], |missing| {
    ///     missing.into_iter().map(|key| (key, key.len()))
    /// })?;
    /// assert_eq!((lengths["a"], lengths["bb"]), (100, 2));
    /// # Ok::<(), ebbcache::client::Error>(())
    /// ```
    pub fn get_some<K, V, C>(
        &self,
        keys: impl IntoIterator<Item = K>,
        compute: impl FnOnce(Vec<K>) -> C,
    ) -> Result<HashMap<K, V>>
    where
        K: AsRef<[u8]> + Clone + Eq + Hash,
        V: FromValue + ToValue,
        C: IntoIterator<Item = (K, V)>,
    {
        let Ok(values) = self.try_get_some(keys, |keys| Ok::<_, Infallible>(compute(keys)))?;
        Ok(values)
    }

    /// Like [`Client::get_some`], for a computation that can fail. Its error is the inner one.
    pub fn try_get_some<K, V, C, E>(
        &self,
        keys: impl IntoIterator<Item = K>,
        compute: impl FnOnce(Vec<K>) -> Result<C, E>,
    ) -> Result<Result<HashMap<K, V>, E>>
    where
        K: AsRef<[u8]> + Clone + Eq + Hash,
        V: FromValue + ToValue,
        C: IntoIterator<Item = (K, V)>,
    {
        let mut seen = HashSet::new();
        let mut keys: Vec<K> = keys.into_iter().filter(|key| seen.insert(key.clone())).collect();
        let mut values = self.get_many(keys.iter().cloned())?;
        keys.retain(|key| !values.contains_key(key));
        if keys.is_empty() {
            return Ok(Ok(values));
        }
        Ok(compute(keys).map(|computed| {
            let computed: Vec<(K, V)> = computed.into_iter().collect();
            let encoded = computed.iter().filter_map(|(key, value)| {
                Some((self.or_report(self.key(key))?, self.or_report(value.to_value())?))
            });
            let encoded: Vec<_> = encoded.collect();
            self.keep(|client| client.set_encoded(&encoded));
            drop(encoded);
            values.extend(computed);
            values
        }))
    }

    /// The value, and the mode that writes only if nothing has changed since. An item that does
    /// not decode, lacks a part or marks a lease is a miss, but an add would not replace it.
    fn read_for_update<V: FromValue>(&self, key: &Key) -> Result<(Option<V>, StoreMode)> {
        let Some(item) = self.read_before_a_write(key)? else { return Ok((None, StoreMode::Add)) };
        let mode = StoreMode::Cas(item.cas);
        let item = self.whole(key, Some(item), self.before_a_write())?;
        Ok((item.and_then(|item| self.decode(key, item)).map(|item| item.value), mode))
    }

    /// Stores what was computed if it can, or else in the front of a two-level cache.
    fn keep<T>(&self, store: impl Fn(&Client) -> Result<T>) -> Option<T> {
        let stored = store(&self.best_effort());
        let is_down = stored.as_ref().is_err_and(Error::is_an_outage);
        self.or_report(stored).or_else(|| {
            let front = self.front().filter(|_| is_down)?;
            self.or_report(store(&front.best_effort()))
        })
    }
}
