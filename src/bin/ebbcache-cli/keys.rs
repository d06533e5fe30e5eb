//! Listing and deleting by prefix: with ebbcache's own commands, or with memcached's crawler.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use ebbcache::internal::{
    Connection, Node, Response, Words, escape, is_plain, unescape, unexpected, unsigned,
};
use percent_encoding::percent_decode;

use crate::commands::Arguments;
use crate::{Context, Outcome, Result};

/// A search through many millions of keys may find nothing to say for a long time.
const SEARCH_TIMEOUT: Duration = Duration::from_secs(600);
/// memcached has one crawler, which its own upkeep uses too, and none while its table grows.
const BUSY_RETRIES: usize = 300;
const BUSY_PAUSE: Duration = Duration::from_millis(100);
const DELETES_PER_BATCH: usize = 256;

/// A connection for commands that the client library does not have.
pub struct Raw<'a> {
    node: &'a Node,
    connection: Connection,
}

/// A key as it is stored, and the Unix time at which it expires, or 0.
pub struct Listed {
    pub key: Vec<u8>,
    pub expires: u64,
}

/// For a meta command: the key, and the flag that says that it is in base64 if it has to be.
pub fn meta_key(key: &[u8]) -> (Vec<u8>, &'static str) {
    if is_plain(key) { (key.into(), "") } else { (BASE64_STANDARD.encode(key).into(), " b") }
}

pub fn meta_line(command: &str, key: &[u8], flags: &str) -> Vec<u8> {
    let (key, key_flag) = meta_key(key);
    [command.as_bytes(), b" ", &key, key_flag.as_bytes(), flags.as_bytes(), b"\r\n"].concat()
}

pub fn is_ebbcache(node: &mut Node) -> Result<bool> {
    Ok(node.stats("")?.contains_key("ebbcache_version"))
}

impl<'a> Raw<'a> {
    pub fn open(node: &'a Node) -> Result<Raw<'a>> {
        Ok(Raw { node, connection: node.open()? })
    }

    pub fn send(&mut self, request: &[u8]) -> Result<()> {
        Ok(self.connection.send(request).map_err(|error| self.node.explain(error.into()))?)
    }

    /// Reads one response. If `expect` makes nothing of it, that is an error.
    pub fn receive<T>(&mut self, expect: impl FnOnce(Response) -> Option<T>) -> Result<T> {
        let response =
            self.connection.receive().map_err(|error| self.node.explain(error.into()))?;
        Ok(expect(response).ok_or_else(|| self.node.explain(unexpected(&response)))?)
    }

    fn search(&mut self, command: &str, argument: &[u8]) -> Result<()> {
        self.connection.set_read_timeout(SEARCH_TIMEOUT);
        self.send(&[command.as_bytes(), b" ", argument, b"\r\n"].concat())
    }

    /// Works on both servers.
    pub fn crawl(&mut self, prefix: &[u8]) -> Result<Vec<Listed>> {
        let (mut listed, mut retries) = (Vec::new(), 0);
        let is_busy = |line: &[u8]| line.starts_with(b"BUSY") || line.starts_with(b"ERROR locked");
        // `hash` walks memcached's table, where `all` would miss keys that move in its LRU.
        self.search("lru_crawler metadump", b"hash")?;
        loop {
            let line = self.receive(|response| match response {
                Response::Line(line) if is_busy(line) && retries < BUSY_RETRIES => {
                    Some(line.to_vec())
                }
                Response::Line(line)
                    if line.starts_with(b"key=") || line == b"OK" || line == b"END" =>
                {
                    Some(line.to_vec())
                }
                _ => None,
            })?;
            let field = |name: &[u8]| Words(&line).find_map(|word| word.strip_prefix(name));
            if let Some(key) = field(b"key=").map(|key| percent_decode(key).collect::<Vec<u8>>()) {
                let expires = field(b"exp=").and_then(unsigned).unwrap_or(0);
                listed.extend(key.starts_with(prefix).then_some(Listed { key, expires }));
            } else if line == b"END" {
                return Ok(listed);
            } else if line != b"OK" {
                retries += 1;
                listed.clear();
                std::thread::sleep(BUSY_PAUSE);
                self.search("lru_crawler metadump", b"hash")?;
            }
        }
    }

    /// None at the end of ebbcache's `keys`.
    fn next_key(&mut self) -> Result<Option<Vec<u8>>> {
        self.receive(|response| match response {
            Response::Line(b"END") => Some(None),
            Response::Line([b'K', b'E', b'Y', b' ', encoded @ .., b' ', b'b']) => {
                BASE64_STANDARD.decode(encoded).ok().map(Some)
            }
            Response::Line([b'K', b'E', b'Y', b' ', key @ ..]) => Some(Some(key.to_vec())),
            _ => None,
        })
    }

    fn delete_each(&mut self, listed: &[Listed]) -> Result<u64> {
        let mut deleted = 0;
        for batch in listed.chunks(DELETES_PER_BATCH) {
            self.send(
                &batch
                    .iter()
                    .flat_map(|listed| meta_line("md", &listed.key, ""))
                    .collect::<Vec<_>>(),
            )?;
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

fn stored_prefix(context: &Context, arguments: &Arguments) -> Result<Vec<u8>> {
    let typed = arguments.word(0).unwrap_or_default();
    let prefix =
        [context.prefix.clone(), if context.has_raw_keys { typed.into() } else { escape(typed) }]
            .concat();
    if is_plain(&prefix) { Ok(prefix) } else { Err(ebbcache::client::Error::InvalidKey.into()) }
}

pub fn list(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let (prefix, mut has_found_any) = (stored_prefix(context, arguments)?, false);
    for mut node in context.nodes()? {
        let has_keys_command = is_ebbcache(&mut node)?;
        let mut raw = Raw::open(&node)?;
        let mut show = |key: &[u8]| {
            let key = key.strip_prefix(&context.prefix[..]).unwrap_or(key);
            has_found_any = true;
            context.screen.line(if context.has_raw_keys { key.into() } else { unescape(key) })
        };
        if has_keys_command {
            raw.search("keys", &prefix)?;
            while let Some(key) = raw.next_key()? {
                show(&key)?;
            }
        } else {
            raw.crawl(&prefix)?.iter().try_for_each(|listed| show(&listed.key))?;
        }
    }
    Ok(if has_found_any { Outcome::Shown } else { Outcome::Done("no keys") })
}

pub fn delete_prefix(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let (prefix, mut deleted) = (stored_prefix(context, arguments)?, 0);
    if prefix.is_empty() {
        return Err("an empty prefix would delete everything; for that, there is flush-all".into());
    }
    for mut node in context.nodes()? {
        let has_command = is_ebbcache(&mut node)?;
        let mut raw = Raw::open(&node)?;
        deleted += if has_command {
            raw.search("delete_prefix", &prefix)?;
            raw.receive(|response| {
                if let Response::Line(line) = response {
                    unsigned(line.strip_prefix(b"DELETED ")?)
                } else {
                    None
                }
            })?
        } else {
            let listed = raw.crawl(&prefix)?;
            raw.delete_each(&listed)?
        };
    }
    context.screen.line(deleted.to_string())?;
    Ok(Outcome::Shown)
}
