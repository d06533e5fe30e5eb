//! Between the names that people type and read, and the keys that are stored.
//!
//! A name's own key is the one that the client library would store. Other keys, such as another
//! client's `Foo\Bar` or one with a control byte, are spelled out: as they are stored, with `\xHH`
//! for a byte that cannot be shown. A name stands for its own key, and if that is missing, for the
//! key that it spells.

use ebbcache::client::{Error, Key};
use ebbcache::internal::{MAX_KEY_BYTES, escape, is_plain, unescape};

use crate::outcome::Result;
use crate::screen::{is_harmless, visible};

/// Unless they are called whole, keys here lack the namespace.
pub struct Names {
    /// As it starts a stored key, or empty.
    pub namespace: Vec<u8>,
    pub are_raw: bool,
}

impl Names {
    pub fn own_key(&self, name: &[u8]) -> Vec<u8> {
        if self.are_raw { name.into() } else { escape(name) }
    }

    pub fn whole(&self, key: &[u8]) -> Vec<u8> {
        [&self.namespace, key].concat()
    }

    /// The one or two keys that a name may stand for, in order.
    pub fn keys(&self, name: &[u8]) -> Result<Vec<Vec<u8>>> {
        let own = Some(self.own_key(name)).filter(|key| Key::new(self.whole(key)).is_ok());
        let spelled = self.spelled_key(name).filter(|key| self.whole(key).len() <= MAX_KEY_BYTES);
        let keys: Vec<_> = own.into_iter().chain(spelled).collect();
        if name.is_empty() || keys.is_empty() { Err(Error::InvalidKey.into()) } else { Ok(keys) }
    }

    /// None if the name is no spelling, or spells its own key.
    fn spelled_key(&self, name: &[u8]) -> Option<Vec<u8>> {
        let is_spelling = name.contains(&b'\\') && !name.contains(&b' ') && is_text(name);
        let (mut key, mut rest) = (Vec::new(), is_spelling.then_some(name)?);
        while let [byte, after @ ..] = rest {
            let escaped = hex_escape(rest);
            key.push(escaped.unwrap_or(*byte));
            rest = if escaped.is_some() { &rest[4..] } else { after };
        }
        Some(key).filter(|key| *key != self.own_key(name))
    }

    /// The name whose own key this is, if that is UTF-8.
    pub fn exact_name(&self, key: &[u8]) -> Option<String> {
        let name = if self.are_raw { key.into() } else { unescape(key) };
        let is_own = is_plain(key) && self.own_key(&name) == key;
        String::from_utf8(name).ok().filter(|_| is_own)
    }

    /// The name whose own key this is, if that can be shown.
    pub fn own_name(&self, key: &[u8]) -> Option<String> {
        self.exact_name(key).filter(|name| is_text(name.as_bytes()))
    }

    pub fn name(&self, key: &[u8]) -> String {
        self.own_name(key).unwrap_or_else(|| spell(key, |_| false))
    }

    /// None for a key in another namespace.
    pub fn name_of_whole(&self, whole_key: &[u8]) -> Option<String> {
        whole_key.strip_prefix(&self.namespace[..]).map(|key| self.name(key))
    }

    pub fn prefix(&self, typed: &[u8]) -> Result<Prefix> {
        let own = self.whole(&self.own_key(typed));
        let spelled = self.spelled_key(typed).map(|key| self.whole(&key));
        if is_plain(&own) { Ok(Prefix { own, spelled }) } else { Err(Error::InvalidKey.into()) }
    }
}

/// The start of some names, as the start of whole keys.
pub struct Prefix {
    pub own: Vec<u8>,
    pub spelled: Option<Vec<u8>>,
}

impl Prefix {
    /// What all matching keys start with.
    pub fn common(&self) -> &[u8] {
        let spelled = self.spelled.as_ref().unwrap_or(&self.own);
        &self.own[..self.own.iter().zip(spelled).take_while(|(a, b)| a == b).count()]
    }

    pub fn matches(&self, names: &Names, whole_key: &[u8]) -> bool {
        // `a\` is no start of the name `a b`, although it is one of that name's key.
        let starts_spelling = |spelled: &Vec<u8>| {
            whole_key.starts_with(spelled)
                && names.own_name(&whole_key[names.namespace.len()..]).is_none()
        };
        whole_key.starts_with(&self.own) || self.spelled.as_ref().is_some_and(starts_spelling)
    }
}

/// Ways to spell out a key, from the plainest, for when one is also the own name of another key.
pub fn spellings(key: &[u8]) -> impl Iterator<Item = String> {
    let escaped: [fn(char) -> bool; 3] = [|_| false, |letter| letter == '\\', |_| true];
    escaped.into_iter().map(|is_escaped| spell(key, is_escaped))
}

fn spell(key: &[u8], is_escaped: fn(char) -> bool) -> String {
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("\\x{byte:02x}")).collect::<String>();
    let mut name = String::new();
    for chunk in key.utf8_chunks() {
        let text = chunk.valid();
        for (at, letter) in text.char_indices() {
            let rest = &text.as_bytes()[at..];
            let looks_escaped = hex_escape(rest).is_some();
            if letter == ' ' || !is_harmless(letter) || looks_escaped || is_escaped(letter) {
                name += &hex(&rest[..letter.len_utf8()]);
            } else {
                name.push(letter);
            }
        }
        name += &hex(chunk.invalid());
    }
    name
}

fn hex_escape(bytes: &[u8]) -> Option<u8> {
    let [b'\\', b'x', high, low, ..] = *bytes else { return None };
    Some((char::from(high).to_digit(16)? * 16 + char::from(low).to_digit(16)?) as u8)
}

fn is_text(bytes: &[u8]) -> bool {
    std::str::from_utf8(bytes).is_ok_and(|text| text.chars().all(is_harmless))
}

/// For a prefix that looks like a pattern, what to type instead.
pub fn pattern_advice(command: &str, typed: &[u8]) -> Option<String> {
    let literal = typed.strip_prefix(b"^").unwrap_or(typed);
    let end = literal.iter().position(|byte| b"*?[".contains(byte));
    let start = &literal[..end.or((literal != typed).then_some(literal.len()))?];
    let example = match start {
        [] => String::new(),
        _ => format!("; try `{command} {}`", visible(start)),
    };
    Some(format!("{command} takes a prefix, not a pattern{example}"))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::select;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 2000, ..Default::default()
        })]

        #[test]
        fn every_key_has_a_harmless_name_that_leads_back_to_it(
            key in prop::collection::vec(select(&b"\\\\xx5csn \n\r\0\t\x1b\xc2\x9b\xc3\xa9"[..]), 1..9),
            are_raw: bool,
        ) {
            let names = Names { namespace: b"n:".into(), are_raw };
            let is_spelled = names.own_name(&key).is_none();
            for name in spellings(&key).filter(|_| is_spelled).chain([names.name(&key)]) {
                prop_assert!(is_text(name.as_bytes()));
                prop_assert!(names.keys(name.as_bytes()).unwrap().contains(&key), "{name}");
                let (prefix, whole) = (names.prefix(name.as_bytes()).unwrap(), names.whole(&key));
                prop_assert!(prefix.matches(&names, &whole) && whole.starts_with(prefix.common()));
            }
        }
    }
}
