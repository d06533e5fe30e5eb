//! Locks that expire.

use std::time::{Duration, Instant};

use super::key::unique_id;
use super::{Client, Error, Key, Outcome, Result, StoreMode, Write};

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

/// A held lock. Dropping it releases it, also in a panic, but not in a child that a fork has copied
/// it to. If it was lost by then, that goes to [`Client::on_failure`].
///
/// It is an item, so a cache that evicts it or restarts frees it early.
#[derive(Debug)]
#[must_use = "dropping a lock releases it"]
pub struct Lock {
    client: Client,
    key: Key,
    /// Tells this holder from a later one. None once released.
    token: Option<String>,
    process: u32,
}

fn write_of(mode: StoreMode, token: &str, ttl: Duration) -> Write<'_> {
    Write { is_never_early: true, ..Write::new(mode, token.as_bytes(), 0, ttl.into()) }
}

impl Client {
    /// Takes the lock `name` for `ttl`, or returns none if someone holds it. The lock is the item
    /// `lock:NAME`, so it does not disturb a value with the same name.
    ///
    /// It lasts at least that long, and on a remote server up to 2 s longer.
    pub fn try_lock(&self, name: impl AsRef<[u8]>, ttl: Duration) -> Result<Option<Lock>> {
        if ttl.is_zero() {
            return Err(Error::Invalid("a lock needs a time to live".into()));
        }
        let (key, token) = (self.key([b"lock:", name.as_ref()].concat())?, unique_id());
        let write = write_of(StoreMode::Add, &token, ttl);
        let is_ours = match self.with_backend(|backend| backend.store(&key, write)) {
            // While the item is missing, the write may still be on its way.
            Err(doubt @ Error::Uncertain { .. }) => {
                self.read_before_a_write(&key).ok().flatten().ok_or(doubt)?.value
                    == token.as_bytes()
            }
            added => added? == Outcome::Stored,
        };
        let process = std::process::id();
        Ok(is_ours.then(|| Lock { client: self.clone(), key, token: Some(token), process }))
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

    /// Runs `work` under [`Client::lock`]. If the lock did not last to the end of that, the result
    /// is [`Error::LockLost`].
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
        let lock = self.lock(name, ttl, wait)?;
        let (start, result) = (Instant::now(), work());
        // If the cache cannot be asked, the time has to tell.
        let has_lasted = self.or_report(lock.unlock()).unwrap_or_else(|| start.elapsed() < ttl);
        if has_lasted { Ok(result) } else { Err(Error::LockLost) }
    }
}

impl Lock {
    /// Releases the lock. False if it had been lost, in which case a new holder keeps it.
    pub fn unlock(mut self) -> Result<bool> {
        self.release()
    }

    /// Makes the lock last `ttl` from now. False if it had been lost.
    pub fn extend(&self, ttl: Duration) -> Result<bool> {
        self.rewrite(ttl, StoreMode::Cas)
    }

    /// The text protocol has no conditional delete, but a CAS can make the item expire.
    fn release(&mut self) -> Result<bool> {
        let released = self.rewrite(Duration::ZERO, StoreMode::if_unchanged);
        self.token = None;
        released
    }

    fn rewrite(&self, ttl: Duration, mode: fn(u64) -> StoreMode) -> Result<bool> {
        let Some(token) = &self.token else { return Ok(false) };
        let item = self.client.read_before_a_write(&self.key)?;
        let Some(item) = item.filter(|item| item.value == token.as_bytes()) else {
            return Ok(false);
        };
        let write = write_of(mode(item.cas), token, ttl);
        Ok(self.client.with_backend(|backend| backend.store(&self.key, write))? == Outcome::Stored)
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if self.token.is_some() && self.process == std::process::id() {
            // If this fails, the lock expires.
            let released =
                self.release().and_then(|held| held.then_some(()).ok_or(Error::LockLost));
            self.client.or_report(released);
        }
    }
}
