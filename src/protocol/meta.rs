//! The meta commands: their flags, and the flags that a reply returns.

use base64::Engine;
use base64::engine::general_purpose::{GeneralPurpose, GeneralPurposeConfig};

use super::error::Error;
use super::words::{self, Words, push_expiry, push_number, unsigned};
use crate::common::operation::Mode;
use crate::limits::{MAX_KEY_BYTES, MAX_META_WORDS, MAX_OPAQUE_BYTES};

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_allow_trailing_bits(true),
);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    Get,
    Set,
    Delete,
    Count,
    Debug,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Request<'a> {
    pub verb: Verb,
    /// As sent, so perhaps in base64.
    pub key: &'a [u8],
    pub flags: Words<'a>,
    /// For `ms`; none if it is too large, and is being discarded.
    pub value: Option<&'a [u8]>,
}

/// A request's flags, checked. The names follow memcached's letters.
#[derive(Default)]
pub struct Flags {
    letters: u64,
    /// `T`
    pub exptime: i64,
    /// `N`
    pub create_exptime: i64,
    /// `R`
    pub recache_exptime: i64,
    /// `F`
    pub client_flags: u32,
    /// `C`
    if_cas: u64,
    /// `E`
    new_cas: u64,
    /// `J`
    pub initial: u64,
    /// `D`
    delta: u64,
    /// `M`
    mode: u8,
}

/// For the bytes from `A` to `z`.
const fn bit(letter: u8) -> u64 {
    1 << (letter - b'A')
}

const fn bits(letters: &[u8]) -> u64 {
    match letters {
        [] => 0,
        [first, rest @ ..] => bit(*first) | bits(rest),
    }
}

/// The flags that add something to a reply.
const RETURNED: u64 = bits(b"Okcfhlst");

impl Flags {
    #[inline]
    pub fn has(&self, letter: u8) -> bool {
        self.letters & bit(letter) != 0
    }

    fn read_number(&mut self, letter: u8, token: &[u8]) -> Result<(), Error> {
        match letter {
            b'T' => self.exptime = words::exptime(token).ok_or(Error::BadToken)?,
            b'N' => self.create_exptime = words::exptime(token).ok_or(Error::BadToken)?,
            b'R' => self.recache_exptime = words::exptime(token).ok_or(Error::BadToken)?,
            b'F' => self.client_flags = unsigned(token).ok_or(Error::BadFormat)?,
            b'C' => self.if_cas = unsigned(token).ok_or(Error::BadToken)?,
            b'E' => self.new_cas = unsigned(token).ok_or(Error::BadToken)?,
            b'J' => self.initial = unsigned(token).ok_or(Error::BadInitial)?,
            b'D' => self.delta = unsigned(token).ok_or(Error::BadMetaDelta)?,
            _ => return Err(Error::InvalidFlag),
        }
        Ok(())
    }

    pub fn if_cas(&self) -> Option<u64> {
        self.has(b'C').then_some(self.if_cas)
    }

    pub fn new_cas(&self) -> Option<u64> {
        Some(self.new_cas).filter(|&cas| cas != 0)
    }

    pub fn delta(&self) -> u64 {
        if self.has(b'D') { self.delta } else { 1 }
    }

    pub fn set_mode(&self) -> Result<Mode, Error> {
        Ok(match self.mode {
            0 | b'S' => Mode::Set,
            b'E' => Mode::Add,
            b'A' => Mode::Append,
            b'P' => Mode::Prepend,
            b'R' => Mode::Replace,
            _ => return Err(Error::BadSetMode),
        })
    }

    pub fn decrements(&self) -> Result<bool, Error> {
        match self.mode {
            0 | b'I' | b'+' => Ok(false),
            b'D' | b'-' => Ok(true),
            _ => Err(Error::BadCountMode),
        }
    }
}

/// What a reply can tell about an item. A field that is none is not returned.
#[derive(Default)]
pub struct Returns {
    pub cas: Option<u64>,
    pub client_flags: Option<u32>,
    pub size: Option<usize>,
    /// Seconds, or some none for never.
    pub ttl: Option<Option<u64>>,
    pub idle_secs: Option<u64>,
    pub was_fetched: Option<bool>,
}

impl<'a> Request<'a> {
    /// A cut-off `mg` may even win a recache for another key, but it destroys nothing.
    pub(super) fn only_reads(&self) -> bool {
        let changes = |word: &[u8]| b"TNR".contains(&word[0]);
        matches!(self.verb, Verb::Get | Verb::Debug) && !self.flags.clone().any(changes)
    }

    #[inline(always)]
    pub fn parse_flags(&self) -> Result<Flags, Error> {
        if self.key.len() > MAX_KEY_BYTES {
            return Err(Error::BadFormat);
        }
        let most_flags = MAX_META_WORDS - if self.verb == Verb::Set { 3 } else { 2 };
        if self.flags.0.len() > 2 * most_flags && self.flags.count() > most_flags {
            return Err(Error::TooManyFlags);
        }
        // As in memcached, a bad letter is reported before a bad token, and of those the last.
        let (mut flags, mut bad_token) = (Flags::default(), None);
        for word in self.flags {
            let (letter, token) = (word[0], &word[1..]);
            match letter {
                b'A'..=b'z' if flags.has(letter) => return Err(Error::DuplicateFlag),
                b'A'..=b'z' => flags.letters |= bit(letter),
                b'0'..=b'9' => return Err(Error::InvalidFlag),
                _ => return Err(Error::BadFormat),
            }
            match letter {
                b'b' | b'c' | b'f' | b'h' | b'k' | b'l' | b'q' | b's' | b't' | b'u' | b'v'
                | b'x' => {}
                b'I' | b'L' | b'P' => {}
                b'O' if word.len() > MAX_OPAQUE_BYTES => {
                    _ = bad_token.get_or_insert(Error::OpaqueTooLong)
                }
                b'O' => {}
                b'M' => flags.mode = token.first().copied().unwrap_or(b' '),
                _ => match flags.read_number(letter, token) {
                    Ok(()) => {}
                    Err(Error::InvalidFlag) => return Err(Error::InvalidFlag),
                    Err(error) => bad_token = Some(error),
                },
            }
        }
        bad_token.map_or(Ok(flags), Err)
    }

    /// Flags take effect in the order in which they stand. False unless both are there.
    pub fn has_in_order(&self, first: u8, second: u8) -> bool {
        let mut letters = self.flags.map(|word| word[0]);
        letters.any(|letter| letter == first) && letters.any(|letter| letter == second)
    }

    pub fn decode_key<'b>(&self, buffer: &'b mut [u8; MAX_KEY_BYTES]) -> Result<&'b [u8], Error> {
        let len = BASE64.decode_slice(self.key, buffer).ok().filter(|&len| len > 0);
        Ok(&buffer[..len.ok_or(Error::BadBase64)?])
    }

    /// Appends the flags that were asked for, in their order.
    #[inline(always)]
    pub fn push_returns(
        &self,
        flags: &Flags,
        out: &mut Vec<u8>,
        returns: impl FnOnce() -> Returns,
    ) {
        if flags.letters & RETURNED == 0 {
            return;
        }
        #[inline(never)]
        fn push(out: &mut Vec<u8>, letter: u8, number: Option<u64>) {
            if let Some(number) = number {
                out.extend_from_slice(&[b' ', letter]);
                push_number(out, number);
            }
        }
        let returns = returns();
        for word in self.flags {
            match word[0] {
                b'O' => {
                    out.push(b' ');
                    out.extend_from_slice(word);
                }
                b'k' => {
                    out.extend_from_slice(b" k");
                    out.extend_from_slice(self.key);
                    out.extend_from_slice(if flags.has(b'b') { b" b" } else { b"" });
                }
                b'c' => push(out, b'c', returns.cas),
                b'f' => push(out, b'f', returns.client_flags.map(u64::from)),
                b's' => push(out, b's', returns.size.map(|size| size as u64)),
                b't' => {
                    if let Some(ttl) = returns.ttl {
                        out.extend_from_slice(b" t");
                        push_expiry(out, ttl);
                    }
                }
                b'l' => push(out, b'l', returns.idle_secs),
                b'h' => push(out, b'h', returns.was_fetched.map(u64::from)),
                _ => {}
            }
        }
    }
}

/// Appends a key so that it stays one word of text: as it is, or in base64 with a `b` flag after it.
pub fn push_key(out: &mut Vec<u8>, key: &[u8]) {
    if key.iter().any(|&byte| byte == b' ' || byte.is_ascii_control())
        || str::from_utf8(key).is_err()
    {
        out.extend_from_slice(BASE64.encode(key).as_bytes());
        out.extend_from_slice(b" b");
    } else {
        out.extend_from_slice(key);
    }
}
