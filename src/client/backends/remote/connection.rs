//! Requests out and responses in, with timeouts.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::address::Address;
use super::settings::{Protocol, Settings};
use super::stream::Stream;
use crate::limits::READ_BYTES;
use crate::protocol::response::{Response, parse_binary, parse_text};

/// After any error it is out of step, and must be dropped.
#[derive(Debug)]
pub struct Connection {
    stream: Stream,
    /// Its length says how much is initialized.
    input: Vec<u8>,
    start: usize,
    end: usize,
    protocol: Protocol,
    read_timeout: Duration,
    write_timeout: Duration,
    opened_at: Instant,
}

impl Connection {
    pub(super) fn open(address: &Address, settings: &Settings) -> io::Result<Connection> {
        let Settings { protocol, read_timeout, write_timeout, .. } = *settings;
        let stream = Stream::connect(address, settings)?;
        Ok(Connection {
            stream,
            input: Vec::new(),
            start: 0,
            end: 0,
            protocol,
            read_timeout,
            write_timeout,
            opened_at: Instant::now(),
        })
    }

    pub(super) fn age(&self) -> Duration {
        self.opened_at.elapsed()
    }

    #[cfg(feature = "tools")]
    pub fn into_stream(self) -> Stream {
        self.stream
    }

    #[cfg(feature = "tools")]
    pub fn set_read_timeout(&mut self, timeout: Duration) {
        self.read_timeout = timeout;
    }

    /// False if the server has closed it meanwhile, or has sent something unasked.
    pub(super) fn is_quiet(&mut self) -> bool {
        self.start == self.end && self.read_some().is_ok_and(|has_read| !has_read)
    }

    /// Takes in replies meanwhile, as a server may stop reading while its own output is stuck.
    pub fn send(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while !self.send_some(&mut bytes)? {
            if !self.read_some()? {
                self.wait(PollFlags::POLLOUT | PollFlags::POLLIN, self.write_timeout)?;
            }
        }
        Ok(())
    }

    /// Sends what it can without waiting, and takes that off `bytes`. True once all has left.
    pub(super) fn send_some(&mut self, bytes: &mut &[u8]) -> io::Result<bool> {
        loop {
            let written = match bytes {
                [] => self.stream.flush().map(|()| None),
                _ => self.stream.write(bytes).map(Some),
            };
            match written {
                Ok(None) => return Ok(true),
                Ok(Some(len)) => *bytes = &bytes[len..],
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
                Err(error) => return Err(error),
            }
        }
    }

    pub fn receive(&mut self) -> io::Result<Response<'_>> {
        // Parsed twice, as a borrow from the first time could not leave this loop.
        while parse(self.protocol, &self.input[self.start..self.end])?.is_none() {
            while !self.read_some()? {
                self.wait(PollFlags::POLLIN, self.read_timeout)?;
            }
        }
        self.next_response()?.ok_or_else(|| garbled("half a reply"))
    }

    /// None unless a whole one has been read.
    pub(super) fn next_response(&mut self) -> io::Result<Option<Response<'_>>> {
        let parsed = parse(self.protocol, &self.input[self.start..self.end])?;
        self.start += parsed.map_or(0, |(_, len)| len);
        Ok(parsed.map(|(response, _)| response))
    }

    /// False if there was nothing to read.
    pub(super) fn read_some(&mut self) -> io::Result<bool> {
        if self.start == self.end {
            (self.start, self.end) = (0, 0);
            self.input.truncate(32 * READ_BYTES);
            self.input.shrink_to(32 * READ_BYTES);
        } else if self.start >= self.end - self.start {
            self.input.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        self.input.resize(self.input.len().max(self.end + READ_BYTES), 0);
        match self.stream.read(&mut self.input[self.end..]) {
            Ok(0) => Err(io::Error::new(ErrorKind::UnexpectedEof, "it closed the connection")),
            Ok(len) => {
                self.end += len;
                Ok(true)
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(false),
            Err(error) => Err(error),
        }
    }

    pub(super) fn interest(&self, events: PollFlags) -> PollFd<'_> {
        PollFd::new(self.stream.as_fd(), events)
    }

    fn wait(&self, events: PollFlags, timeout: Duration) -> io::Result<()> {
        match wait_for_any(&mut [self.interest(events)], timeout)? {
            true => Ok(()),
            false => Err(ErrorKind::TimedOut.into()),
        }
    }
}

fn garbled(what: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("it sent {what}"))
}

fn parse(protocol: Protocol, input: &[u8]) -> io::Result<Option<(Response<'_>, usize)>> {
    if protocol == Protocol::Text { parse_text(input) } else { parse_binary(input) }
        .map_err(garbled)
}

/// False if the time ran out. A signal ends the wait early.
pub fn wait_for_any(interests: &mut [PollFd], timeout: Duration) -> io::Result<bool> {
    let millis = timeout.as_nanos().div_ceil(1_000_000).max(1);
    match poll(interests, PollTimeout::try_from(millis).unwrap_or(PollTimeout::MAX)) {
        Ok(ready) => Ok(ready > 0),
        Err(nix::Error::EINTR) => Ok(true),
        Err(error) => Err(error.into()),
    }
}
