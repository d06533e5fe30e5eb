//! What a turn costs, who goes first, and how connections end.

use super::world::*;
use crate::limits::{GROUP_INPUT_BYTES, KIB, LARGE_VALUE_BYTES, MAX_LINE_BYTES, MIB};
use crate::protocol::binary::{Header, REQUEST_MAGIC, opcode};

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
    world.send(&hog, &b"mn\r\n".repeat(100_000));
    world.send(&other, b"mn\r\n");
    world.turn();
    assert!(world.receive(&hog, 0).len() <= 4 * 256 * 4);
    assert_eq!(world.receive(&other, 0), b"MN\r\n");
}

#[test]
fn a_client_that_writes_before_it_reads_is_read_up_to_the_cap() {
    let mut world = World::new("");
    let client = world.connect(0);
    world.send(&client, &b"mg a-key-of-twenty-bytes v\r\n".repeat(200_000));
    world.settle();
    assert!(client.wire.borrow().to_server.is_empty());
    world.send(&client, &vec![b' '; 30 * MIB]);
    world.settle();
    assert!((15 * MIB..=17 * MIB).contains(&world.hub.service.traffic.buffer_bytes));
}

#[test]
fn the_longest_unfinished_request_fits_at_the_end_of_a_full_group() {
    let mut world = World::new("");
    let [first, last] = [(); 2].map(|()| world.connect(usize::MAX));
    let len = LARGE_VALUE_BYTES - 1;
    let line = format!("{:1$}\r\n", format!("set a 0 0 {len}"), MAX_LINE_BYTES - 3);
    assert_eq!(world.ask(&last, &[line.as_bytes(), &value(0, len)].concat()), b"");
    world.send(&first, &b"mn\r\n".repeat(GROUP_INPUT_BYTES / 4 - 1));
    assert_eq!(world.ask(&last, b"\r\n"), STORED);
}

#[test]
fn before_a_login_little_is_held() {
    let mut world = World::new("-Y users");
    let stranger = world.connect(0);
    world.send(&stranger, &b"mn\r\n".repeat(1_000_000));
    world.wait_ms(500);
    assert!((1..12 * KIB).contains(&world.hub.service.traffic.buffer_bytes));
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
    world.wait_ms(1300);
    assert_eq!(
        (idle.is_closed(), busy.is_closed(), world.hub.service.traffic.idle_kicks),
        (true, false, 1)
    );
}

#[test]
fn a_get_line_of_any_length_needs_no_buffer() {
    let mut world = World::new("");
    let client = world.connect(usize::MAX);
    world.ask(&client, &[set("a", 0, b"1"), b"get".to_vec()].concat());
    for _ in 0..100 {
        assert_eq!(
            world.ask(&client, &[b" a".to_vec(), b" missing".repeat(12_500)].concat()),
            hit("a", b"1")
        );
        assert!(world.hub.service.traffic.buffer_bytes < KIB);
    }
    assert_eq!(world.ask(&client, b"\r\n"), END);
}

#[test]
fn a_small_get_is_answered_in_one_turn_beside_bulk_and_the_bulk_does_not_starve() {
    let (mut world, large) = (World::new(""), value(0, 1_000_000));
    let (small, others) = (world.connect(usize::MAX), world.connect_many(200, usize::MAX));
    world.ask(&small, &[set("large", 0, &large), set("a", 0, b"1")].concat());
    let readers = world.connect_many(20, usize::MAX);
    readers.iter().for_each(|reader| _ = world.send(reader, &b"get large\r\n".repeat(5)));
    for _ in 0..10 {
        world.send(&small, b"get a\r\n");
        world.turn();
        assert_eq!(world.receive(&small, usize::MAX), [&hit("a", b"1"), END].concat());
    }
    assert!(world.hub.has_turns_to_give());
    for _ in 0..100 {
        others.iter().for_each(|other| _ = world.send(other, b"mn\r\n"));
        world.turn();
    }
    let expected = [&hit("large", &large), END].concat().repeat(5);
    assert!(readers.iter().all(|reader| world.receive(reader, 0) == expected));
}

#[test]
fn large_values_that_have_all_arrived_are_taken_in_one_after_the_other() {
    // The longer value takes several reads.
    for (flags, count, len) in [("-m 8", 30, 1_000_000), ("-m 64 -I 4m", 8, 2_500_000)] {
        let mut world = World::new(flags);
        let clients = world.connect_many(count, usize::MAX);
        for (key, client) in clients.iter().enumerate() {
            world.send(client, &set(&key.to_string(), 0, &vec![b'v'; len]));
        }
        while world.hub.has_turns_to_give() {
            world.turn();
            let bytes = world.hub.service.store.in_flight_bytes();
            assert!(bytes < 4 * MIB, "{bytes} bytes");
        }
        assert!(clients.iter().all(|client| world.receive(client, 0) == STORED));
    }
}

#[test]
fn a_large_set_costs_two_reads_and_a_large_get_one_write() {
    let (mut world, large) = (World::new(""), value(0, 100_000));
    let client = world.connect(usize::MAX);
    assert_eq!(world.ask(&client, &set("a", 0, &large)), STORED);
    assert_eq!(world.ask(&client, b"get a\r\n"), [&hit("a", &large), END].concat());
    assert_eq!(client.wire.borrow().calls, [3, 2, 0]);
}

#[test]
fn a_write_takes_a_multiget_of_a_mebibyte_and_more_only_under_a_higher_item_limit() {
    for (flags, len, keys, writes) in [
        ("", 64_000, 16, 1),
        ("", 900_000, 2, 2),
        ("-I 2m", 900_000, 2, 1),
        ("-I 16m", 10 * MIB, 1, 3),
    ] {
        let (mut world, large) = (World::new(flags), value(0, len));
        let [writer, reader] = [(); 2].map(|()| world.connect(usize::MAX));
        assert_eq!(world.ask(&writer, &set("a", 0, &large)), STORED);
        let replies = world.ask(&reader, format!("get{}\r\n", " a".repeat(keys)).as_bytes());
        assert!(replies == [&hit("a", &large).repeat(keys), END].concat());
        assert_eq!(reader.wire.borrow().calls[1], writes, "{keys} of {len} with {flags:?}");
    }
}

#[test]
fn what_arrived_whole_runs_however_the_connection_ends() {
    let large = value(0, 500_000);
    for window in [0, 1000, usize::MAX] {
        let mut world = World::new("");
        let (leaver, other) = (world.connect(window), world.connect(usize::MAX));
        world.ask(&other, &[set("large", 0, &large), set("old", 0, b"1")].concat());
        let requests = [b"get large\r\ndelete old noreply\r\n".to_vec(), set("new", 0, &large)];
        world.send(&leaver, &[&requests.concat(), &set("cut", 0, &large)[..400_000]].concat());
        world.turn();
        world.reset(&leaver);
        world.settle();
        assert!(leaver.is_closed() && world.hub.service.store.in_flight_bytes() == 0);
        assert!(world.ask(&other, b"get old new cut\r\n") == [&hit("new", &large), END].concat());
    }
}

#[test]
fn a_refusal_waits_for_the_end_of_its_request_or_a_second_of_silence() {
    let mut world = World::new("");
    let (client, request) = (world.connect(usize::MAX), set("a", 0, &vec![b'v'; 8_000_000]));
    assert_eq!(world.ask(&client, &[b"mn\r\n", &request[..1000]].concat()), b"MN\r\n");
    for piece in request[1000..request.len() - 1].chunks(MIB) {
        world.wait_ms(500);
        assert_eq!(world.ask(&client, piece), b"");
    }
    assert_eq!(world.ask(&client, b"\nget a\r\n"), [TOO_LARGE, END].concat());

    assert_eq!(world.ask(&client, &request[..1000]), b"");
    world.wait_ms(1000);
    assert_eq!(world.receive(&client, usize::MAX), TOO_LARGE);
    assert_eq!(world.ask(&client, &[&request[1000..], &request[..1000]].concat()), b"");
    world.half_close(&client);
    world.settle();
    assert_eq!(world.receive(&client, 0), TOO_LARGE);
}

#[test]
fn a_stop_sends_what_is_owed_and_waits_for_nothing_else() {
    let (mut world, large) = (World::new(""), value(0, 500_000));
    let [idle, typist, reader] = [usize::MAX, usize::MAX, 1000].map(|window| world.connect(window));
    world.ask(&idle, &set("a", 0, &large));
    world.send(&typist, b"get a");
    world.send(&reader, b"get a\r\nget a\r\n");
    let mut replies = Vec::new();
    world.hub.stop();
    while !world.hub.has_stopped() {
        world.turn();
        world.now = world.now.plus_ms(30);
        replies.extend(world.receive(&reader, 100_000));
        assert!(world.turns < 100 && (idle.is_closed() || replies.len() < 300_000));
    }
    assert!(replies == [&hit("a", &large), END].concat().repeat(2));
    assert_eq!(world.receive(&typist, 0), b"");
}

#[test]
fn a_binary_refusal_comes_with_the_last_byte_of_its_request() {
    let mut world = World::new("");
    let (client, mut request) = (world.connect(usize::MAX), Vec::new());
    let header = Header { magic: REQUEST_MAGIC, opcode: opcode::SET, ..Header::default() };
    header.push(&mut request, &[0; 8], b"a", 2 * MIB);
    request.resize(request.len() + 2 * MIB - 1, b'v');
    assert_eq!(world.ask(&client, &request), b"");
    assert!(world.ask(&client, b"v").ends_with(b"Too large."));
}
