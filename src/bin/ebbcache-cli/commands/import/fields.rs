//! What the fields of a row mean, in JSON and in CSV alike.

use std::borrow::Cow;

use base64::prelude::{BASE64_STANDARD, Engine};
use ebbcache::client::Error;
use ebbcache::internal::{MAX_KEY_BYTES, is_plain};

use crate::arguments::time_with_units;
use crate::link::fits_a_meta_command;
use crate::names::Names;
use crate::outcome::Result;

#[derive(Clone, Copy, PartialEq)]
pub enum Field {
    Key,
    KeyBase64,
    Value,
    ValueBase64,
    Ttl,
    Flags,
}

const NAMES: [(&str, Field); 6] = [
    ("key", Field::Key),
    ("key_base64", Field::KeyBase64),
    ("value", Field::Value),
    ("value_base64", Field::ValueBase64),
    ("ttl", Field::Ttl),
    ("flags", Field::Flags),
];

impl Field {
    pub fn named(name: &str) -> Option<Field> {
        NAMES.iter().find(|known| known.0.eq_ignore_ascii_case(name)).map(|known| known.1)
    }
}

/// As they were written.
#[derive(Default)]
pub struct Fields<'a> {
    texts: [Option<Cow<'a, str>>; NAMES.len()],
    /// The value is JSON's null, as `get --json` writes it for a miss.
    pub is_miss: bool,
}

pub struct Row<'a> {
    /// Without the namespace.
    pub key: Vec<u8>,
    pub value: Cow<'a, [u8]>,
    pub flags: u32,
    /// Zero is for ever.
    pub ttl_secs: u64,
}

/// The start of a field, for a message.
pub fn excerpt(text: &str) -> String {
    let start: String = text.chars().take(40).collect();
    format!("`{start}{}`", if start.len() < text.len() { "..." } else { "" })
}

impl<'a> Fields<'a> {
    pub fn set(&mut self, field: Field, text: Cow<'a, str>) {
        self.texts[field as usize] = Some(text);
    }

    /// None if it is missing or blank.
    fn filled(&self, field: Field) -> Option<&str> {
        self.texts[field as usize].as_deref().map(str::trim).filter(|text| !text.is_empty())
    }

    fn decoded(&self, field: Field) -> Result<Option<Vec<u8>>> {
        let decode = |text| {
            BASE64_STANDARD.decode(text).map_err(|_| format!("{} is not base64", excerpt(text)))
        };
        Ok(self.filled(field).map(decode).transpose()?)
    }

    /// None for a miss.
    pub fn check(mut self, names: &Names) -> Result<Option<Row<'a>>> {
        let key = self.key(names)?;
        let value =
            match (self.texts[Field::Value as usize].take(), self.decoded(Field::ValueBase64)?) {
                (Some(text), Some(_)) if !text.is_empty() => {
                    return Err("it has both a value and a value_base64".into());
                }
                (_, Some(bytes)) => bytes.into(),
                (Some(Cow::Borrowed(text)), None) => text.as_bytes().into(),
                (Some(Cow::Owned(text)), None) => text.into_bytes().into(),
                (None, None) if self.texts[Field::ValueBase64 as usize].is_some() => Cow::default(),
                (None, None) if self.is_miss => return Ok(None),
                (None, None) => return Err("it has no value".into()),
            };
        let flags = self.filled(Field::Flags).map_or(Ok(0), flags)?;
        let ttl_secs = self.filled(Field::Ttl).map_or(Ok(0), ttl_secs)?;
        Ok(Some(Row { key, value, flags, ttl_secs }))
    }

    fn key(&self, names: &Names) -> Result<Vec<u8>> {
        let name = self.texts[Field::Key as usize].as_deref().filter(|name| !name.is_empty());
        let Some(key) = self.decoded(Field::KeyBase64)? else {
            let key = names.own_key(name.ok_or("it has no key")?.as_bytes());
            let is_valid = names.namespace.len() + key.len() <= MAX_KEY_BYTES && is_plain(&key);
            return if is_valid { Ok(key) } else { Err(Error::InvalidKey.into()) };
        };
        let whole = names.whole(&key);
        if whole.len() > MAX_KEY_BYTES || !fits_a_meta_command(&whole) {
            return Err(Error::InvalidKey.into());
        }
        match name {
            // A script that renames keys has overlooked the second field.
            Some(name) if !names.keys(name.as_bytes())?.contains(&key) => {
                Err("its key and its key_base64 differ; remove one".into())
            }
            _ => Ok(key),
        }
    }
}

/// Spreadsheets write 60.0, 60,00 and 6E+01, but 60.000 might be sixty thousand.
fn whole_number(text: &str) -> Option<i64> {
    text.parse().ok().or_else(|| {
        let may_be_thousands = text.rsplit_once(['.', ',']).is_some_and(|(_, end)| end == "000");
        let number: f64 = text.replace(',', ".").parse().ok()?;
        (number.fract() == 0.0 && !may_be_thousands).then_some(number as i64)
    })
}

fn flags(text: &str) -> Result<u32> {
    Ok(whole_number(text).and_then(|flags| flags.try_into().ok()).ok_or_else(|| {
        format!("the flags {} are not a whole number from 0 to {}", excerpt(text), u32::MAX)
    })?)
}

fn ttl_secs(text: &str) -> Result<u64> {
    let secs = match whole_number(text) {
        Some(-1) => Some(0),
        Some(secs) => secs.try_into().ok(),
        None => time_with_units(text)
            .map(|time| time.as_secs().saturating_add((time.subsec_nanos() > 0).into())),
    };
    Ok(secs.ok_or_else(|| {
        let forms = "whole seconds without a thousands separator, a time such as 5m, or -1";
        format!("the ttl {} is not {forms}", excerpt(text))
    })?)
}
