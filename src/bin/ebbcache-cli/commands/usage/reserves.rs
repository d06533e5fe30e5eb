//! The servers' `--reserve`s, added up by prefix.

use std::collections::BTreeMap;

use indicatif::HumanBytes;
use percent_encoding::percent_decode_str;
use serde_json::{Value, json};

use crate::link::{Stats, stat};
use crate::names::Names;
use crate::screen::percent;

#[derive(Default)]
struct Reserve {
    size_bytes: u64,
    used_bytes: u64,
    evictions: u64,
}

/// A prefix is shown whole, as it may end within the namespace.
#[derive(Default)]
pub struct Reserves(BTreeMap<Vec<u8>, Reserve>);

impl Reserves {
    /// Takes those that a key which starts with `under` could be in.
    pub fn add(&mut self, stats: &Stats, under: &[u8]) {
        for number in 0.. {
            let name = |field| format!("reserve_{number}_{field}");
            let Some(prefix) = stats.get(&name("prefix")) else { return };
            let prefix: Vec<u8> = percent_decode_str(prefix).collect();
            if prefix.starts_with(under) || under.starts_with(&prefix) {
                let sum = self.0.entry(prefix).or_default();
                let add =
                    |sum: &mut u64, field| *sum = sum.saturating_add(stat(stats, &name(field)));
                add(&mut sum.size_bytes, "size_bytes");
                add(&mut sum.used_bytes, "used_bytes");
                add(&mut sum.evictions, "evictions");
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn lines(&self, names: &Names) -> Vec<String> {
        let line = |[used, full, size, evictions, prefix]: [&str; 5]| {
            format!("{used:>11} {full:>6} {size:>11} {evictions:>14}  {prefix}")
        };
        let row = |(prefix, reserve): (&Vec<u8>, &Reserve)| {
            line([
                &HumanBytes(reserve.used_bytes).to_string(),
                &percent(reserve.used_bytes as f64, reserve.size_bytes as f64, 0),
                &HumanBytes(reserve.size_bytes).to_string(),
                &reserve.evictions.to_string(),
                &names.name(prefix),
            ])
        };
        let titles = line(["USED", "FULL", "SIZE", "EVICTIONS", "RESERVE"]);
        [titles].into_iter().chain(self.0.iter().map(row)).collect()
    }

    pub fn to_json(&self, names: &Names) -> Value {
        let entry = |(prefix, reserve): (&Vec<u8>, &Reserve)| {
            json!({
                "prefix": names.name(prefix),
                "size_bytes": reserve.size_bytes,
                "used_bytes": reserve.used_bytes,
                "evictions": reserve.evictions,
            })
        };
        self.0.iter().map(entry).collect()
    }
}
