//! The work that no event asks for: above all, timeouts.

use super::shortage::MEASURING_WORK;
use super::{Entry, Hub};
use crate::common::time::Now;
use crate::config::Config;
use crate::limits::{SWEEP_INTERVAL_MS, SWEEP_STEP_WORK};
use crate::server::connection::Connection;
use crate::server::net::transport::Transport;

/// Passes over all connections, made only while some connection may time out.
pub struct Sweeps {
    idle_timeout_ms: Option<u64>,
    due_ms: Option<u64>,
    cursor: usize,
    /// As far as the present pass has seen.
    needs_another: bool,
    /// What the connections' own buffers took after the last pass.
    own_bytes: usize,
}

impl Sweeps {
    pub fn new(config: &Config) -> Sweeps {
        Sweeps {
            idle_timeout_ms: Some(config.idle_timeout_secs * 1000).filter(|&ms| ms > 0),
            due_ms: None,
            cursor: 0,
            needs_another: false,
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
        // The rest of the cache comes first, so that it can be saved.
        if self.is_stopping() && self.service.arrival().is_none() {
            self.wind_down(now);
        }
        self.balance_memory(now);
        self.heap.follow(self.budget.own_bytes(), self.entries.len(), false);
    }

    /// The uptime at which [`Hub::maintain`] has something to do. It may have passed.
    #[inline]
    pub fn next_maintenance_ms(&self) -> Option<u64> {
        let own_ms = if self.has_relief_to_give() { Some(0) } else { self.sweeps.due_ms };
        self.service.store.next_maintenance_ms().into_iter().chain(own_ms).min()
    }

    fn sweep_some(&mut self, now: Now) {
        let stop_at = self.work + SWEEP_STEP_WORK;
        while self.sweeps.cursor <= self.highest_id {
            if self.work >= stop_at {
                return;
            }
            self.sweep(self.sweeps.cursor, now);
            self.sweeps.cursor += 1;
        }
        self.sweeps.cursor = 0;
        self.sweeps.due_ms = std::mem::take(&mut self.sweeps.needs_another)
            .then_some(now.uptime_ms + SWEEP_INTERVAL_MS);
        let own_bytes = self.budget.own_bytes();
        let is_quiet = own_bytes == std::mem::replace(&mut self.sweeps.own_bytes, own_bytes);
        self.heap.follow(own_bytes, self.entries.len(), is_quiet || self.sweeps.due_ms.is_none());
    }

    fn sweep(&mut self, id: usize, now: Now) {
        self.work += 1;
        let Some(Entry { connection, awaits, .. }) = self.entries.get_mut(id) else { return };
        self.work += MEASURING_WORK * u64::from(connection.measure_if_queueing());
        let store = &mut self.service.store;
        let needs_turn = connection.sweep(*awaits, self.sweeps.idle_timeout_ms, store);
        self.sweeps.plan_for(connection, now);
        match connection.has_stalled() {
            true => self.shortage.stalled.join(id),
            false => self.shortage.stalled.remove(id),
        }
        if needs_turn {
            self.wake(id);
        }
        self.account_for(id);
    }
}
