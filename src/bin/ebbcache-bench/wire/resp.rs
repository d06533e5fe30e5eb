//! Gets and sets in RESP 2, the protocol of Redis and Valkey.

use ebbcache::internal::unsigned;

use super::{Answer, Parsed};
use crate::content::{push_key, value_len};
use crate::request::{MOST_VALUE_BYTES, Operation, Request};

/// In memcached, a larger exptime is a date.
const MOST_RELATIVE_EXPTIME: u32 = 30 * 24 * 3600;
const MOST_LINE_BYTES: usize = 64 * 1024;

fn push_length(out: &mut Vec<u8>, mark: u8, len: usize) {
    out.push(mark);
    out.extend_from_slice(itoa::Buffer::new().format(len).as_bytes());
    out.extend_from_slice(b"\r\n");
}

fn push_key_argument(out: &mut Vec<u8>, request: &Request) {
    push_length(out, b'$', request.key_len.into());
    push_key(out, request);
    out.extend_from_slice(b"\r\n");
}

/// A whole get, or a set up to its value.
pub fn push_head(out: &mut Vec<u8>, requests: &[Request]) {
    let request = &requests[0];
    match (request.operation, requests.len(), request.exptime) {
        (Operation::Get, 1, _) => out.extend_from_slice(b"*2\r\n$3\r\nGET\r\n"),
        (Operation::Get, keys, _) => {
            push_length(out, b'*', 1 + keys);
            out.extend_from_slice(b"$4\r\nMGET\r\n");
        }
        (_, _, 0) => out.extend_from_slice(b"*3\r\n$3\r\nSET\r\n"),
        _ => out.extend_from_slice(b"*5\r\n$3\r\nSET\r\n"),
    }
    requests.iter().for_each(|request| push_key_argument(out, request));
    if request.operation != Operation::Get {
        push_length(out, b'$', value_len(request));
    }
}

/// What follows a set's value.
pub fn push_tail(out: &mut Vec<u8>, request: &Request) {
    out.extend_from_slice(b"\r\n");
    match request.exptime {
        0 => return,
        1..=MOST_RELATIVE_EXPTIME => out.extend_from_slice(b"$2\r\nEX\r\n"),
        _ => out.extend_from_slice(b"$4\r\nEXAT\r\n"),
    }
    let mut digits = itoa::Buffer::new();
    let digits = digits.format(request.exptime).as_bytes();
    push_length(out, b'$', digits.len());
    out.extend_from_slice(digits);
    out.extend_from_slice(b"\r\n");
}

#[inline]
pub fn parse(input: &[u8]) -> Parsed<'_> {
    if input.first().is_some_and(|mark| !b"$*+-:".contains(mark)) {
        return Err("something other than RESP");
    }
    let Some(line_feed) = input.iter().position(|&byte| byte == b'\n') else {
        return if input.len() > MOST_LINE_BYTES { Err("a line without an end") } else { Ok(None) };
    };
    let line = input[..line_feed].strip_suffix(b"\r").ok_or("something other than RESP")?;
    let answer = match line {
        b"+OK" => Answer::Done,
        b"$-1" => Answer::Miss,
        [b'*', digits @ ..] => Answer::ListOf(unsigned(digits).ok_or("a bad length")?),
        [b'$', digits @ ..] => {
            let len = unsigned::<usize>(digits).filter(|&len| len <= MOST_VALUE_BYTES as usize);
            let end = line_feed + 1 + len.ok_or("a bad length")?;
            return match input.get(end..end + 2) {
                None => Ok(None),
                Some(b"\r\n") => Ok(Some((Answer::Hit(&input[line_feed + 1..end]), end + 2))),
                Some(_) => Err("a value that does not end where its length says"),
            };
        }
        _ => Answer::Other(line),
    };
    Ok(Some((answer, line_feed + 1)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_is_taken_only_when_it_is_whole() {
        for (reply, answer) in [
            (&b"$4\r\na\r\nb\r\n"[..], Answer::Hit(b"a\r\nb")),
            (b"$0\r\n\r\n", Answer::Hit(b"")),
            (b"$-1\r\n", Answer::Miss),
            (b"*12\r\n", Answer::ListOf(12)),
            (b"+OK\r\n", Answer::Done),
            (b"-OOM full\r\n", Answer::Other(b"-OOM full")),
        ] {
            assert!((0..reply.len()).all(|len| parse(&reply[..len]) == Ok(None)), "{answer:?}");
            assert_eq!(parse(&[reply, b"+OK"].concat()), Ok(Some((answer, reply.len()))));
        }
    }

    #[test]
    fn what_is_not_resp_is_refused() {
        let endless = "+".repeat(MOST_LINE_BYTES + 1);
        let bad =
            "E|$\r\n|$-2\r\n|*-1\r\n|$1\r\nabc|$1073741825\r\n|$18446744073709551615\r\n|+OK\n";
        for reply in bad.split('|').chain([&*endless]) {
            assert!(parse(reply.as_bytes()).is_err(), "{reply:?}");
        }
    }
}
