//! What is asked of one server in one round trip, and what it has answered so far.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, Write};

use super::settings::Protocol;
use super::wire::{Command, Failure, Reply, exptime, is_server_error, push_packet, unexpected};
use crate::client::{Error, Item, Key, Read, Result};
use crate::limits::MIB;
use crate::protocol::binary::{Header, opcode};
use crate::protocol::response::Response;

/// A longer `get` is split into several lines, which still go out together.
const GET_LINE_BYTES: usize = MIB;

pub trait Dialogue: Send {
    /// What to send, on the first try or a later one. It asks for at least one response.
    fn request(&mut self, protocol: Protocol) -> Vec<u8>;

    /// True if this response was the last.
    fn accept(&mut self, response: Response) -> Result<bool, Failure>;

    /// The connection broke after the request went out. False if it must not be sent again.
    fn prepare_to_repeat(&mut self, _cause: &io::Error) -> bool {
        true
    }

    /// Whether a try that has failed may have changed the answer to any later one.
    fn is_in_doubt(&self) -> bool {
        false
    }

    /// Whether the connection can be used again, after the last response.
    fn is_in_step(&self) -> bool {
        true
    }
}

fn copy_of(error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), error.to_string())
}

/// Commands with one reply each.
#[derive(Default)]
pub struct Writes<'a> {
    commands: Vec<Command<'a>>,
    replies: Vec<Result<Reply>>,
    /// From which command on they were sent twice, and why.
    repeated: Option<(usize, io::Error)>,
}

impl<'a> Writes<'a> {
    pub fn new(commands: Vec<Command<'a>>) -> Writes<'a> {
        Writes { commands, ..Writes::default() }
    }

    /// One for each command that was answered.
    pub fn into_replies(self, server: &impl ToString) -> impl Iterator<Item = Result<Reply>> {
        let answered = self.commands.into_iter().zip(self.replies).enumerate();
        answered.map(move |(at, (command, reply))| match (&self.repeated, reply?) {
            // It may have met its own first try.
            (Some((first, cause)), reply)
                if at >= *first && command.is_conditional() && reply != Reply::Done =>
            {
                Err(Error::uncertain(server.to_string(), copy_of(cause)))
            }
            (_, reply) => Ok(reply),
        })
    }

    fn unanswered(&self) -> &[Command<'a>] {
        &self.commands[self.replies.len()..]
    }
}

impl Dialogue for Writes<'_> {
    fn request(&mut self, protocol: Protocol) -> Vec<u8> {
        let mut request = Vec::new();
        self.unanswered().iter().for_each(|command| command.push(protocol, &mut request));
        request
    }

    fn accept(&mut self, response: Response) -> Result<bool, Failure> {
        let concerns_one_command = match response {
            Response::Line(line) => is_server_error(line),
            _ => matches!(response, Response::Packet { .. }),
        };
        let reply = match self.unanswered()[0].reply(&response) {
            Ok(reply) => Ok(reply),
            Err(Failure::Refused(error @ (Error::NotNumeric | Error::TooLarge))) => Err(error),
            Err(Failure::Refused(error @ Error::Server(_)))
                if concerns_one_command && self.unanswered().len() > 1 =>
            {
                Err(error)
            }
            Err(failure) => return Err(failure),
        };
        self.replies.push(reply);
        Ok(self.unanswered().is_empty())
    }

    fn prepare_to_repeat(&mut self, cause: &io::Error) -> bool {
        // A server may refuse a value before it has all of it. It still has to be sent again.
        self.replies.truncate(self.commands.len() - 1);
        self.repeated.get_or_insert((self.replies.len(), copy_of(cause)));
        self.unanswered().iter().all(Command::can_repeat)
    }

    fn is_in_doubt(&self) -> bool {
        self.repeated.is_some() && self.unanswered().iter().any(Command::is_conditional)
    }

    fn is_in_step(&self) -> bool {
        !self.replies.iter().any(|reply| matches!(reply, Err(Error::Server(_))))
    }
}

/// A read of one or more keys.
pub struct Get<'a> {
    keys: &'a [&'a Key],
    with_cas: bool,
    exptime: Option<u32>,
    has_a_line_for_each: bool,
    ends_left: usize,
    /// Those that the server may still send.
    awaited: HashMap<&'a [u8], &'a Key>,
    pub found: Vec<(&'a Key, Item)>,
    /// The first error that stood for a single key.
    pub refusal: Option<Error>,
}

impl<'a> Get<'a> {
    pub fn new(keys: &'a [&'a Key], read: Read) -> Get<'a> {
        Get {
            keys,
            with_cas: read.with_cas,
            exptime: read.touch.map(exptime),
            has_a_line_for_each: false,
            ends_left: 0,
            awaited: HashMap::new(),
            found: Vec::new(),
            refusal: None,
        }
    }

    /// A proxy fails a whole line for the sake of one dead backend.
    pub fn key_by_key(self) -> Get<'a> {
        Get { has_a_line_for_each: true, ..self }
    }
}

impl Dialogue for Get<'_> {
    fn request(&mut self, protocol: Protocol) -> Vec<u8> {
        let mut out = Vec::with_capacity(64);
        self.found.clear();
        self.awaited = self.keys.iter().map(|&key| (key.as_bytes(), key)).collect();
        if protocol == Protocol::Binary {
            let opcode = if self.exptime.is_some() { opcode::GATKQ } else { opcode::GETKQ };
            let extras: Vec<u8> =
                self.exptime.iter().flat_map(|exptime| exptime.to_be_bytes()).collect();
            for key in self.keys {
                push_packet(&mut out, opcode, 0, &extras, key.as_bytes(), b"");
            }
            push_packet(&mut out, opcode::NOOP, 0, b"", b"", b"");
            self.ends_left = 1;
            return out;
        }
        let longest = self.keys.iter().map(|key| key.as_bytes().len()).max().unwrap_or(0);
        let keys_per_line =
            if self.has_a_line_for_each { 1 } else { GET_LINE_BYTES / (longest + 1) };
        let lines = self.keys.chunks(keys_per_line);
        self.ends_left = lines.len();
        for keys in lines {
            let ending = if self.with_cas { "s" } else { "" };
            let _ = match self.exptime {
                Some(exptime) => write!(out, "gat{ending} {exptime}"),
                None => write!(out, "get{ending}"),
            };
            out.extend(keys.iter().flat_map(|key| b" ".iter().chain(key.as_bytes())));
            out.extend_from_slice(b"\r\n");
        }
        out
    }

    fn accept(&mut self, response: Response) -> Result<bool, Failure> {
        let (key, flags, cas, data) = match response {
            Response::Value { key, flags, cas, data } => (key, flags, cas.unwrap_or(0), data),
            Response::Packet { header, extras: &[a, b, c, d], key, data } if header.status == 0 => {
                (key, u32::from_be_bytes([a, b, c, d]), header.cas, data)
            }
            Response::Line(b"END")
            | Response::Packet { header: Header { opcode: opcode::NOOP, status: 0, .. }, .. } => {
                self.ends_left -= 1;
                return Ok(self.ends_left == 0);
            }
            Response::Line(line) if self.has_a_line_for_each && is_server_error(line) => {
                if let Failure::Refused(error) = unexpected(&response) {
                    self.refusal.get_or_insert(error);
                }
                self.ends_left -= 1;
                return Ok(self.ends_left == 0);
            }
            other => return Err(unexpected(&other)),
        };
        let not_asked_for = Response::Value { key, flags, cas: None, data };
        let key = self.awaited.remove(key).ok_or_else(|| unexpected(&not_asked_for))?;
        self.found.push((key, Item::new(data.into(), flags, cas)));
        Ok(false)
    }

    fn is_in_step(&self) -> bool {
        self.refusal.is_none()
    }
}

#[derive(Default)]
pub struct Stats<'a> {
    /// Empty, or a word such as `settings`.
    pub group: &'a str,
    pub found: BTreeMap<String, String>,
}

impl Dialogue for Stats<'_> {
    fn request(&mut self, protocol: Protocol) -> Vec<u8> {
        let mut request = Vec::new();
        match protocol {
            Protocol::Text => {
                let _ = write!(request, "{}\r\n", format!("stats {}", self.group).trim_end());
            }
            Protocol::Binary => {
                push_packet(&mut request, opcode::STAT, 0, b"", self.group.as_bytes(), b"")
            }
        }
        request
    }

    fn accept(&mut self, response: Response) -> Result<bool, Failure> {
        let (name, value) = match response {
            Response::Line(b"END" | b"RESET")
            | Response::Packet { header: Header { status: 0, .. }, key: [], .. } => {
                return Ok(true);
            }
            Response::Line([b'S', b'T', b'A', b'T', b' ', stat @ ..]) => {
                let (name, value) = stat.split_at(memchr::memchr(b' ', stat).unwrap_or(stat.len()));
                (name, value.trim_ascii())
            }
            Response::Packet { header: Header { status: 0, .. }, key, data, .. } => (key, data),
            other => return Err(unexpected(&other)),
        };
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        self.found.insert(text(name), text(value));
        Ok(false)
    }
}
