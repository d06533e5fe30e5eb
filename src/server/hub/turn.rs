//! One turn of the loop: a share for each lane of the schedule.
//!
//! Connections that were idle are served in groups: all reads, then all requests, then all writes. That way the
//! items of the whole group are fetched at once, and system calls of a kind run in a row. A group
//! is whoever is ready, so nobody waits for company.

use std::ops::Range;

use arrayvec::ArrayVec;

use super::Hub;
use crate::common::probe::{self, Rare, scale};
use crate::common::time::Now;
use crate::limits::*;
use crate::server::connection::INPUT_BYTES;
use crate::server::net::transport::Transport;
use crate::server::schedule::Lane;
use crate::service::Stop;
use crate::store::Preview;

/// Sending this many bytes is one unit of work.
const SENT_BYTES_PER_WORK: usize = 256;

/// What the connections of a group read into and answer into, one after the other.
pub struct Scratch {
    input: Box<[u8]>,
    replies: Vec<u8>,
}

impl Scratch {
    pub fn new() -> Scratch {
        Scratch {
            input: vec![0; GROUP_INPUT_BYTES + INPUT_BYTES].into(),
            replies: Vec::with_capacity(3 * WRITE_BYTES),
        }
    }
}

/// A connection's parts of the [`Scratch`].
struct Visit {
    id: usize,
    received: Option<Range<usize>>,
    replies: Range<usize>,
    /// Its replies are left for the bulk lane to send.
    is_bulk: bool,
}

impl<T: Transport> Hub<T> {
    /// `elapsed_micros` tells how long the turn has taken so far.
    #[inline]
    pub fn serve(&mut self, now: Now, mut elapsed_micros: impl FnMut() -> u64) {
        if self.service.store.must_give_way() {
            return;
        }
        let shares = [
            (Lane::Prompt, PROMPT_MICROS),
            (Lane::Backlog, BACKLOG_MICROS),
            (Lane::Bulk, BACKLOG_MICROS),
            (Lane::Handshake, BACKLOG_MICROS),
        ];
        for (lane, share_micros) in shares {
            if self.schedule.lane(lane).is_empty() {
                continue;
            }
            let until = share_micros + if lane == Lane::Prompt { 0 } else { elapsed_micros() };
            loop {
                self.serve_group(lane, now);
                if !self.balance_memory(now) {
                    return;
                } else if self.schedule.lane(lane).is_empty() || elapsed_micros() >= until {
                    break;
                }
            }
        }
    }

    fn serve_group(&mut self, lane: Lane, now: Now) {
        let (mut visits, mut preview) = (ArrayVec::new(), Preview::default());
        self.receive_all(lane, &mut visits, now);
        self.work += visits.len() as u64;
        let looks_ahead = visits.len() > 1;
        if looks_ahead {
            let input = |visit: &Visit| &self.scratch.input[visit.received.clone().unwrap_or(0..0)];
            if self.service.is_in_transition() {
                self.service.fetch_ahead(visits.iter().map(input), now);
            }
            self.service.preview(visits.iter().map(input), &mut preview);
        }
        let (stop_at, mut sent_bytes) =
            (self.service.store.work() + VISITS_OF_WORK_PER_GROUP * scale().visit_work, 0);
        let (mut ran, mut answered) = (0, 0);
        while ran < visits.len()
            && self.service.store.work() + ((sent_bytes / SENT_BYTES_PER_WORK) as u64) < stop_at
        {
            if looks_ahead {
                self.service.store.advance_preview(&preview, ran);
            }
            sent_bytes += self.run(&mut visits[ran], now);
            ran += 1;
            if self.scratch.replies.len() >= WRITE_BYTES {
                self.send_all(lane, &visits[answered..ran], now);
                answered = ran;
            }
        }
        self.send_all(lane, &visits[answered..ran], now);
        for Visit { id, received, .. } in visits.drain(ran..).rev() {
            probe::meet(Rare::GroupPostponed);
            if let Some(range) = received {
                self.entries[id].connection.postpone(&self.scratch.input[range]);
            }
            self.account_for(id);
            self.schedule.lane(lane).push_front(id);
        }
    }

    #[inline]
    fn receive_all(
        &mut self,
        lane: Lane,
        visits: &mut ArrayVec<Visit, GROUP_CONNECTIONS>,
        now: Now,
    ) {
        let most = if lane == Lane::Prompt { GROUP_CONNECTIONS } else { 1 };
        let mut end = 0;
        while visits.len() < most && end < GROUP_INPUT_BYTES {
            let Some(id) = self.schedule.lane(lane).pop_front() else { return };
            let (connection, space) =
                (&mut self.entries[id].connection, &mut self.scratch.input[end..]);
            let len = connection.receive(space, &mut self.service, &self.budget, now);
            visits.push(Visit {
                id,
                received: len.map(|len| end..end + len),
                replies: 0..0,
                is_bulk: false,
            });
            end += len.unwrap_or(0);
        }
    }

    /// Returns the length of its replies, unless they are bulk.
    #[inline]
    fn run(&mut self, visit: &mut Visit, now: Now) -> usize {
        let (connection, Scratch { input, replies }) =
            (&mut self.entries[visit.id].connection, &mut self.scratch);
        let (start, received) = (replies.len(), visit.received.clone().map(|range| &input[range]));
        let stop = connection.run(received, replies, &mut self.service, &self.budget, now);
        visit.replies = start..replies.len();
        let large_bytes = connection.large_value_bytes();
        if stop == Some(Stop::ShutDown) {
            self.stop();
        }
        visit.is_bulk = large_bytes > WRITE_BYTES;
        visit.replies.len() + if visit.is_bulk { 0 } else { large_bytes }
    }

    #[inline]
    fn send_all(&mut self, lane: Lane, visits: &[Visit], now: Now) {
        let item_limit_bytes = self.service.store.settings().item_limit_bytes;
        let slice_bytes = item_limit_bytes.clamp(BULK_BYTES, MAX_BULK_WRITE_BYTES);
        for visit in visits {
            let connection = &mut self.entries[visit.id].connection;
            let most = if visit.is_bulk && lane != Lane::Bulk { 0 } else { slice_bytes };
            let replies = &self.scratch.replies[visit.replies.clone()];
            connection.send(replies, most, &mut self.service, &self.budget);
            let next = connection.next(&self.budget);
            self.settle(visit.id, next, lane, now);
        }
        self.scratch.replies.clear();
        self.scratch.replies.shrink_to(3 * WRITE_BYTES);
    }
}
