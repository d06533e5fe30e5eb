//! The commands that change or read a single item, and `flush-all`.

use std::io::{self, IsTerminal, Read};
use std::time::{Duration, Instant};

use ebbcache::client::{self, Client};

use crate::arguments::{Arguments, number, time, ttl};
use crate::context::Context;
use crate::keyboard::Keyboard;
use crate::outcome::{NOT_FOUND, Outcome, Result};
use crate::screen::remark;

const LONGEST_WAIT_PAUSE: Duration = Duration::from_millis(100);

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

/// It polls, as a server may drop the events of a `watch`, and a proxy passes none.
pub fn wait(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let timeout = arguments.option("--timeout").map_or(Ok(Duration::MAX), time)?;
    let (start, keyboard) = (Instant::now(), context.is_session.then(Keyboard::grab).flatten());
    loop {
        let left = timeout.saturating_sub(start.elapsed());
        let value = on_item(context, arguments, |key| context.client.get(key))?;
        if value.is_some() || left.is_zero() {
            return show(context, value);
        }
        let pause = start.elapsed().clamp(Duration::from_millis(1), LONGEST_WAIT_PAUSE).min(left);
        match &keyboard {
            Some(keys) if keys.is_quit_pressed_within(pause) => return Ok(Outcome::not_found()),
            Some(_) => {}
            None => std::thread::sleep(pause),
        }
    }
}

pub fn get_and_touch(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let expiry = ttl(arguments.words[1])?;
    let value = on_item(context, arguments, |key| context.client.get_and_touch(key, expiry))?;
    show(context, value)
}

/// The client with the command's TTL and flags, and the value from word `at` or from stdin.
fn prepare_write(context: &Context, arguments: &Arguments, at: usize) -> Result<(Client, Vec<u8>)> {
    let expiry = arguments.ttl()?;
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
    let start = arguments.option("--init").map(number).transpose()?;
    if start.is_none() && arguments.has("--ttl") {
        return Err(arguments.syntax.misuse("--ttl is for a new counter, so it needs --init"));
    }
    let (client, is_up) =
        (context.client.expiring(arguments.ttl()?), arguments.syntax.name == "incr");
    let counted = on_item(context, arguments, |key| match is_up {
        true => client.incr(key, amount),
        false => client.decr(key, amount),
    })?;
    let own_key = context.names.own_key(arguments.words[0]);
    let number = match (counted, start) {
        (Some(number), _) => number,
        (None, Some(start)) if is_up => client.incr_or_add(own_key, amount, start)?,
        (None, Some(start)) => client.decr_or_add(own_key, amount, start)?,
        (None, None) if context.is_session => return Ok(Outcome::not_found()),
        (None, None) => {
            return Ok(Outcome::Unmet(format!("{NOT_FOUND}; --init N starts a counter").into()));
        }
    };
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
    let or_zero = |word: Option<&[u8]>| word.map(time).transpose().map(Option::unwrap_or_default);
    context
        .client
        .flush_all_after(or_zero(arguments.word(0))?, or_zero(arguments.option("--stagger"))?)?;
    Ok(Outcome::Done("ok"))
}
