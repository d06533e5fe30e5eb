//! Large values in parts, laid out as the Ruby `memcache` gem does it: parts under `ID:0`, `ID:1`
//! and so on, and a flagged head that holds `ID:COUNT`. Every write has a new ID, so a reader
//! never mixes the parts of two.

use std::borrow::Cow;
use std::time::Duration;

use super::backend::{drop_unless_dead, one_by_one};
use super::key::unique_id;
use super::{Client, Error, Expiry, Item, Key, Outcome, Read, Result, StoreMode, Write};

const PART_BYTES: usize = 1_000_000;
const HEAD_FLAG: u32 = 0x4000_0000;
/// Bounds what a damaged head can make a reader ask for.
const MAX_PARTS: usize = 4096;

fn just_after(expiry: Expiry) -> Expiry {
    expiry.later_by(Duration::from_secs(1))
}

impl Client {
    pub(super) fn read(&self, keys: &[Key], read: Read) -> Result<Vec<Option<Item>>> {
        let mut items = self.with_backend(|backend| backend.get(keys, read))?;
        items.iter_mut().for_each(|slot| _ = slot.take_if(|item| item.is_placeholder));
        self.join_split_values(&mut items, read)?;
        Ok(items)
    }

    /// The item as it is stored. With a CAS token, a two-level cache reads the level that counts.
    pub(super) fn read_before_a_write(&self, key: &Key) -> Result<Option<Item>> {
        let (keys, read) = (std::slice::from_ref(key), self.before_a_write());
        Ok(self.with_backend(|backend| backend.get(keys, read))?.pop().flatten())
    }

    pub(super) fn before_a_write(&self) -> Read {
        Read { with_cas: true, touch: None, strict: true, best_effort: self.is_best_effort }
    }

    /// Replaces each head with its whole value, or with a miss.
    pub(super) fn join_split_values(&self, items: &mut [Option<Item>], read: Read) -> Result<()> {
        let is_head =
            |slot: &&mut Option<Item>| slot.as_ref().is_some_and(|item| self.is_head(item));
        let heads: Vec<_> = items.iter_mut().filter(is_head).collect();
        if heads.is_empty() {
            return Ok(());
        }
        let part_keys: Vec<Vec<Key>> =
            heads.iter().map(|head| self.part_keys(head.as_ref())).collect();
        let read = Read { with_cas: false, touch: read.touch.map(just_after), ..read };
        let mut parts =
            self.with_backend(|backend| backend.get(&part_keys.concat(), read))?.into_iter();
        for (slot, keys) in heads.into_iter().zip(part_keys) {
            let value = join(parts.by_ref().take(keys.len()).collect());
            *slot = slot.take().zip(value).map(|(head, value)| Item {
                value,
                flags: head.flags & !HEAD_FLAG,
                ..head
            });
        }
        Ok(())
    }

    pub(super) fn write(&self, mode: StoreMode, key: &Key, value: &[u8]) -> Result<Outcome> {
        let store = |value: &[u8], flags| {
            let write = Write { flags, ..self.write_of(mode, value) };
            self.with_backend(|backend| backend.store(key, write))
        };
        if !self.splits_values {
            return store(value, self.flags);
        }
        self.check_flags()?;
        let old_parts = self.parts_of(std::slice::from_ref(key))?;
        if mode.joins() && !old_parts.is_empty() {
            return Err(Error::Invalid("nothing can be added to a split value".into()));
        }
        let (outcome, new_parts) = if value.len() <= PART_BYTES || mode.joins() {
            (store(value, self.flags)?, Vec::new())
        } else {
            let (head, parts) = self.store_parts(value)?;
            (store(head.as_bytes(), self.flags | HEAD_FLAG)?, parts)
        };
        self.delete_parts(if outcome == Outcome::Stored { &old_parts } else { &new_parts });
        Ok(outcome)
    }

    /// Sets every value that it can, and returns the first error.
    pub(super) fn write_many(&self, entries: &[(Key, Cow<[u8]>)]) -> Result<Vec<Outcome>> {
        let is_large = |value: &[u8]| self.splits_values && value.len() > PART_BYTES;
        let (large, small): (Vec<_>, Vec<_>) = entries.iter().partition(|entry| is_large(&entry.1));
        let mut old_parts = Ok(Vec::new());
        if self.splits_values {
            self.check_flags()?;
            old_parts =
                self.parts_of(&small.iter().map(|entry| entry.0.clone()).collect::<Vec<_>>());
        }
        let writes: Vec<_> =
            small.iter().map(|(key, value)| (key, self.write_of(StoreMode::Set, value))).collect();
        let small = self.with_backend(|backend| backend.store_many(&writes));
        if small.is_ok() {
            self.delete_parts(&self.or_report(old_parts).unwrap_or_default());
        }
        let large = one_by_one(large, |(key, value)| self.write(StoreMode::Set, key, value));
        Ok([small?, large?].concat())
    }

    /// The parts of those keys that hold a split value.
    pub(super) fn parts_of(&self, keys: &[Key]) -> Result<Vec<Key>> {
        if !self.splits_values {
            return Ok(Vec::new());
        }
        let items = self.with_backend(|backend| backend.get(keys, self.before_a_write()))?;
        let heads = items.iter().flatten().filter(|item| self.is_head(item));
        Ok(heads.flat_map(|head| self.part_keys(Some(head))).collect())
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
        Write {
            best_effort: self.is_best_effort,
            ..Write::new(mode, value, self.flags, self.expiry)
        }
    }

    fn check_flags(&self) -> Result<()> {
        match self.flags & HEAD_FLAG {
            0 => Ok(()),
            _ => Err(Error::Invalid("flag bit 0x40000000 marks split values".into())),
        }
    }

    /// Returns the head's value, and the keys of the parts.
    fn store_parts(&self, value: &[u8]) -> Result<(String, Vec<Key>)> {
        if value.len() > MAX_PARTS * PART_BYTES {
            return Err(Error::TooLarge);
        }
        let (id, mut stored) = (unique_id(), Vec::new());
        // One by one, as a batch would be a second copy of the whole value.
        for (number, part) in value.chunks(PART_BYTES).enumerate() {
            let expiry = just_after(self.expiry);
            let write = Write { flags: 0, expiry, ..self.write_of(StoreMode::Set, part) };
            let key = self.key(format!("{id}:{number}")).and_then(|key| {
                self.with_backend(|backend| backend.store(&key, write)).map(|_| key)
            });
            stored.push(key.inspect_err(|_| self.delete_parts(&stored))?);
        }
        Ok((format!("{id}:{}", stored.len()), stored))
    }

    fn is_head(&self, item: &Item) -> bool {
        self.splits_values && item.flags & HEAD_FLAG != 0
    }

    /// Empty for a head that makes no sense.
    fn part_keys(&self, head: Option<&Item>) -> Vec<Key> {
        let keys = head.and_then(|head| {
            let (id, count) = std::str::from_utf8(&head.value).ok()?.split_once(':')?;
            let count = count.parse().ok().filter(|&count| count <= MAX_PARTS)?;
            (0..count).map(|number: usize| self.key(format!("{id}:{number}")).ok()).collect()
        });
        keys.unwrap_or_default()
    }
}

/// None unless every part is there, and all but the last are full.
fn join(parts: Vec<Option<Item>>) -> Option<Vec<u8>> {
    let parts: Vec<Vec<u8>> =
        parts.into_iter().map(|part| Some(part?.value)).collect::<Option<_>>()?;
    let (_, full) = parts.split_last()?;
    full.iter().all(|part| part.len() == PART_BYTES).then(|| parts.concat())
}
