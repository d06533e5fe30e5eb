//! A parser's state as it passes to another server. docs/formats.md has the bytes.

use super::dialect::Protocol;
use super::request::GetForm;
use super::state::{BodyEnd, Parser, State};
use crate::common::fields::{Fields, PushField};

/// Each has its position as its number in the format.
const PROTOCOLS: [Protocol; 5] =
    [Protocol::Auto, Protocol::Text, Protocol::Binary, Protocol::Line, Protocol::Lite];
const BODY_ENDS: [BodyEnd; 4] =
    [BodyEnd::Nothing, BodyEnd::CrLf, BodyEnd::CrLfOrLf, BodyEnd::SpacesFirst];

fn number_of<T: PartialEq>(wanted: T, all: &[T]) -> u8 {
    all.iter().position(|it| *it == wanted).expect("all are listed") as u8
}

impl Parser {
    /// A request that has not begun to run passes whole with the input, and is parsed anew.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let none = GetForm::default();
        let (state, left, end, form) = match self.state {
            State::Start => (0, 0, 0, none),
            State::Request | State::Diverted => (1, 0, 0, none),
            State::Line { .. } | State::Body { .. } | State::ValueLine { .. } => (1, 0, 0, none),
            State::Keys { left, end, form } => (2, left, end, form),
            State::OpenKeys { form } => (3, 0, 0, form),
            State::Discard { left, end } => (4, left, number_of(end, &BODY_ENDS), none),
            State::DiscardLine => (5, 0, 0, none),
            State::Closed => (6, 0, 0, none),
        };
        let kind_of_get = u8::from(form.with_cas) | u8::from(form.touches) << 1;
        out.extend([number_of(self.protocol, &PROTOCOLS), state, end, kind_of_get]);
        out.push_u32(left);
        out.push_u64(form.exptime as u64);
    }

    /// `input_bytes` is how much input the parser will be given at first.
    pub fn decode(fields: &mut Fields, input_bytes: usize) -> Option<Parser> {
        let [protocol, state, end, kind_of_get] = *fields.take(4)? else { return None };
        let (left, exptime) = (fields.u32()?, fields.u64()? as i64);
        let form =
            GetForm { with_cas: kind_of_get & 1 != 0, touches: kind_of_get & 2 != 0, exptime };
        let state = match state {
            0 => State::Start,
            1 => State::Request,
            2 if left as usize + usize::from(end) <= input_bytes => State::Keys { left, end, form },
            3 => State::OpenKeys { form },
            4 => State::Discard { left, end: *BODY_ENDS.get(usize::from(end))? },
            5 => State::DiscardLine,
            6 => State::Closed,
            _ => return None,
        };
        Some(Parser { protocol: *PROTOCOLS.get(usize::from(protocol))?, state })
    }

    /// Whether it has seen no input.
    pub fn is_new(&self) -> bool {
        self.state == State::Start
    }
}
