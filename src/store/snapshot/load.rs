//! Fills a store from a snapshot, in one pass.

use std::io::Read;

use arrayvec::ArrayVec;

use super::format::{
    CHECKSUM_BYTES, END_OF_ITEMS, LoadError, MAGIC, Preamble, Record, VERSION, WRONG_CHECKSUM,
};
use super::input::Input;
use super::items::{Downtime, Dropped};
use crate::store::Store;

const BATCH_ITEMS: usize = 64;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Loaded {
    pub items: u64,
    pub expired: u64,
    /// The items that found no memory, or are over the item limit.
    pub left_out: u64,
    /// The clock is behind that of the save, so all that has a deadline counts as expired.
    pub is_downtime_unknown: bool,
}

struct Loader<'a> {
    store: &'a mut Store,
    downtime: Downtime,
    loaded: Loaded,
}

impl Loader<'_> {
    #[inline(always)]
    fn count(&mut self, outcome: Result<(), Dropped>) {
        match outcome {
            Ok(()) => self.loaded.items += 1,
            Err(Dropped::Expired) => self.loaded.expired += 1,
            Err(Dropped::LeftOut) => self.loaded.left_out += 1,
        }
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
            let outcome = self.store.restore(*key, value, record, self.downtime, 0);
            self.count(outcome);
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
            let key = &input.buffered()[Record::BYTES..head_bytes];
            if let Err(dropped) = self.store.admit(key, &record, self.downtime, 0) {
                self.count(Err(dropped));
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
        let preamble = Preamble::decode(&input.take()?);
        let downtime = Downtime(self.now.unix_ms.checked_sub(preamble.unix_ms));
        // No honest counter comes near this bound, and one below it cannot overflow.
        self.last_cas = preamble.last_cas.min(u64::MAX / 2);
        self.flush_at = downtime.deadline(preamble.flush_in_ms, self.now);
        let loaded = Loaded { is_downtime_unknown: downtime.0.is_none(), ..Loaded::default() };
        let mut loader = Loader { store: self, downtime, loaded };
        let outcome = loader.load_items(&mut input);
        let (mut loaded, checksum) = (loader.loaded, input.checksum().to_le_bytes());
        let evicted = self.events.total(|class| class.evicted);
        (loaded.items, loaded.left_out) = (loaded.items - evicted, loaded.left_out + evicted);
        self.reset_events();
        self.set_time(self.now);
        outcome?;
        if input.take::<CHECKSUM_BYTES>()? != checksum || input.has(1)? {
            return Err(WRONG_CHECKSUM);
        }
        Ok(loaded)
    }
}
