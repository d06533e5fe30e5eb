//! The hub with fake sockets and a virtual clock. A seed replays any failure.

use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};
use std::io::{self, ErrorKind, Read, Write};
use std::rc::Rc;

use super::connection::Transport;
use super::hub::Hub;
use crate::config::Config;
use crate::limits::{KIB, MIB};
use crate::protocol::Protocol;
use crate::service::{Credentials, Peer, Service};
use crate::store::Store;
use crate::time::{Now, TICK_MS};

/// Both directions of a connection, as the kernel would hold them.
#[derive(Default)]
struct Wire {
    to_server: VecDeque<u8>,
    to_client: Vec<u8>,
    /// What the server may still write before the client reads.
    window: usize,
    has_fin: bool,
    is_reset: bool,
    wants_room: bool,
    is_output_closed: bool,
    calls: [usize; 3],
}

struct FakeSocket(Rc<RefCell<Wire>>);

impl Read for FakeSocket {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let wire = &mut *self.0.borrow_mut();
        wire.calls[0] += 1;
        match wire.to_server.make_contiguous().len() {
            _ if wire.is_reset => Err(ErrorKind::ConnectionReset.into()),
            0 if !wire.has_fin => Err(ErrorKind::WouldBlock.into()),
            _ => wire.to_server.read(bytes),
        }
    }
}

impl Write for FakeSocket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[io::IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, pieces: &[io::IoSlice]) -> io::Result<usize> {
        let wire = &mut *self.0.borrow_mut();
        wire.calls[1] += 1;
        let before = wire.window;
        for piece in pieces.iter().filter(|_| !wire.is_reset) {
            let len = piece.len().min(wire.window);
            wire.to_client.extend_from_slice(&piece[..len]);
            wire.window -= len;
        }
        match before {
            _ if wire.is_reset => Err(ErrorKind::BrokenPipe.into()),
            0 => Err(ErrorKind::WouldBlock.into()),
            _ => Ok(before - wire.window),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Transport for FakeSocket {
    fn watch_for_room(&mut self) -> io::Result<()> {
        self.0.borrow_mut().wants_room = true;
        Ok(())
    }

    fn acknowledge(&mut self) {
        self.0.borrow_mut().calls[2] += 1;
    }

    fn close_output(&mut self) {
        self.0.borrow_mut().is_output_closed = true;
    }
}

struct Client {
    id: usize,
    wire: Rc<RefCell<Wire>>,
}

impl Client {
    fn is_closed(&self) -> bool {
        Rc::strong_count(&self.wire) == 1
    }
}

struct World {
    hub: Hub<FakeSocket>,
    now: Now,
    budget_bytes: usize,
}

impl World {
    fn new(flags: &str) -> World {
        let (config, now) =
            (Config::from_flags(flags), Now { uptime_ms: 0, unix_ms: 1_800_000_000_000 });
        let credentials =
            config.auth_file.as_ref().map(|_| Credentials::parse(b"app:secret").unwrap());
        let service =
            Service::new(Store::new(config.store.clone(), now).unwrap(), &config, credentials);
        World {
            hub: Hub::new(&config, service, Box::new(|| Ok(()))),
            now,
            budget_bytes: config.buffer_budget_bytes,
        }
    }

    fn connect(&mut self, window: usize) -> Client {
        let client = Client {
            id: self.hub.next_id(),
            wire: Rc::new(RefCell::new(Wire { window, ..Wire::default() })),
        };
        self.hub.add(
            FakeSocket(client.wire.clone()),
            Protocol::Auto,
            Peer { address: None, listener: "test".into() },
            self.now,
        );
        client
    }

    /// One edge, however much arrives.
    fn send(&mut self, client: &Client, bytes: &[u8], has_fin: bool) {
        let wire = &mut *client.wire.borrow_mut();
        wire.to_server.extend(bytes);
        wire.has_fin |= has_fin;
        if !client.is_closed() {
            self.hub.note_event(client.id, true, false, wire.has_fin);
        }
    }

    /// Takes what has arrived, and opens the window.
    fn receive(&mut self, client: &Client, window: usize) -> Vec<u8> {
        let wire = &mut *client.wire.borrow_mut();
        if std::mem::replace(&mut wire.window, window) == 0
            && wire.wants_room
            && !client.is_closed()
        {
            self.hub.note_event(client.id, false, true, false);
        }
        std::mem::take(&mut wire.to_client)
    }

    fn turn(&mut self) {
        for _ in 0..self.hub.ready_connections() {
            self.hub.serve_next(self.now);
            assert!(self.hub.service().traffic.buffer_bytes <= self.budget_bytes);
        }
        self.hub.send_outbox(self.now);
        assert!(self.hub.service().traffic.buffer_bytes <= self.budget_bytes);
        self.hub.maintain(self.now);
    }

    /// Runs until the loop would sleep.
    fn settle(&mut self) {
        for _ in 0..100_000 {
            if self.hub.ready_connections() == 0
                && self.hub.next_maintenance_ms().is_none_or(|at| at > self.now.uptime_ms)
            {
                return;
            }
            self.turn();
        }
        panic!("the loop spins");
    }

    fn wait_ms(&mut self, ms: u64) {
        for _ in 0..ms / 50 {
            self.now = self.now.plus_ms(50);
            self.settle();
        }
    }

    fn ask(&mut self, client: &Client, request: &[u8]) -> Vec<u8> {
        self.send(client, request, false);
        self.settle();
        self.receive(client, usize::MAX)
    }
}

fn set(key: &str, exptime: u64, value: &[u8]) -> Vec<u8> {
    [format!("set {key} 0 {exptime} {}\r\n", value.len()).as_bytes(), value, b"\r\n"].concat()
}

fn hit(key: &str, value: &[u8]) -> Vec<u8> {
    [format!("VALUE {key} 0 {}\r\n", value.len()).as_bytes(), value, b"\r\n"].concat()
}

fn below_one_of(bounds: &[usize], random: &mut fastrand::Rng) -> usize {
    let bound = bounds[random.usize(..bounds.len())];
    random.usize(..bound)
}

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
                    (request, vec![b"SERVER_ERROR object too large for cache\r\n".to_vec()])
                } else {
                    self.model.insert(key, (value[..len].to_vec(), ttl, None));
                    (request, vec![b"STORED\r\n".to_vec()])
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
                world.send(&actor.client, &piece, false);
            }
            500..800 => values += actor.read(&mut world, amount),
            800..803 => {
                actor.client.wire.borrow_mut().is_reset = true;
                world.hub.note_event(actor.client.id, true, true, true);
                *actor = Actor::new(&mut world, names.next().unwrap());
            }
            803..806 => world.now = world.now.plus_ms(random.u64(..400)),
            806..810 => world.now.unix_ms = random.u64(..4_000_000_000_000),
            _ => world.turn(),
        }
    }
    // The clock stands still from here, so after this no one is closed as stalled.
    world.settle();
    // After a half-close, every owed reply still comes.
    actors.retain(|actor| !actor.client.is_closed());
    actors
        .iter_mut()
        .for_each(|actor| world.send(&actor.client, actor.unsent.make_contiguous(), true));
    for _ in 0..200 {
        world.settle();
        actors.iter_mut().for_each(|actor| values += actor.read(&mut world, usize::MAX));
    }
    assert!(
        actors.iter().all(|actor| actor.expected.is_empty() && actor.client.is_closed()),
        "seed {seed}"
    );
    let service = world.hub.service();
    assert!(
        values > 100
            && service.traffic.buffer_waits > 0
            && service.store.events().total(|class| class.evicted) > 0
    );
    assert_eq!(service.traffic.buffer_bytes, 0);
    service.store.check_accounting();
    assert_eq!(world.hub.connections(), 0);
}

#[test]
fn many_clients_with_splits_short_writes_resets_and_clock_jumps() {
    let seeds = std::env::var("EBBCACHE_SEEDS").map_or(6, |count| count.parse().unwrap());
    (0..seeds).for_each(simulate);
}

#[test]
fn a_batch_costs_one_read_and_one_write_and_only_silence_is_acknowledged() {
    let mut world = World::new("");
    let client = world.connect(usize::MAX);
    let batch = [set("a", 0, b"1"), b"get a\r\n".repeat(99)].concat();
    assert_eq!(world.ask(&client, &batch).len(), 8 + 99 * 21);
    assert_eq!(client.wire.borrow().calls, [1, 1, 0]);
    assert_eq!(world.ask(&client, b"mg missing v q\r\n"), b"");
    assert_eq!(client.wire.borrow().calls, [2, 1, 1]);
    assert_eq!(world.hub.next_maintenance_ms(), None);
}

#[test]
fn a_long_pipeline_does_not_keep_another_client_waiting() {
    let mut world = World::new("");
    let (hog, other) = (world.connect(usize::MAX), world.connect(usize::MAX));
    world.send(&hog, &b"mn\r\n".repeat(100_000), false);
    world.send(&other, b"mn\r\n", false);
    world.turn();
    assert_eq!((world.receive(&hog, 0).len(), world.receive(&other, 0).len()), (255 * 4, 4));
}

#[test]
fn a_multiget_is_produced_only_as_fast_as_it_is_read() {
    let mut world = World::new("");
    let (client, value) = (world.connect(100), vec![b'v'; 500_000]);
    world.send(
        &client,
        &[set("a", 0, &value), b"get".to_vec(), b" a".repeat(100), b"\r\n".to_vec()].concat(),
        true,
    );
    let mut received = 0;
    while !client.is_closed() {
        world.settle();
        assert!(world.hub.service().traffic.buffer_bytes < 2 * MIB);
        received += world.receive(&client, 3 * MIB).len();
    }
    assert_eq!(received, 8 + 100 * hit("a", &value).len() + 5);
}

#[test]
fn a_client_that_writes_before_it_reads_is_read_up_to_the_cap() {
    let mut world = World::new("");
    let client = world.connect(0);
    world.send(&client, &b"mg a-key-of-twenty-bytes v\r\n".repeat(200_000), false);
    world.settle();
    assert!(client.wire.borrow().to_server.is_empty());
    world.send(&client, &vec![b' '; 30 * MIB], false);
    world.settle();
    assert!((15 * MIB..=17 * MIB).contains(&world.hub.service().traffic.buffer_bytes));
}

#[test]
fn stalled_holders_are_closed_and_others_are_served() {
    let value = vec![b'v'; 1_000_000];
    let stalls = [
        b"get big big big\r\n".to_vec(),
        set("x", 0, &value)[..300_000].to_vec(),
        [&b"get"[..], &b" k".repeat(150_000)].concat(),
    ];
    for stall in stalls {
        let mut world = World::new("");
        let (worker, typist) = (world.connect(usize::MAX), world.connect(usize::MAX));
        world.ask(&worker, &set("big", 0, &value));
        world.ask(&worker, &set("modest", 0, &value[..50_000]));
        world.ask(&typist, b"vers");
        let stallers: Vec<Client> = (0..600).map(|_| world.connect(1000)).collect();
        stallers.iter().for_each(|staller| world.send(staller, &stall, false));
        assert!(
            world.ask(&worker, b"get modest\r\n").starts_with(&hit("modest", &value[..50_000]))
        );
        world.send(&worker, &[set("new", 0, &value), b"get new\r\n".to_vec()].concat(), false);
        world.wait_ms(1500);
        assert!(
            world.receive(&worker, usize::MAX)
                == [b"STORED\r\n".to_vec(), hit("new", &value), b"END\r\n".to_vec()].concat()
        );
        assert!(stallers.iter().any(Client::is_closed));
        assert_eq!(world.ask(&typist, b"ion\r\n"), b"VERSION 1.6.45\r\n");
    }
}

#[test]
fn time_spent_idle_is_no_stall() {
    let mut world = World::new("");
    let pooled = world.connect(usize::MAX);
    world.wait_ms(5000);
    let request = set("a", 0, &vec![b'v'; 1_000_000]);
    let stallers: Vec<Client> = (0..600).map(|_| world.connect(0)).collect();
    stallers.iter().for_each(|staller| world.send(staller, &request[..100_000], false));
    let request = set("a", 0, &[b'v'; 1800]);
    world.ask(&pooled, &request[..1500]);
    world.wait_ms(300);
    assert_eq!(world.ask(&pooled, &request[1500..]), b"STORED\r\n");
}

#[test]
fn a_holder_that_is_in_nobodys_way_may_pause() {
    let mut world = World::new("-m 64 -I 30m");
    let client = world.connect(100);
    world.send(
        &client,
        &[set("a", 0, &vec![b'v'; 30_000_000]), b"get a\r\n".to_vec()].concat(),
        false,
    );
    world.wait_ms(5000);
    assert!(!client.is_closed() && world.hub.service().traffic.buffer_bytes > 29_000_000);
}

#[test]
fn before_a_login_little_is_held() {
    let mut world = World::new("-Y users");
    let stranger = world.connect(0);
    world.send(&stranger, &b"mn\r\n".repeat(1_000_000), false);
    world.wait_ms(500);
    assert!((1..8 * KIB).contains(&world.hub.service().traffic.buffer_bytes));
}

#[test]
fn large_values_that_have_all_arrived_are_taken_in_one_after_the_other() {
    let mut world = World::new("-m 8");
    let clients: Vec<Client> = (0..30).map(|_| world.connect(usize::MAX)).collect();
    for (key, client) in clients.iter().enumerate() {
        world.send(client, &set(&key.to_string(), 0, &vec![b'v'; 1_000_000]), false);
    }
    while world.hub.ready_connections() > 0 {
        world.turn();
        assert!(world.hub.service().traffic.buffer_bytes < 4 * MIB);
    }
    assert!(clients.iter().all(|client| world.receive(client, 0) == b"STORED\r\n"));
}

#[test]
fn working_clients_are_slowed_but_never_closed() {
    let mut world = World::new("-m 8 --buffer-memory 8");
    let request = [
        set("a", 0, &vec![b'v'; 900_000]),
        b"get".to_vec(),
        b" k".repeat(20_000),
        b" a\r\n".to_vec(),
    ]
    .concat();
    let clients: Vec<Client> = (0..30).map(|_| world.connect(0)).collect();
    clients.iter().for_each(|client| world.send(client, &request, false));
    let mut received = 0;
    for _ in 0..400 {
        world.wait_ms(50);
        received +=
            clients.iter().map(|client| world.receive(client, 300_000).len()).sum::<usize>();
    }
    assert_eq!((received, world.hub.connections()), (30 * (8 + 18 + 900_002 + 5), 30));
    assert!(world.hub.service().traffic.buffer_waits > 0);
}

#[test]
fn idle_junk_and_lingering_connections_time_out() {
    let mut world = World::new("-o idle_timeout=10");
    let [idle, busy, junk, quitter] = [(); 4].map(|()| world.connect(usize::MAX));
    world.ask(&junk, &[b'x'; 3000]);
    world.ask(&quitter, b"quit\r\n");
    assert!(quitter.wire.borrow().is_output_closed && !quitter.is_closed());
    world.wait_ms(9000);
    assert_eq!([&idle, &busy, &junk, &quitter].map(Client::is_closed), [false, false, true, true]);
    world.ask(&busy, b"mn\r\n");
    world.wait_ms(1200);
    assert_eq!(
        (idle.is_closed(), busy.is_closed(), world.hub.service().traffic.idle_kicks),
        (true, false, 1)
    );
}
