//! Common sequences of operations.

use std::collections::{HashMap, HashSet};
use std::hash::Hash;

use super::operations::BEFORE_A_WRITE;
use super::{Client, Error, FromValue, Key, Outcome, Result, StoreMode, ToValue};

/// Races lost in a row before an operation gives up.
const MAX_ATTEMPTS: usize = 1000;

/// A computed value is still good if the cache is down. Strict reads have failed before this.
fn unless_unavailable<T: Default>(result: Result<T>) -> Result<T> {
    result.or_else(|error| {
        if let Error::Unavailable { .. } = error { Ok(T::default()) } else { Err(error) }
    })
}

impl Client {
    /// The cached value, or else the computed one, which is stored whatever happened meanwhile.
    /// If the server is down, the computed value is returned all the same.
    pub fn get_or_set<V: FromValue + ToValue>(
        &self,
        key: impl AsRef<[u8]>,
        compute: impl FnOnce() -> V,
    ) -> Result<V> {
        if let Some(value) = self.get(&key)? {
            return Ok(value);
        }
        let value = compute();
        unless_unavailable(self.set(key, &value)).map(|()| value)
    }

    /// The cached value, or else the computed one. If another client stores one meanwhile, that
    /// one stays and is returned.
    pub fn get_or_add<V: FromValue + ToValue>(
        &self,
        key: impl AsRef<[u8]>,
        compute: impl FnOnce() -> V,
    ) -> Result<V> {
        if let Some(value) = self.get(&key)? {
            return Ok(value);
        }
        let value = compute();
        Ok(unless_unavailable(self.add_unless_there(key, &value))?.unwrap_or(value))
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
    /// stored.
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
        let mut seen = HashSet::new();
        let mut keys: Vec<K> = keys.into_iter().filter(|key| seen.insert(key.clone())).collect();
        let mut values = self.get_many(keys.iter().cloned())?;
        keys.retain(|key| !values.contains_key(key));
        if !keys.is_empty() {
            for (key, value) in compute(keys) {
                unless_unavailable(self.set(&key, &value))?;
                values.insert(key, value);
            }
        }
        Ok(values)
    }

    /// The value, and the mode that writes only if nothing has changed since. An item that does
    /// not decode or lacks a part is a miss, but an add would not replace it.
    fn read_for_update<V: FromValue>(&self, key: &Key) -> Result<(Option<V>, StoreMode)> {
        let keys = std::slice::from_ref(key);
        let mut items = self.backend().get(keys, BEFORE_A_WRITE)?;
        let Some(cas) = items.first().and_then(|item| Some(item.as_ref()?.cas)) else {
            return Ok((None, StoreMode::Add));
        };
        self.join_split_values(&mut items, BEFORE_A_WRITE)?;
        Ok((items.pop().flatten().and_then(|item| V::from_value(item.value)), StoreMode::Cas(cas)))
    }
}
