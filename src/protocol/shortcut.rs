//! The most common requests, reads of one key, parsed in one pass over their line.

use super::binary::{HEADER_BYTES, Header, REQUEST_MAGIC};
use super::dialect::Protocol;
use super::meta;
use super::request::{GetForm, Request};
use super::state::{Parsed, Parser, State};
use super::words::{ONES, Words, find};
use crate::limits::MAX_KEY_BYTES;

/// How far the end of an `mg` line is looked for after its key.
const META_FLAGS_BYTES: usize = 64;

impl Parser {
    /// The first key in `input`, if a usual request starts there. It is only a hint.
    #[inline]
    pub fn guess_key(input: &[u8]) -> &[u8] {
        let key = match input.first_chunk().map(Header::read) {
            Some(header) if header.magic == REQUEST_MAGIC => input
                .get(HEADER_BYTES + usize::from(header.extras_len)..)
                .and_then(|rest| rest.get(..header.key_len.into())),
            _ => find(b' ', &input[..input.len().min(8)]).map(|space| {
                let rest = &input[space + 1..input.len().min(MAX_KEY_BYTES)];
                split_after_key(rest).map_or(rest.trim_ascii_end(), |(key, _)| key)
            }),
        };
        key.unwrap_or_default()
    }

    /// What [`Parser::parse`] would give, or none if it has to be asked after all.
    #[inline(always)]
    pub fn parse_common<'a>(&self, input: &'a [u8]) -> Parsed<'a> {
        if !matches!(self.state, State::Request) || self.protocol == Protocol::Binary {
            return None;
        }
        let (request, rest) = match input {
            [b'g', b'e', b't', b' ', rest @ ..] => get(rest, false)?,
            [b'g', b'e', b't', b's', b' ', rest @ ..] => get(rest, true)?,
            [b'm', b'g', b' ', rest @ ..] => meta_get(rest)?,
            _ => return None,
        };
        Some((request, input.len() - rest.len()))
    }
}

#[inline(always)]
fn get(input: &[u8], with_cas: bool) -> Option<(Request<'_>, &[u8])> {
    let (key, rest) = split_after_key(input)?;
    let form = GetForm { with_cas, ..GetForm::default() };
    Some((Request::Get { key, form, is_last: true }, rest.strip_prefix(b"\r\n")?))
}

#[inline(always)]
fn meta_get(input: &[u8]) -> Option<(Request<'_>, &[u8])> {
    let (key, rest) = split_after_key(input).filter(|(_, rest)| rest.starts_with(b" "))?;
    let line_feed = find(b'\n', &rest[..rest.len().min(META_FLAGS_BYTES)])?;
    let flags = Words(rest[..line_feed].strip_suffix(b"\r")?);
    let request = meta::Request { verb: meta::Verb::Get, key, flags, value: None };
    Some((Request::Meta(request), &rest[line_feed + 1..]))
}

/// Splits at the first space or control byte, looking at eight bytes at a time.
#[inline(always)]
fn split_after_key(input: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut len = 0;
    while len + 8 <= MAX_KEY_BYTES {
        let eight = u64::from_le_bytes(*input[len..].first_chunk()?);
        let ends = eight.wrapping_sub(ONES * u64::from(b' ' + 1)) & !eight & ONES << 7;
        if ends != 0 {
            len += ends.trailing_zeros() as usize / 8;
            return (len > 0).then(|| input.split_at(len));
        }
        len += 8;
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Limits;

    #[test]
    fn the_shortcut_agrees_with_the_parser_wherever_it_applies() {
        let limits = Limits::BEFORE_LOGIN;
        let commands: [&[u8]; 5] = [b"get ", b"gets ", b"mg ", b"get", b"ms "];
        let pieces: [&[u8]; 12] = [
            b"k",
            b"!\xff\x80",
            b"some:key",
            &[b'x'; 241],
            b" ",
            b" v f",
            b"\r\n",
            b"\r\n",
            b"\r",
            b"\n",
            b"\t",
            b"\0",
        ];
        let protocols = [Protocol::Text, Protocol::Line, Protocol::Lite, Protocol::Binary];
        let (mut random, mut agreed) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..200_000 {
            let mut input = random.choice(commands).unwrap().to_vec();
            (0..random.usize(..10)).for_each(|_| input.extend(random.choice(pieces).unwrap()));
            let protocol = random.choice(protocols).unwrap();
            let mut parser = Parser { protocol, state: State::Request };
            if let Some(parsed) = parser.parse_common(&input) {
                assert_eq!(parser.parse(&input, random.bool(), &limits), Some(parsed));
                assert_eq!(parser.state, State::Request);
                agreed += 1;
            }
        }
        assert!(agreed > 2000, "{agreed}");
    }
}
