//! A frame as text that fits the terminal.

use std::collections::VecDeque;

use console::{Term, truncate_str};

use super::figures::{Figures, TITLES};
use crate::commands::hot::{HotKeys, Order};
use crate::screen::{percent, visible};

const HOME: &str = "\x1b[H";
const CLEAR_LINE: &str = "\x1b[2K";
const CLEAR_BELOW: &str = "\x1b[J";
const BOLD: &str = "\x1b[1m";
const PLAIN: &str = "\x1b[0m";
const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
const TREND_FRAMES: usize = 60;
/// What a trend's title and present value take up.
const TREND_MARGIN: usize = 20;

pub struct ServerRow {
    pub server: String,
    /// Or why there are none.
    pub figures: Result<Figures, &'static str>,
}

/// Of all servers together.
#[derive(Clone, Copy, Default)]
struct Point {
    requests: f64,
    gets: f64,
    hits: f64,
    evictions: f64,
}

#[derive(Default)]
pub struct Trends(VecDeque<Point>);

impl Trends {
    pub fn add(&mut self, rows: &[ServerRow]) {
        let mut point = Point::default();
        for figures in rows.iter().flat_map(|row| &row.figures) {
            point.requests += figures.requests;
            point.gets += figures.gets;
            point.hits += figures.hits;
            point.evictions += figures.evictions;
        }
        self.0.push_back(point);
        if self.0.len() > TREND_FRAMES {
            self.0.pop_front();
        }
    }

    fn lines(&self, width: usize) -> [String; 3] {
        let hidden = self.0.len().saturating_sub(width.saturating_sub(TREND_MARGIN));
        let (points, now) =
            (|| self.0.iter().skip(hidden), self.0.back().copied().unwrap_or_default());
        let line =
            |title: &str, value: String, bars: String| format!("{title:9}{value:>9}  {bars}");
        // Rates are drawn from zero to their peak, and the ratio from 0 to 100%.
        let rate_line = |title, rate: fn(&Point) -> f64| {
            let peak = points().map(rate).fold(f64::MIN_POSITIVE, f64::max);
            let bars = points().map(|point| bar(rate(point) / peak)).collect();
            line(title, format!("{:.0}", rate(&now)), bars)
        };
        let ratio_bar =
            |point: &Point| if point.gets > 0.0 { bar(point.hits / point.gets) } else { ' ' };
        [
            rate_line("requests", |point| point.requests),
            line("hit ratio", percent(now.hits, now.gets, 1), points().map(ratio_bar).collect()),
            rate_line("evictions", |point| point.evictions),
        ]
    }
}

fn bar(share: f64) -> char {
    let highest = BARS.len() - 1;
    BARS[((share * highest as f64).round() as usize).min(highest)]
}

/// A line of titles, and one for each server.
pub fn table(rows: &[ServerRow]) -> Vec<String> {
    let width = rows.iter().map(|row| row.server.len()).fold("SERVER".len(), usize::max);
    let columns = |cells: [String; 8]| -> String {
        let cells = cells.iter().zip([8, 6, 11, 4, 9, 7, 5, 5]);
        cells.map(|(cell, width)| format!(" {cell:>width$}")).collect()
    };
    let line = |row: &ServerRow| {
        let figures = row.figures.as_ref();
        let cells = figures.map_or_else(|why| format!("  {why}"), |it| columns(it.cells()));
        format!("{:width$}{cells}", visible(row.server.as_bytes()))
    };
    let titles = format!("{:width$}{}", "SERVER", columns(TITLES.map(String::from)));
    [titles].into_iter().chain(rows.iter().map(line)).collect()
}

pub fn draw(rows: &[ServerRow], trends: &Trends, hot: &HotKeys) -> String {
    let (height, width) = Term::stdout().size();
    let lines = layout(rows, trends, hot, (width.into(), height.into()));
    // Each line is overwritten in place, as clearing the whole screen flickers.
    let lines: String = lines.iter().map(|line| format!("{CLEAR_LINE}{line}\n")).collect();
    format!("{HOME}{lines}{CLEAR_BELOW}")
}

fn layout(
    rows: &[ServerRow],
    trends: &Trends,
    hot: &HotKeys,
    (width, height): (usize, usize),
) -> Vec<String> {
    let fit = |line: &String| truncate_str(line, width, "…").into_owned();
    let titled = |table: Vec<String>| {
        let styled = |(at, line)| if at == 0 { format!("{BOLD}{line}{PLAIN}") } else { line };
        table.iter().map(fit).enumerate().map(styled).collect::<Vec<_>>()
    };
    let hot_lines = match hot.servers {
        0 => vec![fit(&"No hot keys: memcached does not count them, and -X hides them.".into())],
        _ => titled(hot.table(Order::Requests)),
    };
    let parts = [titled(table(rows)), trends.lines(width).iter().map(fit).collect(), hot_lines];
    let mut lines = parts.join(&String::new());
    // The cursor has the last line, so that nothing scrolls.
    lines.truncate(height.saturating_sub(3));
    lines.extend([String::new(), fit(&"q quits".into())]);
    lines
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::names::Names;

    #[test]
    fn a_trend_shows_the_latest_frames_that_fit() {
        let point = |requests, gets, hits| Point { requests, gets, hits, evictions: 0.0 };
        let points = [(900.0, 1.0, 1.0), (0.0, 0.0, 0.0), (30.0, 7.0, 1.0), (70.0, 4.0, 4.0)];
        let trends =
            Trends(points.map(|(requests, gets, hits)| point(requests, gets, hits)).into());
        assert_eq!(
            trends.lines(TREND_MARGIN + 3),
            ["requests        70  ▁▄█", "hit ratio   100.0%   ▂█", "evictions        0  ▁▁▁"]
        );
    }

    #[test]
    fn a_frame_fits_the_terminal_whatever_the_keys() {
        let key =
            |n| (format!("by_requests:%1B[2J{n}{}", "%E6%BC%A2".repeat(60)), "requests=1".into());
        let (mut hot, names) = (HotKeys::default(), Names { namespace: vec![], are_raw: false });
        hot.add("a:1", &(0..30).map(key).collect(), &names);
        let rows = [ServerRow { server: "a:1".into(), figures: Err("down") }];
        for (width, height) in [(80, 24), (51, 12), (5, 3)] {
            let lines = layout(&rows, &Trends::default(), &hot, (width, height));
            assert_eq!(lines.len(), height - 1);
            assert!(lines.iter().all(|line| console::measure_text_width(line) <= width));
            assert!(!lines.concat().contains("\x1b[2J"));
        }
    }
}
