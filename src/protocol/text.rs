//! Command lines: the command word, and the classic commands that have no data block.

use memchr::memrchr;

use super::parser::{Limits, Line, Parsed, Parser, State};
use super::request::{Error, GetForm, Request};
use super::words::{self, Words};
use super::{admin, meta};
use crate::limits::{MAX_KEY_BYTES, MAX_LINE_BYTES};
use crate::operation::Mode;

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
        let tail = Words(&words.0[words.0.len().saturating_sub(MAX_LINE_BYTES)..]);
        let is_http = || tail.final_word().starts_with(b"HTTP/");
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
            b"mg" => meta::parse(meta::Verb::Get, words),
            b"md" => meta::parse(meta::Verb::Delete, words),
            b"ma" => meta::parse(meta::Verb::Count, words),
            b"me" => meta::parse(meta::Verb::Debug, words),
            b"delete" => delete(words),
            b"incr" => count(words, false),
            b"decr" => count(words, true),
            b"touch" => touch(words),
            b"quit" | b"end" => Request::Close,
            _ => admin::parse(word, words).unwrap_or_else(|| match line.len {
                _ if is_http() => Request::Close,
                ..SHORTEST_LINE_BYTES => Error::BadFormat.into(),
                _ => Request::Invalid {
                    error: Error::UnknownCommand,
                    noreply: words.ends_in_noreply(),
                },
            }),
        };
        self.whole_line(line, request)
    }

    #[inline]
    pub(super) fn whole_line<'a>(&mut self, line: Line, request: Request<'a>) -> Parsed<'a> {
        self.state = State::Request;
        Some((request, line.len))
    }

    /// `keys` is the rest of the line.
    #[inline(always)]
    fn get<'a>(
        &mut self,
        line: Line<'a>,
        Words(keys): Words<'a>,
        form: GetForm,
    ) -> (Request<'a>, usize) {
        let start = line.text.len() - keys.len();
        // Spaces after the last key count as part of the line end, as far as that can hold.
        let spaces =
            keys.iter().rev().take(MAX_KEY_BYTES).take_while(|&&byte| byte == b' ').count();
        let keys = &keys[..keys.len() - spaces];
        if keys.is_empty() || has_overlong_key(keys) {
            self.state = State::Request;
            return (Error::BadFormat.into(), line.len);
        }
        let end = (line.len - start - keys.len()) as u8;
        let (request, len) = self.next_key(&line.input[start..], keys.len(), end, form);
        (request, start + len)
    }

    fn get_and_touch<'a>(
        &mut self,
        line: Line<'a>,
        mut words: Words<'a>,
        with_cas: bool,
    ) -> Parsed<'a> {
        // Only the keys may take up a long line.
        let start = &words.0[..words.0.len().min(MAX_LINE_BYTES)];
        let mut rest = Words(start);
        let exptime = rest.next().filter(|_| !rest.0.is_empty()).map(words::exptime);
        words.0 = &words.0[start.len() - rest.0.len()..];
        match exptime {
            Some(Some(exptime)) => {
                Some(self.get(line, words, GetForm { with_cas, touches: true, exptime }))
            }
            Some(None) if rest.next().is_some() => self.whole_line(line, Error::BadExptime.into()),
            _ => self.whole_line(line, Error::BadFormat.into()),
        }
    }
}

/// Jumps from space to space, as far as a key can reach, instead of reading every key.
#[inline]
fn has_overlong_key(mut keys: &[u8]) -> bool {
    while keys.len() > MAX_KEY_BYTES {
        match memrchr(b' ', &keys[..=MAX_KEY_BYTES]) {
            Some(space) => keys = &keys[space + 1..],
            None => return true,
        }
    }
    false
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

fn delete(mut words: Words) -> Request {
    let noreply = words.ends_in_noreply();
    let error = match (words.key(), words.next(), words.next(), words.next()) {
        (Some(key), ..) if key.len() > MAX_KEY_BYTES => Error::BadFormat,
        // Old clients send a zero where there once was a delay.
        (Some(key), None | Some(b"0" | b"noreply"), None, _)
        | (Some(key), Some(b"0"), Some(b"noreply"), None) => {
            return Request::Delete { key, noreply };
        }
        (Some(_), ..) => Error::DeleteUsage,
        (None, ..) => Error::BadFormat,
    };
    Request::Invalid { error, noreply }
}
