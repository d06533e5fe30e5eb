//! One connection's turn: read, run, write.

use std::io::{self, ErrorKind, Read, Write};

use super::budget::{Budget, Want};
use super::buffer::{Buffer, Pool};
use super::outbox::Outbox;
use crate::limits::*;
use crate::protocol::Need;
use crate::service::{Output, Service, Session, Stop};
use crate::time::Now;

/// A held request up to this size is copied to the shared buffer, and the read continues it there.
const CARRIED_BYTES: usize = READ_BYTES / 2;
/// The most that one turn sends of a backlog.
const BACKLOG_WRITE_BYTES: usize = MIB;

/// A non-blocking stream whose readiness is edge-triggered.
pub trait Transport: Read + Write {
    /// Asks for an event when writing is possible again.
    fn watch_for_room(&mut self) -> io::Result<()>;

    /// Acknowledges what was read now, as no reply will carry the ACK. A client with Nagle's
    /// algorithm holds its next request back until then, which would be 40 ms.
    fn acknowledge(&mut self);

    fn close_output(&mut self);

    /// Whether more can be read although the last read was short.
    fn may_hold_input(&self) -> bool {
        false
    }

    /// The size of its own buffers.
    fn held_bytes(&self) -> usize {
        0
    }
}

/// What all connections share.
pub struct Shared {
    pub service: Service,
    pub budget: Budget,
    pub pool: Pool,
    pub input: Box<[u8]>,
    pub output: Vec<u8>,
    pub outbox: Outbox,
    /// Connections that hold a large value, and wait for nothing but their turn.
    pub large_holders_at_work: usize,
    pub input_cap_bytes: usize,
    pub refresh_certificates: Box<dyn Fn() -> Result<(), String>>,
}

impl Shared {
    pub const INPUT_BYTES: usize = CARRIED_BYTES + READ_BYTES;
}

/// What a connection needs after its turn.
pub enum Next {
    Event,
    /// Its output is blocked, and there was no memory to read ahead.
    EventOrRetry,
    Turn,
    /// Its replies are in the outbox. Call [`Connection::send_from_outbox`] before anything else.
    Send,
    Memory(Want),
    Close,
    ShutDown,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// All whole requests have run.
    Reading,
    /// It has requests or a job that can run without more input.
    Running,
    /// No more requests run; owed replies are being sent.
    Closing,
    /// All is sent. Input is discarded until the peer closes too.
    Lingering,
}

pub struct Connection<T> {
    transport: T,
    pub session: Session,
    state: State,
    input: Buffer,
    output: Buffer,
    is_readable: bool,
    is_writable: bool,
    /// A read stops short of a FIN or of urgent data, and no new event comes for what follows. So
    /// after either, a short read no longer means drained.
    may_read_short: bool,
    is_at_end: bool,
    /// When it last finished a request, or moved a fair amount of one.
    pub progress_ms: u64,
    moved_bytes: usize,
    /// When it last moved any byte.
    pub activity_ms: u64,
}

impl<T: Transport> Connection<T> {
    pub fn new(transport: T, session: Session, now: Now) -> Connection<T> {
        Connection {
            transport,
            session,
            state: State::Reading,
            input: Buffer::default(),
            output: Buffer::default(),
            is_readable: false,
            is_writable: true,
            may_read_short: false,
            is_at_end: false,
            progress_ms: now.uptime_ms,
            moved_bytes: 0,
            activity_ms: now.uptime_ms,
        }
    }

    #[inline]
    pub fn note_event(&mut self, is_readable: bool, is_writable: bool, ends_reads_early: bool) {
        self.is_readable |= is_readable || ends_reads_early;
        self.is_writable |= is_writable;
        self.may_read_short |= ends_reads_early;
    }

    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.input.capacity() + self.output.capacity() + self.transport.held_bytes()
    }

    /// Whether its buffer is taken by one large value, whole or in part.
    #[inline]
    pub fn holds_a_large_value(&self) -> bool {
        matches!(self.session.need(), Need::Bytes(total) if total > WRITE_BYTES && self.input.capacity() >= total)
    }

    /// How long it may go without progress, whatever the budget.
    #[inline]
    pub fn patience_ms(&self) -> Option<u64> {
        match self.state {
            State::Lingering => Some(LINGER_MS),
            State::Reading if self.session.is_in_junk(self.input.data()) => Some(JUNK_LINE_MS),
            _ => None,
        }
    }

    #[inline]
    pub fn take_turn(&mut self, id: usize, shared: &mut Shared, now: Now) -> io::Result<Next> {
        if self.state == State::Lingering {
            return self.discard_input(shared);
        }
        if self.held_bytes() == 0 {
            // Time spent idle between requests is no stall.
            self.progress_ms = now.uptime_ms;
        }
        if !self.is_writable || !self.output.is_empty() || self.transport.held_bytes() > 0 {
            let had_backlog = !self.output.is_empty();
            self.send_backlog(shared, now)?;
            if !self.is_writable {
                return self.read_ahead(id, shared, now);
            } else if had_backlog {
                return Ok(Next::Turn);
            }
        }
        if self.state == State::Closing {
            self.transport.close_output();
            (self.state, self.progress_ms) = (State::Lingering, now.uptime_ms);
            return self.discard_input(shared);
        }
        if self.state == State::Reading && !self.is_readable && !self.is_at_end {
            return Ok(Next::Event);
        }
        if !shared.budget.allows(id, Want::Little) {
            return Ok(Next::Memory(Want::Little));
        }
        self.read_and_run(id, shared, now)
    }

    #[inline]
    fn read_and_run(&mut self, id: usize, shared: &mut Shared, now: Now) -> io::Result<Next> {
        let is_squeezed = !shared.budget.allows(id, Want::Value(0)) || !self.session.is_logged_in();
        let (held, mut shared_len, mut read) = (self.input.data().len(), None, 0);
        if self.state == State::Reading && !self.is_at_end {
            let known_len = if let Need::Bytes(total) = self.session.need() { total } else { held };
            // What is read may be the start of an endless line, and must then be held.
            let (most_carried, most_read) = match shared.budget.allows(id, Want::Line(0)) {
                _ if is_squeezed => (2 * SQUEEZED_BYTES, SQUEEZED_BYTES),
                true => (CARRIED_BYTES, READ_BYTES),
                false => (MAX_LINE_BYTES, SQUEEZED_BYTES),
            };
            if known_len <= most_carried {
                shared.input[..held].copy_from_slice(self.input.data());
                read = self.read(Some(&mut shared.input[held..held + most_read]))?;
                shared_len = Some(held + read);
                let was_cut_short = read == most_read && most_read < READ_BYTES;
                if was_cut_short && self.session.is_logged_in() {
                    shared.budget.note_slowed(now);
                }
            } else if let Err(next) = self.make_room_for_request(id, shared) {
                return Ok(next);
            } else {
                read = self.read(None)?;
            }
            shared.service.traffic.bytes_read += read as u64;
            self.note_moved(read, now);
        }
        let (stop, has_replied) = self.run(shared, shared_len, is_squeezed, now);
        if !has_replied && read > 0 && stop == Stop::NeedsInput && !self.is_readable {
            self.transport.acknowledge();
        }
        let is_done = stop == Stop::NeedsInput && !self.is_readable && !is_squeezed;
        if is_done && !shared.output.is_empty() && shared.outbox.has_room_for(&shared.output) {
            shared.outbox.add(id, &shared.output);
            shared.output.clear();
            return Ok(Next::Send);
        }
        self.send_shared_output(shared)?;
        Ok(self.next_after(stop))
    }

    #[inline]
    pub fn send_from_outbox(&mut self, replies: &[u8], shared: &mut Shared) -> io::Result<Next> {
        let sent = send(&mut self.transport, replies, &mut self.is_writable)?;
        shared.service.traffic.bytes_written += sent as u64;
        self.output.set(&replies[sent..], &mut shared.pool);
        Ok(self.next_after(Stop::NeedsInput))
    }

    /// Runs the first `shared_len` bytes of the shared input, or else the connection's own, and
    /// keeps the rest. Also says whether there was any reply.
    #[inline]
    fn run(
        &mut self,
        shared: &mut Shared,
        shared_len: Option<usize>,
        is_squeezed: bool,
        now: Now,
    ) -> (Stop, bool) {
        let Shared { service, output, budget, pool, .. } = shared;
        let input = shared_len.map_or(self.input.data(), |len| &shared.input[..len]);
        let mut out = match is_squeezed {
            false => Output::new(output, Some(&mut self.transport)),
            true if budget.allows_modest_values() => Output::squeezed(output, MODEST_VALUE_BYTES),
            true => Output::squeezed(output, SQUEEZED_BYTES),
        };
        let (taken, stop) = service.run(&mut self.session, input, self.is_at_end, &mut out, now);
        let sent_directly = out.sent_directly();
        service.traffic.bytes_written += sent_directly as u64;
        match (stop, shared_len) {
            (Stop::Closed, _) => self.input.set(b"", pool),
            (_, Some(len)) => self.input.set(&shared.input[taken..len], pool),
            _ => self.consume_input(taken, pool),
        }
        if stop == Stop::RefreshCertificates {
            Service::certificates_refreshed((shared.refresh_certificates)(), output);
        }
        if taken > 0 || self.state == State::Running {
            (self.progress_ms, self.activity_ms) = (now.uptime_ms, now.uptime_ms);
        }
        self.state = match stop {
            Stop::NeedsInput => State::Reading,
            Stop::Closed => State::Closing,
            _ => State::Running,
        };
        (stop, sent_directly > 0 || !output.is_empty())
    }

    #[inline]
    fn next_after(&self, stop: Stop) -> Next {
        let has_sent_all = self.is_writable && self.output.is_empty();
        match stop {
            Stop::ShutDown => Next::ShutDown,
            Stop::Closed if self.is_at_end && has_sent_all => Next::Close,
            Stop::NeedsRoom if self.is_writable => Next::Memory(Want::Value(0)),
            _ if self.is_readable => Next::Turn,
            Stop::NeedsInput if has_sent_all => Next::Event,
            _ if self.is_writable => Next::Turn,
            _ => Next::Event,
        }
    }

    /// A large buffer is not kept for the sake of a few bytes.
    fn consume_input(&mut self, len: usize, pool: &mut Pool) {
        self.input.consume(len, pool);
        if len > 0
            && self.input.capacity() > 2 * READ_BYTES
            && self.input.data().len() <= SQUEEZED_BYTES
        {
            let mut large = std::mem::take(&mut self.input);
            self.input.set(large.data(), pool);
            large.set(b"", pool);
        }
    }

    /// A value gets all of its room at once, so that it never waits halfway.
    fn make_room_for_request(&mut self, id: usize, shared: &mut Shared) -> Result<(), Next> {
        self.input.move_to_front();
        let capacity = self.input.capacity();
        let (wanted, want): (_, fn(usize) -> Want) = match self.session.need() {
            // While the server is the slower side, large values wait in their sockets. Taking them
            // all in at once would be no faster, and would need a buffer for each.
            Need::Bytes(total)
                if total > WRITE_BYTES
                    && capacity <= WRITE_BYTES
                    && shared.large_holders_at_work > 0 =>
            {
                return Err(Next::Turn);
            }
            // With room for a line end, whose length is not always known.
            Need::Bytes(total) => (total + 2, Want::Value),
            Need::More if self.input.free_bytes() > 0 => return Ok(()),
            Need::More => {
                ((2 * capacity).min(shared.input_cap_bytes).max(capacity + 1), Want::Line)
            }
        };
        if wanted > capacity && !shared.budget.allows(id, want(wanted - capacity)) {
            return Err(Next::Memory(want(wanted - capacity)));
        }
        self.input.grow_to(wanted, &mut shared.pool);
        Ok(())
    }

    /// A client may write all its requests before it reads a reply. It would wait for ever if we
    /// stopped reading whenever it does not.
    fn read_ahead(&mut self, id: usize, shared: &mut Shared, now: Now) -> io::Result<Next> {
        if self.state == State::Closing {
            return self
                .discard_input(shared)
                .map(|next| if let Next::Turn = next { next } else { Next::Event });
        }
        if !self.is_readable || !self.session.is_logged_in() {
            return Ok(Next::Event);
        }
        if self.input.free_bytes() == 0 {
            let capacity = self.input.capacity();
            let wanted = capacity + capacity.clamp(READ_BYTES, READ_AHEAD_STEP_BYTES);
            if wanted > shared.input_cap_bytes {
                return Ok(Next::Event);
            }
            if !shared.budget.allows(id, Want::Value(wanted - capacity)) {
                return Ok(Next::EventOrRetry);
            }
            self.input.grow_to(wanted, &mut shared.pool);
        }
        let read = self.read(None)?;
        shared.service.traffic.bytes_read += read as u64;
        self.input.consume(0, &mut shared.pool);
        if read > 0 {
            (self.state, self.activity_ms) = (State::Running, now.uptime_ms);
        }
        Ok(if self.is_readable { Next::Turn } else { Next::Event })
    }

    fn discard_input(&mut self, shared: &mut Shared) -> io::Result<Next> {
        if self.is_readable {
            self.read(Some(&mut shared.input))?;
        }
        Ok(match (self.is_at_end, self.is_readable) {
            (true, _) => Next::Close,
            (_, true) => Next::Turn,
            _ => Next::Event,
        })
    }

    /// Reads into `space`, or else into the connection's own buffer.
    #[inline]
    fn read(&mut self, space: Option<&mut [u8]>) -> io::Result<usize> {
        let is_own = space.is_none();
        let space = space.unwrap_or_else(|| self.input.space());
        let len = match self.transport.read(space) {
            Ok(len) => {
                self.is_at_end = len == 0;
                self.is_readable = len > 0
                    && (len == space.len()
                        || self.may_read_short
                        || self.transport.may_hold_input());
                len
            }
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                self.is_readable = error.kind() == ErrorKind::Interrupted;
                0
            }
            Err(error) => return Err(error),
        };
        if is_own {
            self.input.fill(len);
        }
        Ok(len)
    }

    #[inline]
    fn send_shared_output(&mut self, shared: &mut Shared) -> io::Result<()> {
        let sent = send(&mut self.transport, &shared.output, &mut self.is_writable);
        if let Ok(sent) = sent {
            shared.service.traffic.bytes_written += sent as u64;
            let unsent = &shared.output[sent..];
            if unsent.len() > 2 * WRITE_BYTES {
                let fresh = shared.pool.take(shared.output.capacity()).unwrap_or_default();
                self.output = Buffer::adopt(std::mem::replace(&mut shared.output, fresh), sent);
            } else if !unsent.is_empty() {
                self.output.set(unsent, &mut shared.pool);
            }
        }
        shared.output.clear();
        shared.output.shrink_to(MIB + 2 * WRITE_BYTES);
        sent.map(drop)
    }

    pub fn send_backlog(&mut self, shared: &mut Shared, now: Now) -> io::Result<()> {
        if self.is_writable {
            let sent = send(&mut self.transport, self.output.data(), &mut self.is_writable)?;
            shared.service.traffic.bytes_written += sent as u64;
            self.output.consume(sent, &mut shared.pool);
            self.note_moved(sent, now);
        }
        Ok(())
    }

    #[inline]
    fn note_moved(&mut self, bytes: usize, now: Now) {
        if bytes > 0 {
            self.activity_ms = now.uptime_ms;
            self.moved_bytes += bytes;
        }
        if self.moved_bytes >= PROGRESS_BYTES {
            (self.progress_ms, self.moved_bytes) = (now.uptime_ms, 0);
        }
    }
}

/// Sends as much as the transport takes in one turn.
#[inline]
fn send(transport: &mut impl Transport, bytes: &[u8], is_writable: &mut bool) -> io::Result<usize> {
    let bytes = &bytes[..bytes.len().min(BACKLOG_WRITE_BYTES)];
    let mut sent = 0;
    loop {
        let written = match &bytes[sent..] {
            [] => transport.flush().map(|()| None),
            rest => transport.write(rest).map(Some),
        };
        match written {
            Ok(None) => return Ok(sent),
            Ok(Some(0)) => return Err(ErrorKind::WriteZero.into()),
            Ok(Some(len)) => sent += len,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                *is_writable = false;
                return transport.watch_for_room().map(|()| sent);
            }
            Err(error) => return Err(error),
        }
    }
}
