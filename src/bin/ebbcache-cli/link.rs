//! A connection for commands that the client library does not have.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use ebbcache::client::Error;
use ebbcache::internal::{Connection, Node, Response, Stream, Words, is_plain, refusal, unsigned};

use crate::outcome::Result;

/// A search through many millions of keys may find nothing to say for a long time.
const SEARCH_TIMEOUT: Duration = Duration::from_secs(600);
const DELETES_PER_BATCH: usize = 256;
const MAX_META_KEY_BYTES: usize = 250;
pub const INCOMPLETE_REPLY: &str = "the server's reply lacks a flag that was asked for";

pub type Stats = BTreeMap<String, String>;

pub struct Link {
    pub server: String,
    connection: Connection,
}

impl Link {
    pub fn open(node: &Node) -> Result<Link> {
        Ok(Link { server: node.address.to_string(), connection: node.open()? })
    }

    /// For a link on which nothing has been asked.
    pub fn into_stream(self) -> Stream {
        self.connection.into_stream()
    }

    pub fn send(&mut self, request: &[u8]) -> Result<()> {
        Ok(self
            .connection
            .send(request)
            .map_err(|error| Error::unavailable(&self.server, error))?)
    }

    /// Sends a command that looks at every item.
    pub fn search(&mut self, command: &str, argument: &[u8]) -> Result<()> {
        self.connection.set_read_timeout(SEARCH_TIMEOUT);
        self.send(&[command.as_bytes(), b" ", argument, b"\r\n"].concat())
    }

    /// Reads one response. If `expect` makes nothing of it, that is an error.
    pub fn receive<T>(&mut self, expect: impl FnOnce(Response) -> Option<T>) -> Result<T> {
        let response =
            self.connection.receive().map_err(|error| Error::unavailable(&self.server, error))?;
        Ok(expect(response).ok_or_else(|| refusal(&response))?)
    }

    /// With a command that changes nothing, and that twemproxy passes on too.
    pub fn ping(&mut self) -> Result<()> {
        self.send(b"get ebbcache-ping\r\n")?;
        self.receive(|response| {
            matches!(response, Response::Line(b"END") | Response::Value { .. }).then_some(())
        })
    }

    pub fn stats(&mut self) -> Result<Stats> {
        self.send(b"stats\r\n")?;
        Ok(self.receive_stats()?.ok_or_else(|| refusal(&Response::Line(b"ERROR")))?)
    }

    /// None if the server has no such group.
    pub fn stats_of(&mut self, group: &str) -> Result<Option<Stats>> {
        match group.starts_with("prefixes") {
            true => self.search("stats", group.as_bytes())?,
            false => self.send(format!("stats {group}\r\n").as_bytes())?,
        }
        self.receive_stats()
    }

    fn receive_stats(&mut self) -> Result<Option<Stats>> {
        let (mut stats, mut is_known) = (Stats::new(), true);
        while self.receive(|response| match response {
            Response::Line(b"END" | b"RESET") => Some(false),
            Response::Line(b"ERROR") => {
                is_known = false;
                Some(false)
            }
            Response::Line(line) => {
                let stat = String::from_utf8_lossy(line.strip_prefix(b"STAT ")?);
                let (name, value) = stat.split_once(' ').unwrap_or((&stat, ""));
                stats.insert(name.into(), value.trim_ascii().into());
                Some(true)
            }
            _ => None,
        })? {}
        Ok(is_known.then_some(stats))
    }

    pub fn is_ebbcache(&mut self) -> Result<bool> {
        Ok(self.stats()?.contains_key("ebbcache_version"))
    }

    /// Reads items with these flags of `mg`, and without counting as a use of them. `found` gets
    /// the position, the flags and the value of each that is there.
    pub fn peek_each(
        &mut self,
        keys: &[impl AsRef<[u8]>],
        flags: &str,
        mut found: impl FnMut(usize, Words, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let flags = format!(" {}", format!("{flags} c u").trim_start());
        self.send(&Vec::from_iter(
            keys.iter().flat_map(|it| meta_line("mg", it.as_ref(), &flags)),
        ))?;
        let (mut give_backs, mut ended) = (Vec::new(), Ok(()));
        for (at, key) in keys.iter().enumerate() {
            self.receive(|response| {
                let (flags, data) = match response {
                    Response::MetaValue { flags, data } => (flags, data),
                    Response::Line([b'H', b'D', flags @ ..]) => (Words(flags), &b""[..]),
                    _ => return matches!(response, Response::Line([b'E', b'N', ..])).then_some(()),
                };
                // Also after `found` has failed, as it does when a reader has had enough.
                give_backs.extend(give_back(key.as_ref(), flags));
                if ended.is_ok() {
                    ended = found(at, flags, data);
                }
                Some(())
            })?;
        }
        self.run_all(&give_backs).and(ended)
    }

    /// Like [`Link::peek_each`], for one item.
    pub fn peek<T>(
        &mut self,
        key: &[u8],
        flags: &str,
        read: impl Fn(Words, &[u8]) -> Option<T>,
    ) -> Result<Option<T>> {
        let mut item = None;
        self.peek_each(&[key], flags, |_, flags, data| {
            item = Some(read(flags, data).ok_or(INCOMPLETE_REPLY)?);
            Ok(())
        })?;
        Ok(item)
    }

    /// For commands whose one-line replies do not matter.
    fn run_all(&mut self, lines: &[Vec<u8>]) -> Result<()> {
        self.send(&lines.concat())?;
        lines.iter().try_for_each(|_| self.receive(|_| Some(())))
    }

    /// Takes keys of any bytes, and returns how many were there.
    pub fn delete_each(&mut self, keys: &[Vec<u8>]) -> Result<u64> {
        let mut deleted = 0;
        for batch in keys.chunks(DELETES_PER_BATCH) {
            self.send(&batch.iter().flat_map(|key| meta_line("md", key, "")).collect::<Vec<_>>())?;
            for _ in batch {
                deleted += self.receive(|response| match response {
                    Response::Line(line) if line.starts_with(b"HD") => Some(1),
                    Response::Line(line) if line.starts_with(b"NF") => Some(0),
                    _ => None,
                })?;
            }
        }
        Ok(deleted)
    }
}

/// For a meta command: the key, and the flag that says that it is in base64 if it has to be.
fn meta_key(key: &[u8]) -> (Vec<u8>, &'static str) {
    if is_plain(key) { (key.into(), "") } else { (BASE64_STANDARD.encode(key).into(), " b") }
}

/// A binary key may be too long in base64.
pub fn fits_a_meta_command(key: &[u8]) -> bool {
    meta_key(key).0.len() <= MAX_META_KEY_BYTES
}

fn meta_line(command: &str, key: &[u8], flags: &str) -> Vec<u8> {
    let (key, key_flag) = meta_key(key);
    [command.as_bytes(), b" ", &key, key_flag.as_bytes(), flags.as_bytes(), b"\r\n"].concat()
}

pub fn meta_flag(mut flags: Words<'_>, letter: u8) -> Option<&[u8]> {
    flags.find_map(|word| word.strip_prefix(&[letter]))
}

/// The seconds left, or -1 for ever. Never 0, which would be for ever to a write.
pub fn meta_ttl(flags: Words) -> Option<i64> {
    match meta_flag(flags, b't')? {
        b"-1" => Some(-1),
        left => unsigned::<i64>(left).map(|left| left.max(1)),
    }
}

/// Reading a stale item wins the right to refill it, which a real client needs. This is the command
/// that returns it.
fn give_back(key: &[u8], flags: Words) -> Option<Vec<u8>> {
    meta_flag(flags, b'W')?;
    Some(meta_line("md", key, &format!(" I C{}", unsigned::<u64>(meta_flag(flags, b'c')?)?)))
}

pub fn stat(stats: &Stats, name: &str) -> u64 {
    stats.get(name).and_then(|value| value.parse().ok()).unwrap_or(0)
}

/// The server that has closed its connection, if that is what went wrong.
pub fn who_hung_up<'a>(error: &'a (dyn std::error::Error + 'static)) -> Option<&'a str> {
    let is_hang_up = |source: &io::Error| {
        use ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
        matches!(source.kind(), BrokenPipe | ConnectionReset | UnexpectedEof)
    };
    match error.downcast_ref()? {
        Error::Unavailable { server, source, .. } if is_hang_up(source) => Some(server),
        _ => None,
    }
}
