//! Frames over a Unix socket, with descriptors beside them.
#![allow(unsafe_code)]

use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::socket::sockopt::PeerCredentials;
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, UnixCredentials, getsockopt, recvmsg, sendmsg,
};
use socket2::Socket;

use crate::limits::{KIB, MIB};

/// The kernel's limit for one message.
const MOST_DESCRIPTORS: usize = 253;
const HEAD_BYTES: usize = 5;
/// The largest item, and a step's worth of others.
const MOST_BODY_BYTES: usize = 1025 * MIB;

/// The kinds of frame, but for those of [`Question`](crate::service::Question).
pub mod kind {
    pub const OFFER: u8 = 1;
    pub const REFUSAL: u8 = 2;
    pub const DESCRIPTORS: u8 = 3;
    pub const CONNECTIONS: u8 = 4;
    pub const GO: u8 = 5;
    pub const ANSWER: u8 = 6;
    pub const READY: u8 = 16;
    pub const RELOAD: u8 = 17;
    pub const RECEIVED: u8 = 18;
    pub const DONE: u8 = 22;
}

pub fn malformed() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, "it does not follow the handover protocol")
}

/// It blocks, up to its timeout.
pub struct Channel {
    pub socket: Socket,
    buffer: Vec<u8>,
    /// The part of the buffer that has not been returned yet.
    unread: std::ops::Range<usize>,
    /// Those that have come, in order.
    pub descriptors: Vec<OwnedFd>,
}

impl Channel {
    pub fn new(socket: Socket) -> Channel {
        Channel { socket, buffer: vec![0; 64 * KIB], unread: 0..0, descriptors: Vec::new() }
    }

    pub fn peer(&self) -> io::Result<UnixCredentials> {
        Ok(getsockopt(&self.socket, PeerCredentials)?)
    }

    pub fn set_timeout(&self, ms: u64) -> io::Result<()> {
        self.socket.set_read_timeout(Some(Duration::from_millis(ms)))?;
        self.socket.set_write_timeout(Some(Duration::from_millis(ms)))
    }

    /// Whether a frame has begun to come, or the peer is gone.
    pub fn has_news(&self) -> bool {
        let flags = libc::MSG_PEEK | libc::MSG_DONTWAIT;
        let peeked = self.socket.recv_with_flags(&mut [std::mem::MaybeUninit::uninit()], flags);
        !peeked.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    }

    pub fn send(&self, kind: u8, body: &[u8]) -> io::Result<()> {
        self.send_frame(kind, body, &[])
    }

    /// They belong to the next frame of another kind.
    pub fn send_descriptors(&self, descriptors: &[RawFd]) -> io::Result<()> {
        let mut batches = descriptors.chunks(MOST_DESCRIPTORS);
        batches.try_for_each(|batch| self.send_frame(kind::DESCRIPTORS, b"", batch))
    }

    fn send_frame(&self, kind: u8, body: &[u8], mut descriptors: &[RawFd]) -> io::Result<()> {
        let [a, b, c, d] = (body.len() as u32).to_le_bytes();
        let head = [kind, a, b, c, d];
        let mut pieces = &mut [IoSlice::new(&head), IoSlice::new(body)][..];
        while !pieces.is_empty() {
            let rights =
                (!descriptors.is_empty()).then_some(ControlMessage::ScmRights(descriptors));
            let (socket, flags) = (self.socket.as_raw_fd(), MsgFlags::MSG_NOSIGNAL);
            match sendmsg::<()>(socket, pieces, rights.as_slice(), flags, None) {
                Ok(len) => {
                    IoSlice::advance_slices(&mut pieces, len);
                    descriptors = &[];
                }
                Err(Errno::EINTR) => {}
                Err(errno) => return Err(explain(errno)),
            }
        }
        Ok(())
    }

    /// Returns the kind and the body.
    pub fn receive(&mut self) -> io::Result<(u8, &[u8])> {
        loop {
            self.require(HEAD_BYTES)?;
            let &[kind, a, b, c, d, ..] = &self.buffer[self.unread.clone()] else { continue };
            let len = u32::from_le_bytes([a, b, c, d]) as usize;
            if len > MOST_BODY_BYTES || !(kind::OFFER..=kind::DONE).contains(&kind) {
                return Err(malformed());
            }
            self.require(HEAD_BYTES + len)?;
            self.unread.start += HEAD_BYTES + len;
            if kind != kind::DESCRIPTORS {
                return Ok((kind, &self.buffer[self.unread.start - len..self.unread.start]));
            }
        }
    }

    /// Returns the body of a frame that must be of this kind.
    pub fn expect(&mut self, wanted: u8) -> io::Result<&[u8]> {
        match self.receive()? {
            (kind, body) if kind == wanted => Ok(body),
            (kind::REFUSAL, text) => {
                Err(io::Error::other(String::from_utf8_lossy(text).escape_debug().to_string()))
            }
            _ => Err(malformed()),
        }
    }

    fn require(&mut self, bytes: usize) -> io::Result<()> {
        while self.unread.len() < bytes {
            if self.unread.start > 0 {
                self.buffer.copy_within(self.unread.clone(), 0);
                self.unread = 0..self.unread.len();
            }
            self.buffer.resize(self.buffer.len().max(bytes), 0);
            match self.read() {
                Ok(0) | Err(Errno::ECONNRESET) => return Err(explain(Errno::EPIPE)),
                Ok(len) => self.unread.end += len,
                Err(Errno::EINTR) => {}
                Err(errno) => return Err(explain(errno)),
            }
        }
        Ok(())
    }

    fn read(&mut self) -> Result<usize, Errno> {
        let mut control = nix::cmsg_space!([RawFd; MOST_DESCRIPTORS]);
        let spaces = &mut [IoSliceMut::new(&mut self.buffer[self.unread.end..])];
        let flags = MsgFlags::MSG_CMSG_CLOEXEC;
        let message = recvmsg::<()>(self.socket.as_raw_fd(), spaces, Some(&mut control), flags)?;
        // They are cut short only if this process may open no more.
        for rights in message.cmsgs().or(Err(Errno::EMFILE))? {
            if let ControlMessageOwned::ScmRights(numbers) = rights {
                // SAFETY: the kernel has just opened each for this process, and nothing else has it.
                let own = |number| unsafe { OwnedFd::from_raw_fd(number) };
                self.descriptors.extend(numbers.into_iter().map(own));
            }
        }
        Ok(message.bytes)
    }
}

fn explain(errno: Errno) -> io::Error {
    match errno {
        Errno::EAGAIN => io::Error::new(ErrorKind::TimedOut, "it does not answer"),
        Errno::EPIPE => io::Error::new(ErrorKind::BrokenPipe, "it has broken off"),
        errno => errno.into(),
    }
}
