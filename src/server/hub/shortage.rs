//! Who holds memory, and who gives way when it is short: the one that has been silent longest.

use super::silence::Silences;
use super::{Entry, Hub};
use crate::common::probe::{self, Rare, scale};
use crate::common::time::Now;
use crate::limits::{BYTES_PER_WORK, NEGLIGIBLE_BYTES, READ_BYTES, STALL_MS};
use crate::server::connection::Next;
use crate::server::net::transport::Transport;
use crate::service::Ending;

/// The system calls that check a connection and end it.
const GIVING_UP_WORK: u64 = 150;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// Its own, and the kernel's for it.
    Buffers,
    /// Large values, which are in the store.
    Transfers,
    /// Requests that it has sent far ahead.
    Input,
}

/// For each kind of memory, the connections that hold some.
#[derive(Default)]
pub struct Holders([Silences; 3]);

impl Holders {
    fn of(&mut self, kind: Kind) -> &mut Silences {
        &mut self.0[kind as usize]
    }

    pub fn remove(&mut self, id: usize) {
        self.0.iter_mut().for_each(|silences| silences.remove(id));
    }
}

impl<T: Transport> Hub<T> {
    /// Brings the budget and the holders up to date with a connection.
    #[inline]
    pub(super) fn account_for(&mut self, id: usize, has_moved: bool) {
        let Entry { connection, charge, is_holder, .. } = &mut self.entries[id];
        let new_charge = connection.charge();
        self.budget.replace(std::mem::replace(charge, new_charge), new_charge);
        let may_hold = new_charge.bytes() > NEGLIGIBLE_BYTES || connection.is_in_transfer();
        if std::mem::replace(is_holder, may_hold) || may_hold {
            // One that was cut off can still be refused its upload, and nothing else.
            let holds = [
                (Kind::Buffers, new_charge.bytes() > NEGLIGIBLE_BYTES && !new_charge.is_leaving),
                (Kind::Transfers, connection.is_in_transfer()),
                (Kind::Input, connection.input_bytes() > READ_BYTES && !new_charge.is_leaving),
            ];
            for (kind, holds) in holds {
                self.holders.of(kind).update(id, holds, has_moved);
            }
        }
    }

    /// Does a share of the work that keeps memory within its bounds. False while the buffers are
    /// still over theirs, so that nobody may be served. Uploads wait by themselves.
    #[inline]
    pub(super) fn balance_memory(&mut self, now: Now) -> bool {
        self.service.store.lend(self.budget.spare());
        self.is_short = self.shortage().is_some() && self.relieve(now);
        self.budget.borrowed = self.service.store.borrowed_bytes();
        self.service.traffic.buffer_bytes = self.budget.used();
        !(self.is_short && self.budget.is_exceeded())
    }

    /// For a client that waits for room to send ahead. Those that all write before they read
    /// would otherwise wait for each other for ever.
    pub(super) fn make_way(&mut self, now: Now) {
        let has_stalled = |&id: &usize| self.entries[id].connection.silent_ms() >= STALL_MS;
        let kind = if self.budget.has_room_for_input() { Kind::Buffers } else { Kind::Input };
        if let Some(id) = self.holders.of(kind).longest().filter(has_stalled) {
            self.give_up(id, kind, now);
        }
    }

    #[inline]
    fn shortage(&self) -> Option<Kind> {
        if self.budget.is_exceeded() {
            return Some(Kind::Buffers);
        }
        self.service.store.has_too_much_in_flight().then_some(Kind::Transfers)
    }

    /// True if there is more to do.
    #[cold]
    fn relieve(&mut self, now: Now) -> bool {
        let stop_at = self.work() + scale().visit_work.div_ceil(2);
        while self.work() < stop_at {
            let buffers = self.budget.is_exceeded().then_some(Kind::Buffers);
            let transfers = self.service.store.has_too_much_in_flight().then_some(Kind::Transfers);
            let longest = |kind| Some((self.holders.of(kind).longest()?, kind));
            let Some((id, kind)) = buffers.into_iter().chain(transfers).find_map(longest) else {
                return false;
            };
            self.give_up(id, kind, now);
            self.service.store.lend(self.budget.spare());
        }
        true
    }

    /// Or else takes it out of the line, until its next turn or sweep, if it is not in the way.
    fn give_up(&mut self, id: usize, kind: Kind, now: Now) {
        self.holders.of(kind).remove(id);
        self.work += 1;
        let (Entry { connection, awaits, .. }, service) =
            (&mut self.entries[id], &mut self.service);
        let is_waiting_for_us = *awaits == Next::Turn;
        if kind == Kind::Transfers && connection.is_uploading() {
            // Where all uploads are ready, none could go on unless one gave way.
            if !is_waiting_for_us || self.holders.of(kind).longest().is_none() {
                connection.give_up_upload(service);
                self.memory_warnings.warn(now, format_args!("out of memory for values in flight: refused the upload that had been silent longest; see -m and --buffer-memory"));
                self.rouse(id);
            }
            return;
        }
        if (is_waiting_for_us && !(kind == Kind::Buffers && connection.is_backed_up()))
            || (kind == Kind::Transfers && !connection.sends_what_is_gone(&service.store))
        {
            return;
        }
        self.work += GIVING_UP_WORK;
        if connection.has_peer_read() {
            self.account_for(id, true);
            // One that is back in line at once could keep everyone from a turn by reading slowly.
            if is_waiting_for_us {
                self.holders.of(kind).remove(id);
            }
            return;
        }
        probe::meet(Rare::ConnectionGivenUp);
        service.traffic.transfers_given_up += u64::from(kind == Kind::Transfers);
        connection.cut_off(Ending::GivenUp, &mut service.store);
        self.work += (connection.free_kernel_memory() / BYTES_PER_WORK) as u64;
        self.memory_warnings.warn(now, format_args!("out of memory for clients: closed the connection that had been silent longest; see --buffer-memory"));
        self.account_for(id, false);
        self.wake(id);
    }
}
