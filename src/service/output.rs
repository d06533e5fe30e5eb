//! Where replies go.

use std::io::{IoSlice, Write};

use arrayvec::ArrayVec;

use crate::limits::{DIRECT_WRITE_BYTES, SQUEEZED_BYTES, WRITE_BYTES};
use crate::store::Value;

/// Enough for a value of 1 MiB.
const DIRECT_WRITE_PIECES: usize = 48;

pub struct Output<'a> {
    /// Replies that the caller has yet to send.
    pub bytes: &'a mut Vec<u8>,
    /// A large value is offered to this first, which saves copying what it takes.
    direct: Option<&'a mut dyn Write>,
    sent_directly: usize,
    full_at: usize,
    /// Some if a larger value must wait.
    pub(super) max_value_bytes: Option<usize>,
}

impl<'a> Output<'a> {
    pub fn new(bytes: &'a mut Vec<u8>, direct: Option<&'a mut dyn Write>) -> Output<'a> {
        Output { bytes, direct, sent_directly: 0, full_at: WRITE_BYTES, max_value_bytes: None }
    }

    /// An output that takes only a few small replies.
    pub fn squeezed(bytes: &'a mut Vec<u8>, max_value_bytes: usize) -> Output<'a> {
        Output {
            full_at: SQUEEZED_BYTES,
            max_value_bytes: Some(max_value_bytes),
            ..Output::new(bytes, None)
        }
    }

    pub fn sent_directly(&self) -> usize {
        self.sent_directly
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.bytes.len() + self.sent_directly >= self.full_at
    }

    /// `end` is what follows the value, so that it can go in the same write.
    #[inline(always)]
    pub(super) fn push_value(&mut self, value: Value, end: &[u8]) {
        match value.as_slice() {
            Some(bytes) => {
                self.bytes.extend_from_slice(bytes);
                self.bytes.extend_from_slice(end);
            }
            None => self.push_pieces(value, end),
        }
    }

    #[inline(never)]
    fn push_pieces(&mut self, value: Value, end: &[u8]) {
        let len = value.len() + end.len();
        let pieces = value.chain([end]);
        let mut sent = 0;
        if let Some(direct) = self.direct.as_mut().filter(|_| len >= DIRECT_WRITE_BYTES) {
            let all =
                [&self.bytes[..]].into_iter().chain(pieces.clone().map(|piece| -> &[u8] { piece }));
            let slices: ArrayVec<_, DIRECT_WRITE_PIECES> =
                all.take(DIRECT_WRITE_PIECES).map(IoSlice::new).collect();
            // The caller meets a lasting error again when it sends the rest.
            sent = direct.write_vectored(&slices).unwrap_or(0);
            drop(slices);
            self.sent_directly += sent;
            let earlier = sent.min(self.bytes.len());
            self.bytes.drain(..earlier);
            sent -= earlier;
        }
        if sent == len {
            return;
        }
        if self.bytes.capacity() - self.bytes.len() < len - sent {
            self.bytes.reserve_exact(len - sent + WRITE_BYTES);
        }
        for piece in pieces {
            let skipped = sent.min(piece.len());
            sent -= skipped;
            self.bytes.extend_from_slice(&piece[skipped..]);
        }
    }
}
