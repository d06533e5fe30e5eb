//! What a successor asks while the cache moves, and the answers about items.

use crate::common::fields::{Fields, PushField};
use crate::common::time::Now;
use crate::limits::{MAX_KEY_BYTES, MOVE_STEP_BYTES};
use crate::store::Store;

/// Each has its kind of frame as its number.
#[derive(Clone, Copy, PartialEq)]
pub enum Question {
    /// The items of these keys.
    Keys = 19,
    /// Any items.
    More = 20,
    /// The next bytes of those connections whose input and replies did not pass with them.
    Bytes = 21,
}

impl Question {
    pub fn of_kind(kind: u8) -> Option<Question> {
        [Question::Keys, Question::More, Question::Bytes].into_iter().find(|&it| it as u8 == kind)
    }

    /// For [`Question::Keys`] and [`Question::More`]. None if the body is not one.
    pub fn answer(self, body: &[u8], store: &mut Store, out: &mut Vec<u8>) -> Option<()> {
        // The asker names the time, so that an answer that is held up makes no item live longer.
        let mut fields = Fields(body);
        store.set_time(Now { uptime_ms: fields.u64()?.max(store.now().uptime_ms), unix_ms: 0 });
        let mut keys = 0;
        if self == Question::More {
            store.give_some(out);
        } else {
            while !fields.0.is_empty() && out.len() < MOVE_STEP_BYTES {
                let key = fields.string().filter(|key| (1..=MAX_KEY_BYTES).contains(&key.len()))?;
                store.give(store.key(key), out);
                keys += 1;
            }
            // A request waits, and the next step will see to what a few small items have freed.
            if out.len() >= MOVE_STEP_BYTES / 2 {
                store.give_memory_back(out.len());
            }
        }
        out.push_u32(keys);
        out.push_u64(store.census().items as u64);
        out.push_u64(store.resident_bytes() as u64);
        Some(())
    }
}

pub(super) struct Answer<'a> {
    pub items: &'a [u8],
    /// How many of the keys that were asked for it covers.
    pub keys: usize,
    /// What the predecessor has left.
    pub items_left: u64,
    pub bytes_left: usize,
}

impl Answer<'_> {
    pub fn decode(body: &[u8]) -> Option<Answer<'_>> {
        let (items, totals) = body.split_last_chunk::<20>()?;
        let mut fields = Fields(totals);
        let (keys, items_left) = (fields.u32()? as usize, fields.u64()?);
        Some(Answer { items, keys, items_left, bytes_left: fields.u64()? as usize })
    }
}
