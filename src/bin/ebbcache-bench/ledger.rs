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
    /// When it was due, since the start of the run.
    due_nanos: u64,
    /// How many entries of [`Awaited::keys`] are still its own.
    keys: u32,
    operation: Operation,
}

impl Awaited {
    #[inline]
    pub fn push(&mut self, requests: &[Request], due_nanos: u64) {
        let (keys, operation) = (requests.len() as u32, requests[0].operation);
        self.commands.push_back(Command { due_nanos, keys, operation });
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
        loop {
            let garbled = |what| io::Error::other(format!("the server {what}: {}", quoted(rest)));
            let parsed = self.wire.parse(rest).map_err(|what| garbled(format!("sent {what}")))?;
            let Some((answer, len)) = parsed else { break };
            let Some(command) = awaited.commands.front_mut() else {
                return Err(garbled("said, without being asked".into()));
            };
            if self.note_answer(answer, &rest[..len], command, &mut awaited.keys) {
                let latency = now_nanos.saturating_sub(command.due_nanos);
                self.tally.latencies[kind(command.operation)].saturating_record(latency);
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
            (Answer::Hit(value), Operation::Get) => self.note_hit(own_keys.next(), value),
            (Answer::End, Operation::Get) => own_keys.for_each(|request| self.note_miss(request)),
            (answer, operation) => {
                match (answer, operation) {
                    (Answer::Other(words), _) => self.tally.note_error(words),
                    (Answer::Listed { .. } | Answer::Hit(_) | Answer::End, _)
                    | (_, Operation::Get)
                    | (Answer::Declined, Operation::Set) => self.tally.note_error(reply),
                    (Answer::Done, _) if kind(operation) == kind(Operation::Set) => {
                        self.tally.sets += 1
                    }
                    (Answer::Done | Answer::Declined, _) => {}
                }
                own_keys.for_each(|request| _ = self.filling.remove(&request.key));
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
