//! The kernel's side of a connection, below TLS.

use std::io::{self, IoSlice, IoSliceMut, Read, Write};

use socket2::Socket;

pub struct Wire {
    pub socket: Socket,
    /// The kernel adds to a segment that it has begun, up to 64 KiB, whatever its limit on unsent
    /// bytes. With this, each write ends its segment.
    pub ends_segments: bool,
    /// Received and sent since these were last taken.
    pub moved_bytes: [usize; 2],
}

impl Wire {
    #[inline]
    fn flags(&self) -> libc::c_int {
        libc::MSG_NOSIGNAL | if self.ends_segments { libc::MSG_EOR } else { 0 }
    }
}

impl Read for Wire {
    #[inline]
    fn read(&mut self, space: &mut [u8]) -> io::Result<usize> {
        self.socket.read(space).inspect(|len| self.moved_bytes[0] += len)
    }

    #[inline]
    fn read_vectored(&mut self, spaces: &mut [IoSliceMut]) -> io::Result<usize> {
        match spaces {
            [space] => self.read(space),
            _ => self.socket.read_vectored(spaces).inspect(|len| self.moved_bytes[0] += len),
        }
    }
}

impl Write for Wire {
    #[inline]
    fn write(&mut self, piece: &[u8]) -> io::Result<usize> {
        self.socket.send_with_flags(piece, self.flags()).inspect(|len| self.moved_bytes[1] += len)
    }

    #[inline]
    fn write_vectored(&mut self, pieces: &[IoSlice]) -> io::Result<usize> {
        match pieces {
            [piece] => self.write(piece),
            _ => (self.socket.send_vectored_with_flags(pieces, self.flags()))
                .inspect(|len| self.moved_bytes[1] += len),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
