//! A sweep's findings as an SVG chart: latency on a logarithmic scale, against throughput.

use std::ops::RangeInclusive;

use super::{Curve, Findings, grouped};
use crate::report::settings_as_text;

const COLOURS: [&str; 7] =
    ["#0b7a75", "#6b7079", "#d9822b", "#7b5ea7", "#c23b52", "#2f6fd0", "#7a8f1f"];
const WIDTH: f64 = 720.0;
const MARGIN: f64 = 20.0;
const LINE_HEIGHT: f64 = 18.0;
/// The plot's edges, and its height.
const LEFT: f64 = 80.0;
const RIGHT: f64 = WIDTH - 40.0;
const HEIGHT: f64 = 320.0;
/// As many as fit in a line of the small print.
const NOTE_CHARS: usize = 110;
const KEY: [&str; 2] = [
    "Solid lines are the p99, and dotted lines the median.",
    "A hollow point may tell more of the generator than of the server.",
];

fn text(x: f64, y: f64, words: &str, attributes: &str) -> String {
    let words = words.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    format!(r#"<text x="{x:.0}" y="{y:.0}" {attributes}>{words}</text>"#)
}

fn line(points: impl IntoIterator<Item = (f64, f64)>, colour: &str, attributes: &str) -> String {
    let points: Vec<_> = points.into_iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
    let points = points.join(" ");
    format!(r#"<polyline points="{points}" fill="none" stroke="{colour}" {attributes}/>"#)
}

/// Breaks lines after semicolons.
fn wrapped(text: &str) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for part in text.split_inclusive("; ") {
        match lines.last_mut().filter(|line| line.len() + part.len() < NOTE_CHARS) {
            Some(line) => *line += part,
            None => lines.push(part.into()),
        }
    }
    lines
}

/// Where rates and latencies lie in the picture.
struct Plot {
    top: f64,
    rate_step: f64,
    rate_steps: u32,
    /// The powers of ten of the microseconds at the bottom and the top.
    powers: RangeInclusive<i32>,
}

impl Plot {
    fn around(findings: &Findings, top: f64) -> Plot {
        let steps = || findings.curves.iter().flat_map(|curve| &curve.steps);
        let most_rate = steps().map(|step| step.answered_per_second()).fold(10.0, f64::max);
        let unit = 10f64.powf(most_rate.log10().floor() - 1.0);
        let fitting = [2.0, 5.0, 10.0].into_iter().find(|times| most_rate <= 8.0 * times * unit);
        let rate_step = unit * fitting.unwrap_or(20.0);
        let slo = findings.slo.as_secs_f64() * 1e6;
        let least = steps().map(|step| step.micros_at(50.0)).fold(slo, f64::min).max(1.0);
        let most = steps().map(|step| step.micros_at(99.0)).fold(2.0 * slo, f64::max);
        let powers = least.log10().floor() as i32..=most.log10().ceil() as i32;
        Plot { top, rate_step, rate_steps: (most_rate / rate_step).ceil() as u32, powers }
    }

    fn x(&self, rate: f64) -> f64 {
        LEFT + (RIGHT - LEFT) * rate / (self.rate_step * f64::from(self.rate_steps))
    }

    fn y(&self, micros: f64) -> f64 {
        let [least, most] = [*self.powers.start(), *self.powers.end()].map(f64::from);
        self.top + HEIGHT * (most - micros.log10().max(least)) / (most - least)
    }

    fn draw_axes(&self, shapes: &mut Vec<String>) {
        let (bottom, centred) = (self.top + HEIGHT, r#"text-anchor="middle""#);
        for rate in (0..=self.rate_steps).map(|step| f64::from(step) * self.rate_step) {
            let x = self.x(rate);
            shapes.push(line([(x, self.top), (x, bottom)], "#e2e4e8", ""));
            shapes.push(text(x, bottom + LINE_HEIGHT, &grouped(rate), centred));
        }
        for micros in self.powers.clone().map(|power| 10u64.pow(power as u32)) {
            let (y, time) = (self.y(micros as f64), std::time::Duration::from_micros(micros));
            shapes.push(line([(LEFT, y), (RIGHT, y)], "#e2e4e8", ""));
            shapes.push(text(LEFT - 8.0, y + 4.0, &format!("{time:?}"), r#"text-anchor="end""#));
        }
        let (middle, below) = (LEFT.midpoint(RIGHT), bottom + 2.2 * LINE_HEIGHT);
        shapes.push(text(middle, below, "requests answered a second", centred));
        let upright = format!(r#"{centred} transform="rotate(-90)""#);
        shapes.push(text(-self.top.midpoint(bottom), MARGIN + 4.0, "latency", &upright));
    }

    fn draw_curve(&self, curve: &Curve, colour: &str, shapes: &mut Vec<String>) {
        let points = |percentile| {
            let steps = curve.steps.iter();
            steps
                .map(move |it| (self.x(it.answered_per_second()), self.y(it.micros_at(percentile))))
        };
        shapes.push(line(points(50.0), colour, r#"stroke-width="1.5" stroke-dasharray="2 3""#));
        shapes.push(line(points(99.0), colour, r#"stroke-width="2" stroke-linejoin="round""#));
        for ((x, y), step) in points(99.0).zip(&curve.steps) {
            let fill = if step.is_in_doubt() { "#fff" } else { colour };
            let paint = format!(r#"fill="{fill}" stroke="{colour}" stroke-width="1.5""#);
            shapes.push(format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="3.5" {paint}/>"#));
        }
    }
}

impl Findings<'_> {
    pub fn to_svg(&self) -> String {
        let title = format!(
            "Latency against throughput, and the highest rate with a p99 within {:?}",
            self.slo
        );
        let mut shapes = vec![text(MARGIN, 28.0, &title, r#"font-size="15" font-weight="bold""#)];
        let coloured = || self.curves.iter().zip(COLOURS.into_iter().cycle());
        let mut y = 34.0;
        for (curve, colour) in coloured() {
            y += LINE_HEIGHT;
            let swatch = [(MARGIN, y - 4.0), (MARGIN + 18.0, y - 4.0)];
            shapes.push(line(swatch, colour, r#"stroke-width="4""#));
            let legend = format!("{}: {}", curve.label, curve.conclusion());
            shapes.push(text(MARGIN + 26.0, y, &legend, ""));
        }
        let plot = Plot::around(self, y + MARGIN);
        plot.draw_axes(&mut shapes);
        let slo = plot.y(self.slo.as_secs_f64() * 1e6);
        shapes.push(line([(LEFT, slo), (RIGHT, slo)], "#222", r#"stroke-dasharray="6 4""#));
        shapes.push(text(RIGHT + 5.0, slo + 4.0, "SLO", ""));
        coloured().for_each(|(curve, colour)| plot.draw_curve(curve, colour, &mut shapes));
        y = plot.top + HEIGHT + 2.8 * LINE_HEIGHT;
        for note in self.notes().iter().flat_map(|note| wrapped(note)) {
            y += 15.0;
            shapes.push(text(MARGIN, y, &note, r##"font-size="11" fill="#555""##));
        }
        let (height, shapes) = ((y + MARGIN).round(), shapes.join("\n"));
        format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="13" fill="#222">
<rect width="100%" height="100%" fill="#fff"/>
{shapes}
</svg>
"##
        )
    }

    /// The small print, so that a chart that is passed on still says how it was made.
    fn notes(&self) -> Vec<String> {
        let mut generator = format!("ebbcache-bench {}", env!("CARGO_PKG_VERSION"));
        if let Some((processor, cores)) = self.machine.processor.as_ref().zip(self.machine.cores) {
            generator += &format!(" on {processor}, {cores} cores");
        }
        let mut notes = KEY.map(String::from).to_vec();
        notes.extend([generator, settings_as_text(&self.settings)]);
        notes.extend(self.ended_early().map(|_| "The sweep ended early.".into()));
        notes
    }
}
