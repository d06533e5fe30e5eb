//! A value that only one caller computes, however many miss it.

use std::convert::Infallible;
use std::slice::from_ref;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::contract::Mark;
use super::lease::{Claimant, Lease};
use super::lock::Backoff;
use super::renewal::Renewal;
use super::{Client, Error, FromValue, Item, Key, Outcome, Read, Result, StoreMode, ToValue};

/// A small part of the least time that a lease lasts.
const RENEWAL_PAUSE: Duration = Duration::from_millis(400);
/// More than it takes the others to find that a holder is overdue.
const HANDOVER: Duration = Duration::from_secs(1);

/// How a caller's wait has ended.
enum Turn<V> {
    Cached(V),
    /// The mode stores a value only if the key is as it was.
    Leased(Lease, StoreMode),
    Unleased(Error),
}

/// Gives a lease up when it is dropped, so also when the computation fails or panics.
struct Computation<'a> {
    client: &'a Client,
    lease: Arc<Lease>,
    _renewal: Option<Renewal>,
    has_a_value: bool,
}

impl Drop for Computation<'_> {
    fn drop(&mut self) {
        if !self.has_a_value {
            self.client.or_report(self.lease.give_up());
        }
    }
}

impl Client {
    /// How long the callers of [`Client::fetch`] wait for this client's computation before one of
    /// them starts its own. The first to finish is stored. The default is 10 s.
    #[must_use]
    pub fn lease_time(&self, lease_time: Duration) -> Client {
        Client { lease_time, ..self.clone() }
    }

    /// Keeps what this client stores or touches this long past its expiry. In that time, one caller
    /// of [`Client::fetch`] computes a new value and the others get the old one at once.
    #[must_use]
    pub fn serving_stale(&self, stale_time: Duration) -> Client {
        Client { stale_time, ..self.clone() }
    }

    /// The cached value, or else a computed one. Of all the threads and processes that miss it, one
    /// computes it and the others wait. If that one dies, another takes over.
    ///
    /// A computed value is returned even if it cannot be stored. It is not stored if the key is
    /// written or deleted meanwhile. While `compute` runs, a second thread renews its lease.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # let server = ebbcache::TestServer::start()?;
    /// # let cache = ebbcache::client::Client::connect(&server.address().to_string())?;
    /// let pages = cache.expiring(Duration::from_secs(60)).serving_stale(Duration::from_secs(600));
    /// assert_eq!(pages.fetch("home", || "rendered".to_owned())?, "rendered");
    /// assert_eq!(pages.fetch::<String>("home", || unreachable!())?, "rendered");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn fetch<V: FromValue + ToValue>(
        &self,
        key: impl AsRef<[u8]>,
        compute: impl FnOnce() -> V,
    ) -> Result<V> {
        let Ok(value) = self.try_fetch(key, || Ok::<_, Infallible>(compute()))?;
        Ok(value)
    }

    /// Like [`Client::fetch`], for a computation that can fail. Its error is the inner one, and
    /// goes to this caller alone. The callers that waited for it then all try at once.
    pub fn try_fetch<V: FromValue + ToValue, E>(
        &self,
        key: impl AsRef<[u8]>,
        compute: impl FnOnce() -> Result<V, E>,
    ) -> Result<Result<V, E>> {
        self.fetch_key(&self.key(key)?, compute)
    }

    fn fetch_key<V: FromValue + ToValue, E>(
        &self,
        key: &Key,
        compute: impl FnOnce() -> Result<V, E>,
    ) -> Result<Result<V, E>> {
        match self.wait_for_turn(key)? {
            Turn::Cached(value) => Ok(Ok(value)),
            Turn::Leased(lease, mode) => Ok(self.best_effort().compute(key, lease, mode, compute)),
            // Nothing would tell of a delete meanwhile, so this level does not get the value.
            Turn::Unleased(error) => {
                self.report(&error);
                match self.front().filter(|_| error.is_an_outage()) {
                    Some(front) => front.fetch_key(key, compute),
                    None => Ok(compute()),
                }
            }
        }
    }

    fn wait_for_turn<V: FromValue>(&self, key: &Key) -> Result<Turn<V>> {
        // Long enough for one holder to hang and the next to finish.
        let patience = self.lease_time.saturating_add(HANDOVER).saturating_mul(2);
        let (start, mut backoff, mut claimant) = (Instant::now(), Backoff::default(), None);
        loop {
            let left = patience.saturating_sub(start.elapsed());
            let item = self.look(key, Read::default())?;
            let (is_due, is_reserved) = (self.is_due(&item), is_placeholder(&item));
            let old =
                self.whole(key, item, Read::default())?.and_then(|it| V::from_value(it.value));
            let stale = match old {
                Some(value) if !is_due => return Ok(Turn::Cached(value)),
                old => old.filter(|_| !self.stale_time.is_zero()),
            };
            if left.is_zero() || !is_reserved {
                let claimant = claimant.get_or_insert_with(|| Claimant::new(self, key));
                let turn = claimant.claim(left.is_zero()).and_then(|lease| {
                    lease.map_or(Ok(None), |lease| self.confirm(key, lease, left.is_zero()))
                });
                match (turn, stale) {
                    (Ok(Some(turn)), _) => return Ok(turn),
                    (Ok(None), Some(value)) => return Ok(Turn::Cached(value)),
                    (Ok(None), None) if left.is_zero() => {
                        return Ok(Turn::Unleased(Error::Contended));
                    }
                    (Ok(None), None) => {}
                    (Err(error), _) => return Ok(Turn::Unleased(error)),
                }
            }
            backoff.pause(left);
        }
    }

    /// The last holder may have stored its value and left since the key was looked at. None if
    /// there is another's computation to wait for after all.
    fn confirm<V: FromValue>(
        &self,
        key: &Key,
        lease: Lease,
        insists: bool,
    ) -> Result<Option<Turn<V>>> {
        let read = self.best_effort().before_a_write();
        let item = self.look(key, read).inspect_err(|error| {
            // A server that has answered can take the lease back, so that nobody waits it out.
            if matches!(error, Error::Server(_)) {
                self.or_report(lease.withdraw());
            }
        })?;
        if is_placeholder(&item) && !insists {
            return lease.withdraw().map(|()| None);
        }
        let mode = item.as_ref().map_or(StoreMode::Add, |item| StoreMode::if_unchanged(item.cas));
        let fresh = if self.is_due(&item) { None } else { self.whole(key, item, Read::default())? };
        if let Some(item) = fresh.and_then(|item| self.decode(key, item)) {
            self.or_report(lease.withdraw());
            return Ok(Some(Turn::Cached(item.value)));
        }
        if insists {
            self.report(&Error::Contended);
        }
        Ok(Some(Turn::Leased(lease, mode)))
    }

    /// The item as it is stored, with its expiry if that can be had.
    fn look(&self, key: &Key, read: Read) -> Result<Option<Item>> {
        let read = Read { with_expiry: true, stale_time: self.stale_time, ..read };
        Ok(self.with_backend(|backend| backend.get(from_ref(key), read))?.pop().flatten())
    }

    fn is_due(&self, item: &Option<Item>) -> bool {
        item.as_ref().is_some_and(|item| item.is_due(self.stale_time))
    }

    fn compute<V: ToValue, E>(
        &self,
        key: &Key,
        lease: Lease,
        mode: StoreMode,
        compute: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E> {
        let lease = Arc::new(lease);
        let _renewal = self.or_report(self.keep_renewing(key, &lease, mode));
        let mut computation = Computation { client: self, lease, _renewal, has_a_value: false };
        let value = compute()?;
        if let Some(bytes) = self.or_report(value.to_value()).filter(|_| !self.expiry.has_passed())
        {
            computation.has_a_value = true;
            self.or_report(self.fill(key, &computation.lease, mode, &bytes));
        }
        Ok(value)
    }

    fn keep_renewing(&self, key: &Key, lease: &Arc<Lease>, mode: StoreMode) -> Result<Renewal> {
        let (client, key, lease, start) =
            (self.clone(), key.clone(), lease.clone(), Instant::now());
        let renew = move || {
            // An add would not notice a write that has expired or been evicted by then.
            if mode == StoreMode::Add && client.read_before_a_write(&key)?.is_some() {
                lease.withdraw()?;
            }
            lease.renew(start.elapsed() >= client.lease_time)
        };
        // A failure that lasts is reported when the value is to be stored.
        Renewal::start(RENEWAL_PAUSE, move || renew().unwrap_or(true))
            .map_err(|error| Error::Backend(format!("cannot renew a lease: {error}").into()))
    }

    fn fill(&self, key: &Key, lease: &Lease, mode: StoreMode, value: &[u8]) -> Result<()> {
        if !lease.begin_storing()? {
            return Ok(());
        }
        match self.write(mode, key, value) {
            Ok(Outcome::Stored) if !lease.end_storing()? => self.take_back(key, value),
            Ok(Outcome::Stored) => Ok(()),
            Ok(_) => lease.end_storing().map(drop),
            // The write may yet arrive, so a delete must go on waiting until the lease expires.
            Err(error @ (Error::Unavailable { .. } | Error::Uncertain { .. })) => Err(error),
            Err(error) => {
                self.or_report(lease.give_up_storing());
                Err(error)
            }
        }
    }

    /// For a value whose lease was removed while it was on its way, as a flush does.
    fn take_back(&self, key: &Key, value: &[u8]) -> Result<()> {
        let stored = self.whole(key, self.read_before_a_write(key)?, self.before_a_write())?;
        stored.filter(|item| item.value == value).map_or(Ok(()), |item| {
            let mode = StoreMode::if_unchanged(item.cas);
            self.expiring(Duration::ZERO).write(mode, key, b"").map(drop)
        })
    }
}

fn is_placeholder(item: &Option<Item>) -> bool {
    item.as_ref().is_some_and(|item| item.mark == Mark::Placeholder)
}
