//! `get`, `delete` and `exists`, which take many keys: as arguments, or else a line each from stdin.

use std::collections::HashMap;
use std::io::{self, IsTerminal, Write};

use ebbcache::client::Item;
use ebbcache::internal::{is_plain, unsigned};

use crate::arguments::Arguments;
use crate::context::Context;
use crate::input;
use crate::json_lines::{self, Found};
use crate::link::{Link, meta_flag, meta_ttl};
use crate::outcome::{NOT_FOUND, Outcome, Result};
use crate::screen::visible;
use crate::strays::Strays;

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
        names = input::lines()?.collect::<Result<_>>()?;
        names.retain(|name| !name.is_empty());
    }
    if names.is_empty() {
        return Err(arguments.syntax.misuse("too few arguments: no key was given or piped in"));
    }
    names.into_iter().map(|name| Ok(Wanted { keys: context.names.keys(&name)?, name })).collect()
}

#[derive(Default)]
struct Tally<'a> {
    found: Vec<&'a Wanted>,
    missing: Vec<&'a Wanted>,
}

impl<'a> Tally<'a> {
    fn add<T>(&mut self, wanted: &'a Wanted, item: Option<T>) {
        if item.is_some() { &mut self.found } else { &mut self.missing }.push(wanted);
    }

    /// None if every key was there.
    fn misses(&self) -> Option<String> {
        let is_pattern = self.missing.iter().any(|it| it.name.contains(&b'*'));
        let advice = if is_pattern { "; * is no wildcard: see keys and delete-prefix" } else { "" };
        match (&self.found[..], &self.missing[..]) {
            (_, []) => None,
            ([], [_]) => Some(format!("{NOT_FOUND}{advice}")),
            (_, missing) => Some(format!("{NOT_FOUND}: {}{advice}", list(missing))),
        }
    }

    /// A list of keys may be from `keys`, which looks on every server. One key's miss is everyday,
    /// and must not wait for other servers.
    fn warn_of_strays(&self, context: &Context, arguments: &Arguments) {
        if arguments.words.len() != 1 && context.nodes.len() > 1 {
            let keys = self.missing.iter().flat_map(|wanted| &wanted.keys);
            Strays::warn_of_misses(context, keys.map(|key| context.names.whole(key)));
        }
    }

    fn outcome(&self) -> Outcome {
        self.misses().map_or(Outcome::Shown, |misses| Outcome::Unmet(misses.into()))
    }
}

fn list(names: &[&Wanted]) -> String {
    let shown: Vec<_> = names.iter().take(MOST_NAMES_SHOWN).map(|it| visible(&it.name)).collect();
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

fn read_items<'a>(context: &Context, batch: &'a [Wanted]) -> Result<HashMap<&'a Vec<u8>, Item>> {
    let keys = || batch.iter().flat_map(|wanted| &wanted.keys);
    let mut items = context.client.get_items(keys().filter(|key| is_plain(key)))?;
    for key in keys().filter(|key| !is_plain(key)) {
        let (mut link, whole) = link_for(context, key)?;
        let item = link.peek(&whole, "v f", |words, data| {
            Some(Item::new(data.into(), unsigned(meta_flag(words, b'f')?)?, 0))
        })?;
        items.extend(item.map(|item| (key, item)));
    }
    Ok(items)
}

/// None for those behind a proxy that does not tell. An item that has gone meanwhile is removed.
fn read_ttls<'a>(
    context: &Context,
    items: &mut HashMap<&'a Vec<u8>, Item>,
) -> Result<HashMap<&'a Vec<u8>, Option<i64>>> {
    let mut shares = vec![(Vec::new(), Vec::new()); context.nodes.len()];
    for &key in items.keys() {
        let whole = context.names.whole(key);
        shares[context.home_of(&whole)].extend([(key, whole)]);
    }
    let mut ttls = HashMap::new();
    for (node, (keys, whole_keys)) in context.nodes.iter().zip(shares) {
        if keys.is_empty() || !node.speaks_meta()? {
            ttls.extend(keys.into_iter().map(|key| (key, None)));
            continue;
        }
        Link::open(node)?.peek_each(&whole_keys, "t", |at, words, _| {
            ttls.insert(keys[at], meta_ttl(words));
            Ok(())
        })?;
    }
    items.retain(|key, _| ttls.contains_key(key));
    Ok(ttls)
}

/// Passes on each one's item, in order. It has a TTL only for `--json`.
fn fetch<'a>(
    context: &mut Context,
    arguments: &Arguments,
    wanted: &'a [Wanted],
    mut fetched: impl FnMut(&mut Context, &Wanted, Option<Found>) -> Result<()>,
) -> Result<Tally<'a>> {
    let mut tally = Tally::default();
    for batch in wanted.chunks(KEYS_PER_BATCH) {
        let mut items = read_items(context, batch)?;
        let ttls =
            if arguments.wants_json() { read_ttls(context, &mut items)? } else { HashMap::new() };
        for wanted in batch {
            let found = wanted.keys.iter().find_map(|key| {
                let Item { value, flags, .. } = items.get(key)?;
                Some(Found { key, value, flags: *flags, ttl: ttls.get(key).copied().flatten() })
            });
            tally.add(wanted, found.as_ref());
            fetched(context, wanted, found)?;
        }
    }
    context.screen.out.flush()?;
    tally.warn_of_strays(context, arguments);
    Ok(tally)
}

pub fn get(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let (wanted, is_single) = (wanted(context, arguments)?, arguments.words.len() == 1);
    let tally = fetch(context, arguments, &wanted, |context, wanted, found| {
        let Context { screen, names, is_session, .. } = context;
        match found {
            Some(found) if arguments.wants_json() => screen.line(json_lines::hit(names, found))?,
            None if arguments.wants_json() => screen.line(json_lines::miss(names, &wanted.name))?,
            Some(found) => screen.value(found.value, *is_session || !is_single)?,
            None if is_single => {}
            // A miss is an empty line, so that each line still belongs to its key.
            None => screen.line("")?,
        }
        Ok(())
    })?;
    Ok(tally.outcome())
}

/// It reads the values, as a proxy passes nothing that would do without.
pub fn exists(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let wanted = wanted(context, arguments)?;
    let tally = fetch(context, arguments, &wanted, |_, _, _| Ok(()))?;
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
    tally.warn_of_strays(context, arguments);
    Ok(match tally.misses() {
        None => Outcome::Done("deleted"),
        Some(misses) if tally.found.is_empty() => Outcome::Unmet(misses.into()),
        Some(misses) => Outcome::Unmet(format!("deleted: {}; {misses}", list(&tally.found)).into()),
    })
}
