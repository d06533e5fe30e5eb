//! All connections: whose turn it is, who waits for memory, and who has stalled.
//!
//! It reads no clock and polls nothing, so tests drive it with fake sockets.

use std::collections::VecDeque;
use std::io;

use slab::Slab;

use super::budget::{Budget, Want};
use super::buffer::Pool;
use super::connection::{Connection, Next, Shared, Transport};
use super::outbox::Outbox;
use crate::config::Config;
use crate::limits::*;
use crate::protocol::Protocol;
use crate::service::{Peer, Service};
use crate::time::Now;

/// A connection is in at most one queue, and is closed only while in none, so that no queue ever
/// names a slab key that has been reused.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Queue {
    None,
    /// In none, but the next sweep gives it a turn.
    Retry,
    Ready,
    Outbox,
    Memory,
}

struct Entry<T> {
    connection: Connection<T>,
    queue: Queue,
    /// What the budget has on record for it.
    held_bytes: usize,
    /// Whether it counts in [`Shared::large_holders_at_work`].
    is_at_work: bool,
}

pub struct Hub<T> {
    entries: Slab<Entry<T>>,
    ready: VecDeque<usize>,
    shared: Shared,
    idle_timeout_ms: Option<u64>,
    /// When the next pass over all connections is due, if any of them may time out.
    sweep_at_ms: Option<u64>,
    sweep_cursor: usize,
    /// Whether the next pass is needed, as far as the present one has seen.
    sweeps_again: bool,
    pub is_shutting_down: bool,
}

impl<T: Transport> Hub<T> {
    pub fn new(
        config: &Config,
        service: Service,
        refresh_certificates: Box<dyn Fn() -> Result<(), String>>,
    ) -> Hub<T> {
        Hub {
            // Untouched capacity costs nothing, and growing the slab would be a pause.
            entries: Slab::with_capacity(config.max_connections.min(1 << 16)),
            ready: VecDeque::with_capacity(1024),
            shared: Shared {
                service,
                budget: Budget::new(config),
                pool: Pool::default(),
                input: vec![0; Shared::INPUT_BYTES].into(),
                output: Vec::with_capacity(2 * WRITE_BYTES),
                outbox: Outbox::new(),
                large_holders_at_work: 0,
                input_cap_bytes: config.input_cap_bytes(),
                refresh_certificates,
            },
            idle_timeout_ms: Some(config.idle_timeout_secs * 1000).filter(|&ms| ms > 0),
            sweep_at_ms: None,
            sweep_cursor: 0,
            sweeps_again: false,
            is_shutting_down: false,
        }
    }

    pub fn service(&mut self) -> &mut Service {
        &mut self.shared.service
    }

    pub fn into_service(self) -> Service {
        self.shared.service
    }

    pub fn refresh_certificates(&self) -> Result<(), String> {
        (self.shared.refresh_certificates)()
    }

    pub fn connections(&self) -> usize {
        self.entries.len()
    }

    /// The id that the next connection will have.
    pub fn next_id(&self) -> usize {
        self.entries.vacant_key()
    }

    pub fn add(&mut self, transport: T, protocol: Protocol, peer: Peer, now: Now) {
        let connection =
            Connection::new(transport, self.shared.service.open(protocol, peer, now), now);
        self.entries.insert(Entry {
            connection,
            queue: Queue::None,
            held_bytes: 0,
            is_at_work: false,
        });
        if self.idle_timeout_ms.is_some() {
            self.plan_sweep(now);
        }
    }

    /// An event for a connection that is gone, or for its successor, does no harm.
    #[inline]
    pub fn note_event(
        &mut self,
        id: usize,
        is_readable: bool,
        is_writable: bool,
        ends_reads_early: bool,
    ) {
        let Some(entry) = self.entries.get_mut(id) else { return };
        entry.connection.note_event(is_readable, is_writable, ends_reads_early);
        if matches!(entry.queue, Queue::None | Queue::Retry) {
            entry.queue = Queue::Ready;
            self.ready.push_back(id);
            if entry.held_bytes > WRITE_BYTES {
                self.account_for(id);
            }
        }
    }

    pub fn ready_connections(&self) -> usize {
        self.ready.len()
    }

    /// Gives the next ready connection its turn. The caller owes [`Hub::send_outbox`] after the
    /// last of a row of them.
    #[inline]
    pub fn serve_next(&mut self, now: Now) {
        let Some(id) = self.ready.pop_front() else { return };
        let next = self.entries[id].connection.take_turn(id, &mut self.shared, now);
        let may_gather_more = matches!(next, Ok(Next::Send)) && !self.shared.outbox.is_full();
        self.enqueue(id, next, now);
        if !may_gather_more {
            self.send_outbox(now);
        }
    }

    pub fn send_outbox(&mut self, now: Now) {
        if self.shared.outbox.is_empty() {
            return;
        }
        let mut outbox = std::mem::take(&mut self.shared.outbox);
        outbox.empty_into(|id, replies| {
            let next = self.entries[id].connection.send_from_outbox(replies, &mut self.shared);
            self.enqueue(id, next, now);
        });
        self.shared.outbox = outbox;
    }

    /// Puts a connection where it gets what it needs next.
    fn enqueue(&mut self, id: usize, next: io::Result<Next>, now: Now) {
        let entry = &mut self.entries[id];
        entry.queue = Queue::None;
        match next {
            Ok(Next::Event) => {}
            Ok(Next::Send) => entry.queue = Queue::Outbox,
            Ok(Next::EventOrRetry) => {
                entry.queue = Queue::Retry;
                self.shared.budget.note_slowed(now);
            }
            Ok(Next::Turn) => {
                entry.queue = Queue::Ready;
                self.ready.push_back(id);
            }
            Ok(Next::Memory(want)) => {
                entry.queue = Queue::Memory;
                self.shared.service.traffic.buffer_waits += 1;
                self.shared.budget.wait(id, want);
            }
            Ok(Next::Close) => return self.close(id, "done"),
            Ok(Next::ShutDown) => self.is_shutting_down = true,
            Err(error) => return self.close(id, &error.to_string()),
        }
        if entry.queue == Queue::Retry || entry.connection.patience_ms().is_some() {
            // One that never stops sending is never out of the queue for a sweep to find.
            if entry.queue == Queue::Ready && has_run_out_of_patience(&entry.connection, now) {
                self.ready.pop_back();
                return self.close(id, "timed out");
            }
            self.plan_sweep(now);
        }
        self.account_for(id);
    }

    /// The work that no event asks for. Call it once a turn.
    #[inline]
    pub fn maintain(&mut self, now: Now) {
        let store = &mut self.shared.service.store;
        if store.next_maintenance_ms().is_some_and(|at| at <= now.uptime_ms) {
            store.set_time(now);
            store.maintain();
        }
        if self.sweep_at_ms.is_some_and(|at| at <= now.uptime_ms) {
            self.sweep_some(now);
        }
        if self.shared.budget.is_short(now) {
            self.plan_sweep(now);
            // One a turn: several would all be woken for the same room.
            if let Some(id) = self.shared.budget.next_to_wake() {
                let entry = &mut self.entries[id];
                // The wait was not its fault.
                (entry.queue, entry.connection.progress_ms) = (Queue::Ready, now.uptime_ms);
                self.ready.push_back(id);
            }
        }
    }

    /// The uptime at which [`Hub::maintain`] has something to do. It may have passed.
    #[inline]
    pub fn next_maintenance_ms(&self) -> Option<u64> {
        self.shared.service.store.next_maintenance_ms().into_iter().chain(self.sweep_at_ms).min()
    }

    #[inline]
    fn account_for(&mut self, id: usize) {
        let (entry, budget) = (&mut self.entries[id], &mut self.shared.budget);
        let held_bytes = entry.connection.held_bytes();
        budget.update(id, std::mem::replace(&mut entry.held_bytes, held_bytes), held_bytes);
        let is_at_work = entry.queue == Queue::Ready && entry.connection.holds_a_large_value();
        self.shared.large_holders_at_work += usize::from(is_at_work);
        self.shared.large_holders_at_work -=
            usize::from(std::mem::replace(&mut entry.is_at_work, is_at_work));
        self.shared.service.traffic.buffer_bytes = budget.held();
    }

    fn close(&mut self, id: usize, reason: &str) {
        let entry = self.entries.remove(id);
        self.shared.large_holders_at_work -= usize::from(entry.is_at_work);
        self.shared.budget.update(id, entry.held_bytes, 0);
        self.shared.service.traffic.buffer_bytes = self.shared.budget.held();
        self.shared.service.close(&entry.connection.session, reason);
    }

    fn plan_sweep(&mut self, now: Now) {
        self.sweep_at_ms.get_or_insert(now.uptime_ms + SWEEP_INTERVAL_MS);
        self.sweeps_again = true;
    }

    fn sweep_some(&mut self, now: Now) {
        let mut effort = 0;
        while effort < SWEEP_STEP_CONNECTIONS {
            if self.sweep_cursor >= self.entries.capacity() || self.entries.is_empty() {
                self.sweep_cursor = 0;
                self.sweep_at_ms = std::mem::take(&mut self.sweeps_again)
                    .then_some(now.uptime_ms + SWEEP_INTERVAL_MS);
                return;
            }
            let id = self.sweep_cursor;
            self.sweep_cursor += 1;
            effort += 1;
            if let Some(reason) = self.reason_to_close(id, now, &mut effort) {
                self.close(id, reason);
                effort += SWEEP_STEP_CONNECTIONS / 4;
            }
        }
    }

    fn reason_to_close(&mut self, id: usize, now: Now, effort: &mut usize) -> Option<&'static str> {
        let Entry { connection, queue, held_bytes, .. } = self.entries.get_mut(id)?;
        self.sweeps_again |= self.idle_timeout_ms.is_some() || connection.patience_ms().is_some();
        if matches!(queue, Queue::Ready | Queue::Memory) {
            return None;
        }
        if has_run_out_of_patience(connection, now) {
            return Some("timed out");
        }
        // Someone who is typing a line is spared, unless even small requests have to wait.
        let budget = &self.shared.budget;
        let spared_bytes = if budget.allows(id, Want::Little) { KIB } else { 0 };
        let is_in_the_way = budget.is_short(now) && *held_bytes > spared_bytes;
        let is_stalled = |connection: &Connection<T>| {
            is_in_the_way && now.uptime_ms >= connection.progress_ms + STALL_MS
        };
        let is_idle = |connection: &Connection<T>| {
            self.idle_timeout_ms.is_some_and(|ms| now.uptime_ms >= connection.activity_ms + ms)
        };
        if !is_stalled(connection) && !is_idle(connection) {
            if *queue == Queue::Retry {
                self.note_event(id, false, false, false);
            }
            return None;
        }
        // The kernel reports room only once there is plenty, so a slow reader looks stalled.
        *effort += SWEEP_STEP_CONNECTIONS / 4;
        connection.note_event(false, true, false);
        if connection.send_backlog(&mut self.shared, now).is_err() {
            Some("write failed")
        } else if is_stalled(connection) {
            self.shared.service.traffic.stalled_kicks += 1;
            Some("stalled while buffer memory was short")
        } else if is_idle(connection) {
            self.shared.service.traffic.idle_kicks += 1;
            Some("idle")
        } else {
            self.note_event(id, false, false, false);
            None
        }
    }
}

fn has_run_out_of_patience(connection: &Connection<impl Transport>, now: Now) -> bool {
    connection.patience_ms().is_some_and(|ms| now.uptime_ms >= connection.progress_ms + ms)
}
