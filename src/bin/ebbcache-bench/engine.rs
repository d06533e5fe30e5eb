//! Sends the load from one thread, and tallies the replies.

use std::collections::{HashSet, VecDeque};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd};
use std::time::{Duration, Instant};

use ebbcache::internal::{nodes, parse_binary, parse_text};
use indicatif::{ProgressBar, ProgressStyle};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::content::Content;
use crate::link::{Link, Pending};
use crate::options::{Options, Pattern, Plan, Protocol};
use crate::report::Tally;
use crate::wire::{Answer, Wire, interpret};
use crate::workload::{Request, Workload};

const SILENCE_LIMIT: Duration = Duration::from_secs(10);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);
/// At a fixed rate, requests beyond this wait in the schedule, with their latency running.
const MOST_OUTSTANDING: u64 = 10_000;

pub struct Engine {
    poll: Poll,
    links: Vec<Link>,
    wire: Wire,
    multiget: usize,
    checks_values: bool,
}

/// The state of one run.
struct Run {
    workload: Workload,
    tally: Tally,
    start: Instant,
    /// Requests from the workload so far, and the most that there may be.
    issued: u64,
    limit: u64,
    outstanding: u64,
    /// Keys that missed, whose set is not answered yet. Another miss on one counts as a hit, as an
    /// application would wait for the fill; otherwise pipelining would add misses.
    filling: HashSet<u64, ahash::RandomState>,
    to_fill: Vec<u64>,
}

impl Engine {
    pub fn connect(options: &Options) -> Result<Engine, String> {
        let _ = getrlimit(Resource::RLIMIT_NOFILE)
            .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
        let servers = nodes(options.server.clone().build().map_err(|error| error.to_string())?);
        let [server] = &servers[..] else { return Err("give one server".into()) };
        let poll = Poll::new().map_err(|error| error.to_string())?;
        let mut links = Vec::new();
        for token in (0..options.connections).map(Token) {
            let stream = server.open().map_err(|error| error.to_string())?.into_stream();
            let source = &mut SourceFd(&stream.as_fd().as_raw_fd());
            poll.registry()
                .register(source, token, Interest::READABLE | Interest::WRITABLE)
                .map_err(|error| error.to_string())?;
            links.push(Link::new(stream));
        }
        let content = Content::new(options.key_bytes, options.value_bytes.clone());
        let wire = Wire { protocol: options.protocol, exptime: options.exptime, content };
        Ok(Engine {
            poll,
            links,
            wire,
            multiget: options.multiget,
            checks_values: options.checks_values,
        })
    }

    pub fn run(
        &mut self,
        workload: Workload,
        plan: &Plan,
        label: &'static str,
    ) -> Result<Tally, String> {
        let limit = plan.requests.into_iter().chain(workload.length()).min().unwrap_or(u64::MAX);
        let (filling, to_fill) = Default::default();
        let mut run = Run {
            workload,
            tally: Tally::new(),
            start: Instant::now(),
            issued: 0,
            limit,
            outstanding: 0,
            filling,
            to_fill,
        };
        let style = ProgressStyle::with_template("{prefix} {wide_bar} {percent}% {msg}")
            .map_err(|error| error.to_string())?;
        let progress = ProgressBar::new(1000).with_style(style).with_prefix(label);
        let outcome = self.drive(&mut run, plan, &progress);
        progress.finish_and_clear();
        run.tally.elapsed = run.start.elapsed();
        outcome.map(|()| run.tally).map_err(|error| error.to_string())
    }

    fn drive(&mut self, run: &mut Run, plan: &Plan, progress: &ProgressBar) -> io::Result<()> {
        let mut events = Events::with_capacity(1024);
        let (mut last_event, mut last_progress) = (Duration::ZERO, Duration::ZERO);
        if plan.rate.is_none() {
            (0..self.links.len())
                .try_for_each(|link| self.issue(run, link, plan.depth, run.start.elapsed()))?;
        }
        while run.outstanding > 0 || run.issued < run.limit {
            let mut timeout = PROGRESS_INTERVAL;
            if let Some(rate) = plan.rate {
                // Sleeping is too coarse for a short wait, and would count as the server's latency.
                timeout = timeout
                    .min(self.issue_due(run, rate)?.saturating_sub(Duration::from_millis(2)));
            }
            let before = run.start.elapsed();
            self.poll.poll(&mut events, Some(timeout)).or_else(|error| {
                if error.kind() == ErrorKind::Interrupted { Ok(()) } else { Err(error) }
            })?;
            let now = run.start.elapsed();
            run.tally.waited += now - before;
            if plan.duration.is_some_and(|duration| now >= duration) {
                run.limit = run.issued;
            }
            if !events.is_empty() || run.outstanding == 0 {
                last_event = now;
            } else if now - last_event > SILENCE_LIMIT {
                return Err(io::Error::other("the server stopped answering"));
            }
            for event in &events {
                let link = event.token().0;
                if event.is_readable() {
                    self.receive(run, link)?;
                }
                let is_batch_done = plan.rate.is_none() && self.links[link].pending.is_empty();
                self.issue(
                    run,
                    link,
                    if is_batch_done { plan.depth } else { 0 },
                    run.start.elapsed(),
                )?;
            }
            if now - last_progress >= PROGRESS_INTERVAL {
                last_progress = now;
                let by_time = plan.duration.map_or(0.0, |duration| now.div_duration_f64(duration));
                progress.set_position(
                    (1000.0 * by_time.max(run.issued as f64 / run.limit as f64)) as u64,
                );
                progress.set_message(format!(
                    "{:.0} requests/s",
                    run.tally.latency.len() as f64 / now.as_secs_f64()
                ));
            }
        }
        Ok(())
    }

    /// Sends a few of the requests whose time has come, and returns how long it is until the next.
    fn issue_due(&mut self, run: &mut Run, rate: f64) -> io::Result<Duration> {
        for _ in 0..4 {
            let (due, now) =
                (Duration::from_secs_f64(run.issued as f64 / rate), run.start.elapsed());
            if run.issued >= run.limit {
                return Ok(Duration::MAX);
            } else if run.outstanding >= MOST_OUTSTANDING {
                run.tally.was_held_back = true;
                return Ok(Duration::MAX);
            } else if due > now {
                return Ok(due - now);
            }
            run.tally.lateness.saturating_record((now - due).as_nanos() as u64);
            self.issue(run, run.issued as usize % self.links.len(), 1, due)?;
        }
        Ok(Duration::ZERO)
    }

    /// Sends the sets that misses call for, and up to `count` requests from the workload.
    fn issue(&mut self, run: &mut Run, link: usize, count: usize, due: Duration) -> io::Result<()> {
        let (link, due_nanos) = (&mut self.links[link], due.as_nanos() as u64);
        let count = (count as u64).min(run.limit - run.issued);
        run.issued += count;
        for _ in 0..run.to_fill.len() as u64 + count {
            let (keys, is_get) =
                match run.to_fill.pop().map_or_else(|| run.workload.next_request(), Request::Set) {
                    Request::Set(key) => {
                        link.keys.push_back(key);
                        self.wire.push_set(&mut link.output, key);
                        (1, false)
                    }
                    Request::Get(first) => {
                        let keys = std::iter::once(first)
                            .chain((1..self.multiget).map(|_| run.workload.next_key()));
                        self.wire.push_get(
                            &mut link.output,
                            keys.inspect(|&key| link.keys.push_back(key)),
                        );
                        (self.multiget, true)
                    }
                };
            link.pending.push_back(Pending { due_nanos, keys, is_get });
            run.outstanding += 1;
        }
        link.send()
    }

    fn receive(&mut self, run: &mut Run, link: usize) -> io::Result<()> {
        let (content, is_binary) = (
            self.checks_values.then_some(&self.wire.content),
            self.wire.protocol == Protocol::Binary,
        );
        self.links[link].receive(|input, pending, keys| {
            let (now_nanos, mut used) = (run.start.elapsed().as_nanos() as u64, 0);
            loop {
                let parsed = if is_binary {
                    parse_binary(&input[used..])
                } else {
                    parse_text(&input[used..])
                };
                let garbled = |what| io::Error::other(format!("the server sent {what}"));
                let Some((response, len)) = parsed.map_err(garbled)? else { return Ok(used) };
                used += len;
                let request =
                    pending.front_mut().ok_or_else(|| garbled("a reply that was not asked for"))?;
                if run.note_answer(interpret(response), request, keys, content) {
                    run.tally
                        .latency
                        .saturating_record(now_nanos.saturating_sub(request.due_nanos));
                    run.outstanding -= 1;
                    pending.pop_front();
                }
            }
        })
    }
}

impl Run {
    /// True if it completes the request. Without `content`, values are not checked.
    #[inline]
    fn note_answer(
        &mut self,
        answer: Answer,
        request: &mut Pending,
        keys: &mut VecDeque<u64>,
        content: Option<&Content>,
    ) -> bool {
        let mut own_keys = std::iter::from_fn(|| {
            request.keys = request.keys.checked_sub(1)?;
            keys.pop_front()
        });
        match (answer, request.is_get) {
            (Answer::Listed { key, value }, true) => {
                // Values come in the order of their keys, so the keys that are skipped missed.
                let listed = content.map(|content| content.key_number(key));
                let found = loop {
                    match own_keys.next() {
                        Some(key) if listed.is_some_and(|listed| listed != Some(key)) => {
                            self.note_miss(key)
                        }
                        found => break found,
                    }
                };
                self.note_hit(found, value, content);
                return false;
            }
            (Answer::Hit(value), true) => self.note_hit(own_keys.next(), value, content),
            (Answer::End, true) => own_keys.for_each(|key| self.note_miss(key)),
            (answer, is_get) => {
                match answer {
                    Answer::Stored if !is_get => self.tally.sets += 1,
                    Answer::Other(text) => self.tally.note_error(text),
                    _ => self.tally.note_error(b"a reply of the wrong kind"),
                }
                own_keys.for_each(|key| _ = self.filling.remove(&key));
            }
        }
        true
    }

    #[inline]
    fn note_hit(&mut self, key: Option<u64>, value: &[u8], content: Option<&Content>) {
        match key {
            Some(key) if content.is_none_or(|content| content.is_value_of(key, value)) => {
                self.tally.hits += 1
            }
            _ => self.tally.note_wrong_value(key),
        }
    }

    fn note_miss(&mut self, key: u64) {
        if self.workload.pattern != Pattern::CacheAside {
            self.tally.misses += 1;
        } else if self.filling.insert(key) {
            self.tally.misses += 1;
            self.to_fill.push(key);
        } else {
            self.tally.hits += 1;
        }
    }
}
