//! The bytes of keys and values, both made from the key's number.

use crate::request::{Form, Request};

const KEY_DIGITS: usize = 12;
/// A prime, so that no piece of a large value equals another that a server might mix it up with.
const PERIOD: usize = 65_521;
/// Longer ones would not fit in 64 bits.
const MOST_COUNTER_DIGITS: u32 = 19;

pub struct Content {
    /// The same random letters twice, so that any one period of them is a slice.
    letters: Vec<u8>,
}

/// 32 random bits.
#[inline]
pub fn mix(number: u64) -> u64 {
    let mixed = (number ^ number >> 31).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 32
}

fn letter(number: u64) -> u8 {
    b'a' + (mix(number + 1) % 26) as u8
}

/// Each form has its own, so that a run never meets another form that an earlier run left.
fn key_prefix(request: &Request) -> &'static [u8; 4] {
    match request.form {
        Form::Whole => b"key:",
        Form::Joined => b"log:",
        Form::Counter => b"num:",
    }
}

#[inline]
fn key_digits(request: &Request) -> [u8; KEY_DIGITS] {
    static FOURS: [[u8; 4]; 10_000] = {
        let (mut fours, mut at) = ([[0; 4]; 10_000], 0);
        while at < 40_000 {
            fours[at / 4][at % 4] = b'0' + (at / 4 / [1000, 100, 10, 1][at % 4] % 10) as u8;
            at += 1;
        }
        fours
    };
    let four = |number: u64| &FOURS[(number % 10_000) as usize];
    let mut digits = [0; KEY_DIGITS];
    digits[..4].copy_from_slice(four(request.key / 100_000_000));
    digits[4..8].copy_from_slice(four(request.key / 10_000));
    digits[8..].copy_from_slice(four(request.key));
    digits
}

#[inline]
pub fn push_key(out: &mut Vec<u8>, request: &Request) {
    out.extend_from_slice(key_prefix(request));
    let end = out.len() + usize::from(request.key_len) - 4 - KEY_DIGITS;
    // Most keys need no more zeros, and a copy of known size needs no call to `memset`.
    out.extend_from_slice(&[b'0'; 16]);
    out.resize(end, b'0');
    out.extend_from_slice(&key_digits(request));
}

#[inline]
pub fn is_key_of(request: &Request, key: &[u8]) -> bool {
    let Some((prefix, rest)) = key.split_first_chunk() else { return false };
    let Some((padding, digits)) = rest.split_last_chunk() else { return false };
    key.len() == usize::from(request.key_len)
        && *digits == key_digits(request)
        && prefix == key_prefix(request)
        && padding.iter().fold(true, |are_zeros, &byte| are_zeros & (byte == b'0'))
}

/// The length of what [`Content::push_value`] adds.
#[inline]
pub fn value_len(request: &Request) -> usize {
    match request.form {
        Form::Counter => request.value_len.min(MOST_COUNTER_DIGITS) as usize,
        _ => request.value_len as usize,
    }
}

impl Content {
    pub fn new() -> Content {
        Content { letters: (0..PERIOD as u64).map(letter).collect::<Vec<_>>().repeat(2) }
    }

    /// It depends on the length too, so a cut-off value is wrong, but one that an earlier run
    /// stored with another size is right.
    #[inline]
    fn period(&self, number: u64, len: usize) -> &[u8] {
        let start = (mix(number ^ (len as u64) << 40) * PERIOD as u64) >> 32;
        &self.letters[start as usize..][..PERIOD]
    }

    #[inline]
    pub fn push_value(&self, out: &mut Vec<u8>, request: &Request) {
        let len = value_len(request);
        match request.form {
            Form::Whole => {
                let period = self.period(request.key, len);
                for done in (0..len).step_by(PERIOD) {
                    out.extend_from_slice(&period[..PERIOD.min(len - done)]);
                }
            }
            Form::Joined => out.resize(out.len() + len, letter(request.key)),
            Form::Counter => out.resize(out.len() + len, b'1'),
        }
    }

    #[inline]
    pub fn is_value_of(&self, request: &Request, value: &[u8]) -> bool {
        match request.form {
            _ if value.is_empty() => request.value_len == 0,
            Form::Whole => {
                let period = self.period(request.key, value.len());
                value.chunks(PERIOD).all(|chunk| period.starts_with(chunk))
            }
            Form::Joined => value.iter().all(|&byte| byte == letter(request.key)),
            // memcached pads a number that has shrunk with spaces.
            Form::Counter => value.trim_ascii_end().iter().all(u8::is_ascii_digit),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::request::Operation;

    fn request(key: u64, value_len: u32) -> Request {
        let (operation, form) = (Operation::Set, Form::Whole);
        Request { operation, key, key_len: 20, form, value_len, exptime: 0 }
    }

    #[test]
    fn a_value_that_is_cut_changed_or_of_another_key_is_wrong() {
        let (content, mut value, own) = (Content::new(), Vec::new(), request(7, 200_000));
        content.push_value(&mut value, &own);
        assert!(content.is_value_of(&own, &value));
        assert!(!content.is_value_of(&request(8, 200_000), &value));
        assert!(!content.is_value_of(&own, &value[..1000]) && !content.is_value_of(&own, b""));
        for form in [Form::Joined, Form::Counter] {
            assert!(!content.is_value_of(&Request { form, ..own }, &value));
        }
        value[150_000] ^= 1;
        assert!(!content.is_value_of(&own, &value));
    }

    #[test]
    fn a_key_is_known_by_every_byte() {
        let (own, mut key) = (request(900_000_051_234, 0), Vec::new());
        push_key(&mut key, &own);
        assert_eq!((&key[..], is_key_of(&own, &key)), (&b"key:0000900000051234"[..], true));
        for at in 0..key.len() {
            let mut changed = key.clone();
            changed[at] ^= 1;
            assert!(!is_key_of(&own, &changed) && !is_key_of(&own, &key[..at]));
        }
    }
}
