//! The old server's part in a handover: its connections pass, and then it only gives.

use super::Hub;
use crate::common::fields::PushField;
use crate::common::time::{Deadline, Now, TICK_MS};
use crate::limits::{LEAVING_MS, MIB, PASSED_AT_ONCE_BYTES};
use crate::server::connection::Remains;
use crate::server::net::transport::Transport;
use crate::service::{Ending, Question, Transition};
use crate::store::Store;

/// All that is left of a server whose connections have passed.
pub struct Donor {
    pub store: Store,
    remains: Remains,
}

impl Donor {
    /// None if the body is not that of such a question.
    pub fn answer(&mut self, question: Question, body: &[u8], out: &mut Vec<u8>) -> Option<()> {
        if question != Question::Bytes {
            return question.answer(body, &mut self.store, out);
        }
        self.remains.give_some(&mut self.store, out);
        self.store.give_memory_back(out.len());
        Some(())
    }
}

/// The state of all connections, for the successor.
pub struct Description {
    pub body: Vec<u8>,
    /// The connections whose bytes are not in it.
    without_bytes: Vec<usize>,
}

impl<T: Transport> Hub<T> {
    pub fn is_leaving(&self) -> bool {
        matches!(self.service.transition, Transition::Leaving)
    }

    /// Serving goes on, while what cannot pass is brought to an end.
    pub fn begin_leaving(&mut self) {
        self.service.transition = Transition::Leaving;
        // Here the readers of a value share it, and the successor keeps a copy for each.
        let mut room_bytes = self.service.store.settings().memory_bytes / 2 + self.budget.total();
        for id in 0..=self.highest_id {
            let Some(entry) = self.entries.get_mut(id) else { continue };
            match room_bytes.checked_sub(entry.connection.large_value_bytes()) {
                Some(left) => room_bytes = left,
                None if entry.connection.has_stalled() && !entry.connection.may_be_reading() => {
                    entry.connection.cut_off(Ending::GivenUp, &mut self.service.store);
                    self.wake(id);
                }
                None => {}
            }
        }
    }

    /// For a successor that has failed.
    pub fn stay(&mut self) {
        self.end_transition();
    }

    pub(super) fn end_transition(&mut self) -> Transition {
        for id in 0..=self.highest_id {
            if self.entries.get(id).is_some_and(|entry| entry.connection.is_held()) {
                self.rouse(id);
            }
        }
        std::mem::take(&mut self.service.transition)
    }

    /// Call it once a turn while leaving. True once every connection can pass.
    pub fn prepare_to_leave(&mut self, waited_ms: u64, now: Now) -> bool {
        self.service.store.set_time(now);
        let mut is_ready = true;
        for id in 0..=self.highest_id {
            let Some(entry) = self.entries.get_mut(id) else { continue };
            if !entry.connection.can_pass() {
                is_ready = false;
                let is_late = waited_ms >= LEAVING_MS;
                if entry.connection.prepare_to_pass(is_late, &mut self.service, &self.budget) {
                    self.account_for(id);
                    self.wake(id);
                }
            }
        }
        is_ready
    }

    /// Why the successor could not hold the connections' replies, if it could not.
    pub fn obstacle(&self) -> Option<String> {
        let bytes: usize =
            self.entries.iter().map(|(_, it)| it.connection.large_value_bytes()).sum();
        (bytes > self.budget.cache_bytes() / 2).then(|| {
            format!(
                "clients are still being sent {} MB, for which there is no memory; try again",
                bytes / MIB
            )
        })
    }

    /// In the order of the [`Description`].
    pub fn transports(&self) -> impl Iterator<Item = &T> {
        self.entries.iter().map(|(_, entry)| entry.connection.transport())
    }

    pub fn describe(&self) -> Description {
        let (store, mut body) = (&self.service.store, Vec::new());
        let flush_at = Some(store.planned_flush()).filter(|&at| at != Deadline::NEVER);
        body.push_u64(store.last_cas());
        body.push_u64(flush_at.map_or(u64::MAX, |at| at.0 * TICK_MS));
        body.push_u64(store.census().items as u64);
        body.push_u64(store.resident_bytes() as u64);
        let mut room_bytes = PASSED_AT_ONCE_BYTES;
        let connections = self.entries.iter().map(|(id, entry)| (id, &entry.connection));
        let without_bytes = connections
            .filter(|(_, it)| !it.encode(&self.service, &mut room_bytes, &mut body))
            .map(|(id, _)| id)
            .collect();
        Description { body, without_bytes }
    }

    /// For once the successor has the description. It closes this server's sockets.
    pub fn into_donor(mut self, description: Description) -> Donor {
        let mut remains = Remains::default();
        for id in description.without_bytes {
            self.entries.remove(id).connection.leave_remains(&mut self.service, &mut remains);
        }
        // The successor keeps the plan, and may change it.
        self.service.store.flush(Deadline::NEVER);
        Donor { store: self.service.store, remains }
    }
}
