//! A stream, and what is known about its two directions.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut};

/// A non-blocking stream whose readiness is edge-triggered.
pub trait Transport {
    fn read(&mut self, spaces: &mut [IoSliceMut]) -> io::Result<usize>;

    fn write(&mut self, pieces: &[IoSlice]) -> io::Result<usize>;

    /// Sends what it has taken and still holds.
    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }

    /// Asks for an event when writing is possible again.
    fn watch_for_room(&mut self) -> io::Result<()>;

    /// Acknowledges what was read now, as no reply will carry the ACK. A client with Nagle's
    /// algorithm holds its next request back until then, which would be 40 ms.
    fn acknowledge(&mut self);

    fn close_output(&mut self);

    /// Ends both directions. What has arrived can still be read.
    fn hang_up(&mut self);

    /// Whether the peer has all that was written, so that a reset could destroy nothing.
    fn has_delivered_all(&self) -> bool;

    /// Whether more can be read although the last read was short.
    fn may_hold_input(&self) -> bool {
        false
    }

    fn is_handshaking(&self) -> bool {
        false
    }

    /// The size of its own buffers.
    fn held_bytes(&self) -> usize {
        0
    }
}

/// What an event says about a stream.
#[derive(Clone, Copy, Default)]
pub struct Readiness {
    pub has_input: bool,
    pub has_room: bool,
    /// A FIN, an error or urgent data. A read stops short of it, and no event comes for the rest.
    pub ends_reads_early: bool,
}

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
                self.has_moved = true;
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
                    (sent, self.has_moved) = (sent + len, true);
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
