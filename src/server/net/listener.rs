//! Listening sockets.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use nix::sys::stat::{Mode, umask};
use socket2::{Domain, SockAddr, Socket, Type};

use crate::config::{ClientCertificates, Config};
use crate::protocol::Protocol;

pub struct Listener {
    pub socket: Socket,
    pub protocol: Protocol,
    pub uses_tls: bool,
    /// None for a Unix socket.
    pub address: Option<SocketAddr>,
    /// As `stats conns` shows it.
    pub name: Rc<str>,
    unix_path: Option<PathBuf>,
}

impl Listener {
    /// Writes the ports that the system picked back into `config`.
    pub fn bind_tcp(config: &mut Config) -> Result<Vec<Listener>, String> {
        let mut listeners: Vec<Listener> = Vec::new();
        for wanted in &mut config.listeners {
            let host = wanted.host.escape_debug().to_string();
            let addresses = (wanted.host.as_str(), wanted.port).to_socket_addrs();
            let addresses: Vec<_> =
                addresses.map_err(|error| format!("cannot resolve {host}: {error}"))?.collect();
            let (mut is_bound, mut unavailable) = (false, format!("{host} has no address"));
            for mut address in addresses {
                address.set_port(wanted.port);
                let is_same = |listener: &Listener| {
                    (listener.address, listener.protocol, listener.uses_tls)
                        == (Some(address), wanted.protocol, wanted.uses_tls)
                };
                if listeners.iter().any(is_same) {
                    is_bound = true;
                    continue;
                }
                match listen_on_tcp(address, config.backlog) {
                    Ok((socket, address)) => {
                        (wanted.port, is_bound) = (address.port(), true);
                        let name =
                            format!("{}:{address}", if address.is_ipv6() { "tcp6" } else { "tcp" })
                                .into();
                        let (protocol, uses_tls) = (wanted.protocol, wanted.uses_tls);
                        listeners.push(Listener {
                            socket,
                            protocol,
                            uses_tls,
                            address: Some(address),
                            name,
                            unix_path: None,
                        });
                    }
                    Err(error) => {
                        unavailable = format!("cannot listen on {address}: {error}");
                        // A name may have an IPv6 address on a machine without IPv6.
                        if !matches!(
                            error.raw_os_error(),
                            Some(libc::EADDRNOTAVAIL | libc::EAFNOSUPPORT)
                        ) {
                            return Err(unavailable);
                        }
                    }
                }
            }
            if !is_bound {
                return Err(unavailable);
            }
        }
        Ok(listeners)
    }

    pub fn bind_unix(config: &Config) -> Result<Option<Listener>, String> {
        let Some(path) = &config.unix_socket else { return Ok(None) };
        let socket = listen_on_unix(path, config)
            .map_err(|error| format!("cannot listen on {path:?}: {error}"))?;
        let name = format!("unix:{}", path.display()).into();
        Ok(Some(Listener {
            socket,
            protocol: config.protocol,
            uses_tls: false,
            address: None,
            name,
            unix_path: Some(path.clone()),
        }))
    }

    pub fn describe(&self) -> String {
        let place = self
            .address
            .map_or_else(|| self.name.escape_debug().to_string(), |address| address.to_string());
        match (self.protocol, self.uses_tls) {
            (Protocol::Auto, false) => place,
            (Protocol::Auto, true) => format!("{place} (TLS)"),
            (protocol, false) => format!("{place} ({})", protocol.name()),
            (protocol, true) => format!("{place} ({} over TLS)", protocol.name()),
        }
    }

    /// Whether other machines get in without a certificate.
    pub fn is_open_to_strangers(&self, config: &Config) -> bool {
        let checks_clients = config
            .tls
            .as_ref()
            .is_some_and(|tls| tls.client_certificates == ClientCertificates::Required);
        self.address.is_some_and(|address| !address.ip().to_canonical().is_loopback())
            && !(self.uses_tls && checks_clients)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Some(path) = &self.unix_path {
            let _ = std::fs::remove_file(path);
        }
    }
}

fn listen_on_tcp(address: SocketAddr, backlog: i32) -> io::Result<(Socket, SocketAddr)> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(true)?;
    // Accepted sockets inherit these, which saves two system calls for each.
    socket.set_tcp_nodelay(true)?;
    socket.set_keepalive(true)?;
    socket.bind(&address.into())?;
    socket.listen(backlog)?;
    let bound = socket.local_addr()?.as_socket().unwrap_or(address);
    Ok((socket, bound))
}

fn listen_on_unix(path: &Path, config: &Config) -> io::Result<Socket> {
    let (address, new_socket) =
        (SockAddr::unix(path)?, || Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None));
    // Only the socket of a server that is gone is replaced.
    if path.symlink_metadata().is_ok_and(|metadata| metadata.file_type().is_socket())
        && new_socket()?
            .connect(&address)
            .is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
    {
        std::fs::remove_file(path)?;
    }
    let socket = new_socket()?;
    // With a mode set afterwards, anyone could connect in between.
    let usual = umask(Mode::from_bits_truncate(!config.unix_mode & 0o777));
    let bound = socket.bind(&address);
    umask(usual);
    bound?;
    socket.listen(config.backlog)?;
    Ok(socket)
}
