//! Leases, by the meta protocol.
//!
//! On a miss, `mg` leaves an empty placeholder and tells one caller that it has won. The winner
//! stores by CAS, so that a write or a delete in the meantime prevails.
//!
//! A refresh is not won so. A win lasts as long as its item, so a winner that died would keep
//! everyone else from refreshing.

use std::fmt::Arguments;
use std::time::Duration;

use super::dialogue::Dialogue;
use super::exchange::{Effort, run_one};
use super::server::Server;
use super::settings::Protocol;
use super::wire::{Failure, exptime, push_line, unexpected};
use crate::client::backend::{Grant, Lease, Terms};
use crate::client::{Error, Expiry, Item, Key, Result, StoreMode};
use crate::protocol::response::Response;
use crate::protocol::words::{Words, unsigned};

/// The reply to a meta command.
#[derive(Default)]
struct Reply {
    is_hit: bool,
    value: Vec<u8>,
    flags: Vec<u8>,
}

impl Reply {
    fn token(&self, flag: u8) -> Option<&[u8]> {
        Words(&self.flags).find_map(|word| word.strip_prefix(&[flag]))
    }

    fn has(&self, flag: u8) -> bool {
        self.token(flag).is_some()
    }

    fn number<T: TryFrom<u64>>(&self, flag: u8) -> Option<T> {
        self.token(flag).and_then(unsigned)
    }

    /// Whether this caller or another has won the item.
    fn is_leased(&self) -> bool {
        self.has(b'W') || self.has(b'Z')
    }
}

/// Meta commands of one line each.
#[derive(Default)]
struct Lines {
    request: Vec<u8>,
    count: usize,
    replies: Vec<Reply>,
}

impl Dialogue for Lines {
    fn request(&mut self, _: Protocol) -> Vec<u8> {
        self.replies.clear();
        self.request.clone()
    }

    fn accept(&mut self, response: Response) -> Result<bool, Failure> {
        let hit = |value: &[u8], flags: &[u8]| Reply {
            is_hit: true,
            value: value.into(),
            flags: flags.into(),
        };
        self.replies.push(match response {
            Response::MetaValue { flags, data } => hit(data, flags.0),
            Response::Line([b'H', b'D', flags @ ..]) => hit(b"", flags),
            Response::Line(b"EN" | b"NF" | b"EX") => Reply::default(),
            other => return Err(unexpected(&other)),
        });
        Ok(self.replies.len() == self.count)
    }
}

fn ask_each(server: &Server, verb: &str, keys: &[&[u8]], flags: Arguments) -> Result<Vec<Reply>> {
    let mut lines = Lines { count: keys.len(), ..Lines::default() };
    keys.iter().for_each(|key| push_line(&mut lines.request, verb, key, flags));
    run_one(server, lines, Effort::UnlessDead).map(|lines| lines.replies)
}

fn ask(server: &Server, verb: &str, key: &Key, flags: Arguments) -> Result<Reply> {
    Ok(ask_each(server, verb, &[key.as_bytes()], flags)?.pop().unwrap_or_default())
}

pub fn lease(server: &Server, key: &Key, terms: Terms) -> Result<Lease> {
    let lease_time = exptime(terms.lease_time.into());
    let reply = ask(server, "mg", key, format_args!(" v f c t N{lease_time}"))?;
    if !reply.is_hit {
        return Ok(Lease::Failed(Error::Server("the server has no room for a lease".into())));
    }
    let (flags, cas) = (reply.number(b'f').unwrap_or(0), reply.number(b'c').unwrap_or(0));
    if reply.value.is_empty() && flags == 0 && reply.is_leased() {
        let mode = StoreMode::if_unchanged(cas);
        let won = reply.has(b'W').then_some(Grant { mode, side_key: None });
        return Ok(won.map_or(Lease::Taken(mode), Lease::Won));
    }
    let expiry = reply.number(b't').map_or(Expiry::Never, |left| Duration::from_secs(left).into());
    let is_invalidated = reply.has(b'X');
    let item = Item { expiry: Some(expiry), ..Item::new(reply.value, flags, cas) };
    Ok(if is_invalidated || terms.is_due(&item) { Lease::Stale(item) } else { Lease::Fresh(item) })
}

/// Deletes the placeholder, so that the next caller wins.
pub fn give_up(server: &Server, key: &Key, grant: &Grant) -> Result<()> {
    let condition = match grant.mode {
        StoreMode::Cas(token) => format!(" C{token}"),
        _ => String::new(),
    };
    ask(server, "md", key, format_args!("{condition}")).map(drop)
}

/// A classic `get` shows a placeholder as an empty value. This asks which those are.
pub fn mark_placeholders(server: &Server, found: &mut [(Vec<u8>, Item)]) -> Result<()> {
    let is_suspect = |item: &Item| item.value.is_empty() && item.flags == 0;
    // The keys are the server's words, and go back into a command.
    let suspects = found
        .iter_mut()
        .filter(|(key, item)| is_suspect(item) && Key::new(&key[..]).is_ok())
        .map(|(key, item)| (&key[..], item));
    let (keys, items): (Vec<_>, Vec<_>) = suspects.unzip();
    if keys.is_empty() || !server.has_leases() {
        return Ok(());
    }
    for (item, reply) in items.into_iter().zip(ask_each(server, "mg", &keys, format_args!(" s u"))?)
    {
        item.is_placeholder = reply.is_leased() || reply.number(b's') != Some(0u64);
    }
    Ok(())
}
