//! Large values in parts, laid out as the Ruby `memcache` gem does it: parts under `ID:0`, `ID:1`
//! and so on, and a flagged head that holds `ID:COUNT`. Every write has a new ID, so a reader
//! never mixes the parts of two.

use std::slice::from_ref;
use std::time::Duration;

use super::contract::{Mark, drop_unless_dead};
use super::key::unique_id;
use super::{Client, Error, Expiry, Item, Key, Outcome, Read, Result, StoreMode, Write};

pub const PART_BYTES: usize = 1_000_000;
pub const HEAD_FLAG: u32 = 0x4000_0000;
/// Bounds what a damaged head can make a reader ask for.
const MAX_PARTS: usize = 4096;
/// Ours have this many hex digits, and the gem's have 40.
const LEAST_ID_DIGITS: usize = 32;

/// A large value on its way to be stored.
struct Split<'a> {
    value: &'a [u8],
    head: String,
    parts: Vec<Key>,
}

fn just_after(expiry: Expiry) -> Expiry {
    expiry.later_by(Duration::from_secs(1))
}

impl Client {
    pub(super) fn read(&self, keys: &[Key], read: Read) -> Result<Vec<Option<Item>>> {
        let read = Read { stale_time: self.stale_time, ..read };
        let mut items = self.with_backend(|backend| backend.get(keys, read))?;
        self.make_whole(keys, &mut items, read)?;
        Ok(items)
    }

    /// What a reader gets for an item as it is stored.
    pub(super) fn whole(&self, key: &Key, item: Option<Item>, read: Read) -> Result<Option<Item>> {
        let mut items = [item];
        self.make_whole(from_ref(key), &mut items, read)?;
        Ok(items[0].take())
    }

    /// The item as it is stored. With a CAS token, a two-level cache reads the level that counts.
    pub(super) fn read_before_a_write(&self, key: &Key) -> Result<Option<Item>> {
        let (keys, read) = (from_ref(key), self.before_a_write());
        Ok(self.with_backend(|backend| backend.get(keys, read))?.pop().flatten())
    }

    pub(super) fn before_a_write(&self) -> Read {
        Read { with_cas: true, strict: true, best_effort: self.is_best_effort, ..Read::default() }
    }

    /// Replaces each head with its whole value or a miss, and each placeholder with a miss.
    fn make_whole(&self, keys: &[Key], items: &mut [Option<Item>], read: Read) -> Result<()> {
        let mut heads = Vec::new();
        for (key, slot) in keys.iter().zip(items) {
            slot.take_if(|item| item.mark == Mark::Placeholder);
            if let Some(head) = slot.take_if(|item| self.is_head(item)) {
                heads.push((key, slot, self.part_keys(&self.prefix, &head), head));
            }
        }
        if heads.is_empty() {
            return Ok(());
        }
        let read = Read { with_cas: false, touch: read.touch.map(just_after), ..read };
        let get = |keys: &[Key]| self.with_backend(|backend| backend.get(keys, read));
        let all_parts: Vec<_> = heads.iter().flat_map(|head| head.2.clone()).collect();
        let mut found = get(&all_parts)?.into_iter();
        for (key, slot, part_keys, head) in heads {
            let mut parts: Vec<_> = found.by_ref().take(part_keys.len()).collect();
            // Its writer may have taken more or less of the key for the namespace.
            for prefix in namespaces(key).filter(|prefix| **prefix != *self.prefix) {
                if parts.is_empty() || parts.iter().any(Option::is_some) {
                    break;
                }
                parts = get(&self.part_keys(prefix, &head))?;
            }
            *slot = join(parts).map(|value| Item { value, flags: head.flags & !HEAD_FLAG, ..head });
        }
        Ok(())
    }

    pub(super) fn write(&self, mode: StoreMode, key: &Key, value: &[u8]) -> Result<Outcome> {
        let store = |write| self.with_backend(|backend| backend.store(key, write));
        if !self.splits_values {
            return store(self.write_of(mode, value));
        }
        self.check_flags()?;
        let old_parts = self.parts_of(from_ref(key))?;
        if mode.joins() && !old_parts.is_empty() {
            return Err(Error::Invalid("nothing can be added to a split value".into()));
        }
        let (outcome, new_parts) = if value.len() <= PART_BYTES || mode.joins() {
            (store(self.write_of(mode, value))?, Vec::new())
        } else {
            let split = self.split(value)?;
            self.store_parts(&split, false)?;
            (store(self.write_of_head(mode, &split))?, split.parts.clone())
        };
        self.delete_parts(if outcome == Outcome::Stored { &old_parts } else { &new_parts });
        Ok(outcome)
    }

    /// Sets every value that it can, and returns the first error.
    pub(super) fn write_many(&self, entries: &[(&Key, &[u8])]) -> Result<Vec<Outcome>> {
        if self.splits_values {
            self.check_flags()?;
        }
        let is_large = |value: &[u8]| self.splits_values && value.len() > PART_BYTES;
        let (large, small): (Vec<_>, Vec<_>) = entries.iter().partition(|entry| is_large(entry.1));
        let (mut splits, mut unstored) = (Vec::new(), Ok(()));
        for &(key, value) in large {
            match self.split(value) {
                Ok(split) => splits.push((key, split)),
                Err(error) => unstored = unstored.and(Err(error)),
            }
        }
        // The new parts are asked for too, so that every dead server is found in this one step.
        let new_parts = splits.iter().flat_map(|(_, split)| &split.parts);
        let asked = entries.iter().map(|entry| entry.0).chain(new_parts);
        let old_parts =
            self.parts_of(&asked.filter(|_| self.splits_values).cloned().collect::<Vec<_>>());
        let (mut client, mut heads) = (self.after(&old_parts), Vec::new());
        for (key, split) in &splits {
            let stored = client.store_parts(split, true);
            heads.extend(stored.is_ok().then_some((*key, split)));
            (client, unstored) = (client.after(&stored), unstored.and(stored));
        }
        let small =
            small.iter().map(|&&(key, value)| (key, client.write_of(StoreMode::Set, value)));
        let heads =
            heads.iter().map(|&(key, split)| (key, client.write_of_head(StoreMode::Set, split)));
        let writes: Vec<_> = small.chain(heads).collect();
        let outcomes = client.with_backend(|backend| backend.store_many(&writes));
        let outcomes = unstored.and(outcomes)?;
        self.delete_parts(&self.or_report(old_parts).unwrap_or_default());
        Ok(outcomes)
    }

    /// The parts of those keys that hold a split value.
    pub(super) fn parts_of(&self, keys: &[Key]) -> Result<Vec<Key>> {
        if !self.splits_values {
            return Ok(Vec::new());
        }
        let items = self.with_backend(|backend| backend.get(keys, self.before_a_write()))?;
        let heads = items.iter().flatten().filter(|item| self.is_head(item));
        Ok(heads.flat_map(|head| self.part_keys(&self.prefix, head)).collect())
    }

    pub(super) fn touch_parts(&self, parts: &[Key], expiry: Expiry) -> Result<()> {
        parts.iter().try_for_each(|part| {
            self.with_backend(|backend| backend.touch(part, just_after(expiry))).map(drop)
        })
    }

    /// A part that stays behind only takes up room, so this does not fail.
    pub(super) fn delete_parts(&self, parts: &[Key]) {
        if !parts.is_empty() {
            self.or_report(self.with_backend(|backend| match self.is_best_effort {
                true => drop_unless_dead(backend, parts),
                false => backend.delete_many(parts).map(drop),
            }));
        }
    }

    fn write_of<'a>(&self, mode: StoreMode, value: &'a [u8]) -> Write<'a> {
        let Client { flags, expiry, stale_time, is_best_effort: best_effort, .. } = *self;
        let write = Write::new(mode, value, flags, expiry.later_by(stale_time));
        Write { best_effort, stale_time, ..write }
    }

    fn write_of_head<'a>(&self, mode: StoreMode, split: &'a Split) -> Write<'a> {
        Write { flags: self.flags | HEAD_FLAG, ..self.write_of(mode, split.head.as_bytes()) }
    }

    fn check_flags(&self) -> Result<()> {
        match self.flags & HEAD_FLAG {
            0 => Ok(()),
            _ => Err(Error::Invalid("flag bit 0x40000000 marks split values".into())),
        }
    }

    fn split<'a>(&self, value: &'a [u8]) -> Result<Split<'a>> {
        let (id, count) = (unique_id(), value.len().div_ceil(PART_BYTES));
        if count > MAX_PARTS {
            return Err(Error::TooLarge);
        }
        let parts = (0..count).map(|number| self.key(format!("{id}:{number}")));
        Ok(Split { value, head: format!("{id}:{count}"), parts: parts.collect::<Result<_>>()? })
    }

    /// One by one, as all at once would be a second copy of the whole value. A batch is not sent
    /// again after a timeout.
    fn store_parts(&self, split: &Split, is_in_a_batch: bool) -> Result<()> {
        for (at, (key, part)) in split.parts.iter().zip(split.value.chunks(PART_BYTES)).enumerate()
        {
            let write = self.write_of(StoreMode::Set, part);
            let write = Write { flags: 0, expiry: just_after(write.expiry), ..write };
            let stored = self.with_backend(|backend| match is_in_a_batch {
                true => backend.store_many(&[(key, write)]).map(drop),
                false => backend.store(key, write).map(drop),
            });
            stored.inspect_err(|_| self.best_effort().delete_parts(&split.parts[..at]))?;
        }
        Ok(())
    }

    /// Unless this client has reserved the flag, other programs may mean something else by it.
    fn is_head(&self, item: &Item) -> bool {
        let has_an_id = || {
            let digits = item.value.iter().take_while(|byte| byte.is_ascii_hexdigit()).count();
            digits >= LEAST_ID_DIGITS && item.value.get(digits) == Some(&b':')
        };
        item.flags & HEAD_FLAG != 0 && (self.splits_values || has_an_id())
    }

    /// Empty for a head that makes no sense.
    fn part_keys(&self, prefix: &[u8], head: &Item) -> Vec<Key> {
        let keys = || -> Option<Vec<Key>> {
            let (id, count) = std::str::from_utf8(&head.value).ok()?.split_once(':')?;
            let count = count.parse().ok().filter(|&count| count <= MAX_PARTS)?;
            let key =
                |name: String| Key::with_prefix(prefix, name.as_bytes(), self.hashes_namespace);
            (0..count).map(|number: usize| key(format!("{id}:{number}")).ok()).collect()
        };
        keys().unwrap_or_default()
    }
}

/// Each start of a key that could be a namespace, from none at all.
fn namespaces(key: &Key) -> impl Iterator<Item = &[u8]> {
    let ends = memchr::memchr_iter(b':', key.as_bytes()).map(|colon| colon + 1);
    std::iter::once(0).chain(ends).map(|end| &key.as_bytes()[..end])
}

/// None unless every part is there, and all but the last are full.
fn join(parts: Vec<Option<Item>>) -> Option<Vec<u8>> {
    let parts: Vec<Vec<u8>> =
        parts.into_iter().map(|part| Some(part?.value)).collect::<Option<_>>()?;
    let (_, full) = parts.split_last()?;
    full.iter().all(|part| part.len() == PART_BYTES).then(|| parts.concat())
}
