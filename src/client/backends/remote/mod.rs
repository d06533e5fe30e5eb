//! Servers over TCP or Unix sockets.

mod address;
mod builder;
mod connection;
mod hash;
mod node;
mod placement;
mod stream;
#[cfg(feature = "tls")]
mod tls;
pub mod wire;

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

pub use address::Address;
use builder::Settings;
pub use builder::{Protocol, RemoteBuilder};
pub use connection::Connection;
pub use hash::Hash;
pub use node::Node;
pub use placement::Distribution;
use placement::Placement;
pub use stream::Stream;
#[cfg(feature = "tls")]
pub use tls::Tls;
use wire::{Command, Get, Reply};

use crate::client::{
    Backend, Delta, Error, Expiry, Item, Key, Outcome, Read, Result, ServerStats, StoreMode, Write,
};
use crate::limits::{KIB, MAX_BINARY_BODY_BYTES};

/// One or more ebbcache or memcached servers, with one connection to each.
///
/// A read from a server that is down is a miss, and that server is then not read from for a while.
/// A write always tries to connect, and is sent again once unless that could apply it twice.
#[derive(Debug)]
pub struct Remote {
    pub(in crate::client) nodes: Vec<Node>,
    placement: Placement,
    strict_reads: bool,
}

impl Remote {
    /// Starts with no servers and the default settings.
    pub fn builder() -> RemoteBuilder {
        RemoteBuilder::new()
    }

    /// The position, in the order in which they were added, of the server that holds a key. The
    /// key is as stored, so escaped and with its namespace if that counts.
    pub fn server_index(&self, key: impl AsRef<[u8]>) -> usize {
        self.placement.server_of(key.as_ref())
    }

    fn write(&mut self, key: &Key, command: Command) -> Result<Reply> {
        self.nodes[self.placement.server_of(key.hashed_part())].write(command)
    }
}

fn exptime(expiry: Expiry) -> u32 {
    expiry.exptime(SystemTime::now())
}

impl Backend for Remote {
    fn get(&mut self, keys: &[Key], read: Read) -> Result<Vec<Option<Item>>> {
        let new_get =
            |_| Get { keys: Vec::new(), with_cas: read.with_cas, exptime: read.touch.map(exptime) };
        let mut gets: Vec<Get> = (0..self.nodes.len()).map(new_get).collect();
        let mut first_places = HashMap::with_capacity(keys.len());
        for (place, key) in keys.iter().enumerate() {
            if *first_places.entry(key.as_bytes()).or_insert(place) == place {
                gets[self.placement.server_of(key.hashed_part())].keys.push(key);
            }
        }
        let asked = self.nodes.iter_mut().zip(&gets).filter(|(_, get)| !get.keys.is_empty());
        let asked: Vec<_> =
            asked.map(|(node, get)| (node.start_read(get, read.strict), node, get)).collect();

        // Every server that was asked is read, even after an error, or it would be out of step.
        let (mut items, mut outcome) = (vec![None; keys.len()], Ok(()));
        for (started, node, get) in asked {
            let found = |key: &[u8], item| {
                first_places.get(key).map_or((), |&place| items[place] = Some(item))
            };
            match started.and_then(|()| node.finish_read(get, found)) {
                Err(Error::Unavailable { .. }) if !self.strict_reads && !read.strict => {}
                read => outcome = outcome.and(read),
            }
        }
        for (place, key) in keys.iter().enumerate().filter(|_| first_places.len() < keys.len()) {
            items[place] = items[first_places[key.as_bytes()]].clone();
        }
        outcome.map(|()| items)
    }

    fn store(&mut self, key: &Key, write: Write) -> Result<Outcome> {
        let Write { mode, value, flags, expiry } = write;
        // A server would not wait for such a body, and would run it as commands.
        if value.len() > MAX_BINARY_BODY_BYTES - KIB {
            return Err(Error::TooLarge);
        }
        let command =
            Command::Store { mode, key: key.as_bytes(), value, flags, exptime: exptime(expiry) };
        Ok(match (self.write(key, command)?, mode) {
            (Reply::Done, _) => Outcome::Stored,
            (Reply::Exists, StoreMode::Cas(_)) => Outcome::Changed,
            (Reply::NotFound, StoreMode::Cas(_)) => Outcome::NotFound,
            _ => Outcome::NotStored,
        })
    }

    fn count(&mut self, key: &Key, delta: Delta) -> Result<Option<u64>> {
        let reply = self.write(key, Command::Count(key.as_bytes(), delta))?;
        Ok(if let Reply::Number(number) = reply { Some(number) } else { None })
    }

    fn touch(&mut self, key: &Key, expiry: Expiry) -> Result<bool> {
        Ok(self.write(key, Command::Touch(key.as_bytes(), exptime(expiry)))? == Reply::Done)
    }

    fn delete(&mut self, key: &Key) -> Result<bool> {
        Ok(self.write(key, Command::Delete(key.as_bytes()))? == Reply::Done)
    }

    fn flush(&mut self, delay: Duration, stagger: Duration) -> Result<()> {
        let mut outcome = Ok(());
        for (node, position) in self.nodes.iter_mut().zip(0..) {
            let delay = delay.saturating_add(stagger.saturating_mul(position));
            let exptime = if delay.is_zero() { 0 } else { exptime(delay.into()) };
            outcome = outcome.and(node.write(Command::Flush(exptime)).map(drop));
        }
        outcome
    }

    fn stats(&mut self) -> Vec<ServerStats> {
        self.nodes
            .iter_mut()
            .map(|node| ServerStats::new(node.address.to_string(), node.stats("")))
            .collect()
    }
}
