//! Listening sockets. They are bound early, and refuse connections until the server can answer.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use nix::sys::stat::{Mode, umask};
use socket2::{Domain, SockAddr, Socket, Type};

use super::inheritance::{Inheritance, Role, covers};
use crate::config::{ClientCertificates, Config, Endpoint};
use crate::protocol::Protocol;
use crate::server::error::{Context, StartError};

/// All that the server listens on. Every socket is non-blocking.
#[derive(Default)]
pub struct Sockets {
    /// TCP and Unix.
    pub streams: Vec<Listener>,
    pub datagrams: Vec<Listener>,
    pub metrics: Vec<Listener>,
}

pub struct Listener {
    pub socket: Socket,
    pub protocol: Protocol,
    pub uses_tls: bool,
    pub client_certificates: ClientCertificates,
    /// None for a Unix socket.
    pub address: Option<SocketAddr>,
    /// As `stats conns` shows it.
    pub name: Rc<str>,
    /// It came from systemd, which owns it.
    pub is_passed: bool,
    /// Its file, unless that is systemd's.
    unix_path: Option<PathBuf>,
    /// Then it removes the file at the end. During a handover, two servers have the socket.
    owns_file: bool,
}

impl Sockets {
    /// Binds all but the Unix socket, and writes the ports that the system picked into `config`.
    pub fn bind(config: &mut Config, offered: &mut Inheritance) -> Result<Sockets, StartError> {
        let sockets = Sockets {
            streams: bind_all(&mut config.listeners, Type::STREAM, (offered, Role::Cache))?,
            datagrams: bind_all(&mut config.udp_listeners, Type::DGRAM, (offered, Role::Cache))?,
            metrics: bind_all(
                config.metrics.as_mut_slice(),
                Type::STREAM,
                (offered, Role::Metrics),
            )?,
        };
        sockets.mark(config);
        Ok(sockets)
    }

    pub(super) fn mark(&self, config: &mut Config) {
        let Some(mark) = config.socket_mark else { return };
        let mut listeners = self.streams.iter().chain(&self.datagrams);
        if let Err(error) = listeners.try_for_each(|listener| listener.socket.set_mark(mark)) {
            config.notices.push(format!("warning: -o sock_cookie_id has no effect: {error}"));
        }
    }

    pub fn bind_unix(
        &mut self,
        config: &Config,
        offered: &mut Inheritance,
    ) -> Result<(), StartError> {
        let Some(path) = &config.unix_socket else { return Ok(()) };
        let listener =
            Listener::at_path(path, config.unix_mode, config.protocol, offered.take_unix(path));
        self.streams.push(listener?);
        Ok(())
    }

    /// A socket that was passed to us listens already, with its owner's backlog.
    pub fn listen(&self, backlog: i32) -> Result<(), StartError> {
        let mut own = self.streams.iter().chain(&self.metrics).filter(|it| !it.is_passed);
        own.try_for_each(|listener| listener.listen(backlog))?;
        // A port is shared only to get past a predecessor's socket.
        self.all()
            .filter(|(_, it)| !it.is_passed)
            .for_each(|(_, it)| _ = it.socket.set_reuse_port(false));
        Ok(())
    }

    /// Copies of all, to be offered to a successor.
    pub fn duplicates(&self) -> io::Result<Vec<(Role, OwnedFd)>> {
        self.all().map(|(role, listener)| Ok((role, listener.socket.try_clone()?.into()))).collect()
    }

    fn all(&self) -> impl Iterator<Item = (Role, &Listener)> {
        let cache = self.streams.iter().chain(&self.datagrams);
        let cache =
            cache.map(|it| (if it.is_passed { Role::PassedCache } else { Role::Cache }, it));
        let metrics =
            |it: &Listener| if it.is_passed { Role::PassedMetrics } else { Role::Metrics };
        cache.chain(self.metrics.iter().map(move |it| (metrics(it), it)))
    }

    /// What memcached writes to `MEMCACHED_PORT_FILENAME`.
    pub fn port_list(&self) -> String {
        let line = |transport: &str, listener: &Listener| {
            let address = listener.address?;
            let version = if address.is_ipv6() { "6" } else { "" };
            Some(format!("{transport} INET{version}: {}\n", address.port()))
        };
        let tcp = self.streams.iter().filter_map(|listener| line("TCP", listener));
        tcp.chain(self.datagrams.iter().filter_map(|listener| line("UDP", listener))).collect()
    }

    /// A warning for each way in which strangers get more than the operator may expect.
    pub fn exposures(&self, config: &Config) -> impl Iterator<Item = String> {
        let warnings = [
            (
                !config.requires_login() && self.streams.iter().any(Listener::is_open_to_strangers),
                "listening beyond loopback without authentication; see -Y",
            ),
            (
                self.datagrams.iter().any(Listener::is_beyond_loopback),
                "UDP beyond loopback can be used for amplification; keep it behind a firewall",
            ),
            (
                config.tls.is_some() && !self.datagrams.is_empty(),
                "UDP is served without TLS, and asks for no certificate",
            ),
        ];
        warnings.into_iter().filter(|&(holds, _)| holds).map(|(_, text)| format!("warning: {text}"))
    }

    pub fn describe(&self) -> String {
        let streams = self.streams.iter().map(Listener::describe);
        let datagrams = self.datagrams.iter().map(|udp| format!("{} (UDP)", udp.place()));
        let metrics = self.metrics.iter().map(|http| format!("{} (metrics)", http.place()));
        streams.chain(datagrams).chain(metrics).collect::<Vec<_>>().join(", ")
    }
}

impl Listener {
    pub(super) fn on_ip(
        socket: Socket,
        address: SocketAddr,
        kind: Type,
        wanted: &Endpoint,
    ) -> Listener {
        let transport = if kind == Type::DGRAM { "udp" } else { "tcp" };
        let version = if address.is_ipv6() { "6" } else { "" };
        Listener {
            socket,
            protocol: wanted.protocol,
            uses_tls: wanted.uses_tls,
            client_certificates: wanted.client_certificates,
            address: Some(address),
            name: format!("{transport}{version}:{address}").into(),
            is_passed: false,
            unix_path: None,
            owns_file: false,
        }
    }

    pub(super) fn on_unix(socket: Socket, address: &SockAddr, protocol: Protocol) -> Listener {
        Listener {
            socket,
            protocol,
            uses_tls: false,
            client_certificates: ClientCertificates::Ignored,
            address: None,
            name: format!("unix:{}", unix_place(address)).into(),
            is_passed: false,
            unix_path: None,
            owns_file: false,
        }
    }

    /// Binds a Unix socket, unless a predecessor has offered the one that is there.
    pub fn at_path(
        path: &Path,
        mode: u32,
        protocol: Protocol,
        offered: Option<Socket>,
    ) -> Result<Listener, StartError> {
        let owns_file = offered.is_none();
        let bound = match offered {
            Some(socket) => SockAddr::unix(path).map(|address| (socket, address)),
            None => bind_unix(path, mode),
        };
        let (socket, address) = bound.context(format_args!("cannot listen on {path:?}"))?;
        let mut listener = Listener::on_unix(socket, &address, protocol);
        (listener.unix_path, listener.owns_file) = (Some(path.into()), owns_file);
        Ok(listener)
    }

    pub fn set_owns_file(&mut self, owns_file: bool) {
        self.owns_file = owns_file;
    }

    pub fn listen(&self, backlog: i32) -> Result<(), StartError> {
        let listening =
            self.socket.set_reuse_address(true).and_then(|()| self.socket.listen(backlog));
        listening.context(format_args!("cannot listen on {}", self.place()))
    }

    /// Whether a connection to this address of ours came through it. None is a Unix socket's.
    pub fn takes(&self, local: Option<SocketAddr>) -> bool {
        self.address == local
            || self.address.zip(local).is_some_and(|(own, local)| covers(own, local))
    }

    /// Accepted sockets inherit these options, which saves two system calls for each.
    pub(super) fn tune_stream(socket: &Socket) -> io::Result<()> {
        socket.set_tcp_nodelay(true)?;
        socket.set_keepalive(true)
    }

    fn serves(&self, address: SocketAddr, wanted: &Endpoint) -> bool {
        (self.address, self.protocol, self.uses_tls, self.client_certificates)
            == (Some(address), wanted.protocol, wanted.uses_tls, wanted.client_certificates)
    }

    fn place(&self) -> String {
        self.address
            .map_or_else(|| self.name.escape_debug().to_string(), |address| address.to_string())
    }

    fn describe(&self) -> String {
        let place = self.place();
        match (self.protocol, self.uses_tls) {
            (Protocol::Auto, false) => place,
            (Protocol::Auto, true) => format!("{place} (TLS)"),
            (protocol, false) => format!("{place} ({})", protocol.name()),
            (protocol, true) => format!("{place} ({} over TLS)", protocol.name()),
        }
    }

    pub fn is_beyond_loopback(&self) -> bool {
        self.address.is_some_and(|address| !address.ip().to_canonical().is_loopback())
    }

    /// Whether other machines get in without a certificate.
    fn is_open_to_strangers(&self) -> bool {
        self.is_beyond_loopback()
            && !(self.uses_tls && self.client_certificates == ClientCertificates::Required)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Some(path) = self.unix_path.as_ref().filter(|_| self.owns_file) {
            let _ = std::fs::remove_file(path);
        }
    }
}

pub(super) fn unix_place(address: &SockAddr) -> String {
    match address.as_abstract_namespace() {
        Some(name) => format!("@{}", String::from_utf8_lossy(name)),
        None => address.as_pathname().unwrap_or(Path::new("")).display().to_string(),
    }
}

pub(super) fn resolve(host: &str) -> Result<Vec<SocketAddr>, StartError> {
    if host == "*" {
        return Ok(vec![(Ipv4Addr::UNSPECIFIED, 0).into(), (Ipv6Addr::UNSPECIFIED, 0).into()]);
    }
    let addresses = (host, 0).to_socket_addrs();
    addresses.map(Iterator::collect).context(format_args!("cannot resolve {}", host.escape_debug()))
}

fn bind_all(
    endpoints: &mut [Endpoint],
    kind: Type,
    (offered, role): (&mut Inheritance, Role),
) -> Result<Vec<Listener>, StartError> {
    let mut listeners: Vec<Listener> = Vec::new();
    for wanted in endpoints {
        let mut unavailable = format!("{} has no address", wanted.host.escape_debug());
        let mut is_bound = false;
        for mut address in resolve(&wanted.host)? {
            address.set_port(wanted.port);
            if listeners.iter().any(|listener| listener.serves(address, wanted)) {
                is_bound = true;
                continue;
            }
            let socket = offered.take_ip(address, kind, role);
            let socket = socket.map_or_else(|| bind_ip(address, kind, offered), Ok);
            match socket.and_then(|socket| {
                Ok((socket.local_addr()?.as_socket().unwrap_or(address), socket))
            }) {
                Ok((address, socket)) => {
                    (wanted.port, is_bound) = (address.port(), true);
                    listeners.push(Listener::on_ip(socket, address, kind, wanted));
                    // The kernel prefers such a one, so closing it would reset those that wait there.
                    while let Some((socket, covered)) = offered.take_covered_by(address, kind) {
                        listeners.push(Listener::on_ip(socket, covered, kind, wanted));
                    }
                }
                Err(error) => {
                    let over = if kind == Type::DGRAM { " (UDP)" } else { "" };
                    unavailable = format!("cannot listen on {address}{over}: {error}");
                    // A name may have an IPv6 address on a machine without IPv6.
                    if !matches!(
                        error.raw_os_error(),
                        Some(libc::EADDRNOTAVAIL | libc::EAFNOSUPPORT)
                    ) {
                        return Err(StartError::new(unavailable));
                    }
                }
            }
        }
        if !is_bound {
            return Err(StartError::new(unavailable));
        }
    }
    Ok(listeners)
}

fn bind_ip(address: SocketAddr, kind: Type, offered: &mut Inheritance) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    if kind == Type::STREAM {
        Listener::tune_stream(&socket)?;
    }
    // A port that is bound for reuse can be taken by another server until this one listens. So
    // reuse is only for a port on which the connections of an earlier server linger.
    match socket.bind(&address.into()) {
        Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
            socket.set_reuse_address(kind == Type::STREAM)?;
            socket.set_reuse_port(offered.share_port(address.port(), kind)?)?;
            socket.bind(&address.into())?;
        }
        bound => bound?,
    }
    Ok(socket)
}

fn bind_unix(path: &Path, mode: u32) -> io::Result<(Socket, SockAddr)> {
    let address = SockAddr::unix(path)?;
    // Only the socket of a server that is gone is replaced. A datagram is refused by such a one
    // alone: a stream that is bound, whether or not it listens yet, answers "wrong type".
    if path.symlink_metadata().is_ok_and(|metadata| metadata.file_type().is_socket())
        && Socket::new(Domain::UNIX, Type::DGRAM, None)?
            .connect(&address)
            .is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
    {
        std::fs::remove_file(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    // With a mode set afterwards, anyone could connect in between.
    let usual = umask(Mode::from_bits_truncate(!mode & 0o777));
    let bound = socket.bind(&address);
    umask(usual);
    bound.map(|()| (socket, address))
}
