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

pub use budget::{Budget, Charge};

use super::net::transport::{Queues, Readiness, Transport};
use crate::common::probe::{self, Rare};
use crate::common::time::Now;
use crate::limits::{
    BULK_BYTES, KIB, LARGE_VALUE_BYTES, MAX_LINE_BYTES, MAX_LOGIN_REQUEST_BYTES, NEGLIGIBLE_BYTES,
    READ_BYTES,
};
use crate::service::{Ending, Output, Service, Session, Stop};
use crate::store::Store;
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
    /// Since it last moved a byte.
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
        let (most, has_value_ahead) = (self.slice_bytes(budget), self.session.left_to_upload() > 0);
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
                probe::meet(Rare::ReadAhead);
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
        let out = &mut Output::new(replies, &mut self.outbox.large_values, room);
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

    /// Sends about `most` bytes of what [`Connection::run`] gave, or else of what is held. True if
    /// a byte has moved in this turn.
    #[inline]
    pub fn send(
        &mut self,
        replies: &[u8],
        most: usize,
        service: &mut Service,
        budget: &Budget,
    ) -> bool {
        self.outbox.send(&mut self.link, replies, most, budget.unsent_limit(), &mut service.store);
        let [read, written] = std::mem::take(&mut self.link.moved_bytes);
        service.traffic.bytes_read += read as u64;
        service.traffic.bytes_written += written as u64;
        let is_trial = read + written == 0 && self.silent_sweeps > 0;
        let has_moved = (self.may_hold_kernel_memory(budget, is_trial) && self.link.measure())
            || read + written > 0;
        if written > 0 && matches!(self.state, State::Reading | State::Running) {
            self.link.overlook_up_to(budget.unmeasured_bytes() / 2);
        }
        // What a lingering peer sends is no reason to wait longer.
        if has_moved && (self.state != State::Lingering || read == 0) {
            self.silent_sweeps = 0;
        }
        has_moved
    }

    /// Ends a turn.
    #[inline]
    pub fn next(&mut self, budget: &Budget) -> Next {
        if self.ending == Ending::ServerStopped && self.is_idle() {
            self.outbox.held.extend(&self.session.take_withheld_reply());
            self.stop_running();
        }
        if self.state == State::Closing && self.has_sent_all() {
            self.link.close_output();
            (self.state, self.silent_sweeps) = (State::Lingering, 0);
        }
        match self.state {
            State::Closed => Next::Close,
            State::Lingering if self.link.has_ended() && self.is_kernel_done() => Next::Close,
            State::Lingering if self.link.has_ended() => Next::Event,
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

    /// After a cut-off. Only closing the socket frees the replies that the kernel holds, and the
    /// requests may have many turns to wait for, so those move here first. Returns their length.
    pub fn free_kernel_memory(&mut self) -> usize {
        let Queues { unsent_bytes, unread_bytes } = self.link.queues;
        // Not much more than the budget knows of, and no more than one turn may copy.
        let most = BULK_BYTES.min(unread_bytes + READ_BYTES);
        if unsent_bytes == 0 || self.link.transport.unread_bytes() > most {
            return 0;
        }
        let (mut space, before) = ([0; READ_BYTES], self.link.moved_bytes[0]);
        while self.link.can_read() && matches!(self.state, State::Reading | State::Running) {
            let len = self.link.read(&mut [IoSliceMut::new(&mut space)]);
            self.inbox.held.extend(&space[..len]);
        }
        self.rouse();
        self.link.transport.reset();
        self.link.queues = Queues::default();
        self.link.moved_bytes[0] - before
    }

    /// Its request is refused, and the connection goes on.
    pub fn give_up_upload(&mut self, service: &mut Service) {
        service.give_up_upload(&mut self.session);
    }

    /// For a server that stops. It ends after one more look at its input.
    pub fn wind_down(&mut self) {
        if self.ending == Ending::Normal {
            self.ending = Ending::ServerStopped;
        }
        self.link.note(Readiness { has_input: true, ..Readiness::default() });
    }

    /// Whether closing could destroy no reply.
    pub fn has_delivered_all(&self) -> bool {
        self.state == State::Lingering && self.link.transport.has_delivered_all()
    }

    /// Asks the kernel whether the peer has taken any reply since it was last asked.
    pub fn has_peer_read(&mut self) -> bool {
        self.link.queues.unsent_bytes > 0 && self.link.measure()
    }

    /// The kernel fills up a segment whatever its limit, so writes go on for a while after a stall.
    pub fn is_backed_up(&self) -> bool {
        self.link.queues.unsent_bytes > 0 && self.link.transport.is_backed_up()
    }

    /// Returns the error that ended it, if one did.
    pub fn close(mut self, service: &mut Service) -> Option<io::Error> {
        if self.link.queues.unsent_bytes > 0 && self.ending != Ending::ServerStopped {
            self.link.transport.reset();
        }
        self.outbox.clear(&mut service.store);
        let failure = self.link.failure.take();
        service.close(self.session, if failure.is_some() { Ending::Failed } else { self.ending });
        failure
    }

    #[inline]
    pub fn charge(&self) -> Charge {
        let Queues { unsent_bytes, unread_bytes } = self.link.queues;
        let own_bytes = self.input_bytes()
            + self.outbox.held_bytes()
            + self.session.held_bytes()
            + self.link.transport.held_bytes();
        Charge {
            own_bytes,
            kernel_bytes: unsent_bytes + unread_bytes,
            is_leaving: self.link.is_gone(),
        }
    }

    #[inline]
    pub fn input_bytes(&self) -> usize {
        self.inbox.held.capacity()
    }

    /// The part of its unsent replies that is in the store.
    #[inline]
    pub fn large_value_bytes(&self) -> usize {
        self.outbox.large_values.len()
    }

    /// Whether it keeps a value in memory that has left the cache.
    pub fn sends_what_is_gone(&self, store: &Store) -> bool {
        self.outbox.large_values.has_one_in_flight(store)
    }

    #[inline]
    pub fn is_uploading(&self) -> bool {
        self.session.uploaded_bytes().is_some()
    }

    #[inline]
    pub fn is_in_transfer(&self) -> bool {
        self.is_uploading() || !self.outbox.large_values.is_empty()
    }

    /// Whether more of its large value has arrived.
    pub fn can_upload(&self) -> bool {
        self.is_uploading() && self.link.can_read() && self.has_sent_all()
    }

    #[inline]
    pub fn has_sent_all(&self) -> bool {
        self.outbox.is_empty() && !self.link.is_full()
    }

    pub fn is_handshaking(&self) -> bool {
        self.link.transport.is_handshaking()
    }

    /// It has nothing to run, and is owed nothing.
    fn is_idle(&self) -> bool {
        self.state == State::Reading && self.has_sent_all() && self.link.is_dry()
    }

    /// A closed socket's memory would count against no budget, and no limit on connections.
    fn is_kernel_done(&self) -> bool {
        self.link.queues.unsent_bytes == 0 || self.link.is_gone()
    }

    /// Asking is a system call, which a client that reads its small replies seldom causes.
    #[inline]
    fn may_hold_kernel_memory(&self, budget: &Budget, is_trial: bool) -> bool {
        let is_closing = matches!(self.state, State::Closing | State::Closed);
        let allowed_bytes =
            if is_closing || is_trial { NEGLIGIBLE_BYTES } else { budget.unmeasured_bytes() };
        self.link.unmeasured_bytes > allowed_bytes
            || self.link.queues != Queues::default()
            || self.link.is_full()
            || (self.link.can_read()
                && (self.state == State::Running
                    || self.session.uploaded_bytes() > Some(READ_BYTES)))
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
