//! No client waits on another's pace, and none is dropped while there is memory.

use super::world::*;
use crate::limits::MIB;

/// Clients that are part of the way through a set of a million bytes each.
struct Uploads {
    clients: Vec<Client>,
    request: Vec<u8>,
    sent: usize,
}

impl Uploads {
    fn start(world: &mut World, count: usize, sent: usize) -> Uploads {
        let (clients, request) =
            (world.connect_many(count, usize::MAX), set("up", 0, &value(0, 1_000_000)));
        let mut uploads = Uploads { clients, request, sent: 0 };
        uploads.advance(world, sent);
        uploads
    }

    fn advance(&mut self, world: &mut World, len: usize) {
        let piece = &self.request[self.sent..self.request.len().min(self.sent + len)];
        for client in &self.clients {
            world.send(client, piece);
            world.settle();
        }
        self.sent += piece.len();
    }

    /// The number that were stored.
    fn finish(mut self, world: &mut World) -> usize {
        self.advance(world, MIB);
        let replies: Vec<_> =
            self.clients.iter().map(|client| world.ask(client, b"mn\r\n")).collect();
        let count = |reply: &[u8]| {
            replies.iter().filter(|got| **got == [reply, b"MN\r\n"].concat()).count()
        };
        assert_eq!(count(STORED) + count(NO_MEMORY), replies.len());
        count(STORED)
    }
}

#[test]
fn beside_slow_uploads_writes_keep_their_order_and_nobody_waits() {
    let mut world = World::new("-m 1024");
    let uploads = Uploads::start(&mut world, 60, 200_000);
    let (impatient, other) = (world.connect(usize::MAX), world.connect(usize::MAX));
    assert_eq!(world.ask(&impatient, &set("a", 0, &value(1, 900_000))), STORED);
    assert_eq!(world.ask(&other, &set("a", 0, b"NEW")), STORED);
    let keys: String = (0..1000).map(|key| format!("a-key-of-some-length-{key} ")).collect();
    assert_eq!(world.ask(&other, format!("get {keys}\r\n").as_bytes()), END);
    for worker in world.connect_many(400, usize::MAX) {
        world.send(&worker, &uploads.request[..100_000]);
        world.half_close(&worker);
    }
    world.settle();
    assert_eq!(world.hub.connections(), 62);
    assert_eq!(uploads.finish(&mut world), 60);
    assert_eq!(world.ask(&other, b"get a\r\n"), [&hit("a", b"NEW"), END].concat());
}

#[test]
fn conditions_are_judged_when_the_value_is_whole() {
    let (mut world, large) = (World::new(""), value(0, 100_000));
    let (slow, other) = (world.connect(usize::MAX), world.connect(usize::MAX));
    let cases: [(&str, &[u8], &[u8]); 4] = [
        ("add a 0 0 100000", b"ms a 1\r\nx\r\n", b"NOT_STORED\r\n"),
        ("cas a 0 0 100000 1", b"ms a 1\r\ny\r\n", b"EXISTS\r\n"),
        ("append a 0 0 100000", b"delete a\r\n", b"NOT_STORED\r\n"),
        ("set a 0 0 100000", b"flush_all\r\n", STORED),
    ];
    for (line, meanwhile, reply) in cases {
        world.ask(&slow, &[line.as_bytes(), b"\r\n", &large[..60_000]].concat());
        world.ask(&other, meanwhile);
        assert_eq!(world.ask(&slow, &[&large[60_000..], b"\r\n"].concat()), reply, "{line}");
    }
    assert!(world.ask(&other, b"get a\r\n") == [&hit("a", &large), END].concat());
}

#[test]
fn slow_readers_of_a_huge_value_hold_up_nobody_and_get_it_as_it_was() {
    let (mut world, huge) = (World::new("-m 256 -I 128m"), value(0, 70_000_000));
    let (other, readers) = (world.connect(usize::MAX), world.connect_many(3, 100_000));
    world.ask(&other, &set("huge", 0, &huge));
    readers.iter().for_each(|reader| _ = world.send(reader, b"get huge\r\n"));
    let modest = value(1, 100_000);
    let requests =
        [&set("a", 0, &modest), &b"get a\r\nflush_all\r\n"[..], &set("huge", 0, &modest)];
    assert!(
        world.ask(&other, &requests.concat())
            == [STORED, &hit("a", &modest), END, b"OK\r\n", STORED].concat()
    );
    let expected = [&hit("huge", &huge), END].concat();
    for reader in readers {
        assert!([world.receive(&reader, usize::MAX), world.ask(&reader, b"")].concat() == expected);
    }
    assert_eq!(world.hub.service.store.in_flight_bytes(), 0);
}

#[test]
fn clients_that_pause_halfway_are_not_dropped() {
    let (mut world, large) = (World::new("-m 1024"), value(0, 1_000_000));
    let (setter, readers) = (world.connect(usize::MAX), world.connect_many(100, 500_000));
    world.ask(&setter, &set("a", 0, &large));
    let uploads = Uploads::start(&mut world, 100, 500_000);
    readers.iter().for_each(|reader| _ = world.send(reader, b"get a a\r\n"));
    world.wait_ms(60_000);
    assert_eq!(uploads.finish(&mut world), 100);
    let expected = [&hit("a", &large).repeat(2), END].concat();
    for reader in readers {
        assert!([world.receive(&reader, usize::MAX), world.ask(&reader, b"")].concat() == expected);
    }
}

#[test]
fn uploads_beyond_half_of_the_cache_wait_and_are_not_refused() {
    let mut world = World::new("-m 64");
    assert_eq!(Uploads::start(&mut world, 70, 990_000).finish(&mut world), 70);
}

#[test]
fn a_client_that_reads_a_small_reply_from_the_kernel_is_not_idle() {
    for len in [20_000, 100_000] {
        let (mut world, value) = (World::new("-o idle_timeout=1"), value(0, len));
        let (setter, reader) = (world.connect(usize::MAX), world.connect(0));
        world.ask(&setter, &set("k", 0, &value));
        reader.give_kernel_buffers(200_000);
        world.send(&reader, b"get k\r\n");
        let mut reply = Vec::new();
        while reply.len() < len {
            world.wait_ms(100);
            assert!(!reader.is_closed(), "after {} of {len} bytes", reply.len());
            reply.extend(world.receive(&reader, 500));
        }
        world.receive(&reader, usize::MAX);
        world.wait_ms(3000);
        assert!(reader.is_closed());
    }
}

#[test]
fn the_servers_own_pause_is_no_clients_fault() {
    let mut world = World::new("-o idle_timeout=2");
    let (mut uploads, busy) = (Uploads::start(&mut world, 60, 20_000), world.connect(usize::MAX));
    for _ in 0..5 {
        world.wait_ms(1000);
        // After SIGCONT, the first poll has no events.
        world.now = world.now.plus_ms(3000);
        world.settle();
        uploads.advance(&mut world, 20_000);
        assert_eq!(world.ask(&busy, b"mn\r\n"), b"MN\r\n");
    }
    assert_eq!(uploads.finish(&mut world), 60);
}

#[test]
fn a_writer_that_was_given_up_is_told_and_stays_in_step() {
    let mut world = World::new("-m 8 --buffer-memory 8");
    let first = Uploads::start(&mut world, 1, 500_000);
    let uploads = Uploads::start(&mut world, 40, 500_000);
    world.wait_for_stalls();
    world.wait_ms(1000);
    assert_eq!(world.receive(&first.clients[0], usize::MAX), NO_MEMORY);
    assert_eq!(
        world.ask(&first.clients[0], &[&first.request[500_000..], b"get up\r\n"].concat()),
        END
    );
    let stored = uploads.finish(&mut world) as u64;
    assert_eq!(41 - stored, world.hub.service.traffic.transfers_given_up);
    assert!(stored > 10);
}

#[test]
fn a_reader_that_was_given_up_is_closed_with_no_wrong_byte_sent() {
    let mut world = World::new("-m 8 --buffer-memory 8");
    let (setter, readers) = (world.connect(usize::MAX), world.connect_many(30, 1000));
    for (seed, reader) in (0..).zip(&readers) {
        assert_eq!(world.ask(&setter, &set("a", 0, &value(seed, 1_000_000))), STORED);
        world.send(reader, b"get a\r\n");
        world.wait_for_stalls();
    }
    let closed = readers.iter().take_while(|reader| reader.is_closed()).count();
    assert!(
        (24..=27).contains(&closed) && world.hub.service.traffic.stalled_kicks == closed as u64
    );
    for (seed, reader) in (0..).zip(&readers) {
        let reply = [world.receive(reader, usize::MAX), world.ask(reader, b"")].concat();
        let expected = [&hit("a", &value(seed, 1_000_000)), END].concat();
        assert!(reply == expected[..if seed < closed as u64 { 1000 } else { expected.len() }]);
    }
}

#[test]
fn beside_600_stalled_clients_memory_is_bounded_and_others_are_served_at_once() {
    let large = value(0, 1_000_000);
    let stalls = [
        b"get big big big\r\n".to_vec(),
        b"get small\r\n".repeat(30_000),
        set("x", 0, &large)[..300_000].to_vec(),
        [&b"get"[..], &b" k".repeat(30_000)].concat(),
    ];
    for stall in stalls {
        let mut world = World::new("");
        let (worker, typist) = (world.connect(usize::MAX), world.connect(usize::MAX));
        world.ask(&worker, &[set("big", 0, &large), set("small", 0, &large[..3000])].concat());
        world.ask(&typist, b"vers");
        let stallers = world.connect_many(600, 1000);
        stallers.iter().for_each(|staller| _ = world.send(staller, &stall));
        world.settle();
        let reply =
            world.ask(&worker, &[set("new", 0, &large), b"get new small\r\n".to_vec()].concat());
        assert!(
            reply == [STORED, &hit("new", &large), &hit("small", &large[..3000]), END].concat()
        );
        world.wait_ms(3000);
        assert_eq!(world.ask(&typist, b"ion\r\n"), b"VERSION 1.6.45\r\n");
    }
}

#[test]
fn those_that_write_far_ahead_and_stall_make_way_for_the_next() {
    let mut world = World::new("--buffer-memory 8");
    let (stallers, pipeline) =
        (world.connect_many(4, 0), b"mg a-key-of-twenty-bytes v\r\n".repeat(60_000));
    stallers.iter().for_each(|staller| _ = world.send(staller, &pipeline));
    world.wait_ms(500);
    let client = world.connect(0);
    world.send(&client, &pipeline);
    world.wait_ms(6000);
    assert!(
        client.wire.borrow().to_server.is_empty() && world.hub.service.traffic.buffer_waits > 0
    );
    world.receive(&client, usize::MAX);
    assert!(world.ask(&client, b"") == b"EN\r\n".repeat(60_000));
}

#[test]
fn the_buffers_stay_within_their_budget_whatever_the_number_of_clients() {
    let mut world = World::new("--buffer-memory 8");
    let request = set("a", 0, &[b'v'; 16_000]);
    for staller in world.connect_many(1000, 0) {
        world.send(&staller, &request[..15_000]);
    }
    world.wait_for_stalls();
    assert!(world.hub.service.traffic.buffer_bytes <= 8 * MIB);
    assert!((500..550).contains(&world.hub.service.traffic.stalled_kicks));
}

#[test]
fn clients_that_write_far_ahead_but_keep_reading_are_never_closed() {
    let mut world = World::new("--buffer-memory 8");
    let (clients, pipeline) =
        (world.connect_many(4, 0), b"mg a-key-of-twenty-bytes v\r\n".repeat(200_000));
    clients.iter().for_each(|client| _ = world.send(client, &pipeline));
    for _ in 0..30 {
        world.wait_ms(1000);
        clients.iter().for_each(|client| _ = world.receive(client, 1000));
    }
    assert!(world.hub.connections() == 4 && world.hub.service.traffic.buffer_waits > 0);
}

#[test]
fn uploads_that_pause_early_claim_nothing() {
    let mut world = World::new("-m 8");
    let mut uploads = Uploads::start(&mut world, 400, 20);
    uploads.advance(&mut world, 7000);
    world.wait_for_stalls();
    assert_eq!(world.hub.service.store.in_flight_bytes(), 0);
    assert_eq!(world.hub.service.traffic.buffer_waits, 0);
    assert_eq!(uploads.finish(&mut world), 400);
}

#[test]
fn the_head_of_an_upload_counts_against_the_budget() {
    let mut world = World::new("");
    let client = world.connect(0);
    world.ask(&client, &[&b"set a 0 0 20000"[..], &[b' '; 16_000], b"\r\n"].concat());
    assert!(world.hub.service.traffic.buffer_bytes > 16_000);
}
