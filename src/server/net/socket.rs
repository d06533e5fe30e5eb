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
use super::windows::Window;
use crate::limits::KIB;

const INPUT: Interest = Interest::READABLE.add(Interest::PRIORITY);
/// Linux's default, which it doubles.
const UNIX_SEND_BUFFER_BYTES: usize = 104 * KIB;

pub struct Socket {
    /// None after a reset.
    socket: Option<socket2::Socket>,
    is_tcp: bool,
    /// It outlasts a reset, as what had arrived is then in our own memory.
    window: Option<Window>,
    /// Until the socket is watched for writing too. Most never fill up, and are spared the events.
    registration: Option<(Rc<Registry>, Token)>,
    #[cfg(feature = "tls")]
    tls: Option<Box<Tls>>,
}

impl Socket {
    pub fn new(
        socket: socket2::Socket,
        window: Option<Window>,
        listener: &Listener,
        registry: &Rc<Registry>,
        token: Token,
    ) -> io::Result<Socket> {
        registry.register(&mut SourceFd(&socket.as_raw_fd()), token, INPUT)?;
        Ok(Socket {
            socket: Some(socket),
            is_tcp: listener.address.is_some(),
            window,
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

    fn open(&self) -> io::Result<&socket2::Socket> {
        self.socket.as_ref().ok_or(io::ErrorKind::NotConnected.into())
    }

    #[inline]
    fn receive(&mut self, spaces: &mut [IoSliceMut]) -> io::Result<usize> {
        let Some(socket) = &mut self.socket else { return Ok(0) };
        #[cfg(feature = "tls")]
        if let Some(tls) = &mut self.tls {
            return tls.read(socket, spaces);
        }
        match spaces {
            [space] => socket.read(space),
            _ => socket.read_vectored(spaces),
        }
    }

    #[cfg(feature = "tls")]
    fn close_tls(&mut self) {
        if let (Some(tls), Some(socket)) = (self.tls.take(), &mut self.socket) {
            tls.close(socket);
        }
    }
}

#[cfg(feature = "tls")]
impl Drop for Socket {
    fn drop(&mut self) {
        self.close_tls();
    }
}

impl Transport for Socket {
    #[inline]
    fn read(&mut self, spaces: &mut [IoSliceMut]) -> io::Result<usize> {
        let len = self.receive(spaces)?;
        if let (Some(window), Some(socket)) = (&mut self.window, &self.socket) {
            window.note_read(socket, len);
        }
        Ok(len)
    }

    #[inline]
    fn write(&mut self, pieces: &[IoSlice]) -> io::Result<usize> {
        #[cfg(feature = "tls")]
        if let (Some(tls), Some(socket)) = (&mut self.tls, &mut self.socket) {
            return tls.write(socket, pieces);
        }
        match pieces {
            [piece] => self.open()?.send_with_flags(piece, libc::MSG_NOSIGNAL),
            _ => self.open()?.send_vectored_with_flags(pieces, libc::MSG_NOSIGNAL),
        }
    }

    #[cfg(feature = "tls")]
    #[inline]
    fn flush(&mut self) -> io::Result<()> {
        match (&mut self.tls, &mut self.socket) {
            (Some(tls), Some(socket)) => tls.flush(socket),
            _ => Ok(()),
        }
    }

    fn watch_for_room(&mut self) -> io::Result<()> {
        let Some((registry, token)) = self.registration.take() else { return Ok(()) };
        let source = &mut SourceFd(&self.open()?.as_raw_fd());
        registry.reregister(source, token, INPUT | Interest::WRITABLE)
    }

    fn acknowledge(&mut self) {
        if self.is_tcp {
            let _ = self.open().and_then(|socket| socket.set_tcp_quickack(true));
        }
    }

    fn close_output(&mut self) {
        #[cfg(feature = "tls")]
        self.close_tls();
        let _ = self.open().and_then(|socket| socket.shutdown(Shutdown::Write));
    }

    fn hang_up(&mut self) {
        let _ = self.open().and_then(|socket| socket.shutdown(Shutdown::Both));
    }

    fn unread_bytes(&self) -> usize {
        self.open().map_or(0, queues::readable_bytes) + self.held_bytes()
    }

    fn queues(&self) -> Queues {
        self.open().map(queues::measure).unwrap_or_default()
    }

    fn limit_unsent(&mut self, bytes: usize) {
        let _ = self.open().and_then(|socket| match self.is_tcp {
            true => socket.set_tcp_notsent_lowat(bytes.min(i32::MAX as usize) as u32),
            false => socket.set_send_buffer_size(UNIX_SEND_BUFFER_BYTES.min(bytes / 2)),
        });
    }

    fn is_backed_up(&self) -> bool {
        self.is_tcp && self.open().map_or(0, queues::held_back_bytes) > 0
    }

    fn reset(&mut self) {
        let _ = self.socket.take().map(|socket| socket.set_linger(Some(Duration::ZERO)));
        #[cfg(feature = "tls")]
        self.close_tls();
    }

    fn has_delivered_all(&self) -> bool {
        // A Unix socket hands its bytes over as they are written.
        !self.is_tcp || self.open().map_or(0, queues::unacknowledged_bytes) <= 1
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
