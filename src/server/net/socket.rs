//! An accepted socket, plain or with TLS.

use std::io::{self, IoSlice, IoSliceMut, Read};
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};

use super::listener::Listener;
use super::queues;
#[cfg(feature = "tls")]
use super::tls::Tls;
use super::transport::{Queues, Transport};
use crate::limits::KIB;

const INPUT: Interest = Interest::READABLE.add(Interest::PRIORITY);
/// Linux's default, which it doubles.
const UNIX_SEND_BUFFER_BYTES: usize = 104 * KIB;

pub struct Socket {
    socket: socket2::Socket,
    is_tcp: bool,
    /// Until the socket is watched for writing too. Most never fill up, and are spared the events.
    registration: Option<(Rc<Registry>, Token)>,
    #[cfg(feature = "tls")]
    tls: Option<Box<Tls>>,
}

impl Socket {
    pub fn new(
        socket: socket2::Socket,
        listener: &Listener,
        registry: &Rc<Registry>,
        token: Token,
    ) -> io::Result<Socket> {
        registry.register(&mut SourceFd(&socket.as_raw_fd()), token, INPUT)?;
        Ok(Socket {
            socket,
            is_tcp: listener.address.is_some(),
            registration: Some((registry.clone(), token)),
            #[cfg(feature = "tls")]
            tls: None,
        })
    }

    #[cfg(feature = "tls")]
    pub fn with_tls(mut self, tls: Box<Tls>) -> Socket {
        self.tls = Some(tls);
        self
    }
}

#[cfg(feature = "tls")]
impl Drop for Socket {
    fn drop(&mut self) {
        if let Some(tls) = self.tls.take() {
            tls.close(&mut self.socket);
        }
    }
}

impl Transport for Socket {
    #[inline]
    fn read(&mut self, spaces: &mut [IoSliceMut]) -> io::Result<usize> {
        #[cfg(feature = "tls")]
        if let Some(tls) = &mut self.tls {
            return tls.read(&mut self.socket, spaces);
        }
        match spaces {
            [space] => self.socket.read(space),
            _ => self.socket.read_vectored(spaces),
        }
    }

    #[inline]
    fn write(&mut self, pieces: &[IoSlice]) -> io::Result<usize> {
        #[cfg(feature = "tls")]
        if let Some(tls) = &mut self.tls {
            return tls.write(&mut self.socket, pieces);
        }
        match pieces {
            [piece] => self.socket.send_with_flags(piece, libc::MSG_NOSIGNAL),
            _ => self.socket.send_vectored_with_flags(pieces, libc::MSG_NOSIGNAL),
        }
    }

    #[cfg(feature = "tls")]
    #[inline]
    fn flush(&mut self) -> io::Result<()> {
        self.tls.as_mut().map_or(Ok(()), |tls| tls.flush(&mut self.socket))
    }

    fn watch_for_room(&mut self) -> io::Result<()> {
        let Some((registry, token)) = self.registration.take() else { return Ok(()) };
        registry.reregister(
            &mut SourceFd(&self.socket.as_raw_fd()),
            token,
            INPUT | Interest::WRITABLE,
        )
    }

    fn acknowledge(&mut self) {
        if self.is_tcp {
            let _ = self.socket.set_tcp_quickack(true);
        }
    }

    fn close_output(&mut self) {
        #[cfg(feature = "tls")]
        if let Some(tls) = self.tls.take() {
            tls.close(&mut self.socket);
        }
        let _ = self.socket.shutdown(Shutdown::Write);
    }

    fn hang_up(&mut self) {
        let _ = self.socket.shutdown(Shutdown::Both);
    }

    fn unread_bytes(&self) -> usize {
        queues::readable_bytes(&self.socket) + self.held_bytes()
    }

    fn queues(&self) -> Queues {
        queues::measure(&self.socket)
    }

    fn limit_unsent(&mut self, bytes: usize) {
        let _ = match self.is_tcp {
            true => self.socket.set_tcp_notsent_lowat(bytes.min(i32::MAX as usize) as u32),
            false => self.socket.set_send_buffer_size(UNIX_SEND_BUFFER_BYTES.min(bytes / 2)),
        };
    }

    fn discard_unsent(&mut self) {
        let _ = self.socket.set_linger(Some(Duration::ZERO));
    }

    fn has_delivered_all(&self) -> bool {
        // A Unix socket hands its bytes over as they are written.
        !self.is_tcp || queues::unacknowledged_bytes(&self.socket) <= 1
    }

    #[cfg(feature = "tls")]
    #[inline]
    fn is_handshaking(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.is_handshaking())
    }

    #[cfg(feature = "tls")]
    #[inline]
    fn may_hold_input(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.may_hold_input())
    }

    #[cfg(feature = "tls")]
    #[inline]
    fn held_bytes(&self) -> usize {
        self.tls.as_ref().map_or(0, |tls| tls.held_bytes())
    }
}
