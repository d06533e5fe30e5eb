//! What was counted, as text or JSON.

mod histogram;

use std::time::Duration;

use serde_json::{Map, Value, json};

use crate::engine::Stop;
use crate::options::{Plan, Settings};
use crate::tally::{KINDS, Latencies, Tally};

const PERCENTILES: [f64; 5] = [50.0, 90.0, 99.0, 99.9, 99.99];
/// A generator that waits for less of the time than this leaves the server idle now and then.
const LEAST_WAITING_SHARE: f64 = 0.1;
/// Any client needs a few system calls to send a request and read its reply.
const USUAL_DELAY_MICROS: f64 = 50.0;

pub struct Report {
    pub settings: Settings,
    /// What the run was for, such as "filling".
    pub phase: String,
    pub plan: Plan,
    pub tally: Tally,
    pub server_cpu: Option<Duration>,
    /// Why the run ended before its time.
    pub stop: Option<Stop>,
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

pub fn settings_as_text(settings: &Settings) -> String {
    let each = settings.iter().map(|(name, value)| match value {
        Value::Bool(true) => name.to_string(),
        Value::String(text) => format!("{name} {}", text.escape_debug()),
        Value::Array(list) => {
            format!("{name} {}", list.iter().map(Value::to_string).collect::<Vec<_>>().join(", "))
        }
        _ => format!("{name} {value}"),
    });
    format!("settings: {}", each.collect::<Vec<_>>().join("; "))
}

impl Report {
    pub fn latencies(&self) -> Latencies {
        self.tally.latencies.iter().cloned().sum()
    }

    fn kinds(&self) -> impl Iterator<Item = (&str, &Latencies)> {
        KINDS.into_iter().zip(&self.tally.latencies).filter(|(_, latencies)| !latencies.is_empty())
    }

    pub fn per_second(&self, count: u64) -> f64 {
        if self.tally.elapsed.is_zero() {
            0.0
        } else {
            count as f64 / self.tally.elapsed.as_secs_f64()
        }
    }

    fn cpu_micros_per_request(&self) -> Option<f64> {
        let cpu = self.server_cpu.filter(|_| self.tally.requests() > 0)?;
        Some(cpu.as_secs_f64() * 1e6 / self.tally.requests() as f64)
    }

    fn ended_early(&self) -> Option<String> {
        self.stop.as_ref().map(|stop| match stop {
            Stop::Signal(_) => format!("interrupted while {}", self.phase),
            Stop::Failure(cause) => format!("while {}, {cause}", self.phase),
        })
    }

    /// The share of the time in which the generator did not watch for replies.
    fn busy_share(&self) -> Option<f64> {
        let Tally { waited, elapsed, .. } = self.tally;
        (self.plan.rate.is_none() && !elapsed.is_zero())
            .then(|| (1.0 - waited.div_duration_f64(elapsed)).max(0.0))
    }

    /// The figures, such as "p99", of which a delay of the generator is more than half. Requests
    /// that are sent late go out in a burst, so they queue as they otherwise would not.
    fn latencies_in_doubt(&self) -> Vec<String> {
        let latencies = self.latencies();
        let delays = micros(&self.tally.sent_late).zip(micros(&self.tally.read_late));
        let delays = delays.map(|(sent, read)| sent.1.max(read.1));
        let figures = micros(&latencies).zip(delays);
        figures
            .filter(|((_, latency), delay)| *delay > USUAL_DELAY_MICROS.max(latency / 2.0))
            .map(|((name, _), _)| name)
            .collect()
    }

    fn has_generator_missed_the_rate(&self) -> bool {
        !self.tally.was_held_back && self.tally.unsent > self.tally.issued / 20
    }

    pub fn is_generator_the_limit(&self) -> bool {
        match (self.plan.rate, self.server_cpu) {
            (Some(_), _) => {
                self.has_generator_missed_the_rate()
                    || self.latencies_in_doubt().iter().any(|name| name == "p50" || name == "p99")
            }
            (None, Some(cpu)) if cpu.div_duration_f64(self.tally.elapsed) > 0.95 => false,
            (None, _) => self.busy_share().is_some_and(|busy| busy > 1.0 - LEAST_WAITING_SHARE),
        }
    }

    pub fn to_json(&self) -> Map<String, Value> {
        let tally = &self.tally;
        let kinds = self.kinds().map(|(kind, latencies)| {
            let figures = json!({
                "requests": latencies.len(),
                "requests_per_second": self.per_second(latencies.len()),
                "latency_us": micros_as_json(latencies),
            });
            (kind.to_owned(), figures)
        });
        let [sent_late, read_late] = [&tally.sent_late, &tally.read_late]
            .map(|it| (!it.is_empty()).then(|| micros_as_json(it)));
        let Value::Object(report) = json!({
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
            "ended_early": self.ended_early(),
            "latency_us": micros_as_json(&self.latencies()),
            "by_kind": kinds.collect::<Map<_, _>>(),
            "sent_late_p99_us": sent_late.as_ref().map(|late| &late["p99"]),
            "sent_late_us": sent_late,
            "read_late_us": read_late,
            "latencies_in_doubt": self.latencies_in_doubt(),
            "generator_busy_share": self.busy_share(),
            "server_cpu_us_per_request": self.cpu_micros_per_request(),
            "server_fell_behind": tally.was_held_back,
            "generator_was_the_limit": self.is_generator_the_limit(),
        }) else {
            unreachable!("it is written as an object")
        };
        report
    }

    pub fn to_histogram(&self) -> String {
        histogram::to_text(&self.latencies())
    }

    pub fn to_text(&self) -> String {
        let Tally { errors, lost, first_problem, .. } = &self.tally;
        // How fast a server of another protocol refuses requests is no result.
        let has_figures = self.stop.is_none() || self.tally.requests() > *errors;
        let mut lines = if has_figures { self.figures() } else { Vec::new() };
        lines.push(settings_as_text(&self.settings));
        lines.extend((*lost > 0).then(|| format!("lost: {lost} requests got no whole reply")));
        lines.extend(first_problem.iter().map(|problem| format!("first problem: {problem}")));
        lines.extend(self.ended_early().map(|cause| format!("ended early: {cause}")));
        lines.extend(self.warnings().into_iter().filter(|_| has_figures));
        lines.join("\n")
    }

    fn figures(&self) -> Vec<String> {
        let tally = &self.tally;
        let Tally { hits, misses, sets, errors, wrong_values, elapsed, .. } = tally;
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
        if let Some(busy) = self.busy_share() {
            let percent = 100.0 * busy;
            lines.push(format!("generator: busy {percent:.0}% of the time; replies wait meanwhile, which adds to their latency"));
        } else if !tally.sent_late.is_empty() {
            let [sent, read] = [&tally.sent_late, &tally.read_late].map(micros_as_text);
            lines.push(format!("generator sent late (not in the latency), in µs: {sent}"));
            lines.push(format!("generator read late (in the latency), at most, in µs: {read}"));
        }
        lines
    }

    fn warnings(&self) -> Vec<String> {
        let (mut lines, in_doubt) = (Vec::new(), self.latencies_in_doubt().join(", "));
        if self.tally.was_held_back {
            lines.push("The server fell behind the rate. Requests still unsent at the end are not counted.".into());
        }
        if self.has_generator_missed_the_rate() {
            lines.push("The generator fell behind the rate: the server may do more.".into());
        } else if self.plan.rate.is_none() && self.is_generator_the_limit() {
            lines.push(
                "The generator, not the server, was the limit: the server can do more.".into(),
            );
        }
        if !in_doubt.is_empty() {
            lines.push(format!(
                "These latencies may tell more of the generator than of the server: {in_doubt}."
            ));
        }
        lines
    }
}
