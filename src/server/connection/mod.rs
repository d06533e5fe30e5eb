//! One connection's life. Each turn is the same three steps: receive, run, send.
//!
//! ```text
//! Reading <-> Running -> Closing -> Lingering -> Closed
//!                ^
//!                '-> Waiting, Held
//! ```
//!
//! In every state, unsent replies go first, and no request runs until they have.

mod ahead;
mod budget;
mod buffer;
mod inbox;
mod link;
mod outbox;
mod passing;
mod patience;
mod progress;

use std::io::{self, IoSliceMut};

pub use budget::{Budget, Charge};
pub use passing::{Passed, Remains};

use super::net::transport::{Readiness, Transport};
use crate::common::probe::{self, Rare};
use crate::common::time::Now;
use crate::limits::{
    KIB, LARGE_VALUE_BYTES, LARGE_VALUE_START_BYTES, MAX_LINE_BYTES, MAX_LOGIN_REQUEST_BYTES,
    READ_BYTES,
};
use crate::service::{Ending, Output, Service, Session, Stop};
use crate::store::{Claim, Store};
use inbox::Inbox;
use link::Link;
use outbox::Outbox;
use progress::Progress;

/// The longest unfinished request.
const MOST_HELD_BYTES: usize = MAX_LINE_BYTES + LARGE_VALUE_BYTES + KIB;
/// The most that [`Connection::receive`] needs.
pub const INPUT_BYTES: usize = MOST_HELD_BYTES + READ_BYTES;

/// What a connection needs after its turn.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Next {
    Event,
    Room(Need),
    EndOfHandover,
    Turn,
    Close,
}

/// The two things that take much memory, and so may have to wait for it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    Upload,
    /// It writes without reading.
    ReadAhead,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum State {
    /// All whole requests have run.
    Reading,
    /// It has requests or a job that can run without more input.
    Running,
    /// Its upload waits for memory.
    Waiting,
    /// Its next request waits for the end of a handover.
    Held,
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
    progress: Progress,
    /// Its receive window is widened once the service has taken this much more.
    narrow_for_bytes: Option<usize>,
    /// It may read ahead although the budget has no room for that.
    pub may_overdraw: bool,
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
            progress: Progress::default(),
            narrow_for_bytes: Some(LARGE_VALUE_START_BYTES),
            may_overdraw: false,
            ending: Ending::Normal,
        }
    }

    #[inline]
    pub fn note_event(&mut self, readiness: Readiness) {
        self.link.note(readiness);
    }

    /// Makes its next turn run the service, which has news for it.
    pub fn rouse(&mut self) {
        if matches!(self.state, State::Reading | State::Waiting | State::Held) {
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
            _ if self.wants_to_read_ahead(budget) && self.may_read_ahead(budget) => {
                probe::meet(Rare::ReadAhead);
                self.link.read_ahead(
                    &mut space[..if self.may_overdraw { READ_BYTES } else { most.min(READ_BYTES) }],
                );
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
        let can_run = matches!(self.state, State::Running | State::Waiting) && self.has_sent_all();
        let input = received.or_else(|| can_run.then(|| self.inbox.held.data()))?;
        let room = self.slice_bytes(budget);
        let out = &mut Output::new(replies, &mut self.outbox.large_values, room);
        let (taken, stop) = service.run(&mut self.session, input, self.link.has_ended(), out, now);
        match received {
            Some(received) => self.inbox.held.set(&received[taken..]),
            None => self.inbox.held.consume(taken),
        }
        match stop {
            Stop::NeedsInput => self.state = State::Reading,
            Stop::Yielded => self.state = State::Running,
            Stop::NeedsRoom => self.wait_for_room(service),
            Stop::Held => self.state = State::Held,
            Stop::Closed | Stop::ShutDown => self.stop_running(),
        }
        if let Some(left) = self.narrow_for_bytes {
            self.narrow_for_bytes = Some(left.saturating_sub(taken));
            if left <= taken && budget.has_room_for_wide_windows() {
                self.narrow_for_bytes = None;
                self.link.transport.widen_window();
            }
        }
        Some(stop)
    }

    /// An upload that has all arrived passes the line, as it will be done in a moment.
    #[cold]
    fn wait_for_room(&mut self, service: &mut Service) {
        self.state = State::Waiting;
        let arrived_bytes = self.inbox.held.data().len() + self.link.arrived_bytes();
        if self.link.is_ending() || self.session.upload_ends_within(arrived_bytes) {
            self.claim_for_upload(Claim::Arrived, service);
        }
    }

    /// True if its upload can go on.
    pub fn claim_for_upload(&mut self, claim: Claim, service: &mut Service) -> bool {
        let has_room = service.claim_for_upload(&mut self.session, claim);
        if has_room {
            self.rouse();
        }
        has_room
    }

    /// Sends about `most` bytes of what [`Connection::run`] gave, or else of what is held.
    #[inline]
    pub fn send(&mut self, replies: &[u8], most: usize, service: &mut Service, budget: &Budget) {
        self.outbox.send(&mut self.link, replies, most, budget.unsent_limit(), &mut service.store);
        let [read, written] = std::mem::take(&mut self.link.moved_bytes);
        service.traffic.bytes_read += read as u64;
        service.traffic.bytes_written += written as u64;
        self.progress.note_moved(self.link.count_traffic());
        // What a lingering peer sends is no reason to wait longer.
        if written > 0 || (read > 0 && self.state != State::Lingering) {
            self.silent_sweeps = 0;
        }
        // Asking is a system call, which a client that reads its small replies seldom causes.
        if self.link.unmeasured_bytes > budget.slice_bytes() / 2 || self.link.is_full() {
            self.measure();
        } else if self.state >= State::Closing {
            self.measure_if_queueing();
        }
    }

    /// True if it asked the kernel.
    pub fn measure_if_queueing(&mut self) -> bool {
        self.link.is_queueing().then(|| self.measure()).is_some()
    }

    fn measure(&mut self) {
        let taken_bytes = self.link.measure();
        self.progress.note_delivered(taken_bytes);
        if taken_bytes > 0 {
            self.silent_sweeps = 0;
        }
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
        let next = match self.state {
            State::Reading | State::Lingering if self.has_sent_all() && self.link.is_dry() => {
                self.link.acknowledge();
                return Next::Event;
            }
            State::Closed => Next::Close,
            State::Lingering if self.link.has_ended() && self.is_kernel_done() => Next::Close,
            State::Lingering if self.link.has_ended() => Next::Event,
            State::Closing | State::Lingering if self.link.can_read() => Next::Turn,
            State::Waiting if self.has_sent_all() => Next::Room(Need::Upload),
            State::Held if self.has_sent_all() => Next::EndOfHandover,
            _ if !self.link.is_full() => Next::Turn,
            _ if !self.wants_to_read_ahead(budget) => Next::Event,
            _ if !self.may_read_ahead(budget) => Next::Room(Need::ReadAhead),
            _ => Next::Turn,
        };
        if matches!(next, Next::Event | Next::Room(_)) && self.link.can_read_stream() {
            self.link.unread_bytes = self.link.transport.unread_bytes();
        }
        next
    }

    /// Drops the replies that are owed. The requests that have arrived whole still run.
    pub fn cut_off(&mut self, ending: Ending, store: &mut Store) {
        self.ending = ending;
        self.link.hang_up();
        self.outbox.clear(store);
    }

    /// Its request is refused, and the connection goes on.
    pub fn give_up_upload(&mut self, service: &mut Service) {
        service.give_up_upload(&mut self.session);
        self.progress.start_anew();
        self.rouse();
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

    /// Returns the error that ended it, if one did.
    pub fn close(mut self, service: &mut Service) -> Option<io::Error> {
        if self.link.is_queueing() && self.ending != Ending::ServerStopped {
            self.link.transport.reset_on_close();
        }
        self.outbox.clear(&mut service.store);
        let failure = self.link.failure.take();
        service.close(self.session, if failure.is_some() { Ending::Failed } else { self.ending });
        failure
    }

    #[inline]
    pub fn charge(&self) -> Charge {
        let buffer_bytes = self.buffer_bytes();
        Charge {
            buffer_bytes,
            own_bytes: self.own_bytes(),
            leaving_bytes: if self.link.is_gone() { buffer_bytes } else { 0 },
            unread_bytes: self.link.unread_bytes,
            other_bytes: self.session.observer_bytes() + self.outbox.inherited_bytes,
        }
    }

    #[inline]
    pub fn buffer_bytes(&self) -> usize {
        self.own_bytes() + if self.link.is_queueing() { self.link.queued_bytes } else { 0 }
    }

    #[inline]
    fn own_bytes(&self) -> usize {
        self.inbox.held.capacity()
            + self.link.ahead.held_bytes()
            + self.outbox.held_bytes()
            + self.session.held_bytes()
            + self.link.transport.held_bytes()
    }

    /// Whether it holds input that was read ahead, and may take more.
    pub fn is_reading_ahead(&self) -> bool {
        !self.link.ahead.is_empty() && !self.link.is_gone()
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
        self.session.has_claimed_memory()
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
        !self.link.is_queueing() || self.link.is_gone()
    }

    /// A client may write all its requests before it reads a reply, and would wait for ever.
    #[inline]
    fn wants_to_read_ahead(&self, budget: &Budget) -> bool {
        self.link.is_full()
            && self.link.can_read_stream()
            && self.session.is_logged_in()
            && self.link.ahead.len() < budget.read_ahead_cap()
    }

    fn may_read_ahead(&self, budget: &Budget) -> bool {
        self.may_overdraw || budget.has_room_to_read_ahead()
    }

    #[inline]
    fn slice_bytes(&self, budget: &Budget) -> usize {
        if self.session.is_logged_in() { budget.slice_bytes() } else { MAX_LOGIN_REQUEST_BYTES }
    }

    fn stop_running(&mut self) {
        self.state = State::Closing;
        self.inbox.held.set(b"");
        self.link.ahead = Default::default();
    }
}
