//! Locks that expire.

use std::time::{Duration, Instant};

use super::key::unique_id;
use super::{Client, Error, Expiry, Key, Outcome, Result, StoreMode, Write};

const MAX_PAUSE: Duration = Duration::from_millis(100);

/// Pauses that grow, and differ so that waiters do not move in step.
#[derive(Default)]
pub(super) struct Backoff(Duration);

impl Backoff {
    pub fn pause(&mut self, at_most: Duration) {
        self.0 = (2 * self.0).clamp(Duration::from_millis(1), MAX_PAUSE);
        std::thread::sleep(self.0.mul_f64(0.5 + fastrand::f64() / 2.0).min(at_most));
    }
}

/// A held lock. Dropping it releases it, also in a panic.
///
/// It is an item, so a cache that evicts it or restarts frees it early.
#[derive(Debug)]
#[must_use = "dropping a lock releases it"]
pub struct Lock {
    client: Client,
    key: Key,
    /// Tells this holder from a later one. None once released.
    token: Option<String>,
}

impl Client {
    /// Takes the lock `name` for at most `ttl`, or returns none if someone holds it. The lock is
    /// the item `lock:NAME`, so it does not disturb a value with the same name.
    pub fn try_lock(&self, name: impl AsRef<[u8]>, ttl: Duration) -> Result<Option<Lock>> {
        if ttl.is_zero() {
            return Err(Error::Invalid("a lock needs a time to live".into()));
        }
        let (key, token) = (self.key([b"lock:", name.as_ref()].concat())?, unique_id());
        let write = Write::new(StoreMode::Add, token.as_bytes(), 0, ttl.into());
        let added = self.with_backend(|backend| backend.store(&key, write));
        let is_ours = match added {
            Err(Error::Uncertain { .. }) => self.cas_if_held(&key, &token)?.is_some(),
            added => added? == Outcome::Stored,
        };
        Ok(is_ours.then(|| Lock { client: self.clone(), key, token: Some(token) }))
    }

    /// Like [`Client::try_lock`], but tries for as long as `wait`, and then fails with
    /// [`Error::Contended`].
    pub fn lock(&self, name: impl AsRef<[u8]>, ttl: Duration, wait: Duration) -> Result<Lock> {
        let (start, mut backoff) = (Instant::now(), Backoff::default());
        loop {
            if let Some(lock) = self.try_lock(&name, ttl)? {
                return Ok(lock);
            }
            backoff.pause(wait.checked_sub(start.elapsed()).ok_or(Error::Contended)?);
        }
    }

    /// Runs `work` under [`Client::lock`].
    ///
    /// ```
    /// # use std::time::Duration;
    /// # let cache = ebbcache::client::Client::new(ebbcache::client::Local::new(8 << 20)?);
    /// let (ttl, wait) = (Duration::from_secs(30), Duration::from_secs(5));
    /// let is_free = cache.with_lock("report", ttl, wait, || cache.try_lock("report", ttl))??;
    /// assert!(is_free.is_none());
    /// # Ok::<(), ebbcache::client::Error>(())
    /// ```
    pub fn with_lock<T>(
        &self,
        name: impl AsRef<[u8]>,
        ttl: Duration,
        wait: Duration,
        work: impl FnOnce() -> T,
    ) -> Result<T> {
        let _lock = self.lock(name, ttl, wait)?;
        Ok(work())
    }

    fn cas_if_held(&self, key: &Key, token: &str) -> Result<Option<u64>> {
        let item = self.read_before_a_write(key)?;
        Ok(item.filter(|item| item.value == token.as_bytes()).map(|item| item.cas))
    }
}

impl Lock {
    /// Releases the lock. False if it had been lost, in which case a new holder keeps it.
    pub fn unlock(mut self) -> Result<bool> {
        self.release()
    }

    /// Makes the lock last `ttl` from now. False if it had been lost.
    pub fn extend(&self, ttl: Duration) -> Result<bool> {
        let Some(token) = &self.token else { return Ok(false) };
        let Some(cas) = self.client.cas_if_held(&self.key, token)? else { return Ok(false) };
        let write = Write::new(StoreMode::Cas(cas), token.as_bytes(), 0, Expiry::After(ttl));
        Ok(self.client.with_backend(|backend| backend.store(&self.key, write))? == Outcome::Stored)
    }

    /// The text protocol has no conditional delete, but a CAS can make the item expire.
    fn release(&mut self) -> Result<bool> {
        let released = self.extend(Duration::ZERO);
        self.token = None;
        released
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        // If this fails, the lock expires.
        let released = self.release();
        self.client.or_report(released);
    }
}
