//! TLS on the loop's non-blocking sockets.

use std::cell::RefCell;
use std::io::{self, ErrorKind, Read, Write};
use std::rc::Rc;
use std::sync::Arc;

use rustls::server::WebPkiClientVerifier;
use rustls::{ServerConfig, ServerConnection};
use socket2::Socket;

use crate::config::{self, ClientCertificates};
use crate::limits::KIB;
use crate::pem;

/// Encrypted output that a connection may hold while its socket is full.
const SEND_BUFFER_BYTES: usize = 32 * KIB;
/// What a connection in the middle of a handshake is taken to hold.
const HANDSHAKE_BYTES: usize = 16 * KIB;
/// Reads from the socket in one call. Records may hold no data, so the output is no bound.
const READS_PER_CALL: usize = 24;

/// The server's certificate and its demands on clients. Clones share a reload.
#[derive(Clone)]
pub struct Identity {
    files: config::Tls,
    config: Rc<RefCell<Arc<ServerConfig>>>,
}

fn read_config(files: &config::Tls) -> Result<Arc<ServerConfig>, String> {
    let problem = |error: &dyn std::fmt::Display| format!("cannot set up TLS: {error}");
    let versions =
        if files.requires_tls13 { &[&rustls::version::TLS13][..] } else { rustls::ALL_VERSIONS };
    let builder = ServerConfig::builder_with_provider(pem::provider())
        .with_protocol_versions(versions)
        .map_err(|error| problem(&error))?;
    let verifier = match (&files.client_authority, files.client_certificates) {
        (None, _) | (_, ClientCertificates::Ignored) => WebPkiClientVerifier::no_client_auth(),
        (Some(authority), demand) => {
            let verifier = WebPkiClientVerifier::builder_with_provider(
                pem::roots(authority)?.into(),
                pem::provider(),
            );
            let verifier = if demand == ClientCertificates::Required {
                verifier
            } else {
                verifier.allow_unauthenticated()
            };
            verifier.build().map_err(|error| problem(&error))?
        }
    };
    let (chain, key) = (pem::certificates(&files.certificate_chain)?, pem::key(&files.key)?);
    let config = builder.with_client_cert_verifier(verifier).with_single_cert(chain, key);
    config.map(Arc::new).map_err(|error| problem(&error))
}

impl Identity {
    pub fn load(files: &config::Tls) -> Result<Identity, String> {
        Ok(Identity { files: files.clone(), config: Rc::new(RefCell::new(read_config(files)?)) })
    }

    pub fn reload(&self) -> Result<(), String> {
        read_config(&self.files).map(|config| *self.config.borrow_mut() = config)
    }

    pub fn accept(&self) -> io::Result<Box<Tls>> {
        let mut connection =
            ServerConnection::new(self.config.borrow().clone()).map_err(io::Error::other)?;
        connection.set_buffer_limit(Some(SEND_BUFFER_BYTES));
        Ok(Box::new(Tls { connection, is_drained: true, undigested_bytes: 0 }))
    }
}

pub struct Tls {
    connection: ServerConnection,
    is_drained: bool,
    /// Read from the socket since data last came out.
    undigested_bytes: usize,
}

impl Tls {
    pub fn read(&mut self, socket: &mut Socket, bytes: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        self.is_drained = false;
        for _ in 0..READS_PER_CALL {
            match self.connection.reader().read(&mut bytes[filled..]) {
                Ok(0) => return Ok(filled),
                // Requests frame themselves, so a close without notice cannot pass one off as whole.
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(filled),
                Ok(len) => {
                    (filled, self.undigested_bytes) = (filled + len, 0);
                    continue;
                }
                Err(_) => {}
            }
            match self.connection.read_tls(socket) {
                Ok(len) => self.undigested_bytes += len,
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    self.is_drained = true;
                    return if filled > 0 { Ok(filled) } else { Err(error) };
                }
                Err(error) => return Err(error),
            }
            if let Err(error) = self.connection.process_new_packets() {
                // The alert tells the client why.
                let _ = self.flush(socket);
                return Err(io::Error::other(error));
            }
        }
        if filled > 0 { Ok(filled) } else { Err(ErrorKind::Interrupted.into()) }
    }

    /// Takes nothing while earlier output waits.
    pub fn write(&mut self, socket: &mut Socket, bytes: &[u8]) -> io::Result<usize> {
        self.flush(socket)?;
        self.connection.writer().write(bytes)
    }

    pub fn flush(&mut self, socket: &mut Socket) -> io::Result<()> {
        while self.connection.wants_write() {
            self.connection.write_tls(socket)?;
        }
        Ok(())
    }

    pub fn close(mut self, socket: &mut Socket) {
        self.connection.send_close_notify();
        let _ = self.flush(socket);
    }

    pub fn may_hold_input(&self) -> bool {
        !self.is_drained
    }

    pub fn held_bytes(&self) -> usize {
        let output = if self.connection.wants_write() { SEND_BUFFER_BYTES } else { 0 };
        let input = match self.connection.is_handshaking() {
            true => HANDSHAKE_BYTES + self.undigested_bytes,
            // A little is left over from the handshake's last message.
            false if self.undigested_bytes < 4 * KIB && self.is_drained => 0,
            false => 16 * KIB,
        };
        input + output
    }
}
