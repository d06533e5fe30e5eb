//! The bytes that a connection holds between its turns. An idle one holds none.

use crate::limits::{BUFFER_POOL_BYTES, FRESH_READ_BYTES, KIB, LARGE_READ_BYTES};

/// From this size on, an allocation costs system calls and page faults, so it is pooled.
const POOLED_BYTES: usize = 64 * KIB;

#[derive(Default)]
pub struct Buffer {
    /// Its length says how much is initialized, which may be more than `end`.
    bytes: Vec<u8>,
    start: usize,
    end: usize,
}

impl Buffer {
    /// Takes over `bytes`, of which the first `start` are already used.
    pub fn adopt(bytes: Vec<u8>, start: usize) -> Buffer {
        Buffer { start, end: bytes.len(), bytes }
    }

    #[inline]
    pub fn data(&self) -> &[u8] {
        &self.bytes[self.start..self.end]
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.start == self.end
    }

    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    pub fn free_bytes(&self) -> usize {
        self.capacity() - self.end
    }

    /// Lets go of the memory once all is consumed.
    #[inline]
    pub fn consume(&mut self, len: usize, pool: &mut Pool) {
        self.start += len;
        if self.is_empty() && self.capacity() > 0 {
            pool.put(std::mem::take(self).bytes);
        }
    }

    /// Replaces the contents.
    pub fn set(&mut self, data: &[u8], pool: &mut Pool) {
        self.consume(self.data().len(), pool);
        if !data.is_empty() {
            self.grow_to(data.len(), pool);
            self.bytes.resize(self.bytes.len().max(data.len()), 0);
            self.bytes[..data.len()].copy_from_slice(data);
            self.end = data.len();
        }
    }

    pub fn move_to_front(&mut self) {
        if self.start > 0 {
            self.bytes.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
    }

    pub fn grow_to(&mut self, capacity: usize, pool: &mut Pool) {
        if capacity <= self.capacity() {
            return;
        }
        match (self.end < 2 * POOLED_BYTES).then(|| pool.take(capacity)).flatten() {
            Some(mut bytes) => {
                bytes.resize(bytes.len().max(self.end), 0);
                bytes[self.start..self.end].copy_from_slice(self.data());
                pool.put(std::mem::replace(&mut self.bytes, bytes));
            }
            // Sizes that are nearly the same become the same, so that they can share a pooled buffer.
            None if capacity > POOLED_BYTES / 2 => {
                self.bytes
                    .reserve_exact(capacity.next_multiple_of(POOLED_BYTES) - self.bytes.len());
            }
            None => self.bytes.reserve_exact(capacity - self.bytes.len()),
        }
    }

    /// Room for one read after the data, within the capacity. [`Buffer::fill`] adds to the data.
    pub fn space(&mut self) -> &mut [u8] {
        let end = self.end + self.free_bytes().min(LARGE_READ_BYTES);
        let end = end.min(self.bytes.len().max(self.end + FRESH_READ_BYTES));
        if self.bytes.len() < end {
            self.bytes.resize(end, 0);
        }
        &mut self.bytes[self.end..end]
    }

    pub fn fill(&mut self, len: usize) {
        self.end += len;
    }
}

/// Large buffers for reuse, the most recent last.
#[derive(Default)]
pub struct Pool {
    buffers: Vec<Vec<u8>>,
    bytes: usize,
}

impl Pool {
    pub fn take(&mut self, capacity: usize) -> Option<Vec<u8>> {
        let fits = |buffer: &Vec<u8>| (capacity..=2 * capacity).contains(&buffer.capacity());
        let buffer = self.buffers.remove(self.buffers.iter().rposition(fits)?);
        self.bytes -= buffer.capacity();
        Some(buffer)
    }

    fn put(&mut self, buffer: Vec<u8>) {
        if (POOLED_BYTES..=BUFFER_POOL_BYTES).contains(&buffer.capacity()) {
            self.bytes += buffer.capacity();
            self.buffers.push(buffer);
            while self.bytes > BUFFER_POOL_BYTES {
                self.bytes -= self.buffers.remove(0).capacity();
            }
        }
    }
}
