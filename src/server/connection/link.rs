//! A stream, and what is known about its two directions.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut};

use crate::limits::READ_BYTES;
use crate::server::net::transport::{Queues, Readiness, Transport};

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
    /// As they were when last measured.
    pub queues: Queues,
    /// Written since then.
    pub unmeasured_bytes: usize,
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
            queues: Queues::default(),
            unmeasured_bytes: 0,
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
        matches!(self.inflow, Inflow::Ready | Inflow::Draining)
    }

    #[inline]
    pub fn is_dry(&self) -> bool {
        self.inflow == Inflow::Dry
    }

    #[inline]
    pub fn has_ended(&self) -> bool {
        self.inflow == Inflow::Ended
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
        if !self.can_read() {
            return 0;
        }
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
                    self.unmeasured_bytes += len;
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
        let most_unsent = self.queues.unsent_bytes + self.unmeasured_bytes + len;
        if most_unsent > limit.min(self.unsent_limit) && limit != self.unsent_limit {
            self.unsent_limit = limit;
            self.transport.limit_unsent(limit);
        }
    }

    /// True if the peer has taken some of what was unsent.
    pub fn measure(&mut self) -> bool {
        let before = std::mem::replace(&mut self.queues, self.transport.queues());
        self.unmeasured_bytes = 0;
        // What arrives after the last read wakes the connection, so it need not be counted.
        if !self.can_read() {
            self.queues.unread_bytes = 0;
        }
        self.queues.unsent_bytes < before.unsent_bytes
    }

    /// A reply that was just written is nearly always found unacknowledged. Were it kept on record,
    /// every later one would be measured too.
    #[inline]
    pub fn overlook_up_to(&mut self, bytes: usize) {
        if self.queues.unsent_bytes <= bytes && !self.is_full() {
            self.unmeasured_bytes += std::mem::take(&mut self.queues.unsent_bytes);
        }
    }

    #[inline]
    pub fn acknowledge(&mut self) {
        if std::mem::take(&mut self.owes_an_ack) {
            self.transport.acknowledge();
        }
    }

    /// Closing the socket says as much, if that comes next.
    pub fn close_output(&mut self) {
        if !self.has_ended() || self.queues.unsent_bytes > 0 {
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
