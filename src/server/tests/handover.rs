//! What a handover promises beyond the replies, which the simulation checks.

use super::succession::Succession;
use super::world::*;
use crate::common::fields::Fields;
use crate::config::Config;
use crate::limits::MIB;
use crate::server::handover::Offer;
use crate::server::hub::Arrivals;
use crate::service::{Predecessor, Question};

fn fill(world: &mut World, client: &Client, prefix: &str, count: usize, len: usize) {
    let set = |key| format!("ms {prefix}{key} {len} q\r\n{}\r\n", "v".repeat(len));
    for start in (0..count).step_by(1000) {
        let sets = String::from_iter((start..count.min(start + 1000)).map(set));
        assert_eq!(world.ask(client, sets.as_bytes()), b"");
    }
}

fn found(world: &mut World, client: &Client, prefix: &str, count: usize) -> usize {
    let gets = String::from_iter((0..count).map(|key| format!("mg {prefix}{key} u q\r\n")));
    world.ask(client, gets.as_bytes()).len() / b"HD\r\n".len()
}

fn hand_over(world: &mut World, flags: &str, lead_ms: u64, client: &mut Client) -> Succession {
    world.hub.begin_leaving();
    assert!(world.hub.prepare_to_leave(0, world.now));
    let mut succession =
        world.hand_over(&Config::from_flags(flags), lead_ms, [&mut *client].into_iter());
    world.take_a_step(&mut succession, &mut [client]);
    succession
}

#[test]
fn a_full_cache_moves_in_short_steps_without_doubling_even_under_writes() {
    for (len, is_written) in [(10, false), (300, false), (100_000, false), (300, true)] {
        let mut world = World::new("-m 32");
        let mut client = world.connect(usize::MAX);
        fill(&mut world, &client, "old", 40 * MIB / (len + 40), len);
        let items = world.hub.service.store.census().items;
        let mut succession = hand_over(&mut world, "-m 32", 0, &mut client);
        for step in 0.. {
            let before = succession.donor.borrow().store.work() + world.hub.work();
            if !world.take_a_step(&mut succession, &mut [&mut client]) {
                break;
            }
            let work = succession.donor.borrow().store.work() + world.hub.work() - before;
            assert!(work < 30_000, "{work} units of work");
            fill(&mut world, &client, &format!("new{step}:"), 300 * usize::from(is_written), len);
            world.turn();
            let bytes = succession.donor.borrow().store.resident_bytes()
                + world.hub.service.store.resident_bytes();
            assert!(bytes < 32 * MIB * 11 / 10 + 2 * MIB, "{bytes} bytes");
        }
        let kept = world.hub.service.store.census().items;
        assert!(kept > items * if is_written { 90 } else { 99 } / 100, "{kept} of {items}");
    }
}

#[test]
fn writes_during_the_move_evict_nothing_fresh() {
    let mut world = World::new("-m 64");
    let mut client = world.connect(usize::MAX);
    fill(&mut world, &client, "old", 50_000, 1000);
    fill(&mut world, &client, "fresh", 12_000, 1000);
    let mut succession = hand_over(&mut world, "-m 64", 0, &mut client);
    for step in 0..16 {
        fill(&mut world, &client, &format!("new{step}:"), 500, 1000);
        world.take_a_step(&mut succession, &mut [&mut client]);
    }
    assert_eq!(world.hub.service.store.events().evicted_fresh, 0);
    assert_eq!(found(&mut world, &client, "fresh", 12_000), 12_000);
}

#[test]
fn replies_whose_copies_would_not_fit_the_container_are_an_obstacle() {
    let mut config = Config::from_flags("-m 32");
    config.budgets.capacity_bytes = 40 * MIB;
    let mut world = World::with(&config);
    let (setter, readers) = (world.connect(usize::MAX), world.connect_many(25, 0));
    world.ask(&setter, &set("a", 0, &value(0, 1_000_000)));
    for (count, reader) in readers.iter().enumerate() {
        assert_eq!(world.hub.obstacle().is_some(), count > 20, "{count}");
        world.send(reader, b"get a\r\n");
        world.settle();
    }
}

#[test]
fn without_eviction_new_writes_take_no_room_that_moving_items_need() {
    let mut world = World::new("-m 32 -M");
    let mut client = world.connect(usize::MAX);
    fill(&mut world, &client, "old", 28_000, 1000);
    let mut succession = hand_over(&mut world, "-m 32 -M", 0, &mut client);
    let set = |key| format!("ms new{key} 1000\r\n{}\r\n", "v".repeat(1000));
    let replies = world.ask(&client, String::from_iter((0..20_000).map(set)).as_bytes());
    assert!(replies.starts_with(&b"HD\r\n".repeat(2000)) && replies.ends_with(NO_MEMORY));
    while world.take_a_step(&mut succession, &mut [&mut client]) {}
    assert_eq!(found(&mut world, &client, "old", 28_000), 28_000);
}

#[test]
fn a_smaller_cache_keeps_what_is_reserved_and_then_what_is_fresh() {
    let mut world = World::new("-m 32 --reserve r=2");
    let mut client = world.connect(usize::MAX);
    for (prefix, count) in [("r", 1500), ("old", 20_000), ("between", 4000), ("fresh", 4000)] {
        fill(&mut world, &client, prefix, count, 1000);
    }
    let mut succession = hand_over(&mut world, "-m 16 --reserve r=2", 0, &mut client);
    while world.take_a_step(&mut succession, &mut [&mut client]) {}
    assert_eq!(found(&mut world, &client, "r", 1500), 1500);
    assert_eq!(found(&mut world, &client, "fresh", 4000), 4000);
}

#[test]
fn an_item_that_is_asked_for_gets_into_a_cache_full_of_fresh_ones() {
    let mut world = World::new("-m 64");
    let mut client = world.connect(usize::MAX);
    fill(&mut world, &client, "k", 14_000, 1000);
    let mut succession = hand_over(&mut world, "-m 4", 0, &mut client);
    (0..120).for_each(|_| assert!(world.take_a_step(&mut succession, &mut [&mut client])));
    assert_eq!(found(&mut world, &client, "k", 200), 200);
}

#[test]
fn deadlines_pass_exactly_between_clocks_however_late_an_item_is_asked_for() {
    let mut world = World::new("");
    let mut client = world.connect(usize::MAX);
    world.wait_ms(6400);
    world.ask(&client, b"flush_all 9\r\n");
    fill(&mut world, &client, "filler", 1000, 1);
    world.ask(&client, &[set("a", 4, b"1"), set("b", 0, &value(0, 3000))].concat());
    world.wait_ms(1000);
    let _succession = hand_over(&mut world, "", 3200, &mut client);
    for (ms, key, reply) in
        [(2950, "a", "HD"), (50, "a", "EN"), (4950, "b", "HD"), (50, "filler0", "EN")]
    {
        world.wait_ms(ms);
        assert_eq!(world.ask(&client, format!("mg {key}\r\n").as_bytes())[..2], *reply.as_bytes());
    }
}

#[test]
fn a_planned_flush_that_is_put_off_spares_the_items_that_have_not_moved() {
    let mut world = World::new("");
    let mut client = world.connect(usize::MAX);
    fill(&mut world, &client, "k", 5000, 1);
    world.ask(&client, b"flush_all 1\r\n");
    let _succession = hand_over(&mut world, "", 0, &mut client);
    world.ask(&client, b"flush_all 100\r\n");
    world.wait_ms(2000);
    assert_eq!(found(&mut world, &client, "k", 5000), 5000);
}

#[test]
fn a_listing_that_is_not_read_ends_before_the_handover() {
    for (flags, ending) in [("", "END"), ("--buffer-memory 2", "SERVER_ERROR the listing")] {
        let mut world = World::new(flags);
        let (setter, lister) = (world.connect(usize::MAX), world.connect(0));
        fill(&mut world, &setter, &"k".repeat(200), 10_000, 1);
        world.send(&lister, b"keys\r\nkeys\r\n");
        world.settle();
        world.hub.begin_leaving();
        assert!((0..6000).any(|ms| world.hub.prepare_to_leave(ms, world.now)));
        let listing = [world.receive(&lister, usize::MAX), world.ask(&lister, b"")].concat();
        let last = listing.trim_ascii().rsplit(|&byte| byte == b'\n').next().unwrap();
        assert!(last.starts_with(ending.as_bytes()) && listing.len() < 2_200_000);
        world.hub.stay();
        assert!(world.ask(&lister, b"").len() > 2_000_000);
    }
}

#[test]
fn a_listing_that_was_held_behind_an_unread_reply_runs_afterwards() {
    let mut world = World::new("");
    let client = world.connect(0);
    world.hub.begin_leaving();
    world.send(&client, b"mn\r\nkeys\r\n");
    world.settle();
    world.hub.stay();
    world.settle();
    assert_eq!(
        [world.receive(&client, usize::MAX), world.ask(&client, b"")].concat(),
        b"MN\r\nEND\r\n"
    );
}

/// Gives the answers of a recording, whatever the questions.
struct Recording(Fields<'static>);

impl Recording {
    fn next(&mut self, kind: u8) -> &'static [u8] {
        assert_eq!(self.0.u8(), Some(kind));
        self.0.string().unwrap()
    }
}

impl Predecessor for Recording {
    fn ask(&mut self, _: Question, _: &[u8]) -> Option<&[u8]> {
        Some(self.next(6))
    }

    fn dismiss(&mut self) {
        assert!(self.0.0.is_empty());
    }
}

/// What the clients had sent to the recorded server, what they send next, and what they then get.
fn recorded_clients() -> Vec<[Vec<u8>; 3]> {
    let large = b"0123456789".repeat(1700);
    let upload = set("up", 0, &large);
    let meta = b"mg small v f c t\r\nmg stale\r\nms new 1 c\r\nx\r\n";
    let noop = [&[0x80, 10][..], &[0; 22]].concat();
    vec![
        [b"".into(), meta.into(), b"VA 2 f7 c1 t99\r\nhi\r\nHD Z X\r\nHD c5\r\n".into()],
        [
            upload[..9000].into(),
            [&upload[9000..], b"get up\r\n"].concat(),
            [STORED, &hit("up", &large), END].concat(),
        ],
        [b"get large\r\nquit\r\n".into(), b"".into(), [&hit("large", &large), END].concat()],
        [b"set doomed 0 0 2000000\r\n".into(), vec![b'\n'; 2_000_002], TOO_LARGE.into()],
        [
            [&noop[..], &noop[..5]].concat(),
            noop[5..].into(),
            [&[0x81, 10][..], &[0; 22]].concat().repeat(2),
        ],
    ]
}

#[test]
fn the_first_version_of_the_handover_is_understood() {
    let mut recording = Recording(Fields(include_bytes!("../../../tests/fixtures/handover-v1")));
    let offer = Offer::decode(recording.next(1)).unwrap();
    assert_eq!(
        (offer.terms.max_connections, offer.terms.started_ms, offer.roles),
        (1024, 64, vec![1, 6, 5])
    );
    let mut world = World::new("");
    let new_client = |_| Client { id: usize::MAX, wire: Default::default() };
    let mut clients = Vec::from_iter(recorded_clients().into_iter().map(new_client));
    let sockets = clients.iter().map(|client| FakeSocket(client.wire.clone()));
    let mut arrivals = Arrivals::decode(recording.next(4), sockets).unwrap();
    world.hub.begin_arriving(&arrivals, Box::new(recording), 1024, world.now);
    while {
        world.adopt_whole(&mut arrivals, &mut Vec::from_iter(&mut clients));
        world.hub.take_a_step(&mut arrivals, world.now).is_none()
    } {}
    for (client, [_, rest, reply]) in clients.iter().zip(recorded_clients()) {
        let got = [world.receive(client, usize::MAX), world.ask(client, &rest)].concat();
        assert!(got == reply, "{}", got[..got.len().min(80)].escape_ascii());
    }
    world.wait_ms(50_000);
    assert_eq!(world.ask(&clients[0], b"mg small\r\n"), b"EN\r\n");
}
