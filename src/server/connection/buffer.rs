//! The bytes that a connection holds between its turns. An idle one holds none.

#[derive(Default)]
pub struct Buffer {
    bytes: Vec<u8>,
    start: usize,
}

impl From<Vec<u8>> for Buffer {
    fn from(bytes: Vec<u8>) -> Buffer {
        Buffer { bytes, start: 0 }
    }
}

impl Buffer {
    #[inline]
    pub fn data(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    #[inline]
    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    /// Replaces the contents.
    #[inline]
    pub fn set(&mut self, data: &[u8]) {
        if !data.is_empty() || !self.is_empty() {
            *self = Buffer { bytes: data.to_vec(), start: 0 };
        }
    }

    pub fn extend(&mut self, data: &[u8]) {
        self.bytes.reserve_exact(data.len());
        self.bytes.extend_from_slice(data);
    }

    /// A large buffer is not kept for the sake of a few bytes, nor any for none.
    pub fn consume(&mut self, len: usize) {
        self.start += len;
        if self.data().len() <= self.capacity() / 4 {
            *self = Buffer { bytes: self.data().to_vec(), start: 0 };
        }
    }
}
