//! A connected, non-blocking socket, plain or with TLS.

use std::io::{self, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::os::fd::{AsFd, BorrowedFd};

use socket2::{Domain, SockAddr, Socket, Type};

use super::address::Address;
use super::settings::Settings;

#[derive(Debug)]
pub struct Stream {
    socket: Socket,
    #[cfg(feature = "tls")]
    tls: Option<Box<(rustls::ClientConnection, crate::tls::Explainer)>>,
}

fn connect_tcp(host: &str, port: u16, settings: &Settings) -> io::Result<Socket> {
    let mut connected = Err(io::Error::other("the name has no address"));
    for address in (host, port).to_socket_addrs()? {
        connected =
            connected.or_else(|_| TcpStream::connect_timeout(&address, settings.connect_timeout));
    }
    let stream = connected?;
    stream.set_nodelay(true)?;
    Ok(stream.into())
}

fn connect_unix(path: &str, settings: &Settings) -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    // For a Unix socket, this is what bounds the wait for a full accept queue.
    socket.set_write_timeout(Some(settings.connect_timeout))?;
    socket.connect(&SockAddr::unix(path)?)?;
    Ok(socket)
}

impl Stream {
    pub(super) fn connect(address: &Address, settings: &Settings) -> io::Result<Stream> {
        let socket = match address {
            Address::Tcp { host, port } => connect_tcp(host, *port, settings)?,
            Address::Unix(path) => connect_unix(path, settings)?,
        };
        #[cfg(feature = "tls")]
        let tls = settings.tls.as_ref().map(|tls| -> io::Result<_> {
            let (mut connection, explainer) =
                (tls.connect(address.host_and_port().0)?, tls.explainer());
            socket.set_read_timeout(Some(settings.read_timeout))?;
            socket.set_write_timeout(Some(settings.write_timeout))?;
            while connection.is_handshaking() {
                connection.complete_io(&mut &socket).map_err(|error| explainer.reword(error))?;
            }
            Ok(Box::new((connection, explainer)))
        });
        #[cfg(feature = "tls")]
        let tls = tls.transpose()?;
        socket.set_nonblocking(true)?;
        Ok(Stream {
            socket,
            #[cfg(feature = "tls")]
            tls,
        })
    }

    /// Whether a read that does not fill its buffer shows that there is nothing more to read.
    #[cfg(feature = "tools")]
    pub fn is_drained_by_a_short_read(&self) -> bool {
        #[cfg(feature = "tls")]
        return self.tls.is_none();
        #[cfg(not(feature = "tls"))]
        true
    }
}

impl AsFd for Stream {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Read for Stream {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        #[cfg(feature = "tls")]
        while let Some((tls, explainer)) = self.tls.as_deref_mut() {
            match tls.reader().read(bytes) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    tls.read_tls(&mut self.socket)?
                }
                read => return read,
            };
            tls.process_new_packets().map_err(|error| explainer.explain(&error))?;
        }
        self.socket.read(bytes)
    }
}

/// What was written has left only once `flush` succeeds.
impl Write for Stream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.flush()?;
        #[cfg(feature = "tls")]
        if let Some((tls, _)) = self.tls.as_deref_mut() {
            return tls.writer().write(bytes);
        }
        self.socket.send_with_flags(bytes, libc::MSG_NOSIGNAL)
    }

    fn flush(&mut self) -> io::Result<()> {
        #[cfg(feature = "tls")]
        while let Some((tls, _)) = self.tls.as_deref_mut().filter(|(tls, _)| tls.wants_write()) {
            tls.write_tls(&mut self.socket)?;
        }
        Ok(())
    }
}
