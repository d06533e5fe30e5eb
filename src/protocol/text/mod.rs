//! The text protocol: the command word of a line, and the commands that have no data block.

mod keys;
pub mod reply;
mod storage;

pub(super) use keys::starts_a_get;

use super::admin;
use super::error::Error;
use super::meta::{self, Verb};
use super::request::{GetForm, Request};
use super::state::{Limits, Line, Parsed, Parser};
use super::words::{self, Words};
use crate::common::operation::Mode;
use crate::limits::MAX_KEY_BYTES;

const LONGEST_COMMAND: usize = 16;
/// memcached calls a shorter line, with its line end, badly formed instead of unknown.
const SHORTEST_LINE_BYTES: usize = 4;

impl Parser {
    #[inline(always)]
    pub(super) fn parse_command<'a>(&mut self, line: Line<'a>, limits: &Limits) -> Parsed<'a> {
        match line.text {
            [b'g', b'e', b't', b' ', keys @ ..] => {
                Some(self.get(line, Words(keys), GetForm::default()))
            }
            [b's', b'e', b't', b' ', rest @ ..] => {
                self.storage(line, Words(rest), Mode::Set, false, limits)
            }
            _ => self.other_command(line, limits),
        }
    }

    #[inline(never)]
    fn other_command<'a>(&mut self, line: Line<'a>, limits: &Limits) -> Parsed<'a> {
        let mut words = Words(line.text);
        let typed = words.next().unwrap_or_default();
        let mut lowered = [0; LONGEST_COMMAND];
        let word = lowered.get_mut(..typed.len()).unwrap_or_default();
        word.iter_mut().zip(typed).for_each(|(lower, byte)| *lower = byte.to_ascii_lowercase());
        // A web page can make a browser send a request here, whose body must not run.
        let is_http = move || words.final_word().starts_with(b"HTTP/");
        if word != typed && is_http() {
            return Some(self.close_with(Request::Close, line.input));
        }
        let get = |with_cas| GetForm { with_cas, ..GetForm::default() };
        // memcached takes only its rarer commands with a space in front.
        let request = match if line.text.starts_with(b" ") { &[] } else { &*word } {
            b"get" => return Some(self.get(line, words, get(false))),
            b"gets" => return Some(self.get(line, words, get(true))),
            b"gat" => return self.get_and_touch(line, words, false),
            b"gats" => return self.get_and_touch(line, words, true),
            b"set" => return self.storage(line, words, Mode::Set, false, limits),
            b"cas" => return self.storage(line, words, Mode::Set, true, limits),
            b"add" => return self.storage(line, words, Mode::Add, false, limits),
            b"replace" => return self.storage(line, words, Mode::Replace, false, limits),
            b"append" => return self.storage(line, words, Mode::Append, false, limits),
            b"prepend" => return self.storage(line, words, Mode::Prepend, false, limits),
            b"ms" => return self.meta_set(line, words, limits),
            b"mg" => meta(Verb::Get, words),
            b"md" => meta(Verb::Delete, words),
            b"ma" => meta(Verb::Count, words),
            b"me" => meta(Verb::Debug, words),
            b"delete" => delete(words),
            b"incr" => count(words, false),
            b"decr" => count(words, true),
            b"touch" => touch(words),
            b"quit" | b"end" => Request::Close,
            _ => match admin::parse(word, words) {
                Some((Ok(command), noreply)) => Request::Admin { command, noreply },
                Some((Err(error), noreply)) => Request::Invalid { error, noreply },
                None if is_http() => return Some(self.close_with(Request::Close, line.input)),
                None if line.len < SHORTEST_LINE_BYTES => Error::BadFormat.into(),
                None => Request::Invalid {
                    error: Error::UnknownCommand,
                    noreply: words.ends_in_noreply(),
                },
            },
        };
        self.whole_line(line, request)
    }
}

fn meta(verb: Verb, mut words: Words) -> Request {
    match words.key() {
        Some(key) => Request::Meta(meta::Request { verb, key, flags: words, value: None }),
        None => Error::BadFormat.into(),
    }
}

/// For `COMMAND KEY ARGUMENT [noreply]`.
fn with_argument<'a>(
    mut words: Words<'a>,
    build: impl FnOnce(&'a [u8], &[u8], bool) -> Result<Request<'a>, Error>,
) -> Request<'a> {
    let noreply = words.ends_in_noreply();
    match (words.key(), words.next()) {
        (Some(key), Some(argument)) if key.len() <= MAX_KEY_BYTES => build(key, argument, noreply)
            .unwrap_or_else(|error| Request::Invalid { error, noreply }),
        (_, argument) => {
            Request::Invalid { error: Error::BadFormat, noreply: noreply && argument.is_some() }
        }
    }
}

fn count(words: Words, decrements: bool) -> Request {
    with_argument(words, |key, delta, noreply| {
        let delta = Words(delta).number().ok_or(Error::BadDelta)?;
        Ok(Request::Count { key, delta, decrements, noreply })
    })
}

fn touch(words: Words) -> Request {
    with_argument(words, |key, exptime, noreply| {
        Ok(Request::Touch {
            key,
            exptime: words::exptime(exptime).ok_or(Error::BadExptime)?,
            noreply,
        })
    })
}

fn is_number(word: &[u8]) -> bool {
    let digits = word.strip_prefix(b"-").or(word.strip_prefix(b"+")).unwrap_or(word);
    digits.first().is_some_and(u8::is_ascii_digit)
        && digits.iter().all(|byte| byte.is_ascii_digit() || *byte == b'.')
}

fn delete(mut words: Words) -> Request {
    let noreply = words.ends_in_noreply();
    let error = match (words.key(), words.next(), words.next(), words.next()) {
        (Some(key), ..) if key.len() > MAX_KEY_BYTES => Error::BadFormat,
        (Some(key), None | Some(b"noreply"), None, _) => return Request::Delete { key, noreply },
        // Old clients send a delay, which memcached ignores.
        (Some(key), Some(delay), None | Some(b"noreply"), None) if is_number(delay) => {
            return Request::Delete { key, noreply };
        }
        (Some(_), ..) => Error::DeleteUsage,
        (None, ..) => Error::BadFormat,
    };
    Request::Invalid { error, noreply }
}
