//! A connection as it passes to another server. docs/formats.md has the bytes.

use std::collections::VecDeque;

use super::ahead::Ahead;
use super::outbox::Outbox;
use super::{Budget, Connection, MOST_HELD_BYTES, State};
use crate::common::fields::{Fields, PushField};
use crate::limits::MOVE_STEP_BYTES;
use crate::server::net::transport::Transport;
use crate::service::{Ending, Output, PassedSession, Service, Stop};
use crate::store::Store;

const IS_CLOSING: u8 = 1;
const HAS_ITS_BYTES: u8 = 2;

/// The input and the replies of connections that have passed without them, in order.
#[derive(Default)]
pub struct Remains(VecDeque<Outbox>);

impl Remains {
    pub fn give_some(&mut self, store: &mut Store, out: &mut Vec<u8>) {
        while let Some(part) = self.0.front_mut().filter(|_| out.len() < MOVE_STEP_BYTES) {
            part.move_some_to(out, MOVE_STEP_BYTES, store);
            if part.is_empty() {
                self.0.pop_front();
            }
        }
    }
}

/// A connection that has come from the predecessor, perhaps without all its bytes so far.
pub struct Passed {
    is_closing: bool,
    session: PassedSession,
    input: Ahead,
    replies: Vec<u8>,
    /// Of its input and of its replies.
    missing_bytes: [usize; 2],
}

impl Passed {
    pub fn decode(fields: &mut Fields) -> Option<Passed> {
        let flags = fields.u8()?;
        let missing_bytes = [fields.u32()? as usize, fields.u32()? as usize];
        let mut passed = Passed {
            is_closing: flags & IS_CLOSING != 0,
            session: PassedSession::decode(fields, missing_bytes[0].min(MOST_HELD_BYTES))?,
            input: Ahead::default(),
            replies: Vec::new(),
            missing_bytes,
        };
        if flags & HAS_ITS_BYTES != 0 {
            passed.fill(&mut fields.take(missing_bytes[0] + missing_bytes[1])?);
        }
        Some(passed)
    }

    pub fn is_whole(&self) -> bool {
        self.missing_bytes == [0; 2]
    }

    /// Takes what it lacks from the start of `bytes`.
    pub fn fill(&mut self, bytes: &mut &[u8]) {
        let whole_bytes = self.missing_bytes[1];
        let [input, replies] = self.missing_bytes.each_mut().map(|missing| {
            let part = bytes.split_off(..bytes.len().min(*missing)).unwrap_or_default();
            *missing -= part.len();
            part
        });
        self.input.push(input);
        self.replies.reserve_exact(if replies.is_empty() { 0 } else { whole_bytes });
        self.replies.extend_from_slice(replies);
    }
}

impl<T: Transport> Connection<T> {
    pub fn transport(&self) -> &T {
        &self.link.transport
    }

    pub fn is_held(&self) -> bool {
        self.state == State::Held
    }

    pub fn can_pass(&self) -> bool {
        self.state != State::Closed
            && !self.link.transport.is_encrypted()
            && (self.session.can_pass() || self.state >= State::Closing)
    }

    /// Takes a step towards being able to pass, or towards a clean end. True if it needs a turn.
    pub fn prepare_to_pass(
        &mut self,
        is_late: bool,
        service: &mut Service,
        budget: &Budget,
    ) -> bool {
        if !self.session.can_pass() && !self.session.is_watcher() && self.state < State::Closing {
            // It does not wait for its reader, as far as there is memory.
            let (mut replies, mut none) = (Vec::new(), Default::default());
            if !self.session.is_listing_keys() || budget.has_room_to_read_ahead() {
                let (out, now) =
                    (&mut Output::new(&mut replies, &mut none, 0), service.store.now());
                if service.run(&mut self.session, b"", false, out, now).1 == Stop::Closed {
                    self.stop_running();
                }
            } else if is_late {
                self.session.break_off_listing(&mut replies);
            } else {
                return false;
            }
            self.outbox.held.extend(&replies);
        } else if self.is_idle() && self.holds_no_request() {
            self.stop_running();
        } else if (is_late || self.is_silent() || self.session.is_watcher()) && !self.link.is_gone()
        {
            self.cut_off(Ending::ServerStopped, &mut service.store);
        } else {
            return false;
        }
        true
    }

    fn holds_no_request(&self) -> bool {
        self.is_handshaking() || (self.own_bytes() == 0 && self.session.is_between_requests())
    }

    /// It changes nothing, as the successor may yet fail. Its bytes go along if they are few and
    /// fit `room_bytes`. Otherwise the caller owes [`Connection::leave_remains`] and false says so.
    pub fn encode(&self, service: &Service, room_bytes: &mut usize, out: &mut Vec<u8>) -> bool {
        let (input, replies) = (self.inbox.held.data(), self.outbox.held.data());
        let is_closing = self.state >= State::Closing;
        let upload_bytes = if is_closing { 0 } else { self.session.upload_len() };
        let input_bytes = upload_bytes + input.len() + self.link.ahead.len();
        let reply_bytes = replies.len() + self.large_value_bytes();
        let bytes = input.len() + replies.len();
        let has_its_bytes = input_bytes + reply_bytes == bytes && bytes <= *room_bytes;
        out.push(IS_CLOSING * u8::from(is_closing) + HAS_ITS_BYTES * u8::from(has_its_bytes));
        out.push_u32(input_bytes as u32);
        out.push_u32(reply_bytes as u32);
        service.encode_session(&self.session, out);
        if has_its_bytes {
            *room_bytes -= bytes;
            out.extend_from_slice(input);
            out.extend_from_slice(replies);
        }
        has_its_bytes
    }

    pub fn leave_remains(mut self, service: &mut Service, remains: &mut Remains) {
        if self.state < State::Closing {
            let (request, value) = service.take_upload(&mut self.session);
            remains.0.push_back(Outbox::holding(request.into(), value));
        }
        remains.0.push_back(Outbox::holding(self.inbox.held, Default::default()));
        let pieces = self.link.ahead.into_pieces();
        remains.0.extend(pieces.map(|piece| Outbox::holding(piece.into(), Default::default())));
        remains.0.push_back(self.outbox);
    }

    /// Makes a new connection go on as the passed one. True if it needs a turn.
    pub fn resume(&mut self, passed: Passed, service: &mut Service) -> bool {
        let Passed { is_closing, session, mut input, replies, .. } = passed;
        service.resume_session(&mut self.session, session);
        self.link.forget_unsent_limit();
        // The rest of a `get` line must come in one piece.
        let mut held = vec![0; input.len().min(MOST_HELD_BYTES)];
        input.take(&mut [std::io::IoSliceMut::new(&mut held)]);
        (self.inbox.held, self.link.ahead) = (held.into(), input);
        self.outbox.inherit(replies);
        if is_closing {
            self.stop_running();
        } else if !self.inbox.held.is_empty() {
            self.state = State::Running;
        }
        self.state != State::Reading || !self.outbox.is_empty()
    }
}
