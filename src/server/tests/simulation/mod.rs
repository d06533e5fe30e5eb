//! The whole server in a small world, from wire bytes to wire bytes, against a plain model.
//!
//! The server reports the order in which it ran requests, and the model runs them in that order.
//! `EBBCACHE_SEEDS=A..B` runs other seeds, and replays a failure.

mod actor;
mod handing_over;
mod model;
mod pace;
mod plan;
mod requests;

use std::collections::BTreeMap;

use fastrand::Rng;

use super::world::{Client, World, below_one_of};
use crate::common::probe::{EVENTS, Event, SCALE};
use crate::limits::{KIB, LARGE_VALUE_BYTES, MAX_UDP_REPLY_BYTES, UDP_BATCH_DATAGRAMS};
use crate::protocol::Protocol;
use crate::protocol::datagrams::Replies;
use crate::protocol::watch::NO_CONNECTION;
use crate::service::DatagramRun;
use crate::store::{Reserve, ReserveSize, Settings};
use actor::Actor;
use handing_over::Handover;
use model::{Model, Report};
use pace::Pace;
use plan::{MEMORY_BYTES, Plan, RESERVE, pick};
use requests::{Command, Request};

const STEPS: usize = 2500;
/// What a run of seeds must have met. It names each [`Rare`](crate::common::probe::Rare) state too.
const STATES: &[&str] = &[
    "HashesCollide",
    "ShardRebuilt",
    "ShardDropped",
    "ItemMoved",
    "PageOverdrawn",
    "AgeCutBack",
    "HeldChunkMoved",
    "ValueOutlivesItem",
    "FlushSparesChunks",
    "PrependUnderReader",
    "GroupPostponed",
    "ReadAhead",
    "ConnectionGivenUp",
    "UploadGivenUp",
    "NoRoom",
    "DropsOutdated",
    "evicted when old",
    "evicted when fresh",
    "evicted beyond a reserve",
    "a stop with replies unread",
    "a datagram answered",
    "a whole handover",
    "a connection whose bytes came later",
    "a successor that died before it took over",
    "a predecessor that died",
    "left out of a move",
    "expired while down",
    "lost to an unknown downtime",
    "left out beside a reserve",
];

type Counts = BTreeMap<String, usize>;

struct Connected {
    client: Client,
    actor: Actor,
    pace: Pace,
    is_binary: bool,
    paused_until_turn: u64,
    has_left: bool,
    /// The turn since which a small request has waited, with nothing before it.
    asked_in_turn: Option<u64>,
}

#[derive(Default)]
struct Udp {
    actor: Actor,
    batch: Vec<Vec<u8>>,
    run: DatagramRun,
}

struct Simulation<'a> {
    plan: Plan,
    random: Rng,
    world: World,
    model: Model,
    /// By the server's id.
    connected: BTreeMap<usize, Connected>,
    udp: Udp,
    handover: Handover,
    counts: &'a mut Counts,
}

impl Simulation<'_> {
    fn count(&mut self, state: &str) {
        *self.counts.entry(state.into()).or_default() += 1;
    }

    fn connect(&mut self) {
        let window = pick(&mut self.random, &[0, 100, 100_000]);
        let client = self.world.connect_over_link(window, pick(&mut self.random, &[0, 1, 20, 300]));
        client.give_kernel_buffers(pick(&mut self.random, &[0, 3 * KIB, 40 * KIB]));
        let (actor, is_binary) = (Actor::default(), self.random.usize(..3) == 0);
        let connected = Connected {
            client,
            actor,
            pace: Pace::default(),
            is_binary,
            paused_until_turn: 0,
            has_left: false,
            asked_in_turn: None,
        };
        self.connected.insert(connected.client.id, connected);
    }

    fn act(&mut self) {
        let Simulation { plan, random, world, model, .. } = self;
        let place = random.usize(..self.connected.len());
        let it = self.connected.values_mut().nth(place).expect("it is below their number");
        let amount = 1 + below_one_of(&[10, 3000, 60_000, 600_000, 600_000], random);
        match random.usize(..1000) {
            _ if it.paused_until_turn > world.turns => {}
            choice if choice < plan.pauses => {
                it.paused_until_turn = world.turns + random.u64(..800)
            }
            0..550 if !it.has_left => {
                // The value of a request that was refused may still be on the wire.
                let is_idle =
                    it.actor.requests_ahead() == 0 && it.client.wire.borrow().to_server.is_empty();
                for _ in 0..=below_one_of(&[1, 1, 4, 40], random) {
                    if it.actor.requests_ahead() < 100 {
                        plan.requests(random, it.is_binary, model)
                            .into_iter()
                            .for_each(|request| it.actor.plan(request));
                    }
                }
                let len = amount.min(it.actor.unsent.len());
                let is_small = is_idle && len < 600 && len == it.actor.unsent.len();
                it.asked_in_turn = it.asked_in_turn.or(is_small.then_some(world.turns));
                it.actor.arrived_bytes +=
                    world.send(&it.client, &Vec::from_iter(it.actor.unsent.drain(..len)));
            }
            0..992 => _ = it.actor.check(&world.receive(&it.client, amount), model),
            choice => {
                it.has_left = true;
                if choice < 996 { world.half_close(&it.client) } else { world.reset(&it.client) }
            }
        }
    }

    fn serve_datagrams(&mut self) {
        let Udp { actor, batch, run } = &mut self.udp;
        if run.answered() == batch.len() {
            batch.clear();
            run.restart(Protocol::Auto);
            for _ in 0..below_one_of(&[1, 1, 1, 1, 1, UDP_BATCH_DATAGRAMS], &mut self.random) {
                let requests = self.plan.requests(&mut self.random, false, &self.model);
                let can_overflow = self.plan.config.store.item_limit_bytes > MAX_UDP_REPLY_BYTES;
                let [request] = &requests[..] else { continue };
                match request.command {
                    Command::List | Command::Limit { .. } => continue,
                    Command::Get { .. } | Command::Peek | Command::GetOrCreate { .. }
                        if can_overflow =>
                    {
                        continue;
                    }
                    _ => actor.plan(request.clone()),
                }
                actor.arrived_bytes += actor.unsent.len();
                batch.push(
                    [0, 0, 0, 0, 0, 1, 0, 0].into_iter().chain(actor.unsent.drain(..)).collect(),
                );
            }
        }
        let (datagrams, mut replies) =
            (Vec::from_iter(batch.iter().map(Vec::as_slice)), Replies::default());
        self.world.hub.service.run_datagrams(run, &datagrams, &mut replies, self.world.now);
        self.follow_events();
        for reply in replies.datagrams {
            self.udp.actor.check(&replies.bytes[reply.range][8..], &mut self.model);
            self.count("a datagram answered");
        }
    }

    fn follow_events(&mut self) {
        let (mut served, mut report) = (NO_CONNECTION, Report::default());
        for event in EVENTS.replace(Some(Vec::new())).expect("they are kept") {
            match &event {
                Event::Met(state) => self.count(&format!("{state:?}")),
                Event::Evicted { key, .. }
                    if self.plan.has_reserve && key.starts_with(RESERVE.0.as_bytes()) =>
                {
                    self.count("evicted beyond a reserve")
                }
                Event::Evicted { as_fresh: true, .. } => self.count("evicted when fresh"),
                Event::Evicted { .. } => self.count("evicted when old"),
                Event::LeftOut(_) => self.count("left out of a move"),
                Event::Serves(_) | Event::Ran { .. } => {}
                other => self.count(&format!("{other:?}")),
            }
            // In a store of under twenty pages, a reserve of mixed sizes can leave too few.
            let Settings { evicts, memory_bytes, .. } = self.plan.config.store;
            let may_lack_room = !evicts || (self.plan.has_reserve && memory_bytes <= 640 * KIB);
            let connected = self.connected.get_mut(&served);
            let has_ended =
                connected.as_ref().is_some_and(|it| it.has_left || it.client.was_cut_off());
            let actor = connected.map_or(&mut self.udp.actor, |it| {
                match event {
                    Event::Ran { .. } => (it.asked_in_turn, it.pace.has_stalled) = (None, false),
                    Event::UploadGivenUp => assert!(
                        it.pace.has_stalled || may_lack_room,
                        "an upload that kept moving was refused"
                    ),
                    _ => {}
                }
                &mut it.actor
            });
            match event {
                Event::Serves(id) => (served, report) = (id, Report::default()),
                Event::NoRoom => report.has_no_room = true,
                Event::UploadGivenUp => report.was_given_up = true,
                Event::DropsOutdated => actor.note_dropped_outdated(&mut self.model),
                Event::Ran { last_cas, stored_bytes } => actor.note_ran(
                    &mut self.model,
                    &Report { last_cas, stored_bytes, ..report },
                    has_ended,
                ),
                Event::Evicted { key, as_fresh } => {
                    // Even so, a reserved item that moves in displaces others.
                    assert!(
                        self.plan.config.store.evicts || self.model.is_moving,
                        "an eviction under -M"
                    );
                    self.model.evict(str::from_utf8(&key).unwrap(), as_fresh, actor.next_key())
                }
                Event::LeftOut(key) => _ = self.model.remove(str::from_utf8(&key).unwrap()),
                Event::Met(_) => {}
            }
        }
    }

    fn turn(&mut self) {
        let mut protected = Vec::new();
        for (&id, it) in &mut self.connected {
            let wire = it.client.wire.borrow();
            it.pace.follow(&wire, self.world.now.uptime_ms);
            let is_owed_nothing = it.actor.requests_ahead() == 0 && wire.queued_bytes() == 0;
            if (!it.pace.is_stalled || is_owed_nothing) && !it.has_left && !it.client.was_cut_off()
            {
                protected.push(id);
            }
        }
        let work = self.world.turn();
        let is_cut_off = |id| self.connected[id].client.was_cut_off();
        assert!(
            self.world.hub.is_stopping() || !protected.iter().any(is_cut_off),
            "a client that had not stalled was cut off"
        );
        assert!(work <= self.world.most_work(), "a turn took {work} units of work");
        self.follow_events();
        self.world.hub.service.store.recount();
        if self.world.turns.is_multiple_of(50) {
            self.model.check_ages(&self.world.hub.service.store);
        }
        let would_sleep = !self.world.hub.has_turns_to_give();
        let has_values_in_flight = self.world.hub.service.store.has_values_in_flight();
        let is_in_transition = self.world.hub.service.is_in_transition();
        for it in self.connected.values_mut() {
            let may_wait = |request: &Request| match &request.command {
                Command::Store { value, .. } => {
                    has_values_in_flight && value.len() >= LARGE_VALUE_BYTES
                }
                Command::List => is_in_transition,
                _ => false,
            };
            if it.is_in_transit() || it.actor.whole_request().is_some_and(may_wait) {
                it.asked_in_turn = None;
                continue;
            }
            let is_stuck = it.actor.whole_request().is_some() && it.client.can_take_replies();
            assert!(!(is_stuck && would_sleep), "the loop would sleep on a whole request");
            let waited = it.asked_in_turn.map_or(0, |turn| self.world.turns - turn) as usize;
            assert!(!is_stuck || waited <= 4 * self.plan.clients, "a small request had to wait");
        }
        for (_, mut it) in self.connected.extract_if(.., |_, it| it.client.is_closed()) {
            it.actor.check(&self.world.receive(&it.client, usize::MAX), &mut self.model);
            it.actor.check_ending();
            assert!(!it.actor.is_owed_a_reply() || it.client.was_cut_off(), "a reply was lost");
        }
        self.step_handover();
    }

    fn wait_ms(&mut self, ms: u64) {
        let uptime_ms = self.model.wait_ms(ms);
        self.world.now = self.world.now.plus_ms(uptime_ms - self.world.now.uptime_ms);
    }

    /// Clients that have paused stay so.
    fn stop(&mut self) {
        while self.udp.run.answered() < self.udp.batch.len() {
            self.serve_datagrams();
        }
        if self
            .connected
            .values()
            .any(|it| it.actor.is_owed_a_reply() && !it.client.can_take_replies())
        {
            self.count("a stop with replies unread");
        }
        self.world.hub.stop();
        let latest = self.world.turns + 100_000;
        while !self.world.hub.has_stopped() || self.world.hub.service.is_in_transition() {
            assert!(self.world.turns < latest, "the loop spins, and nothing moves");
            self.wait_ms(if self.world.hub.has_turns_to_give() { 0 } else { 100 });
            self.turn();
            let turns = self.world.turns;
            for it in self.connected.values_mut().filter(|it| it.paused_until_turn < turns) {
                it.actor.check(&self.world.receive(&it.client, 50_000), &mut self.model);
            }
        }
        std::mem::take(&mut self.connected).values().for_each(|it| it.actor.check_ending());
    }

    /// Starts again after some time, and perhaps with the clock set back.
    fn restart(&mut self, memory_bytes: usize) {
        let (now, items) = (self.world.now, self.model.keys().count());
        let down_ms = below_one_of(&[1, 3000, 80_000], &mut self.random) as u64;
        let mut later = now.plus_ms(self.model.wait_ms(down_ms) - now.uptime_ms);
        if self.model.keys().count() < items {
            self.count("expired while down");
        }
        if self.random.usize(..6) == 0 {
            later.unix_ms = now.unix_ms - self.random.u64(1..=now.unix_ms.min(60_000));
            if self.model.drop_all_with_a_deadline() {
                self.count("lost to an unknown downtime");
            }
        }
        self.plan.config.store.memory_bytes = memory_bytes;
        let left_out = self.world.restart(&self.plan.config, later);
        EVENTS.set(Some(Vec::new()));
        assert!(left_out == 0 || self.plan.config.store.evicts, "a restart under -M lost items");
        self.model.restart(&self.world.hub.service.store, left_out);
        if left_out > 0 && self.model.keys().any(|key| self.model.is_surely_reserved(key)) {
            self.count("left out beside a reserve");
        }
    }

    fn run(mut self) {
        for _ in 0..STEPS {
            while self.connected.len() < self.plan.clients {
                self.connect();
            }
            (0..self.random.usize(..6)).for_each(|_| self.act());
            match self.random.usize(..2000) {
                0 => {
                    self.stop();
                    let memory_bytes = pick(&mut self.random, &MEMORY_BYTES);
                    self.restart(memory_bytes)
                }
                1990.. => self.begin_handover(),
                1..5 => self.world.now.unix_ms = self.random.u64(..4_000_000_000_000),
                5..200 => {
                    let ms = below_one_of(&[3, 30, 600], &mut self.random);
                    self.wait_ms(ms as u64)
                }
                _ => self.serve_datagrams(),
            }
            self.turn();
        }
        self.stop();
        // No request follows the last start, so it can be tight enough to leave items out.
        let reserve = self.model.reserve.insert((RESERVE.0.into(), 0.7));
        self.plan.config.store.reserves = reserves_of(reserve);
        self.restart(MEMORY_BYTES[0]);
    }
}

fn reserves_of((prefix, share): &(String, f64)) -> Vec<Reserve> {
    vec![Reserve { prefix: prefix.as_bytes().into(), size: ReserveSize::Share(*share) }]
}

fn simulate(seed: u64, counts: &mut Counts) {
    // Shown only if the test fails.
    println!("seed {seed}");
    let mut random = Rng::with_seed(seed);
    let mut plan = Plan::draw(&mut random);
    SCALE.set(plan.scale);
    EVENTS.set(Some(Vec::new()));
    let store = &mut plan.config.store;
    let mut model = Model::default();
    model.item_limit_bytes = store.item_limit_bytes;
    model.limit_bytes = (store.memory_bytes, store.memory_bytes);
    if plan.has_reserve {
        store.reserves = reserves_of(model.reserve.insert((RESERVE.0.into(), RESERVE.1)));
    }
    let (world, connected, udp) = (World::with(&plan.config), BTreeMap::new(), Udp::default());
    Simulation { plan, random, world, model, connected, udp, handover: Handover::None, counts }
        .run();
}

#[test]
fn every_reply_is_the_models_in_small_worlds() {
    let chosen = std::env::var("EBBCACHE_SEEDS").ok();
    let (first, end) = chosen
        .as_deref()
        .map_or(("0", "60"), |seeds| seeds.split_once("..").unwrap_or(("0", seeds)));
    let (seeds, mut counts) = (first.parse().unwrap()..end.parse().unwrap(), Counts::new());
    seeds.clone().for_each(|seed| simulate(seed, &mut counts));
    println!("{counts:#?}");
    // One seed is a replay.
    if seeds.count() == 1 {
        return;
    }
    let never_met: Vec<_> = STATES.iter().filter(|&&state| !counts.contains_key(state)).collect();
    assert!(never_met.is_empty(), "these seeds never met {never_met:?}");
    assert_eq!(counts.len(), STATES.len(), "a state was met that is not required");
}
