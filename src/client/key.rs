//! Keys as a backend sees them.

use md5::{Digest, Md5};

use super::{Error, Result};
use crate::limits::MAX_KEY_BYTES;

/// Each byte that is escaped, and the letter that stands for it after a backslash.
const ESCAPES: [(u8, u8); 8] = [
    (b' ', b's'),
    (b'\t', b't'),
    (b'\n', b'n'),
    (b'\r', b'r'),
    (0x0b, b'v'),
    (0x0c, b'f'),
    (0, b'0'),
    (b'\\', b'\\'),
];

/// A key with its namespace, escaped: 1 to 250 bytes, with no space, line end or NUL.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Key {
    bytes: Vec<u8>,
    placed_by: Placing,
}

/// What chooses a key's server.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
enum Placing {
    BytesFrom(usize),
    Other(Box<[u8]>),
}

impl Key {
    /// Takes the bytes as they are to be stored.
    pub fn new(bytes: impl Into<Vec<u8>>) -> Result<Key> {
        let bytes = bytes.into();
        let is_valid = (1..=MAX_KEY_BYTES).contains(&bytes.len()) && is_plain(&bytes);
        is_valid.then_some(Key { bytes, placed_by: Placing::BytesFrom(0) }).ok_or(Error::InvalidKey)
    }

    pub(super) fn with_prefix(prefix: &[u8], key: &[u8], hashes_prefix: bool) -> Result<Key> {
        let whole = Key::new(if key.is_empty() { Vec::new() } else { [prefix, key].concat() })?;
        let placed_by = Placing::BytesFrom(if hashes_prefix { 0 } else { prefix.len() });
        Ok(Key { placed_by, ..whole })
    }

    /// Another key on the same server. A digest stands in for this one if both would be too long.
    pub(super) fn neighbour(&self, prefix: &str) -> Key {
        let bytes = match prefix.len() + self.bytes.len() <= MAX_KEY_BYTES {
            true => [prefix.as_bytes(), &self.bytes].concat(),
            false => format!("{prefix}{:x}", Md5::digest(&self.bytes)).into(),
        };
        Key { bytes, placed_by: Placing::Other(self.hashed_part().into()) }
    }

    /// What is stored.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The part that chooses a server.
    pub fn hashed_part(&self) -> &[u8] {
        match &self.placed_by {
            Placing::BytesFrom(start) => &self.bytes[*start..],
            Placing::Other(bytes) => bytes,
        }
    }
}

/// Unpredictable, and different in every process and call.
pub(super) fn unique_id() -> String {
    let random =
        || ahash::RandomState::new().hash_one((std::process::id(), std::time::SystemTime::now()));
    format!("{:016x}{:016x}", random(), random())
}

/// Whether a key can stand in a command line as it is.
pub fn is_plain(key: &[u8]) -> bool {
    !key.iter().any(|byte| matches!(byte, b' ' | b'\r' | b'\n' | 0))
}

pub fn escape(key: &[u8]) -> Vec<u8> {
    if key.iter().all(|&byte| byte > b' ' && byte != b'\\') {
        return key.into();
    }
    let mut escaped = Vec::with_capacity(key.len());
    for &byte in key {
        match ESCAPES.iter().find(|escape| escape.0 == byte) {
            Some(&(_, letter)) => escaped.extend([b'\\', letter]),
            None => escaped.push(byte),
        }
    }
    escaped
}

/// A backslash that starts no escape stays, as other clients do not escape theirs.
#[cfg(any(test, feature = "tools"))]
pub fn unescape(mut escaped: &[u8]) -> Vec<u8> {
    let mut key = Vec::with_capacity(escaped.len());
    while let [byte, rest @ ..] = escaped {
        let escape =
            ESCAPES.iter().find(|escape| *byte == b'\\' && rest.first() == Some(&escape.1));
        key.push(escape.map_or(*byte, |escape| escape.0));
        escaped = &rest[usize::from(escape.is_some())..];
    }
    key
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_escapes_are_those_of_the_ruby_gem() {
        assert_eq!(escape("a b\tc\nd\\é".as_bytes()), r"a\sb\tc\nd\\é".as_bytes());
    }

    #[test]
    fn every_pair_of_bytes_comes_back_and_stays_one_word() {
        for key in (0..=u16::MAX).map(u16::to_le_bytes) {
            assert!(!escape(&key).iter().any(|byte| b" \r\n\0".contains(byte)));
            assert_eq!(unescape(&escape(&key)), key);
        }
    }
}
