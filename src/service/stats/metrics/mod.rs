//! The page at `/metrics`, in Prometheus's text format.
//!
//! It is made from the replies to `stats`, as an exporter would make it, so the two cannot differ.

mod families;
#[cfg(test)]
mod tests;

use std::io::Write;

use crate::service::Service;
use crate::service::stats::table::{Format, Table};
use families::{COMMANDS, Family, GENERAL, ITEMS, PAGES, RESERVES, SLABS};

/// With every class in use, each takes up to a few hundred microseconds.
enum Step {
    Ask(fn(&Service, &mut Table)),
    /// From the last reply: the stats of the server, and those of each class.
    Render(fn(&mut Page, Stats, &[Stats])),
}

const STEPS: &[Step] = &[
    Step::Ask(Service::general_stats),
    Step::Render(|page, server, _| {
        page.identity(&server);
        page.families(RESERVES, &reserves(&server));
        let server = [server];
        page.families(GENERAL, &server);
        page.commands("memcached_commands_total", &server);
    }),
    Step::Ask(Service::item_stats),
    Step::Render(|page, _, classes| page.families(ITEMS, classes)),
    Step::Ask(Service::slab_stats),
    Step::Render(|page, server, classes| {
        page.families(PAGES, &[server]);
        page.families(SLABS, classes);
    }),
    Step::Render(|page, _, classes| page.commands("memcached_slab_commands_total", classes)),
];

/// A page that is being made.
#[derive(Default)]
pub struct Scrape {
    steps_done: usize,
    reply: Vec<u8>,
    page: Vec<u8>,
}

impl Scrape {
    /// Does a turn's worth of work. Returns the page when it is whole.
    pub fn step(&mut self, service: &Service) -> Option<Vec<u8>> {
        match STEPS.get(self.steps_done) {
            Some(Step::Ask(stats)) => {
                self.reply.clear();
                stats(service, &mut Table::new(Format::Text, &mut self.reply));
            }
            Some(Step::Render(render)) => {
                let (server, classes) = split_by_class(str::from_utf8(&self.reply).unwrap_or(""));
                render(&mut Page(&mut self.page), server, &classes);
            }
            None => {
                Page(&mut self.page).turns(service);
                return Some(std::mem::take(&mut self.page));
            }
        }
        self.steps_done += 1;
        None
    }
}

/// The stats of one class, of one reserve, or of the server.
#[derive(Default)]
struct Stats<'a> {
    class: Option<&'a str>,
    /// Percent-encoded, as a label must be UTF-8 and a prefix need not be.
    prefix: Option<&'a str>,
    values: Vec<(&'a str, &'a str)>,
}

impl<'a> Stats<'a> {
    fn get(&self, name: &str) -> Option<&'a str> {
        self.values.iter().find(|stat| stat.0 == name).map(|stat| stat.1)
    }

    fn count(&self, name: &str) -> Option<u64> {
        self.get(name)?.parse().ok()
    }
}

/// Names are `NAME`, `CLASS:NAME` or `items:CLASS:NAME`, and those of a class are in a row.
fn split_by_class(reply: &str) -> (Stats<'_>, Vec<Stats<'_>>) {
    let (mut server, mut classes) = (Stats::default(), Vec::<Stats>::new());
    for (name, value) in
        reply.lines().filter_map(|line| line.strip_prefix("STAT ")?.split_once(' '))
    {
        let Some((class, name)) = name.trim_start_matches("items:").split_once(':') else {
            server.values.push((name, value));
            continue;
        };
        match classes.last_mut().filter(|last| last.class == Some(class)) {
            Some(last) => last.values.push((name, value)),
            None => classes.push(Stats {
                class: Some(class),
                prefix: None,
                values: vec![(name, value)],
            }),
        }
    }
    (server, classes)
}

fn reserves<'a>(server: &Stats<'a>) -> Vec<Stats<'a>> {
    let reserve = |number| {
        let start = format!("reserve_{number}_");
        let prefix = server.get(&format!("{start}prefix"))?;
        let own = |&(name, value): &(&'a str, _)| Some((name.strip_prefix(&start)?, value));
        let values = server.values.iter().filter_map(own).collect();
        Some(Stats { class: None, prefix: Some(prefix), values })
    };
    (0..).map_while(reserve).collect()
}

struct Page<'a>(&'a mut Vec<u8>);

impl Page<'_> {
    fn push(&mut self, parts: &[&str]) {
        parts.iter().for_each(|part| self.0.extend_from_slice(part.as_bytes()));
    }

    fn heading(&mut self, name: &str, kind: &str, help: &str) {
        self.push(&["# HELP ", name, " ", help, "\n# TYPE ", name, " ", kind, "\n"]);
    }

    /// A label's text is one word of a stat, so it has no line end to escape.
    fn sample(&mut self, name: &str, labels: &[(&str, Option<&str>)], value: &str) {
        self.push(&[name]);
        let mut before = "{";
        for (label, text) in labels.iter().filter_map(|&(label, text)| Some((label, text?))) {
            self.push(&[std::mem::replace(&mut before, ","), label, "=\""]);
            for byte in text.bytes() {
                self.0.extend(matches!(byte, b'"' | b'\\').then_some(b'\\'));
                self.0.push(byte);
            }
            self.0.push(b'"');
        }
        self.push(&[if before == "," { "} " } else { " " }, value, "\n"]);
    }

    fn identity(&mut self, server: &Stats) {
        let constants = [
            ("memcached_up", "1, as the server itself answers.", None),
            ("memcached_version", "The level of the protocol.", server.get("version")),
            ("ebbcache_version", "The release of ebbcache.", server.get("ebbcache_version")),
        ];
        for (name, help, version) in constants {
            self.heading(name, "gauge", help);
            self.sample(name, &[("version", version)], "1");
        }
    }

    fn families(&mut self, families: &[Family], sources: &[Stats]) {
        for family in families.iter().filter(|_| !sources.is_empty()) {
            self.heading(family.name, family.kind, family.help);
            for stats in sources {
                if let Some(value) = stats.get(family.stat) {
                    let labels = [("slab", stats.class), ("prefix", stats.prefix)];
                    self.sample(family.name, &labels, value);
                }
            }
        }
    }

    fn commands(&mut self, name: &str, sources: &[Stats]) {
        if !sources.is_empty() {
            self.heading(name, "counter", "Requests, by command and outcome.");
        }
        for stats in sources {
            // `cmd_set` includes every cas.
            let swaps = ["cas_hits", "cas_misses", "cas_badval"].map(|stat| stats.count(stat));
            for &(stat, command, status) in COMMANDS {
                let Some(mut count) = stats.count(stat) else { continue };
                if command == "set" {
                    count = count.saturating_sub(swaps.iter().flatten().sum());
                }
                let labels =
                    [("command", Some(command)), ("slab", stats.class), ("status", Some(status))];
                self.sample(name, &labels, itoa::Buffer::new().format(count));
            }
        }
    }

    fn turns(&mut self, service: &Service) {
        const NAME: &str = "ebbcache_turn_duration_seconds";
        let secs = |micros: u64| micros as f64 / 1e6;
        self.heading(NAME, "histogram", "Turns of the loop. No client is served during another's.");
        let mut turns = 0;
        for (up_to_micros, count) in service.latency.buckets() {
            turns += count;
            let bound = up_to_micros.map_or("+Inf".into(), |micros| secs(micros).to_string());
            let _ = writeln!(self.0, "{NAME}_bucket{{le=\"{bound}\"}} {turns}");
        }
        let total_secs = secs(service.latency.total_micros());
        let _ = writeln!(self.0, "{NAME}_sum {total_secs}\n{NAME}_count {turns}");
    }
}
