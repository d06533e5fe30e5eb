//! JSON objects: one a line, or spread over lines as `jq` prints them.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::fields::{Field, Fields, excerpt};
use super::lines::Lines;
use crate::outcome::Result;

const MOST_WARNINGS: usize = 10;

/// Names and values as they are written. A map would take longer than the server does to store it.
struct Object<'a>(Vec<(&'a RawValue, &'a RawValue)>);

impl<'a> Deserialize<'a> for Object<'a> {
    fn deserialize<D: Deserializer<'a>>(json: D) -> std::result::Result<Self, D::Error> {
        json.deserialize_map(Object(Vec::new()))
    }
}

impl<'a> Visitor<'a> for Object<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(mut self, mut map: M) -> std::result::Result<Self, M::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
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
            let mut fields = Fields::default();
            for (name, json) in object.0 {
                let name = text(name).map_err(|cause| lines.error(cause))?;
                match Field::named(&name) {
                    Some(field) => set(&mut fields, field, json).map_err(|it| lines.error(it))?,
                    None if unused.len() < MOST_WARNINGS && unused.insert(excerpt(&name)) => {
                        warn(&format!("the field {} is not used", excerpt(&name)));
                    }
                    None => {}
                }
            }
            store(lines.number, fields)?;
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
        true => "it is not a JSON object".into(),
        false => format!("it is not a JSON object: {cause}"),
    }
}

/// What a string holds, or the JSON of anything else.
fn text(json: &RawValue) -> Result<Cow<'_, str>> {
    let json = json.get();
    Ok(match json.as_bytes() {
        [b'"', inside @ .., _] if !inside.contains(&b'\\') => json[1..json.len() - 1].into(),
        [b'"', ..] => Cow::Owned(serde_json::from_str(json).map_err(|error| explain(&error))?),
        _ => json.into(),
    })
}

fn set<'a>(fields: &mut Fields<'a>, field: Field, json: &'a RawValue) -> Result<()> {
    match json.get().as_bytes() {
        b"null" => fields.is_miss |= field == Field::Value,
        [b'{' | b'[', ..] if field != Field::Value => {
            return Err(format!("{} is neither a string nor a number", excerpt(json.get())).into());
        }
        _ => fields.set(field, text(json)?),
    }
    Ok(())
}
