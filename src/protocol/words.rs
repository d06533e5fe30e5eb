//! Words and numbers in a command line.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

use memchr::memchr;

/// Times a byte, eight of that byte.
pub(super) const ONES: u64 = u64::from_ne_bytes([1; 8]);

/// Finds a byte that is most likely near the start. Up to there, looking at eight bytes at a time
/// costs less than the call to `memchr` does.
#[inline(always)]
pub fn find(wanted: u8, bytes: &[u8]) -> Option<usize> {
    let mut start = 0;
    while let Some(eight) = bytes[start..].first_chunk() {
        let differences = u64::from_le_bytes(*eight) ^ (ONES * u64::from(wanted));
        let zeros = differences.wrapping_sub(ONES) & !differences & ONES << 7;
        if zeros != 0 {
            return Some(start + zeros.trailing_zeros() as usize / 8);
        }
        start += 8;
        if start == 64 {
            return memchr(wanted, &bytes[start..]).map(|at| start + at);
        }
    }
    bytes[start..].iter().position(|&byte| byte == wanted).map(|at| start + at)
}

/// The words of a line. A run of spaces is one separator.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Words<'a>(pub &'a [u8]);

impl<'a> Words<'a> {
    /// Like `next`, but faster for a word as long as keys tend to be.
    #[inline(always)]
    pub fn key(&mut self) -> Option<&'a [u8]> {
        self.skip_spaces();
        self.take(find(b' ', self.0))
    }

    #[inline]
    pub fn number<T: TryFrom<u64>>(&mut self) -> Option<T> {
        self.next().and_then(unsigned)
    }

    #[inline]
    pub fn final_word(self) -> &'a [u8] {
        self.0.rsplit(|&byte| byte == b' ').find(|word| !word.is_empty()).unwrap_or_default()
    }

    #[inline]
    pub fn ends_in_noreply(self) -> bool {
        matches!(self.0.last(), Some(b'y' | b' ')) && self.final_word() == b"noreply"
    }

    #[inline(always)]
    fn skip_spaces(&mut self) {
        while let [b' ', rest @ ..] = self.0 {
            self.0 = rest;
        }
    }

    #[inline(always)]
    fn take(&mut self, space: Option<usize>) -> Option<&'a [u8]> {
        let (word, rest) = self.0.split_at(space.unwrap_or(self.0.len()));
        self.0 = rest;
        (!word.is_empty()).then_some(word)
    }
}

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    #[inline(always)]
    fn next(&mut self) -> Option<&'a [u8]> {
        self.skip_spaces();
        self.take(self.0.iter().position(|&byte| byte == b' '))
    }
}

/// Digits only, and within the type's range.
#[inline]
pub fn unsigned<T: TryFrom<u64>>(digits: &[u8]) -> Option<T> {
    if digits.is_empty() {
        return None;
    }
    let number = digits.iter().try_fold(0u64, |number, byte| {
        let digit = Some(byte.wrapping_sub(b'0')).filter(|&digit| digit < 10)?;
        number.checked_mul(10)?.checked_add(digit.into())
    })?;
    number.try_into().ok()
}

/// A whole number. pylibmc sends a negative one as its 32 bits, unsigned, and memcached reads that
/// as negative again. So do we, for the few days of the year 2106 that this concerns.
#[inline]
pub fn exptime(word: &[u8]) -> Option<i64> {
    const WRAP: i64 = 1 << 32;
    match word {
        [b'-', digits @ ..] => unsigned::<i64>(digits).map(|number| -number),
        _ => unsigned(word).map(|number| match number - WRAP {
            negative @ -1_000_000..0 => negative,
            _ => number,
        }),
    }
}

/// Flags and lengths are mostly short, and a copy of known size needs no call to `memcpy`.
#[inline(always)]
pub fn push_number(out: &mut Vec<u8>, number: u64) {
    let digit = |place: u64| b'0' + (number / place % 10) as u8;
    match number {
        ..10 => out.push(digit(1)),
        10..100 => out.extend_from_slice(&[digit(10), digit(1)]),
        100..1000 => out.extend_from_slice(&[digit(100), digit(10), digit(1)]),
        _ => push_long_number(out, number),
    }
}

fn push_long_number(out: &mut Vec<u8>, number: u64) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

/// A space, and then the number.
#[inline(always)]
pub fn push_field(out: &mut Vec<u8>, number: u64) {
    out.push(b' ');
    push_number(out, number);
}

/// Seconds or a time, and -1 for never.
pub fn push_expiry(out: &mut Vec<u8>, secs: Option<u64>) {
    match secs {
        Some(secs) => push_number(out, secs),
        None => out.extend_from_slice(b"-1"),
    }
}

/// As memcached's listings and `watch` give a key.
pub fn push_uri_encoded(out: &mut Vec<u8>, key: &[u8]) {
    const RESERVED: &AsciiSet =
        &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
    percent_encode(key, RESERVED).for_each(|part| out.extend_from_slice(part.as_bytes()));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_byte_is_found_at_every_place_among_its_near_misses() {
        for len in 0..100 {
            let mut bytes: Vec<u8> =
                [b' ' + 1, b' ' - 1, b' ' + 128, 0, 255].into_iter().cycle().take(len).collect();
            assert_eq!(find(b' ', &bytes), None);
            for at in (0..len).rev() {
                bytes[at] = b' ';
                assert_eq!(find(b' ', &bytes), Some(at));
            }
        }
    }

    #[test]
    fn numbers_of_every_length() {
        for number in (0..1100).chain([u64::MAX]) {
            let mut out = Vec::new();
            push_number(&mut out, number);
            assert_eq!(out, number.to_string().as_bytes());
        }
    }
}
