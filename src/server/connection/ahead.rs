//! Input that was read ahead of its turn. It is kept in pieces, so that what has been taken is
//! freed at once, and nothing is ever moved.

use std::collections::VecDeque;
use std::io::{IoSliceMut, Read};

const PIECE_BYTES: usize = 16 << 10;

#[derive(Default)]
pub struct Ahead {
    pieces: VecDeque<VecDeque<u8>>,
    len: usize,
}

impl Ahead {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.pieces.len() * PIECE_BYTES
    }

    pub fn push(&mut self, mut bytes: &[u8]) {
        self.len += bytes.len();
        while !bytes.is_empty() {
            match self.pieces.back_mut().filter(|piece| piece.len() < PIECE_BYTES) {
                Some(piece) => {
                    let (now, later) = bytes.split_at(bytes.len().min(PIECE_BYTES - piece.len()));
                    piece.extend(now);
                    bytes = later;
                }
                None => self.pieces.push_back(VecDeque::with_capacity(PIECE_BYTES)),
            }
        }
    }

    pub fn into_pieces(self) -> impl Iterator<Item = Vec<u8>> {
        self.pieces.into_iter().map(Vec::from)
    }

    /// Moves its first bytes into the spaces, and returns how many.
    #[cold]
    pub fn take(&mut self, spaces: &mut [IoSliceMut]) -> usize {
        let before = self.len;
        for space in spaces {
            let mut space = &mut space[..];
            while let Some(piece) = self.pieces.front_mut().filter(|_| !space.is_empty()) {
                let len = piece.read(space).unwrap_or(0);
                (self.len, space) = (self.len - len, &mut space[len..]);
                if piece.is_empty() {
                    self.pieces.pop_front();
                }
            }
        }
        let taken = before - self.len;
        if self.is_empty() {
            *self = Ahead::default();
        }
        taken
    }
}
