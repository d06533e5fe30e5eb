//! Listing keys: with ebbcache's own command, or with memcached's crawler.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use ebbcache::internal::{Response, Words, unsigned};
use percent_encoding::percent_decode;

use crate::link::Link;
use crate::outcome::Result;

/// memcached has one crawler, which its own upkeep uses too, and none while its table grows.
const BUSY_RETRIES: usize = 300;
const BUSY_PAUSE: Duration = Duration::from_millis(100);

pub struct Listed {
    /// As it is stored.
    pub key: Vec<u8>,
    /// A Unix time, or 0 for never.
    pub expires: u64,
    /// With the key and the header.
    pub bytes: u64,
    pub was_read: bool,
}

/// Works on both servers.
pub fn crawl(
    link: &mut Link,
    prefix: &[u8],
    mut found: impl FnMut(Listed) -> Result<()>,
) -> Result<()> {
    let mut retries = 0;
    let is_busy = |line: &[u8]| line.starts_with(b"BUSY") || line.starts_with(b"ERROR locked");
    // `hash` walks memcached's table, where `all` would miss keys that move in its LRU.
    link.search("lru_crawler metadump", b"hash")?;
    loop {
        let line = link.receive(|response| match response {
            Response::Line(line @ (b"OK" | b"END" | [b'k', b'e', b'y', b'=', ..])) => {
                Some(line.to_vec())
            }
            Response::Line(line) if is_busy(line) && retries < BUSY_RETRIES => Some(line.to_vec()),
            _ => None,
        })?;
        let field = |name: &[u8]| Words(&line).find_map(|word| word.strip_prefix(name));
        if let Some(key) = field(b"key=").map(|key| percent_decode(key).collect::<Vec<u8>>()) {
            if key.starts_with(prefix) {
                found(Listed {
                    key,
                    expires: field(b"exp=").and_then(unsigned).unwrap_or(0),
                    bytes: field(b"size=").and_then(unsigned).unwrap_or(0),
                    was_read: field(b"fetch=") == Some(b"yes"),
                })?;
            }
        } else if line == b"END" {
            return Ok(());
        } else if line != b"OK" {
            retries += 1;
            std::thread::sleep(BUSY_PAUSE);
            link.search("lru_crawler metadump", b"hash")?;
        }
    }
}

/// `prefix` holds no space or line end.
pub fn each_key(
    link: &mut Link,
    prefix: &[u8],
    found: impl FnMut(Vec<u8>) -> Result<()>,
) -> Result<()> {
    if link.is_ebbcache()? {
        return ebbcache_keys(link, prefix, found);
    }
    // All keys first, as memcached's crawler drops a slow reader and holds up others meanwhile.
    let mut keys = Vec::new();
    crawl(link, prefix, |listed| {
        keys.push(listed.key);
        Ok(())
    })?;
    keys.into_iter().try_for_each(found)
}

/// Like [`each_key`], in bounded memory. `found` must be quick.
pub fn stream_keys(
    link: &mut Link,
    prefix: &[u8],
    mut found: impl FnMut(Vec<u8>) -> Result<()>,
) -> Result<()> {
    match link.is_ebbcache()? {
        true => ebbcache_keys(link, prefix, found),
        false => crawl(link, prefix, |listed| found(listed.key)),
    }
}

fn ebbcache_keys(
    link: &mut Link,
    prefix: &[u8],
    mut found: impl FnMut(Vec<u8>) -> Result<()>,
) -> Result<()> {
    link.search("keys", prefix)?;
    while let Some(key) = link.receive(|response| match response {
        Response::Line(b"END") => Some(None),
        Response::Line([b'K', b'E', b'Y', b' ', encoded @ .., b' ', b'b']) => {
            BASE64_STANDARD.decode(encoded).ok().map(Some)
        }
        Response::Line([b'K', b'E', b'Y', b' ', key @ ..]) => Some(Some(key.to_vec())),
        _ => None,
    })? {
        found(key)?;
    }
    Ok(())
}
