//! What one frame says about one server.

use std::time::Duration;

use indicatif::HumanBytes;
use serde_json::{Value, json};

use crate::link::{Stats, stat};
use crate::screen::percent;

pub const TITLES: [&str; 8] =
    ["REQ/S", "HITS", "MEMORY", "FULL", "ITEMS", "EVICT/S", "CONNS", "FRESH"];

/// Together, these count every request on a key.
const REQUEST_COUNTS: [&str; 9] = [
    "cmd_get",
    "cmd_set",
    "cmd_touch",
    "delete_hits",
    "delete_misses",
    "incr_hits",
    "incr_misses",
    "decr_hits",
    "decr_misses",
];

/// The fractional ones are for a second.
pub struct Figures {
    pub requests: f64,
    pub gets: f64,
    pub hits: f64,
    pub evictions: f64,
    used_bytes: u64,
    limit_bytes: u64,
    items: u64,
    connections: u64,
    /// For how long an unused item is safe. None from a server that promises no such thing.
    fresh_secs: Option<u64>,
}

impl Figures {
    pub fn between(before: &Stats, now: &Stats, elapsed: Duration) -> Figures {
        // A restart or `stats reset` makes a count fall.
        let rate = |name: &str| {
            stat(now, name).saturating_sub(stat(before, name)) as f64 / elapsed.as_secs_f64()
        };
        // ebbcache's limit covers its index too.
        let index_bytes =
            if now.contains_key("ebbcache_version") { stat(now, "hash_bytes") } else { 0 };
        Figures {
            requests: REQUEST_COUNTS.map(rate).iter().sum(),
            gets: rate("cmd_get"),
            hits: rate("get_hits"),
            evictions: rate("evictions"),
            used_bytes: stat(now, "bytes").saturating_add(index_bytes),
            limit_bytes: stat(now, "limit_maxbytes"),
            items: stat(now, "curr_items"),
            connections: stat(now, "curr_connections"),
            fresh_secs: now.get("fresh_secs").and_then(|secs| secs.parse().ok()),
        }
    }

    /// In the order of [`TITLES`].
    pub fn cells(&self) -> [String; 8] {
        [
            format!("{:.0}", self.requests),
            percent(self.hits, self.gets, 1),
            HumanBytes(self.used_bytes).to_string(),
            percent(self.used_bytes as f64, self.limit_bytes as f64, 0),
            self.items.to_string(),
            format!("{:.0}", self.evictions),
            self.connections.to_string(),
            self.fresh_secs.map_or("-".into(), at_least),
        ]
    }

    pub fn to_json(&self) -> Value {
        json!({
            "requests": self.requests.round() as u64,
            "hit_ratio": (self.gets > 0.0).then(|| self.hits / self.gets),
            "evictions": self.evictions.round() as u64,
            "bytes": self.used_bytes,
            "limit_bytes": self.limit_bytes,
            "items": self.items,
            "connections": self.connections,
            "fresh_secs": self.fresh_secs,
        })
    }
}

/// Rounded down, in the largest unit that it has two of.
fn at_least(secs: u64) -> String {
    let units = [(86_400, 'd'), (3600, 'h'), (60, 'm')];
    let (length, unit) = units.into_iter().find(|unit| secs >= 2 * unit.0).unwrap_or((1, 's'));
    format!("{}{unit}", secs / length)
}

#[cfg(test)]
mod tests {
    use super::at_least;

    #[test]
    fn a_safe_time_is_never_rounded_up() {
        let shown = [0, 119, 120, 7199, 7200, 172_799, 2_592_000].map(at_least);
        assert_eq!(shown, ["0s", "119s", "2m", "119m", "2h", "47h", "30d"]);
    }
}
