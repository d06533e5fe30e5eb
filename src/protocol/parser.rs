//! The state machine that cuts a connection's input into requests.

use memchr::memchr;

use super::request::{Error, GetForm, Request};
use super::words::{Words, find};
use super::{Protocol, binary};
use crate::limits::{JUNK_LINE_BYTES, MAX_LINE_BYTES};

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";

#[derive(Clone, Copy)]
pub struct Limits {
    /// A longer value is discarded as it arrives.
    pub value_bytes: usize,
    /// For a `get` line; other lines have a lower one.
    pub line_bytes: usize,
}

/// What the parser lacks to go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// This much input in all, counted from the start of the request.
    Bytes(usize),
    /// An unknown amount.
    More,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum State {
    /// Nothing is known about the connection yet.
    Start,
    Request,
    /// The first `scanned` bytes hold no line end.
    Line {
        scanned: u32,
    },
    /// The request is whole once the input has `total` bytes.
    Body {
        total: u32,
    },
    /// The line dialect's value has no line end within the request's first `scanned` bytes.
    ValueLine {
        scanned: u32,
    },
    /// `left` bytes of a checked `get` line remain, before a line end of `end` bytes.
    Keys {
        left: u32,
        end: u8,
        form: GetForm,
    },
    /// `left` bytes of a refused body remain, and then what ends it.
    Discard {
        left: u32,
        end: BodyEnd,
    },
    DiscardLine,
    Closed,
}

/// What must follow a counted body.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum BodyEnd {
    Nothing,
    CrLf,
    /// For a client whose command line ended in a bare LF.
    CrLfOrLf,
    /// The same, after any spaces.
    SpacesFirst,
}

/// A request and the bytes that it took, or none if more input is needed.
pub(super) type Parsed<'a> = Option<(Request<'a>, usize)>;

/// A command line, and the input that starts with it.
#[derive(Clone, Copy)]
pub(super) struct Line<'a> {
    /// Without the line end.
    pub text: &'a [u8],
    /// With the line end.
    pub len: usize,
    pub input: &'a [u8],
    pub at_end: bool,
}

/// It is small and `Copy`, so a caller that looks ahead can go back to an earlier one.
#[derive(Clone, Copy)]
pub struct Parser {
    pub(super) protocol: Protocol,
    pub(super) state: State,
}

impl Parser {
    pub fn new(protocol: Protocol) -> Parser {
        Parser { protocol, state: State::Start }
    }

    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    pub fn need(&self) -> Need {
        match self.state {
            State::Body { total } => Need::Bytes(total as usize),
            _ => Need::More,
        }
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

    #[inline(never)]
    fn resume<'a>(&mut self, input: &'a [u8], at_end: bool, limits: &Limits) -> Parsed<'a> {
        match self.state {
            State::Start => self.start(input, at_end),
            State::Body { total } if input.len() < total as usize && !at_end => None,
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
        if end >= MAX_LINE_BYTES.min(limits.line_bytes)
            && (end >= limits.line_bytes || !starts_a_get(input))
        {
            return Some(self.close_with(Error::LineTooLong.into(), input));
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

    /// Gives one last request. The bytes after it are left, so that the next call says to close.
    pub(super) fn close_with<'a>(
        &mut self,
        request: Request<'a>,
        input: &[u8],
    ) -> (Request<'a>, usize) {
        self.state = State::Closed;
        (request, input.len() - 1)
    }

    /// `input` starts with the `left` bytes of keys. If they end in spaces, the last key is empty.
    #[inline(always)]
    pub(super) fn next_key<'a>(
        &mut self,
        input: &'a [u8],
        left: usize,
        end: u8,
        form: GetForm,
    ) -> (Request<'a>, usize) {
        let mut words = Words(&input[..left]);
        if left > MAX_LINE_BYTES && input.starts_with(&[b' '; 256]) {
            // A huge run of spaces is skipped in steps too.
            self.state = State::Keys { left: left as u32 - 256, end, form };
            return (Request::Nothing, 256);
        }
        let key = words.key().unwrap_or_default();
        let is_last = words.0.is_empty();
        self.state = match is_last {
            true => State::Request,
            false => State::Keys { left: words.0.len() as u32, end, form },
        };
        let len = left - words.0.len() + if is_last { end.into() } else { 0 };
        (Request::Get { key, form, is_last }, len)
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
            _ => State::Discard { left: (left - len) as u32, end },
        };
        Some((Request::Nothing, len))
    }
}

fn starts_a_get(input: &[u8]) -> bool {
    let starts_with =
        |word: &[u8]| input.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word));
    [&b"get "[..], b"gets ", b"gat ", b"gats "].into_iter().any(starts_with)
}
