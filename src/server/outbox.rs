//! Small replies that wait to be written together, after the other ready connections have run.
//!
//! A write to a sleeping peer on the same machine pays for waking it. Writes in a row find it
//! awake, and find the kernel's sending code in the CPU's caches.

use crate::limits::{OUTBOX_BYTES, OUTBOX_CONNECTIONS};

#[derive(Default)]
pub struct Outbox {
    bytes: Vec<u8>,
    /// Each connection, and the length of its replies.
    connections: Vec<(usize, usize)>,
}

impl Outbox {
    pub fn new() -> Outbox {
        Outbox {
            bytes: Vec::with_capacity(OUTBOX_BYTES),
            connections: Vec::with_capacity(OUTBOX_CONNECTIONS),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.connections.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.connections.len() >= OUTBOX_CONNECTIONS
    }

    /// Large replies are not worth the copy.
    pub fn has_room_for(&self, replies: &[u8]) -> bool {
        replies.len() <= (OUTBOX_BYTES / 8).min(OUTBOX_BYTES - self.bytes.len())
    }

    pub fn add(&mut self, id: usize, replies: &[u8]) {
        self.bytes.extend_from_slice(replies);
        self.connections.push((id, replies.len()));
    }

    /// Hands over each connection's replies, the oldest first.
    pub fn empty_into(&mut self, mut send: impl FnMut(usize, &[u8])) {
        let mut rest = &self.bytes[..];
        for (id, len) in self.connections.drain(..) {
            send(id, &rest[..len]);
            rest = &rest[len..];
        }
        self.bytes.clear();
    }
}
