//! The server's own store, in process.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use crate::client::contract::Mark;
use crate::client::{
    Backend, Delta, Error, Expiry, Item, Key, Outcome, Read, Result, ServerStats, Write, locked,
};
use crate::common::clock::Clock;
use crate::common::operation::Refusal;
use crate::common::time::{Deadline, TICK_MS};
use crate::limits::{MAX_MEMORY_BYTES, MIB};
use crate::store::{self, Count, Delete, Settings, Store};

/// The store's tick, and the millisecond that its clock is rounded down to.
const CLOCK_STEP: Duration = Duration::from_millis(TICK_MS + 1);

/// A cache in this process's memory, with the server's eviction and expiry.
pub struct Local {
    store: Arc<Mutex<Store>>,
    clock: Arc<Clock>,
}

impl std::fmt::Debug for Local {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("Local")
            .field("items", &locked(&self.store).census().items)
            .finish_non_exhaustive()
    }
}

impl Local {
    /// A cache of 1 MiB to 1 TiB, whose items may have up to 1 MiB or half of its size.
    pub fn new(memory_bytes: usize) -> Result<Local> {
        if !(MIB..=MAX_MEMORY_BYTES).contains(&memory_bytes) {
            return Err(Error::Invalid("a local cache needs 1 MiB to 1 TiB".into()));
        }
        let clock = Clock::start();
        let store = Store::new(Settings::with_memory(memory_bytes), clock.now());
        let store = store.map_err(|error| Error::Backend(error.into()))?;
        Ok(Local { store: Arc::new(Mutex::new(store)), clock: Arc::new(clock) })
    }

    /// There is no loop here, so each operation does a step of the upkeep.
    fn store_now(&self) -> MutexGuard<'_, Store> {
        let mut store = locked(&self.store);
        store.set_time(self.clock.now());
        store.maintain();
        store
    }
}

fn deadline(store: &Store, expiry: Expiry) -> Deadline {
    let millis =
        |left: Duration| left.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u64::MAX);
    expiry.remaining().map_or(Deadline::NEVER, |left| store.now().after_ms(millis(left)))
}

fn outcome(refusal: Refusal) -> Result<Outcome> {
    match refusal {
        Refusal::NotStored => Ok(Outcome::NotStored),
        Refusal::Exists => Ok(Outcome::Changed),
        Refusal::NotFound => Ok(Outcome::NotFound),
        Refusal::NotNumeric => Err(Error::NotNumeric),
        Refusal::TooLarge | Refusal::OutOfMemory => Err(Error::TooLarge),
    }
}

impl Backend for Local {
    fn get(&mut self, keys: &[Key], read: Read) -> Result<Vec<Option<Item>>> {
        let store = &mut *self.store_now();
        let new_deadline = read.touch.map(|expiry| deadline(store, expiry));
        let get = |key: &Key| {
            let handle = store.get(store.key(key.as_bytes()), new_deadline)?;
            let item = store.item(handle);
            let left = item.deadline().remaining_ms(store.now()).map(Duration::from_millis);
            let expiry = Some(left.map_or(Expiry::Never, Expiry::After));
            Some(Item {
                value: item.value().to_vec(),
                flags: item.flags(),
                cas: item.cas(),
                expiry,
                mark: Mark::None,
            })
        };
        Ok(keys.iter().map(get).collect())
    }

    fn store(&mut self, key: &Key, write: Write) -> Result<Outcome> {
        let Write { mode, value, flags, .. } = write;
        let expiry = write.expiry_by_steps_of(CLOCK_STEP);
        let (store, (mode, if_cas)) = (&mut *self.store_now(), mode.split());
        let write =
            store::Write { if_cas, ..store::Write::new(mode, flags, deadline(store, expiry)) };
        store
            .write(store.key(key.as_bytes()), value, &write)
            .map_or_else(outcome, |_| Ok(Outcome::Stored))
    }

    fn count(&mut self, key: &Key, delta: Delta) -> Result<Option<u64>> {
        let store = &mut *self.store_now();
        let count = match delta {
            Delta::Increment(delta) => Count { delta, ..Count::default() },
            Delta::Decrement(delta) => Count { delta, decrements: true, ..Count::default() },
        };
        match store.count(store.key(key.as_bytes()), &count) {
            Ok(counted) => Ok(Some(counted.number)),
            Err(refusal) => outcome(refusal).map(|_| None),
        }
    }

    fn touch(&mut self, key: &Key, expiry: Expiry) -> Result<bool> {
        let store = &mut *self.store_now();
        Ok(store.get(store.key(key.as_bytes()), Some(deadline(store, expiry))).is_some())
    }

    fn delete(&mut self, key: &Key) -> Result<bool> {
        let store = &mut *self.store_now();
        Ok(store.delete(store.key(key.as_bytes()), &Delete::default()).is_ok())
    }

    fn flush(&mut self, delay: Duration, _stagger: Duration) -> Result<()> {
        let store = &mut *self.store_now();
        store.flush(deadline(store, delay.into()));
        Ok(())
    }

    fn stats(&mut self) -> Vec<ServerStats> {
        let store = &mut *self.store_now();
        let stats = [
            ("curr_items", store.census().items as u64),
            ("bytes", store.census().bytes as u64),
            ("limit_maxbytes", store.settings().memory_bytes as u64),
            ("get_hits", store.events().total(|class| class.get_hits)),
            ("get_misses", store.events().get_misses),
            ("evictions", store.events().total(|class| class.evicted)),
        ];
        vec![ServerStats::new(
            "local",
            Ok(stats.map(|(name, count)| (name.into(), count.to_string())).into()),
        )]
    }

    fn concurrent_handle(&self) -> Option<Box<dyn Backend>> {
        Some(Box::new(Local { store: self.store.clone(), clock: self.clock.clone() }))
    }
}
