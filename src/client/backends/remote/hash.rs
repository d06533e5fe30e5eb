//! The key hashes of libmemcached, twemproxy and pymemcache.
//!
//! Where those read a key as C's `char`, bytes above 127 count as negative, as they do on x86.

use std::str::FromStr;

use md5::{Digest, Md5};

use crate::client::Error;

/// How a key becomes the number that picks its server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Hash {
    /// `default` or `one_at_a_time`: Bob Jenkins's one-at-a-time hash.
    OneAtATime,
    /// `md5`: the first four bytes of the digest.
    Md5,
    /// `crc`: 15 bits of CRC-32.
    Crc,
    /// `fnv1_32`
    Fnv1_32,
    /// `fnv1a_32`
    Fnv1a32,
    /// `fnv1_64`, cut to 32 bits.
    Fnv1_64,
    /// `fnv1a_64`, cut to 32 bits.
    Fnv1a64,
    /// `jenkins`: Bob Jenkins's lookup3.
    Jenkins,
    /// `hsieh`: Paul Hsieh's SuperFastHash.
    Hsieh,
    /// `murmur`: Austin Appleby's MurmurHash2.
    Murmur,
}

const NAMES: [(&str, Hash); 11] = [
    ("default", Hash::OneAtATime),
    ("one_at_a_time", Hash::OneAtATime),
    ("md5", Hash::Md5),
    ("crc", Hash::Crc),
    ("fnv1_32", Hash::Fnv1_32),
    ("fnv1a_32", Hash::Fnv1a32),
    ("fnv1_64", Hash::Fnv1_64),
    ("fnv1a_64", Hash::Fnv1a64),
    ("jenkins", Hash::Jenkins),
    ("hsieh", Hash::Hsieh),
    ("murmur", Hash::Murmur),
];

pub(super) fn by_name<T: Copy>(names: &[(&str, T)], kind: &str, name: &str) -> Result<T, Error> {
    names.iter().find(|known| known.0.eq_ignore_ascii_case(name)).map(|known| known.1).ok_or_else(
        || {
            let known: Vec<&str> = names.iter().map(|known| known.0).collect();
            Error::Invalid(format!("unknown {kind} {name:?}; there are {}", known.join(", ")))
        },
    )
}

impl FromStr for Hash {
    type Err = Error;

    fn from_str(name: &str) -> Result<Hash, Error> {
        by_name(&NAMES, "hash", name)
    }
}

impl Hash {
    pub(super) fn of(self, key: &[u8]) -> u32 {
        // The offset and prime of FNV, and the low halves of its 64-bit ones.
        const FNV_32: (u32, u32) = (0x811c_9dc5, 0x0100_0193);
        const FNV_64: (u32, u32) = (0x8422_2325, 0x0000_01b3);
        let chars = || key.iter().copied().map(signed);
        let fnv1 = |(offset, prime): (u32, u32)| {
            chars().fold(offset, |hash, char| hash.wrapping_mul(prime) ^ char)
        };
        let fnv1a = |(offset, prime): (u32, u32)| {
            chars().fold(offset, |hash, char| (hash ^ char).wrapping_mul(prime))
        };
        match self {
            Hash::OneAtATime => {
                let hash = chars()
                    .fold(0, |hash: u32, char| xor_right(add_left(hash.wrapping_add(char), 10), 6));
                add_left(xor_right(add_left(hash, 3), 11), 15)
            }
            Hash::Md5 => md5_words(key)[0],
            Hash::Crc => crc32fast::hash(key) >> 16 & 0x7fff,
            Hash::Fnv1_32 => fnv1(FNV_32),
            Hash::Fnv1a32 => fnv1a(FNV_32),
            Hash::Fnv1_64 => fnv1(FNV_64),
            Hash::Fnv1a64 => fnv1a(FNV_64),
            Hash::Jenkins => jenkins(key),
            Hash::Hsieh => hsieh(key),
            Hash::Murmur => murmur(key),
        }
    }
}

pub(super) fn md5_words(bytes: &[u8]) -> [u32; 4] {
    let digest = Md5::digest(bytes);
    std::array::from_fn(|at| word(&digest[4 * at..]))
}

fn signed(byte: u8) -> u32 {
    byte as i8 as u32
}

/// Up to four bytes, little-endian.
fn word(bytes: &[u8]) -> u32 {
    bytes.iter().take(4).rev().fold(0, |word, &byte| word << 8 | u32::from(byte))
}

fn add_left(hash: u32, bits: u32) -> u32 {
    hash.wrapping_add(hash << bits)
}

fn add_right(hash: u32, bits: u32) -> u32 {
    hash.wrapping_add(hash >> bits)
}

fn xor_left(hash: u32, bits: u32) -> u32 {
    hash ^ hash << bits
}

fn xor_right(hash: u32, bits: u32) -> u32 {
    hash ^ hash >> bits
}

fn jenkins(key: &[u8]) -> u32 {
    const SEED: u32 = 0xdead_beef + 13;
    let mut state = [SEED.wrapping_add(key.len() as u32); 3];
    let mut blocks = key.chunks(12).peekable();
    while let Some(block) = blocks.next() {
        state
            .iter_mut()
            .zip(block.chunks(4))
            .for_each(|(lane, bytes)| *lane = lane.wrapping_add(word(bytes)));
        if blocks.peek().is_some() {
            for (round, bits) in [4, 6, 8, 16, 19, 4].into_iter().enumerate() {
                let [this, next, last] = [0, 1, 2].map(|offset| (round + offset) % 3);
                state[this] = state[this].wrapping_sub(state[last]) ^ state[last].rotate_left(bits);
                state[last] = state[last].wrapping_add(state[next]);
            }
        } else {
            for (round, bits) in [14, 11, 25, 16, 4, 14, 24].into_iter().enumerate() {
                let (this, last) = ((round + 2) % 3, (round + 1) % 3);
                state[this] =
                    (state[this] ^ state[last]).wrapping_sub(state[last].rotate_left(bits));
            }
        }
    }
    state[2]
}

fn hsieh(key: &[u8]) -> u32 {
    let (blocks, tail) = key.as_chunks::<4>();
    let hash = blocks.iter().fold(0, |hash: u32, block| {
        add_right(xor_left(hash.wrapping_add(word(&block[..2])), 16) ^ word(&block[2..]) << 11, 11)
    });
    let with_tail = hash.wrapping_add(word(&tail[..tail.len().min(2)]));
    let hash = match *tail {
        [_] => add_right(xor_left(with_tail, 10), 1),
        [_, _] => add_right(xor_left(with_tail, 11), 17),
        [_, _, last] => add_right(xor_left(with_tail, 16) ^ signed(last) << 18, 11),
        _ => hash,
    };
    [(3, 5), (4, 17), (25, 6)]
        .into_iter()
        .fold(hash, |hash, (left, right)| add_right(xor_left(hash, left), right))
}

fn murmur(key: &[u8]) -> u32 {
    let (len, mix) = (key.len() as u32, |value: u32| value.wrapping_mul(0x5bd1_e995));
    let hash =
        key.chunks(4).fold(len.wrapping_mul(0xdead_beef) ^ len, |hash, bytes| match bytes.len() {
            4 => mix(hash) ^ mix(xor_right(mix(word(bytes)), 24)),
            _ => mix(hash ^ word(bytes)),
        });
    xor_right(mix(xor_right(hash, 13)), 15)
}

/// The 32-bit MurmurHash3, with a seed of zero.
pub(super) fn murmur3(key: &[u8]) -> u32 {
    let scramble = |bytes: &[u8]| {
        word(bytes).wrapping_mul(0xcc9e_2d51).rotate_left(15).wrapping_mul(0x1b87_3593)
    };
    let (blocks, tail) = key.as_chunks::<4>();
    let hash = blocks.iter().fold(0, |hash: u32, block| {
        (hash ^ scramble(block)).rotate_left(13).wrapping_mul(5).wrapping_add(0xe654_6b64)
    });
    let hash = xor_right(hash ^ scramble(tail) ^ key.len() as u32, 16).wrapping_mul(0x85eb_ca6b);
    xor_right(xor_right(hash, 13).wrapping_mul(0xc2b2_ae35), 16)
}
