//! A connection's unsent replies, and the one path by which replies are sent.

use std::io::IoSlice;

use super::buffer::Buffer;
use super::link::Link;
use crate::limits::{MAX_BULK_WRITE_BYTES, SEGMENT_BYTES};
use crate::server::net::transport::Transport;
use crate::service::LargeValues;
use crate::store::Store;

#[derive(Default)]
pub struct Outbox {
    pub held: Buffer,
    pub large_values: LargeValues,
    /// Replies from a predecessor. There they were in the cache, so they count against no budget.
    pub inherited_bytes: usize,
}

impl Outbox {
    pub fn holding(held: Buffer, large_values: LargeValues) -> Outbox {
        Outbox { held, large_values, inherited_bytes: 0 }
    }

    pub fn inherit(&mut self, replies: Vec<u8>) {
        (self.inherited_bytes, self.held) = (replies.capacity(), replies.into());
    }

    /// Like sending up to `most` bytes, for a successor to send instead.
    pub fn move_some_to(&mut self, out: &mut Vec<u8>, most: usize, store: &mut Store) {
        let before = out.len();
        let pieces = self.large_values.pieces(self.held.data(), store, most);
        pieces.into_iter().for_each(|piece| out.extend_from_slice(&piece));
        self.held.consume(self.large_values.advance(out.len() - before, store));
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.held.is_empty() && self.large_values.is_empty()
    }

    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.held.capacity() - self.inherited_bytes + self.large_values.held_bytes()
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
        let piece_bytes =
            if unsent_limit < SEGMENT_BYTES { unsent_limit } else { MAX_BULK_WRITE_BYTES };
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
            self.inherited_bytes = self.inherited_bytes.min(self.held.capacity());
        }
    }

    pub fn clear(&mut self, store: &mut Store) {
        (self.held, self.inherited_bytes) = Default::default();
        self.large_values.clear(store);
    }
}
