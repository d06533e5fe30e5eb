//! What a seed draws: the sizes of its world, and its requests.

use fastrand::Rng;

use super::model::Model;
use super::requests::{Command, Form, Request};
use crate::common::operation::Mode;
use crate::common::probe::Scale;
use crate::config::Config;
use crate::limits::{KIB, LARGE_VALUE_BYTES, MIB};
use crate::server::tests::world::{below_one_of, value};

pub const RESERVE: (&str, f64) = ("r:", 0.25);
/// Set, add, replace, cas, append, prepend, get, peek, delete, incr, flush, limit, list, burst,
/// get or create, invalidate or empty.
const WEIGHTS: [u32; 16] = [400, 40, 30, 40, 70, 70, 400, 30, 50, 40, 1, 1, 4, 30, 40, 50];
pub const MEMORY_BYTES: [usize; 4] = [384 * KIB, 640 * KIB, MIB, 2 * MIB];

pub struct Plan {
    pub scale: Scale,
    pub config: Config,
    pub clients: usize,
    /// Of a thousand steps, those in which a client pauses.
    pub pauses: usize,
    pub has_reserve: bool,
    keys: usize,
    value_bounds: Vec<usize>,
    has_ttls: bool,
    weights: [u32; WEIGHTS.len()],
}

pub fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

impl Plan {
    pub fn draw(random: &mut Rng) -> Plan {
        let scale = Scale {
            hash_mask: u32::MAX << pick(random, &[0, 21, 23, 25]),
            shard_entries: pick(random, &[14, 14, 28, 224]),
            memory_bytes_per_table: pick(random, &[256 * KIB, 256 * MIB]),
            scan_step_keys: pick(random, &[2, 30]),
            visit_work: pick(random, &[1, 30, 1000, 1000]),
            maintenance_work: pick(random, &[1, 100]),
            read_bytes: pick(random, &[700, 4 * KIB, 64 * KIB, 64 * KIB]),
            least_memlimit_bytes: MIB,
            move_step_items: pick(random, &[3, 20, 384]),
            unused_epoch_bits: pick(random, &[0, 3, 4, 4]),
        };
        let mut config = Config::from_flags(pick(random, &["", "", "-R 1", "-R 5"]));
        config.store.seed = Some(random.u64(..));
        config.store.evicts = random.usize(..4) > 0;
        config.store.memory_bytes = pick(random, &MEMORY_BYTES);
        config.store.item_limit_bytes = pick(random, &[20, 48, 150]) * KIB;
        config.budgets.buffer_bytes = pick(random, &[64 * KIB, 256 * KIB, 4 * MIB]);
        let mut value_bounds = vec![pick(random, &[30, 300]); pick(random, &[1, 4, 40])];
        let larger = [3000, 3000, LARGE_VALUE_BYTES * 2, config.store.item_limit_bytes * 9 / 8];
        value_bounds.extend(larger.into_iter().filter(|_| random.usize(..4) > 0));
        // Leaving some kinds of request out lets the states of the others pile up.
        let mut weights = WEIGHTS.map(|weight| weight * pick(random, &[0, 1, 1, 4]));
        weights[0] = weights[0].max(100);
        Plan {
            scale,
            config,
            clients: pick(random, &[2, 6, 30]),
            pauses: pick(random, &[0, 5, 40]),
            has_reserve: random.usize(..3) == 0,
            keys: pick(random, &[8, 60, 400, 3000]),
            value_bounds,
            has_ttls: random.bool(),
            weights,
        }
    }

    /// One request, or several that belong together.
    pub fn requests(&self, random: &mut Rng, is_binary: bool, model: &Model) -> Vec<Request> {
        let mut left = random.u32(..self.weights.iter().sum::<u32>());
        let mut kinds =
            self.weights.iter().map(|&weight| left.checked_sub(weight).map(|rest| left = rest));
        let kind = kinds.position(|rest| rest.is_none()).expect("the weights add up");
        let key = self.key(random);
        // What has expired counts towards a reserve until it is found, which the model cannot know.
        let ttl = if self.has_ttls && !key.starts_with(RESERVE.0) {
            pick(random, &[0, 0, 1, 2, 70])
        } else {
            0
        };
        let mut form =
            if is_binary { Form::Binary } else { pick(random, &[Form::Text, Form::Meta]) };
        let touch = (random.usize(..5) == 0).then_some(ttl);
        let command = match kind {
            0..6 => {
                let modes =
                    [Mode::Set, Mode::Add, Mode::Replace, Mode::Set, Mode::Append, Mode::Prepend];
                let if_cas = (kind == 3).then(|| {
                    model.cas_of(&key).map_or(1, |cas| (cas - pick(random, &[0, 0, 1])).max(1))
                });
                let value = match random.usize(..12) {
                    0 => random.u32(..).to_string().into(),
                    _ => value(random.u64(..), below_one_of(&self.value_bounds, random)),
                };
                Command::Store {
                    mode: modes[kind],
                    value,
                    flags: pick(random, &[0, 77]),
                    ttl,
                    if_cas,
                    insists: form == Form::Meta && kind >= 3 && random.bool(),
                }
            }
            6 if form == Form::Text && touch.is_none() => return self.multiget(random),
            13 => return self.burst(random, form),
            7 if !is_binary => Command::Peek,
            8 => Command::Delete,
            9 => Command::Increment(random.u64(..1000)),
            10 => Command::Flush { delay: pick(random, &[0, 0, 1]) },
            11 if !is_binary => Command::Limit { megabytes: random.usize(1..=2) },
            12 if !is_binary => Command::List,
            14 if !is_binary => Command::GetOrCreate { ttl },
            15 if !is_binary => {
                let (invalidates, empties) =
                    pick(random, &[(true, false), (false, true), (true, true)]);
                Command::Retire { invalidates, empties, touch }
            }
            _ => Command::Get { touch, is_first: true, is_last: true },
        };
        if !is_binary && kind >= 7 && kind != 8 {
            form = if matches!(kind, 7 | 14 | 15) { Form::Meta } else { Form::Text };
        }
        let key = if let Command::List = command { key[..2].into() } else { key };
        vec![Request { command, key, form, is_quiet: random.usize(..4) == 0 }]
    }

    /// Many new keys in one batch reshape the index under the requests that follow them.
    fn burst(&self, random: &mut Rng, form: Form) -> Vec<Request> {
        let add = |_| {
            let value = value(random.u64(..), 8);
            let command = Command::Store {
                mode: Mode::Add,
                value,
                flags: 0,
                ttl: 0,
                if_cas: None,
                insists: false,
            };
            Request { command, key: self.key(random), form, is_quiet: false }
        };
        (0..30).map(add).collect()
    }

    fn multiget(&self, random: &mut Rng) -> Vec<Request> {
        let count = 1 + below_one_of(&[1, 1, 6, 50], random);
        let get = |at| Request {
            command: Command::Get { touch: None, is_first: at == 0, is_last: at + 1 == count },
            key: self.key(random),
            form: Form::Text,
            is_quiet: false,
        };
        (0..count).map(get).collect()
    }

    fn key(&self, random: &mut Rng) -> String {
        let number = below_one_of(&[self.keys, self.keys, 4], random);
        let prefix = if number % 9 == 5 { RESERVE.0 } else { "k:" };
        format!("{prefix}{number}{}", "x".repeat(number % 7 / 6 * 200))
    }
}
