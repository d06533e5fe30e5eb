//! One connection: its bytes in both directions, and the requests that await a reply.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};

use ebbcache::internal::Stream;

const READ_BYTES: usize = 64 * 1024;

pub struct Pending {
    /// When it was due, since the start of the run.
    pub due_nanos: u64,
    /// How many entries of [`Link::keys`] are still its own.
    pub keys: usize,
    pub is_get: bool,
}

pub struct Link {
    pub stream: Stream,
    pub output: Vec<u8>,
    sent: usize,
    pub pending: VecDeque<Pending>,
    pub keys: VecDeque<u64>,
    /// The start of a reply, of `held` bytes.
    input: Vec<u8>,
    held: usize,
}

impl Link {
    pub fn new(stream: Stream) -> Link {
        Link {
            stream,
            output: Vec::new(),
            sent: 0,
            pending: VecDeque::new(),
            keys: VecDeque::new(),
            input: Vec::new(),
            held: 0,
        }
    }

    pub fn send(&mut self) -> io::Result<()> {
        let mut write = || {
            while self.sent < self.output.len() {
                self.sent += self.stream.write(&self.output[self.sent..])?;
            }
            self.output.clear();
            self.sent = 0;
            self.stream.flush()
        };
        write().or_else(
            |error| if error.kind() == ErrorKind::WouldBlock { Ok(()) } else { Err(error) },
        )
    }

    /// Reads all there is. `take` gets the bytes so far, and returns how many of them it used.
    pub fn receive(
        &mut self,
        mut take: impl FnMut(&[u8], &mut VecDeque<Pending>, &mut VecDeque<u64>) -> io::Result<usize>,
    ) -> io::Result<()> {
        loop {
            self.input.resize(self.input.len().max(self.held + READ_BYTES), 0);
            let end = match self.stream.read(&mut self.input[self.held..]) {
                Ok(0) => return Err(io::Error::other("the server closed the connection")),
                Ok(len) => self.held + len,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                Err(error) => return Err(error),
            };
            let used = take(&self.input[..end], &mut self.pending, &mut self.keys)?;
            if used > 0 {
                self.input.copy_within(used..end, 0);
            }
            self.held = end - used;
            if end < self.input.len() && self.stream.is_drained_by_a_short_read() {
                return Ok(());
            }
        }
    }
}
