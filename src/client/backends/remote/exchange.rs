//! Talks to several servers at once, and decides what to try again.
//!
//! A thread never waits for one server while it holds a connection to another that it could be
//! serving. Otherwise a frozen server would drain the pools of the healthy ones.

use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags};

use super::connection::{Connection, wait_for_any};
use super::dialogue::Dialogue;
use super::server::{Server, is_timeout};
use super::wire::Failure;
use crate::client::backends::pool::Slot;
use crate::client::{Error, Result};

/// How hard to try. Each is tried again if a connection from the pool turns out to be closed.
#[derive(Clone, Copy, PartialEq)]
pub enum Effort {
    /// Not at all while the server counts as dead.
    UnlessDead,
    Once,
    /// Again after any failure, but for a timeout of a server that counted as dead already.
    Twice,
}

/// A dialogue with one server.
pub struct Call<'a, D> {
    pub server: &'a Server,
    pub dialogue: D,
    outcome: Option<Result<()>>,
    has_failed: bool,
    was_dead: bool,
}

impl<'a, D: Dialogue> Call<'a, D> {
    pub fn new(server: &'a Server, dialogue: D) -> Call<'a, D> {
        Call { server, dialogue, outcome: None, has_failed: false, was_dead: false }
    }

    /// Waits for a slot and connects, as need be. None if that failed.
    fn wait_for_line(&mut self, effort: Effort) -> Option<Line<'a>> {
        let slot = self.server.wait_for_slot().and_then(|slot| match effort {
            // Whoever had the slot may have just found it dead.
            Effort::UnlessDead => self.server.check_alive().map(|()| slot),
            _ => Ok(slot),
        });
        let mut slot = slot.map_err(|error| self.give_up(error)).ok()?;
        if let Some(connection) = self.usable_connection(&mut slot) {
            return Some(Line { connection, slot, is_reused: true });
        }
        let connected = self.server.connect();
        let connection = connected.map_err(|failure| self.fail(failure, effort, None)).ok()?;
        Some(Line { connection, slot, is_reused: false })
    }

    fn idle_line(&self) -> Option<Line<'a>> {
        let mut slot = self.server.pool.take_idle()?;
        Some(Line { connection: self.usable_connection(&mut slot)?, slot, is_reused: true })
    }

    /// Leaves the outcome open if there is to be another try. `sent_on` is the line on which any of
    /// the request may have gone out.
    fn fail(&mut self, failure: Failure, effort: Effort, sent_on: Option<&Line>) {
        let Failure::Io(source) = failure else {
            self.server.note_answer();
            return self.give_up(self.server.explain(failure));
        };
        let is_worth_a_retry = match effort {
            Effort::Twice => !(is_timeout(&source) && self.was_dead),
            _ => !is_timeout(&source) && sent_on.is_some_and(|line| line.is_reused),
        };
        let is_uncertain = sent_on.is_some() && !self.dialogue.prepare_to_repeat(&source);
        let retries = is_worth_a_retry && !is_uncertain && !self.has_failed;
        self.has_failed = true;
        match retries && !is_timeout(&source) {
            // A connection that was dropped says nothing about the server, but much about the rest.
            true => self.server.pool.close_idle(),
            false => self.server.note_failure(&source),
        }
        if !retries {
            let error = if is_uncertain { Error::uncertain } else { Error::unavailable };
            self.give_up(error(self.server.address.to_string(), source));
        }
    }

    fn give_up(&mut self, error: Error) {
        self.outcome = Some(Err(match error {
            Error::Uncertain { .. } => error,
            _ if !self.dialogue.is_in_doubt() => error,
            Error::Unavailable { server, source } => Error::uncertain(server, source),
            _ => Error::uncertain(self.server.address.to_string(), io::Error::other(error)),
        }));
    }

    /// One that is too old, or that the server has closed, is dropped before anything is sent on it.
    fn usable_connection(&self, slot: &mut Slot<Connection>) -> Option<Connection> {
        let mut connection = slot.connection.take()?;
        let is_young = connection.age() < self.server.settings.max_connection_age;
        (is_young && connection.is_quiet()).then_some(connection)
    }
}

/// A connection in use. Dropping it closes the connection, and then frees the slot.
struct Line<'a> {
    connection: Connection,
    slot: Slot<'a, Connection>,
    is_reused: bool,
}

impl Line<'_> {
    fn give_back(mut self) {
        self.slot.connection = Some(self.connection);
    }
}

/// A request on its way.
struct Flight<'a, 'c, D> {
    call: &'c mut Call<'a, D>,
    line: Line<'a>,
    request: Vec<u8>,
    /// None once all of the request has left.
    sent: Option<usize>,
    is_answered: bool,
    last_progress: Instant,
}

impl<'a, 'c, D: Dialogue> Flight<'a, 'c, D> {
    fn new(call: &'c mut Call<'a, D>, line: Line<'a>) -> Self {
        let (request, last_progress) =
            (call.dialogue.request(call.server.settings.protocol), Instant::now());
        Flight { call, line, request, sent: Some(0), is_answered: false, last_progress }
    }

    fn send(&mut self) -> io::Result<()> {
        let Some(sent) = self.sent else { return Ok(()) };
        let mut rest = &self.request[sent..];
        let has_left = self.line.connection.send_some(&mut rest)?;
        self.sent = (!has_left).then_some(self.request.len() - rest.len());
        if self.sent != Some(sent) {
            self.last_progress = Instant::now();
        }
        Ok(())
    }

    /// Does what can be done without waiting. True once it is over.
    fn advance(&mut self) -> Result<bool, Failure> {
        self.send()?;
        while !self.is_answered {
            if let Some(response) = self.line.connection.next_response()? {
                self.is_answered = self.call.dialogue.accept(response)?;
            } else if self.line.connection.read_some()? {
                self.last_progress = Instant::now();
            } else {
                break;
            }
        }
        match self.is_answered && self.sent.is_none() {
            false if self.time_left().is_zero() => Err(Failure::Io(ErrorKind::TimedOut.into())),
            is_over => Ok(is_over),
        }
    }

    fn time_left(&self) -> Duration {
        let settings = &self.call.server.settings;
        let limit =
            if self.sent.is_some() { settings.write_timeout } else { settings.read_timeout };
        limit.max(Duration::from_millis(1)).saturating_sub(self.last_progress.elapsed())
    }

    fn interest(&self) -> PollFd<'_> {
        let mut events = PollFlags::empty();
        events.set(PollFlags::POLLIN, !self.is_answered);
        events.set(PollFlags::POLLOUT, self.sent.is_some());
        self.line.connection.interest(events)
    }

    fn end(self, result: Result<(), Failure>, effort: Effort) {
        let Flight { call, line, .. } = self;
        if let Err(failure) = result {
            return call.fail(failure, effort, Some(&line));
        }
        call.server.note_answer();
        call.outcome = Some(Ok(()));
        if call.dialogue.is_in_step() {
            line.give_back();
        }
    }
}

/// Runs each call to its end, and gives them back in their order.
pub fn run<'a, D: Dialogue>(
    calls: impl IntoIterator<Item = Call<'a, D>>,
    effort: Effort,
) -> impl Iterator<Item = (&'a Server, Result<D>)> {
    let mut calls: Vec<_> = calls.into_iter().collect();
    for call in &mut calls {
        match effort {
            Effort::UnlessDead => call.outcome = call.server.admit().err().map(Err),
            Effort::Once => {}
            Effort::Twice => call.was_dead = call.server.check_alive().is_err(),
        }
    }
    while calls.iter().any(|call| call.outcome.is_none()) {
        try_each(calls.iter_mut().filter(|call| call.outcome.is_none()).collect(), effort);
    }
    calls.into_iter().filter_map(|call| Some((call.server, call.outcome?.map(|()| call.dialogue))))
}

pub fn run_one<D: Dialogue>(server: &Server, dialogue: D, effort: Effort) -> Result<D> {
    let (_, ended) = run([Call::new(server, dialogue)], effort).next().expect("each call ends");
    ended
}

/// Opening a connection blocks: for a name, a handshake and a login. So of several calls, each that
/// needs a new one gets a thread, and their timeouts run side by side.
fn try_each<D: Dialogue>(mut calls: Vec<&mut Call<D>>, effort: Effort) {
    let is_one = calls.len() == 1;
    let mut connecting: Vec<_> =
        calls.extract_if(.., |call| !is_one && call.server.pool.would_grow()).collect();
    if connecting.is_empty() {
        return finish(start(&mut calls, effort), effort);
    }
    let have_threads = std::thread::scope(|scope| {
        let spawned = connecting.chunks_mut(1).try_for_each(|call| {
            let alone = move || finish(start(call, effort), effort);
            std::thread::Builder::new().spawn_scoped(scope, alone).map(drop)
        });
        finish(start(&mut calls, effort), effort);
        spawned.is_ok()
    });
    if !have_threads {
        finish(start(&mut connecting, effort), effort);
    }
}

/// Only the first flight may wait for its line. A server that has none idle is left for later.
fn start<'a, 'c, D: Dialogue>(
    calls: &'c mut [&mut Call<'a, D>],
    effort: Effort,
) -> Vec<Flight<'a, 'c, D>> {
    let mut flights = Vec::new();
    for call in calls.iter_mut().filter(|call| call.outcome.is_none()) {
        let line = if flights.is_empty() { call.wait_for_line(effort) } else { call.idle_line() };
        let Some(line) = line else { continue };
        let mut flight = Flight::new(call, line);
        match flight.send() {
            Ok(()) => flights.push(flight),
            Err(error) => flight.end(Err(error.into()), effort),
        }
    }
    flights
}

fn finish<D: Dialogue>(mut flights: Vec<Flight<D>>, effort: Effort) {
    while let Some(wait) = flights.iter().map(Flight::time_left).min() {
        let mut interests: Vec<_> = flights.iter().map(Flight::interest).collect();
        // If polling fails, every socket is tried, and the timeouts still hold.
        let is_polled = wait_for_any(&mut interests, wait).is_ok();
        let are_ready: Vec<_> = interests.iter().map(|fd| fd.any() != Some(false)).collect();
        for (at, is_ready) in are_ready.into_iter().enumerate().rev() {
            if is_polled && !is_ready && !flights[at].time_left().is_zero() {
                continue;
            }
            match flights[at].advance() {
                Ok(false) => {}
                ended => flights.swap_remove(at).end(ended.map(drop), effort),
            }
        }
    }
}
