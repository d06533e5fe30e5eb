//! Commands to bytes and responses to outcomes, in the text and the binary protocol.

use std::io::{self, Write};
use std::time::SystemTime;

use super::settings::Protocol;
use crate::client::{Delta, Error, Expiry, StoreMode};
use crate::common::operation::Mode;
use crate::protocol::binary::{DO_NOT_SEED, Header, REQUEST_MAGIC, Status, opcode};
use crate::protocol::response::Response;
use crate::protocol::words::unsigned;

/// A command with a one-line reply.
#[derive(Clone, Copy)]
pub enum Command<'a> {
    Store {
        mode: StoreMode,
        key: &'a [u8],
        value: &'a [u8],
        flags: u32,
        exptime: u32,
    },
    Count(&'a [u8], Delta),
    Touch(&'a [u8], u32),
    Delete(&'a [u8]),
    /// A touch that only asks whether an item may be there. A server's error does not rule that out.
    Probe(&'a [u8], u32),
    Flush(u32),
    Login(&'a str, &'a str),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reply {
    Done,
    Number(u64),
    NotStored,
    Exists,
    NotFound,
}

pub enum Failure {
    /// The connection broke, or the reply was garbled.
    Io(io::Error),
    /// The server answered with an error.
    Refused(Error),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Failure {
        Failure::Io(error)
    }
}

/// What it means that a server sent this where it should not have.
pub fn unexpected(response: &Response) -> Failure {
    let text = |bytes: &[u8]| bytes[..bytes.len().min(200)].escape_ascii().to_string();
    Failure::Refused(match *response {
        Response::Line(line) => match text(line) {
            line if line.starts_with("SERVER_ERROR object too large") => Error::TooLarge,
            line if line.starts_with("CLIENT_ERROR cannot increment") => Error::NotNumeric,
            line if line.starts_with("CLIENT_ERROR") && line.contains("auth") => {
                Error::Authentication(line)
            }
            line => Error::Server(format!("the server said: {line}")),
        },
        Response::Packet { header, data, .. } => match Status::from_code(header.status) {
            Some(Status::TooLarge) => Error::TooLarge,
            Some(Status::NotNumeric) => Error::NotNumeric,
            Some(Status::AuthFailed) if header.opcode != opcode::FLUSH => {
                Error::Authentication(text(data))
            }
            _ => Error::Server(format!("the server sent status {}: {}", header.status, text(data))),
        },
        _ => Error::Server("the server sent a value that was not asked for".into()),
    })
}

/// Whether a line says that one command has failed, through no fault of its own.
pub fn is_server_error(line: &[u8]) -> bool {
    line.starts_with(b"SERVER_ERROR")
}

pub fn exptime(expiry: Expiry) -> u32 {
    expiry.exptime(SystemTime::now())
}

pub fn push_packet(
    out: &mut Vec<u8>,
    opcode: u8,
    cas: u64,
    extras: &[u8],
    key: &[u8],
    value: &[u8],
) {
    Header { magic: REQUEST_MAGIC, opcode, cas, ..Header::default() }.push(
        out,
        extras,
        key,
        value.len(),
    );
    out.extend_from_slice(value);
}

pub fn push_line(out: &mut Vec<u8>, word: &str, key: &[u8], rest: std::fmt::Arguments) {
    out.extend_from_slice(&[word.as_bytes(), b" ", key].concat());
    let _ = write!(out, "{rest}\r\n");
}

impl Command<'_> {
    pub fn push(&self, protocol: Protocol, out: &mut Vec<u8>) {
        match protocol {
            Protocol::Text => self.push_text(out),
            Protocol::Binary => self.push_binary(out),
        }
    }

    /// Whether applying it twice does no more than applying it once.
    pub fn can_repeat(&self) -> bool {
        !matches!(self, Command::Count(..))
            && !matches!(self, Command::Store { mode, .. } if mode.joins())
    }

    /// Whether a second try may be refused because of the first.
    pub fn is_conditional(&self) -> bool {
        matches!(self, Command::Store { mode: StoreMode::Add | StoreMode::Cas(_), .. })
    }

    fn push_text(&self, out: &mut Vec<u8>) {
        match *self {
            Command::Store { mode, key, value, flags, exptime } => {
                let (word, token) = match mode {
                    StoreMode::Set => ("set", String::new()),
                    StoreMode::Add => ("add", String::new()),
                    StoreMode::Replace => ("replace", String::new()),
                    StoreMode::Append => ("append", String::new()),
                    StoreMode::Prepend => ("prepend", String::new()),
                    StoreMode::Cas(token) => ("cas", format!(" {token}")),
                };
                push_line(
                    out,
                    word,
                    key,
                    format_args!(" {flags} {exptime} {}{token}", value.len()),
                );
                out.extend_from_slice(value);
                out.extend_from_slice(b"\r\n");
            }
            Command::Count(key, Delta::Increment(amount)) => {
                push_line(out, "incr", key, format_args!(" {amount}"))
            }
            Command::Count(key, Delta::Decrement(amount)) => {
                push_line(out, "decr", key, format_args!(" {amount}"))
            }
            Command::Touch(key, exptime) | Command::Probe(key, exptime) => {
                push_line(out, "touch", key, format_args!(" {exptime}"))
            }
            Command::Delete(key) => push_line(out, "delete", key, format_args!("")),
            Command::Flush(exptime) => push_line(out, "flush_all", b"", format_args!("{exptime}")),
            Command::Login(user, password) => {
                // A server without logins would store the password, so the item is born expired.
                let (value, exptime) =
                    (format!("{user} {password}"), crate::client::expiry::LONG_AGO);
                Command::Store {
                    mode: StoreMode::Set,
                    key: b"ebbcache-login",
                    value: value.as_bytes(),
                    flags: 0,
                    exptime,
                }
                .push_text(out);
            }
        }
    }

    fn push_binary(&self, out: &mut Vec<u8>) {
        match *self {
            Command::Store { mode, key, value, flags, exptime } => {
                let extras = [flags.to_be_bytes(), exptime.to_be_bytes()].concat();
                let (opcode, extras) = match mode.split().0 {
                    Mode::Set => (opcode::SET, &extras[..]),
                    Mode::Add => (opcode::ADD, &extras[..]),
                    Mode::Replace => (opcode::REPLACE, &extras[..]),
                    Mode::Append => (opcode::APPEND, &[][..]),
                    Mode::Prepend => (opcode::PREPEND, &[][..]),
                };
                // Zero would mean no condition, so it goes as a token that no counter reaches.
                let cas =
                    mode.split().1.map_or(0, |token| if token == 0 { u64::MAX } else { token });
                push_packet(out, opcode, cas, extras, key, value);
            }
            Command::Count(key, delta) => {
                let (opcode, amount) = match delta {
                    Delta::Increment(amount) => (opcode::INCREMENT, amount),
                    Delta::Decrement(amount) => (opcode::DECREMENT, amount),
                };
                let extras =
                    [&amount.to_be_bytes()[..], &[0; 8], &DO_NOT_SEED.to_be_bytes()].concat();
                push_packet(out, opcode, 0, &extras, key, b"");
            }
            Command::Touch(key, exptime) | Command::Probe(key, exptime) => {
                push_packet(out, opcode::TOUCH, 0, &exptime.to_be_bytes(), key, b"")
            }
            Command::Delete(key) => push_packet(out, opcode::DELETE, 0, b"", key, b""),
            Command::Flush(exptime) => {
                push_packet(out, opcode::FLUSH, 0, &exptime.to_be_bytes(), b"", b"")
            }
            Command::Login(user, password) => {
                push_packet(
                    out,
                    opcode::SASL_AUTH,
                    0,
                    b"",
                    b"PLAIN",
                    format!("\0{user}\0{password}").as_bytes(),
                );
            }
        }
    }

    pub fn reply(&self, response: &Response) -> Result<Reply, Failure> {
        let is_count = matches!(self, Command::Count(..));
        let reply = match *response {
            Response::Line(b"STORED" | b"DELETED" | b"TOUCHED" | b"OK") if !is_count => {
                Some(Reply::Done)
            }
            Response::Line(b"NOT_STORED") => Some(Reply::NotStored),
            Response::Line(b"EXISTS") => Some(Reply::Exists),
            Response::Line(b"NOT_FOUND") => Some(Reply::NotFound),
            Response::Line(line) if matches!(self, Command::Probe(..)) && is_server_error(line) => {
                Some(Reply::Done)
            }
            Response::Line(digits) if is_count => {
                unsigned(digits.trim_ascii_end()).map(Reply::Number)
            }
            Response::Packet { header, data, .. } => match Status::from_code(header.status) {
                Some(Status::Ok) if is_count => {
                    data.try_into().ok().map(u64::from_be_bytes).map(Reply::Number)
                }
                Some(Status::Ok) => Some(Reply::Done),
                Some(Status::NotStored) => Some(Reply::NotStored),
                Some(Status::Exists) => Some(Reply::Exists),
                Some(Status::NotFound) => Some(Reply::NotFound),
                _ => None,
            },
            _ => None,
        };
        reply.ok_or_else(|| unexpected(response))
    }
}
