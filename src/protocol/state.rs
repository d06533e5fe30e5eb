//! Where the parser stands between two calls.

use super::dialect::Protocol;
use super::request::{GetForm, Request};
use crate::limits::{ITEM_LIMIT_RANGE, LARGE_VALUE_BYTES, MAX_LINE_BYTES, MAX_LOGIN_REQUEST_BYTES};

#[derive(Clone, Copy)]
pub struct Limits {
    /// A longer value is discarded as it arrives.
    pub(super) value_bytes: usize,
    pub(super) line_bytes: usize,
    /// How much of the value was taken out of the input.
    pub(super) diverted_bytes: usize,
    /// From this size on, a value is a [`Request::LargeValue`].
    pub(super) large_value_bytes: usize,
}

impl Limits {
    pub const BEFORE_LOGIN: Limits = Limits {
        line_bytes: MAX_LOGIN_REQUEST_BYTES / 2,
        ..Limits::new(MAX_LOGIN_REQUEST_BYTES / 2)
    };

    pub const fn new(value_bytes: usize) -> Limits {
        Limits {
            value_bytes,
            line_bytes: MAX_LINE_BYTES,
            diverted_bytes: 0,
            large_value_bytes: LARGE_VALUE_BYTES,
        }
    }

    /// For the rest of a request whose value has lost its first `diverted_bytes`.
    pub fn after_diverting(self, diverted_bytes: usize) -> Limits {
        Limits { diverted_bytes, large_value_bytes: usize::MAX, ..self }
    }

    pub fn value_bytes(&self) -> usize {
        self.value_bytes
    }

    pub(super) fn is_before_login(&self) -> bool {
        self.line_bytes < MAX_LINE_BYTES
    }

    #[inline]
    pub(super) fn diverts(&self, value_len: usize) -> bool {
        value_len >= self.large_value_bytes
    }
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
    /// The keys of a `get` line too long to wait for run as they arrive.
    OpenKeys {
        form: GetForm,
    },
    /// The input is a large value, which is not the parser's.
    Diverted,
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

    /// Whether it has met input after which the connection must close.
    pub fn has_failed(&self) -> bool {
        matches!(self.state, State::Closed)
    }

    /// Whether what is left of a refused request is being skipped.
    #[inline]
    pub fn is_discarding(&self) -> bool {
        matches!(self.state, State::Discard { .. } | State::DiscardLine)
    }

    /// Whether that is too much to have been sent along with its start.
    #[inline]
    pub fn has_much_to_discard(&self) -> bool {
        matches!(self.state, State::Discard { left, .. } if left as usize > *ITEM_LIMIT_RANGE.start() / 2)
    }

    #[inline]
    pub(super) fn whole_line<'a>(&mut self, line: Line, request: Request<'a>) -> Parsed<'a> {
        self.state = State::Request;
        Some((request, line.len))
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

    /// Hands over the value at `start`.
    #[cold]
    pub(super) fn divert<'a>(
        &mut self,
        input: &'a [u8],
        start: usize,
        len: Option<usize>,
    ) -> Parsed<'a> {
        self.state = State::Diverted;
        Some((Request::LargeValue { head: &input[..start], len }, start))
    }
}
