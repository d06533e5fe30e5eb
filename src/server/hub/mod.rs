//! All connections. It reads no clock and polls nothing, so tests drive it with fake sockets.

mod arriving;
mod heap;
mod leaving;
mod line;
mod shortage;
mod stopping;
mod turn;
mod upkeep;

use std::io::{self, ErrorKind};

use slab::Slab;

pub use arriving::Arrivals;
pub use leaving::{Description, Donor};

use super::connection::{Budget, Charge, Connection, Need, Next};
use super::net::transport::{Readiness, Transport};
use super::schedule::{Lane, Schedule};
use super::throttle::Throttle;
use crate::common::time::Now;
use crate::config::Config;
use crate::protocol::Protocol;
use crate::service::{Peer, Service};
use heap::Heap;
use shortage::Shortage;
use stopping::Phase;
use turn::Scratch;
use upkeep::Sweeps;

struct Entry<T> {
    connection: Connection<T>,
    /// [`Next::Turn`] while it is in the schedule.
    awaits: Next,
    /// What the budget has on record for it.
    charge: Charge,
    /// The line in which it waits for memory.
    need: Option<Need>,
}

pub struct Hub<T> {
    pub service: Service,
    entries: Slab<Entry<T>>,
    schedule: Schedule,
    budget: Budget,
    shortage: Shortage,
    /// Of all connections so far.
    highest_id: usize,
    heap: Heap,
    scratch: Scratch,
    sweeps: Sweeps,
    memory_warnings: Throttle,
    tls_warnings: Throttle,
    phase: Phase,
    stopping_since_ms: Option<u64>,
    work: u64,
}

impl<T: Transport> Hub<T> {
    pub fn new(config: &Config, service: Service) -> Hub<T> {
        Hub {
            service,
            // Untouched capacity costs nothing, and growing the slab would be a pause.
            entries: Slab::with_capacity(config.max_connections.min(1 << 16)),
            schedule: Schedule::default(),
            budget: Budget::new(config.budgets),
            shortage: Shortage::default(),
            highest_id: 0,
            heap: Heap::default(),
            scratch: Scratch::new(),
            sweeps: Sweeps::new(config),
            memory_warnings: Throttle::default(),
            tls_warnings: Throttle::default(),
            phase: Phase::Serving,
            stopping_since_ms: None,
            work: 0,
        }
    }

    pub fn connections(&self) -> usize {
        self.entries.len()
    }

    /// The id that the next connection will have.
    pub fn next_id(&self) -> usize {
        self.entries.vacant_key()
    }

    pub fn add(&mut self, transport: T, protocol: Protocol, peer: Peer, now: Now) {
        let session = self.service.open(self.next_id(), protocol, peer, now);
        let connection = Connection::new(transport, session);
        self.sweeps.plan_for(&connection, now);
        let entry =
            Entry { connection, awaits: Next::Event, charge: Charge::default(), need: None };
        self.highest_id = self.highest_id.max(self.entries.insert(entry));
        self.budget.connections = self.entries.len();
    }

    /// An event for a connection that is gone, or for its successor, does no harm.
    #[inline]
    pub fn note_event(&mut self, id: usize, readiness: Readiness) {
        if let Some(entry) = self.entries.get_mut(id) {
            entry.connection.note_event(readiness);
            self.wake(id);
        }
    }

    /// Whether a connection has a turn coming. Events are edges, so none would come for it.
    #[inline]
    pub fn has_turns_to_give(&self) -> bool {
        !self.schedule.is_empty()
    }

    /// A running total like [`Store::work`](crate::store::Store::work), which it includes.
    #[inline]
    pub fn work(&self) -> u64 {
        self.work + self.service.store.work()
    }

    #[inline]
    fn wake(&mut self, id: usize) {
        let Entry { connection, awaits, .. } = &mut self.entries[id];
        if std::mem::replace(awaits, Next::Turn) == Next::Turn {
            return;
        }
        let lane = if connection.is_handshaking() {
            Lane::Handshake
        } else if connection.is_in_transfer() {
            Lane::Bulk
        } else if connection.has_sent_all() {
            Lane::Prompt
        } else {
            Lane::Backlog
        };
        self.schedule.lane(lane).push_back(id);
    }

    /// For a connection that the service has news for.
    fn rouse(&mut self, id: usize) {
        if let Some(entry) = self.entries.get_mut(id) {
            entry.connection.rouse();
            self.wake(id);
        }
    }

    /// Puts a connection that is not in the schedule where it gets what it needs next.
    #[inline]
    fn settle(&mut self, id: usize, next: Next, from: Lane, now: Now) {
        let Entry { connection, awaits, .. } = &mut self.entries[id];
        *awaits = next;
        match next {
            Next::Close => return self.close(id, now),
            Next::Turn if from == Lane::Bulk && connection.can_upload() => {
                self.schedule.resume_upload(id)
            }
            Next::Turn if connection.is_in_transfer() => {
                self.schedule.lane(Lane::Bulk).push_back(id)
            }
            Next::Turn if connection.is_handshaking() => {
                self.schedule.lane(Lane::Handshake).push_back(id)
            }
            Next::Turn => self.schedule.lane(Lane::Backlog).push_back(id),
            Next::Event | Next::Room(_) | Next::EndOfHandover => {}
        }
        self.sweeps.plan_for(connection, now);
        self.line_up(id, if let Next::Room(need) = next { Some(need) } else { None });
        self.account_for(id);
    }

    fn close(&mut self, id: usize, now: Now) {
        self.line_up(id, None);
        let Entry { connection, charge, .. } = self.entries.remove(id);
        self.budget.replace(charge, Charge::default());
        self.budget.connections = self.entries.len();
        self.shortage.stalled.remove(id);
        let was_handshaking = connection.is_handshaking();
        let address = self.service.peer(id).and_then(|peer| peer.address);
        self.service.store.set_time(now);
        let failure = connection.close(&mut self.service);
        let traffic = &mut self.service.traffic;
        let is_tls_error = |error: &io::Error| error.kind() == ErrorKind::InvalidData;
        traffic.tls_handshake_errors += u64::from(was_handshaking);
        traffic.tls_protocol_errors +=
            u64::from(!was_handshaking && failure.as_ref().is_some_and(is_tls_error));
        // A probe that only connects is not worth a line.
        let failure =
            failure.filter(|error| is_tls_error(error) || error.kind() == ErrorKind::TimedOut);
        if let (Some(error), Some(address), true) = (failure, address, was_handshaking) {
            self.tls_warnings
                .warn(now, format_args!("the TLS handshake with {address} failed: {error}"));
        }
    }
}
