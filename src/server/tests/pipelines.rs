//! Many clients that pipeline, each on keys of its own.

use std::collections::{HashMap, VecDeque};

use super::world::*;
use crate::common::time::{Now, TICK_MS};
use crate::limits::KIB;

/// A client with keys of its own, so that its replies follow from its own requests.
struct Actor {
    client: Client,
    name: usize,
    unsent: VecDeque<u8>,
    received: Vec<u8>,
    /// Each is one of several possible replies. Eviction may turn any hit into a miss.
    expected: VecDeque<Vec<Vec<u8>>>,
    /// Each key's value, and the uptime after which it is surely gone. That is known only once the
    /// set is answered.
    model: HashMap<String, (Vec<u8>, u64, Option<u64>)>,
}

impl Actor {
    fn new(world: &mut World, name: usize) -> Actor {
        Actor {
            client: world.connect(0),
            name,
            unsent: VecDeque::new(),
            received: Vec::new(),
            expected: VecDeque::new(),
            model: HashMap::new(),
        }
    }

    fn plan(&mut self, random: &mut fastrand::Rng, now: Now) {
        let key = format!("{}:{}", self.name, random.usize(..12));
        let (request, replies) = match random.usize(..10) {
            0..4 => {
                let len = below_one_of(&[50, 50, 3000, 3000, 120_000, 300_000], random);
                let (value, ttl) = (
                    std::iter::repeat_with(|| random.u8(..))
                        .take(251)
                        .collect::<Vec<_>>()
                        .repeat(len / 251 + 1),
                    random.u64(..3),
                );
                let request = set(&key, ttl, &value[..len]);
                if len > 256 * KIB - 59 - key.len() {
                    self.model.remove(&key);
                    (request, vec![TOO_LARGE.to_vec()])
                } else {
                    self.model.insert(key, (value[..len].to_vec(), ttl, None));
                    (request, vec![STORED.to_vec(), NO_MEMORY.to_vec()])
                }
            }
            4..8 => {
                let live = self
                    .model
                    .get(&key)
                    .filter(|item| item.2.is_none_or(|gone_ms| now.uptime_ms < gone_ms));
                let found = live.map(|item| [hit(&key, &item.0), b"END\r\n".to_vec()].concat());
                (
                    format!("get missing {key}\r\n").into(),
                    found.into_iter().chain([b"END\r\n".to_vec()]).collect(),
                )
            }
            8 => {
                let deleted = self.model.remove(&key).map(|_| b"DELETED\r\n".to_vec());
                (
                    format!("delete {key}\r\n").into(),
                    deleted.into_iter().chain([b"NOT_FOUND\r\n".to_vec()]).collect(),
                )
            }
            _ => (b"bogus\r\nkeys none\r\n".to_vec(), vec![b"ERROR\r\nEND\r\n".to_vec()]),
        };
        self.unsent.extend(request);
        self.expected.push_back(replies);
    }

    /// Returns the number of values that it has checked.
    fn read(&mut self, world: &mut World, window: usize) -> usize {
        self.received.extend(world.receive(&self.client, window));
        let mut values = 0;
        while let Some(replies) = self.expected.front() {
            let Some(reply) = replies.iter().find(|reply| self.received.starts_with(reply)) else {
                assert!(
                    replies.iter().any(|reply| reply.starts_with(&self.received)),
                    "a wrong reply for client {}",
                    self.name
                );
                return values;
            };
            values += usize::from(reply.starts_with(b"VALUE"));
            self.received.drain(..reply.len());
            self.expected.pop_front();
        }
        assert!(self.received.is_empty());
        for (_, ttl, gone_ms) in self.model.values_mut().filter(|item| item.1 > 0) {
            gone_ms.get_or_insert(world.now.uptime_ms + *ttl * 1000 + TICK_MS);
        }
        values
    }
}

fn simulate(seed: u64) {
    let (mut world, mut random) =
        (World::new("-m 2 -I 256k --buffer-memory 4"), fastrand::Rng::with_seed(seed));
    let mut actors: Vec<Actor> = (0..40).map(|name| Actor::new(&mut world, name)).collect();
    let (mut values, mut names) = (0, actors.len()..);
    for _ in 0..30_000 {
        let actor = &mut actors[random.usize(..40)];
        let amount = 1 + below_one_of(&[3, 100, 5000, 400_000], &mut random);
        match random.usize(..1000) {
            _ if actor.client.is_closed() => *actor = Actor::new(&mut world, names.next().unwrap()),
            0..200 if actor.expected.len() < 8 => actor.plan(&mut random, world.now),
            0..500 => {
                let piece: Vec<u8> = actor.unsent.drain(..amount.min(actor.unsent.len())).collect();
                world.send(&actor.client, &piece);
            }
            500..800 => values += actor.read(&mut world, amount),
            800..803 => {
                world.reset(&actor.client);
                *actor = Actor::new(&mut world, names.next().unwrap());
            }
            803..806 => world.now = world.now.plus_ms(random.u64(..400)),
            806..810 => world.now.unix_ms = random.u64(..4_000_000_000_000),
            _ => world.turn(),
        }
    }
    // After a half-close, every owed reply still comes, unless memory ran out.
    for actor in &mut actors {
        world.send(&actor.client, actor.unsent.make_contiguous());
        world.half_close(&actor.client);
    }
    for _ in 0..200 {
        world.settle();
        actors.iter_mut().for_each(|actor| values += actor.read(&mut world, usize::MAX));
    }
    assert!(actors.iter().all(|actor| actor.client.is_closed()), "seed {seed}");
    let service = &mut world.hub.service;
    let cut_off = actors.iter().filter(|actor| !actor.expected.is_empty()).count();
    assert!(cut_off as u64 <= service.traffic.stalled_kicks && cut_off < 10, "seed {seed}");
    assert!(values > 100 && service.store.events().total(|class| class.evicted) > 0);
    assert_eq!((service.traffic.buffer_bytes, service.store.in_flight_bytes()), (0, 0));
    service.store.check_accounting();
    assert_eq!(world.hub.connections(), 0);
}

#[test]
fn many_clients_with_splits_short_writes_resets_and_clock_jumps() {
    super::seeds().for_each(simulate);
}
