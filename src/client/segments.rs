//! Large values in parts, laid out as the Ruby `memcache` gem does it: parts under `ID:0`, `ID:1`
//! and so on, and a flagged head that holds `ID:COUNT`. Every write has a new ID, so a reader
//! never mixes the parts of two.

use std::time::Duration;

use super::operations::BEFORE_A_WRITE;
use super::{Client, Error, Expiry, Item, Key, Outcome, Read, Result, StoreMode, Write};

const PART_BYTES: usize = 1_000_000;
const HEAD_FLAG: u32 = 0x4000_0000;
/// Bounds what a damaged head can make a reader ask for.
const MAX_PARTS: usize = 4096;

/// Unpredictable, and different in every process and call.
pub(super) fn unique_id() -> String {
    let random =
        || ahash::RandomState::new().hash_one((std::process::id(), std::time::SystemTime::now()));
    format!("{:016x}{:016x}", random(), random())
}

fn just_after(expiry: Expiry) -> Expiry {
    const SECOND: Duration = Duration::from_secs(1);
    match expiry {
        Expiry::Never => expiry,
        Expiry::After(duration) => Expiry::After(duration.saturating_add(SECOND)),
        Expiry::At(time) => Expiry::At(time.checked_add(SECOND).unwrap_or(time)),
    }
}

impl Client {
    pub(super) fn read(&self, keys: &[Key], read: Read) -> Result<Vec<Option<Item>>> {
        let mut items = self.backend().get(keys, read)?;
        self.join_split_values(&mut items, read)?;
        Ok(items)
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
        let mut parts = self.backend().get(&part_keys.concat(), read)?.into_iter();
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
            self.backend().store(key, Write::new(mode, value, flags, self.expiry))
        };
        if !self.splits_values {
            return store(value, self.flags);
        }
        if self.flags & HEAD_FLAG != 0 {
            return Err(Error::Invalid("flag bit 0x40000000 marks split values".into()));
        }
        let old_parts = self.parts_of(key)?;
        if mode.joins() && !old_parts.is_empty() {
            return Err(Error::Invalid("nothing can be added to a split value".into()));
        }
        let mut new_parts = Vec::new();
        let outcome = if value.len() <= PART_BYTES || mode.joins() {
            store(value, self.flags)?
        } else {
            let head = self
                .store_parts(value, &mut new_parts)
                .inspect_err(|_| self.delete_parts(&new_parts))?;
            store(head.as_bytes(), self.flags | HEAD_FLAG)?
        };
        self.delete_parts(if outcome == Outcome::Stored { &old_parts } else { &new_parts });
        Ok(outcome)
    }

    /// Empty unless the key holds a split value.
    pub(super) fn parts_of(&self, key: &Key) -> Result<Vec<Key>> {
        if !self.splits_values {
            return Ok(Vec::new());
        }
        let head = self.backend().get(std::slice::from_ref(key), BEFORE_A_WRITE)?.pop().flatten();
        Ok(self.part_keys(head.as_ref().filter(|head| self.is_head(head))))
    }

    pub(super) fn touch_parts(&self, parts: &[Key], expiry: Expiry) -> Result<()> {
        parts.iter().try_for_each(|part| self.backend().touch(part, just_after(expiry)).map(drop))
    }

    /// A part that stays behind only takes up room, so errors are not reported.
    pub(super) fn delete_parts(&self, parts: &[Key]) {
        parts.iter().for_each(|part| drop(self.backend().delete(part)));
    }

    /// Returns the head's value.
    fn store_parts(&self, value: &[u8], stored: &mut Vec<Key>) -> Result<String> {
        if value.len() > MAX_PARTS * PART_BYTES {
            return Err(Error::TooLarge);
        }
        let id = unique_id();
        for (number, part) in value.chunks(PART_BYTES).enumerate() {
            let key = self.key(format!("{id}:{number}"))?;
            self.backend()
                .store(&key, Write::new(StoreMode::Set, part, 0, just_after(self.expiry)))?;
            stored.push(key);
        }
        Ok(format!("{id}:{}", stored.len()))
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
