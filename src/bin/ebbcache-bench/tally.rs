//! What a run counts.

use std::time::Duration;

use hdrhistogram::Histogram;

use crate::request::Operation;

/// In nanoseconds, with one entry for each request.
pub type Latencies = Histogram<u64>;

pub const KINDS: [&str; 3] = ["gets", "sets", "others"];

/// Keys that were asked for, and the bytes of those keys and their values.
#[derive(Clone, Copy, Default)]
pub struct Lookups {
    pub keys: u64,
    pub bytes: u64,
}

pub struct Tally {
    /// For each of [`KINDS`].
    pub latencies: [Latencies; 3],
    /// At a fixed rate, how long after its time the generator sent each request, through its own
    /// fault. That is no part of the latency.
    pub sent_late: Latencies,
    /// At a fixed rate, the longest that each reply can have waited for the generator to read it.
    /// That is a part of the latency, as nothing tells when a reply really came.
    pub read_late: Latencies,
    /// Commands from the workload, and those that were due but not sent when the time was up.
    pub issued: u64,
    pub unsent: u64,
    /// At a fixed rate, the server fell so far behind that requests were kept back.
    pub was_held_back: bool,
    pub hits: Lookups,
    pub misses: Lookups,
    /// Values that were stored.
    pub sets: u64,
    pub errors: u64,
    pub wrong_values: u64,
    /// Requests over UDP whose reply did not come whole.
    pub lost: u64,
    pub bytes_sent: u64,
    pub bytes_received: u64,
    pub first_problem: Option<String>,
    pub elapsed: Duration,
    pub waited: Duration,
}

pub fn kind(operation: Operation) -> usize {
    match operation {
        Operation::Get => 0,
        Operation::Delete | Operation::Increment | Operation::Decrement => 2,
        _ => 1,
    }
}

/// None if there is no whole.
fn share(part: u64, rest: u64) -> Option<f64> {
    (part + rest > 0).then(|| part as f64 / (part + rest) as f64)
}

/// The first line of a server's words, safe to print.
pub fn quoted(reply: &[u8]) -> String {
    let line = reply.split(|&byte| byte == b'\n').next().unwrap_or(reply).trim_ascii_end();
    line[..line.len().min(200)].escape_ascii().to_string()
}

impl Tally {
    pub fn new() -> Tally {
        let histogram =
            || Histogram::new_with_max(100_000_000_000, 3).expect("the bounds are valid");
        Tally {
            latencies: KINDS.map(|_| histogram()),
            sent_late: histogram(),
            read_late: histogram(),
            issued: 0,
            unsent: 0,
            was_held_back: false,
            hits: Lookups::default(),
            misses: Lookups::default(),
            sets: 0,
            errors: 0,
            wrong_values: 0,
            lost: 0,
            bytes_sent: 0,
            bytes_received: 0,
            first_problem: None,
            elapsed: Duration::ZERO,
            waited: Duration::ZERO,
        }
    }

    /// Those that were answered.
    pub fn requests(&self) -> u64 {
        self.latencies.iter().map(Latencies::len).sum()
    }

    pub fn hit_ratio(&self) -> Option<f64> {
        share(self.hits.keys, self.misses.keys)
    }

    pub fn byte_hit_ratio(&self) -> Option<f64> {
        share(self.hits.bytes, self.misses.bytes)
    }

    pub fn note_error(&mut self, reply: &[u8]) {
        self.errors += 1;
        self.first_problem.get_or_insert_with(|| format!("the server said: {}", quoted(reply)));
    }

    pub fn note_wrong_value(&mut self, key: Option<u64>) {
        self.wrong_values += 1;
        self.first_problem.get_or_insert_with(|| match key {
            Some(key) => format!("a wrong value for key number {key}"),
            None => "a value for a key that was not asked for".into(),
        });
    }
}
