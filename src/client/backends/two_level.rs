//! One backend in front of another.

use std::time::Duration;

use crate::client::{
    Backend, Delta, Error, Expiry, Item, Key, Outcome, Read, Result, ServerStats, StoreMode, Write,
};

/// Clients that race can leave an outdated copy in a shared front, so none lasts for ever.
const DEFAULT_MAX_AGE: Duration = Duration::from_secs(60);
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
    /// A copy lasts as long as its original but at most a minute, or 5 s where the back does not
    /// tell how long that is.
    pub fn new(front: F, back: B) -> TwoLevel<F, B> {
        TwoLevel { front, back, max_age: None }
    }

    /// No copy lasts longer than this, and one of unknown expiry lasts just this long.
    #[must_use]
    pub fn max_age(self, max_age: Duration) -> TwoLevel<F, B> {
        TwoLevel { max_age: Some(max_age), ..self }
    }

    fn copy(
        &mut self,
        key: &Key,
        mode: StoreMode,
        (value, flags): (&[u8], u32),
        expiry: Option<Expiry>,
    ) -> Result<()> {
        let max_age = self.max_age.unwrap_or(if expiry.is_some() {
            DEFAULT_MAX_AGE
        } else {
            UNKNOWN_EXPIRY_AGE
        });
        let sooner = expiry.filter(|expiry| expiry.remaining().is_some_and(|left| left < max_age));
        match self
            .front
            .store(key, Write::new(mode, value, flags, sooner.unwrap_or(max_age.into())))
        {
            Err(Error::TooLarge) => self.front.delete(key).map(drop),
            stored => stored.map(drop),
        }
    }

    /// Whatever the back said, even an error, the copy may be out of date now.
    fn drop_copy_after<T>(&mut self, key: &Key, result: Result<T>) -> Result<T> {
        let dropped = self.front.delete(key).map_err(after_a_write);
        result.and_then(|result| dropped.map(|_| result))
    }
}

/// The back has the write by now, so the caller must not take it as unsent.
fn after_a_write(error: Error) -> Error {
    match error {
        Error::Unavailable { server, source } => Error::Uncertain { server, source },
        _ => error,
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
        // A plain read only adds, lest it overwrite what a writer has stored since.
        let (mode, mut copied) =
            (if needs_the_back { StoreMode::Set } else { StoreMode::Add }, Ok(()));
        for (at, item) in missing.into_iter().zip(self.back.get(&missing_keys, read)?) {
            // After one failure, the front is spared more tries that would each wait for it.
            copied = copied.and_then(|()| match &item {
                Some(_) if read.with_cas && read.touch.is_none() => Ok(()),
                Some(item) => self.copy(
                    &keys[at],
                    mode,
                    (&item.value, item.flags),
                    read.touch.or(item.expiry),
                ),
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

    fn store(&mut self, key: &Key, write: Write) -> Result<Outcome> {
        let Write { mode, value, flags, expiry } = write;
        match self.back.store(key, write) {
            Ok(Outcome::Stored) if !mode.joins() => self
                .copy(key, StoreMode::Set, (value, flags), Some(expiry))
                .map(|()| Outcome::Stored)
                .map_err(after_a_write),
            other => self.drop_copy_after(key, other),
        }
    }

    fn count(&mut self, key: &Key, delta: Delta) -> Result<Option<u64>> {
        let counted = self.back.count(key, delta);
        self.drop_copy_after(key, counted)
    }

    fn touch(&mut self, key: &Key, expiry: Expiry) -> Result<bool> {
        let touched = self.back.touch(key, expiry);
        self.drop_copy_after(key, touched)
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
