//! Slow, pausing and vanishing clients on shared keys, against two rules: a request that has all
//! arrived is answered within a bounded number of turns, and each key's history is linearizable.

use std::collections::VecDeque;

use super::world::*;

const CLIENTS: usize = 40;
const KEYS: usize = 6;
const SMALL_REQUEST_TURNS: u64 = 3;
/// Every other client may have a few slices first.
const LARGE_REQUEST_TURNS: u64 = 2 * CLIENTS as u64;

#[derive(Clone, Copy, PartialEq)]
enum Effect {
    /// The operation's number is the seed of the value.
    Writes {
        len: usize,
    },
    Reads {
        write: usize,
    },
    /// A delete or a refused set. So is a miss, as eviction may come at any moment.
    Empties,
    None,
}

/// Times are the turns that had passed.
struct Operation {
    key: usize,
    effect: Effect,
    start: u64,
    end: u64,
}

struct Request {
    operation: usize,
    unsent: VecDeque<u8>,
    is_small: bool,
    /// The turn by which its reply must have begun.
    due: Option<u64>,
    reply: Vec<u8>,
}

struct Actor {
    client: Client,
    request: Option<Request>,
    paused_until_turn: u64,
}

struct Run {
    world: World,
    random: fastrand::Rng,
    history: Vec<Operation>,
}

fn written(operation: usize, len: usize) -> Vec<u8> {
    [format!("{operation:08}").into_bytes(), value(operation as u64, len)].concat()
}

impl Run {
    fn new_actor(&mut self) -> Actor {
        Actor { client: self.world.connect(100), request: None, paused_until_turn: 0 }
    }

    fn begin(&mut self) -> Request {
        let (key, operation) = (self.random.usize(..KEYS), self.history.len());
        let len = below_one_of(&[100, 20_000, 250_000, 250_000], &mut self.random);
        let (bytes, effect) = match self.random.usize(..10) {
            0..5 => (set(&key.to_string(), 0, &written(operation, len)), Effect::Writes { len }),
            5..9 => (format!("get {key}\r\n").into(), Effect::None),
            _ => (format!("delete {key}\r\n").into(), Effect::Empties),
        };
        self.history.push(Operation { key, effect, start: u64::MAX, end: u64::MAX });
        let is_small = bytes.len() < 4000 && effect != Effect::None;
        Request { operation, unsent: bytes.into(), is_small, due: None, reply: Vec::new() }
    }

    fn send(&mut self, client: &Client, request: &mut Request, most: usize) {
        let piece: Vec<u8> = request.unsent.drain(..most.min(request.unsent.len())).collect();
        self.world.send(client, &piece);
        if request.unsent.is_empty() && request.due.is_none() {
            let bound = if request.is_small { SMALL_REQUEST_TURNS } else { LARGE_REQUEST_TURNS };
            request.due = Some(self.world.turns + bound);
            // It cannot take effect before it is whole, nor after it is due.
            let operation = &mut self.history[request.operation];
            (operation.start, operation.end) = (self.world.turns, self.world.turns + bound);
        }
    }

    /// True if the reply is whole.
    fn read(&mut self, client: &Client, request: &mut Request, window: usize) -> bool {
        request.reply.extend(self.world.receive(client, window));
        let (reply, operation) = (&request.reply[..], &self.history[request.operation]);
        let Some(line_len) = reply.iter().position(|&byte| byte == b'\n').map(|at| at + 1) else {
            return false;
        };
        let effect = match (&reply[..line_len], operation.effect) {
            (STORED, effect @ Effect::Writes { .. }) => effect,
            (NO_MEMORY, Effect::Writes { .. }) if request.due.is_none() => return false,
            (NO_MEMORY, Effect::Writes { .. }) => {
                // The old value went when the transfer was given up, which may be long before.
                self.history[request.operation].start = 0;
                Effect::Empties
            }
            (END, Effect::None) | (b"DELETED\r\n" | b"NOT_FOUND\r\n", Effect::Empties) => {
                Effect::Empties
            }
            _ if reply.len() < line_len + 8 => return false,
            _ => {
                let write: usize =
                    str::from_utf8(&reply[line_len..][..8]).unwrap().parse().unwrap();
                let Effect::Writes { len } = self.history[write].effect else {
                    panic!("a refused value was read")
                };
                let expected =
                    [&hit(&operation.key.to_string(), &written(write, len)), END].concat();
                assert!(
                    expected.starts_with(reply) && self.history[write].key == operation.key,
                    "a wrong byte"
                );
                if reply.len() < expected.len() {
                    return false;
                }
                Effect::Reads { write }
            }
        };
        let operation = &mut self.history[request.operation];
        (operation.effect, operation.end) = (effect, operation.end.min(self.world.turns));
        true
    }

    fn act(&mut self, actor: &mut Actor) {
        let amount = 1 + below_one_of(&[10, 3000, 60_000, 600_000], &mut self.random);
        let mut request = actor.request.take().unwrap_or_else(|| self.begin());
        match self.random.usize(..100) {
            0..45 => self.send(&actor.client, &mut request, amount),
            45..92 if self.read(&actor.client, &mut request, amount) => return,
            92..97 => actor.paused_until_turn = self.world.turns + self.random.u64(..1500),
            choice @ 97.. => {
                match choice {
                    97 => self.world.half_close(&actor.client),
                    _ => self.world.reset(&actor.client),
                }
                return *actor = self.new_actor();
            }
            _ if actor.client.is_closed() => return *actor = self.new_actor(),
            _ => {}
        }
        actor.request = Some(request);
    }
}

/// Values are unique, so it is enough to compare *zones* (Gibbons and Korach, "Testing shared
/// memories"). From the first end to the last start among a write and its reads, the value must be
/// the key's. If the first end comes later, it must be so at some moment between the two.
fn check_linearizable(history: &[Operation], key: usize, seed: u64) {
    let mut zones: Vec<Option<(u64, u64)>> = vec![None; history.len()];
    for (number, operation) in
        history.iter().enumerate().filter(|(_, operation)| operation.key == key)
    {
        let write = match operation.effect {
            Effect::Reads { write } => write,
            Effect::None => continue,
            _ => number,
        };
        assert!(history[write].start <= operation.end, "seed {seed}: read before it was whole");
        let (first_end, last_start) = zones[write].get_or_insert((u64::MAX, 0));
        (*first_end, *last_start) =
            (operation.end.min(*first_end), operation.start.max(*last_start));
    }
    let zones: Vec<_> = zones.into_iter().flatten().collect();
    for (at, &(from, to)) in zones.iter().enumerate().filter(|(_, (from, to))| from < to) {
        let intrudes =
            |(other, &(end, start)): (usize, &(u64, u64))| other != at && from < start && end < to;
        assert!(
            !zones.iter().enumerate().any(intrudes),
            "seed {seed}: key {key} is not linearizable"
        );
    }
}

fn simulate(seed: u64) {
    let flags =
        ["-m 1 -I 256k --buffer-memory 4", "-m 8 -I 256k --buffer-memory 4"][seed as usize % 2];
    let mut run = Run {
        world: World::new(flags),
        random: fastrand::Rng::with_seed(seed),
        history: Vec::new(),
    };
    let mut actors: Vec<Actor> = (0..CLIENTS).map(|_| run.new_actor()).collect();
    for _ in 0..8000 {
        for _ in 0..run.random.usize(..20) {
            let actor = &mut actors[run.random.usize(..CLIENTS)];
            if actor.paused_until_turn <= run.world.turns {
                run.act(actor);
            }
        }
        run.world.now = run.world.now.plus_ms(run.random.u64(..3));
        run.world.turn();
        for Actor { client, request, .. } in &actors {
            let is_late = |request: &Request| {
                request.reply.is_empty() && request.due.is_some_and(|due| due <= run.world.turns)
            };
            let is_waiting = client.wire.borrow().to_client.is_empty() && !client.is_closed();
            assert!(
                !(is_waiting && request.as_ref().is_some_and(is_late)),
                "seed {seed}: a whole request had to wait"
            );
        }
    }
    let reads =
        run.history.iter().filter(|operation| matches!(operation.effect, Effect::Reads { .. }));
    assert!(reads.count() > 100);
    (0..KEYS).for_each(|key| check_linearizable(&run.history, key, seed));
}

#[test]
fn many_clients_on_shared_keys_never_wait_and_see_one_history() {
    super::seeds().for_each(simulate);
}

#[test]
#[should_panic(expected = "not linearizable")]
fn a_value_that_comes_back_after_a_newer_one_is_noticed() {
    let (write, read) = (Effect::Writes { len: 1 }, Effect::Reads { write: 0 });
    let history = [(write, 0, 2), (write, 4, 6), (read, 8, 10)];
    check_linearizable(
        &history.map(|(effect, start, end)| Operation { key: 0, effect, start, end }),
        0,
        0,
    );
}
