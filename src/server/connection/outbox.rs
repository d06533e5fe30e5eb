//! A connection's unsent replies, and the one path by which replies are sent.

use std::io::IoSlice;

use super::buffer::Buffer;
use super::link::Link;
use crate::limits::SEGMENT_BYTES;
use crate::server::net::transport::Transport;
use crate::service::LargeValues;
use crate::store::Store;

#[derive(Default)]
pub struct Outbox {
    pub held: Buffer,
    pub large_values: LargeValues,
}

impl Outbox {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.held.is_empty() && self.large_values.is_empty()
    }

    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.held.capacity() + self.large_values.held_bytes()
    }

    /// Sends about `most` bytes of the new `replies`, or else of those held, and keeps the rest.
    #[inline]
    pub fn send(
        &mut self,
        link: &mut Link<impl Transport>,
        replies: &[u8],
        most: usize,
        unsent_limit: usize,
        store: &mut Store,
    ) {
        let bytes = if replies.is_empty() { self.held.data() } else { replies };
        // The kernel takes a whole segment, whatever the limit.
        let piece_bytes = if unsent_limit < SEGMENT_BYTES { unsent_limit } else { usize::MAX };
        let sent = if self.large_values.is_empty() && !bytes.is_empty() {
            let piece = &bytes[..bytes.len().min(piece_bytes)];
            link.limit_unsent(unsent_limit, piece.len());
            link.write(&mut [IoSlice::new(piece)])
        } else {
            let most = most.min(piece_bytes);
            link.limit_unsent(unsent_limit, most.min(bytes.len() + self.large_values.len()));
            link.write(&mut self.large_values.pieces(bytes, store, most))
        };
        let used = self.large_values.advance(sent, store);
        if link.is_gone() {
            self.clear(store);
        } else if !replies.is_empty() {
            self.held.set(&replies[used..]);
        } else if used > 0 {
            self.held.consume(used);
        }
    }

    pub fn clear(&mut self, store: &mut Store) {
        self.held.set(b"");
        self.large_values.clear(store);
    }
}
