//! A stream, and what is known about its two directions.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut};

use crate::limits::READ_BYTES;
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
    /// Whether a byte has moved since this was last taken.
    pub has_moved: bool,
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
            has_moved: true,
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
                (self.has_moved, self.owes_an_ack) = (true, len < READ_BYTES);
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
                    (sent, self.has_moved, self.owes_an_ack) = (sent + len, true, false);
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

    #[inline]
    pub fn acknowledge(&mut self) {
        if std::mem::take(&mut self.owes_an_ack) {
            self.transport.acknowledge();
        }
    }

    /// Closing the socket says as much, if that comes next.
    pub fn close_output(&mut self) {
        if !self.has_ended() {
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
