//! Requests out and responses in, with timeouts.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::{Address, Protocol, Settings, Stream};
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
        })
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
        loop {
            let written = match bytes {
                [] => self.stream.flush().map(|()| None),
                _ => self.stream.write(bytes).map(Some),
            };
            match written {
                Ok(None) => return Ok(()),
                Ok(Some(len)) => bytes = &bytes[len..],
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    if !self.read_some()? {
                        self.wait(PollFlags::POLLOUT | PollFlags::POLLIN, self.write_timeout)?;
                    }
                }
                Err(error) => return Err(error),
            }
        }
    }

    pub fn receive(&mut self) -> io::Result<Response<'_>> {
        let parse = if self.protocol == Protocol::Text { parse_text } else { parse_binary };
        let garbled = |what| io::Error::new(ErrorKind::InvalidData, format!("it sent {what}"));
        loop {
            if let Some((_, len)) = parse(&self.input[self.start..self.end]).map_err(garbled)? {
                self.start += len;
                // Parsed again, as a borrow from the first time could not leave this loop.
                let parsed = parse(&self.input[self.start - len..self.start]).map_err(garbled)?;
                return parsed.map(|(response, _)| response).ok_or_else(|| garbled("half a reply"));
            }
            while !self.read_some()? {
                self.wait(PollFlags::POLLIN, self.read_timeout)?;
            }
        }
    }

    /// False if there was nothing to read.
    fn read_some(&mut self) -> io::Result<bool> {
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

    fn wait(&self, events: PollFlags, timeout: Duration) -> io::Result<()> {
        let timeout = PollTimeout::try_from(timeout.max(Duration::from_millis(1)))
            .unwrap_or(PollTimeout::MAX);
        match poll(&mut [PollFd::new(self.stream.as_fd(), events)], timeout) {
            Ok(0) => Err(ErrorKind::TimedOut.into()),
            Ok(_) | Err(nix::Error::EINTR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}
