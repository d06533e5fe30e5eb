//! The new server's part in a handover: it takes the connections, and then the cache in steps.

use std::collections::VecDeque;

use super::Hub;
use crate::common::fields::Fields;
use crate::common::time::{Deadline, Now};
use crate::protocol::Protocol;
use crate::server::connection::Passed;
use crate::server::net::transport::Transport;
use crate::service::{Arrival, Peer, Predecessor, Transition};

/// What a predecessor has described, with a socket `S` for each connection.
pub struct Arrivals<S> {
    last_cas: u64,
    /// In the predecessor's uptime.
    flush_at_ms: u64,
    cache: (u64, usize),
    /// Those that have all their bytes, and then the others.
    connections: VecDeque<(S, Passed)>,
}

impl<S> Arrivals<S> {
    /// None if the body is not a description of as many connections as there are sockets.
    pub fn decode(body: &[u8], sockets: impl IntoIterator<Item = S>) -> Option<Arrivals<S>> {
        let fields = &mut Fields(body);
        let (last_cas, flush_at_ms) = (fields.u64()?, fields.u64()?);
        let cache = (fields.u64()?, fields.u64()? as usize);
        let passed = sockets.into_iter().map(|socket| Some((socket, Passed::decode(fields)?)));
        let mut connections = passed.collect::<Option<Vec<_>>>()?;
        connections.sort_by_key(|(_, passed)| !passed.is_whole());
        let connections = connections.into();
        fields.0.is_empty().then_some(Arrivals { last_cas, flush_at_ms, cache, connections })
    }

    pub fn connections(&self) -> usize {
        self.connections.len()
    }

    /// The next connection that is ready for [`Hub::adopt`].
    pub fn next_whole(&mut self) -> Option<(S, Passed)> {
        self.connections.front().filter(|(_, passed)| passed.is_whole())?;
        self.connections.pop_front()
    }

    fn fill(&mut self, mut bytes: &[u8]) -> Option<()> {
        let is_progress = !bytes.is_empty();
        for (_, passed) in &mut self.connections {
            passed.fill(&mut bytes);
            if bytes.is_empty() {
                return is_progress.then_some(());
            }
        }
        None
    }
}

impl<T: Transport> Hub<T> {
    /// `clock_lead_ms` is how much longer than ours the predecessor's uptime is.
    pub fn begin_arriving<S>(
        &mut self,
        arrivals: &Arrivals<S>,
        predecessor: Box<dyn Predecessor>,
        clock_lead_ms: u64,
        now: Now,
    ) {
        let store = &mut self.service.store;
        store.set_time(now);
        let arrival = Arrival::new(predecessor, clock_lead_ms, arrivals.cache, store);
        let flush_at = match arrivals.flush_at_ms {
            u64::MAX => Deadline::NEVER,
            ms => now.after_ms((ms + 1).saturating_sub(now.uptime_ms + clock_lead_ms)),
        };
        store.succeed(arrivals.last_cas, flush_at);
        self.service.transition = Transition::Arriving(Box::new(arrival));
        self.fit_store();
    }

    /// Like [`Hub::add`], for a connection that goes on where it was.
    pub fn adopt(
        &mut self,
        transport: T,
        passed: Passed,
        protocol: Protocol,
        peer: Peer,
        now: Now,
    ) {
        let id = self.next_id();
        self.add(transport, protocol, peer, now);
        self.service.store.set_time(now);
        let connection = &mut self.entries[id].connection;
        let needs_turn = connection.resume(passed, &mut self.service);
        self.sweeps.plan_for(connection, now);
        self.account_for(id);
        if needs_turn {
            self.wake(id);
        }
    }

    /// Asks the predecessor for one step's worth. At the end, returns how the move went. Connections
    /// that are still in `arrivals` then have lost their bytes.
    pub fn take_a_step<S>(&mut self, arrivals: &mut Arrivals<S>, now: Now) -> Option<Box<Arrival>> {
        let Transition::Arriving(arrival) = &mut self.service.transition else { return None };
        let store = &mut self.service.store;
        store.set_time(now);
        if !arrivals.connections.is_empty() && !arrival.is_lost() {
            arrival.take_bytes(|bytes| arrivals.fill(bytes));
        } else if arrival.has_items_to_come(store) {
            arrival.take_more_items(store);
        } else if let Transition::Arriving(mut arrival) = self.end_transition() {
            arrival.dismiss();
            self.fit_store();
            return Some(arrival);
        }
        None
    }
}
