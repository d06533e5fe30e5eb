//! Sends a batch's replies in as few trips through the kernel as it can.

use std::io::ErrorKind;

use arrayvec::ArrayVec;
use socket2::Socket;

use super::system::{self, Address, Parcel};
use crate::limits::{UDP_BATCH_DATAGRAMS, UDP_DATAGRAM_BYTES};
use crate::protocol::datagrams::{Replies, Reply};
use crate::service::Traffic;

/// The kernel takes a parcel of up to 64 KiB with its headers.
const PARCEL_DATAGRAMS: usize = 65_000 / UDP_DATAGRAM_BYTES;

pub struct Outbox {
    pub replies: Replies,
    sent: usize,
    can_segment: bool,
}

impl Outbox {
    pub fn new(socket: &Socket) -> Outbox {
        Outbox { replies: Replies::default(), sent: 0, can_segment: system::can_segment(socket) }
    }

    /// False if some must wait for room in the socket.
    pub fn send(&mut self, socket: &Socket, senders: &[Address], traffic: &mut Traffic) -> bool {
        let Replies { bytes, datagrams } = &self.replies;
        let mut most = if self.can_segment { PARCEL_DATAGRAMS } else { 1 };
        while self.sent < datagrams.len() {
            let (mut parcels, mut rest) = (ArrayVec::new(), &datagrams[self.sent..]);
            let mut counts = ArrayVec::<_, UDP_BATCH_DATAGRAMS>::new();
            while let Some(first) = rest.first().filter(|_| !parcels.is_full()) {
                let count = parcel_len(&rest[..rest.len().min(most)], senders);
                let bytes = &bytes[first.range.start..rest[count - 1].range.end];
                parcels.push(Parcel {
                    to: &senders[first.to],
                    bytes,
                    datagram_bytes: first.range.len(),
                });
                counts.push(count);
                rest = &rest[count..];
            }
            match system::send(socket, &parcels) {
                Ok(sent) => {
                    self.sent += counts[..sent].iter().sum::<usize>();
                    traffic.bytes_written +=
                        parcels[..sent].iter().map(|parcel| parcel.bytes.len() as u64).sum::<u64>();
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => return false,
                // Some routes take no segments, such as one with a small MTU.
                Err(_) if counts[0] > 1 => most = 1,
                // Its address cannot be reached, which is no reason to hold up the others.
                Err(_) => self.sent += 1,
            }
        }
        self.replies.clear();
        self.sent = 0;
        true
    }
}

/// How many can go with the first: those for its address and of its size, and then a shorter one.
fn parcel_len(replies: &[Reply], senders: &[Address]) -> usize {
    let size = replies[0].range.len();
    let joins = |pair: &&[Reply]| {
        pair[0].range.len() == size
            && pair[1].range.len() <= size
            && senders[pair[0].to] == senders[pair[1].to]
    };
    1 + replies.windows(2).take_while(joins).count()
}
