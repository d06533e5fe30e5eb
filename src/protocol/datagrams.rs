//! The header that starts each UDP datagram: a request id, the datagram's number in its message,
//! how many the message has, and two spare bytes.

use std::ops::Range;

use super::binary::RESPONSE_MAGIC;
use crate::limits::{MAX_UDP_REPLY_BYTES, UDP_DATAGRAM_BYTES};

const HEADER_BYTES: usize = 8;
const PAYLOAD_BYTES: usize = UDP_DATAGRAM_BYTES - HEADER_BYTES;
const _: () = assert!(MAX_UDP_REPLY_BYTES / PAYLOAD_BYTES < u16::MAX as usize);

/// A datagram's id and requests, or none if it gets no answer.
#[inline]
pub fn open(datagram: &[u8]) -> Option<(u16, &[u8])> {
    // As in memcached, a request must be one datagram, and the rest of its header is not read.
    let (&[high, low, _, _, 0, 1, _, _], requests) = datagram.split_first_chunk()? else {
        return None;
    };
    // Two servers that a forged address has introduced would trade errors for ever.
    let is_an_error = match requests.first()? {
        b'E' => requests.starts_with(b"ERROR"),
        b'C' | b'S' => requests.get(6..12) == Some(b"_ERROR"),
        &first => first == RESPONSE_MAGIC,
    };
    (!is_an_error).then_some((u16::from_be_bytes([high, low]), requests))
}

/// Datagrams to send, end to end.
#[derive(Default)]
pub struct Replies {
    pub bytes: Vec<u8>,
    pub datagrams: Vec<Reply>,
}

pub struct Reply {
    /// The place in its batch of the datagram that this one answers.
    pub to: usize,
    pub range: Range<usize>,
}

impl Replies {
    /// An empty message takes no datagram.
    #[inline]
    pub fn push(&mut self, to: usize, id: u16, message: &[u8]) {
        let total = message.len().div_ceil(PAYLOAD_BYTES) as u16;
        for (payload, number) in message.chunks(PAYLOAD_BYTES).zip(0..) {
            let start = self.bytes.len();
            self.bytes
                .extend_from_slice([id, number, total, 0].map(u16::to_be_bytes).as_flattened());
            self.bytes.extend_from_slice(payload);
            self.datagrams.push(Reply { to, range: start..self.bytes.len() });
        }
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.datagrams.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_request_is_opened() {
        assert_eq!(open(b"\x01\x02\0\x07\0\x01\x09\x09mn\r\n"), Some((258, &b"mn\r\n"[..])));
        for datagram in [
            &b""[..],
            b"\0\0\0\0\0\x01\0",
            b"\0\0\0\0\0\x01\0\0",
            b"\0\0\0\0\0\x02\0\0mn\r\n",
            b"\0\0\0\0\0\0\0\0mn\r\n",
        ] {
            assert_eq!(open(datagram), None);
        }
    }

    #[test]
    fn a_message_is_cut_into_numbered_datagrams() {
        for (len, sizes) in
            [(0, &[][..]), (1, &[9]), (1392, &[1400]), (1393, &[1400, 9]), (2784, &[1400, 1400])]
        {
            let message: Vec<u8> = (0..len).map(|at| at as u8).collect();
            let (mut replies, mut joined) = (Replies::default(), Vec::new());
            replies.push(3, 258, &message);
            assert_eq!(
                Vec::from_iter(replies.datagrams.iter().map(|reply| reply.range.len())),
                sizes
            );
            for (reply, number) in replies.datagrams.iter().zip(0..) {
                let (header, payload) = replies.bytes[reply.range.clone()].split_at(8);
                assert_eq!(header, [1, 2, 0, number, 0, sizes.len() as u8, 0, 0]);
                joined.extend_from_slice(payload);
            }
            assert_eq!(joined, message);
        }
    }
}
