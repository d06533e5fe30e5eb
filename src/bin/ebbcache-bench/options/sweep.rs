//! The options of `--sweep`, and those that have a value for each of its servers.

use std::time::Duration;

use ebbcache::internal::{builder_from_options, nodes};

use super::chosen::{PROTOCOLS, Protocol, Sweep, Target};
use super::{Given, MOST_RATE};

/// Each step keeps its histograms, which take a megabyte.
const MOST_RATES: usize = 200;
const MOST_LABEL_CHARS: usize = 40;

/// Milliseconds, unless it has a unit.
fn read_slo(text: &str) -> Option<Duration> {
    let bare = text.parse().ok().and_then(|ms: f64| Duration::try_from_secs_f64(ms / 1e3).ok());
    let slo = bare.or_else(|| humantime::parse_duration(text).ok());
    slo.filter(|slo| (Duration::from_micros(1)..=Duration::from_secs(10)).contains(slo))
}

fn read_rates(text: &str) -> Option<Vec<u64>> {
    let rate = |text: &str| text.trim().parse().ok().filter(|it| (1..=MOST_RATE).contains(it));
    let mut rates = Vec::new();
    for part in text.split(',') {
        let (range, step) = part.split_once(':').unwrap_or((part, "1"));
        let (from, to) = if part.contains(':') { range.split_once('-')? } else { (part, part) };
        let range = Some(rate(from)?..=rate(to)?).filter(|range| !range.is_empty())?;
        rates.extend(range.step_by(rate(step)? as usize).take(MOST_RATES + 1));
    }
    rates.sort_unstable();
    rates.dedup();
    Some(rates).filter(|rates| rates.len() <= MOST_RATES)
}

fn read_label(text: &str) -> Option<String> {
    let is_plain = !text.contains(char::is_control);
    (is_plain && (1..=MOST_LABEL_CHARS).contains(&text.chars().count())).then(|| text.into())
}

impl Given {
    pub(super) fn sweep(&self) -> Result<Option<Sweep>, String> {
        if !self.has("sweep") {
            let own = ["slo", "rates", "chart", "label"].into_iter().find(|name| self.has(name));
            return own.map_or(Ok(None), |name| Err(format!("--{name} needs --sweep")));
        }
        if let Some(name) = ["rate", "requests", "trace"].into_iter().find(|name| self.has(name)) {
            let instead = "it runs each of --rates for --duration";
            return Err(format!("--sweep does not go with --{name}; {instead}"));
        }
        let rates = format!("up to {MOST_RATES} rates, as in 5000,8000 or 10000-90000:20000");
        let slo = self.value("slo", "a time from 1us to 10s, as in 500us or 2ms", read_slo)?;
        Ok(Some(Sweep {
            slo: slo.unwrap_or(Duration::from_millis(1)),
            rates: self.value("rates", &rates, read_rates)?,
            chart: self.path("chart")?,
        }))
    }

    pub(super) fn targets(&self) -> Result<Vec<Target>, String> {
        let all = builder_from_options(&self.matches, None).map_err(|error| error.to_string())?;
        let nodes = nodes(all.clone().build().map_err(|error| error.to_string())?);
        let count = nodes.len();
        if count > 1 && !self.has("sweep") {
            return Err("give one server, or compare several with --sweep".into());
        }
        let names = format!("one of {}", PROTOCOLS.map(|known| known.0).join(", "));
        let protocols = self.for_each_server("protocol", &names, Protocol::named)?;
        let pid = |text: &str| text.parse().ok().filter(|&pid: &i32| pid > 0);
        let pids = self.for_each_server("server-pid", "a process's id", pid)?;
        let label = format!("a name of up to {MOST_LABEL_CHARS} characters");
        let labels = self.for_each_server("label", &label, read_label)?;
        // One protocol may stand for all.
        let protocols = match protocols[..] {
            [] => vec![Protocol::Text; count],
            [one] => vec![one; count],
            _ => protocols,
        };
        let lists =
            [("protocol", protocols.len()), ("server-pid", pids.len()), ("label", labels.len())];
        if let Some((name, len)) = lists.into_iter().find(|list| ![0, count].contains(&list.1)) {
            return Err(format!("--{name} needs one value for each server: {count}, not {len}"));
        }
        let targets = nodes.iter().enumerate().map(|(place, node)| Target {
            all: all.clone(),
            place,
            address: node.address.to_string(),
            protocol: protocols[place],
            pid: pids.get(place).copied(),
            label: labels.get(place).cloned(),
        });
        Ok(targets.collect())
    }

    /// A list with commas, which is empty if the option is not given.
    fn for_each_server<T>(
        &self,
        name: &str,
        expected: &str,
        read: impl Fn(&str) -> Option<T>,
    ) -> Result<Vec<T>, String> {
        let read_all = |list: &str| list.split(',').map(|text| read(text.trim())).collect();
        Ok(self.value(name, expected, read_all)?.unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_limit_on_latency_is_read_in_any_unit() {
        for text in ["0.5", "0.5ms", "500us", "500µs", "500 us", "0.0005s"] {
            assert_eq!(read_slo(text), Some(Duration::from_micros(500)), "{text}");
        }
        for text in ["", "0", "-1", "nan", "inf", "1e300", "1m", "5ns", "fast"] {
            assert_eq!(read_slo(text), None, "{text}");
        }
    }

    #[test]
    fn rates_are_listed_or_stepped_through() {
        assert_eq!(read_rates("45, 10-35:10,20"), Some(vec![10, 20, 30, 45]));
        for text in ["", "0", "1,", "10,000", "1-5", "5-1:1", "1-5:0", "5:1", "1-1000000000:1"] {
            assert_eq!(read_rates(text), None, "{text}");
        }
    }
}
