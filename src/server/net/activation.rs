//! Socket activation: listeners that a parent holds, so that they outlast a restart.
//!
//! A passed socket never gets less protection than the flags ask for. Where that is in doubt, the
//! server does not start.

use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;

use socket2::{SockAddr, Socket, Type};

use super::inheritance::{Inheritance, covers};
use super::listener::{Listener, Sockets, resolve, unix_place};
use crate::config::{Config, Endpoint};
use crate::server::error::{Context, StartError};

const TASK: &str = "cannot use a socket of LISTEN_FDS";
/// The `FileDescriptorName` of the HTTP port.
const METRICS: &str = "metrics";
/// To connect to a Unix socket is to write to it.
const GROUP_WRITES: u32 = 0o020;
const OTHERS_WRITE: u32 = 0o002;

impl Sockets {
    /// Takes these in place of those that `config` names, and writes their addresses into it. If
    /// none of them is for the cache, or none for `--metrics`, that is bound as the flags say.
    pub fn adopt(
        passed: Vec<(Socket, String)>,
        config: &mut Config,
        offered: &mut Inheritance,
    ) -> Result<Sockets, StartError> {
        let flags = config.clone();
        let [tcp, udp, http] = [&flags.listeners, &flags.udp_listeners, flags.metrics.as_slice()]
            .map(|endpoints| Vec::from_iter(endpoints.iter().flat_map(Named::resolve)));
        let has_cache = passed.iter().any(|(_, name)| name != METRICS);
        if has_cache {
            (config.listeners, config.udp_listeners) = (Vec::new(), Vec::new());
            (config.unix_socket, config.has_default_address) = (None, false);
        }
        let has_metrics = passed.iter().any(|(_, name)| name == METRICS);
        if has_metrics {
            config.metrics = None;
        }
        let (mut sockets, mut unix_paths) = (Sockets::bind(config, offered)?, Vec::new());
        let passed_on = |mut listener: Listener| {
            listener.is_passed = true;
            listener
        };
        for (socket, name) in passed {
            let (kind, local) =
                (socket.r#type().context(TASK)?, socket.local_addr().context(TASK)?);
            if kind != Type::DGRAM && !socket.is_listener().context(TASK)? {
                return Err("it does not listen; set Accept=no").context(TASK);
            }
            socket.set_nonblocking(true).context(TASK)?;
            match (kind, local.as_socket()) {
                (Type::STREAM, Some(address)) if name == METRICS => {
                    let endpoint = plain(address, &flags);
                    sockets
                        .metrics
                        .push(passed_on(Listener::on_ip(socket, address, kind, &endpoint)));
                    config.metrics = Some(endpoint);
                }
                (Type::STREAM, Some(address)) => {
                    let endpoint = settle_tcp(&socket, address, &tcp, &flags)?;
                    Listener::tune_stream(&socket).context(TASK)?;
                    sockets
                        .streams
                        .push(passed_on(Listener::on_ip(socket, address, kind, &endpoint)));
                    config.listeners.push(endpoint);
                }
                (Type::STREAM, None) if local.is_unix() && name != METRICS => {
                    check_unix(&local, &flags)?;
                    unix_paths
                        .extend(local.as_pathname().and_then(|path| path.canonicalize().ok()));
                    sockets.streams.push(passed_on(Listener::on_unix(
                        socket,
                        &local,
                        flags.protocol,
                    )));
                }
                (Type::DGRAM, Some(address)) if name != METRICS => {
                    let endpoint = settle_udp(&socket, address, &udp, &flags)?;
                    sockets
                        .datagrams
                        .push(passed_on(Listener::on_ip(socket, address, kind, &endpoint)));
                    config.udp_listeners.push(endpoint);
                }
                _ => {
                    return Err("it must be TCP, UDP or a Unix stream, and TCP for metrics")
                        .context(TASK);
                }
            }
        }

        let mut left_out = Vec::new();
        if has_cache {
            sockets.mark(config);
            // Without -l, a flag asks for its port at any address.
            let by_port = flags.has_default_address;
            if !(by_port && flags.has_default_port) {
                left_out.extend(unserved(&tcp, &sockets.streams, by_port, ""));
            }
            left_out.extend(unserved(&udp, &sockets.datagrams, by_port, " (UDP)"));
            let is_served =
                |path: &Path| path.canonicalize().is_ok_and(|it| unix_paths.contains(&it));
            let path = flags.unix_socket.as_deref().filter(|path| !is_served(path));
            left_out.extend(path.map(|path| format!("{path:?}")));
        }
        if has_metrics {
            left_out.extend(unserved(&http, &sockets.metrics, false, " (metrics)"));
        }
        config.notices.extend(left_out.iter().map(|place| {
            format!(
                "warning: {place} is not served, as the passed sockets take the place of the \
                 flags' addresses; add it to the socket unit, or stop and disable that"
            )
        }));
        Ok(sockets)
    }
}

/// One of the addresses that a flag names.
struct Named<'a> {
    /// None if its host cannot be resolved.
    address: Option<SocketAddr>,
    endpoint: &'a Endpoint,
}

impl Named<'_> {
    fn resolve(endpoint: &Endpoint) -> Vec<Named<'_>> {
        let named = |mut address: SocketAddr| {
            address.set_port(endpoint.port);
            Named { address: Some(canonical(address)), endpoint }
        };
        match resolve(&endpoint.host) {
            Ok(addresses) => addresses.into_iter().map(named).collect(),
            Err(_) => vec![Named { address: None, endpoint }],
        }
    }
}

/// `[::ffff:127.0.0.1]` is 127.0.0.1.
fn canonical(mut address: SocketAddr) -> SocketAddr {
    address.set_ip(address.ip().to_canonical());
    address
}

/// Where a socket takes clients. `ListenStream=PORT` makes one at `[::]` that takes IPv4 too.
fn reach(socket: &Socket, address: SocketAddr) -> Vec<SocketAddr> {
    let mut reach = vec![canonical(address)];
    if address.is_ipv6() && address.ip().is_unspecified() && !socket.only_v6().unwrap_or(false) {
        reach.push((Ipv4Addr::UNSPECIFIED, address.port()).into());
    }
    reach
}

/// What the flags say of the clients that a socket takes. None if they leave some of them out.
fn spoken_for<'a>(reach: &[SocketAddr], named: &[Named<'a>]) -> Option<Vec<&'a Endpoint>> {
    let those = |fits: &dyn Fn(SocketAddr) -> bool| {
        let fitting = named.iter().filter(|named| named.address.is_some_and(fits));
        Vec::from_iter(fitting.map(|named| named.endpoint))
    };
    let of_part = |&part: &SocketAddr| {
        let is_named = !those(&|named| named == part).is_empty();
        let found =
            those(&|named| if is_named { covers(part, named) } else { covers(named, part) });
        (!found.is_empty()).then_some(found)
    };
    let mut found = reach.iter().map(of_part).collect::<Option<Vec<_>>>()?.concat();
    // A host that cannot be resolved may be any.
    let unknown = named.iter().filter(|named| named.address.is_none()).map(|named| named.endpoint);
    found.extend(unknown.filter(|endpoint| endpoint.port == reach[0].port()));
    Some(found)
}

fn plain(address: SocketAddr, flags: &Config) -> Endpoint {
    Endpoint::plain(&address.ip().to_string(), address.port(), flags.protocol)
}

fn refusal(place: impl std::fmt::Display, cause: &str) -> StartError {
    StartError::new(format_args!("cannot use the passed socket {place}: {cause}"))
}

/// How a passed socket is served: as the `-l` that names its address says. Without one, the `-l`
/// with its port decides, but only if no other, and no address without prefixes, asks for more.
fn settle(
    socket: &Socket,
    address: SocketAddr,
    named: &[Named],
    usual: &Endpoint,
) -> Result<Endpoint, StartError> {
    let all = Vec::from_iter(named.iter().map(|named| named.endpoint).chain([usual]));
    let protection = |endpoint: &Endpoint| (endpoint.uses_tls, endpoint.client_certificates as u8);
    let by_port = || {
        let mut alike = Vec::from_iter(named.iter().map(|named| named.endpoint));
        alike.retain(|named| named.port == address.port());
        let guess = if alike.is_empty() { all.clone() } else { alike };
        all.iter().all(|other| protection(guess[0]) >= protection(other)).then_some(guess)
    };
    let reach = reach(socket, address);
    match spoken_for(&reach, named).or_else(by_port).as_deref() {
        Some([first, rest @ ..]) if rest.iter().all(|other| other.serves_like(first)) => {
            Ok(Endpoint { host: usual.host.clone(), port: usual.port, ..(*first).clone() })
        }
        _ => {
            let spelt =
                if reach.len() > 1 { format!("*:{}", usual.port) } else { address.to_string() };
            let cause = format!(
                "the prefixes of -l leave open how to serve {spelt}; name that address in -l, and \
                 none within it that has other prefixes"
            );
            Err(refusal(address, &cause))
        }
    }
}

fn settle_tcp(
    socket: &Socket,
    address: SocketAddr,
    named: &[Named],
    flags: &Config,
) -> Result<Endpoint, StartError> {
    let host = address.ip().to_string();
    let usual = Endpoint::usual(&host, address.port(), flags.protocol, flags.tls.as_ref());
    settle(socket, address, named, &usual)
}

fn settle_udp(
    socket: &Socket,
    address: SocketAddr,
    named: &[Named],
    flags: &Config,
) -> Result<Endpoint, StartError> {
    if flags.requires_login() {
        let cause = "UDP has no logins, so it cannot be used with -Y or -S; remove ListenDatagram=";
        return Err(refusal(address, cause));
    }
    if flags.tls.is_some() && spoken_for(&reach(socket, address), named).is_none() {
        let cause = "UDP has no TLS, which -Z asks for; remove ListenDatagram=, or name that \
                     address with -l and -U to serve it in plain text";
        return Err(refusal(address, cause));
    }
    settle(socket, address, named, &plain(address, flags))
}

fn check_unix(address: &SockAddr, flags: &Config) -> Result<(), StartError> {
    let refuse = |cause: &str| Err(refusal(unix_place(address).escape_debug(), cause));
    if flags.tls.is_some() {
        return refuse("TLS is for TCP listeners; remove it from the socket unit, or drop -Z");
    }
    let (wanted, is_asked_for) =
        (flags.unix_mode, !flags.has_default_mode || flags.unix_socket.is_some());
    let barred = !wanted & (GROUP_WRITES | OTHERS_WRITE);
    if !is_asked_for || barred == 0 {
        return Ok(());
    }
    let Some(path) = address.as_pathname() else {
        return refuse(&format!(
            "it has no mode, and the flags ask for {wanted:o}; give it a path"
        ));
    };
    let file = path.metadata().ok().filter(|file| file.file_type().is_socket());
    match file.map(|file| file.permissions().mode() & 0o777) {
        Some(mode) if mode & barred == 0 => Ok(()),
        Some(mode) => refuse(&format!(
            "its mode {mode:o} lets in more users than the {wanted:o} of the flags; set \
             SocketMode=0{wanted:03o} and SocketUser= or SocketGroup=, or give -a {mode:o}"
        )),
        None => refuse(&format!(
            "its file cannot be seen from here, so its mode may not be {wanted:o}; put it under /run"
        )),
    }
}

/// The named addresses at which none of the listeners takes clients.
fn unserved(named: &[Named], listeners: &[Listener], by_port: bool, over: &str) -> Vec<String> {
    let reach = |listener: &Listener| Some(reach(&listener.socket, listener.address?));
    let served = Vec::from_iter(listeners.iter().filter_map(reach).flatten());
    let left_out = |&Named { address, endpoint }: &Named| {
        let Endpoint { host, port, .. } = endpoint;
        let takes = |served: &SocketAddr| {
            // Port 0 asks for any.
            let port = if *port == 0 { served.port() } else { *port };
            let is_covered = |mut address: SocketAddr| {
                address.set_port(port);
                covers(*served, address)
            };
            if by_port { served.port() == port } else { address.is_some_and(is_covered) }
        };
        (!served.iter().any(takes)).then(|| match address {
            Some(address) => format!("{address}{over}"),
            None => format!("{}:{port}{over}", host.escape_debug()),
        })
    };
    named.iter().filter_map(left_out).collect()
}
