//! A server's replies, as a client reads them.

use memchr::memchr;

use super::binary::{HEADER_BYTES, Header, RESPONSE_MAGIC};
use super::words::Words;
use crate::limits::{MAX_BINARY_BODY_BYTES, MAX_LINE_BYTES};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Response<'a> {
    /// `VALUE` and its data.
    Value {
        key: &'a [u8],
        flags: u32,
        cas: Option<u64>,
        data: &'a [u8],
    },
    /// `VA` and its data.
    MetaValue {
        flags: Words<'a>,
        data: &'a [u8],
    },
    /// Any other text reply, without its line end.
    Line(&'a [u8]),
    Packet {
        header: Header,
        extras: &'a [u8],
        key: &'a [u8],
        data: &'a [u8],
    },
}

/// A response and its length, none if it is not whole yet, or what is wrong with it.
pub type Parsed<'a> = Result<Option<(Response<'a>, usize)>, &'static str>;

#[inline]
pub fn parse_text(input: &[u8]) -> Parsed<'_> {
    let Some(line_feed) = memchr(b'\n', input) else {
        return if input.len() > MAX_LINE_BYTES { Err("a line without an end") } else { Ok(None) };
    };
    let line = input[..line_feed].strip_suffix(b"\r").unwrap_or(&input[..line_feed]);
    let block = |len: Option<usize>| {
        let len = len.filter(|&len| len <= MAX_BINARY_BODY_BYTES).ok_or("a bad length")?;
        let end = line_feed + 1 + len;
        match input.get(end..end + 2) {
            None => Ok(None),
            Some(b"\r\n") => Ok(Some((&input[line_feed + 1..end], end + 2))),
            Some(_) => Err("a value that does not end where its length says"),
        }
    };
    if let Some(mut words) = line.strip_prefix(b"VALUE ").map(Words) {
        let (key, flags) = words.key().zip(words.number()).ok_or("a bad VALUE line")?;
        let (block, cas) = (block(words.number())?, words.number());
        Ok(block.map(|(data, len)| (Response::Value { key, flags, cas, data }, len)))
    } else if let Some(mut flags) = line.strip_prefix(b"VA ").map(Words) {
        Ok(block(flags.number())?.map(|(data, len)| (Response::MetaValue { flags, data }, len)))
    } else {
        Ok(Some((Response::Line(line), line_feed + 1)))
    }
}

#[inline]
pub fn parse_binary(input: &[u8]) -> Parsed<'_> {
    if input.first().is_some_and(|&magic| magic != RESPONSE_MAGIC) {
        return Err("something other than a binary packet");
    }
    let Some(header) = input.first_chunk().map(Header::read) else { return Ok(None) };
    if header.value_len().is_none_or(|len| len > MAX_BINARY_BODY_BYTES) {
        return Err("a packet with bad lengths");
    }
    let len = HEADER_BYTES + header.body_len as usize;
    let Some(body) = input.get(HEADER_BYTES..len) else { return Ok(None) };
    let (extras, rest) = body.split_at(header.extras_len.into());
    let (key, data) = rest.split_at(header.key_len.into());
    Ok(Some((Response::Packet { header, extras, key, data }, len)))
}
