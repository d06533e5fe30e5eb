//! The commands that carry a value, in each dialect's framing.

use memchr::memchr;

use crate::common::operation::Mode;
use crate::limits::MAX_KEY_BYTES;
use crate::protocol::dialect::Protocol;
use crate::protocol::error::Error;
use crate::protocol::meta;
use crate::protocol::request::{Request, Storage};
use crate::protocol::state::{BodyEnd, Limits, Line, Parsed, Parser, State};
use crate::protocol::words::{self, Words, unsigned};

/// memcached takes a larger count as a mistake, and does not wait for such a body.
const MAX_BYTE_COUNT: usize = i32::MAX as usize - 2;
/// The spaces that the lite dialect allows after a value.
const MAX_SPACES_AFTER_VALUE: usize = 64;

fn byte_count(word: Option<&[u8]>) -> Option<usize> {
    word.and_then(unsigned).filter(|&len| len <= MAX_BYTE_COUNT)
}

/// memcached reads flags and exptime with `strtol`, which takes a plus sign.
fn without_plus(word: &[u8]) -> &[u8] {
    word.strip_prefix(b"+").unwrap_or(word)
}

impl Parser {
    #[inline]
    pub(super) fn storage<'a>(
        &mut self,
        line: Line<'a>,
        mut words: Words<'a>,
        mode: Mode,
        has_cas: bool,
        limits: &Limits,
    ) -> Parsed<'a> {
        let noreply = words.ends_in_noreply();
        let key = words.key().unwrap_or_default();
        let is_short = match self.protocol {
            Protocol::Lite => true,
            Protocol::Line => false,
            _ => {
                matches!(mode, Mode::Append | Mode::Prepend)
                    && words.count() == 1 + usize::from(noreply)
            }
        };
        let zero = Some(&b"0"[..]);
        let (flags, exptime) = if is_short { (zero, zero) } else { (words.next(), words.next()) };
        // A login ignores them.
        let (flags, exptime) = match limits.is_before_login() {
            true => (flags.and(zero), exptime.and(zero)),
            false => (flags, exptime),
        };
        let len = match self.protocol {
            Protocol::Line => None,
            _ => match byte_count(words.next()) {
                None => return self.whole_line(line, Error::BadFormat.into()),
                len => len,
            },
        };
        let storage = (|| {
            let flags = unsigned(without_plus(flags?))?;
            let exptime = words::exptime(without_plus(exptime?))?;
            let if_cas = if has_cas { Some(words.number()?) } else { None };
            let storage = Storage { mode, key, value: None, flags, exptime, if_cas, noreply };
            (key.len() <= MAX_KEY_BYTES).then_some(storage)
        })();
        // A stray word in a dialect is most likely the classic form, whose numbers mean other things.
        let is_dialect = matches!(self.protocol, Protocol::Line | Protocol::Lite);
        let storage = storage.filter(|_| !is_dialect || words.count() == usize::from(noreply));
        let Some(len) = len else { return self.value_line(line, storage, noreply, limits) };
        let Some(storage) = storage else {
            return self.refuse_body(
                line,
                len,
                Request::Invalid { error: Error::BadFormat, noreply },
            );
        };
        self.body(line, len, noreply, limits, |value| {
            Request::Storage(Storage { value, ..storage })
        })
    }

    pub(super) fn meta_set<'a>(
        &mut self,
        line: Line<'a>,
        mut words: Words<'a>,
        limits: &Limits,
    ) -> Parsed<'a> {
        let (Some(key), Some(len)) = (words.key(), byte_count(words.next())) else {
            return self.whole_line(line, Error::BadFormat.into());
        };
        let request = |value| {
            Request::Meta(meta::Request { verb: meta::Verb::Set, key, flags: words, value })
        };
        self.body(line, len, false, limits, request)
    }

    #[inline]
    fn body_end(&self, line: Line) -> BodyEnd {
        match self.protocol {
            Protocol::Lite => BodyEnd::SpacesFirst,
            _ if line.len - line.text.len() == 2 => BodyEnd::CrLf,
            _ => BodyEnd::CrLfOrLf,
        }
    }

    fn refuse_body<'a>(&mut self, line: Line, len: usize, request: Request<'a>) -> Parsed<'a> {
        self.state = State::Discard { left: len as u32, end: self.body_end(line) };
        Some((request, line.len))
    }

    #[inline]
    fn body<'a>(
        &mut self,
        line: Line<'a>,
        len: usize,
        noreply: bool,
        limits: &Limits,
        request: impl FnOnce(Option<&'a [u8]>) -> Request<'a>,
    ) -> Parsed<'a> {
        if len > limits.value_bytes {
            return self.refuse_body(line, len - limits.diverted_bytes, request(None));
        }
        if limits.diverts(len) {
            return self.divert(line.input, line.len, Some(len));
        }
        let len = len - limits.diverted_bytes;
        let (value_end, end) = (line.len + len, self.body_end(line));
        let mut total = value_end;
        if end == BodyEnd::SpacesFirst {
            let after = line.input.iter().skip(total).take(MAX_SPACES_AFTER_VALUE);
            total += after.take_while(|&&byte| byte == b' ').count();
        }
        let (request, end_len) = match line.input.get(total..).unwrap_or_default() {
            [b'\r', b'\n', ..] => (request(Some(&line.input[line.len..value_end])), 2),
            [b'\n', ..] if end != BodyEnd::CrLf => {
                (request(Some(&line.input[line.len..value_end])), 1)
            }
            [_, _, ..] => (Request::Invalid { error: Error::BadChunk, noreply }, 2),
            _ if line.at_end => return Some(self.close_with(Error::BadChunk.into(), line.input)),
            part => {
                let missing = if end == BodyEnd::CrLf { 2 } else { part.len() + 1 };
                self.state = State::Body { total: (total + missing) as u32 };
                return None;
            }
        };
        self.state = State::Request;
        Some((request, total + end_len))
    }

    /// The line dialect's value. After a bad command it is skipped, lest it run as a command.
    fn value_line<'a>(
        &mut self,
        line: Line<'a>,
        storage: Option<Storage<'a>>,
        noreply: bool,
        limits: &Limits,
    ) -> Parsed<'a> {
        let scanned =
            if let State::ValueLine { scanned } = self.state { scanned as usize } else { line.len };
        self.state = State::DiscardLine;
        let Some(storage) = storage else {
            return Some((Request::Invalid { error: Error::UnknownCommand, noreply }, line.len));
        };
        let line_feed = memchr(b'\n', &line.input[scanned..]).map(|at| scanned + at);
        let value = &line.input[line.len..line_feed.unwrap_or(line.input.len())];
        if limits.diverted_bytes + value.len() > limits.value_bytes {
            return Some((Request::Storage(storage), line.len + value.len()));
        }
        if limits.diverts(value.len()) {
            return self.divert(line.input, line.len, None);
        }
        match line_feed {
            Some(line_feed) => {
                self.state = State::Request;
                let value = Some(value.strip_suffix(b"\r").unwrap_or(value));
                Some((Request::Storage(Storage { value, ..storage }), line_feed + 1))
            }
            None if line.at_end => Some(self.close_with(Error::BadChunk.into(), line.input)),
            None => {
                self.state = State::ValueLine { scanned: line.input.len() as u32 };
                None
            }
        }
    }
}
