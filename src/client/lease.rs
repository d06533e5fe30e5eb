//! The right to compute a value, on any backend. One without leases of its own gets them from a
//! second item, which only one caller can add.

use std::time::Duration;

use md5::{Digest, Md5};

use super::backend::{Ending, Grant, Lease, Terms};
use super::key::unique_id;
use super::{Backend, Item, Key, Outcome, Read, Result, StoreMode, Write};

pub fn acquire(backend: &mut dyn Backend, key: &Key, terms: Terms) -> Result<Lease> {
    if let Some(lease) = backend.native_lease(key, terms)? {
        return Ok(lease);
    }
    let old = match read(backend, key)? {
        Some(item) if is_fresh(&item, terms) => return Ok(Lease::Fresh(item)),
        old => old,
    };
    // Hashed, as the key may have no room left for a prefix.
    let side_key = Key::new(format!("lease:{:x}", Md5::digest(key.as_bytes())))?;
    let token = unique_id();
    match store(backend, &side_key, StoreMode::Add, &token, terms.lease_time) {
        Ok(Outcome::Stored) => {}
        Ok(_) => return Ok(old.map_or(Lease::Taken(StoreMode::Add), Lease::Stale)),
        Err(error) => return Ok(Lease::Failed(error)),
    }
    // The last holder may have stored its value and left since the first read.
    match read(backend, key) {
        Ok(Some(item)) if is_fresh(&item, terms) => {
            Ok(release(backend, &side_key, &token)
                .map_or_else(Lease::Failed, |()| Lease::Fresh(item)))
        }
        Ok(old) => {
            let mode = old.map_or(StoreMode::Add, |item| StoreMode::if_unchanged(item.cas));
            Ok(Lease::Won(Grant { mode, stale_until: None, side_key: Some((side_key, token)) }))
        }
        Err(error) => Ok(Lease::Failed(error)),
    }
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

fn is_fresh(item: &Item, terms: Terms) -> bool {
    item.expiry.and_then(|expiry| expiry.remaining()).is_none_or(|left| left >= terms.stale_time)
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
