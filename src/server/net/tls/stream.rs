//! TLS on the loop's non-blocking sockets.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Read, Write};
use std::rc::Rc;

use rustls::ServerConnection;

use crate::limits::KIB;
use crate::server::net::wire::Wire;
use crate::tls::Explainer;

/// Encrypted output that a connection may hold while its socket is full.
const SEND_BUFFER_BYTES: usize = 32 * KIB;
/// What a connection in the middle of a handshake is taken to hold.
const HANDSHAKE_BYTES: usize = 16 * KIB;
/// A record, in the buffer that it was read into or once it is decrypted.
const RECORD_BYTES: usize = 18 * KIB;
/// Reads from the socket in one call. Records may hold no data, so the output is no bound.
const READS_PER_CALL: usize = 24;

pub struct Tls {
    connection: ServerConnection,
    explainer: Rc<Explainer>,
    is_drained: bool,
    /// Read from the socket since data last came out.
    undigested_bytes: usize,
    /// What the last write took, which is the most that can wait to be sent.
    written_bytes: usize,
    /// Reported only once all that was decrypted before it has been read.
    failure: Option<io::Error>,
}

impl Tls {
    pub fn new(mut connection: ServerConnection, explainer: Rc<Explainer>) -> Tls {
        connection.set_buffer_limit(Some(SEND_BUFFER_BYTES));
        Tls {
            connection,
            explainer,
            is_drained: true,
            undigested_bytes: 0,
            written_bytes: 0,
            failure: None,
        }
    }

    pub fn read(&mut self, wire: &mut Wire, spaces: &mut [IoSliceMut]) -> io::Result<usize> {
        let (mut filled, mut reads) = (0, 0);
        self.is_drained = false;
        for space in spaces {
            let mut space = &mut space[..];
            while !space.is_empty() {
                let error = match self.connection.reader().read(space) {
                    Ok(0) => return Ok(filled),
                    // Requests frame themselves, so a close without notice cannot pass one off as whole.
                    Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(filled),
                    Ok(len) => {
                        (filled, self.undigested_bytes, space) =
                            (filled + len, 0, &mut space[len..]);
                        continue;
                    }
                    Err(_) if self.failure.is_some() && filled > 0 => return Ok(filled),
                    Err(_) if self.failure.is_some() => self.failure.take().expect("it is some"),
                    Err(_) if reads == READS_PER_CALL => ErrorKind::Interrupted.into(),
                    Err(_) => {
                        reads += 1;
                        match self.decrypt_more(wire) {
                            Err(error) if error.kind() == ErrorKind::WouldBlock => error,
                            outcome => {
                                self.failure = outcome.err();
                                continue;
                            }
                        }
                    }
                };
                self.is_drained = error.kind() == ErrorKind::WouldBlock;
                return if filled > 0 { Ok(filled) } else { Err(error) };
            }
        }
        Ok(filled)
    }

    fn decrypt_more(&mut self, wire: &mut Wire) -> io::Result<()> {
        let was_handshaking = self.is_handshaking();
        self.undigested_bytes += self.connection.read_tls(wire)?;
        if let Err(error) = self.connection.process_new_packets() {
            // The alert tells the client why.
            let _ = self.flush(wire);
            return Err(self.explainer.explain(&error));
        }
        if was_handshaking && !self.is_handshaking() {
            self.undigested_bytes = 0;
        }
        Ok(())
    }

    /// Takes nothing while earlier output waits.
    pub fn write(&mut self, wire: &mut Wire, pieces: &[IoSlice]) -> io::Result<usize> {
        self.flush(wire)?;
        self.connection.writer().write_vectored(pieces).inspect(|&len| self.written_bytes = len)
    }

    pub fn is_handshaking(&self) -> bool {
        self.connection.is_handshaking()
    }

    pub fn flush(&mut self, wire: &mut Wire) -> io::Result<()> {
        while self.connection.wants_write() {
            self.connection.write_tls(wire)?;
        }
        Ok(())
    }

    pub fn close(mut self, wire: &mut Wire) {
        self.connection.send_close_notify();
        let _ = self.flush(wire);
    }

    pub fn may_hold_input(&self) -> bool {
        !self.is_drained
    }

    pub fn held_bytes(&self) -> usize {
        let output = if self.connection.wants_write() { self.written_bytes + 1 } else { 0 };
        let input = match self.connection.is_handshaking() {
            true => HANDSHAKE_BYTES + self.undigested_bytes,
            // So little fits the buffer that every connection has.
            false if self.undigested_bytes < 4 * KIB && self.is_drained => 0,
            false if self.is_drained => RECORD_BYTES,
            false => 2 * RECORD_BYTES,
        };
        input + output
    }
}
