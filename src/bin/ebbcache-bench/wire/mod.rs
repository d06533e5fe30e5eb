//! Requests in each protocol, and what their responses say.

mod resp;

use ebbcache::internal::{
    DO_NOT_SEED, Header, MAX_KEY_BYTES, REQUEST_MAGIC, Response, Status, opcode, parse_binary,
    parse_text, push_field,
};

use crate::content::{Content, push_key, value_len};
use crate::options::Protocol;
use crate::request::{Operation, Request};

pub struct Wire {
    pub protocol: Protocol,
    pub content: Content,
}

/// The first answer and its length, none if it is not whole yet, or what is wrong with it.
pub type Parsed<'a> = Result<Option<(Answer<'a>, usize)>, &'static str>;

#[derive(Debug, PartialEq)]
pub enum Answer<'a> {
    /// One value of a text get, with more to come.
    Listed {
        key: &'a [u8],
        value: &'a [u8],
    },
    /// The end of a text get, or a miss.
    End,
    /// The value of the next key.
    Hit(&'a [u8]),
    /// The next key has none.
    Miss,
    /// So many hits and misses follow.
    ListOf(u32),
    Done,
    /// A write's condition did not hold, as that its key is there.
    Declined,
    Other(&'a [u8]),
}

/// An operation's text command, meta command, meta flags and opcode.
fn spellings(operation: Operation) -> (&'static [u8], &'static [u8; 3], &'static [u8], u8) {
    match operation {
        Operation::Get => (b"get ", b"mg ", b" v f", opcode::GET),
        Operation::Set => (b"set ", b"ms ", b"", opcode::SET),
        Operation::Add => (b"add ", b"ms ", b" ME", opcode::ADD),
        Operation::Replace => (b"replace ", b"ms ", b" MR", opcode::REPLACE),
        Operation::Append => (b"append ", b"ms ", b" MA", opcode::APPEND),
        Operation::Prepend => (b"prepend ", b"ms ", b" MP", opcode::PREPEND),
        Operation::Delete => (b"delete ", b"md ", b"", opcode::DELETE),
        Operation::Increment => (b"incr ", b"ma ", b"", opcode::INCREMENT),
        Operation::Decrement => (b"decr ", b"ma ", b" MD", opcode::DECREMENT),
    }
}

fn has_a_value(request: &Request) -> bool {
    use Operation::*;
    matches!(request.operation, Set | Add | Replace | Append | Prepend)
}

impl Wire {
    /// Several requests are the keys of one multiget.
    #[inline]
    pub fn push(&self, out: &mut Vec<u8>, requests: &[Request]) {
        let request = &requests[0];
        match self.protocol {
            Protocol::Binary => push_packet_head(out, request),
            Protocol::Meta => push_meta_line(out, request),
            Protocol::Resp => resp::push_head(out, requests),
            _ if request.operation == Operation::Get => {
                out.extend_from_slice(b"get");
                if self.protocol == Protocol::Gets {
                    out.push(b's');
                }
                for request in requests {
                    out.push(b' ');
                    push_key(out, request);
                }
                out.extend_from_slice(b"\r\n");
            }
            _ => push_write_line(out, request),
        }
        if has_a_value(request) {
            self.content.push_value(out, request);
            match self.protocol {
                Protocol::Binary => {}
                Protocol::Resp => resp::push_tail(out, request),
                _ => out.extend_from_slice(b"\r\n"),
            }
        }
    }

    #[inline]
    pub fn parse<'a>(&self, input: &'a [u8]) -> Parsed<'a> {
        let parsed = match self.protocol {
            Protocol::Binary => parse_binary(input),
            Protocol::Resp => return resp::parse(input),
            _ => parse_text(input),
        }?;
        Ok(parsed.map(|(response, len)| (interpret(response), len)))
    }
}

fn push_write_line(out: &mut Vec<u8>, request: &Request) {
    out.extend_from_slice(spellings(request.operation).0);
    push_key(out, request);
    if has_a_value(request) {
        out.extend_from_slice(b" 0");
        push_field(out, request.exptime.into());
        push_field(out, value_len(request) as u64);
    } else if request.operation != Operation::Delete {
        out.extend_from_slice(b" 1");
    }
    out.extend_from_slice(b"\r\n");
}

fn push_meta_line(out: &mut Vec<u8>, request: &Request) {
    let (_, command, flags, _) = spellings(request.operation);
    out.extend_from_slice(command);
    push_key(out, request);
    if has_a_value(request) {
        push_field(out, value_len(request) as u64);
        out.extend_from_slice(b" T");
        out.extend_from_slice(itoa::Buffer::new().format(request.exptime).as_bytes());
    }
    out.extend_from_slice(flags);
    out.extend_from_slice(b"\r\n");
}

fn push_packet_head(out: &mut Vec<u8>, request: &Request) {
    let mut extras = [0; 20];
    let extras_len = match request.operation {
        Operation::Set | Operation::Add | Operation::Replace => {
            extras[4..8].copy_from_slice(&request.exptime.to_be_bytes());
            8
        }
        Operation::Increment | Operation::Decrement => {
            extras[..8].copy_from_slice(&1u64.to_be_bytes());
            extras[16..].copy_from_slice(&DO_NOT_SEED.to_be_bytes());
            20
        }
        _ => 0,
    };
    let opcode = spellings(request.operation).3;
    let header = Header { magic: REQUEST_MAGIC, opcode, ..Header::default() };
    let (key_len, len) = (request.key_len.into(), has_a_value(request).then(|| value_len(request)));
    // Pushed with a stand-in of the key's length, which the key then replaces.
    header.push(out, &extras[..extras_len], &[0; MAX_KEY_BYTES][..key_len], len.unwrap_or(0));
    out.truncate(out.len() - key_len);
    push_key(out, request);
}

#[inline]
fn interpret(response: Response) -> Answer {
    match response {
        Response::Value { key, data, .. } => Answer::Listed { key, value: data },
        Response::MetaValue { data, .. } => Answer::Hit(data),
        Response::Line(b"END" | b"EN") => Answer::End,
        Response::Line(b"STORED" | b"HD" | b"DELETED" | [b'0'..=b'9', ..]) => Answer::Done,
        Response::Line(b"NOT_STORED" | b"NS" | b"NOT_FOUND" | b"NF") => Answer::Declined,
        Response::Line(line) => Answer::Other(line),
        Response::Packet { header, data, .. } => {
            match (header.opcode, Status::from_code(header.status)) {
                (opcode::GET, Some(Status::Ok)) => Answer::Hit(data),
                (opcode::GET, Some(Status::NotFound)) => Answer::End,
                (_, Some(Status::Ok)) => Answer::Done,
                (_, Some(Status::NotFound | Status::Exists | Status::NotStored)) => {
                    Answer::Declined
                }
                _ => Answer::Other(data),
            }
        }
    }
}
