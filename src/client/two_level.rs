//! One backend in front of another.

use std::time::Duration;

use super::{
    Backend, Delta, Error, Expiry, Item, Key, Outcome, Read, Result, ServerStats, StoreMode,
};

/// For a copy whose original may expire at any moment, as far as we know.
const UNKNOWN_EXPIRY_AGE: Duration = Duration::from_secs(5);

/// A fast cache in front of a slower one, which has the last word.
///
/// Reads go through the front and leave copies there. Writes go to the back and then to the front.
/// Conditions, counters and CAS tokens are the back's alone. What others write to the back is seen
/// once the copy is gone, which [`TwoLevel::max_age`] bounds.
///
/// ```
/// use std::time::Duration;
/// use ebbcache::client::{Client, Local, Remote, TwoLevel};
///
/// # let server = ebbcache::TestServer::start()?;
/// # let address = server.address().to_string();
/// let remote = Remote::builder().servers(&address).build()?;
/// let levels = TwoLevel::new(Local::new(16 << 20)?, remote).max_age(Duration::from_secs(2));
/// let cache = Client::new(levels);
/// cache.set("answer", 42)?;
/// assert_eq!(Client::connect(&address)?.get("answer")?, Some(42));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct TwoLevel<F, B> {
    front: F,
    back: B,
    max_age: Option<Duration>,
}

impl<F: Backend, B: Backend> TwoLevel<F, B> {
    /// Copies last as long as their originals, or 5 s where the back does not tell how long that is.
    pub fn new(front: F, back: B) -> TwoLevel<F, B> {
        TwoLevel { front, back, max_age: None }
    }

    /// No copy lasts longer than this, and one of unknown expiry lasts just this long.
    #[must_use]
    pub fn max_age(self, max_age: Duration) -> TwoLevel<F, B> {
        TwoLevel { max_age: Some(max_age), ..self }
    }

    fn copy(&mut self, key: &Key, value: &[u8], flags: u32, expiry: Option<Expiry>) -> Result<()> {
        let expiry = match (expiry, self.max_age) {
            (None, max_age) => max_age.unwrap_or(UNKNOWN_EXPIRY_AGE).into(),
            (Some(expiry), Some(max_age))
                if expiry.remaining().is_none_or(|left| left > max_age) =>
            {
                max_age.into()
            }
            (Some(expiry), _) => expiry,
        };
        match self.front.store(StoreMode::Set, key, value, flags, expiry) {
            Err(Error::TooLarge) => self.front.delete(key).map(drop),
            stored => stored.map(drop),
        }
    }

    /// Whatever the back said, even an error, the copy may be out of date now.
    fn drop_copy_after<T>(&mut self, key: &Key, result: Result<T>) -> Result<T> {
        let dropped = self.front.delete(key);
        result.and_then(|result| dropped.map(|_| result))
    }
}

impl<F: Backend, B: Backend> Backend for TwoLevel<F, B> {
    fn get(&mut self, keys: &[Key], read: Read) -> Result<Vec<Option<Item>>> {
        let needs_the_back = read.with_cas || read.touch.is_some();
        let mut items =
            if needs_the_back { vec![None; keys.len()] } else { self.front.get(keys, read)? };
        let missing: Vec<usize> = (0..keys.len()).filter(|&at| items[at].is_none()).collect();
        if missing.is_empty() {
            return Ok(items);
        }
        let missing_keys: Vec<Key> = missing.iter().map(|&at| keys[at].clone()).collect();
        let mut copied = Ok(());
        for (at, item) in missing.into_iter().zip(self.back.get(&missing_keys, read)?) {
            // After one failure, the front is spared more tries that would each wait for it.
            copied = copied.and_then(|()| match &item {
                Some(_) if read.with_cas && read.touch.is_none() => Ok(()),
                Some(item) => {
                    self.copy(&keys[at], &item.value, item.flags, read.touch.or(item.expiry))
                }
                None if needs_the_back => self.front.delete(&keys[at]).map(drop),
                None => Ok(()),
            });
            items[at] = item;
        }
        // A read does not fail for want of a copy, but a touch is a write.
        copied
            .or_else(|error| if read.touch.is_some() { Err(error) } else { Ok(()) })
            .map(|()| items)
    }

    fn store(
        &mut self,
        mode: StoreMode,
        key: &Key,
        value: &[u8],
        flags: u32,
        expiry: Expiry,
    ) -> Result<Outcome> {
        match self.back.store(mode, key, value, flags, expiry) {
            Ok(Outcome::Stored) if !mode.joins() => {
                self.copy(key, value, flags, Some(expiry)).map(|()| Outcome::Stored)
            }
            other => self.drop_copy_after(key, other),
        }
    }

    fn count(&mut self, key: &Key, delta: Delta) -> Result<Option<u64>> {
        let counted = self.back.count(key, delta);
        self.drop_copy_after(key, counted)
    }

    /// It reads the item, so that the copy gets the new expiry even where the back would not tell it.
    fn touch(&mut self, key: &Key, expiry: Expiry) -> Result<bool> {
        let touched = self.back.touch(key, expiry);
        if !matches!(touched, Ok(true)) {
            return self.drop_copy_after(key, touched);
        }
        let keys = std::slice::from_ref(key);
        match self.back.get(keys, Read::default())?.pop().flatten() {
            Some(item) => self.copy(key, &item.value, item.flags, Some(expiry)).map(|()| true),
            None => self.drop_copy_after(key, touched),
        }
    }

    fn delete(&mut self, key: &Key) -> Result<bool> {
        let deleted = self.back.delete(key);
        self.drop_copy_after(key, deleted)
    }

    fn flush(&mut self, delay: Duration, stagger: Duration) -> Result<()> {
        let flushed = self.back.flush(delay, stagger);
        self.front.flush(delay, stagger).and(flushed)
    }

    fn stats(&mut self) -> Vec<ServerStats> {
        self.front.stats().into_iter().chain(self.back.stats()).collect()
    }
}
