//! The work that no event asks for: timeouts, shares of memory, and winding down.

use super::{Entry, Hub};
use crate::common::time::Now;
use crate::config::Config;
use crate::limits::{READ_BYTES, STALL_MS, SWEEP_INTERVAL_MS, SWEEP_STEP_CONNECTIONS};
use crate::server::connection::{Connection, Next};
use crate::server::net::transport::Transport;
use crate::server::schedule::Lane;
use crate::service::Ending;

/// Passes over all connections, made only while some connection may time out.
pub struct Sweeps {
    idle_timeout_ms: Option<u64>,
    due_ms: Option<u64>,
    cursor: usize,
    /// As far as the present pass has seen.
    needs_another: bool,
    /// The silence and the id of the one that has waited least for room to read ahead.
    newest_waiter: Option<(u64, usize)>,
    /// One whose replies are still moving is not stuck.
    has_met_a_stuck_waiter: bool,
}

impl Sweeps {
    pub fn new(config: &Config) -> Sweeps {
        Sweeps {
            idle_timeout_ms: Some(config.idle_timeout_secs * 1000).filter(|&ms| ms > 0),
            due_ms: None,
            cursor: 0,
            needs_another: false,
            newest_waiter: None,
            has_met_a_stuck_waiter: false,
        }
    }

    #[inline]
    pub fn plan_for(&mut self, connection: &Connection<impl Transport>, now: Now) {
        if self.idle_timeout_ms.is_some() || connection.needs_sweeps() {
            self.due_ms.get_or_insert(now.uptime_ms + SWEEP_INTERVAL_MS);
            self.needs_another = true;
        }
    }
}

impl<T: Transport> Hub<T> {
    /// Call it once a turn.
    #[inline]
    pub fn maintain(&mut self, now: Now) {
        let store = &mut self.service.store;
        if store.next_maintenance_ms().is_some_and(|at| at <= now.uptime_ms) {
            store.set_time(now);
            store.maintain();
        }
        if self.sweeps.due_ms.is_some_and(|at| at <= now.uptime_ms) {
            self.sweep_some(now);
        }
        while let Some(id) = self.service.take_watcher_with_news() {
            self.rouse(id);
        }
        self.balance_memory(now);
    }

    /// The uptime at which [`Hub::maintain`] has something to do. It may have passed.
    #[inline]
    pub fn next_maintenance_ms(&self) -> Option<u64> {
        self.service.store.next_maintenance_ms().into_iter().chain(self.sweeps.due_ms).min()
    }

    /// Tells the owners of what the store has given up, and keeps the buffers within their budget.
    #[inline]
    pub(super) fn balance_memory(&mut self, now: Now) {
        while let Some(id) = self.service.store.take_given_up() {
            self.memory_warnings.warn(now, format_args!("out of memory for values in flight: gave up the transfer that had been silent longest; see -m and --buffer-memory"));
            self.rouse(id);
        }
        if self.budget.excess() > 0 {
            self.free_buffers(now);
        }
        self.service.store.lend(self.budget.spare());
        self.budget.borrowed = self.service.store.borrowed_bytes();
        self.service.traffic.buffer_bytes = self.budget.held + self.budget.borrowed;
    }

    /// A connection that was cut off runs what it holds of its input, and then goes.
    fn bytes_on_their_way_out(&self) -> usize {
        let cut_off = self.entries.iter().filter(|(_, entry)| entry.connection.is_cut_off());
        cut_off.map(|(_, entry)| entry.held_bytes).sum()
    }

    #[cold]
    fn free_buffers(&mut self, now: Now) {
        let (mut freed, excess) = (self.bytes_on_their_way_out(), self.budget.excess());
        while freed < excess {
            let Some(bytes) = self.give_up_the_most_silent(|entry| entry.held_bytes > 0, now)
            else {
                return;
            };
            freed += bytes;
        }
    }

    /// Returns what it held.
    fn give_up_the_most_silent(
        &mut self,
        is_in_the_way: impl Fn(&Entry<T>) -> bool,
        now: Now,
    ) -> Option<usize> {
        let silent = self
            .entries
            .iter_mut()
            .filter(|(_, entry)| entry.awaits != Next::Turn && is_in_the_way(entry));
        let (id, entry) =
            silent.max_by_key(|(_, entry)| (entry.connection.silent_ms(), entry.held_bytes))?;
        let held_bytes = entry.held_bytes;
        entry.connection.cut_off(Ending::GivenUp, &mut self.service.store);
        self.memory_warnings.warn(now, format_args!("out of memory for buffers: closed the connection that had been silent longest; see --buffer-memory"));
        self.account_for(id);
        self.wake(id);
        Some(held_bytes)
    }

    fn sweep_some(&mut self, now: Now) {
        let ids = self.sweeps.cursor..self.sweeps.cursor + SWEEP_STEP_CONNECTIONS;
        self.sweeps.cursor = ids.end;
        for id in ids {
            let Some(Entry { connection, awaits, .. }) = self.entries.get_mut(id) else { continue };
            if *awaits == Next::Turn {
                connection.excuse_silence();
            }
            let needs_turn = connection.sweep(self.sweeps.idle_timeout_ms, &mut self.service.store);
            self.sweeps.plan_for(connection, now);
            if *awaits == Next::Room {
                self.sweeps.has_met_a_stuck_waiter |= connection.silent_ms() >= STALL_MS / 5;
                let waiter = (connection.silent_ms(), id);
                self.sweeps.newest_waiter =
                    Some(self.sweeps.newest_waiter.unwrap_or(waiter).min(waiter));
            }
            if needs_turn || (*awaits == Next::Room && self.budget.is_mostly_free()) {
                self.wake(id);
            }
        }
        if self.sweeps.cursor < self.entries.capacity() {
            return;
        }
        if let Some((_, id)) = self.sweeps.newest_waiter.take() {
            self.make_way_for(id, now);
        }
        self.sweeps.cursor = 0;
        self.sweeps.due_ms = std::mem::take(&mut self.sweeps.needs_another)
            .then_some(now.uptime_ms + SWEEP_INTERVAL_MS);
    }

    /// Clients that all write before they read would otherwise wait for each other for ever.
    fn make_way_for(&mut self, id: usize, now: Now) {
        let is_anyone_stuck = std::mem::take(&mut self.sweeps.has_met_a_stuck_waiter);
        if self.budget.has_room_to_read_ahead() && self.entries.contains(id) {
            return self.wake(id);
        }
        let hoards = |Entry { connection, .. }: &Entry<T>| {
            connection.input_bytes() > READ_BYTES && connection.silent_ms() >= STALL_MS
        };
        if is_anyone_stuck && self.bytes_on_their_way_out() == 0 {
            self.give_up_the_most_silent(hoards, now);
        }
    }

    /// Closes the connections that are owed nothing.
    pub fn wind_down(&mut self, now: Now) {
        let waiting = self.entries.iter().filter(|(_, entry)| entry.awaits == Next::Event);
        for id in waiting.map(|(id, _)| id).collect::<Vec<_>>() {
            let next = self.entries[id].connection.wind_down(&self.budget);
            self.settle(id, next, Lane::Backlog, now);
        }
    }
}
