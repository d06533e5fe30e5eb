//! The state machine that cuts a connection's input into requests.

use memchr::memchr;

use super::binary;
use super::dialect::Protocol;
use super::error::Error;
use super::request::Request;
use super::state::{BodyEnd, Limits, Line, Parsed, Parser, State};
use super::text::starts_a_get;
use super::words::find;
use crate::limits::JUNK_LINE_BYTES;

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

impl Parser {
    pub fn is_between_requests(&self) -> bool {
        matches!(self.state, State::Start | State::Request)
    }

    /// Whether the unfinished request at the start of `input` is too long to be a command.
    pub fn is_in_junk(&self, input: &[u8]) -> bool {
        matches!(self.state, State::Line { .. })
            && input.len() > JUNK_LINE_BYTES
            && !starts_a_get(input)
    }

    /// Parses the request at the start of `input`. The next call's input must start after the
    /// bytes that it took. `at_end` says that no more will come.
    #[inline(always)]
    pub fn parse<'a>(&mut self, input: &'a [u8], at_end: bool, limits: &Limits) -> Parsed<'a> {
        if input.is_empty() {
            return None;
        }
        match self.state {
            State::Request if self.protocol == Protocol::Binary => self.parse_binary(input, limits),
            State::Request => self.parse_line(input, 0, at_end, limits),
            State::Keys { left, end, form } => Some(self.next_key(input, left as usize, end, form)),
            _ => self.resume(input, at_end, limits),
        }
    }

    /// Parses a [`Request::LargeValue`]'s head, and what has followed the diverted bytes so far.
    pub fn parse_rest<'a>(
        &mut self,
        request: &'a [u8],
        at_end: bool,
        limits: &Limits,
    ) -> Parsed<'a> {
        self.state = State::Request;
        self.parse(request, at_end, limits)
    }

    #[inline(never)]
    fn resume<'a>(&mut self, input: &'a [u8], at_end: bool, limits: &Limits) -> Parsed<'a> {
        match self.state {
            State::Start => self.start(input, at_end),
            State::Body { total } if input.len() < total as usize && !at_end => None,
            State::OpenKeys { form } => self.next_open_key(input, form, at_end),
            State::Diverted => None,
            State::Discard { left, end } => self.discard(input, left as usize, end),
            State::DiscardLine => {
                let end = memchr(b'\n', input).inspect(|_| self.state = State::Request);
                Some((Request::Nothing, end.map_or(input.len(), |end| end + 1)))
            }
            State::Closed => Some((Request::Close, input.len())),
            _ if self.protocol == Protocol::Binary => self.parse_binary(input, limits),
            state => {
                let scanned =
                    if let State::Line { scanned } = state { scanned as usize } else { 0 };
                self.parse_line(input, scanned, at_end, limits)
            }
        }
    }

    fn start<'a>(&mut self, input: &[u8], at_end: bool) -> Parsed<'a> {
        if self.protocol == Protocol::Auto {
            let is_binary = input[0] == binary::REQUEST_MAGIC;
            self.protocol = if is_binary { Protocol::Binary } else { Protocol::Text };
        }
        let is_text = self.protocol != Protocol::Binary;
        if is_text
            && !at_end
            && input.len() < BYTE_ORDER_MARK.len()
            && BYTE_ORDER_MARK.starts_with(input)
        {
            return None;
        }
        self.state = State::Request;
        let has_mark = is_text && input.starts_with(BYTE_ORDER_MARK);
        Some((Request::Nothing, if has_mark { BYTE_ORDER_MARK.len() } else { 0 }))
    }

    #[inline(always)]
    fn parse_line<'a>(
        &mut self,
        input: &'a [u8],
        scanned: usize,
        at_end: bool,
        limits: &Limits,
    ) -> Parsed<'a> {
        let line_feed = find(b'\n', &input[scanned..]).map(|at| scanned + at);
        let end = line_feed.unwrap_or(input.len());
        if end >= limits.line_bytes {
            let get = (!limits.is_before_login()).then(|| self.open_get(input)).flatten();
            return get.or_else(|| Some(self.close_with(Error::LineTooLong.into(), input)));
        }
        let text = input[..end].strip_suffix(b"\r").unwrap_or(&input[..end]);
        if line_feed.is_none() {
            return self.unfinished_line(Line { text, len: end, input, at_end }, limits);
        }
        self.parse_command(Line { text, len: end + 1, input, at_end }, limits)
    }

    #[cold]
    fn unfinished_line<'a>(&mut self, line: Line<'a>, limits: &Limits) -> Parsed<'a> {
        if !line.at_end {
            self.state = State::Line { scanned: line.len as u32 };
            return None;
        }
        if line.text.trim_ascii().is_empty() {
            return Some(self.close_with(Request::Nothing, line.input));
        }
        let harmless = self.parse_command(line, limits).filter(|(request, _)| request.only_reads());
        harmless.or_else(|| Some(self.close_with(Error::MissingLineEnd.into(), line.input)))
    }

    fn discard<'a>(&mut self, input: &[u8], left: usize, end: BodyEnd) -> Parsed<'a> {
        let len = match (left, end, input) {
            (1.., _, _) => left.min(input.len()),
            (_, BodyEnd::Nothing, _) => 0,
            (_, BodyEnd::SpacesFirst, [b' ', ..]) => return Some((Request::Nothing, 1)),
            (_, BodyEnd::CrLfOrLf | BodyEnd::SpacesFirst, [b'\n', ..]) => 1,
            (_, _, [_, _, ..]) => 2,
            _ => return None,
        };
        self.state = match left {
            0 => State::Request,
            _ if left == len && end == BodyEnd::Nothing => State::Request,
            _ => State::Discard { left: (left - len) as u32, end },
        };
        Some((Request::Nothing, len))
    }
}
