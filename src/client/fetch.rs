//! A value that only one caller computes, however many miss it.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use super::backend::{Ending, Grant, Lease, Terms};
use super::lock::Backoff;
use super::{
    Client, Error, Expiry, FromValue, Item, Key, Outcome, Read, Result, StoreMode, ToValue, lease,
};

/// memcached's clock moves in whole seconds, so an item may end that much early.
const CLOCK_STEP: Duration = Duration::from_secs(1);

/// Ends a lease when it is dropped, so also when the computation fails or panics.
struct Held<'a> {
    client: &'a Client,
    key: &'a Key,
    grant: Grant,
    ending: Ending,
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        let Held { client, key, ref grant, ending } = *self;
        client.or_report(client.with_backend(|backend| lease::end(backend, key, grant, ending)));
    }
}

impl Client {
    /// How long [`Client::fetch`] gives a caller to compute a value before another takes over. A
    /// value that takes longer may not be stored. The default is 10 s.
    #[must_use]
    pub fn lease_time(&self, lease_time: Duration) -> Client {
        Client { terms: Terms { lease_time, ..self.terms }, ..self.clone() }
    }

    /// Makes [`Client::fetch`] keep a value this long past its expiry. In that time, one caller
    /// computes a new value and the others get the old one at once.
    #[must_use]
    pub fn serving_stale(&self, stale_time: Duration) -> Client {
        Client { terms: Terms { stale_time, ..self.terms }, ..self.clone() }
    }

    /// The cached value, or else a computed one. Of all the threads and processes that miss it, one
    /// computes it and the others wait. If that one panics, or dies, another takes over.
    ///
    /// A computed value is returned even if it cannot be stored. While it is first computed, other
    /// clients' plain reads of the key may see an empty value.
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
    /// goes to this caller alone. The next caller then tries at once.
    pub fn try_fetch<V: FromValue + ToValue, E>(
        &self,
        key: impl AsRef<[u8]>,
        compute: impl FnOnce() -> Result<V, E>,
    ) -> Result<Result<V, E>> {
        let key = &self.key(key)?;
        let lease_time = self.terms.lease_time.saturating_add(CLOCK_STEP);
        let terms = Terms { lease_time, ..self.terms };
        // Long enough for one holder to die and the next to finish.
        let (start, patience, mut backoff) =
            (Instant::now(), lease_time.saturating_mul(2), Backoff::default());
        loop {
            let mode = match self.with_backend(|backend| lease::acquire(backend, key, terms))? {
                Lease::Fresh(item) | Lease::Stale(item) => {
                    let mode = StoreMode::if_unchanged(item.cas);
                    if let Some(value) = self.open(key, item)? {
                        return Ok(Ok(value));
                    }
                    // No lease is given while it is there.
                    let remover = self.best_effort().expiring(Duration::ZERO);
                    if self.or_report(remover.write(mode, key, b"")).is_none() {
                        return Ok(compute());
                    }
                    mode
                }
                Lease::Won(grant) => {
                    let won_at = Instant::now();
                    let mut held = Held { client: self, key, grant, ending: Ending::GivenUp };
                    return Ok(compute().inspect(|value| {
                        held.ending = self.fill(key, held.grant.mode, value);
                        if held.ending == Ending::GivenUp
                            && won_at.elapsed() > self.terms.lease_time
                        {
                            self.report(&Error::Invalid(
                                "a computation outlasted its lease".into(),
                            ));
                        }
                    }));
                }
                Lease::Taken(mode) => mode,
                Lease::Failed(error) => {
                    self.report(&error);
                    return Ok(compute());
                }
            };
            let Some(left) = patience.checked_sub(start.elapsed()) else {
                self.report(&Error::Contended);
                return Ok(compute().inspect(|value| _ = self.fill(key, mode, value)));
            };
            backoff.pause(left);
        }
    }

    /// None if the item lacks a part, or is no `V`.
    fn open<V: FromValue>(&self, key: &Key, item: Item) -> Result<Option<V>> {
        let mut items = [Some(item)];
        self.join_split_values(&mut items, Read::default())?;
        let [item] = items;
        Ok(item.and_then(|item| self.decode(key, item)).map(|item| item.value))
    }

    fn fill(&self, key: &Key, mode: StoreMode, value: &impl ToValue) -> Ending {
        let expiry = match self.expiry.remaining() {
            Some(Duration::ZERO) => Expiry::After(Duration::ZERO),
            _ => self.expiry.later_by(self.terms.stale_time),
        };
        let writer = self.best_effort().expiring(expiry);
        match self.or_report(value.to_value().and_then(|value| writer.write(mode, key, &value))) {
            Some(Outcome::Stored) => Ending::Stored,
            _ => Ending::GivenUp,
        }
    }
}
