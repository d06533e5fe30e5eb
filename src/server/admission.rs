//! Lets new connections in, a few in each turn.

use std::io::{self, ErrorKind, Read};
use std::os::fd::AsRawFd;
use std::rc::Rc;

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};

use super::connection::Passed;
use super::hub::Hub;
use super::net::acceptor::Acceptor;
use super::net::busy_poll::BusyPoll;
use super::net::listener::Listener;
use super::net::socket::Socket;
use crate::common::time::Now;
use crate::limits::{ACCEPT_RETRY_MS, ACCEPTS_PER_TURN};
use crate::protocol::{Error, Protocol};
use crate::service::Peer;

/// Connections have the tokens below this.
pub const FIRST_LISTENER: usize = usize::MAX / 2;

pub struct Admission {
    /// Each with the uptime at which to accept from it. An edge comes only once, so this is kept
    /// until the listener is drained.
    listeners: Vec<(Listener, Option<u64>)>,
    acceptor: Acceptor,
    registry: Rc<Registry>,
    max_connections: usize,
}

impl Admission {
    pub fn new(
        listeners: Vec<Listener>,
        acceptor: Acceptor,
        registry: Rc<Registry>,
        max_connections: usize,
    ) -> io::Result<Admission> {
        for (listener, token) in listeners.iter().zip(FIRST_LISTENER..) {
            let source = &mut SourceFd(&listener.socket.as_raw_fd());
            registry.register(source, Token(token), Interest::READABLE)?;
        }
        let listeners = listeners.into_iter().map(|listener| (listener, None)).collect();
        Ok(Admission { listeners, acceptor, registry, max_connections })
    }

    pub fn note_event(&mut self, token: usize) {
        self.listeners[token - FIRST_LISTENER].1.get_or_insert(0);
    }

    #[inline]
    pub fn due_ms(&self) -> Option<u64> {
        self.listeners.iter().filter_map(|(_, accept_at)| *accept_at).min()
    }

    #[inline]
    pub fn accept_if_due(&mut self, hub: &mut Hub<Socket>, busy_poll: &mut BusyPoll, now: Now) {
        for index in 0..self.listeners.len() {
            if self.listeners[index].1.is_some_and(|at| at <= now.uptime_ms) && !hub.is_stopping() {
                self.listeners[index].1 = self.accept_some(index, hub, busy_poll, now);
            }
        }
    }

    /// For a stop: those that wait may have sent whole requests.
    pub fn accept_all(&mut self, hub: &mut Hub<Socket>, busy_poll: &mut BusyPoll, now: Now) {
        for index in 0..self.listeners.len() {
            for _ in 0..self.max_connections {
                if self.accept_some(index, hub, busy_poll, now) != Some(0) {
                    break;
                }
            }
        }
    }

    /// New clients are then refused, or queue for the next server if another process holds the
    /// socket too. In that case, closing alone would not end its events.
    pub fn close(&mut self) -> io::Result<()> {
        self.listeners.drain(..).try_for_each(|(listener, _)| {
            self.registry.deregister(&mut SourceFd(&listener.socket.as_raw_fd()))
        })
    }

    pub fn set_owns_files(&mut self, owns_files: bool) {
        self.listeners.iter_mut().for_each(|(listener, _)| listener.set_owns_file(owns_files));
    }

    /// Takes a predecessor's connection, even past `-c`. It is closed if TLS is now required there.
    pub fn adopt(
        &self,
        (socket, passed): (socket2::Socket, Passed),
        hub: &mut Hub<Socket>,
        busy_poll: &mut BusyPoll,
        now: Now,
    ) {
        let Ok(local) = socket.local_addr().map(|address| address.as_socket()) else { return };
        let listeners = self.listeners.iter().map(|(listener, _)| listener);
        let is_exact = |listener: &&Listener| listener.address == local;
        let listener = listeners.clone().filter(|it| it.takes(local)).max_by_key(is_exact);
        // One whose address was dropped stays, unless that would get it around TLS.
        if listener.map_or_else(|| listeners.clone().any(|it| it.uses_tls), |it| it.uses_tls) {
            return;
        }
        let peer = Peer {
            address: socket.peer_addr().ok().and_then(|address| address.as_socket()),
            listener: listener.map_or_else(|| "none".into(), |it| it.name.clone()),
        };
        busy_poll.note_client(hub.next_id(), &socket);
        if let Ok(mut socket) =
            Socket::new(socket, local.is_some(), &self.registry, Token(hub.next_id()))
        {
            socket.find_window();
            hub.adopt(socket, passed, listener.map_or(Protocol::Auto, |it| it.protocol), peer, now);
        }
    }

    /// Returns when to accept again without an event.
    fn accept_some(
        &mut self,
        index: usize,
        hub: &mut Hub<Socket>,
        busy_poll: &mut BusyPoll,
        now: Now,
    ) -> Option<u64> {
        let listener = &self.listeners[index].0;
        // It could not pass, so it waits for the successor.
        if listener.uses_tls && hub.is_leaving() {
            return Some(now.uptime_ms + ACCEPT_RETRY_MS);
        }
        for _ in 0..ACCEPTS_PER_TURN {
            let accepted = listener.socket.accept4(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC);
            let is_exhausted = |error: &io::Error| {
                matches!(
                    error.raw_os_error(),
                    Some(libc::EMFILE | libc::ENFILE | libc::ENOBUFS | libc::ENOMEM)
                )
            };
            let is_exhausted = accepted.as_ref().is_err_and(is_exhausted);
            let begins_a_pause = hub.service.traffic.note_accept(is_exhausted, now);
            let (socket, address) = match accepted {
                Ok(accepted) => accepted,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return None,
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => continue,
                Err(error) => {
                    if begins_a_pause {
                        log::warn!("cannot accept connections for now: {error}");
                    }
                    return Some(now.uptime_ms + ACCEPT_RETRY_MS);
                }
            };
            if hub.connections() >= self.max_connections {
                hub.service.traffic.connections_rejected += 1;
                turn_away(socket);
                continue;
            }
            busy_poll.note_client(hub.next_id(), &socket);
            if let Ok(socket) =
                self.acceptor.adopt(socket, listener, &self.registry, Token(hub.next_id()))
            {
                let peer = Peer { address: address.as_socket(), listener: listener.name.clone() };
                hub.add(socket, listener.protocol, peer, now);
            }
        }
        Some(0)
    }
}

fn turn_away(mut socket: socket2::Socket) {
    let line = format!("{}\r\n", Error::TooManyConnections.line());
    let _ = socket.send_with_flags(line.as_bytes(), libc::MSG_NOSIGNAL);
    let _ = socket.shutdown(std::net::Shutdown::Write);
    // Unread input would turn the close into a reset.
    let _ = socket.read(&mut [0; 4096]);
}
