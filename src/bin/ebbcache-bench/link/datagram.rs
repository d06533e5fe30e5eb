//! A UDP socket, with memcached's framing. Each command is a datagram of its own.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use super::Link;
use crate::ledger::{Awaited, Ledger};
use crate::request::Request;
use crate::tally::quoted;

const PATIENCE: Duration = Duration::from_millis(500);
/// The kernel gives as much of this as `net.core.rmem_max` allows.
const RECEIVE_BUFFER_BYTES: usize = 4 << 20;

#[derive(Default)]
struct Exchange {
    id: u16,
    request: Vec<u8>,
    sent_at: Duration,
    awaited: Awaited,
    /// Of a reply in several datagrams, by sequence number.
    pieces: BTreeMap<u16, Vec<u8>>,
}

pub struct DatagramLink {
    socket: UdpSocket,
    next_id: u16,
    unsent: VecDeque<Exchange>,
    /// Oldest first.
    sent: VecDeque<Exchange>,
    /// Kept for their buffers.
    spare: Vec<Exchange>,
}

impl DatagramLink {
    pub fn open(server: SocketAddr) -> io::Result<DatagramLink> {
        let socket = match server {
            SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)),
            SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)),
        }?;
        socket.connect(server)?;
        socket.set_nonblocking(true)?;
        socket2::SockRef::from(&socket).set_recv_buffer_size(RECEIVE_BUFFER_BYTES)?;
        let (unsent, sent, spare) = Default::default();
        Ok(DatagramLink { socket, next_id: 0, unsent, sent, spare })
    }

    fn take_datagram(&mut self, datagram: &[u8], ledger: &mut Ledger) -> io::Result<()> {
        let garbled = |what| io::Error::other(format!("the server sent {what}"));
        let (header, body) =
            datagram.split_first_chunk::<8>().ok_or_else(|| garbled("too short a datagram"))?;
        let [id, sequence, total] =
            [0, 2, 4].map(|at| u16::from_be_bytes([header[at], header[at + 1]]));
        if sequence >= total {
            return Err(garbled("a datagram with a bad sequence number"));
        }
        // Otherwise it is a copy, or too late.
        let Some(at) = self.sent.iter().position(|sent| sent.id == id) else { return Ok(()) };
        let (Exchange { awaited, pieces, .. }, joined) = (&mut self.sent[at], &mut Vec::new());
        let reply = if total == 1 {
            body
        } else {
            pieces.insert(sequence, body.to_vec());
            if pieces.len() < total.into() {
                return Ok(());
            }
            pieces.values().for_each(|piece| joined.extend_from_slice(piece));
            joined
        };
        let used = ledger.take_replies(reply, awaited)?;
        if used < reply.len() {
            return Err(garbled(&format!("half a reply: {}", quoted(&reply[used..]))));
        }
        pieces.clear();
        // memcached may send the rest of a long multiget as another message with the same id.
        if awaited.is_empty() {
            self.spare.extend(self.sent.remove(at));
        }
        Ok(())
    }
}

fn explained(error: io::Error) -> io::Error {
    match error.raw_os_error() {
        Some(libc::ECONNREFUSED) => io::Error::other("nothing listens on that UDP port; see -U"),
        Some(libc::EMSGSIZE) => io::Error::other("a request is too large for one datagram"),
        _ => error,
    }
}

impl AsFd for DatagramLink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Link for DatagramLink {
    fn queue(&mut self, requests: &[Request], since_nanos: u64, ledger: &mut Ledger) {
        let mut exchange = self.spare.pop().unwrap_or_default();
        (exchange.id, self.next_id) = (self.next_id, self.next_id.wrapping_add(1));
        exchange.request.clear();
        exchange.request.extend([exchange.id, 0, 1, 0].into_iter().flat_map(u16::to_be_bytes));
        ledger.wire.push(&mut exchange.request, requests);
        exchange.awaited.push(requests, since_nanos);
        self.unsent.push_back(exchange);
    }

    fn send(&mut self, ledger: &mut Ledger) -> io::Result<()> {
        while let Some(exchange) = self.unsent.front_mut() {
            match self.socket.send(&exchange.request) {
                Ok(len) => ledger.tally.bytes_sent += len as u64,
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(explained(error)),
            }
            exchange.sent_at = ledger.start.elapsed();
            self.sent.extend(self.unsent.pop_front());
        }
        Ok(())
    }

    /// With no reply owed it stops short of an empty read. What is left can only be late, and the
    /// next reply wakes the loop anew.
    fn receive(&mut self, buffer: &mut [u8], ledger: &mut Ledger) -> io::Result<()> {
        while !self.sent.is_empty() {
            match self.socket.recv(buffer) {
                Ok(len) => self.take_datagram(&buffer[..len], ledger)?,
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(explained(error)),
            }
        }
        Ok(())
    }

    fn give_up_overdue(&mut self, ledger: &mut Ledger) {
        let now = ledger.start.elapsed();
        let overdue = self.sent.partition_point(|sent| now - sent.sent_at > PATIENCE);
        self.sent.drain(..overdue).for_each(|mut lost| ledger.note_lost(&mut lost.awaited));
    }

    fn is_idle(&self) -> bool {
        self.sent.is_empty() && self.unsent.is_empty()
    }
}
