//! The work that no event asks for: above all, timeouts.

use super::{Entry, Hub};
use crate::common::time::Now;
use crate::config::Config;
use crate::limits::{STALL_MS, SWEEP_INTERVAL_MS, SWEEP_STEP_CONNECTIONS};
use crate::server::connection::{Connection, Next};
use crate::server::net::transport::Transport;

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
    /// What the buffers took after the last pass.
    own_bytes: usize,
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
            own_bytes: 0,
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
        if store.is_preparing() || store.next_maintenance_ms().is_some_and(|at| at <= now.uptime_ms)
        {
            store.set_time(now);
            store.maintain();
        }
        if self.sweeps.due_ms.is_some_and(|at| at <= now.uptime_ms) {
            self.sweep_some(now);
        }
        while let Some(id) = self.service.take_watcher_with_news() {
            self.rouse(id);
        }
        if self.is_stopping() {
            self.wind_down(now);
        }
        self.balance_memory(now);
        self.heap.follow(self.budget.own_bytes(), self.entries.len(), false);
    }

    /// The uptime at which [`Hub::maintain`] has something to do. It may have passed.
    #[inline]
    pub fn next_maintenance_ms(&self) -> Option<u64> {
        let own_ms = if self.is_short { Some(0) } else { self.sweeps.due_ms };
        self.service.store.next_maintenance_ms().into_iter().chain(own_ms).min()
    }

    fn sweep_some(&mut self, now: Now) {
        let ids = self.sweeps.cursor..self.sweeps.cursor + SWEEP_STEP_CONNECTIONS;
        self.sweeps.cursor = ids.end;
        for id in ids {
            let Some(Entry { connection, awaits, .. }) = self.entries.get_mut(id) else { continue };
            self.work += 1;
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
            self.account_for(id, false);
        }
        if self.sweeps.cursor < self.entries.capacity() {
            return;
        }
        if let Some((_, id)) = self.sweeps.newest_waiter.take() {
            let is_anyone_stuck = std::mem::take(&mut self.sweeps.has_met_a_stuck_waiter);
            if self.budget.has_room_to_read_ahead() && self.entries.contains(id) {
                self.wake(id);
            } else if is_anyone_stuck && !self.budget.is_about_to_grow() {
                self.make_way(now);
            }
        }
        self.sweeps.cursor = 0;
        self.sweeps.due_ms = std::mem::take(&mut self.sweeps.needs_another)
            .then_some(now.uptime_ms + SWEEP_INTERVAL_MS);
        let is_quiet = self.budget.own_bytes()
            == std::mem::replace(&mut self.sweeps.own_bytes, self.budget.own_bytes());
        self.heap.follow(
            self.budget.own_bytes(),
            self.entries.len(),
            is_quiet || self.sweeps.due_ms.is_none(),
        );
    }
}
