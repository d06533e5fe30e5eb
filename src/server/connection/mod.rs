//! One connection's life. Each turn is the same three steps: receive, run, send.
//!
//! ```text
//! Reading <-> Running -> Closing -> Lingering -> Closed
//! ```
//!
//! In every state, unsent replies go first, and no request runs until they have.

mod budget;
mod buffer;
mod inbox;
mod link;
mod outbox;
mod patience;

use std::io::{self, IoSliceMut};

pub use budget::Budget;

use super::net::transport::{Readiness, Transport};
use crate::common::time::Now;
use crate::limits::{KIB, LARGE_VALUE_BYTES, MAX_LINE_BYTES, MAX_LOGIN_REQUEST_BYTES, READ_BYTES};
use crate::service::{Ending, Output, Service, Session, Stop};
use crate::store::{Store, Transfer};
use inbox::Inbox;
use link::Link;
use outbox::Outbox;

/// The most that [`Connection::receive`] needs: an unfinished request, and a read.
pub const INPUT_BYTES: usize = MAX_LINE_BYTES + LARGE_VALUE_BYTES + KIB + READ_BYTES;

/// What a connection needs after its turn.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Next {
    Event,
    /// It writes without reading, and there is no memory to read ahead.
    Room,
    Turn,
    Close,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// All whole requests have run.
    Reading,
    /// It has requests or a job that can run without more input.
    Running,
    /// No more requests run; owed replies are being sent.
    Closing,
    /// All is sent. Input is discarded until the peer closes too, as a close with unread input is
    /// a reset, which can destroy replies on their way.
    Lingering,
    Closed,
}

pub struct Connection<T> {
    link: Link<T>,
    session: Session,
    state: State,
    inbox: Inbox,
    outbox: Outbox,
    silent_sweeps: u32,
    ending: Ending,
}

impl<T: Transport> Connection<T> {
    pub fn new(transport: T, session: Session) -> Connection<T> {
        Connection {
            link: Link::new(transport),
            session,
            state: State::Reading,
            inbox: Inbox::default(),
            outbox: Outbox::default(),
            silent_sweeps: 0,
            ending: Ending::Normal,
        }
    }

    #[inline]
    pub fn note_event(&mut self, readiness: Readiness) {
        self.link.note(readiness);
    }

    /// Makes its next turn run the service, which has news for it.
    pub fn rouse(&mut self) {
        if self.state == State::Reading {
            self.state = State::Running;
        }
    }

    /// Puts the input for this turn at the start of `space`, which has [`INPUT_BYTES`] or more,
    /// and returns its length. With none, the turn goes on with what is held.
    #[inline]
    pub fn receive(
        &mut self,
        space: &mut [u8],
        service: &mut Service,
        budget: &Budget,
        now: Now,
    ) -> Option<usize> {
        let (most, has_value_ahead) =
            (self.slice_bytes(budget), service.left_to_upload(&self.session) > 0);
        match self.state {
            State::Closing | State::Lingering => _ = self.link.read(&mut [IoSliceMut::new(space)]),
            State::Reading if self.has_sent_all() => {
                let Connection { inbox, link, session, .. } = self;
                return Some(match has_value_ahead && inbox.held.is_empty() && link.can_read() {
                    true => inbox.read_value(link, space, session, service, now),
                    false => inbox.read(link, space, most),
                });
            }
            _ if self.wants_to_read_ahead(budget) && budget.has_room_to_read_ahead() => {
                let len =
                    self.link.read(&mut [IoSliceMut::new(&mut space[..most.min(READ_BYTES)])]);
                self.inbox.held.extend(&space[..len]);
                self.rouse();
            }
            _ => {}
        }
        None
    }

    /// Keeps what it has received for a later turn, instead of running it.
    pub fn postpone(&mut self, received: &[u8]) {
        self.inbox.held.set(received);
        self.state = State::Running;
    }

    /// Runs what it has received, or else what is held, and adds to `replies`.
    #[inline]
    pub fn run(
        &mut self,
        received: Option<&[u8]>,
        replies: &mut Vec<u8>,
        service: &mut Service,
        budget: &Budget,
        now: Now,
    ) -> Option<Stop> {
        let (held, room) = (self.inbox.held.data(), self.slice_bytes(budget));
        let can_run = self.state == State::Running && self.has_sent_all();
        let input = received.or_else(|| can_run.then(|| &held[..held.len().min(INPUT_BYTES)]))?;
        let has_more = input.len() < held.len();
        let at_end = self.link.has_ended() && !has_more;
        let out = &mut Output::new(replies, &mut self.outbox.splices, room);
        let (taken, stop) = service.run(&mut self.session, input, at_end, out, now);
        match received {
            Some(received) => self.inbox.held.set(&received[taken..]),
            None => self.inbox.held.consume(taken),
        }
        match stop {
            Stop::NeedsInput if !has_more => self.state = State::Reading,
            Stop::NeedsInput | Stop::Yielded => self.state = State::Running,
            Stop::Closed | Stop::ShutDown => self.stop_running(),
        }
        Some(stop)
    }

    /// Sends about `most` bytes of what [`Connection::run`] gave, or else of what is held.
    #[inline]
    pub fn send(&mut self, replies: &[u8], most: usize, service: &mut Service) {
        if self.outbox.splices.has_a_hole(&service.store) {
            self.cut_off(Ending::GivenUp, &mut service.store);
        }
        self.outbox.send(&mut self.link, replies, most, &mut service.store);
        let [read, written] = std::mem::take(&mut self.link.moved_bytes);
        if self.is_in_transfer() && read + written > 0 {
            self.transfers().for_each(|transfer| service.store.note_progress(transfer));
        }
        service.traffic.bytes_read += read as u64;
        service.traffic.bytes_written += written as u64;
    }

    /// Ends a turn.
    #[inline]
    pub fn next(&mut self, budget: &Budget) -> Next {
        if self.state == State::Closing && self.has_sent_all() {
            self.link.close_output();
            (self.state, self.silent_sweeps) = (State::Lingering, 0);
        }
        match self.state {
            State::Closed => Next::Close,
            State::Lingering if self.link.has_ended() => Next::Close,
            State::Closing | State::Lingering if self.link.can_read() => Next::Turn,
            _ if self.wants_to_read_ahead(budget) && !budget.has_room_to_read_ahead() => Next::Room,
            _ if self.link.is_full() && !self.wants_to_read_ahead(budget) => Next::Event,
            State::Reading | State::Lingering if self.has_sent_all() && self.link.is_dry() => {
                self.link.acknowledge();
                Next::Event
            }
            _ => Next::Turn,
        }
    }

    /// Drops the replies that are owed. The requests that have arrived whole still run.
    pub fn cut_off(&mut self, ending: Ending, store: &mut Store) {
        self.ending = ending;
        self.link.hang_up();
        self.outbox.clear(store);
    }

    /// For a server that stops, on a connection that waits for an event.
    pub fn wind_down(&mut self, budget: &Budget) -> Next {
        if self.state == State::Reading {
            self.ending = Ending::ServerStopped;
            self.stop_running();
        }
        let next = self.next(budget);
        let is_done = self.state == State::Lingering && self.link.transport.has_delivered_all();
        if is_done { Next::Close } else { next }
    }

    /// Returns the error that ended it, if one did.
    pub fn close(mut self, service: &mut Service) -> Option<io::Error> {
        self.outbox.clear(&mut service.store);
        let failure = self.link.failure.take();
        service.close(self.session, if failure.is_some() { Ending::Failed } else { self.ending });
        failure
    }

    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.input_bytes()
            + self.outbox.held.capacity()
            + self.session.held_bytes()
            + self.link.transport.held_bytes()
    }

    #[inline]
    pub fn input_bytes(&self) -> usize {
        self.inbox.held.capacity()
    }

    /// The part of its unsent replies that is in the store.
    #[inline]
    pub fn spliced_bytes(&self, store: &Store) -> usize {
        self.outbox.splices.len(store)
    }

    pub fn transfers(&self) -> impl Iterator<Item = Transfer> {
        self.outbox.splices.transfers().chain(self.session.transfer())
    }

    #[inline]
    pub fn is_in_transfer(&self) -> bool {
        self.session.transfer().is_some() || !self.outbox.splices.is_empty()
    }

    /// Whether more of its large value has arrived.
    pub fn can_upload(&self) -> bool {
        self.session.transfer().is_some() && self.link.can_read() && self.has_sent_all()
    }

    #[inline]
    pub fn has_sent_all(&self) -> bool {
        self.outbox.is_empty() && !self.link.is_full()
    }

    pub fn is_cut_off(&self) -> bool {
        self.link.is_gone()
    }

    pub fn is_handshaking(&self) -> bool {
        self.link.transport.is_handshaking()
    }

    /// A client may write all its requests before it reads a reply, and would wait for ever.
    #[inline]
    fn wants_to_read_ahead(&self, budget: &Budget) -> bool {
        let is_under_cap = || self.inbox.held.filled_bytes() < budget.read_ahead_cap();
        self.link.is_full() && self.link.can_read() && self.session.is_logged_in() && is_under_cap()
    }

    #[inline]
    fn slice_bytes(&self, budget: &Budget) -> usize {
        if self.session.is_logged_in() { budget.slice_bytes() } else { MAX_LOGIN_REQUEST_BYTES }
    }

    fn stop_running(&mut self) {
        self.state = State::Closing;
        self.inbox.held.set(b"");
    }
}
