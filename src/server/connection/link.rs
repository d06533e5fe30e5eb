//! A stream, and what is known about its two directions.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut};

use super::ahead::Ahead;
use crate::limits::{NEGLIGIBLE_BYTES, READ_BYTES};
use crate::server::net::transport::{Readiness, Transport};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Inflow {
    Dry,
    /// A short read will show that it is dry.
    Ready,
    /// Only a read that would block will.
    Draining,
    Ended,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Outflow {
    Open,
    Full,
    /// What is written is dropped.
    Gone,
}

/// An error only ends a direction, so that what was received still runs.
pub struct Link<T> {
    pub transport: T,
    inflow: Inflow,
    outflow: Outflow,
    /// Reads take from here first.
    pub ahead: Ahead,
    /// The most that the kernel can hold for the peer: what it was last found to, and what was
    /// written since.
    pub queued_bytes: usize,
    /// The part that was written since.
    pub unmeasured_bytes: usize,
    /// What the kernel held from the peer when the server stopped reading.
    pub unread_bytes: usize,
    unsent_limit: usize,
    /// The bytes read and written since these were last taken.
    pub moved_bytes: [usize; 2],
    /// A small read has had no write after it.
    owes_an_ack: bool,
    /// The first error.
    pub failure: Option<io::Error>,
}

impl<T: Transport> Link<T> {
    pub fn new(transport: T) -> Link<T> {
        Link {
            transport,
            inflow: Inflow::Dry,
            outflow: Outflow::Open,
            ahead: Ahead::default(),
            queued_bytes: 0,
            unmeasured_bytes: 0,
            unread_bytes: 0,
            unsent_limit: usize::MAX,
            moved_bytes: [0; 2],
            owes_an_ack: false,
            failure: None,
        }
    }

    #[inline]
    pub fn note(&mut self, readiness: Readiness) {
        if readiness.ends_reads_early {
            self.inflow = self.inflow.max(Inflow::Draining);
        } else if readiness.has_input {
            self.inflow = self.inflow.max(Inflow::Ready);
        }
        if readiness.has_room && self.outflow == Outflow::Full {
            self.outflow = Outflow::Open;
        }
    }

    #[inline]
    pub fn can_read(&self) -> bool {
        self.can_read_stream() || !self.ahead.is_empty()
    }

    #[inline]
    pub fn can_read_stream(&self) -> bool {
        matches!(self.inflow, Inflow::Ready | Inflow::Draining)
    }

    /// Whether the end of its input has arrived, although it may not have been read.
    pub fn is_ending(&self) -> bool {
        self.inflow >= Inflow::Draining
    }

    /// About how much reads would give now.
    pub fn arrived_bytes(&self) -> usize {
        self.ahead.len() + self.transport.unread_bytes() + self.transport.held_bytes()
    }

    /// Whether the kernel may hold more for the peer than is worth counting.
    #[inline]
    pub fn is_queueing(&self) -> bool {
        self.queued_bytes > NEGLIGIBLE_BYTES
    }

    #[inline]
    pub fn is_dry(&self) -> bool {
        self.inflow == Inflow::Dry && self.ahead.is_empty()
    }

    #[inline]
    pub fn has_ended(&self) -> bool {
        self.inflow == Inflow::Ended && self.ahead.is_empty()
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.outflow == Outflow::Full
    }

    #[inline]
    pub fn is_gone(&self) -> bool {
        self.outflow == Outflow::Gone
    }

    #[inline]
    pub fn read(&mut self, spaces: &mut [IoSliceMut]) -> usize {
        if self.ahead.is_empty() { self.read_stream(spaces) } else { self.ahead.take(spaces) }
    }

    /// Reads through `space`, and keeps what comes for later reads.
    pub fn read_ahead(&mut self, space: &mut [u8]) {
        let len = self.read_stream(&mut [IoSliceMut::new(space)]);
        self.ahead.push(&space[..len]);
    }

    #[inline]
    fn read_stream(&mut self, spaces: &mut [IoSliceMut]) -> usize {
        if !self.can_read_stream() {
            return 0;
        }
        self.unread_bytes = 0;
        let room: usize = spaces.iter().map(|space| space.len()).sum();
        match self.transport.read(spaces) {
            Ok(0) => self.inflow = Inflow::Ended,
            Ok(len) => {
                if len < room && self.inflow == Inflow::Ready && !self.transport.may_hold_input() {
                    self.inflow = Inflow::Dry;
                }
                self.owes_an_ack = len < READ_BYTES;
                self.moved_bytes[0] += len;
                return len;
            }
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) if error.kind() == ErrorKind::WouldBlock && !self.is_gone() => {
                self.inflow = Inflow::Dry;
            }
            Err(error) => {
                self.inflow = Inflow::Ended;
                self.fail(error);
            }
        }
        0
    }

    /// Returns how much was taken. With no pieces, it only flushes.
    #[inline]
    pub fn write(&mut self, mut pieces: &mut [IoSlice]) -> usize {
        let mut sent = 0;
        while self.outflow == Outflow::Open {
            let written = match pieces {
                [] => self.transport.flush().map(|()| None),
                _ => self.transport.write(pieces).map(Some),
            };
            match written {
                Ok(None) => break,
                Ok(Some(0)) => self.fail(ErrorKind::WriteZero.into()),
                Ok(Some(len)) => {
                    (sent, self.owes_an_ack) = (sent + len, false);
                    self.moved_bytes[1] += len;
                    IoSlice::advance_slices(&mut pieces, len);
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    self.outflow = Outflow::Full;
                    self.transport.watch_for_room().unwrap_or_else(|error| self.fail(error));
                }
                Err(error) => self.fail(error),
            }
        }
        sent
    }

    /// Before a write of `len` bytes. It tells the kernel only if the limit could matter.
    #[inline]
    pub fn limit_unsent(&mut self, limit: usize, len: usize) {
        if self.queued_bytes + len > limit.min(self.unsent_limit) && limit != self.unsent_limit {
            self.unsent_limit = limit;
            self.transport.limit_unsent(limit);
        }
    }

    /// For a socket that another server has set some limit on.
    pub fn forget_unsent_limit(&mut self) {
        self.unsent_limit = 0;
    }

    /// Adds what was written to the queue. Returns how much has come from the peer.
    #[inline]
    pub fn count_traffic(&mut self) -> usize {
        let [received, sent] = self.transport.take_wire_bytes();
        self.queued_bytes += sent;
        self.unmeasured_bytes += sent;
        received
    }

    /// Asks the kernel what it still holds for the peer. Returns how much the peer has taken.
    pub fn measure(&mut self) -> usize {
        let before = std::mem::replace(&mut self.queued_bytes, self.transport.queued_bytes());
        self.unmeasured_bytes = 0;
        before.saturating_sub(self.queued_bytes)
    }

    #[inline]
    pub fn acknowledge(&mut self) {
        if std::mem::take(&mut self.owes_an_ack) {
            self.transport.acknowledge();
        }
    }

    /// Closing the socket says as much, if that comes next.
    pub fn close_output(&mut self) {
        if !self.has_ended() || self.is_queueing() {
            self.transport.close_output();
        }
    }

    pub fn hang_up(&mut self) {
        if !self.is_gone() {
            self.transport.hang_up();
        }
        (self.inflow, self.outflow) = (self.inflow.max(Inflow::Draining), Outflow::Gone);
    }

    #[cold]
    fn fail(&mut self, error: io::Error) {
        if !self.is_gone() {
            self.failure = Some(error);
        }
        self.hang_up();
    }
}
