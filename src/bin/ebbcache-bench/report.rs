//! What was counted, as text or JSON.

use std::fmt::Write;
use std::time::Duration;

use hdrhistogram::Histogram;
use nix::unistd::Pid;
use serde_json::json;

use crate::options::Options;

const PERCENTILES: [f64; 5] = [50.0, 90.0, 99.0, 99.9, 99.99];
/// A generator that waits for less of the time than this leaves the server idle now and then.
const LEAST_WAITING_SHARE: f64 = 0.1;

pub struct Tally {
    /// In nanoseconds, with one entry for each request.
    pub latency: Histogram<u64>,
    /// How long after their time requests went out, at a fixed rate.
    pub lateness: Histogram<u64>,
    /// At a fixed rate, the server fell so far behind that requests were kept back.
    pub was_held_back: bool,
    pub hits: u64,
    pub misses: u64,
    pub sets: u64,
    errors: u64,
    wrong_values: u64,
    pub first_problem: Option<String>,
    pub elapsed: Duration,
    pub waited: Duration,
}

impl Tally {
    pub fn new() -> Tally {
        let histogram =
            || Histogram::new_with_max(100_000_000_000, 3).expect("the bounds are valid");
        Tally {
            latency: histogram(),
            lateness: histogram(),
            was_held_back: false,
            hits: 0,
            misses: 0,
            sets: 0,
            errors: 0,
            wrong_values: 0,
            first_problem: None,
            elapsed: Duration::ZERO,
            waited: Duration::ZERO,
        }
    }

    pub fn note_error(&mut self, reply: &[u8]) {
        self.errors += 1;
        self.first_problem
            .get_or_insert_with(|| format!("the server said: {}", reply.escape_ascii()));
    }

    pub fn note_wrong_value(&mut self, key: Option<u64>) {
        self.wrong_values += 1;
        self.first_problem.get_or_insert_with(|| match key {
            Some(key) => format!("a wrong value for key number {key}"),
            None => "a value for a key that was not asked for".into(),
        });
    }
}

/// Of all its threads, in the kernel and outside.
pub fn server_cpu(options: &Options) -> Result<Option<Duration>, String> {
    let read =
        |pid| nix::time::clock_getcpuclockid(Pid::from_raw(pid)).and_then(|clock| clock.now());
    let time = options.server_pid.map(read).transpose();
    time.map(|time| time.map(Duration::from)).map_err(|error| format!("--server-pid: {error}"))
}

pub struct Report {
    tally: Tally,
    server_cpu: Option<Duration>,
    is_generator_the_limit: bool,
}

impl Report {
    pub fn new(tally: Tally, server_cpu: Option<Duration>, options: &Options) -> Report {
        let is_generator_the_limit = match (options.plan.rate, server_cpu) {
            // Most of the median latency arose before the request left.
            (Some(_), _) => {
                !tally.was_held_back
                    && tally.lateness.value_at_quantile(0.5)
                        > tally.latency.value_at_quantile(0.5) / 2
            }
            (None, Some(cpu)) if cpu.div_duration_f64(tally.elapsed) > 0.95 => false,
            (None, _) => tally.waited.div_duration_f64(tally.elapsed) < LEAST_WAITING_SHARE,
        };
        Report { tally, server_cpu, is_generator_the_limit }
    }

    pub fn is_clean(&self) -> bool {
        self.tally.first_problem.is_none()
    }

    fn requests_per_sec(&self) -> f64 {
        self.tally.latency.len() as f64 / self.tally.elapsed.as_secs_f64()
    }

    fn cpu_micros_per_request(&self) -> Option<f64> {
        self.server_cpu.map(|cpu| cpu.as_secs_f64() * 1e6 / self.tally.latency.len() as f64)
    }

    fn latency_micros(&self) -> impl Iterator<Item = (String, f64)> {
        let latency = &self.tally.latency;
        let percentiles = PERCENTILES
            .map(|percentile| (format!("p{percentile}"), latency.value_at_percentile(percentile)));
        percentiles
            .into_iter()
            .chain([("max".into(), latency.max())])
            .map(|(name, nanos)| (name, nanos as f64 / 1e3))
    }

    pub fn to_json(&self) -> String {
        let Tally {
            latency,
            lateness,
            hits,
            misses,
            sets,
            errors,
            wrong_values,
            first_problem,
            elapsed,
            ..
        } = &self.tally;
        let report = json!({
            "requests": latency.len(),
            "seconds": elapsed.as_secs_f64(),
            "requests_per_second": self.requests_per_sec(),
            "hits": hits,
            "misses": misses,
            "sets": sets,
            "errors": errors,
            "wrong_values": wrong_values,
            "first_problem": first_problem,
            "latency_us": self.latency_micros().map(|(name, micros)| (name, micros.into())).collect::<serde_json::Map<_, _>>(),
            "sent_late_p99_us": (!lateness.is_empty()).then(|| lateness.value_at_percentile(99.0) as f64 / 1e3),
            "server_cpu_us_per_request": self.cpu_micros_per_request(),
            "server_fell_behind": self.tally.was_held_back,
            "generator_was_the_limit": self.is_generator_the_limit,
        });
        format!("{report:#}")
    }

    pub fn to_text(&self) -> String {
        let Tally {
            latency, hits, misses, sets, errors, wrong_values, first_problem, elapsed, ..
        } = &self.tally;
        let mut text = format!(
            "{:.0} requests/s ({} in {elapsed:.2?})\n",
            self.requests_per_sec(),
            latency.len()
        );
        let latencies: Vec<_> =
            self.latency_micros().map(|(name, micros)| format!("{name} {micros:.1}")).collect();
        let _ = writeln!(text, "latency in µs: {}", latencies.join(", "));
        let _ = writeln!(
            text,
            "{hits} hits, {misses} misses, {sets} sets, {errors} errors, {wrong_values} wrong values"
        );
        if let Some(micros) = self.cpu_micros_per_request() {
            let _ = writeln!(text, "server CPU: {micros:.3} µs a request");
        }
        if let Some(problem) = first_problem {
            let _ = writeln!(text, "first problem: {problem}");
        }
        if self.tally.was_held_back {
            text.push_str("The server fell behind the rate. Requests still unsent at the end are not counted.\n");
        }
        if self.is_generator_the_limit {
            text.push_str(
                "The generator, not the server, was the limit: the server can do more.\n",
            );
        }
        text
    }
}
