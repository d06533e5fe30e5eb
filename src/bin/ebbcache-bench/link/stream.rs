//! A connection: TCP, TLS or a Unix socket.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};

use ebbcache::internal::Stream;

use super::Link;
use crate::ledger::{Awaited, Ledger};
use crate::request::Request;

pub struct StreamLink {
    stream: Stream,
    output: Vec<u8>,
    sent: usize,
    awaited: Awaited,
    /// The start of a reply, of `held` bytes.
    input: Vec<u8>,
    held: usize,
}

impl StreamLink {
    pub fn new(stream: Stream) -> StreamLink {
        let (output, awaited, input) = Default::default();
        StreamLink { stream, output, sent: 0, awaited, input, held: 0 }
    }
}

impl AsFd for StreamLink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.stream.as_fd()
    }
}

impl Link for StreamLink {
    #[inline]
    fn queue(&mut self, requests: &[Request], since_nanos: u64, ledger: &mut Ledger) {
        ledger.wire.push(&mut self.output, requests);
        self.awaited.push(requests, since_nanos);
    }

    fn send(&mut self, ledger: &mut Ledger) -> io::Result<()> {
        let mut write = || {
            while self.sent < self.output.len() {
                let len = self.stream.write(&self.output[self.sent..])?;
                self.sent += len;
                ledger.tally.bytes_sent += len as u64;
            }
            self.output.clear();
            self.sent = 0;
            self.stream.flush()
        };
        match write() {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                // Under an overload the output never runs empty.
                if self.sent > self.output.len() / 2 {
                    self.output.drain(..std::mem::take(&mut self.sent));
                }
                Ok(())
            }
            written => written,
        }
    }

    /// Whole replies stay in the shared buffer, which is in the processor's cache.
    fn receive(&mut self, shared: &mut [u8], ledger: &mut Ledger) -> io::Result<()> {
        loop {
            let (start, room) = (self.held, shared.len());
            if start > 0 && self.input.len() < start + room {
                self.input.resize(start + room, 0);
            }
            let buffer = if start > 0 { &mut self.input[..] } else { &mut *shared };
            let end = match self.stream.read(&mut buffer[start..]) {
                Ok(0) => return Err(io::Error::other("the server closed the connection")),
                Ok(len) => start + len,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                Err(error) => return Err(error),
            };
            let is_drained = end < buffer.len() && self.stream.is_drained_by_a_short_read();
            let used = ledger.take_replies(&buffer[..end], &mut self.awaited)?;
            self.held = end - used;
            if start == 0 {
                self.input.resize(self.input.len().max(self.held), 0);
                self.input[..self.held].copy_from_slice(&shared[used..end]);
            } else if used > 0 {
                self.input.copy_within(used..end, 0);
            }
            if is_drained {
                return Ok(());
            }
        }
    }

    fn is_idle(&self) -> bool {
        self.awaited.is_empty()
    }
}
