//! Cuts the binary protocol's input into requests.

use super::{Command, HEADER_BYTES, Header, REQUEST_MAGIC, Request, Sender, Status, opcode};
use crate::common::operation::Mode;
use crate::limits::{MAX_BINARY_BODY_BYTES, MAX_KEY_BYTES};
use crate::protocol::request;
use crate::protocol::state::{BodyEnd, Limits, Parsed, Parser, State};

/// The command, and whether it is quiet.
#[inline]
fn command(code: u8) -> (Command, bool) {
    use opcode::*;
    match code {
        GET | GETQ => (Command::Get { with_key: false }, code == GETQ),
        GETK | GETKQ => (Command::Get { with_key: true }, code == GETKQ),
        GAT | GATQ => (Command::GetAndTouch { with_key: false }, code == GATQ),
        GATK | GATKQ => (Command::GetAndTouch { with_key: true }, code == GATKQ),
        TOUCH => (Command::Touch, false),
        SET | SETQ => (Command::Store(Mode::Set), code == SETQ),
        ADD | ADDQ => (Command::Store(Mode::Add), code == ADDQ),
        REPLACE | REPLACEQ => (Command::Store(Mode::Replace), code == REPLACEQ),
        APPEND | APPENDQ => (Command::Store(Mode::Append), code == APPENDQ),
        PREPEND | PREPENDQ => (Command::Store(Mode::Prepend), code == PREPENDQ),
        DELETE | DELETEQ => (Command::Delete, code == DELETEQ),
        INCREMENT | INCREMENTQ => (Command::Count { decrements: false }, code == INCREMENTQ),
        DECREMENT | DECREMENTQ => (Command::Count { decrements: true }, code == DECREMENTQ),
        FLUSH | FLUSHQ => (Command::Flush, code == FLUSHQ),
        QUIT | QUITQ => (Command::Quit, code == QUITQ),
        STAT => (Command::Stat, false),
        NOOP => (Command::Noop, false),
        VERSION => (Command::Version, false),
        SASL_LIST => (Command::ListMechanisms, false),
        SASL_AUTH | SASL_STEP => (Command::Login, false),
        _ => (Command::Refuse(Status::UnknownCommand), false),
    }
}

#[inline]
fn is_well_formed(command: Command, extras_len: u8, has_key: bool, has_value: bool) -> bool {
    let shape = (extras_len, has_key, has_value);
    match command {
        Command::Get { .. } | Command::Delete => shape == (0, true, false),
        Command::GetAndTouch { .. } | Command::Touch => shape == (4, true, false),
        Command::Store(Mode::Append | Mode::Prepend) | Command::Login => {
            matches!(shape, (0, true, _))
        }
        Command::Store(_) => matches!(shape, (8, true, _)),
        Command::Count { .. } => shape == (20, true, false),
        Command::Flush => matches!(shape, (0 | 4, false, false)),
        Command::Stat => matches!(shape, (0, _, false)),
        Command::Noop | Command::Version | Command::Quit | Command::ListMechanisms => {
            shape == (0, false, false)
        }
        Command::Refuse(_) => true,
    }
}

impl Parser {
    #[inline]
    pub(in crate::protocol) fn parse_binary<'a>(
        &mut self,
        input: &'a [u8],
        limits: &Limits,
    ) -> Parsed<'a> {
        if input[0] != REQUEST_MAGIC {
            return Some(self.close_with(request::Request::Close, input));
        }
        let Some(header) = input.first_chunk().map(Header::read) else {
            self.state = State::Body { total: HEADER_BYTES as u32 };
            return None;
        };
        let (command, quiet) = command(header.opcode);
        let sender = Sender { opcode: header.opcode, opaque: header.opaque };
        let mut request =
            Request { command, quiet, sender, cas: header.cas, extras: b"", key: b"", value: None };
        let refuse = |status| {
            request::Request::Binary(Request { command: Command::Refuse(status), ..request })
        };
        let Some(value_len) = header.value_len() else {
            return Some(self.close_with(refuse(Status::UnknownCommand), input));
        };
        if header.body_len as usize > MAX_BINARY_BODY_BYTES
            || usize::from(header.key_len) > MAX_KEY_BYTES
            || !is_well_formed(command, header.extras_len, header.key_len > 0, value_len > 0)
        {
            return Some(self.close_with(refuse(Status::Invalid), input));
        }
        let key_start = HEADER_BYTES + usize::from(header.extras_len);
        let value_start = key_start + usize::from(header.key_len);
        let takes_value = value_len <= limits.value_bytes;
        let (is_large, value_len) =
            (takes_value && limits.diverts(value_len), value_len - limits.diverted_bytes);
        let total = value_start + if takes_value && !is_large { value_len } else { 0 };
        if input.len() < total {
            self.state = State::Body { total: total as u32 };
            return None;
        } else if is_large {
            return self.divert(input, value_start, Some(value_len));
        }
        request.extras = &input[HEADER_BYTES..key_start];
        request.key = &input[key_start..value_start];
        request.value = takes_value.then(|| &input[value_start..total]);
        self.state = match takes_value {
            true => State::Request,
            false => State::Discard { left: value_len as u32, end: BodyEnd::Nothing },
        };
        Some((request::Request::Binary(request), total))
    }
}
