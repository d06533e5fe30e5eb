//! Sends the load from one thread.

use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};

use crate::content::{Content, mix};
use crate::ledger::Ledger;
use crate::link::{Link, READ_BYTES};
use crate::options::{Options, Plan, Protocol};
use crate::progress::Progress;
use crate::request::Request;
use crate::schedule::{Next, Schedule};
use crate::tally::Tally;
use crate::wire::Wire;
use crate::workload::Workload;

const SILENCE_LIMIT: Duration = Duration::from_secs(10);
/// Between updates of the progress, and searches for lost requests.
const TICK: Duration = Duration::from_millis(100);
/// At a fixed rate, requests beyond this wait in the schedule, with their latency running.
const MOST_OUTSTANDING: u64 = 10_000;
/// So do those beyond this many bytes of values, once each connection has a batch under way.
const MOST_OUTSTANDING_BYTES: u64 = 256 << 20;

/// Why a run ended before its time.
pub enum Stop {
    Signal(u8),
    Failure(String),
}

impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Stop {
        Stop::Failure(error.to_string())
    }
}

fn silence() -> io::Error {
    io::Error::other("the server stopped answering")
}

pub struct Engine<'a, L> {
    options: &'a Options,
    protocol: Protocol,
    /// The number of a signal that asks for the end, or 0.
    signal: &'a AtomicUsize,
    poll: Poll,
    links: Vec<L>,
}

struct Run<'a, L> {
    links: &'a mut [L],
    workload: &'a mut Workload,
    plan: &'a Plan,
    ledger: Ledger<'a>,
    /// Commands from the workload so far, and the most that there may be.
    issued: u64,
    limit: u64,
    most_outstanding: u64,
    last_reply: Duration,
    buffer: Vec<u8>,
    command: Vec<Request>,
    /// Links with something queued.
    to_send: Vec<usize>,
}

impl<'a, L: Link> Engine<'a, L> {
    pub fn new(
        links: Vec<L>,
        protocol: Protocol,
        options: &'a Options,
        signal: &'a AtomicUsize,
    ) -> io::Result<Self> {
        let poll = Poll::new()?;
        for (token, link) in links.iter().enumerate() {
            let source = &mut SourceFd(&link.as_fd().as_raw_fd());
            let interest = Interest::READABLE | Interest::WRITABLE;
            poll.registry().register(source, Token(token), interest)?;
        }
        Ok(Engine { options, protocol, signal, poll, links })
    }

    /// The tally is good also when the run stops early.
    pub fn run(
        &mut self,
        phase: &str,
        workload: &mut Workload,
        plan: &Plan,
    ) -> (Tally, Option<Stop>) {
        let wire = Wire { protocol: self.protocol, content: Content::new() };
        let progress = Progress::new(phase, self.options);
        let by_bytes = MOST_OUTSTANDING_BYTES / u64::from(*self.options.value_bytes.end()).max(1);
        let batches = (plan.depth * self.links.len()) as u64;
        let mut run = Run {
            links: &mut self.links,
            plan,
            issued: 0,
            limit: plan.requests.into_iter().chain(workload.remaining()).min().unwrap_or(u64::MAX),
            most_outstanding: by_bytes.max(batches).min(MOST_OUTSTANDING),
            last_reply: Duration::ZERO,
            buffer: vec![0; READ_BYTES],
            command: Vec::new(),
            to_send: Vec::new(),
            ledger: Ledger {
                wire: &wire,
                checks_values: self.options.checks_values,
                fills_misses: workload.fills_misses(),
                tally: Tally::new(),
                outstanding: 0,
                last_read_nanos: 0,
                last_look_nanos: plan.rate.map(|_| 0),
                filling: Default::default(),
                to_fill: Vec::new(),
                start: Instant::now(),
            },
            workload,
        };
        let stop = run.drive(&mut self.poll, self.signal, progress).err();
        run.ledger.tally.issued = run.issued;
        // The wait for a server that is gone is no part of its rate.
        run.ledger.tally.elapsed = match stop {
            Some(Stop::Failure(_)) => Duration::from_nanos(run.ledger.last_read_nanos),
            _ => run.ledger.start.elapsed(),
        };
        (run.ledger.tally, stop)
    }
}

impl<L: Link> Run<'_, L> {
    fn now(&self) -> Duration {
        self.ledger.start.elapsed()
    }

    fn drive(
        &mut self,
        poll: &mut Poll,
        signal: &AtomicUsize,
        mut progress: Progress,
    ) -> Result<(), Stop> {
        let mut events = Events::with_capacity(self.links.len());
        let (mut last_event, mut last_tick) = (Duration::ZERO, Duration::ZERO);
        let mut schedule = self.plan.rate.map(Schedule::new);
        (0..self.links.len()).try_for_each(|link| self.resume(link))?;
        while self.ledger.outstanding > 0 || self.issued < self.limit {
            let timeout = schedule.as_mut().map_or(Ok(TICK), |it| self.issue_due(it))?;
            let timeout = if self.plan.spins { Duration::ZERO } else { timeout };
            let before = self.now();
            let polled = poll.poll(&mut events, Some(timeout));
            if let number @ 1.. = signal.load(Ordering::Relaxed) {
                return Err(Stop::Signal(number as u8));
            }
            match polled {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                polled => polled?,
            }
            let now = self.now();
            self.ledger.tally.waited += now - before;
            if let Some(duration) = self.plan.duration.filter(|&duration| now >= duration) {
                let due = self.plan.rate.map_or(0, |rate| (rate * duration.as_secs_f64()) as u64);
                self.ledger.tally.unsent += due.min(self.limit).saturating_sub(self.issued);
                self.limit = self.issued;
            }
            if !events.is_empty() || self.ledger.outstanding == 0 {
                last_event = now;
            } else if now - last_event > SILENCE_LIMIT {
                return Err(silence().into());
            }
            for event in &events {
                let link = event.token().0;
                // The end of a stream can come in one event with its last bytes.
                let reads = usize::from(event.is_readable() || event.is_error())
                    + usize::from(event.is_read_closed());
                for _ in 0..reads {
                    self.receive(link)?;
                    self.last_reply = now;
                }
                self.resume(link)?;
            }
            if let Some(last_look) = &mut self.ledger.last_look_nanos {
                *last_look = before.as_nanos() as u64;
            }
            if now - last_tick >= TICK {
                last_tick = now;
                self.give_up_overdue()?;
                let by_time = self.plan.duration.map_or(0.0, |end| now.div_duration_f64(end));
                let by_count = self.issued as f64 / self.limit as f64;
                progress.show(now, by_time.max(by_count), &self.ledger.tally);
            }
        }
        Ok(())
    }

    fn give_up_overdue(&mut self) -> io::Result<()> {
        (0..self.links.len()).try_for_each(|link| {
            let before = self.ledger.outstanding;
            self.links[link].give_up_overdue(&mut self.ledger);
            if self.ledger.outstanding == before {
                Ok(())
            } else if self.now() - self.last_reply > SILENCE_LIMIT {
                Err(silence())
            } else {
                self.resume(link)
            }
        })
    }

    /// Sends a few of the batches whose time has come, and returns how long the loop may sleep.
    fn issue_due(&mut self, schedule: &mut Schedule) -> io::Result<Duration> {
        let depth = self.plan.depth as u64;
        for _ in 0..4 {
            if self.issued >= self.limit {
                break;
            }
            let is_server_full = self.ledger.outstanding >= self.most_outstanding;
            match schedule.next(self.issued, self.now(), is_server_full) {
                Next::Send { since, lateness } => {
                    self.ledger.tally.sent_late.saturating_record(lateness.as_nanos() as u64);
                    self.issue((self.issued / depth) as usize % self.links.len(), depth, since)?;
                }
                // Waking up is too coarse for a short wait, and would add to a reply's latency.
                Next::Wait(time) if self.ledger.outstanding == 0 => {
                    return Ok(TICK.min(time.saturating_sub(Duration::from_millis(2))));
                }
                Next::Wait(_) => break,
                Next::HeldBack => {
                    self.ledger.tally.was_held_back = true;
                    break;
                }
            }
        }
        Ok(Duration::ZERO)
    }

    /// Sends what the link has left, and the next batch once its last one is answered.
    fn resume(&mut self, link: usize) -> io::Result<()> {
        let count = if self.plan.rate.is_some() || !self.links[link].is_idle() {
            0
        } else if self.workload.keeps_order() {
            ((self.plan.depth * self.links.len()) as u64).saturating_sub(self.ledger.outstanding)
        } else {
            self.plan.depth as u64
        };
        self.issue(link, count, self.now())
    }

    /// Sends the sets that misses call for, and up to `count` commands from the workload.
    fn issue(&mut self, link: usize, count: u64, since: Duration) -> io::Result<()> {
        let (count, since_nanos) = (count.min(self.limit - self.issued), since.as_nanos() as u64);
        self.issued += count;
        self.ledger.outstanding += count + self.ledger.to_fill.len() as u64;
        while let Some(fill) = self.ledger.to_fill.pop() {
            self.links[link].queue(&[fill], since_nanos, &mut self.ledger);
        }
        for _ in 0..count {
            self.workload.next_command(&mut self.command);
            let mut chosen = link;
            if self.workload.keeps_order() {
                chosen = mix(self.command[0].key) as usize % self.links.len();
                self.to_send.extend((chosen != link).then_some(chosen));
            }
            self.links[chosen].queue(&self.command, since_nanos, &mut self.ledger);
        }
        self.send(link)?;
        while let Some(other) = self.to_send.pop() {
            self.send(other)?;
        }
        Ok(())
    }

    fn send(&mut self, link: usize) -> io::Result<()> {
        self.links[link].send(&mut self.ledger).or_else(|error| {
            // A server that hangs up may have said why.
            self.receive(link)?;
            Err(self.placed(link, error))
        })
    }

    fn receive(&mut self, link: usize) -> io::Result<()> {
        let received = self.links[link].receive(&mut self.buffer, &mut self.ledger);
        received.map_err(|error| self.placed(link, error))
    }

    fn placed(&self, link: usize, error: io::Error) -> io::Error {
        let earlier = self.ledger.tally.first_problem.as_ref();
        let earlier =
            earlier.map(|problem| format!("; before that, {problem}")).unwrap_or_default();
        let count = self.links.len();
        io::Error::other(format!("connection {} of {count}: {error}{earlier}", link + 1))
    }
}
