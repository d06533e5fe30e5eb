//! The operations that change items.

use super::{Attributes, Class, Data, Handle, Key, Mark, Old, Store};
use crate::common::operation::{Mode, Refusal, parse_counter};
use crate::common::probe::{self, Event};
use crate::common::time::Deadline;

#[derive(Clone, Copy, Debug)]
pub struct Write {
    pub mode: Mode,
    pub flags: u32,
    pub deadline: Deadline,
    pub if_cas: Option<u64>,
    pub new_cas: Option<u64>,
    /// With an older `if_cas`, store the value all the same, marked as stale.
    pub accepts_stale: bool,
    /// Append or prepend to a missing item as to an empty one.
    pub creates: bool,
}

impl Write {
    #[inline]
    pub fn new(mode: Mode, flags: u32, deadline: Deadline) -> Write {
        let (if_cas, new_cas) = (None, None);
        Write { mode, flags, deadline, if_cas, new_cas, accepts_stale: false, creates: false }
    }

    /// Whether it replaces the key's value whatever that is. If such a write fails, the old value
    /// must not be served as if it were current.
    #[inline]
    pub fn outdates(&self) -> bool {
        self.mode == Mode::Set && self.if_cas.is_none()
    }
}

#[derive(Clone, Copy, Default)]
pub struct Delete {
    pub if_cas: Option<u64>,
    pub new_cas: Option<u64>,
    /// Keep the item, marked as stale.
    pub invalidates: bool,
    /// Keep the item, with an empty value and these flags.
    pub empties: Option<u32>,
    /// The new deadline of an item that is kept.
    pub new_deadline: Option<Deadline>,
}

#[derive(Clone, Copy, Default)]
pub struct Count {
    pub delta: u64,
    pub decrements: bool,
    pub if_cas: Option<u64>,
    pub new_cas: Option<u64>,
    /// On a miss, store this number as it is.
    pub seed: Option<(u64, Deadline)>,
    pub new_deadline: Option<Deadline>,
}

pub struct Counted {
    pub handle: Handle,
    pub number: u64,
    /// The deadline before, or none for a counter that was just seeded.
    pub old_deadline: Option<Deadline>,
}

impl Store {
    #[cfg(any(test, feature = "client"))]
    pub fn write(&mut self, key: Key, value: &[u8], write: &Write) -> Result<Handle, Refusal> {
        self.write_data(key, Data { start: None, end: value }, write)
    }

    /// Stores a value. Its conditions are judged now, however long the value took to arrive.
    #[inline]
    pub fn write_data(&mut self, key: Key, value: Data, write: &Write) -> Result<Handle, Refusal> {
        if value.len() > self.max_value_bytes(key.bytes.len(), write.flags) {
            if write.outdates() {
                self.drop_outdated(key);
            }
            return Err(self.note_refusal(Refusal::TooLarge));
        }
        let layout = self.memory.layout(key.bytes.len(), value.len(), write.flags);
        self.events.of_mut(layout.class()).sets += 1;
        let found = self.find(key);
        let old = match found {
            None => Old::None,
            Some(old) if write.outdates() => Old::Outdated(old),
            Some(old) => {
                self.note_use(old);
                Old::Needed(old)
            }
        };
        match (write.mode, found, write.if_cas) {
            (Mode::Add, Some(_), _) => Err(Refusal::NotStored),
            (Mode::Append | Mode::Prepend, Some(old), _) => self.extend(key, value, write, old),
            (Mode::Append | Mode::Prepend, None, _) if !write.creates => Err(Refusal::NotStored),
            (Mode::Set | Mode::Replace, _, Some(cas)) => self.swap(key, value, write, found, cas),
            (Mode::Replace, None, None) => Err(Refusal::NotStored),
            _ => {
                let cas = self.next_cas(write.new_cas);
                let attributes = Attributes { flags: write.flags, deadline: write.deadline, cas };
                let stored = self.put_data(key, value, attributes, old);
                if stored.is_err() && write.outdates() {
                    self.drop_outdated(key);
                }
                stored
            }
        }
    }

    /// Counts a value that was too large, or that found no memory while it arrived.
    #[cold]
    pub fn note_refusal(&mut self, refusal: Refusal) -> Refusal {
        let large = self.events.of_mut(Class::LARGE);
        match refusal {
            Refusal::TooLarge => self.events.too_large += 1,
            _ => (large.sets, large.out_of_memory) = (large.sets + 1, large.out_of_memory + 1),
        }
        refusal
    }

    /// Removes the old value after a write that [outdates](Write::outdates) it has failed and ended.
    #[cold]
    pub fn drop_outdated(&mut self, key: Key) {
        probe::note(|| Event::DropsOutdated);
        if let Some(old) = self.find(key) {
            self.remove(old, key.hash);
        }
    }

    fn swap(
        &mut self,
        key: Key,
        value: Data,
        write: &Write,
        old: Option<Handle>,
        if_cas: u64,
    ) -> Result<Handle, Refusal> {
        let Some(old) = old else {
            self.events.cas_misses += 1;
            return Err(Refusal::NotFound);
        };
        let item = self.memory.item(old);
        let is_stale = write.accepts_stale && if_cas < item.cas();
        let events = self.events.of_mut(item.class());
        if if_cas == 0 || (if_cas != item.cas() && !is_stale) {
            events.cas_mismatches += 1;
            return Err(Refusal::Exists);
        }
        events.cas_hits += 1;
        let deadline = if is_stale { item.deadline() } else { write.deadline };
        let stays_won = is_stale && item.has(Mark::Won);
        let cas = self.next_cas(write.new_cas);
        let attributes = Attributes { flags: write.flags, deadline, cas };
        let handle = self.put_data(key, value, attributes, Old::Needed(old))?;
        let mut header = self.memory.header_mut(handle);
        header.set_mark(Mark::Stale, is_stale);
        header.set_mark(Mark::Won, stays_won);
        Ok(handle)
    }

    #[inline(never)]
    fn extend(
        &mut self,
        key: Key,
        more: Data,
        write: &Write,
        old: Handle,
    ) -> Result<Handle, Refusal> {
        if write.if_cas.is_some_and(|cas| cas != 0 && cas != self.item(old).cas()) {
            return Err(Refusal::Exists);
        }
        self.join(key, more, write.mode, write.new_cas, old)
    }

    pub fn delete(&mut self, key: Key, delete: &Delete) -> Result<(), Refusal> {
        let found = self.find(key);
        let matches =
            |&handle: &Handle| delete.if_cas.is_none_or(|cas| cas == self.item(handle).cas());
        let Some(mut handle) = found.filter(matches) else {
            self.events.delete_misses += 1;
            found.into_iter().for_each(|found| _ = self.note_use(found));
            return Err(if found.is_some() { Refusal::Exists } else { Refusal::NotFound });
        };
        if !delete.invalidates {
            self.events.of_mut(self.memory.class_of(handle)).delete_hits += 1;
        }
        if delete.invalidates || delete.empties.is_some() {
            self.note_use(handle);
        }
        if let Some(flags) = delete.empties {
            let deadline = delete.new_deadline.unwrap_or(Deadline::NEVER);
            let cas = delete.new_cas.unwrap_or(self.item(handle).cas());
            handle =
                self.put(key, b"", Attributes { flags, deadline, cas }, Old::Needed(handle))?;
        }
        if delete.invalidates {
            if let Some(deadline) = delete.new_deadline {
                self.set_deadline(handle, deadline);
            }
            let cas = self.next_cas(delete.new_cas);
            let mut header = self.memory.header_mut(handle);
            header.set_cas(cas);
            header.set_mark(Mark::Stale, true);
            header.set_mark(Mark::Won, false);
        } else if delete.empties.is_none() {
            self.remove(handle, key.hash);
        }
        Ok(())
    }

    /// An increment wraps at 64 bits, and a decrement stops at zero.
    pub fn count(&mut self, key: Key, count: &Count) -> Result<Counted, Refusal> {
        let Some(old) = self.find(key) else { return self.seed_counter(key, count) };
        self.note_use(old);
        let item = self.memory.item(old);
        let digits = item.value().as_slice().filter(|digits| !digits.is_empty());
        let digits = digits.ok_or(Refusal::NotNumeric)?;
        if count.if_cas.is_some_and(|cas| cas != 0 && cas != item.cas()) {
            return Err(Refusal::Exists);
        }
        let number = parse_counter(digits).ok_or(Refusal::NotNumeric)?;
        let events = self.events.of_mut(item.class());
        let (number, hits) = match count.decrements {
            true => (number.saturating_sub(count.delta), &mut events.decr_hits),
            false => (number.wrapping_add(count.delta), &mut events.incr_hits),
        };
        *hits += 1;
        let mut text = itoa::Buffer::new();
        let text = text.format(number).as_bytes();
        // memcached rewrites a number that fits where it is, which keeps the item's state.
        let fits = text.len() <= digits.len();
        let marks =
            [Mark::Fetched, Mark::Stale, Mark::Won].map(|mark| (mark, fits && item.has(mark)));
        let (flags, old_deadline) = (item.flags(), item.deadline());
        let deadline = count.new_deadline.unwrap_or(old_deadline);
        let cas = self.next_cas(count.new_cas);
        let handle = self.put(key, text, Attributes { flags, deadline, cas }, Old::Needed(old))?;
        self.events.items_stored -= u64::from(fits);
        let mut header = self.memory.header_mut(handle);
        for (mark, on) in marks {
            header.set_mark(mark, on);
        }
        Ok(Counted { handle, number, old_deadline: Some(old_deadline) })
    }

    fn seed_counter(&mut self, key: Key, count: &Count) -> Result<Counted, Refusal> {
        let Some((number, deadline)) = count.seed else {
            let events = &mut self.events;
            *if count.decrements { &mut events.decr_misses } else { &mut events.incr_misses } += 1;
            return Err(Refusal::NotFound);
        };
        let attributes = Attributes { flags: 0, deadline, cas: self.next_cas(count.new_cas) };
        let handle =
            self.put(key, itoa::Buffer::new().format(number).as_bytes(), attributes, Old::None)?;
        Ok(Counted { handle, number, old_deadline: None })
    }
}
