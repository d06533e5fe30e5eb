//! When memory is short, those that need much wait in line, and those that have stalled give way.

use super::line::Line;
use super::{Entry, Hub};
use crate::common::probe::{self, Rare, scale};
use crate::common::time::Now;
use crate::limits::{KIB, NEGLIGIBLE_BYTES, SWEEP_STEP_WORK};
use crate::server::connection::{Need, Next};
use crate::server::net::transport::Transport;
use crate::service::{Arrival, Ending};
use crate::store::Claim;

/// The system call that asks about a socket's queue.
pub const MEASURING_WORK: u64 = 8;
/// The system calls that end a connection.
const GIVING_UP_WORK: u64 = 150;
/// Asking about one queue for this many bytes sent costs little beside sending them.
const SENT_BYTES_PER_RECOUNT: u64 = 8 * KIB as u64;

#[derive(Clone, Copy, PartialEq)]
enum Held {
    Upload,
    /// One that has left the cache.
    Value,
    Buffers,
}

#[derive(Default)]
pub struct Shortage {
    /// For each [`Need`].
    waiting: [Line; 2],
    /// The sweep adds to it.
    pub stalled: Line,
    /// One connection at a time may read ahead without room, or all could wait for each other.
    overdrawn: Option<usize>,
    /// Where the last recount ended, and the bytes that had been sent by then.
    recounted: (usize, u64),
}

impl Shortage {
    #[inline]
    fn is_waited_for(&self, need: Need) -> bool {
        self.waiting[need as usize].oldest().is_some()
    }
}

impl<T: Transport> Hub<T> {
    /// Brings the budget up to date with a connection.
    #[inline]
    pub(super) fn account_for(&mut self, id: usize) {
        let Entry { connection, charge, .. } = &mut self.entries[id];
        let new_charge = connection.charge();
        if new_charge != *charge {
            self.budget.replace(std::mem::replace(charge, new_charge), new_charge);
        }
    }

    /// Puts a connection into the line for what it needs, or takes it out.
    #[inline]
    pub(super) fn line_up(&mut self, id: usize, need: Option<Need>) {
        let old = std::mem::replace(&mut self.entries[id].need, need);
        if old != need {
            old.into_iter().for_each(|old| self.shortage.waiting[old as usize].remove(id));
            need.into_iter().for_each(|need| self.shortage.waiting[need as usize].join(id));
            self.service.traffic.buffer_waits += u64::from(need.is_some());
            self.service.has_waiting_uploads = self.shortage.is_waited_for(Need::Upload);
        }
    }

    /// Does a share of the work that keeps memory within its bounds. False while nobody may be
    /// served, as the cache has yet to give back what the connections have taken.
    #[inline]
    pub(super) fn balance_memory(&mut self, now: Now) -> bool {
        if !self.budget.is_mostly_free() {
            self.recount();
        }
        self.fit_store();
        if self.is_short() {
            self.relieve(now);
        }
        self.service.traffic.buffer_bytes = self.budget.used();
        !self.service.store.must_give_way()
    }

    /// The cache gets what the connections leave, and a predecessor that still has items.
    #[inline]
    pub(super) fn fit_store(&mut self) {
        // Without eviction, giving way to connections would refuse writes for their sake.
        let evicts = self.service.store.settings().evicts;
        let left = if evicts { self.budget.cache_bytes() } else { usize::MAX };
        let beside = |it: &Arrival| left.min(it.limit_bytes).saturating_sub(it.bytes_left);
        let left = self.service.arrival().map_or(left, beside);
        self.service.store.fit_into(left, self.budget.safe_bytes());
    }

    #[inline]
    pub(super) fn has_relief_to_give(&self) -> bool {
        self.shortage.stalled.oldest().is_some() && self.is_short()
    }

    #[inline]
    fn is_short(&self) -> bool {
        self.budget.is_short()
            || self.is_short_for_values()
            || self.shortage.is_waited_for(Need::ReadAhead)
    }

    #[inline]
    fn is_short_for_values(&self) -> bool {
        self.shortage.is_waited_for(Need::Upload) || self.service.store.do_readers_keep_too_much()
    }

    /// A reply counts until the kernel is asked about it. On a fast network, those that have long
    /// been delivered would fill the budget between two sweeps.
    #[cold]
    fn recount(&mut self) {
        let (sent, (mut id, sent_before)) =
            (self.service.traffic.bytes_written, self.shortage.recounted);
        let mut left = sent.abs_diff(sent_before) / SENT_BYTES_PER_RECOUNT;
        if left == 0 {
            return;
        }
        let (first, stop_at) = (id, self.work + SWEEP_STEP_WORK);
        while left > 0 && self.work < stop_at {
            (id, self.work) = (if id < self.highest_id { id + 1 } else { 0 }, self.work + 1);
            if self.entries.get_mut(id).is_some_and(|it| it.connection.measure_if_queueing()) {
                (left, self.work) = (left - 1, self.work + MEASURING_WORK);
                self.account_for(id);
            }
            left = if id == first { 0 } else { left };
        }
        self.shortage.recounted = (id, sent);
    }

    #[cold]
    fn relieve(&mut self, now: Now) {
        let stop_at = self.work() + scale().visit_work.div_ceil(2);
        self.admit();
        while self.work() < stop_at
            && let Some(id) = self.shortage.stalled.oldest().filter(|_| self.is_short())
        {
            // If it stays, and stays stalled, the next sweep adds it again.
            self.shortage.stalled.remove(id);
            self.give_up_if_in_the_way(id, now);
            self.admit();
        }
    }

    /// Lets those go on for whom there is room now.
    fn admit(&mut self) {
        while let Some(id) = self.shortage.waiting[Need::Upload as usize].next()
            && self.entries[id].connection.claim_for_upload(Claim::NextInLine, &mut self.service)
        {
            self.let_in(id, Need::Upload);
        }
        let Some(id) = self.shortage.waiting[Need::ReadAhead as usize].next() else { return };
        if !self.budget.has_room_to_read_ahead() {
            let last = self.shortage.overdrawn.and_then(|id| self.entries.get_mut(id));
            if let Some(Entry { connection, awaits, .. }) = last {
                connection.may_overdraw &= connection.is_reading_ahead() || *awaits == Next::Turn;
                if connection.may_overdraw {
                    return;
                }
            }
            (self.shortage.overdrawn, self.entries[id].connection.may_overdraw) = (Some(id), true);
        }
        self.let_in(id, Need::ReadAhead);
    }

    fn let_in(&mut self, id: usize, need: Need) {
        self.shortage.waiting[need as usize].note_served();
        self.line_up(id, None);
        self.wake(id);
    }

    fn give_up_if_in_the_way(&mut self, id: usize, now: Now) {
        self.work += 1;
        let Some(held) = self.held_in_the_way(id) else { return };
        // It may have moved since the sweep.
        self.work += MEASURING_WORK * u64::from(self.entries[id].connection.measure_if_queueing());
        let (Entry { connection, awaits, .. }, service) =
            (&mut self.entries[id], &mut self.service);
        if *awaits != Next::Turn && connection.has_stalled() {
            let warning = if held == Held::Upload {
                connection.give_up_upload(service);
                "out of memory for large values: refused an upload that had stalled; see -m"
            } else {
                probe::meet(Rare::ConnectionGivenUp);
                self.work += GIVING_UP_WORK;
                service.traffic.transfers_given_up += u64::from(held == Held::Value);
                connection.cut_off(Ending::GivenUp, &mut service.store);
                "out of memory for clients: closed a connection that had stalled; see --buffer-memory"
            };
            self.memory_warnings.warn(now, format_args!("{warning}"));
            self.line_up(id, None);
            self.wake(id);
        }
        self.account_for(id);
    }

    /// What giving a stalled connection up would free, of the memory that is short.
    fn held_in_the_way(&self, id: usize) -> Option<Held> {
        let (Entry { connection, need, .. }, store) = (&self.entries[id], &self.service.store);
        let blocks_reading_ahead = self.shortage.is_waited_for(Need::ReadAhead)
            && need.is_none()
            && connection.is_reading_ahead();
        let (held, is_urgent) = if self.is_short_for_values() && connection.is_uploading() {
            (Held::Upload, true)
        } else if self.is_short_for_values() && connection.sends_what_is_gone(store) {
            (Held::Value, store.do_readers_keep_too_much())
        } else if blocks_reading_ahead
            || (self.budget.is_short() && connection.buffer_bytes() > NEGLIGIBLE_BYTES)
        {
            (Held::Buffers, self.budget.is_crowding_out_the_cache())
        } else {
            return None;
        };
        (is_urgent || !connection.may_be_reading()).then_some(held)
    }
}
