//! `ping`, `version` and `stats`.

use std::io::Write;

use ebbcache::internal::{Response, escape};
use serde_json::{Map, Value};

use crate::commands::Arguments;
use crate::keys::Raw;
use crate::screen::visible;
use crate::{Context, Outcome, Result};

/// A command that changes nothing, and that twemproxy passes on too.
const PING: &[u8] = b"get ebbcache-ping\r\n";

pub fn ping(context: &mut Context, _: &Arguments) -> Result<Outcome> {
    for node in context.nodes()? {
        let mut raw = Raw::open(&node)?;
        raw.send(PING)?;
        raw.receive(|response| {
            matches!(response, Response::Line(b"END") | Response::Value { .. }).then_some(())
        })?;
    }
    context.screen.line("PONG")?;
    Ok(Outcome::Shown)
}

pub fn version(context: &mut Context, _: &Arguments) -> Result<Outcome> {
    for server in context.client.stats() {
        let stats = server.stats?;
        let own = stats.get("ebbcache_version").map(|version| format!(" (ebbcache {version})"));
        let version = stats.get("version").map_or("?", String::as_str);
        context.screen.line(format!("{} {version}{}", server.server, own.unwrap_or_default()))?;
    }
    Ok(Outcome::Shown)
}

/// With several servers, each line starts with its server, and JSON has an object for each.
pub fn stats(context: &mut Context, arguments: &Arguments) -> Result<Outcome> {
    let group = visible(&escape(arguments.word(0).unwrap_or_default()));
    let (nodes, mut by_server, mut outcome) = (context.nodes()?, Map::new(), Ok(Outcome::Shown));
    if group == "reset" {
        outcome = Ok(Outcome::Done("reset"));
    }
    let has_several = nodes.len() > 1;
    for mut node in nodes {
        match node.stats(&group) {
            Err(error) => outcome = outcome.and(Err(error.into())),
            Ok(stats) if arguments.option("--json").is_some() => {
                let stats = stats.into_iter().map(|(name, value)| (to_json(&name, value), name));
                by_server.insert(
                    node.address.to_string(),
                    stats.map(|(value, name)| (name, value)).collect(),
                );
            }
            Ok(stats) => {
                let server = if has_several { format!("{} ", node.address) } else { String::new() };
                stats.iter().try_for_each(|(name, value)| {
                    context.screen.line(format!("{server}{name} {value}"))
                })?;
            }
        }
    }
    if let Some(first) = by_server.values().next() {
        let json = if has_several { Value::Object(by_server) } else { first.clone() };
        writeln!(context.screen.out, "{json:#}")?;
    }
    outcome
}

fn to_json(name: &str, value: String) -> Value {
    // Octal digits and version numbers only look like numbers.
    let is_text = name == "umask" || name.ends_with("version");
    value.parse().ok().filter(|_| !is_text).map_or(Value::String(value), Value::Number)
}
