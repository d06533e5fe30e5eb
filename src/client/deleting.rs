//! Deletes, which also cancel what is being computed for their keys.

use std::slice::from_ref;

use super::contract::{Deletion, one_by_one};
use super::{Client, Error, Key, Result};

impl Client {
    /// False if the key is missing. A value that [`Client::fetch`] is computing for it is not stored.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        let key = self.key(key)?;
        let parts = self.parts_of(from_ref(&key))?;
        let count = self.delete_keys(from_ref(&key), false)?;
        self.delete_parts(&parts);
        Ok(count > 0)
    }

    /// Deletes many keys in one round trip, to all servers at once, and says how many were there.
    /// Errors are as for [`Client::set_many`].
    pub fn delete_many<K: AsRef<[u8]>>(&self, keys: impl IntoIterator<Item = K>) -> Result<usize> {
        let keys = keys.into_iter().map(|key| self.key(key)).collect::<Result<Vec<_>>>()?;
        let parts = self.parts_of(&keys);
        let count = self.after(&parts).delete_keys(&keys, true)?;
        self.delete_parts(&self.or_report(parts).unwrap_or_default());
        Ok(count)
    }

    fn delete_keys(&self, keys: &[Key], is_batch: bool) -> Result<usize> {
        self.front().iter().for_each(|front| front.best_effort().cancel_any_leases(keys));
        let leases: Vec<_> = keys.iter().map(|key| self.lease_key(key)).collect();
        let deletion =
            Deletion { keys, leases: &leases, is_batch, best_effort: self.is_best_effort };
        let (count, leased) = self.with_backend(|backend| backend.delete_and_find_leases(deletion));
        let cancelled = match leased {
            Ok(leased) => self.cancel_and_delete(leased.into_iter().map(|at| &keys[at])),
            Err(error) => Err(error),
        };
        let count = count?;
        match cancelled {
            // A proxy may have the lease on a dead backend, where its holder has lost it too.
            Err(error @ Error::Server(_)) => self.report(&error),
            cancelled => cancelled?,
        }
        Ok(count)
    }

    /// A holder may have stored its value since the first delete.
    fn cancel_and_delete<'a>(&self, keys: impl Iterator<Item = &'a Key>) -> Result<()> {
        let each = |key| {
            self.cancel_lease(key)?;
            self.with_backend(|backend| backend.delete(key))
        };
        one_by_one(keys, each).map(drop)
    }
}
