//! The simulation's requests, and how each wire form words them and their replies.

use crate::common::operation::{Mode, Refusal};
use crate::protocol::Error;
use crate::protocol::binary::{DO_NOT_SEED, Header, REQUEST_MAGIC, Sender, Status, opcode};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Form {
    Text,
    Meta,
    Binary,
}

#[derive(Clone, Debug)]
pub enum Command {
    /// One key of a line. Only the text form has several.
    Get {
        touch: Option<u32>,
        is_first: bool,
        is_last: bool,
    },
    /// A meta get that asks not to count as a use.
    Peek,
    /// A meta get with `N`.
    GetOrCreate {
        ttl: u32,
    },
    Store {
        mode: Mode,
        value: Vec<u8>,
        flags: u32,
        ttl: u32,
        if_cas: Option<u64>,
        /// Meta's `I` with a CAS, and its `N` with a join: it stores what would be refused.
        insists: bool,
    },
    Delete,
    /// A meta delete that keeps the item, by `I`, `x` or both.
    Retire {
        invalidates: bool,
        empties: bool,
        touch: Option<u32>,
    },
    Increment(u64),
    Flush {
        delay: u32,
    },
    Limit {
        megabytes: usize,
    },
    /// The keys that start with the request's.
    List,
}

#[derive(Clone, Debug)]
pub struct Request {
    pub command: Command,
    pub key: String,
    pub form: Form,
    pub is_quiet: bool,
}

pub enum Outcome<'a> {
    /// `marks` are the last flags of a meta reply.
    Hit {
        value: &'a [u8],
        flags: u32,
        cas: u64,
        marks: String,
    },
    Done {
        cas: u64,
    },
    Counted {
        number: u64,
        cas: u64,
    },
    Refused(Refusal),
}

fn line(text: impl AsRef<str>) -> Vec<u8> {
    [text.as_ref(), "\r\n"].concat().into()
}

impl Request {
    pub fn is_plain_set(&self) -> bool {
        matches!(self.command, Command::Store { mode: Mode::Set, if_cas: None, .. })
    }

    pub fn bytes(&self) -> Vec<u8> {
        let mut bytes = match self.form {
            Form::Text => self.text().into_bytes(),
            Form::Meta => line(self.meta()),
            Form::Binary => return self.binary(),
        };
        if let Command::Store { value, .. } = &self.command {
            bytes.extend([value, &b"\r\n"[..]].concat());
        }
        bytes
    }

    pub fn reply(&self, outcome: Outcome) -> Vec<u8> {
        match self.form {
            Form::Text => self.text_reply(outcome),
            Form::Meta => self.meta_reply(outcome),
            Form::Binary => self.binary_reply(outcome),
        }
    }

    fn text(&self) -> String {
        let key = &self.key;
        let words = match &self.command {
            &Command::Get { touch, is_first, is_last } => {
                let verb = touch.map_or("gets ".into(), |ttl| format!("gats {ttl} "));
                let verb = if is_first { &verb } else { "" };
                return format!("{verb}{key}{}", if is_last { "\r\n" } else { " " });
            }
            Command::Store { value, flags, ttl, if_cas: Some(cas), .. } => {
                format!("cas {key} {flags} {ttl} {} {cas}", value.len())
            }
            Command::Store { mode, value, flags, ttl, .. } => {
                format!(
                    "{} {key} {flags} {ttl} {}",
                    format!("{mode:?}").to_lowercase(),
                    value.len()
                )
            }
            Command::Delete => format!("delete {key}"),
            Command::Increment(delta) => format!("incr {key} {delta}"),
            Command::Flush { delay } => format!("flush_all {delay}"),
            Command::Limit { megabytes } => format!("cache_memlimit {megabytes}"),
            Command::List => return format!("keys {key}\r\n"),
            Command::Peek | Command::GetOrCreate { .. } | Command::Retire { .. } => {
                unreachable!("only meta has it")
            }
        };
        format!("{words}{}\r\n", if self.is_quiet { " noreply" } else { "" })
    }

    fn text_reply(&self, outcome: Outcome) -> Vec<u8> {
        if let Command::Get { is_last, .. } = self.command {
            let mut reply = Vec::new();
            if let Outcome::Hit { value, flags, cas, .. } = outcome {
                let head = line(format!("VALUE {} {flags} {} {cas}", self.key, value.len()));
                reply = [&head, value, b"\r\n"].concat();
            }
            return [reply, if is_last { line("END") } else { Vec::new() }].concat();
        }
        line(match (outcome, &self.command) {
            _ if self.is_quiet => return Vec::new(),
            (Outcome::Counted { number, .. }, _) => return line(number.to_string()),
            (Outcome::Refused(Refusal::OutOfMemory), Command::Increment(_)) => {
                Error::NoMemory.line()
            }
            (Outcome::Refused(Refusal::OutOfMemory), _) => Error::NoMemoryToStore.line(),
            (Outcome::Refused(Refusal::TooLarge), _) => Error::TooLarge.line(),
            (Outcome::Refused(Refusal::NotNumeric), _) => Error::NotNumeric.line(),
            (Outcome::Refused(Refusal::NotStored), _) => "NOT_STORED",
            (Outcome::Refused(Refusal::Exists), _) => "EXISTS",
            (Outcome::Refused(Refusal::NotFound), _) => "NOT_FOUND",
            (_, Command::Store { .. }) => "STORED",
            (_, Command::Delete) => "DELETED",
            _ => "OK",
        })
    }

    fn meta(&self) -> String {
        let (key, quiet) = (&self.key, if self.is_quiet { " q" } else { "" });
        match &self.command {
            Command::Get { touch: Some(ttl), .. } => format!("mg {key} v f c T{ttl}{quiet}"),
            Command::Get { .. } => format!("mg {key} v f c{quiet}"),
            Command::Peek => format!("mg {key} v f c u{quiet}"),
            Command::GetOrCreate { ttl } => format!("mg {key} v f c N{ttl}{quiet}"),
            Command::Store { mode, value, flags, ttl, if_cas, insists } => {
                let mode = ['S', 'E', 'R', 'A', 'P'][*mode as usize];
                let cas = if_cas.map_or(String::new(), |cas| format!(" C{cas}"));
                let insists = match (insists, if_cas) {
                    (false, _) => String::new(),
                    (true, Some(_)) => " I".into(),
                    (true, None) => format!(" N{ttl}"),
                };
                format!("ms {key} {} F{flags} T{ttl} M{mode}{cas}{insists}{quiet}", value.len())
            }
            &Command::Retire { invalidates, empties, touch } => {
                let touch = touch.map_or(String::new(), |ttl| format!(" T{ttl}"));
                let (i, x) = (" I".repeat(invalidates.into()), " x".repeat(empties.into()));
                format!("md {key}{i}{x}{touch}{quiet}")
            }
            Command::Delete => format!("md {key}{quiet}"),
            other => unreachable!("{other:?} is sent as text"),
        }
    }

    fn meta_reply(&self, outcome: Outcome) -> Vec<u8> {
        let is_get = matches!(
            self.command,
            Command::Get { .. } | Command::Peek | Command::GetOrCreate { .. }
        );
        line(match outcome {
            Outcome::Hit { value, flags, cas, marks } => {
                let head = line(format!("VA {} f{flags} c{cas}{marks}", value.len()));
                return [&head, value, b"\r\n"].concat();
            }
            Outcome::Refused(_) if is_get && self.is_quiet => return Vec::new(),
            Outcome::Refused(_) if is_get => "EN",
            Outcome::Refused(Refusal::NotStored) => "NS",
            Outcome::Refused(Refusal::Exists) => "EX",
            Outcome::Refused(Refusal::NotFound) => "NF",
            Outcome::Refused(Refusal::TooLarge) => Error::TooLarge.line(),
            Outcome::Refused(_) if matches!(self.command, Command::Retire { .. }) => {
                Error::NoMemory.line()
            }
            Outcome::Refused(_) => Error::NoMemoryToStore.line(),
            _ if self.is_quiet => return Vec::new(),
            _ => "HD",
        })
    }

    fn opcode(&self) -> u8 {
        use opcode::*;
        let pair = match self.command {
            Command::Get { touch: None, .. } => [GET, GETQ],
            Command::Get { .. } => [GAT, GATQ],
            Command::Store { mode: Mode::Set, .. } => [SET, SETQ],
            Command::Store { mode: Mode::Add, .. } => [ADD, ADDQ],
            Command::Store { mode: Mode::Replace, .. } => [REPLACE, REPLACEQ],
            Command::Store { mode: Mode::Append, .. } => [APPEND, APPENDQ],
            Command::Store { mode: Mode::Prepend, .. } => [PREPEND, PREPENDQ],
            Command::Delete => [DELETE, DELETEQ],
            Command::Increment(_) => [INCREMENT, INCREMENTQ],
            Command::Flush { .. } => [FLUSH, FLUSHQ],
            _ => unreachable!("the binary protocol lacks it"),
        };
        pair[usize::from(self.is_quiet)]
    }

    fn binary(&self) -> Vec<u8> {
        let mut header =
            Header { magic: REQUEST_MAGIC, opcode: self.opcode(), ..Header::default() };
        let (mut key, mut body) = (self.key.as_bytes(), &[][..]);
        let extras = match &self.command {
            Command::Get { touch: Some(ttl), .. } => ttl.to_be_bytes().to_vec(),
            Command::Store { mode, value, flags, ttl, if_cas, .. } => {
                (header.cas, body) = (if_cas.unwrap_or(0), value);
                let joins = matches!(mode, Mode::Append | Mode::Prepend);
                if joins { Vec::new() } else { [flags.to_be_bytes(), ttl.to_be_bytes()].concat() }
            }
            Command::Increment(delta) => {
                [&delta.to_be_bytes()[..], &[0; 8], &DO_NOT_SEED.to_be_bytes()].concat()
            }
            Command::Flush { delay } => {
                key = b"";
                delay.to_be_bytes().to_vec()
            }
            _ => Vec::new(),
        };
        let mut bytes = Vec::new();
        header.push(&mut bytes, &extras, key, body.len());
        [&bytes, body].concat()
    }

    fn binary_reply(&self, outcome: Outcome) -> Vec<u8> {
        let (sender, mut reply) = (Sender { opcode: self.opcode(), opaque: 0 }, Vec::new());
        let status = |refusal| match (refusal, &self.command) {
            (Refusal::NotStored, Command::Store { mode: Mode::Add, .. }) => Status::Exists,
            (Refusal::NotStored, Command::Store { mode: Mode::Replace, .. }) => Status::NotFound,
            (Refusal::NotStored, _) => Status::NotStored,
            (Refusal::Exists, _) => Status::Exists,
            (Refusal::NotFound, _) => Status::NotFound,
            (Refusal::NotNumeric, _) => Status::NotNumeric,
            (Refusal::TooLarge, _) => Status::TooLarge,
            (Refusal::OutOfMemory, _) => Status::OutOfMemory,
        };
        match outcome {
            Outcome::Hit { value, flags, cas, .. } => {
                let header = sender.header(Status::Ok, cas);
                header.push(&mut reply, &flags.to_be_bytes(), b"", value.len());
                reply.extend(value);
            }
            Outcome::Refused(_) if self.is_quiet && matches!(self.command, Command::Get { .. }) => {
            }
            Outcome::Refused(refusal) => sender.push_error(&mut reply, status(refusal)),
            _ if self.is_quiet => {}
            Outcome::Done { cas } => sender.push_ok(&mut reply, cas, b"", b""),
            Outcome::Counted { number, cas } => {
                sender.push_ok(&mut reply, cas, b"", &number.to_be_bytes())
            }
        }
        reply
    }
}
