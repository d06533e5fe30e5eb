//! One connection's life. Each turn is the same three steps: receive, run, send.
//!
//! ```text
//! Reading <-> Running -> Closing -> Lingering -> Closed
//! ```
//!
//! In every state, unsent replies go first, and no request runs until they have.

mod budget;
mod buffer;
mod link;
mod patience;

use std::io::{self, IoSlice, IoSliceMut};

use arrayvec::ArrayVec;

pub use budget::Budget;
pub use link::{Readiness, Transport};

use crate::limits::*;
use crate::service::{Ending, Output, Service, Session, Splices, Stop};
use crate::store::{Store, Transfer};
use crate::time::Now;
use buffer::Buffer;
use link::Link;

/// The most that [`Connection::receive`] needs: an unfinished request, and a read.
pub const INPUT_BYTES: usize = MAX_LINE_BYTES + LARGE_VALUE_BYTES + KIB + READ_BYTES;

/// What a connection needs after its turn.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Next {
    Event,
    /// It writes without reading, and there is no memory to read ahead.
    Room,
    Turn,
    /// More of its large value has arrived. Finishing it first keeps little in flight.
    TurnAtOnce,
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
    input: Buffer,
    output: Buffer,
    splices: Splices,
    /// How much the next read asks for.
    read_bytes: usize,
    silent_sweeps: u32,
    ending: Ending,
}

impl<T: Transport> Connection<T> {
    pub fn new(transport: T, session: Session) -> Connection<T> {
        Connection {
            link: Link::new(transport),
            session,
            state: State::Reading,
            input: Buffer::default(),
            output: Buffer::default(),
            splices: Splices::default(),
            read_bytes: READ_BYTES,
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

    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.input.capacity() + self.output.capacity() + self.link.transport.held_bytes()
    }

    pub fn read_ahead_bytes(&self) -> usize {
        self.input.capacity()
    }

    pub fn is_cut_off(&self) -> bool {
        self.link.is_gone()
    }

    pub fn is_handshaking(&self) -> bool {
        self.link.transport.is_handshaking()
    }

    #[inline]
    pub fn is_in_transfer(&self) -> bool {
        self.session.transfer().is_some() || !self.splices.is_empty()
    }

    pub fn transfers(&self) -> impl Iterator<Item = Transfer> {
        self.splices.transfers().chain(self.session.transfer())
    }

    /// Whether it is in the middle of something long.
    #[inline]
    pub fn has_a_backlog(&self) -> bool {
        self.is_in_transfer() || !self.output.is_empty()
    }

    /// Puts the input for this turn, if it is not all held already, at the start of `space`, and
    /// returns its length. `space` has [`INPUT_BYTES`] or more.
    #[inline]
    pub fn receive(
        &mut self,
        space: &mut [u8],
        service: &mut Service,
        budget: &Budget,
        now: Now,
    ) -> Option<usize> {
        let most = if self.session.is_logged_in() {
            budget.slice_bytes()
        } else {
            MAX_LOGIN_REQUEST_BYTES
        };
        match self.state {
            State::Closing | State::Lingering => _ = self.read(&mut space[..READ_BYTES], service),
            _ if self.link.is_full()
                && self.may_read_ahead(budget)
                && budget.has_room_to_read_ahead() =>
            {
                // It may write all its requests before it reads a reply, and would wait for ever.
                let len = self.read(&mut space[..most.min(READ_BYTES)], service);
                self.input.extend(&space[..len]);
                self.rouse();
            }
            State::Reading if self.has_sent_all() => {
                if self.input.is_empty() && service.left_to_upload(&self.session) > 0 {
                    return Some(self.read_value(
                        &mut space[..most.min(FIRST_READ_BYTES)],
                        service,
                        now,
                    ));
                }
                let held = self.input.data().len();
                space[..held].copy_from_slice(self.input.data());
                let room = most.min(self.read_bytes).min(READ_BYTES);
                let len = self.read(&mut space[held..held + room], service);
                if len == room {
                    self.read_bytes = READ_BYTES;
                }
                return Some(held + len);
            }
            _ => {}
        }
        None
    }

    /// Keeps what [`Connection::receive`] gave for a later turn, instead of running it.
    pub fn postpone(&mut self, received: Option<&[u8]>) {
        if let Some(received) = received {
            self.input.set(received);
            self.state = State::Running;
        }
    }

    /// Runs what [`Connection::receive`] gave, or else what is held, and adds to `replies`.
    /// Returns the [`Stop`] if it ran.
    #[inline]
    pub fn run(
        &mut self,
        received: Option<&[u8]>,
        replies: &mut Vec<u8>,
        service: &mut Service,
        budget: &Budget,
        now: Now,
    ) -> Option<Stop> {
        let held = self.input.data();
        let input = match received {
            Some(received) => received,
            None if self.state == State::Running && self.has_sent_all() => {
                &held[..held.len().min(INPUT_BYTES)]
            }
            None => return None,
        };
        let (has_more, was_uploading) =
            (input.len() < held.len(), self.session.transfer().is_some());
        let room = if self.session.is_logged_in() {
            budget.slice_bytes()
        } else {
            MAX_LOGIN_REQUEST_BYTES
        };
        let (start, at_end) = (replies.len(), self.link.has_ended() && !has_more);
        let out = &mut Output::new(replies, &mut self.splices, room);
        let (taken, stop) = service.run(&mut self.session, input, at_end, out, now);
        let is_unanswered =
            stop == Stop::NeedsInput && replies.len() == start && !self.link.can_read();
        if is_unanswered
            && received.is_some_and(|bytes| bytes.len() > held.len() || was_uploading)
            && self.read_bytes < BULK_BYTES
        {
            self.link.transport.acknowledge();
        }
        match received {
            Some(received) => self.input.set(&received[taken..]),
            None => self.input.consume(taken),
        }
        match (was_uploading, service.left_to_upload(&self.session)) {
            (false, 1..) if self.link.can_read() => self.read_bytes = BULK_BYTES,
            // Its next request is likely large too, and what this read takes of it is copied.
            (true, 0) if self.read_bytes > READ_BYTES => self.read_bytes = FIRST_READ_BYTES,
            _ => {}
        }
        match stop {
            Stop::NeedsInput if !has_more => self.state = State::Reading,
            Stop::NeedsInput | Stop::Yielded => self.state = State::Running,
            Stop::Closed | Stop::ShutDown => self.stop_running(),
        }
        Some(stop)
    }

    /// The part of its unsent replies that is still in the store.
    #[inline]
    pub fn spliced_bytes(&self, store: &Store) -> usize {
        self.splices.len(store)
    }

    /// Sends up to `most` bytes of what [`Connection::run`] gave, or else of what is held, and
    /// keeps the rest.
    #[inline]
    pub fn send(&mut self, replies: &[u8], most: usize, service: &mut Service) {
        if self.splices.has_a_hole(&service.store) {
            self.cut_off(Ending::GivenUp, &mut service.store);
        }
        let bytes = if replies.is_empty() { self.output.data() } else { replies };
        let sent = if self.splices.is_empty() && !bytes.is_empty() {
            self.link.write(&mut [IoSlice::new(bytes)])
        } else {
            let pieces = self.splices.pieces(bytes, &service.store, most);
            self.link.write(
                &mut pieces.into_iter().map(IoSlice::new).collect::<ArrayVec<_, SLICE_PIECES>>(),
            )
        };
        service.traffic.bytes_written += sent as u64;
        let used = self.splices.advance(sent, &mut service.store);
        if self.link.is_gone() {
            self.drop_replies(&mut service.store);
        } else if !replies.is_empty() {
            self.output.set(&replies[used..]);
        } else if used > 0 {
            self.output.consume(used);
        }
    }

    /// Ends a turn.
    #[inline]
    pub fn next(&mut self, budget: &Budget) -> Next {
        if self.state == State::Closing && self.has_sent_all() {
            if !self.link.has_ended() {
                self.link.transport.close_output();
            }
            (self.state, self.silent_sweeps) = (State::Lingering, 0);
        }
        match self.state {
            State::Closed => Next::Close,
            State::Lingering if self.link.has_ended() => Next::Close,
            State::Closing | State::Lingering if self.link.can_read() => Next::Turn,
            _ if self.link.is_full() => match self.may_read_ahead(budget) {
                true if budget.has_room_to_read_ahead() => Next::Turn,
                true => Next::Room,
                false => Next::Event,
            },
            _ if !self.has_sent_all() => Next::Turn,
            State::Reading if self.link.can_read() && self.session.transfer().is_some() => {
                Next::TurnAtOnce
            }
            State::Reading if self.link.can_read() || self.link.has_ended() => Next::Turn,
            State::Running => Next::Turn,
            _ => Next::Event,
        }
    }

    /// Drops the replies that are owed. The requests that have arrived whole still run.
    pub fn cut_off(&mut self, ending: Ending, store: &mut Store) {
        self.ending = ending;
        self.link.hang_up();
        self.drop_replies(store);
    }

    /// For a server that stops, on a connection that waits for an event.
    pub fn wind_down(&mut self, budget: &Budget) -> Next {
        if self.state == State::Reading {
            self.ending = Ending::ServerStopped;
            self.stop_running();
        }
        match self.next(budget) {
            Next::Event
                if self.state == State::Lingering && self.link.transport.has_delivered_all() =>
            {
                Next::Close
            }
            next => next,
        }
    }

    /// Returns the error that ended it, if one did.
    pub fn close(mut self, service: &mut Service) -> Option<io::Error> {
        self.splices.clear(&mut service.store);
        let failure = self.link.failure.take();
        service.close(self.session, if failure.is_some() { Ending::Failed } else { self.ending });
        failure
    }

    #[inline]
    fn has_sent_all(&self) -> bool {
        self.output.is_empty() && self.splices.is_empty() && !self.link.is_full()
    }

    fn may_read_ahead(&self, budget: &Budget) -> bool {
        self.link.can_read()
            && self.session.is_logged_in()
            && self.input.filled_bytes() < budget.read_ahead_cap()
    }

    fn stop_running(&mut self) {
        (self.state, self.input) = (State::Closing, Buffer::default());
    }

    fn drop_replies(&mut self, store: &mut Store) {
        self.output = Buffer::default();
        self.splices.clear(store);
    }

    #[inline]
    fn read(&mut self, space: &mut [u8], service: &mut Service) -> usize {
        let len = self.link.read(&mut [IoSliceMut::new(space)]);
        service.traffic.bytes_read += len as u64;
        len
    }

    /// Reads into the store, and what follows the value's chunks into `after`. Returns how much
    /// that is. The store makes room ahead of the bytes, so it is asked for little more than came
    /// last time.
    fn read_value(&mut self, after: &mut [u8], service: &mut Service, now: Now) -> usize {
        if !self.link.can_read() {
            return 0;
        }
        let left = service.left_to_upload(&self.session);
        let spaces = service.upload_spaces(&self.session, self.read_bytes, now);
        let room: usize = spaces.iter().map(|space| space.len()).sum();
        // With no room, the value was given up, and its bytes are for the parser to skip.
        let after = (room == left || room == 0).then_some(after);
        let mut spaces: ArrayVec<_, { SLICE_PIECES + 1 }> =
            spaces.into_iter().chain(after).map(IoSliceMut::new).collect();
        let len = self.link.read(&mut spaces);
        drop(spaces);
        service.note_uploaded(&mut self.session, len.min(room));
        service.traffic.bytes_read += len as u64;
        self.read_bytes =
            if len >= room { BULK_BYTES } else { (4 * len).clamp(FIRST_READ_BYTES, BULK_BYTES) };
        len.saturating_sub(room)
    }
}
