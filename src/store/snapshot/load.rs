//! Fills a store from a snapshot, in one pass.

use std::io::Read;

use arrayvec::ArrayVec;

use super::format::{
    CHECKSUM_BYTES, END_OF_ITEMS, LoadError, MAGIC, NO_DEADLINE, Preamble, Record, VERSION,
    WRONG_CHECKSUM,
};
use super::input::Input;
use crate::common::time::{Deadline, Now};
use crate::limits::MIB;
use crate::store::Store;

const BATCH_ITEMS: usize = 64;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Loaded {
    pub items: u64,
    pub expired: u64,
    /// For lack of memory, or being over the item limit.
    pub left_out: u64,
}

/// Turns the times of a save into those of this store.
struct Downtime {
    now: Now,
    ms: u64,
}

impl Downtime {
    #[inline]
    fn deadline(&self, remaining_ms: u64) -> Deadline {
        match remaining_ms {
            NO_DEADLINE => Deadline::NEVER,
            _ if remaining_ms <= self.ms => Deadline::PAST,
            // It has had its millisecond taken off already.
            _ => self.now.after_ms(remaining_ms - self.ms + 1),
        }
    }
}

struct Loader<'a> {
    store: &'a mut Store,
    downtime: Downtime,
    flush_at: Deadline,
    loaded: Loaded,
}

impl Loader<'_> {
    /// The deadline of an item that is to be restored. Counts it in any case.
    #[inline(always)]
    fn admit(&mut self, key: &[u8], record: &Record) -> Option<Deadline> {
        let deadline = self.downtime.deadline(record.remaining_ms);
        if deadline.min(self.flush_at).has_passed(self.downtime.now) {
            self.loaded.expired += 1;
        } else if self.store.can_restore(key, record) {
            return Some(deadline);
        } else {
            self.loaded.left_out += 1;
        }
        None
    }

    /// Takes a few whole items from the start of `bytes`, so that their cache misses overlap.
    /// Returns their length.
    fn load_batch(&mut self, bytes: &[u8]) -> usize {
        let (mut batch, mut rest) = (ArrayVec::<_, BATCH_ITEMS>::new(), bytes);
        while !batch.is_full()
            && let Some(record) = rest.first_chunk().and_then(Record::decode)
            && let Some((whole, after)) = rest.split_at_checked(record.whole_bytes())
        {
            let (key, value) = whole[Record::BYTES..].split_at(record.key_len.into());
            batch.push((record, self.store.key(key), value));
            rest = after;
        }
        self.store.prefetch_for_restore(batch.iter().map(|(_, key, _)| key));
        for (record, key, value) in &batch {
            if let Some(deadline) = self.admit(key.bytes, record) {
                self.store.restore((*key, value), record, deadline, self.downtime.ms / 1000);
                self.loaded.items += 1;
            }
        }
        bytes.len() - rest.len()
    }

    fn load_items(&mut self, input: &mut Input<impl Read>) -> Result<(), LoadError> {
        while input.peek()? != [END_OF_ITEMS] {
            let record = Record::decode(&input.peek()?)
                .ok_or(LoadError::Damaged("an item has an impossible size"))?;
            // Only an item that will be kept may make the buffer grow.
            let head_bytes = Record::BYTES + usize::from(record.key_len);
            input.require(head_bytes)?;
            if self.admit(&input.buffered()[Record::BYTES..head_bytes], &record).is_none() {
                input.skip(record.whole_bytes())?;
                continue;
            }
            input.require(record.whole_bytes())?;
            let bytes = self.load_batch(input.buffered());
            input.consume(bytes);
        }
        input.skip(1)
    }
}

impl Store {
    /// Fills an empty store. The checksum comes last, so after an error it must be flushed.
    pub fn load(&mut self, file: impl Read) -> Result<Loaded, LoadError> {
        let mut input = Input::new(file);
        if !input.has(MAGIC.len())? || input.take()? != *MAGIC {
            return Err(LoadError::Foreign);
        }
        match u32::from_le_bytes(input.take()?) {
            VERSION => {}
            0 => return Err(LoadError::Damaged("it has no format version")),
            version => return Err(LoadError::Newer { version }),
        }
        let usual = self.settings.clone();
        // Without eviction nothing may be lost, but in another order items can take more room.
        if !usual.evicts {
            let bytes = usual.memory_bytes + 4 * MIB + usual.memory_bytes / 64;
            self.set_memory_limit(bytes.min(self.memory.reach_bytes())).map_err(LoadError::Io)?;
        }
        // In a smaller store, reserved items displace others even then.
        self.settings.evicts = true;
        let loaded = self.load_after_version(&mut input);
        self.settings.evicts = usual.evicts;
        self.set_memory_limit(usual.memory_bytes).map_err(LoadError::Io)?;
        // Or else the most useful would be the oldest, as they come first.
        self.evictor.restart_ages(self.now);
        self.reset_events();
        loaded
    }

    fn load_after_version(&mut self, input: &mut Input<impl Read>) -> Result<Loaded, LoadError> {
        let preamble = Preamble::decode(&input.take()?);
        let downtime =
            Downtime { now: self.now, ms: self.now.unix_ms.saturating_sub(preamble.unix_ms) };
        // No honest counter comes near this bound, and one below it cannot overflow.
        self.last_cas = preamble.last_cas.min(u64::MAX / 2);
        let flush_at = downtime.deadline(preamble.flush_in_ms);
        let mut loader = Loader { store: self, downtime, flush_at, loaded: Loaded::default() };
        loader.load_items(input)?;
        let (mut loaded, checksum) = (loader.loaded, input.checksum().to_le_bytes());
        if input.take::<CHECKSUM_BYTES>()? != checksum || input.has(1)? {
            return Err(WRONG_CHECKSUM);
        }
        let evicted = self.events.total(|class| class.evicted);
        (loaded.items, loaded.left_out) = (loaded.items - evicted, loaded.left_out + evicted);
        self.flush(flush_at);
        Ok(loaded)
    }
}
