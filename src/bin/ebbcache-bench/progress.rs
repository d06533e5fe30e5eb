//! How a run is going, on standard error: a bar on a terminal, and otherwise a line each second.

use std::io::Write;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

use crate::options::Options;
use crate::tally::Tally;

const LINE_INTERVAL: Duration = Duration::from_secs(1);

pub struct Progress<'a> {
    bar: ProgressBar,
    phase: &'a str,
    prints_lines: bool,
    /// When it was last shown, and the requests until then.
    last: (Duration, u64),
}

impl<'a> Progress<'a> {
    pub fn new(phase: &'a str, options: &Options) -> Progress<'a> {
        let style = ProgressStyle::with_template("{msg} {wide_bar}").expect("it is valid");
        let bar = if options.is_quiet { ProgressBar::hidden() } else { ProgressBar::new(1000) };
        let prints_lines = bar.is_hidden() && !options.is_quiet && !options.prints_json;
        Progress { bar: bar.with_style(style), phase, prints_lines, last: (Duration::ZERO, 0) }
    }

    pub fn show(&mut self, now: Duration, share_done: f64, tally: &Tally) {
        let (interval, requests) = (now - self.last.0, tally.requests() - self.last.1);
        if self.bar.is_hidden() && (!self.prints_lines || interval < LINE_INTERVAL) {
            return;
        }
        self.last = (now, tally.requests());
        let hits = tally.hit_ratio().map(|ratio| format!(", {:.1}% hits", 100.0 * ratio));
        let line = format!(
            "{} {:3.0}%, {} s: {:.0} requests/s{}, {} errors",
            self.phase,
            100.0 * share_done.min(1.0),
            now.as_secs(),
            requests as f64 / interval.as_secs_f64(),
            hits.unwrap_or_default(),
            tally.errors + tally.wrong_values,
        );
        if self.prints_lines {
            let _ = writeln!(std::io::stderr(), "{line}");
        } else {
            self.bar.set_position((1000.0 * share_done) as u64);
            self.bar.set_message(line);
        }
    }
}

impl Drop for Progress<'_> {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
