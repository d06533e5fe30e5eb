//! What only the meta protocol tells of an item: its expiry, and the marks that other clients set.

use std::time::Duration;

use super::dialogue::Dialogue;
use super::exchange::{Effort, run_one};
use super::server::Server;
use super::settings::Protocol;
use super::wire::{Failure, push_line, unexpected};
use crate::client::contract::Mark;
use crate::client::{Expiry, Item, Key, Result};
use crate::protocol::response::Response;
use crate::protocol::words::{Words, unsigned};

fn token(mut flags: Words<'_>, letter: u8) -> Option<&[u8]> {
    flags.find_map(|word| word.strip_prefix(&[letter]))
}

fn item(words: Words, value: &[u8]) -> Item {
    let has = |letter| token(words, letter).is_some();
    let number = |letter| token(words, letter).and_then(unsigned::<u64>);
    let flags = number(b'f').unwrap_or(0) as u32;
    let mark = if has(b'X') {
        Mark::Invalidated
    } else if value.is_empty() && flags == 0 && (has(b'W') || has(b'Z')) {
        Mark::Placeholder
    } else {
        Mark::None
    };
    let expiry = number(b't').map_or(Expiry::Never, |left| Duration::from_secs(left).into());
    Item { value: value.into(), flags, cas: number(b'c').unwrap_or(0), expiry: Some(expiry), mark }
}

/// An `mg` for each key.
struct Look<'a> {
    keys: &'a [&'a Key],
    items: Vec<Option<Item>>,
}

impl Dialogue for Look<'_> {
    fn request(&mut self, _: Protocol) -> Vec<u8> {
        let mut request = Vec::new();
        self.items.clear();
        for key in self.keys {
            push_line(&mut request, "mg", key.as_bytes(), format_args!(" v f c t k"));
        }
        request
    }

    fn accept(&mut self, response: Response) -> Result<bool, Failure> {
        let asked = Some(self.keys[self.items.len()].as_bytes());
        self.items.push(match response {
            Response::MetaValue { flags, data } if token(flags, b'k') == asked => {
                Some(item(flags, data))
            }
            Response::Line([b'E', b'N'] | [b'E', b'N', b' ', ..]) => None,
            other => return Err(unexpected(&other)),
        });
        Ok(self.items.len() == self.keys.len())
    }
}

/// The items that are there. None if the server cannot be asked so.
pub fn look<'a>(server: &Server, keys: &[&'a Key]) -> Result<Option<Vec<(&'a Key, Item)>>> {
    if !server.speaks_meta()? {
        return Ok(None);
    }
    let items = run_one(server, Look { keys, items: Vec::new() }, Effort::UnlessDead)?.items;
    Ok(Some(keys.iter().zip(items).filter_map(|(&key, item)| Some((key, item?))).collect()))
}

/// A classic `get` shows another client's placeholder as an empty value, so those are read again.
pub fn mark_placeholders(server: &Server, found: &mut Vec<(&Key, Item)>) -> Result<()> {
    let is_suspect = |item: &Item| item.value.is_empty() && item.flags == 0;
    let suspects: Vec<_> = found.iter().filter(|it| is_suspect(&it.1)).map(|it| it.0).collect();
    if !suspects.is_empty()
        && let Some(again) = look(server, &suspects)?
    {
        found.retain(|(_, item)| !is_suspect(item));
        found.extend(again.into_iter().map(|(key, item)| (key, Item { expiry: None, ..item })));
    }
    Ok(())
}
