//! Socket activation: listeners that a parent holds, so that they outlast a restart.

use std::net::SocketAddr;

use socket2::{Socket, Type};

use super::listener::{Listener, Sockets};
use crate::config::{Config, Endpoint};
use crate::server::error::{Context, StartError};

const TASK: &str = "cannot use a socket of LISTEN_FDS";
/// The `FileDescriptorName` of the HTTP port.
const METRICS: &str = "metrics";

impl Sockets {
    /// Takes these in place of those that `config` names, and writes their addresses into it. Only
    /// `--metrics` is still bound, if none of them is for that.
    pub fn adopt(
        passed: Vec<(Socket, String)>,
        config: &mut Config,
    ) -> Result<Sockets, StartError> {
        let (tcp, udp) =
            (std::mem::take(&mut config.listeners), std::mem::take(&mut config.udp_listeners));
        config.unix_socket = None;
        config.has_default_address = false;
        if passed.iter().any(|(_, name)| name == METRICS) {
            config.metrics = None;
        }
        let mut sockets = Sockets::bind(config)?;
        for (socket, name) in passed {
            let (kind, local) =
                (socket.r#type().context(TASK)?, socket.local_addr().context(TASK)?);
            if kind != Type::DGRAM && !socket.is_listener().context(TASK)? {
                return Err("it does not listen; set Accept=no").context(TASK);
            }
            socket.set_nonblocking(true).context(TASK)?;
            let plain = |address: SocketAddr| {
                Endpoint::plain(&address.ip().to_string(), address.port(), config.protocol)
            };
            match (kind, local.as_socket()) {
                (Type::STREAM, Some(address)) if name == METRICS => {
                    sockets.metrics.push(Listener::on_ip(socket, address, kind, &plain(address)));
                    config.metrics = Some(plain(address));
                }
                (Type::STREAM, Some(address)) => {
                    let host = address.ip().to_string();
                    let usual = Endpoint::usual(
                        &host,
                        address.port(),
                        config.protocol,
                        config.tls.as_ref(),
                    );
                    let endpoint = settle(usual, &tcp)?;
                    Listener::tune_stream(&socket).context(TASK)?;
                    sockets.streams.push(Listener::on_ip(socket, address, kind, &endpoint));
                    config.listeners.push(endpoint);
                }
                (Type::STREAM, None) if local.is_unix() && name != METRICS => {
                    sockets.streams.push(Listener::on_unix(socket, &local, config.protocol));
                }
                (Type::DGRAM, Some(_)) if config.auth_file.is_some() => {
                    return Err("UDP has no logins, so it cannot be used with -Y or -S")
                        .context(TASK);
                }
                (Type::DGRAM, Some(address)) if name != METRICS => {
                    let endpoint = settle(plain(address), &udp)?;
                    sockets.datagrams.push(Listener::on_ip(socket, address, kind, &endpoint));
                    config.udp_listeners.push(endpoint);
                }
                _ => {
                    return Err("it must be TCP, UDP or a Unix stream, and TCP for metrics")
                        .context(TASK);
                }
            }
        }
        Ok(sockets)
    }
}

/// How a passed socket is served: as the `-l` with its address says, or else the one with its port.
/// If there is none, or they disagree, a guess could leave out TLS.
fn settle(usual: Endpoint, named: &[Endpoint]) -> Result<Endpoint, StartError> {
    let by_port: Vec<_> = named.iter().filter(|named| named.port == usual.port).collect();
    let by_address = by_port.iter().copied().filter(|named| named.host == usual.host).collect();
    let all = named.iter().chain([&usual]).collect();
    let closest = [by_address, by_port, all].into_iter().find(|group: &Vec<_>| !group.is_empty());
    match closest.as_deref() {
        Some([first, rest @ ..]) if rest.iter().all(|other| other.serves_like(first)) => {
            Ok(Endpoint { host: usual.host.clone(), port: usual.port, ..(*first).clone() })
        }
        _ => Err(format!(
            "the prefixes of -l leave open how to serve {} port {}; name that address in -l",
            usual.host, usual.port
        ))
        .context(TASK),
    }
}
