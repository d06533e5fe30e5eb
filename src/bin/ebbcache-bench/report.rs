//! What was counted, as text or JSON.

use std::time::Duration;

use serde_json::{Map, Value, json};

use crate::options::Plan;
use crate::tally::{KINDS, Latencies, Tally};

const PERCENTILES: [f64; 5] = [50.0, 90.0, 99.0, 99.9, 99.99];
/// A generator that waits for less of the time than this leaves the server idle now and then.
const LEAST_WAITING_SHARE: f64 = 0.1;

pub struct Report {
    /// By the name of the flag, where one sets it.
    pub settings: Vec<(&'static str, Value)>,
    pub plan: Plan,
    pub tally: Tally,
    pub server_cpu: Option<Duration>,
    /// Why the run ended before its time.
    pub ended_early: Option<String>,
}

fn micros(latencies: &Latencies) -> impl Iterator<Item = (String, f64)> {
    let at = |percentile| (format!("p{percentile}"), latencies.value_at_percentile(percentile));
    let ends = [("max".into(), latencies.max()), ("mean".into(), latencies.mean() as u64)];
    PERCENTILES.map(at).into_iter().chain(ends).map(|(name, nanos)| (name, nanos as f64 / 1e3))
}

fn micros_as_json(latencies: &Latencies) -> Map<String, Value> {
    micros(latencies).map(|(name, micros)| (name, micros.into())).collect()
}

fn micros_as_text(latencies: &Latencies) -> String {
    let each = micros(latencies).map(|(name, micros)| format!("{name} {micros:.1}"));
    each.collect::<Vec<_>>().join(", ")
}

impl Report {
    fn latencies(&self) -> Latencies {
        self.tally.latencies.iter().cloned().sum()
    }

    fn kinds(&self) -> impl Iterator<Item = (&str, &Latencies)> {
        KINDS.into_iter().zip(&self.tally.latencies).filter(|(_, latencies)| !latencies.is_empty())
    }

    fn per_second(&self, count: u64) -> f64 {
        if count == 0 { 0.0 } else { count as f64 / self.tally.elapsed.as_secs_f64() }
    }

    fn cpu_micros_per_request(&self) -> Option<f64> {
        let cpu = self.server_cpu.filter(|_| self.tally.requests() > 0)?;
        Some(cpu.as_secs_f64() * 1e6 / self.tally.requests() as f64)
    }

    fn is_generator_the_limit(&self) -> bool {
        let Tally { lateness, elapsed, waited, was_held_back, .. } = &self.tally;
        match (self.plan.rate, self.server_cpu) {
            // Most of the median latency arose before the request left.
            (Some(_), _) => {
                !was_held_back
                    && lateness.value_at_quantile(0.5) > self.latencies().value_at_quantile(0.5) / 2
            }
            (None, Some(cpu)) if cpu.div_duration_f64(*elapsed) > 0.95 => false,
            (None, _) => waited.div_duration_f64(*elapsed) < LEAST_WAITING_SHARE,
        }
    }

    pub fn to_json(&self) -> String {
        let tally = &self.tally;
        let settings = self.settings.iter().map(|(name, to)| (name.replace('-', "_"), to.clone()));
        let kinds = self.kinds().map(|(kind, latencies)| {
            let figures = json!({
                "requests": latencies.len(),
                "requests_per_second": self.per_second(latencies.len()),
                "latency_us": micros_as_json(latencies),
            });
            (kind.to_owned(), figures)
        });
        let lateness = Some(&tally.lateness).filter(|lateness| !lateness.is_empty());
        let report = json!({
            "settings": settings.collect::<Map<_, _>>(),
            "requests": tally.requests(),
            "seconds": tally.elapsed.as_secs_f64(),
            "requests_per_second": self.per_second(tally.requests()),
            "sent_bytes_per_second": self.per_second(tally.bytes_sent),
            "received_bytes_per_second": self.per_second(tally.bytes_received),
            "hits": tally.hits.keys,
            "misses": tally.misses.keys,
            "hit_ratio": tally.hit_ratio(),
            "byte_hit_ratio": tally.byte_hit_ratio(),
            "sets": tally.sets,
            "errors": tally.errors,
            "wrong_values": tally.wrong_values,
            "lost": tally.lost,
            "first_problem": tally.first_problem,
            "ended_early": self.ended_early,
            "latency_us": micros_as_json(&self.latencies()),
            "by_kind": kinds.collect::<Map<_, _>>(),
            "sent_late_p99_us": lateness.map(|late| late.value_at_percentile(99.0) as f64 / 1e3),
            "server_cpu_us_per_request": self.cpu_micros_per_request(),
            "server_fell_behind": tally.was_held_back,
            "generator_was_the_limit": self.is_generator_the_limit(),
        });
        format!("{report:#}")
    }

    pub fn to_text(&self) -> String {
        let tally = &self.tally;
        let Tally { hits, misses, sets, errors, wrong_values, lost, elapsed, .. } = tally;
        let (requests, hits, misses) = (tally.requests(), hits.keys, misses.keys);
        let mut lines = vec![
            format!("{:.0} requests/s ({requests} in {elapsed:.2?})", self.per_second(requests)),
            format!("latency in µs: {}", micros_as_text(&self.latencies())),
            format!(
                "{hits} hits, {misses} misses, {sets} sets, {errors} errors, {wrong_values} wrong values"
            ),
        ];
        let cpu = self.cpu_micros_per_request();
        lines.extend(cpu.map(|micros| format!("server CPU: {micros:.3} µs a request")));
        lines.extend(tally.hit_ratio().zip(tally.byte_hit_ratio()).map(|(keys, bytes)| {
            format!("hit ratio: {:.2}% of keys, {:.2}% of bytes", 100.0 * keys, 100.0 * bytes)
        }));
        let [sent, received] =
            [tally.bytes_sent, tally.bytes_received].map(|bytes| self.per_second(bytes) / 1e6);
        lines.push(format!("traffic: {sent:.2} MB/s sent, {received:.2} MB/s received"));
        lines.extend(self.kinds().map(|(kind, latencies)| {
            let rate = self.per_second(latencies.len());
            format!("{kind}: {rate:.0}/s; in µs, {}", micros_as_text(latencies))
        }));
        let settings = self.settings.iter().map(|(name, value)| match value {
            Value::Bool(true) => name.to_string(),
            Value::String(text) => format!("{name} {}", text.escape_debug()),
            _ => format!("{name} {value}"),
        });
        lines.push(format!("settings: {}", settings.collect::<Vec<_>>().join("; ")));
        lines.extend((*lost > 0).then(|| format!("lost: {lost} requests got no whole reply")));
        lines.extend(tally.first_problem.iter().map(|problem| format!("first problem: {problem}")));
        lines.extend(self.ended_early.iter().map(|cause| format!("ended early: {cause}")));
        if tally.was_held_back {
            lines.push("The server fell behind the rate. Requests still unsent at the end are not counted.".into());
        }
        if self.is_generator_the_limit() {
            lines.push(
                "The generator, not the server, was the limit: the server can do more.".into(),
            );
        }
        lines.join("\n")
    }
}
