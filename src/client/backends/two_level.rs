//! One backend in front of another.

use std::slice::from_ref;
use std::sync::Arc;
use std::time::Duration;

use super::versions::{Seen, Versions};
use crate::client::contract::{Deleted, Deletion, Mark, drop_unless_dead};
use crate::client::error::Failures;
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
/// once the copy is gone, which [`TwoLevel::max_age`] bounds. While the back is down, computed values
/// are kept in the front.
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
    versions: Arc<Versions>,
    failures: Failures,
}

impl<F: Backend, B: Backend> TwoLevel<F, B> {
    /// A copy lasts as long as its original but at most a minute, or 5 s where the back does not
    /// tell how long that is.
    pub fn new(front: F, back: B) -> TwoLevel<F, B> {
        TwoLevel {
            front,
            back,
            max_age: None,
            versions: Arc::default(),
            failures: Failures::default(),
        }
    }

    /// No copy lasts longer than this, and one of unknown expiry lasts just this long.
    #[must_use]
    pub fn max_age(self, max_age: Duration) -> TwoLevel<F, B> {
        TwoLevel { max_age: Some(max_age), ..self }
    }

    /// When the copy of an item with this expiry is to end, which is before the item is stale.
    fn copy_expiry(&self, expiry: Option<Expiry>, stale_time: Duration) -> Expiry {
        let default = if expiry.is_some() { DEFAULT_MAX_AGE } else { UNKNOWN_EXPIRY_AGE };
        expiry.unwrap_or_default().earlier_by(stale_time).at_most(self.max_age.unwrap_or(default))
    }

    fn copy_of_write<'a>(&self, write: &Write<'a>, outcome: Option<&Outcome>) -> Change<'a> {
        if outcome != Some(&Outcome::Stored) || write.mode.joins() {
            return Change::Drop;
        }
        let expiry = self.copy_expiry(Some(write.expiry), write.stale_time);
        Change::Store(Write::new(StoreMode::Set, write.value, write.flags, expiry))
    }

    fn copy_of_read<'a>(&self, read: Read, item: Option<&'a Item>) -> Change<'a> {
        let copy = |item: &'a Item, mode, ends| {
            let expiry = self.copy_expiry(ends, read.stale_time);
            Change::Store(Write::new(mode, &item.value, item.flags, expiry))
        };
        match (item.filter(|item| item.mark != Mark::Placeholder), read.touch) {
            (Some(item), Some(expiry)) => copy(item, StoreMode::Set, Some(expiry)),
            // A plain read only adds, lest it overwrite what a writer has stored since.
            (Some(item), None) if !read.with_cas && !item.is_due(read.stale_time) => {
                copy(item, StoreMode::Add, item.expiry)
            }
            (None, touch) if read.with_cas || touch.is_some() => Change::Drop,
            _ => Change::None,
        }
    }

    fn read_copies(&mut self, keys: &[Key], read: Read) -> Result<Vec<Option<Item>>> {
        let mut copies = self.front.get(keys, Read { with_expiry: false, ..read })?;
        if read.with_expiry {
            // A copy's own end says nothing of how fresh its original is.
            copies.iter_mut().flatten().for_each(|copy| copy.expiry = None);
        }
        Ok(copies)
    }

    /// Brings the front in line with what the back has said since `seen`.
    fn follow<'a>(
        &mut self,
        seen: Seen,
        changes: impl IntoIterator<Item = (&'a Key, Change<'a>)>,
        cause: Cause,
    ) -> Result<()> {
        let best_effort = cause != Cause::Write;
        let mut turn = self.versions.take_turn(&seen);
        let (mut copies, mut outdated) = (Vec::new(), Vec::new());
        for (at, (key, change)) in changes.into_iter().enumerate() {
            match change {
                Change::Store(write) if turn.is_current(at) => {
                    copies.push((key, Write { best_effort, ..write }))
                }
                Change::Store(_) if cause == Cause::Read => {}
                Change::Store(_) | Change::Drop => outdated.push(key.clone()),
                Change::None => {}
            }
        }
        if cause != Cause::Read {
            turn.note_write();
        }
        let copied = match &copies[..] {
            [] => Ok(()),
            [(key, write)] => self.front.store(key, *write).map(drop),
            _ => self.front.store_many(&copies).map(drop),
        };
        let copied = copied.or_else(|error| {
            let Error::TooLarge = error else { return Err(error) };
            let replaced = copies.iter().filter(|(_, write)| write.mode == StoreMode::Set);
            outdated.extend(replaced.map(|&(key, _)| key.clone()));
            Ok(())
        });
        copied.and(match &outdated[..] {
            [] => Ok(()),
            _ if best_effort => drop_unless_dead(&mut self.front, &outdated),
            [key] => self.front.delete(key).map(drop),
            _ => self.front.delete_many(&outdated).map(drop),
        })
    }

    /// Only an outright write fails for want of a copy.
    fn follow_or_note<'a>(
        &mut self,
        seen: Seen,
        changes: impl IntoIterator<Item = (&'a Key, Change<'a>)>,
        cause: Cause,
    ) {
        if let Err(error) = self.follow(seen, changes, cause) {
            self.failures.push(error);
        }
    }

    /// Whatever the back says, even an error, the copies may be out of date afterwards.
    fn write_and_drop<T>(
        &mut self,
        keys: &[Key],
        write: impl FnOnce(&mut B) -> Result<T>,
    ) -> Result<T> {
        let (seen, result) = (self.versions.see(keys), write(&mut self.back));
        let changes = keys.iter().map(|key| (key, Change::Drop));
        after_a_write(result, self.follow(seen, changes, Cause::Write))
    }

    fn write_and_copy(
        &mut self,
        writes: &[(&Key, Write)],
        write: impl FnOnce(&mut B) -> Result<Vec<Outcome>>,
    ) -> Result<Vec<Outcome>> {
        let seen = self.versions.see(writes.iter().map(|write| write.0));
        let result = write(&mut self.back);
        let outcomes = result.as_deref().unwrap_or_default();
        let changes: Vec<_> = (writes.iter().enumerate())
            .map(|(at, (key, write))| (*key, self.copy_of_write(write, outcomes.get(at))))
            .collect();
        if writes.iter().all(|(_, write)| write.best_effort) {
            self.follow_or_note(seen, changes, Cause::BestEffortWrite);
            return result;
        }
        after_a_write(result, self.follow(seen, changes, Cause::Write))
    }
}

/// What is to happen to one key's copy.
enum Change<'a> {
    None,
    Store(Write<'a>),
    Drop,
}

/// What was done at the back.
#[derive(Clone, Copy, PartialEq)]
enum Cause {
    Read,
    BestEffortWrite,
    Write,
}

/// If only the front failed, the back has the write, so the caller must not take it as unsent.
fn after_a_write<T>(back: Result<T>, front: Result<()>) -> Result<T> {
    match (back, front) {
        (Ok(_), Err(Error::Unavailable { server, source })) => {
            Err(Error::uncertain(server, source))
        }
        (back, front) => back.and_then(|result| front.map(|()| result)),
    }
}

impl<F: Backend, B: Backend> Backend for TwoLevel<F, B> {
    fn get(&mut self, keys: &[Key], read: Read) -> Result<Vec<Option<Item>>> {
        let needs_the_back = read.with_cas || read.touch.is_some();
        let mut items =
            if needs_the_back { vec![None; keys.len()] } else { self.read_copies(keys, read)? };
        let missing: Vec<usize> = (0..keys.len()).filter(|&at| items[at].is_none()).collect();
        if missing.is_empty() {
            return Ok(items);
        }
        let missing_keys: Vec<Key> = missing.iter().map(|&at| keys[at].clone()).collect();
        let seen = self.versions.see(&missing_keys);
        let found = self.back.get(&missing_keys, read)?;
        let changes = found.iter().map(|item| self.copy_of_read(read, item.as_ref()));
        let changes: Vec<_> = missing_keys.iter().zip(changes).collect();
        match read.touch {
            Some(_) => self.follow(seen, changes, Cause::Write)?,
            None => self.follow_or_note(seen, changes, Cause::Read),
        }
        missing.into_iter().zip(found).for_each(|(at, item)| items[at] = item);
        Ok(items)
    }

    fn store(&mut self, key: &Key, write: Write) -> Result<Outcome> {
        Ok(self.write_and_copy(&[(key, write)], |back| Ok(vec![back.store(key, write)?]))?[0])
    }

    fn store_many(&mut self, writes: &[(&Key, Write)]) -> Result<Vec<Outcome>> {
        self.write_and_copy(writes, |back| back.store_many(writes))
    }

    fn count(&mut self, key: &Key, delta: Delta) -> Result<Option<u64>> {
        self.write_and_drop(from_ref(key), |back| back.count(key, delta))
    }

    fn touch(&mut self, key: &Key, expiry: Expiry) -> Result<bool> {
        self.write_and_drop(from_ref(key), |back| back.touch(key, expiry))
    }

    fn delete(&mut self, key: &Key) -> Result<bool> {
        self.write_and_drop(from_ref(key), |back| back.delete(key))
    }

    fn delete_many(&mut self, keys: &[Key]) -> Result<usize> {
        self.write_and_drop(keys, |back| back.delete_many(keys))
    }

    fn flush(&mut self, delay: Duration, stagger: Duration) -> Result<()> {
        let flushed = self.back.flush(delay, stagger);
        self.versions.note_write_of_all();
        self.front.flush(delay, stagger).and(flushed)
    }

    fn stats(&mut self) -> Vec<ServerStats> {
        self.front.stats().into_iter().chain(self.back.stats()).collect()
    }

    fn concurrent_handle(&self) -> Option<Box<dyn Backend>> {
        Some(Box::new(TwoLevel {
            front: self.front.concurrent_handle()?,
            back: self.back.concurrent_handle()?,
            max_age: self.max_age,
            versions: self.versions.clone(),
            failures: Failures::default(),
        }))
    }

    fn take_hidden_failures(&mut self) -> Vec<Error> {
        let (front, back) = (self.front.take_hidden_failures(), self.back.take_hidden_failures());
        front.into_iter().chain(back).chain(self.failures.take()).collect()
    }

    fn delete_and_find_leases(&mut self, deletion: Deletion) -> Deleted {
        let mut leased = Ok(Vec::new());
        let count = self.write_and_drop(deletion.keys, |back| {
            let count;
            (count, leased) = back.delete_and_find_leases(deletion);
            count
        });
        (count, leased)
    }

    fn front_level(&mut self) -> Option<(&mut dyn Backend, Duration)> {
        Some((&mut self.front, self.max_age.unwrap_or(DEFAULT_MAX_AGE)))
    }
}
