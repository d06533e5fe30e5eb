//! `ping`, `version` and `stats`.

use std::io::Write;

use ebbcache::internal::escape;
use serde_json::{Map, Value};

use crate::arguments::Arguments;
use crate::context::Context;
use crate::link::{Link, Stats};
use crate::nearest::unknown;
use crate::outcome::{Outcome, Result};
use crate::screen::visible;

pub const GROUPS: [&str; 9] =
    ["settings", "items", "slabs", "sizes", "conns", "latency", "hotkeys", "prefixes", "reset"];

pub fn ping(context: &mut Context, _: &Arguments) -> Result<Outcome> {
    context.links()?.iter_mut().try_for_each(Link::ping)?;
    context.screen.line("PONG")?;
    Ok(Outcome::Shown)
}

pub fn version(context: &mut Context, _: &Arguments) -> Result<Outcome> {
    for node in &context.nodes {
        let stats = Link::open(node)?.stats()?;
        let own = stats.get("ebbcache_version").map(|version| format!(" (ebbcache {version})"));
        let version = stats.get("version").map_or("?", String::as_str);
        context.screen.line(format!("{} {version}{}", node.address, own.unwrap_or_default()))?;
    }
    Ok(Outcome::Shown)
}

fn read_group(mut link: Link, group: &str) -> Result<Stats> {
    if group.is_empty() {
        return link.stats();
    }
    Ok(link.stats_of(group)?.ok_or_else(|| match GROUPS.contains(&group) {
        true => format!("{} has no `stats {group}`", link.server),
        false => unknown("group", group, &GROUPS),
    })?)
}

/// With several servers, each line starts with its server, and JSON has an object for each.
pub fn stats(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let group = visible(&escape(arguments.word(0).unwrap_or_default()));
    let mut by_server = Map::new();
    let mut outcome = Ok(if group == "reset" { Outcome::Done("reset") } else { Outcome::Shown });
    for node in &context.nodes {
        let server = node.address.to_string();
        match Link::open(node).and_then(|link| read_group(link, &group)) {
            Err(error) => outcome = outcome.and(Err(error)),
            Ok(stats) if arguments.wants_json() => {
                let stats = stats.into_iter().map(|(name, value)| (to_json(&name, value), name));
                by_server.insert(server, stats.map(|(value, name)| (name, value)).collect());
            }
            Ok(stats) => {
                let label = context.label(&server);
                stats.iter().try_for_each(|(name, value)| {
                    context.screen.line(format!("{label}{name} {value}"))
                })?;
            }
        }
    }
    if let Some(first) = by_server.values().next() {
        let json = if context.nodes.len() > 1 { Value::Object(by_server) } else { first.clone() };
        writeln!(context.screen.out, "{json:#}")?;
    }
    outcome
}

fn to_json(name: &str, value: String) -> Value {
    // Octal digits and version numbers only look like numbers.
    let is_text = name == "umask" || name.ends_with("version");
    value.parse().ok().filter(|_| !is_text).map_or(Value::String(value), Value::Number)
}
