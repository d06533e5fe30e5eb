//! What is asked of one server in one round trip, and what it has answered so far.

use std::collections::BTreeMap;
use std::io::{self, Write};

use super::settings::Protocol;
use super::wire::{Command, Failure, Reply, exptime, push_packet, unexpected};
use crate::client::{Error, Item, Key, Read, Result, StoreMode};
use crate::limits::MIB;
use crate::protocol::binary::{Header, opcode};
use crate::protocol::response::Response;

/// A longer `get` is split into several lines, which still go out together.
const GET_LINE_BYTES: usize = MIB;

pub trait Dialogue {
    /// What to send, on the first try or a later one. It asks for at least one response.
    fn request(&mut self, protocol: Protocol) -> Vec<u8>;

    /// True if this response was the last.
    fn accept(&mut self, response: Response) -> Result<bool, Failure>;

    /// The connection broke after the request went out. False if it must not be sent again.
    fn prepare_to_repeat(&mut self, _cause: &io::Error) -> bool {
        true
    }

    /// Whether the connection can be used again, after the last response.
    fn is_in_step(&self) -> bool {
        true
    }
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

    /// One for each command, or the first error.
    pub fn into_replies(self, server: impl ToString) -> Result<Vec<Reply>> {
        let replies = self.replies.into_iter().collect::<Result<Vec<_>>>()?;
        let Some((first, cause)) = self.repeated else { return Ok(replies) };
        let may_have_met_its_first_try = |(command, reply): (&Command, &Reply)| {
            matches!(command, Command::Store { mode: StoreMode::Add | StoreMode::Cas(_), .. })
                && matches!(reply, Reply::Exists | Reply::NotStored)
        };
        match self.commands.iter().zip(&replies).skip(first).any(may_have_met_its_first_try) {
            true => Err(Error::uncertain(server.to_string(), cause)),
            false => Ok(replies),
        }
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
            Response::Line(line) => line.starts_with(b"SERVER_ERROR"),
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
        let cause = io::Error::new(cause.kind(), cause.to_string());
        self.repeated.get_or_insert((self.replies.len(), cause));
        self.unanswered().iter().all(Command::can_repeat)
    }

    fn is_in_step(&self) -> bool {
        !self.replies.iter().any(|reply| matches!(reply, Err(Error::Server(_))))
    }
}

/// A read of one or more keys.
pub struct Get<'a> {
    keys: Vec<&'a Key>,
    with_cas: bool,
    exptime: Option<u32>,
    ends_left: usize,
    /// Each item under the key that the server gave.
    pub found: Vec<(Vec<u8>, Item)>,
}

impl<'a> Get<'a> {
    pub fn new(keys: Vec<&'a Key>, read: Read) -> Get<'a> {
        let exptime = read.touch.map(exptime);
        Get { keys, with_cas: read.with_cas, exptime, ends_left: 0, found: Vec::new() }
    }
}

impl Dialogue for Get<'_> {
    fn request(&mut self, protocol: Protocol) -> Vec<u8> {
        let mut out = Vec::with_capacity(64);
        self.found.clear();
        if protocol == Protocol::Binary {
            let opcode = if self.exptime.is_some() { opcode::GATKQ } else { opcode::GETKQ };
            let extras: Vec<u8> =
                self.exptime.iter().flat_map(|exptime| exptime.to_be_bytes()).collect();
            for key in &self.keys {
                push_packet(&mut out, opcode, 0, &extras, key.as_bytes(), b"");
            }
            push_packet(&mut out, opcode::NOOP, 0, b"", b"", b"");
            self.ends_left = 1;
            return out;
        }
        let longest = self.keys.iter().map(|key| key.as_bytes().len()).max().unwrap_or(0);
        let lines = self.keys.chunks(GET_LINE_BYTES / (longest + 1));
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
        let has_room = self.found.len() < self.keys.len();
        match response {
            Response::Line(b"END")
            | Response::Packet { header: Header { opcode: opcode::NOOP, status: 0, .. }, .. } => {
                self.ends_left -= 1
            }
            Response::Value { key, flags, cas, data } if has_room => {
                self.found.push((key.into(), Item::new(data.into(), flags, cas.unwrap_or(0))))
            }
            Response::Packet { header, extras: &[a, b, c, d], key, data }
                if header.status == 0 && has_room =>
            {
                let flags = u32::from_be_bytes([a, b, c, d]);
                self.found.push((key.into(), Item::new(data.into(), flags, header.cas)))
            }
            other => return Err(unexpected(&other)),
        }
        Ok(self.ends_left == 0)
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
