//! A read buffer in which items are parsed where they lie, and which sums what has been used.

use std::io::{self, Read};

use super::format::LoadError;
use crate::limits::KIB;

/// Small enough to stay in the CPU's cache from the read to the copy into the store.
const BUFFER_BYTES: usize = 256 * KIB;

pub struct Input<R> {
    file: R,
    buffer: Vec<u8>,
    used: usize,
    filled: usize,
    /// The sum of the bytes that came before those in the buffer.
    sum: crc32fast::Hasher,
}

impl<R: Read> Input<R> {
    pub fn new(file: R) -> Input<R> {
        let (buffer, sum) = (vec![0; BUFFER_BYTES], crc32fast::Hasher::new());
        Input { file, buffer, used: 0, filled: 0, sum }
    }

    pub fn buffered(&self) -> &[u8] {
        &self.buffer[self.used..self.filled]
    }

    /// They must be buffered.
    pub fn consume(&mut self, bytes: usize) {
        self.used += bytes;
    }

    /// Buffers at least that much, unless the file ends first.
    pub fn has(&mut self, bytes: usize) -> Result<bool, LoadError> {
        if self.buffered().len() >= bytes {
            return Ok(true);
        }
        self.sum.update(&self.buffer[..self.used]);
        self.buffer.copy_within(self.used..self.filled, 0);
        (self.used, self.filled) = (0, self.filled - self.used);
        let wanted = bytes.max(BUFFER_BYTES);
        if self.buffer.len() < wanted {
            self.buffer.resize(wanted, 0);
        }
        while self.filled < bytes {
            match self.file.read(&mut self.buffer[self.filled..wanted]) {
                Ok(0) => return Ok(false),
                Ok(read) => self.filled += read,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(LoadError::Io(error)),
            }
        }
        Ok(true)
    }

    pub fn require(&mut self, bytes: usize) -> Result<(), LoadError> {
        self.has(bytes)?.then_some(()).ok_or(LoadError::Damaged("it ends too soon"))
    }

    pub fn peek<const N: usize>(&mut self) -> Result<[u8; N], LoadError> {
        self.require(N)?;
        Ok(*self.buffered().first_chunk().expect("they are buffered"))
    }

    pub fn take<const N: usize>(&mut self) -> Result<[u8; N], LoadError> {
        self.peek().inspect(|_| self.consume(N))
    }

    pub fn skip(&mut self, mut bytes: usize) -> Result<(), LoadError> {
        while bytes > 0 {
            self.require(1)?;
            let piece = bytes.min(self.buffered().len());
            self.consume(piece);
            bytes -= piece;
        }
        Ok(())
    }

    /// The checksum of all that has been consumed.
    pub fn checksum(&self) -> u32 {
        let mut sum = self.sum.clone();
        sum.update(&self.buffer[..self.used]);
        sum.finalize()
    }
}
