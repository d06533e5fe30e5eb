//! The UDP sockets. They take turns with one batch of datagrams: receive, run, send.

mod outbox;
mod system;
#[cfg(test)]
mod tests;

use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;

use arrayvec::ArrayVec;
use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use socket2::{Socket, Type};

use super::listener::Listener;
use crate::common::time::Now;
use crate::limits::{UDP_BATCH_DATAGRAMS, UDP_RETRY_MS, UDP_SOCKET_BUFFER_BYTES};
use crate::protocol::Protocol;
use crate::service::{DatagramRun, Service};
use outbox::Outbox;
use system::Inbox;

struct Port {
    socket: Socket,
    protocol: Protocol,
    /// An edge comes only once, so this holds until the socket is drained.
    is_readable: bool,
}

pub struct Udp {
    ports: Vec<Port>,
    /// The port that the batch came from.
    current: usize,
    inbox: Inbox,
    run: DatagramRun,
    outbox: Outbox,
    /// Some while the batch is unfinished: the uptime at which to go on with it.
    resume_at_ms: Option<u64>,
}

impl Udp {
    /// The sockets get tokens in a row. None if there are none.
    pub fn register(
        listeners: &[Listener],
        registry: &Registry,
        first_token: usize,
    ) -> io::Result<Option<Udp>> {
        let sockets = listeners.iter().zip(first_token..).map(|(listener, token)| {
            let socket = listener.socket.try_clone()?;
            registry.register(
                &mut SourceFd(&socket.as_raw_fd()),
                Token(token),
                Interest::READABLE,
            )?;
            Ok((socket, listener.protocol))
        });
        Ok(Udp::new(sockets.collect::<io::Result<Vec<_>>>()?))
    }

    fn new(sockets: impl IntoIterator<Item = (Socket, Protocol)>) -> Option<Udp> {
        let port = |(socket, protocol): (Socket, _)| {
            let _ = grow_buffers(&socket);
            Port { socket, protocol, is_readable: false }
        };
        let ports: Vec<_> = sockets.into_iter().map(port).collect();
        Some(Udp {
            outbox: Outbox::new(&ports.first()?.socket),
            ports,
            current: 0,
            inbox: Inbox::new(),
            run: DatagramRun::default(),
            resume_at_ms: None,
        })
    }

    pub fn note_readable(&mut self, port: usize) {
        self.ports[port].is_readable = true;
    }

    /// The uptime at which [`Udp::take_turn`] has something to do. It may have passed.
    #[inline]
    pub fn next_work_ms(&self) -> Option<u64> {
        self.resume_at_ms.or(self.ports.iter().any(|port| port.is_readable).then_some(0))
    }

    /// Whether it has taken datagrams from a socket that are not answered yet.
    pub fn is_busy(&self) -> bool {
        self.resume_at_ms.is_some()
    }

    /// Does about as much work as one connection may in its turn.
    pub fn take_turn(&mut self, service: &mut Service, now: Now) {
        if self.next_work_ms().is_none_or(|at| at > now.uptime_ms) {
            return;
        }
        if self.resume_at_ms.is_none() {
            self.receive(service);
        }
        if self.outbox.replies.datagrams.is_empty() {
            let datagrams: ArrayVec<_, UDP_BATCH_DATAGRAMS> = self.inbox.datagrams().collect();
            service.run_datagrams(&mut self.run, &datagrams, &mut self.outbox.replies, now);
        }
        let socket = &self.ports[self.current].socket;
        self.resume_at_ms =
            match self.outbox.send(socket, &self.inbox.senders, &mut service.traffic) {
                true => (self.run.answered() < self.inbox.datagrams().len()).then_some(0),
                false => Some(now.uptime_ms + UDP_RETRY_MS),
            };
    }

    /// Starts a batch from the next port that has one.
    fn receive(&mut self, service: &mut Service) {
        let mut in_turn = (self.current + 1..self.ports.len()).chain(0..=self.current);
        self.current = in_turn.find(|&port| self.ports[port].is_readable).unwrap_or(0);
        let port = &mut self.ports[self.current];
        port.is_readable = match self.inbox.receive(&port.socket) {
            Ok(()) => self.inbox.datagrams().len() == UDP_BATCH_DATAGRAMS,
            // The errors that concern one datagram may have others behind them.
            Err(error) => {
                matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::ConnectionRefused)
            }
        };
        service.traffic.bytes_read +=
            self.inbox.datagrams().map(|datagram| datagram.len() as u64).sum::<u64>();
        self.run.restart(port.protocol);
    }
}

/// A smaller buffer only loses more of a burst. The system caps what we ask for, but not what
/// systemd does, so a spare socket shows whether asking would shrink a buffer.
fn grow_buffers(socket: &Socket) -> io::Result<()> {
    let spare = Socket::new(socket.domain()?, Type::DGRAM, None)?;
    spare.set_recv_buffer_size(UDP_SOCKET_BUFFER_BYTES)?;
    spare.set_send_buffer_size(UDP_SOCKET_BUFFER_BYTES)?;
    if spare.recv_buffer_size()? > socket.recv_buffer_size()? {
        socket.set_recv_buffer_size(UDP_SOCKET_BUFFER_BYTES)?;
    }
    if spare.send_buffer_size()? > socket.send_buffer_size()? {
        socket.set_send_buffer_size(UDP_SOCKET_BUFFER_BYTES)?;
    }
    Ok(())
}
