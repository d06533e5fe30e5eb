//! The loop's steps of a handover, on either side.

use std::io;

use socket2::Socket;

use super::{EventLoop, HANDOVER};
use crate::common::time::Now;
use crate::limits::{LEAVING_MS, STALL_MS};
use crate::server::handover::{Door, Knock, Successor, Takeover};
use crate::server::hub::{Arrivals, Description};
use crate::server::net::udp::Udp;
use crate::store::snapshot::Taken;

#[derive(Default)]
pub struct Handover {
    door: Option<Door>,
    /// While the cache comes from a predecessor, with the uptime at which that began. Meanwhile
    /// the door is not answered.
    arrivals: Option<(Arrivals<Socket>, u64)>,
    /// `-k` and `-L` take the rest of the memory once the predecessor has given it up.
    is_taking_memory: bool,
    due_ms: Option<u64>,
}

impl Handover {
    pub fn note_event(&mut self) {
        self.due_ms = Some(0);
    }

    #[inline]
    pub fn due_ms(&self) -> Option<u64> {
        self.due_ms
    }

    pub fn is_arriving(&self) -> bool {
        self.arrivals.is_some()
    }
}

impl EventLoop {
    /// Takes the predecessor's connections. After an error, it goes on as it was.
    pub fn take_over(
        &mut self,
        mut takeover: Takeover,
        must_stop: impl FnOnce() -> bool,
    ) -> io::Result<usize> {
        let clock_lead_ms = self.clock.started_ms().saturating_sub(takeover.terms.started_ms);
        let (arrivals, now) = (takeover.take_connections(must_stop)?, self.clock.now());
        self.admission.set_owns_files(true);
        self.hub.begin_arriving(&arrivals, Box::new(takeover), clock_lead_ms, now);
        let connections = arrivals.connections();
        (self.handover.arrivals, self.handover.due_ms) = (Some((arrivals, now.uptime_ms)), Some(0));
        Ok(connections)
    }

    pub fn open_door(&mut self, mut door: Door) -> io::Result<()> {
        door.open(&self.registry, HANDOVER)?;
        self.handover.door = Some(door);
        Ok(())
    }

    /// Returns a successor that has the connections now.
    #[cold]
    pub(super) fn step_handover(&mut self, now: Now) -> Option<(Successor, Description)> {
        if self.handover.is_arriving() {
            self.take_a_step(now);
            return None;
        }
        let knock = self.handover.door.as_mut().map(|door| door.answer(now));
        match knock {
            Some(Knock::Ready { waited_ms }) => {
                if let passed @ Some(_) = self.leave(waited_ms, now) {
                    return passed;
                }
            }
            Some(Knock::Reload) => {
                self.reload();
                self.handover.door.iter_mut().for_each(Door::confirm_reload);
            }
            Some(Knock::Failed) => self.hub.stay(),
            Some(Knock::Nothing) | None => {}
        }
        let Handover { door, is_taking_memory, due_ms, .. } = &mut self.handover;
        *is_taking_memory = *is_taking_memory && self.hub.service.store.fault_in_a_little();
        *due_ms = is_taking_memory.then_some(0).or(door.as_ref().and_then(Door::due_ms));
        None
    }

    fn leave(&mut self, waited_ms: u64, now: Now) -> Option<(Successor, Description)> {
        if !self.hub.is_leaving() {
            self.hub.begin_leaving();
        }
        let is_busy = self.udp.as_ref().is_some_and(Udp::is_busy)
            || (self.metrics.is_busy() && waited_ms < STALL_MS);
        if !self.hub.prepare_to_leave(waited_ms, now) || is_busy || self.hub.is_stopping() {
            return None;
        }
        if let Some(cause) = self.hub.obstacle() {
            if waited_ms >= LEAVING_MS {
                self.handover.door.as_mut()?.refuse(&cause);
                self.hub.stay();
            }
            return None;
        }
        // Those that wait at an address which the successor drops would be reset.
        self.admission.accept_all(&mut self.hub, &mut self.busy_poll, now);
        let description = self.hub.describe();
        let sockets = Vec::from_iter(self.hub.transports().map(|socket| socket.descriptor()));
        let successor = self.handover.door.as_mut()?.pass(&description.body, &sockets);
        match successor {
            Some(_) => self.admission.set_owns_files(false),
            None => self.hub.stay(),
        }
        successor.map(|successor| (successor, description))
    }

    fn take_a_step(&mut self, now: Now) {
        let Some((arrivals, since_ms)) = &mut self.handover.arrivals else { return };
        while let Some(connection) = arrivals.next_whole() {
            self.admission.adopt(connection, &mut self.hub, &mut self.busy_poll, now);
        }
        let Some(arrival) = self.hub.take_a_step(arrivals, now) else { return };
        let (Taken { items, left_out }, ms) = (arrival.taken, now.uptime_ms - *since_ms);
        log::info!("took over {items} items in {ms} ms; {left_out} were left out to fit -m and -I");
        if arrival.is_lost() {
            let (items, connections) = (arrival.items_left, arrivals.connections());
            log::warn!(
                "warning: {items} items and {connections} connections were lost with the old server"
            );
        }
        (self.handover.arrivals, self.handover.is_taking_memory) = (None, true);
    }
}
