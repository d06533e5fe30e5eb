//! A sweep's findings, as text or JSON.

use serde_json::{Value, json};

use super::step::{Step, Verdict, best};
use super::{Curve, Findings, grouped};
use crate::engine::Stop;
use crate::identity::heading;
use crate::report::settings_as_text;

const HEADS: [&str; 8] =
    ["offered/s", "answered/s", "p50 µs", "p99 µs", "p99.9 µs", "sent late", "read late", "SLO"];
const KEY: &str =
    "\"sent late\" and \"read late\" are the p99 of the generator's own delays, in µs.
† marks a step whose latencies may tell more of the generator than of the server.";

fn line(cells: [impl AsRef<str>; 8]) -> String {
    cells.map(|cell| format!("{:>11}", cell.as_ref())).join(" ")
}

fn row(step: &Step) -> String {
    let tally = &step.report.tally;
    let [p50, p99, p999] = [50.0, 99.0, 99.9].map(|at| format!("{:.1}", step.micros_at(at)));
    let [sent_late, read_late] = [&tally.sent_late, &tally.read_late]
        .map(|delays| format!("{:.1}", delays.value_at_percentile(99.0) as f64 / 1e3));
    let [offered, answered] = [step.rate as f64, step.answered_per_second()].map(grouped);
    let verdict = step.verdict.name().into();
    let mut row = line([offered, answered, p50, p99, p999, sent_late, read_late, verdict]);
    row += if step.is_in_doubt() { " †" } else { "" };
    let problems =
        [(tally.errors, "errors"), (tally.wrong_values, "wrong values"), (tally.lost, "lost")];
    for (count, what) in problems.into_iter().filter(|problem| problem.0 > 0) {
        row += &format!("  {count} {what}");
    }
    row
}

impl Curve<'_> {
    fn to_text(&self) -> String {
        let (address, protocol) = (self.target.address.escape_debug(), self.target.protocol.name());
        let mut lines = vec![format!("{} ({address}, {protocol})", self.label), line(HEADS)];
        lines.extend(self.steps.iter().map(row));
        let problem = self.steps.iter().find_map(|step| step.report.tally.first_problem.as_ref());
        lines.extend(problem.map(|problem| format!("first problem: {problem}")));
        lines.join("\n") + "\n"
    }

    fn to_json(&self) -> Value {
        let steps = self.steps.iter().map(|step| {
            let mut json = step.report.to_json();
            json.insert("offered_rate".into(), step.rate.into());
            json.insert("slo".into(), step.verdict.name().into());
            json
        });
        let (rate, above) = best(&self.steps);
        let limit = above.map(|it| if it == Verdict::Missed { "server" } else { "generator" });
        let mut json = self.program.to_json(self.target);
        json.extend([
            ("label".into(), json!(self.label)),
            ("highest_rate_within_slo".into(), json!(rate)),
            ("limited_by".into(), json!(limit)),
            ("steps".into(), steps.collect()),
        ]);
        json.into()
    }
}

impl Findings<'_> {
    pub(super) fn ended_early(&self) -> Option<&str> {
        self.stop.as_ref().map(|stop| match stop {
            Stop::Signal(_) => "interrupted",
            Stop::Failure(cause) => cause,
        })
    }

    pub fn to_text(&self) -> String {
        let mut lines = Vec::new();
        if self.reports().next().is_some() {
            lines.extend(self.curves.iter().map(Curve::to_text));
            lines.push(format!("{KEY}\n{}\n", settings_as_text(&self.settings)));
            lines.push(format!("The highest rate with a p99 within {:?}:", self.slo));
            lines.extend(
                self.curves.iter().map(|it| format!("  {}: {}", it.label, it.conclusion())),
            );
        }
        lines.extend(self.ended_early().map(|cause| format!("ended early: {cause}")));
        lines.join("\n")
    }

    pub fn to_json(&self) -> Value {
        let mut json = heading(&self.machine, &self.settings);
        json.insert("servers".into(), self.curves.iter().map(Curve::to_json).collect());
        json.insert("ended_early".into(), json!(self.ended_early()));
        json.into()
    }
}
