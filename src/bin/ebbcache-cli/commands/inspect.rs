//! `ttl` and `inspect`, which look at an item without counting as a use of it.

use std::io::Write;

use ebbcache::internal::Words;
use serde_json::{Map, Value};

use crate::arguments::Arguments;
use crate::context::Context;
use crate::link::{Link, meta_flag};
use crate::outcome::{Outcome, Result};

type Facts = Vec<(&'static str, Value)>;

fn look(context: &Context, name: &[u8]) -> Result<Option<Facts>> {
    for key in context.names.keys(name)? {
        let whole = context.names.whole(&key);
        let mut link = Link::open(&context.nodes[context.home_of(&whole)])?;
        if let Some(facts) = link.peek(&whole, "s t f l h", |flags, _| read_facts(flags))? {
            let place = [("key", context.names.name(&key).into()), ("server", link.server.into())];
            return Ok(Some(place.into_iter().chain(facts).collect()));
        }
    }
    Ok(None)
}

fn read_facts(flags: Words) -> Option<Facts> {
    let number = |letter| {
        std::str::from_utf8(meta_flag(flags, letter)?).ok()?.parse().ok().map(Value::Number)
    };
    Some(vec![
        ("size", number(b's')?),
        ("ttl", number(b't')?),
        ("flags", number(b'f')?),
        ("cas", number(b'c')?),
        ("idle", number(b'l')?),
        ("fetched", (meta_flag(flags, b'h')? == b"1").into()),
        ("stale", meta_flag(flags, b'X').is_some().into()),
    ])
}

pub fn ttl(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let mut facts = look(context, arguments.words[0])?.into_iter().flatten();
    let Some((_, ttl)) = facts.find(|fact| fact.0 == "ttl") else {
        return Ok(Outcome::not_found());
    };
    context.screen.line(ttl.to_string())?;
    Ok(Outcome::Shown)
}

pub fn inspect(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let Some(facts) = look(context, arguments.words[0])? else { return Ok(Outcome::not_found()) };
    if arguments.wants_json() {
        let object = Map::from_iter(facts.into_iter().map(|(name, value)| (name.into(), value)));
        writeln!(context.screen.out, "{:#}", Value::Object(object))?;
        return Ok(Outcome::Shown);
    }
    for (name, value) in facts {
        let value = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        context.screen.line(format!("{name} {value}"))?;
    }
    Ok(Outcome::Shown)
}
