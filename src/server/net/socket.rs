//! An accepted socket, plain or with TLS.

use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsRawFd, RawFd};
use std::rc::Rc;
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};

#[cfg(feature = "tls")]
use super::tls::Tls;
use super::transport::Transport;
use super::wire::Wire;
use super::{queues, windows};
use crate::limits::{KIB, SEGMENT_BYTES};

const INPUT: Interest = Interest::READABLE.add(Interest::PRIORITY);
/// Linux's default, which it doubles.
const UNIX_SEND_BUFFER_BYTES: usize = 104 * KIB;

pub struct Socket {
    wire: Wire,
    is_tcp: bool,
    is_narrow: bool,
    /// Until the socket is watched for writing too. Most never fill up, and are spared the events.
    registration: Option<(Rc<Registry>, Token)>,
    #[cfg(feature = "tls")]
    tls: Option<Box<Tls>>,
}

impl Socket {
    pub fn new(
        socket: socket2::Socket,
        is_tcp: bool,
        registry: &Rc<Registry>,
        token: Token,
    ) -> io::Result<Socket> {
        registry.register(&mut SourceFd(&socket.as_raw_fd()), token, INPUT)?;
        Ok(Socket {
            wire: Wire { socket, ends_segments: false, moved_bytes: [0; 2] },
            is_tcp,
            is_narrow: false,
            registration: Some((registry.clone(), token)),
            #[cfg(feature = "tls")]
            tls: None,
        })
    }

    /// What waits in a Unix socket is charged to its sender, so that is left as it is.
    pub fn narrow_window(&mut self) {
        if self.is_tcp {
            self.is_narrow = true;
            windows::narrow(&self.wire.socket);
        }
    }

    /// For one from a predecessor, which may have narrowed it.
    pub fn find_window(&mut self) {
        self.is_narrow = self.is_tcp && windows::is_narrow(&self.wire.socket);
    }

    pub fn descriptor(&self) -> RawFd {
        self.wire.socket.as_raw_fd()
    }

    #[cfg(feature = "tls")]
    pub fn with_tls(mut self, tls: Box<Tls>) -> Socket {
        self.tls = Some(tls);
        self
    }

    #[cfg(feature = "tls")]
    fn close_tls(&mut self) {
        if let Some(tls) = self.tls.take() {
            tls.close(&mut self.wire);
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
        #[cfg(feature = "tls")]
        if let Some(tls) = &mut self.tls {
            return tls.read(&mut self.wire, spaces);
        }
        self.wire.read_vectored(spaces)
    }

    #[inline]
    fn write(&mut self, pieces: &[IoSlice]) -> io::Result<usize> {
        #[cfg(feature = "tls")]
        if let Some(tls) = &mut self.tls {
            return tls.write(&mut self.wire, pieces);
        }
        self.wire.write_vectored(pieces)
    }

    #[cfg(feature = "tls")]
    #[inline]
    fn flush(&mut self) -> io::Result<()> {
        self.tls.as_mut().map_or(Ok(()), |tls| tls.flush(&mut self.wire))
    }

    fn watch_for_room(&mut self) -> io::Result<()> {
        let Some((registry, token)) = self.registration.take() else { return Ok(()) };
        let source = &mut SourceFd(&self.wire.socket.as_raw_fd());
        registry.reregister(source, token, INPUT | Interest::WRITABLE)
    }

    fn acknowledge(&mut self) {
        if self.is_tcp {
            let _ = self.wire.socket.set_tcp_quickack(true);
        }
    }

    fn close_output(&mut self) {
        #[cfg(feature = "tls")]
        self.close_tls();
        let _ = self.wire.socket.shutdown(Shutdown::Write);
    }

    fn hang_up(&mut self) {
        let _ = self.wire.socket.shutdown(Shutdown::Both);
    }

    fn unread_bytes(&self) -> usize {
        queues::readable_bytes(&self.wire.socket)
    }

    fn queued_bytes(&self) -> usize {
        queues::unacknowledged_bytes(&self.wire.socket)
    }

    #[inline]
    fn take_wire_bytes(&mut self) -> [usize; 2] {
        std::mem::take(&mut self.wire.moved_bytes)
    }

    fn widen_window(&mut self) {
        if std::mem::take(&mut self.is_narrow) {
            windows::widen(&self.wire.socket);
        }
    }

    fn limit_unsent(&mut self, bytes: usize) {
        self.wire.ends_segments = self.is_tcp && bytes < SEGMENT_BYTES;
        let _ = match self.is_tcp {
            true => self.wire.socket.set_tcp_notsent_lowat(bytes.min(i32::MAX as usize) as u32),
            false => self.wire.socket.set_send_buffer_size(UNIX_SEND_BUFFER_BYTES.min(bytes / 2)),
        };
    }

    fn reset_on_close(&mut self) {
        let _ = self.wire.socket.set_linger(Some(Duration::ZERO));
    }

    fn has_delivered_all(&self) -> bool {
        // A Unix socket hands its bytes over as they are written.
        !self.is_tcp || self.queued_bytes() <= 1
    }

    #[cfg(feature = "tls")]
    fn is_encrypted(&self) -> bool {
        self.tls.is_some()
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
