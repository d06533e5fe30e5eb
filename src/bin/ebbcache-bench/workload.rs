//! Which keys are asked for, and how.

use crate::content::mix;
use crate::options::{Distribution, Options, Pattern, Plan};
use crate::request::{Form, Operation, Request};
use crate::trace::{self, Trace};
use crate::zipf::Zipf;

/// Above every other key's number, and still twelve digits.
const FIRST_ONE_OFF_KEY: u64 = 300_000_000_000;
const ONE_OFF_KEYS: u64 = 600_000_000_000;
const PREFILL_BATCH_BYTES: usize = 16 * 1024;

pub struct Workload {
    pattern: Pattern,
    keys: Keys,
    key_count: u64,
    first_key: u64,
    one_off_share: f64,
    multiget: usize,
    shape: Shape,
    random: fastrand::Rng,
    /// How many keys were drawn in sequence.
    position: u64,
    is_reads_turn: bool,
}

enum Keys {
    Uniform,
    Sequential,
    Zipf(Zipf),
    Trace(Trace),
}

/// What a request is like, unless a trace says otherwise.
#[derive(Clone, Copy)]
struct Shape {
    key_len: u8,
    least_value_len: u32,
    value_lens: u64,
    exptime: u32,
}

impl Shape {
    #[inline]
    fn request(self, operation: Operation, key: u64) -> Request {
        let Shape { key_len, exptime, .. } = self;
        let value_len = self.least_value_len + ((mix(!key) * self.value_lens) >> 32) as u32;
        Request { operation, key, key_len, form: Form::Whole, value_len, exptime }
    }
}

impl Workload {
    pub fn new(options: &Options) -> Result<Workload, String> {
        let mut workload = Workload::prefill(options).0;
        (workload.pattern, workload.one_off_share) = (options.pattern, options.one_off_share);
        workload.keys = match (&options.trace, options.distribution) {
            (Some(source), _) => {
                let shape = workload.shape;
                let plain = |number| shape.request(Operation::Get, options.first_key + number);
                let trace = trace::read(source, &plain)?;
                if !trace.has_writes() {
                    workload.pattern = Pattern::CacheAside;
                }
                Keys::Trace(trace)
            }
            (_, Distribution::Uniform) => Keys::Uniform,
            (_, Distribution::Sequential) => Keys::Sequential,
            (_, Distribution::Zipf(exponent)) => Keys::Zipf(Zipf::new(options.keys, exponent)),
        };
        match workload.remaining() {
            Some(len) if len <= options.warm_up => {
                Err(format!("--warm-up leaves none of the trace's {len} requests"))
            }
            _ => Ok(workload),
        }
    }

    /// Sets every key once.
    pub fn prefill(options: &Options) -> (Workload, Plan) {
        let (least, most) = options.value_bytes.clone().into_inner();
        let workload = Workload {
            pattern: Pattern::Mixed { get_share: 0.0 },
            keys: Keys::Sequential,
            key_count: options.keys,
            first_key: options.first_key,
            one_off_share: 0.0,
            multiget: options.multiget,
            shape: Shape {
                key_len: options.key_bytes,
                least_value_len: least,
                value_lens: u64::from(most - least) + 1,
                exptime: options.exptime,
            },
            random: fastrand::Rng::with_seed(options.seed),
            position: 0,
            is_reads_turn: false,
        };
        let depth = (PREFILL_BATCH_BYTES / (most as usize + 100)).max(1);
        (
            workload,
            Plan { depth, rate: None, spins: false, duration: None, requests: Some(options.keys) },
        )
    }

    pub fn trace(&self) -> Option<&Trace> {
        if let Keys::Trace(trace) = &self.keys { Some(trace) } else { None }
    }

    /// The requests that it still has, if it ends by itself.
    pub fn remaining(&self) -> Option<u64> {
        self.trace().map(|trace| trace.len() as u64 - self.position)
    }

    pub fn fills_misses(&self) -> bool {
        self.pattern == Pattern::CacheAside
    }

    /// Whether the requests for a key must reach the server in their order.
    pub fn keeps_order(&self) -> bool {
        self.trace().is_some()
    }

    /// Replaces `command` by the next: one request, or the keys of a multiget.
    #[inline]
    pub fn next_command(&mut self, command: &mut Vec<Request>) {
        command.clear();
        match self.pattern {
            Pattern::Mixed { get_share } if self.random.f64() >= get_share => {
                command.push(self.draw(Operation::Set))
            }
            Pattern::ReadLater { keys_between } => {
                let (operation, back) = if std::mem::take(&mut self.is_reads_turn) {
                    (Operation::Get, keys_between)
                } else {
                    self.position += 1;
                    self.is_reads_turn = self.position > keys_between;
                    (Operation::Set, 0)
                };
                let key = self.first_key + self.position - 1 - back;
                command.push(self.shape.request(operation, key));
            }
            _ => (0..self.multiget).for_each(|_| command.push(self.draw(Operation::Get))),
        }
    }

    #[inline]
    fn draw(&mut self, operation: Operation) -> Request {
        if self.one_off_share > 0.0 && self.random.f64() < self.one_off_share {
            let key = FIRST_ONE_OFF_KEY + self.random.u64(..ONE_OFF_KEYS);
            return self.shape.request(operation, key);
        }
        let position = self.position;
        self.position += 1;
        let offset = match &self.keys {
            Keys::Uniform => self.random.u64(..self.key_count),
            Keys::Sequential => position % self.key_count,
            Keys::Zipf(zipf) => zipf.rank(&mut self.random) - 1,
            Keys::Trace(Trace::Text { requests, .. }) => return requests[position as usize],
            Keys::Trace(Trace::Binary(keys)) => {
                u32::from_be_bytes(keys.as_chunks().0[position as usize]).into()
            }
        };
        self.shape.request(operation, self.first_key + offset)
    }
}
