//! The classic text protocol's replies, as each dialect words them.

use crate::common::operation::Refusal;
use crate::protocol::dialect::Protocol;
use crate::protocol::error::Error;
use crate::protocol::words::push_field;

/// What `version` answers: the level of the protocol. Clients refuse a major of 0 or a suffix.
pub const PROTOCOL_VERSION: &str = "1.6.45";

#[inline]
pub fn push_line(out: &mut Vec<u8>, line: &str) {
    out.extend_from_slice(line.as_bytes());
    out.extend_from_slice(b"\r\n");
}

/// The line before a value.
#[inline(always)]
pub fn push_value_line(
    out: &mut Vec<u8>,
    protocol: Protocol,
    key: &[u8],
    flags: u32,
    len: usize,
    cas: Option<u64>,
) {
    out.extend_from_slice(b"VALUE ");
    out.extend_from_slice(key);
    if protocol != Protocol::Lite {
        push_field(out, flags.into());
    }
    if protocol != Protocol::Line {
        push_field(out, len as u64);
    }
    if let Some(cas) = cas {
        push_field(out, cas);
    }
    out.extend_from_slice(b"\r\n");
}

#[inline]
pub fn push_miss(out: &mut Vec<u8>, protocol: Protocol) {
    if protocol == Protocol::Lite {
        push_line(out, "KEY NOT FOUND");
    }
}

/// The end of a `get` whose last key was a miss.
#[inline]
pub fn end_of_get(protocol: Protocol, found_any: bool) -> &'static str {
    if protocol == Protocol::Line && !found_any { "NOT_FOUND" } else { "END" }
}

/// Whether the line dialect can send a value made of these pieces.
pub fn fits_on_a_line<'a>(pieces: impl Iterator<Item = &'a [u8]>) -> bool {
    let mut last = None;
    let mut pieces = pieces.inspect(|piece| last = piece.last().copied());
    pieces.all(|piece| memchr::memchr(b'\n', piece).is_none()) && last != Some(b'\r')
}

pub fn refusal(protocol: Protocol, refusal: Refusal) -> &'static str {
    match refusal {
        Refusal::Exists => "EXISTS",
        Refusal::NotFound => "NOT_FOUND",
        Refusal::NotNumeric => Error::NotNumeric.line(),
        _ if protocol == Protocol::Lite => "NOT-STORED",
        Refusal::NotStored => "NOT_STORED",
        Refusal::TooLarge => Error::TooLarge.line(),
        Refusal::OutOfMemory => Error::NoMemoryToStore.line(),
    }
}

/// The forms of the storage commands, for `help`.
pub fn storage_help(protocol: Protocol) -> &'static str {
    match protocol {
        Protocol::Line => {
            "set|add|replace|append|prepend KEY FLAGS EXPTIME [noreply], then the value\n\
             cas KEY FLAGS EXPTIME TOKEN [noreply], then the value"
        }
        Protocol::Lite => {
            "set|add|replace|append|prepend KEY BYTES [noreply], then the value\n\
             cas KEY BYTES TOKEN [noreply], then the value"
        }
        _ => {
            "set|add|replace KEY FLAGS EXPTIME BYTES [noreply], then the value\n\
             append|prepend KEY [FLAGS EXPTIME] BYTES [noreply], then the value\n\
             cas KEY FLAGS EXPTIME BYTES TOKEN [noreply], then the value"
        }
    }
}
