//! One server at one rate, and what that says about the SLO.

use std::time::Duration;

use crate::report::Report;
use crate::tally::Latencies;

/// Of the offered rate. With less, a queue was growing, and a longer step would have been slower.
const LEAST_SERVED_SHARE: f64 = 0.95;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Met,
    Missed,
    /// It was missed, but the generator's own delay may be why.
    Unclear,
}

impl Verdict {
    pub fn name(self) -> &'static str {
        match self {
            Verdict::Met => "met",
            Verdict::Missed => "missed",
            Verdict::Unclear => "unclear",
        }
    }
}

pub struct Step {
    /// The offered one.
    pub rate: u64,
    pub report: Report,
    /// Of that rate.
    pub served_share: f64,
    pub verdict: Verdict,
}

impl Step {
    pub fn new(rate: u64, report: Report, slo: Duration) -> Step {
        let tally = &report.tally;
        let elapsed = tally.elapsed.max(report.plan.duration.unwrap_or_default());
        let served = tally.issued.saturating_sub(tally.lost) as f64 / elapsed.as_secs_f64();
        let served_share = served / rate as f64;
        let has_kept_up = served_share >= LEAST_SERVED_SHARE;
        let p99 = |latencies: &Latencies| Duration::from_nanos(latencies.value_at_percentile(99.0));
        let (latency, read_late) = (p99(&report.latencies()), p99(&tally.read_late));
        // A request without a right reply counts as slower than any other.
        let verdict = if 100 * (tally.errors + tally.wrong_values + tally.lost) > tally.issued {
            Verdict::Missed
        } else if has_kept_up && latency <= slo {
            Verdict::Met
        } else if report.is_generator_the_limit() || (has_kept_up && latency <= slo + read_late) {
            Verdict::Unclear
        } else {
            Verdict::Missed
        };
        Step { rate, report, served_share, verdict }
    }

    pub fn answered_per_second(&self) -> f64 {
        self.report.per_second(self.report.tally.requests())
    }

    pub fn micros_at(&self, percentile: f64) -> f64 {
        self.report.latencies().value_at_percentile(percentile) as f64 / 1e3
    }

    /// Whether its latencies may tell more of the generator than of the server.
    pub fn is_in_doubt(&self) -> bool {
        self.verdict == Verdict::Unclear || self.report.is_generator_the_limit()
    }
}

/// The highest rate that met the SLO, and why no higher one did, if any was tried. `steps` rise.
pub fn best(steps: &[Step]) -> (Option<u64>, Option<Verdict>) {
    let at = steps.iter().rposition(|step| step.verdict == Verdict::Met);
    let above = &steps[at.map_or(0, |at| at + 1)..];
    // One miss may be chance, so it settles nothing while a higher rate might have been met.
    let might_have_met =
        |step: &&Step| step.verdict == Verdict::Unclear && step.served_share >= LEAST_SERVED_SHARE;
    let deciding = above.iter().find(might_have_met).or(above.first());
    (at.map(|at| steps[at].rate), deciding.map(|step| step.verdict))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::options::Plan;
    use crate::tally::Tally;

    /// A second at `rate`, with an SLO of 1,000 µs. Most requests take 30 µs, and `tail` has the
    /// microseconds of the last 2%: their latency, and how late they were sent and read.
    fn step(rate: u64, tail: [u64; 3], change: fn(&mut Tally)) -> Step {
        let (mut tally, second) = (Tally::new(), Duration::from_secs(1));
        let histograms = [&mut tally.latencies[0], &mut tally.sent_late, &mut tally.read_late];
        for ((histogram, usual), tail) in histograms.into_iter().zip([30, 1, 1]).zip(tail) {
            histogram.record_n(usual * 1000, rate * 98 / 100).unwrap();
            histogram.record_n(tail * 1000, rate * 2 / 100).unwrap();
        }
        (tally.issued, tally.elapsed) = (rate, second);
        change(&mut tally);
        let (duration, offered) = (Some(second), Some(rate as f64));
        let plan = Plan { depth: 1, rate: offered, spins: false, duration, requests: None };
        let (settings, phase, server_cpu, stop) = Default::default();
        Step::new(rate, Report { settings, phase, plan, tally, server_cpu, stop }, second / 1000)
    }

    #[test]
    fn the_highest_rate_is_certain_only_if_no_higher_one_might_have_been_met() {
        let best_of = |verdicts: &str| {
            let steps = (1..).zip(verdicts.split(' ')).map(|(number, verdict)| match verdict {
                "met" => step(1000 * number, [900, 5, 5], |_| ()),
                "missed" => step(1000 * number, [1100, 5, 5], |_| ()),
                "unclear" => step(1000 * number, [1100, 5, 200], |_| ()),
                _ => step(1000 * number, [900, 5, 5], |it| (it.issued, it.unsent) = (500, 500)),
            });
            best(&steps.collect::<Vec<_>>())
        };
        assert_eq!(best_of("met missed met"), (Some(3000), None));
        assert_eq!(best_of("met missed unsent"), (Some(1000), Some(Verdict::Missed)));
        assert_eq!(best_of("met missed unclear"), (Some(1000), Some(Verdict::Unclear)));
        assert_eq!(best_of("unsent missed"), (None, Some(Verdict::Unclear)));
    }

    #[test]
    fn the_server_is_blamed_only_for_what_the_generator_cannot_have_caused() {
        use Verdict::*;
        let judged = |tail, change| {
            let step = step(1000, tail, change);
            (step.verdict, step.is_in_doubt())
        };
        assert_eq!(judged([900, 5, 5], |_| ()), (Met, false));
        assert_eq!(judged([900, 7200, 5], |_| ()), (Met, true));
        assert_eq!(judged([1100, 5, 5], |_| ()), (Missed, false));
        assert_eq!(judged([1100, 5, 200], |_| ()), (Unclear, true));
        assert_eq!(judged([2600, 7200, 5], |_| ()), (Unclear, true));
        assert_eq!(judged([9000, 5, 7000], |_| ()), (Unclear, true));
        assert_eq!(judged([900, 5, 5], |it| it.errors = 11), (Missed, false));
        assert_eq!(judged([900, 5, 5], |it| it.lost = 11), (Missed, false));
        assert_eq!(judged([900, 5, 5], |it| it.elapsed *= 2), (Missed, false));
        assert_eq!(judged([900, 5, 5], |it| (it.issued, it.unsent) = (900, 100)), (Unclear, true));
    }
}
