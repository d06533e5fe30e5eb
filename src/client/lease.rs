//! The right to compute a value, on any backend. For a refresh, and on a backend without leases of
//! its own, it is a second item, which only one caller can add.

use std::time::Duration;

use md5::{Digest, Md5};

use super::backend::{Ending, Grant, Lease, Terms};
use super::key::unique_id;
use super::{Backend, Item, Key, Outcome, Read, Result, StoreMode, Write};

const SIDE_KEY_PREFIX: &str = "ebbcache-lease:";

pub fn acquire(backend: &mut dyn Backend, key: &Key, terms: Terms) -> Result<Lease> {
    let old = match look(backend, key, terms)? {
        Some(Lease::Stale(item)) => Some(item),
        Some(lease) => return Ok(lease),
        None => None,
    };
    Ok(claim(backend, key, old, terms).unwrap_or_else(Lease::Failed))
}

/// None for a miss that the backend has no lease for.
pub fn look(backend: &mut dyn Backend, key: &Key, terms: Terms) -> Result<Option<Lease>> {
    if let Some(lease) = backend.native_lease(key, terms)? {
        return Ok(Some(lease));
    }
    let judge = |item| if terms.is_due(&item) { Lease::Stale(item) } else { Lease::Fresh(item) };
    Ok(read(backend, key)?.map(judge))
}

fn claim(backend: &mut dyn Backend, key: &Key, old: Option<Item>, terms: Terms) -> Result<Lease> {
    let mode = old.as_ref().map_or(StoreMode::Add, |item| StoreMode::if_unchanged(item.cas));
    let by_digest = || Key::new(format!("{SIDE_KEY_PREFIX}{:x}", Md5::digest(key.as_bytes())));
    let (side_key, token) = (key.neighbour(SIDE_KEY_PREFIX).or_else(|_| by_digest())?, unique_id());
    if store(backend, &side_key, StoreMode::Add, &token, terms.lease_time)? != Outcome::Stored {
        let served = old.filter(|_| !terms.stale_time.is_zero());
        return Ok(served.map_or(Lease::Taken(mode), Lease::Stale));
    }
    // The last holder may have stored its value and left since the first read.
    let version = |item: Item| (item.cas, item.value);
    if read(backend, key)?.map(version) != old.map(version) {
        return release(backend, &side_key, &token).map(|()| Lease::Taken(mode));
    }
    Ok(Lease::Won(Grant { mode, side_key: Some((side_key, token)) }))
}

pub fn end(backend: &mut dyn Backend, key: &Key, grant: &Grant, ending: Ending) -> Result<()> {
    let ended = backend.end_native_lease(key, grant, ending);
    grant.side_key.iter().try_for_each(|(key, token)| release(backend, key, token)).and(ended)
}

fn release(backend: &mut dyn Backend, side_key: &Key, token: &str) -> Result<()> {
    let ours = read(backend, side_key)?.filter(|item| item.value == token.as_bytes());
    ours.into_iter().try_for_each(|item| {
        store(backend, side_key, StoreMode::if_unchanged(item.cas), "", Duration::ZERO).map(drop)
    })
}

fn read(backend: &mut dyn Backend, key: &Key) -> Result<Option<Item>> {
    let read = Read { with_cas: true, best_effort: true, ..Read::default() };
    Ok(backend.get(std::slice::from_ref(key), read)?.pop().flatten())
}

fn store(
    backend: &mut dyn Backend,
    key: &Key,
    mode: StoreMode,
    value: &str,
    life: Duration,
) -> Result<Outcome> {
    let write = Write::new(mode, value.as_bytes(), 0, life.into());
    backend.store(key, Write { best_effort: true, ..write })
}
