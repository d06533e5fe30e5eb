//! JSON objects: one a line, or spread over lines as `jq` prints them.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::fmt;

use serde::de::{Deserialize, Deserializer, Error, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::fields::{Field, Fields, excerpt};
use super::lines::Lines;
use crate::outcome::Result;

const MOST_WARNINGS: usize = 10;

/// A member's name: a field, or else an excerpt of it.
struct Name(std::result::Result<Field, String>);

/// Read without a map, which would take longer than the server takes to store the item.
#[derive(Default)]
struct Object<'a> {
    fields: Fields<'a>,
    unused_names: Vec<String>,
}

struct NameVisitor;

impl Visitor<'_> for NameVisitor {
    type Value = Name;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a name")
    }

    fn visit_str<E>(self, name: &str) -> std::result::Result<Name, E> {
        Ok(Name(Field::named(name).ok_or_else(|| excerpt(name))))
    }
}

impl<'a> Deserialize<'a> for Name {
    fn deserialize<D: Deserializer<'a>>(json: D) -> std::result::Result<Self, D::Error> {
        json.deserialize_str(NameVisitor)
    }
}

impl<'a> Visitor<'a> for Object<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(mut self, mut map: M) -> std::result::Result<Self, M::Error> {
        while let Some((Name(name), json)) = map.next_entry()? {
            match name {
                Ok(field) => set(&mut self.fields, field, json).map_err(M::Error::custom)?,
                Err(unused) => self.unused_names.push(unused),
            }
        }
        Ok(self)
    }
}

impl<'a> Deserialize<'a> for Object<'a> {
    fn deserialize<D: Deserializer<'a>>(json: D) -> std::result::Result<Self, D::Error> {
        json.deserialize_map(Object::default())
    }
}

/// `lines` is at its first row.
pub fn read(
    lines: &mut Lines,
    warn: impl Fn(&str),
    mut store: impl FnMut(u64, Fields) -> Result<()>,
) -> Result<()> {
    let mut unused = BTreeSet::new();
    loop {
        if lines.row().trim_start().starts_with('[') {
            return Err(lines.error("it starts an array; pipe the file through jq -c '.[]'"));
        }
        let objects = match parse(lines.row()) {
            Err(error) if error.is_eof() => {
                complete_row(lines)?;
                parse(lines.row())
            }
            objects => objects,
        };
        for object in objects.map_err(|error| lines.error(explain(&error)))? {
            for name in object.unused_names {
                if unused.len() < MOST_WARNINGS && unused.insert(name.clone()) {
                    warn(&format!("the field {name} is not used"));
                }
            }
            store(lines.number, object.fields)?;
        }
        if !lines.next_row()? {
            return Ok(());
        }
    }
}

fn parse(row: &str) -> serde_json::Result<Vec<Object<'_>>> {
    serde_json::Deserializer::from_str(row).into_iter().collect()
}

/// Adds lines until the row's braces are closed, or it cannot be JSON, or the input ends.
fn complete_row(lines: &mut Lines) -> Result<()> {
    let (mut scanned, mut depth, mut is_in_string, mut is_escaped) = (0, 0i64, false, false);
    loop {
        for byte in lines.row()[scanned..].bytes() {
            match byte {
                _ if is_escaped => is_escaped = false,
                b'\\' => is_escaped = true,
                b'"' => is_in_string = !is_in_string,
                b'{' if !is_in_string => depth += 1,
                b'}' if !is_in_string => depth -= 1,
                _ => {}
            }
        }
        scanned = lines.row().len();
        if depth <= 0 || is_in_string || !lines.extend_row()? {
            return Ok(());
        }
    }
}

/// Without the place, which the parser counts from the row's start.
fn explain(error: &serde_json::Error) -> String {
    let text = error.to_string();
    let cause = text.rsplit_once(" at line ").map_or(&*text, |(cause, _)| cause);
    match error.is_data() {
        // The parser quotes a stray string whole.
        true if cause.starts_with("invalid type") => "it is not a JSON object".into(),
        true => cause.into(),
        false => format!("it is not a JSON object: {cause}"),
    }
}

/// A value that is no string is stored as its JSON.
fn set<'a>(fields: &mut Fields<'a>, field: Field, json: &'a RawValue) -> Result<()> {
    let json = json.get();
    match json.as_bytes() {
        b"null" => fields.is_miss |= field == Field::Value,
        [b'"', inside @ .., _] if memchr::memchr(b'\\', inside).is_none() => {
            fields.set(field, json[1..json.len() - 1].into());
        }
        [b'"', ..] => {
            let text = serde_json::from_str(json).map_err(|error| explain(&error))?;
            fields.set(field, Cow::Owned(text));
        }
        [b'{' | b'[', ..] if field != Field::Value => {
            return Err(format!("{} is neither a string nor a number", excerpt(json)).into());
        }
        _ => fields.set(field, json.into()),
    }
    Ok(())
}
