//! The bytes of keys and values, both made from the key's number.

use std::ops::RangeInclusive;

use ebbcache::internal::unsigned;

const KEY_PREFIX: &[u8] = b"key:";
const KEY_DIGITS: usize = 12;
/// A prime, so that no piece of a large value equals another that a server might mix it up with.
const PERIOD: usize = 65_521;

pub struct Content {
    /// A key, with zeros for its number.
    key_template: Vec<u8>,
    value_bytes: RangeInclusive<usize>,
    /// The same random letters twice, so that any one period of them is a slice.
    letters: Vec<u8>,
}

fn mix(number: u64) -> u64 {
    let mixed = (number ^ number >> 31).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 32
}

impl Content {
    pub fn new(key_bytes: usize, value_bytes: RangeInclusive<usize>) -> Content {
        let mut key_template = KEY_PREFIX.to_vec();
        key_template.resize(key_bytes, b'0');
        let period: Vec<u8> =
            (0..PERIOD as u64).map(|at| b'a' + (mix(at + 1) % 26) as u8).collect();
        Content { key_template, value_bytes, letters: period.repeat(2) }
    }

    pub fn key_len(&self) -> usize {
        self.key_template.len()
    }

    #[inline]
    pub fn push_key(&self, out: &mut Vec<u8>, number: u64) {
        let mut digits = itoa::Buffer::new();
        let digits = digits.format(number).as_bytes();
        out.extend_from_slice(&self.key_template[..self.key_template.len() - digits.len()]);
        out.extend_from_slice(digits);
    }

    #[inline]
    pub fn key_number(&self, key: &[u8]) -> Option<u64> {
        let padding = &self.key_template[..self.key_template.len() - KEY_DIGITS];
        key.strip_prefix(padding).filter(|digits| digits.len() == KEY_DIGITS).and_then(unsigned)
    }

    #[inline]
    pub fn value_len(&self, number: u64) -> usize {
        let (least, most) = (*self.value_bytes.start(), *self.value_bytes.end());
        least + ((mix(!number) * (most - least + 1) as u64) >> 32) as usize
    }

    /// It depends on the length too, so a cut-off value is wrong, but one that an earlier run
    /// stored with another size is right.
    #[inline]
    fn period(&self, number: u64, len: usize) -> &[u8] {
        let start = (mix(number ^ (len as u64) << 40) * PERIOD as u64) >> 32;
        &self.letters[start as usize..][..PERIOD]
    }

    #[inline]
    pub fn push_value(&self, out: &mut Vec<u8>, number: u64) {
        let len = self.value_len(number);
        let period = self.period(number, len);
        (0..len)
            .step_by(PERIOD)
            .for_each(|done| out.extend_from_slice(&period[..PERIOD.min(len - done)]));
    }

    #[inline]
    pub fn is_value_of(&self, number: u64, value: &[u8]) -> bool {
        let period = self.period(number, value.len());
        (!value.is_empty() || self.value_len(number) == 0)
            && value.chunks(PERIOD).all(|chunk| period.starts_with(chunk))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_that_is_cut_changed_or_of_another_key_is_wrong() {
        let (content, mut value) = (Content::new(20, 200_000..=300_000), Vec::new());
        content.push_value(&mut value, 7);
        assert!(content.is_value_of(7, &value));
        assert!(
            !content.is_value_of(8, &value)
                && !content.is_value_of(7, &value[..1000])
                && !content.is_value_of(7, b"")
        );
        value[150_000] ^= 1;
        assert!(!content.is_value_of(7, &value));
    }

    #[test]
    fn a_key_gives_back_its_number() {
        let (content, mut key) = (Content::new(20, 0..=0), Vec::new());
        content.push_key(&mut key, 1234);
        assert_eq!(
            (&key[..], content.key_number(&key)),
            (&b"key:0000000000001234"[..], Some(1234))
        );
    }
}
