//! `get`, `delete` and `exists`, which take many keys: as arguments, or else a line each from stdin.

use std::collections::HashMap;
use std::io::{self, IsTerminal};

use ebbcache::client::Item;
use ebbcache::internal::is_plain;

use crate::arguments::Arguments;
use crate::context::Context;
use crate::input;
use crate::link::Link;
use crate::outcome::{NOT_FOUND, Outcome, Result};
use crate::screen::visible;

const KEYS_PER_BATCH: usize = 1000;
const MOST_NAMES_SHOWN: usize = 10;

/// A name, and the keys that it may stand for.
struct Wanted {
    name: Vec<u8>,
    keys: Vec<Vec<u8>>,
}

/// All are checked first, so that a bad one does not leave a job half done.
fn wanted(context: &Context, arguments: &Arguments) -> Result<Vec<Wanted>> {
    let mut names: Vec<Vec<u8>> = arguments.words.iter().map(|word| word.to_vec()).collect();
    if names.is_empty() && !context.is_session && !io::stdin().is_terminal() {
        names = input::lines()?.collect::<io::Result<_>>()?;
        names.retain(|name| !name.is_empty());
    }
    if names.is_empty() {
        return Err(arguments.syntax.misuse("too few arguments: no key was given or piped in"));
    }
    names.into_iter().map(|name| Ok(Wanted { keys: context.names.keys(&name)?, name })).collect()
}

#[derive(Default)]
struct Tally<'a> {
    found: Vec<&'a [u8]>,
    missing: Vec<&'a [u8]>,
}

impl<'a> Tally<'a> {
    fn add<T>(&mut self, wanted: &'a Wanted, item: Option<T>) {
        if item.is_some() { &mut self.found } else { &mut self.missing }.push(&wanted.name);
    }

    /// None if every key was there.
    fn misses(&self) -> Option<String> {
        let is_pattern = self.missing.iter().any(|name| name.contains(&b'*'));
        let advice = if is_pattern { "; * is no wildcard: see keys and delete-prefix" } else { "" };
        match (&self.found[..], &self.missing[..]) {
            (_, []) => None,
            ([], [_]) => Some(format!("{NOT_FOUND}{advice}")),
            (_, missing) => Some(format!("{NOT_FOUND}: {}{advice}", list(missing))),
        }
    }

    fn outcome(&self) -> Outcome {
        self.misses().map_or(Outcome::Shown, |misses| Outcome::Unmet(misses.into()))
    }
}

fn list(names: &[&[u8]]) -> String {
    let shown: Vec<_> = names.iter().take(MOST_NAMES_SHOWN).map(|name| visible(name)).collect();
    match names.len() - shown.len() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

/// For a key with a space or a line end, which only a meta command can name.
fn link_for(context: &Context, key: &[u8]) -> Result<(Link, Vec<u8>)> {
    let whole = context.names.whole(key);
    Ok((Link::open(&context.nodes[context.home_of(&whole)])?, whole))
}

/// Passes on each one's item, in order.
fn fetch<'a>(
    context: &mut Context,
    wanted: &'a [Wanted],
    mut fetched: impl FnMut(&mut Context, Option<&Item>) -> Result<()>,
) -> Result<Tally<'a>> {
    let mut tally = Tally::default();
    for batch in wanted.chunks(KEYS_PER_BATCH) {
        let keys = || batch.iter().flat_map(|wanted| &wanted.keys);
        let mut items: HashMap<_, Item> =
            context.client.get_items(keys().filter(|key| is_plain(key)))?;
        for key in keys().filter(|key| !is_plain(key)) {
            let (mut link, whole) = link_for(context, key)?;
            let item = link.peek(&whole, "v", |_, data| Some(Item::new(data.into(), 0, 0)))?;
            items.extend(item.map(|item| (key, item)));
        }
        for wanted in batch {
            let item = wanted.keys.iter().find_map(|key| items.get(key));
            tally.add(wanted, item);
            fetched(context, item)?;
        }
    }
    Ok(tally)
}

pub fn get(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let (wanted, is_single) = (wanted(context, arguments)?, arguments.words.len() == 1);
    let tally = fetch(context, &wanted, |context, item| {
        match item {
            Some(item) => context.screen.value(&item.value, context.is_session || !is_single)?,
            None if is_single => {}
            // A miss is an empty line, so that each line still belongs to its key.
            None => context.screen.line("")?,
        }
        Ok(())
    })?;
    Ok(tally.outcome())
}

/// It reads the values, as a proxy passes nothing that would do without.
pub fn exists(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let wanted = wanted(context, arguments)?;
    let tally = fetch(context, &wanted, |_, _| Ok(()))?;
    context.screen.line(tally.found.len().to_string())?;
    Ok(tally.outcome())
}

pub fn delete(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let (wanted, mut tally) = (wanted(context, arguments)?, Tally::default());
    let delete_key = |key: &Vec<u8>| -> Result<Option<()>> {
        if is_plain(key) {
            return Ok(context.client.delete(key)?.then_some(()));
        }
        let (mut link, whole) = link_for(context, key)?;
        Ok((link.delete_each(&[whole])? > 0).then_some(()))
    };
    for wanted in &wanted {
        tally.add(
            wanted,
            wanted.keys.iter().find_map(|key| delete_key(key).transpose()).transpose()?,
        );
    }
    Ok(match tally.misses() {
        None => Outcome::Done("deleted"),
        Some(misses) if tally.found.is_empty() => Outcome::Unmet(misses.into()),
        Some(misses) => Outcome::Unmet(format!("deleted: {}; {misses}", list(&tally.found)).into()),
    })
}
