//! What `watch` can ask for, and the lines that it gets, which are memcached's.

use std::io::Write;
use std::net::SocketAddr;

use super::words::{Words, push_number, push_uri_encoded};
use crate::common::operation::{Mode, Refusal};
use crate::limits::MAX_KEY_BYTES;

/// A key with every byte encoded, and more than enough for the other fields.
pub const MAX_LINE_BYTES: usize = 3 * MAX_KEY_BYTES + 256;
/// Stands for the connection of a request that came by UDP.
pub const NO_CONNECTION: usize = usize::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Fetchers,
    Mutations,
    Deletions,
    Evictions,
    Connections,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Kinds(u8);

impl Kinds {
    /// From the words after `watch`. None if one of them is unknown.
    pub fn parse(mut words: Words) -> Option<Kinds> {
        if words.clone().next().is_none() {
            return Some(Kind::Fetchers.into());
        }
        words.try_fold(Kinds::default(), |kinds, word| {
            let kind = match &word.to_ascii_lowercase()[..] {
                b"fetchers" => Kind::Fetchers,
                b"mutations" => Kind::Mutations,
                b"deletions" => Kind::Deletions,
                b"evictions" => Kind::Evictions,
                b"connevents" => Kind::Connections,
                // These tell of parts of memcached that have no counterpart here.
                b"rawcmds" | b"sysevents" | b"proxyreqs" | b"proxyevents" | b"proxyuser" => {
                    return Some(kinds);
                }
                _ => return None,
            };
            Some(kinds.and(kind.into()))
        })
    }

    pub fn and(self, others: Kinds) -> Kinds {
        Kinds(self.0 | others.0)
    }

    #[inline]
    pub fn has(self, kind: Kind) -> bool {
        self.0 & Kinds::from(kind).0 != 0
    }

    pub fn show_keys(self) -> bool {
        self.0 & !Kinds::from(Kind::Connections).0 != 0
    }
}

impl From<Kind> for Kinds {
    #[inline]
    fn from(kind: Kind) -> Kinds {
        Kinds(1 << kind as u8)
    }
}

/// An item's class and the length of its value. Both are zero where there is no item.
#[derive(Clone, Copy, Default)]
pub struct Shape {
    pub class_id: usize,
    pub value_bytes: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CloseReason {
    Normal,
    Error,
    IdleTimeout,
    Shutdown,
}

pub enum Event<'a> {
    Fetched {
        key: &'a [u8],
        found: Option<Shape>,
        connection: usize,
    },
    Stored {
        key: &'a [u8],
        mode: Mode,
        has_cas: bool,
        refusal: Option<Refusal>,
        ttl_secs: Option<u64>,
        shape: Shape,
        connection: usize,
    },
    Deleted {
        key: &'a [u8],
        command: &'static str,
        shape: Shape,
    },
    Evicted {
        key: &'a [u8],
        was_fetched: bool,
        ttl_secs: Option<u64>,
        idle_secs: u64,
        shape: Shape,
    },
    /// The address is none on a Unix socket.
    Connection {
        address: Option<SocketAddr>,
        closed: Option<CloseReason>,
        connection: usize,
    },
}

struct Line<'a>(&'a mut Vec<u8>);

impl Line<'_> {
    fn text(&mut self, text: &str) -> &mut Self {
        self.0.extend_from_slice(text.as_bytes());
        self
    }

    fn number(&mut self, before: &str, number: u64) -> &mut Self {
        push_number(self.text(before).0, number);
        self
    }

    fn key(&mut self, before: &str, key: &[u8]) -> &mut Self {
        push_uri_encoded(self.text(before).0, key);
        self
    }

    fn end_with(&mut self, shape: Shape, connection: Option<usize>) {
        self.number(" clsid=", shape.class_id as u64);
        match connection {
            Some(NO_CONNECTION) => self.text(" cfd=-1"),
            Some(connection) => self.number(" cfd=", connection as u64),
            None => self,
        };
        self.number(" size=", shape.value_bytes as u64).text("\n");
    }
}

impl Event<'_> {
    pub fn push_line(&self, out: &mut Vec<u8>, unix_ms: u64, gid: u64) {
        let line = &mut Line(out);
        line.number("ts=", unix_ms / 1000).text(".");
        line.0.extend([100, 10, 1].map(|unit| b'0' + (unix_ms / unit % 10) as u8));
        line.number("000 gid=", gid);
        match *self {
            Event::Fetched { key, found, connection } => line
                .key(" type=item_get key=", key)
                .text(if found.is_some() { " status=found" } else { " status=not_found" })
                .end_with(found.unwrap_or_default(), Some(connection)),
            Event::Stored { key, mode, has_cas, refusal, ttl_secs, shape, connection } => line
                .key(" type=item_store key=", key)
                .text(" status=")
                .text(store_status(refusal))
                .text(" cmd=")
                .text(match mode {
                    Mode::Set | Mode::Replace if has_cas => "cas",
                    Mode::Set => "set",
                    Mode::Add => "add",
                    Mode::Replace => "replace",
                    Mode::Append => "append",
                    Mode::Prepend => "prepend",
                })
                .number(" ttl=", ttl_secs.unwrap_or(0))
                .end_with(shape, Some(connection)),
            Event::Deleted { key, command, shape } => line
                .key(" type=deleted key=", key)
                .text(" cmd=")
                .text(command)
                .end_with(shape, None),
            Event::Evicted { key, was_fetched, ttl_secs, idle_secs, shape } => {
                line.key(" type=eviction key=", key);
                line.text(if was_fetched { " fetch=yes" } else { " fetch=no" });
                match ttl_secs {
                    Some(secs) => line.number(" ttl=", secs),
                    None => line.text(" ttl=-1"),
                };
                line.number(" la=", idle_secs).end_with(shape, None);
            }
            Event::Connection { address, closed, connection } => {
                line.text(if closed.is_some() { " type=conn_close" } else { " type=conn_new" });
                let _ = match address.map(|address| (address.ip(), address.port())) {
                    Some((ip, port)) => write!(line.0, " rip={ip} rport={port} transport=tcp"),
                    None => write!(line.0, " rip=unix rport=0 transport=local"),
                };
                line.text(match closed {
                    None => "",
                    Some(CloseReason::Normal) => " reason=normal",
                    Some(CloseReason::Error) => " reason=error",
                    Some(CloseReason::IdleTimeout) => " reason=idle_timeout",
                    Some(CloseReason::Shutdown) => " reason=shutdown",
                });
                line.number(" cfd=", connection as u64).text("\n");
            }
        }
    }
}

pub fn push_skipped(out: &mut Vec<u8>, lines: u64) {
    Line(out).number("skipped=", lines).text("\n");
}

fn store_status(refusal: Option<Refusal>) -> &'static str {
    match refusal {
        None => "stored",
        Some(Refusal::NotStored | Refusal::NotNumeric) => "not_stored",
        Some(Refusal::Exists) => "exists",
        Some(Refusal::NotFound) => "not_found",
        Some(Refusal::TooLarge) => "too_large",
        Some(Refusal::OutOfMemory) => "no_memory",
    }
}
