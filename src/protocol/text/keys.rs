//! The keys of a `get` line, each a request of its own.

use memchr::{memchr2, memrchr};

use crate::limits::{MAX_KEY_BYTES, MAX_LINE_BYTES};
use crate::protocol::error::Error;
use crate::protocol::request::{GetForm, Request};
use crate::protocol::state::{Line, Parsed, Parser, State};
use crate::protocol::words::{self, Words};

impl Parser {
    /// `keys` is the rest of the line.
    #[inline(always)]
    pub(super) fn get<'a>(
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

    pub(super) fn get_and_touch<'a>(
        &mut self,
        line: Line<'a>,
        mut words: Words<'a>,
        with_cas: bool,
    ) -> Parsed<'a> {
        let exptime = words.next().filter(|_| !words.0.is_empty()).map(words::exptime);
        match exptime {
            Some(Some(exptime)) => {
                Some(self.get(line, words, GetForm { with_cas, touches: true, exptime }))
            }
            Some(None) if words.next().is_some() => self.whole_line(line, Error::BadExptime.into()),
            _ => self.whole_line(line, Error::BadFormat.into()),
        }
    }

    /// `input` starts with the `left` bytes of keys. If they end in spaces, the last key is empty.
    #[inline(always)]
    pub(in crate::protocol) fn next_key<'a>(
        &mut self,
        input: &'a [u8],
        left: usize,
        end: u8,
        form: GetForm,
    ) -> (Request<'a>, usize) {
        let mut words = Words(&input[..left]);
        let key = words.key().unwrap_or_default();
        let is_last = words.0.is_empty();
        self.state = match is_last {
            true => State::Request,
            false => State::Keys { left: words.0.len() as u32, end, form },
        };
        let len = left - words.0.len() + if is_last { end.into() } else { 0 };
        (Request::Get { key, form, is_last }, len)
    }

    /// Starts on a line of at least [`MAX_LINE_BYTES`], or gives none if it is no `get`.
    #[cold]
    pub(in crate::protocol) fn open_get<'a>(&mut self, input: &[u8]) -> Parsed<'a> {
        let mut words = Words(Some(&input[..MAX_LINE_BYTES]).filter(|line| starts_a_get(line))?);
        let command = words.next()?;
        // A browser's `GET` of a long URL.
        if command == b"GET" && words.clone().next()?.len() > MAX_KEY_BYTES {
            return None;
        }
        let touches = command[1].eq_ignore_ascii_case(&b'a');
        let exptime = if touches { words.next().and_then(words::exptime) } else { Some(0) };
        let Some(exptime) = exptime.filter(|_| !words.0.is_empty()) else {
            return self.refuse_rest_of_line(Error::BadExptime);
        };
        let form = GetForm { with_cas: command.len() == 4, touches, exptime };
        self.state = State::OpenKeys { form };
        Some((Request::Nothing, MAX_LINE_BYTES - words.0.len()))
    }

    /// `input` starts with a space. One is always left, so that the end of input is noticed.
    pub(in crate::protocol) fn next_open_key<'a>(
        &mut self,
        input: &'a [u8],
        form: GetForm,
        at_end: bool,
    ) -> Parsed<'a> {
        // A space, the longest key, and a line end.
        let window = &input[..input.len().min(1 + MAX_KEY_BYTES + 2)];
        if let spaces @ 2.. = window.iter().take_while(|&&byte| byte == b' ').count() {
            return Some((Request::Nothing, spaces - 1));
        }
        let (end, is_last) = match memchr2(b' ', b'\n', &window[1..]).map(|at| 1 + at) {
            Some(end) => (end, window[end] == b'\n'),
            None if window.len() > 1 + MAX_KEY_BYTES + 1 => (window.len(), false),
            None if !at_end => return None,
            None if form.touches => {
                return Some(self.close_with(Error::MissingLineEnd.into(), input));
            }
            None => (window.len(), true),
        };
        let key = &window[1..end];
        let key = key.strip_suffix(b"\r").filter(|_| is_last).unwrap_or(key);
        if key.len() > MAX_KEY_BYTES {
            return self.refuse_rest_of_line(Error::BadFormat);
        }
        if is_last {
            self.state = State::Request;
        }
        Some((Request::Get { key, form, is_last }, input.len().min(end + usize::from(is_last))))
    }

    fn refuse_rest_of_line<'a>(&mut self, error: Error) -> Parsed<'a> {
        self.state = State::DiscardLine;
        Some((error.into(), 0))
    }
}

pub(in crate::protocol) fn starts_a_get(input: &[u8]) -> bool {
    let starts_with =
        |word: &[u8]| input.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word));
    [&b"get "[..], b"gets ", b"gat ", b"gats "].into_iter().any(starts_with)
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
