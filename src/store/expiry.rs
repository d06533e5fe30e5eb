//! Removes the items whose time has come, a strip at a time.

use arrayvec::ArrayVec;

use crate::common::time::Deadline;
use crate::store::Store;
use crate::store::memory::sizes::MIN_SLOT_BYTES;
use crate::store::memory::{STRIP_BYTES, Strip};
use crate::store::wheel::Step;

/// Steps of the wheel that are taken in search of an expired item, before a write turns to live ones.
const WHEEL_STEPS: usize = 16;
pub(super) const HEADERS_PER_WORK: usize = 8;

impl Store {
    /// The number of items that expired, or none if the wheel had nothing due.
    pub(super) fn expire_a_few(&mut self) -> Option<usize> {
        for steps in 0..WHEEL_STEPS {
            let Some(step) = self.wheel.step(self.now.tick()) else {
                return (steps > 0).then_some(0);
            };
            self.work += 1;
            if let Step::Due(strip) = step
                && let expired @ 1.. = self.expire_in(strip)
            {
                return Some(expired);
            }
        }
        Some(0)
    }

    fn expire_in(&mut self, strip: Strip) -> usize {
        let mut expired = ArrayVec::<_, { STRIP_BYTES / MIN_SLOT_BYTES }>::new();
        let (mut next, mut headers) = (Deadline::NEVER, 0);
        for handle in self.memory.items_in(strip) {
            let deadline = self.memory.header(handle).deadline();
            if deadline.has_passed(self.now) {
                let hash = self.hash_of(handle);
                self.index.prefetch(hash);
                expired.push((handle, hash));
            } else {
                next = next.min(deadline);
            }
            headers += 1;
        }
        self.work += (headers / HEADERS_PER_WORK) as u64;
        self.wheel.file(strip, next);
        expired.iter().for_each(|&(handle, hash)| self.remove_expired(handle, hash));
        expired.len()
    }
}
