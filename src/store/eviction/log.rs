//! The items that were evicted lately, kept only while someone watches.

use arrayvec::ArrayVec;

use crate::common::time::{Deadline, Now};
use crate::limits::MAX_KEY_BYTES;
use crate::store::{Class, Item, Mark, Store};

const LOG_ENTRIES: usize = 1024;

pub struct Evicted {
    pub key: ArrayVec<u8, MAX_KEY_BYTES>,
    pub was_fetched: bool,
    pub deadline: Deadline,
    pub idle_secs: u64,
    pub class: Class,
    pub value_bytes: usize,
}

#[derive(Default)]
pub struct EvictionLog {
    entries: Vec<Evicted>,
    left_out: u64,
}

impl EvictionLog {
    #[cold]
    pub fn add(&mut self, item: &Item, now: Now) {
        if self.entries.len() == LOG_ENTRIES {
            self.left_out += 1;
            return;
        }
        self.entries.push(Evicted {
            key: item.key().iter().copied().collect(),
            was_fetched: item.has(Mark::Fetched),
            deadline: item.deadline(),
            idle_secs: item.idle_secs(now),
            class: item.class(),
            value_bytes: item.value().len(),
        });
    }
}

impl Store {
    /// Starts or stops keeping evicted items for [`Store::take_evictions`].
    pub fn log_evictions(&mut self, is_on: bool) {
        self.eviction_log = is_on.then(|| self.eviction_log.take().unwrap_or_default());
    }

    /// Hands over what was evicted since the last call, oldest first, and returns how many more
    /// did not fit into the log.
    pub fn take_evictions(&mut self, mut each: impl FnMut(&Evicted)) -> u64 {
        let Some(log) = &mut self.eviction_log else { return 0 };
        log.entries.drain(..).for_each(|evicted| each(&evicted));
        std::mem::take(&mut log.left_out)
    }
}
