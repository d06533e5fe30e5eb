//! The rows of `stats hotkeys` and `stats prefixes`: `KIND[:KEY] FIELD=NUMBER,...`.

use percent_encoding::percent_decode_str;

use crate::link::Stats;

pub struct Row<'a> {
    pub kind: &'a str,
    /// As it is stored, or empty.
    pub key: Vec<u8>,
    fields: &'a str,
}

impl Row<'_> {
    /// Zero if the row has no such field.
    pub fn field<T: std::str::FromStr + Default>(&self, name: &str) -> T {
        let mut fields = self.fields.split(',').filter_map(|field| field.split_once('='));
        fields
            .find(|field| field.0 == name)
            .and_then(|field| field.1.parse().ok())
            .unwrap_or_default()
    }
}

pub fn rows(stats: &Stats) -> impl Iterator<Item = Row<'_>> {
    stats.iter().map(|(name, fields)| {
        let (kind, key) = name.split_once(':').unwrap_or((name, ""));
        Row { kind, key: percent_decode_str(key).collect(), fields }
    })
}
