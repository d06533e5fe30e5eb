//! The commands that change or read a single item, and `flush-all`.

use std::io::{self, IsTerminal, Read};

use ebbcache::client::{self, Client};

use crate::arguments::{Arguments, number, seconds, ttl};
use crate::context::Context;
use crate::outcome::{NOT_FOUND, Outcome, Result};
use crate::screen::remark;

/// Tries the keys that the first argument may stand for, until `act` finds one.
fn on_item<T>(
    context: &Context,
    arguments: &Arguments,
    act: impl Fn(&[u8]) -> client::Result<Option<T>>,
) -> Result<Option<T>> {
    let keys = context.names.keys(arguments.words[0])?;
    Ok(keys.iter().find_map(|key| act(key).transpose()).transpose()?)
}

fn show(context: &mut Context, value: Option<Vec<u8>>) -> Result<Outcome> {
    let Some(value) = value else { return Ok(Outcome::not_found()) };
    context.screen.value(&value, context.is_session)?;
    Ok(Outcome::Shown)
}

pub fn gets(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let item = on_item(context, arguments, |key| context.client.get_item(key))?;
    if let Some(item) = &item {
        context.screen.line(format!("{} {}", item.cas, item.flags))?;
    }
    show(context, item.map(|item| item.value))
}

pub fn get_and_touch(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let expiry = ttl(arguments.words[1])?;
    let value = on_item(context, arguments, |key| context.client.get_and_touch(key, expiry))?;
    show(context, value)
}

/// The client with the command's TTL and flags, and the value from word `at` or from stdin.
fn prepare_write(context: &Context, arguments: &Arguments, at: usize) -> Result<(Client, Vec<u8>)> {
    let expiry = arguments.option("--ttl").map(ttl).transpose()?.unwrap_or_default();
    let flags = arguments.option("--flags").map(number).transpose()?.unwrap_or(0);
    let mut value = Vec::new();
    match arguments.word(at) {
        Some(word) => value.extend_from_slice(word),
        None if context.is_session => {
            return Err(format!("{} needs a value", arguments.syntax.name).into());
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
    let (client, value) = prepare_write(context, arguments, 1)?;
    let own_key = context.names.own_key(arguments.words[0]);
    let change = |act: &dyn Fn(&[u8]) -> client::Result<bool>| {
        on_item(context, arguments, |key| Ok(act(key)?.then_some(()))).map(|done| done.is_some())
    };
    let (is_stored, otherwise) = match arguments.syntax.name {
        "add" => (client.add(own_key, value)?, "not stored: the key exists"),
        "replace" => (change(&|key| client.replace(key, &value[..]))?, NOT_FOUND),
        "append" => (change(&|key| client.append(key, &value[..]))?, "not stored"),
        "prepend" => (change(&|key| client.prepend(key, &value[..]))?, "not stored"),
        _ => (client.set(own_key, value).map(|()| true)?, ""),
    };
    Ok(Outcome::of(is_stored, "stored", otherwise))
}

pub fn compare_and_swap(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let token = number(arguments.words[1])?;
    let (client, value) = prepare_write(context, arguments, 2)?;
    let outcome = on_item(context, arguments, |key| {
        Ok(Some(client.cas(key, &value[..], token)?).filter(|it| *it != client::Outcome::NotFound))
    })?;
    Ok(outcome.map_or(Outcome::not_found(), |outcome| {
        let is_stored = outcome == client::Outcome::Stored;
        Outcome::of(is_stored, "stored", "not stored: the value has changed")
    }))
}

pub fn count(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let amount = arguments.word(1).map_or(Ok(1), number)?;
    let counted = on_item(context, arguments, |key| match arguments.syntax.name {
        "incr" => context.client.incr(key, amount),
        _ => context.client.decr(key, amount),
    })?;
    let Some(number) = counted else { return Ok(Outcome::not_found()) };
    context.screen.line(number.to_string())?;
    Ok(Outcome::Shown)
}

pub fn touch(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let expiry = ttl(arguments.words[1])?;
    let touched =
        on_item(context, arguments, |key| Ok(context.client.touch(key, expiry)?.then_some(())))?;
    Ok(Outcome::of(touched.is_some(), "touched", NOT_FOUND))
}

pub fn flush(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    if !context.names.namespace.is_empty() {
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
