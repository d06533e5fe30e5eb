//! Common sequences of operations.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::hash::Hash;

use super::{Client, Error, FromValue, Key, Outcome, Result, StoreMode, ToValue};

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
        Ok(compute().inspect(|value| _ = self.or_report(self.best_effort().set(key, value))))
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
            let theirs = self.or_report(self.best_effort().add_unless_there(key, &value));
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
            match self.write(mode, &key, &value.to_value()?) {
                Ok(Outcome::Stored) => return Ok(None),
                Ok(_) | Err(Error::Uncertain { .. }) => {}
                Err(error) => return Err(error),
            }
            match self.read_for_update(&key)? {
                (None, next_mode) => mode = next_mode,
                (theirs, _) => return Ok(theirs),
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
            self.or_report(self.best_effort().set_encoded(encoded.collect()));
            values.extend(computed);
            values
        }))
    }

    /// The value, and the mode that writes only if nothing has changed since. An item that does
    /// not decode, lacks a part or marks a lease is a miss, but an add would not replace it.
    fn read_for_update<V: FromValue>(&self, key: &Key) -> Result<(Option<V>, StoreMode)> {
        let Some(item) = self.read_before_a_write(key)? else { return Ok((None, StoreMode::Add)) };
        let (mode, mut items) =
            (StoreMode::Cas(item.cas), [(!item.is_placeholder).then_some(item)]);
        self.join_split_values(&mut items, self.before_a_write())?;
        let [item] = items;
        Ok((item.and_then(|item| self.decode(key, item)).map(|item| item.value), mode))
    }
}
