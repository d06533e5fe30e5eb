//! An item as a line of JSON, as `get --json` and `export` write it and `import` reads it.

use std::fmt::Write;

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::names::Names;
use crate::screen::is_harmless;

pub struct Found<'a> {
    /// Without the namespace.
    pub key: &'a [u8],
    pub value: &'a [u8],
    pub flags: u32,
    /// Seconds, or -1 for ever. None if a proxy does not tell.
    pub ttl: Option<i64>,
}

/// A JSON string that a terminal may show.
fn quoted(text: &str) -> String {
    let json = serde_json::to_string(text).unwrap_or_default();
    if json.chars().all(is_harmless) {
        return json;
    }
    json.chars().fold(String::new(), |mut shown, letter| {
        match is_harmless(letter) {
            true => shown.push(letter),
            false => _ = write!(shown, "\\u{:04x}", u32::from(letter)),
        }
        shown
    })
}

fn in_base64(name: &str, bytes: &[u8]) -> String {
    format!(r#""{name}_base64":"{}""#, BASE64_STANDARD.encode(bytes))
}

pub fn hit(names: &Names, Found { key, value, flags, ttl }: Found) -> String {
    let key = match names.exact_name(key) {
        Some(name) => quoted(&name),
        // A write by its name would go to another key.
        None => format!("{},{}", quoted(&names.name(key)), in_base64("key", key)),
    };
    let value = match str::from_utf8(value) {
        Ok(text) => format!(r#""value":{}"#, quoted(text)),
        Err(_) => in_base64("value", value),
    };
    let ttl = ttl.map_or("null".into(), |ttl| ttl.to_string());
    format!(r#"{{"key":{key},{value},"flags":{flags},"ttl":{ttl}}}"#)
}

pub fn miss(names: &Names, name: &[u8]) -> String {
    let name = str::from_utf8(name).map_or_else(|_| names.name(&names.own_key(name)), Into::into);
    format!(r#"{{"key":{},"value":null,"flags":null,"ttl":null}}"#, quoted(&name))
}
