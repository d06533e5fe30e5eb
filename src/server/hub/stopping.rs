//! A stop sends the replies that are owed, and runs every request that has arrived whole.

use super::Hub;
use crate::common::time::Now;
use crate::limits::{STOP_GRACE_MS, STOP_MS};
use crate::server::connection::Next;
use crate::server::net::transport::Transport;
use crate::server::schedule::Lane;
use crate::service::Ending;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    Serving,
    /// Requests are still waited for.
    Stopping,
    /// A connection ends once it has nothing to run and is owed nothing.
    WindingDown,
    /// Replies are dropped, so that what waits behind them can run.
    CuttingOff,
    /// What is left would take too long, such as a pipeline of listings.
    Over,
}

impl<T: Transport> Hub<T> {
    pub fn stop(&mut self) {
        self.phase = self.phase.max(Phase::Stopping);
    }

    #[inline]
    pub fn is_stopping(&self) -> bool {
        self.phase != Phase::Serving
    }

    /// Until then, the caller owes it turns, as no event tells when a peer has the last reply.
    pub fn has_stopped(&self) -> bool {
        self.is_stopping() && (self.entries.is_empty() || self.phase == Phase::Over)
    }

    #[cold]
    pub(super) fn wind_down(&mut self, now: Now) {
        let phase = match now.uptime_ms - *self.stopping_since_ms.get_or_insert(now.uptime_ms) {
            ..STOP_GRACE_MS => return,
            STOP_GRACE_MS..STOP_MS => Phase::WindingDown,
            ms if ms < 2 * STOP_MS || self.phase < Phase::CuttingOff => Phase::CuttingOff,
            _ => Phase::Over,
        };
        let is_new = std::mem::replace(&mut self.phase, phase) != phase;
        self.work += self.entries.len() as u64;
        for id in self.entries.iter().map(|(id, _)| id).collect::<Vec<_>>() {
            let entry = &mut self.entries[id];
            if is_new {
                match phase {
                    Phase::WindingDown => entry.connection.wind_down(),
                    _ => entry.connection.cut_off(Ending::ServerStopped, &mut self.service.store),
                }
                self.wake(id);
            } else if entry.awaits == Next::Event && entry.connection.has_delivered_all() {
                self.settle(id, Next::Close, Lane::Backlog, now);
            }
        }
    }
}
