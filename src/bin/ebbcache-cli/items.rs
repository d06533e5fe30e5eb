//! The commands on single items, and `flush-all`.

use std::collections::HashMap;
use std::io::{self, IsTerminal, Read};

use ebbcache::client::{self, Client};

use crate::commands::{Arguments, number, seconds, ttl};
use crate::screen::remark;
use crate::{Context, Outcome, Result};

const SPLIT_FLAG: u32 = 0x4000_0000;
const NOT_FOUND: &str = "not found";

fn show(context: &mut Context, value: Option<&Vec<u8>>) -> Result<Outcome> {
    let Some(value) = value else { return Ok(Outcome::Unmet(NOT_FOUND)) };
    context.screen.value(value, context.is_session)?;
    Ok(Outcome::Shown)
}

pub fn get(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let items = context.client.get_items::<_, Vec<u8>>(arguments.words.iter().copied())?;
    if items.values().any(|item| item.flags & SPLIT_FLAG != 0) {
        remark("this looks like the head of a split value; --split joins it");
    }
    let values: HashMap<_, _> = items.into_iter().map(|(key, item)| (key, item.value)).collect();
    if let [key] = arguments.words[..] {
        return show(context, values.get(key));
    }
    // A miss is an empty line, so that each line still belongs to its key.
    for key in &arguments.words {
        context.screen.value(values.get(key).map_or(b"", Vec::as_slice), true)?;
    }
    let found_all = arguments.words.iter().all(|key| values.contains_key(key));
    Ok(if found_all { Outcome::Shown } else { Outcome::Unmet("not all found") })
}

pub fn gets(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let item = context.client.get_item(arguments.words[0])?;
    if let Some(item) = &item {
        context.screen.line(format!("{} {}", item.cas, item.flags))?;
    }
    show(context, item.as_ref().map(|item| &item.value))
}

pub fn get_and_touch(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let value = context.client.get_and_touch(arguments.words[0], ttl(arguments.words[1])?)?;
    show(context, value.as_ref())
}

/// The client with the command's TTL and flags, and the value from word `at` or from stdin.
fn prepare_write(context: &Context, arguments: &Arguments, at: usize) -> Result<(Client, Vec<u8>)> {
    let expiry = arguments.option("--ttl").map(ttl).transpose()?.unwrap_or_default();
    let flags = arguments.option("--flags").map(number).transpose()?.unwrap_or(0);
    let mut value = Vec::new();
    match arguments.word(at) {
        Some(word) => value.extend_from_slice(word),
        None if context.is_session => {
            return Err(format!("{} needs a value", arguments.name).into());
        }
        None => {
            if io::stdin().is_terminal() {
                remark("type the value, and end it with Ctrl-D");
            }
            io::stdin().read_to_end(&mut value)?;
        }
    }
    Ok((context.client.expiring(expiry).with_flags(flags), value))
}

pub fn store(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let (key, (client, value)) = (arguments.words[0], prepare_write(context, arguments, 1)?);
    let (is_stored, otherwise) = match arguments.name {
        "add" => (client.add(key, value)?, "not stored: the key exists"),
        "replace" => (client.replace(key, value)?, NOT_FOUND),
        "append" => (client.append(key, value)?, "not stored"),
        "prepend" => (client.prepend(key, value)?, "not stored"),
        _ => (client.set(key, value).map(|()| true)?, ""),
    };
    Ok(Outcome::of(is_stored, "stored", otherwise))
}

pub fn compare_and_swap(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let token = number(arguments.words[1])?;
    let (client, value) = prepare_write(context, arguments, 2)?;
    Ok(match client.cas(arguments.words[0], value, token)? {
        client::Outcome::Stored => Outcome::Done("stored"),
        client::Outcome::NotFound => Outcome::Unmet(NOT_FOUND),
        _ => Outcome::Unmet("not stored: the value has changed"),
    })
}

pub fn count(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let (key, amount) = (arguments.words[0], arguments.word(1).map_or(Ok(1), number)?);
    let counted = if arguments.name == "incr" {
        context.client.incr(key, amount)
    } else {
        context.client.decr(key, amount)
    };
    let Some(number) = counted? else { return Ok(Outcome::Unmet(NOT_FOUND)) };
    context.screen.line(number.to_string())?;
    Ok(Outcome::Shown)
}

pub fn touch(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    Ok(Outcome::of(
        context.client.touch(arguments.words[0], ttl(arguments.words[1])?)?,
        "touched",
        NOT_FOUND,
    ))
}

pub fn delete(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let mut found_all = true;
    for key in &arguments.words {
        found_all &= context.client.delete(key)?;
    }
    Ok(Outcome::of(found_all, "deleted", NOT_FOUND))
}

pub fn flush(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    if !context.prefix.is_empty() {
        return Err(
            "flush-all would empty every namespace; to empty this one, use delete-prefix ''".into(),
        );
    }
    let or_zero =
        |word: Option<&[u8]>| word.map(seconds).transpose().map(Option::unwrap_or_default);
    context
        .client
        .flush_all_after(or_zero(arguments.word(0))?, or_zero(arguments.option("--stagger"))?)?;
    Ok(Outcome::Done("ok"))
}
