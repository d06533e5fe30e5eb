//! `keys` and `delete-prefix`.

use std::collections::HashSet;
use std::io::Write;

use ebbcache::client::Key;
use ebbcache::internal::{LEASE_PREFIX, Response, unsigned};

use crate::arguments::Arguments;
use crate::context::Context;
use crate::link::Link;
use crate::listing::each_key;
use crate::names::{Names, Prefix, pattern_advice, spellings};
use crate::outcome::{Outcome, Result};
use crate::screen::complain;
use crate::strays::Strays;

/// For a prefix that has matched nothing. A star is nearly always meant as a pattern, where `?` and
/// `[` are common in keys.
pub fn check_for_pattern(arguments: &Arguments) -> Result<()> {
    let typed = arguments.word(0).unwrap_or_default();
    match pattern_advice(arguments.syntax.name, typed) {
        Some(advice) if typed.contains(&b'*') => return Err(advice.into()),
        Some(advice) => complain(&advice),
        None => {}
    }
    Ok(())
}

pub fn list(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let prefix = context.names.prefix(arguments.word(0).unwrap_or_default())?;
    let mut strays = Strays::default();
    // Keys that are spelled out come last, when it is known which names other keys have.
    let (mut to_spell, mut taken, mut has_found_any) = (Vec::new(), HashSet::new(), false);
    for server in 0..context.nodes.len() {
        each_key(&mut Link::open(&context.nodes[server])?, prefix.common(), |whole| {
            let names = &context.names;
            let (key, matches) = (&whole[names.namespace.len()..], prefix.matches(names, &whole));
            has_found_any |= matches;
            if matches {
                strays.note(context, &whole, server);
            }
            let Some(name) = names.own_name(key) else {
                to_spell.extend(matches.then(|| key.to_vec()));
                return Ok(());
            };
            if matches {
                context.screen.line(&name)?;
            }
            taken.extend(name.contains('\\').then_some(name));
            Ok(())
        })?;
    }
    for key in &to_spell {
        let free = spellings(key).find(|name| !taken.contains(name));
        context.screen.line(free.unwrap_or_else(|| context.names.name(key)))?;
    }
    context.screen.out.flush()?;
    strays.warn(context);
    if has_found_any {
        return Ok(Outcome::Shown);
    }
    check_for_pattern(arguments).map(|()| Outcome::Done("no keys"))
}

pub fn delete_prefix(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let (prefix, mut deleted) = (context.names.prefix(arguments.words[0])?, 0);
    if prefix.own.is_empty() {
        return Err("an empty prefix would delete everything; for that, there is flush-all".into());
    }
    // First, so that what is being computed for these keys is not stored afterwards.
    let leases = Prefix { own: [LEASE_PREFIX.as_bytes(), &prefix.own].concat(), spelled: None };
    let leases = Some(&leases).filter(|leases| Key::new(&leases.own[..]).is_ok());
    for mut link in context.links()? {
        if !link.is_ebbcache()? {
            if let Some(leases) = leases {
                delete_listed(&mut link, &context.names, leases)?;
            }
            deleted += delete_listed(&mut link, &context.names, &prefix)?;
            continue;
        }
        if let Some(leases) = leases {
            delete_in_the_server(&mut link, leases)?;
        }
        deleted += delete_in_the_server(&mut link, &prefix)?;
        if prefix.spelled.is_some() {
            // With -X it cannot list them.
            match delete_listed(&mut link, &context.names, &prefix) {
                Ok(more) => deleted += more,
                Err(error) => complain(&format!("other clients' keys may be left: {error}")),
            }
        }
    }
    if deleted == 0 {
        check_for_pattern(arguments)?;
    }
    context.screen.line(deleted.to_string())?;
    Ok(Outcome::Shown)
}

fn delete_in_the_server(link: &mut Link, prefix: &Prefix) -> Result<u64> {
    link.search("delete_prefix", &prefix.own)?;
    link.receive(|response| match response {
        Response::Line(line) => unsigned(line.strip_prefix(b"DELETED ")?),
        _ => None,
    })
}

fn delete_listed(link: &mut Link, names: &Names, prefix: &Prefix) -> Result<u64> {
    let mut doomed = Vec::new();
    each_key(link, prefix.common(), |key| {
        doomed.extend(prefix.matches(names, &key).then_some(key));
        Ok(())
    })?;
    link.delete_each(&doomed)
}
