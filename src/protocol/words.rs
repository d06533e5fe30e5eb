//! Words and numbers in a command line.

use memchr::memchr;

/// The words of a line. A run of spaces is one separator.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Words<'a>(pub &'a [u8]);

impl<'a> Words<'a> {
    /// Like `next`, but faster for a word as long as keys tend to be.
    #[inline]
    pub fn key(&mut self) -> Option<&'a [u8]> {
        self.take_until(|rest| memchr(b' ', rest))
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

    #[inline]
    fn take_until(&mut self, find_space: impl Fn(&[u8]) -> Option<usize>) -> Option<&'a [u8]> {
        while let [b' ', rest @ ..] = self.0 {
            self.0 = rest;
        }
        let (word, rest) = self.0.split_at(find_space(self.0).unwrap_or(self.0.len()));
        self.0 = rest;
        (!word.is_empty()).then_some(word)
    }
}

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        self.take_until(|rest| rest.iter().position(|&byte| byte == b' '))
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

#[inline]
pub fn push_number(out: &mut Vec<u8>, number: impl itoa::Integer) {
    // Byte by byte: for so few, that beats a call to `memcpy`.
    itoa::Buffer::new().format(number).bytes().for_each(|digit| out.push(digit));
}

/// A space, and then the number.
#[inline]
pub fn push_field(out: &mut Vec<u8>, number: impl itoa::Integer) {
    out.push(b' ');
    push_number(out, number);
}
