//! The little-endian fields of what passes between two servers.

/// Each read gives none if the bytes end too soon.
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub fn u8(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    pub fn u32(&mut self) -> Option<u32> {
        Some(u32::from_le_bytes(self.take(4)?.try_into().ok()?))
    }

    pub fn u64(&mut self) -> Option<u64> {
        Some(u64::from_le_bytes(self.take(8)?.try_into().ok()?))
    }

    /// Bytes that follow their length.
    pub fn string(&mut self) -> Option<&'a [u8]> {
        let len = self.u32()?;
        self.take(len as usize)
    }

    pub fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }
}

pub trait PushField {
    fn push_u32(&mut self, number: u32);
    fn push_u64(&mut self, number: u64);
    fn push_string(&mut self, bytes: &[u8]);
}

impl PushField for Vec<u8> {
    fn push_u32(&mut self, number: u32) {
        self.extend(number.to_le_bytes());
    }

    fn push_u64(&mut self, number: u64) {
        self.extend(number.to_le_bytes());
    }

    fn push_string(&mut self, bytes: &[u8]) {
        self.push_u32(bytes.len() as u32);
        self.extend_from_slice(bytes);
    }
}
