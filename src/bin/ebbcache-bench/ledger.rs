//! Matches replies with their requests, checks them, and counts them.

use std::collections::{HashSet, VecDeque};
use std::io;
use std::time::Instant;

use crate::content::is_key_of;
use crate::request::{Operation, Request};
use crate::tally::{Lookups, Tally, kind, quoted};
use crate::wire::{Answer, Wire};

/// The requests on one connection that await a reply, oldest first.
#[derive(Default)]
pub struct Awaited {
    commands: VecDeque<Command>,
    keys: VecDeque<Request>,
}

struct Command {
    /// Where its latency starts, since the start of the run.
    since_nanos: u64,
    /// How many entries of [`Awaited::keys`] are still its own.
    keys: u32,
    operation: Operation,
}

impl Awaited {
    #[inline]
    pub fn push(&mut self, requests: &[Request], since_nanos: u64) {
        let (keys, operation) = (requests.len() as u32, requests[0].operation);
        self.commands.push_back(Command { since_nanos, keys, operation });
        requests.iter().for_each(|request| self.keys.push_back(*request));
    }

    pub fn is_empty(&self) -> bool {
        self.commands.is_empty()
    }
}

pub struct Ledger<'a> {
    pub wire: &'a Wire,
    pub checks_values: bool,
    pub fills_misses: bool,
    pub start: Instant,
    pub tally: Tally,
    pub outstanding: u64,
    /// When the last bytes came, since the start.
    pub last_read_nanos: u64,
    /// At a fixed rate, a time at which the replies that are being read had not come yet.
    pub last_look_nanos: Option<u64>,
    /// Keys that missed, whose set is not answered yet. Another miss on one counts as a hit, as an
    /// application would wait for the fill; otherwise pipelining would add misses.
    pub filling: HashSet<u64, ahash::RandomState>,
    /// The sets for those keys that are still to be sent.
    pub to_fill: Vec<Request>,
}

#[inline]
fn count(lookups: &mut Lookups, request: &Request) {
    lookups.keys += 1;
    lookups.bytes += u64::from(request.key_len) + u64::from(request.value_len);
}

impl Ledger<'_> {
    /// Takes the whole replies at the start of `input`, and returns their length.
    pub fn take_replies(&mut self, input: &[u8], awaited: &mut Awaited) -> io::Result<usize> {
        let (now_nanos, mut rest) = (self.start.elapsed().as_nanos() as u64, input);
        self.last_read_nanos = now_nanos;
        while !rest.is_empty() {
            let garbled = |what| io::Error::other(format!("the server {what}: {}", quoted(rest)));
            let parsed = self.wire.parse(rest).map_err(|what| garbled(format!("sent {what}")))?;
            let Some((answer, len)) = parsed else { break };
            let Some(command) = awaited.commands.front_mut() else {
                return Err(garbled("said, without being asked".into()));
            };
            if matches!(answer, Answer::ListOf(len) if len != command.keys) {
                return Err(garbled("sent a list of the wrong length".into()));
            }
            if self.note_answer(answer, &rest[..len], command, &mut awaited.keys) {
                let latency = now_nanos.saturating_sub(command.since_nanos);
                self.tally.latencies[kind(command.operation)].saturating_record(latency);
                if let Some(last_look) = self.last_look_nanos {
                    self.tally.read_late.saturating_record(latency.min(now_nanos - last_look));
                }
                self.outstanding -= 1;
                awaited.commands.pop_front();
            }
            rest = &rest[len..];
        }
        let used = input.len() - rest.len();
        self.tally.bytes_received += used as u64;
        Ok(used)
    }

    pub fn note_lost(&mut self, awaited: &mut Awaited) {
        let count = awaited.commands.drain(..).count() as u64;
        self.tally.lost += count;
        self.outstanding -= count;
        awaited.keys.drain(..).for_each(|request| _ = self.filling.remove(&request.key));
    }

    /// True if it completes the command.
    #[inline]
    fn note_answer(
        &mut self,
        answer: Answer,
        reply: &[u8],
        command: &mut Command,
        keys: &mut VecDeque<Request>,
    ) -> bool {
        let mut own_keys = std::iter::from_fn(|| {
            command.keys = command.keys.checked_sub(1)?;
            keys.pop_front()
        });
        match (answer, command.operation) {
            (Answer::Listed { key, value }, Operation::Get) => {
                // Values come in the order of their keys, so the keys that are skipped missed.
                let found = loop {
                    match own_keys.next() {
                        Some(request) if self.checks_values && !is_key_of(&request, key) => {
                            self.note_miss(request)
                        }
                        found => break found,
                    }
                };
                self.note_hit(found, value);
                return false;
            }
            (Answer::Hit(value), Operation::Get) => {
                self.note_hit(own_keys.next(), value);
                return command.keys == 0;
            }
            (Answer::Miss, Operation::Get) => {
                own_keys.take(1).for_each(|request| self.note_miss(request));
                return command.keys == 0;
            }
            (Answer::ListOf(_), Operation::Get) => return false,
            (Answer::End, Operation::Get) => own_keys.for_each(|request| self.note_miss(request)),
            (answer, operation) => {
                match (answer, operation) {
                    (Answer::Other(words), _) => self.tally.note_error(words),
                    (_, Operation::Get) | (Answer::Declined, Operation::Set) => {
                        self.tally.note_error(reply)
                    }
                    (Answer::Done, _) if kind(operation) == kind(Operation::Set) => {
                        self.tally.sets += 1
                    }
                    (Answer::Done | Answer::Declined, _) => {}
                    _ => self.tally.note_error(reply),
                }
                own_keys
                    .filter(|_| self.fills_misses)
                    .for_each(|request| _ = self.filling.remove(&request.key));
            }
        }
        true
    }

    #[inline]
    fn note_hit(&mut self, request: Option<Request>, value: &[u8]) {
        match request {
            Some(request)
                if !self.checks_values || self.wire.content.is_value_of(&request, value) =>
            {
                count(&mut self.tally.hits, &request)
            }
            _ => self.tally.note_wrong_value(request.map(|request| request.key)),
        }
    }

    fn note_miss(&mut self, request: Request) {
        if self.fills_misses {
            if !self.filling.insert(request.key) {
                return count(&mut self.tally.hits, &request);
            }
            self.to_fill.push(Request { operation: Operation::Set, ..request });
        }
        count(&mut self.tally.misses, &request);
    }
}
