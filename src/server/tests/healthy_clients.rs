//! However short memory is, a client that keeps moving bytes is not closed or refused.

use super::world::*;
use crate::config::Config;
use crate::limits::{KIB, MIB};

fn store(world: &mut World, key: &str, len: usize) -> Vec<u8> {
    let setter = world.connect(usize::MAX);
    assert_eq!(world.ask(&setter, &set(key, 0, &value(0, len))), STORED);
    [&hit(key, &value(0, len)), END].concat()
}

fn stalled_reader(world: &mut World, request: &[u8]) -> Client {
    let reader = world.connect(0);
    reader.give_kernel_buffers(MIB);
    world.send(&reader, request);
    reader
}

/// Its small replies keep the buffers over a budget of 2 MiB, as more arrive than are given up.
fn keep_short(world: &mut World, ms: u64) {
    for _ in 0..ms / 100 {
        (0..20).for_each(|_| _ = stalled_reader(world, &b"get small\r\n".repeat(20)));
        world.wait_ms(100);
    }
}

#[test]
fn replies_on_the_wire_are_no_stall_however_far_they_pass_the_budget() {
    let mut world = World::new("--buffer-memory 2");
    let reply = store(&mut world, "a", 100_000);
    let clients = Vec::from_iter((0..100).map(|_| world.connect_over_link(usize::MAX, 600)));
    for _ in 0..4 {
        clients.iter().for_each(|client| _ = world.send(client, b"get a\r\n"));
        world.wait_ms(550);
        assert!(world.hub.service.traffic.buffer_bytes > 8 * MIB);
        world.wait_ms(100);
        assert!(clients.iter().all(|client| world.receive(client, usize::MAX) == reply));
    }
    assert_eq!(world.hub.service.traffic.stalled_kicks, 0);
}

#[test]
fn replies_that_were_delivered_do_not_fill_the_budget_before_the_next_sweep() {
    let mut world = World::new("--buffer-memory 16");
    store(&mut world, "a", 50_000);
    for client in world.connect_many(1000, usize::MAX) {
        world.ask(&client, b"get a\r\n");
        assert!(world.hub.service.traffic.buffer_bytes < 6 * MIB);
    }
}

#[test]
fn a_kilobyte_a_second_is_progress_and_a_trickle_is_none() {
    let mut world = World::new("--buffer-memory 2");
    store(&mut world, "small", 15_000);
    let request = set("up", 0, &value(0, 15_000));
    let readers = [(); 2].map(|()| stalled_reader(&mut world, &b"get small\r\n".repeat(20)));
    let writers = [(); 2].map(|()| world.connect(usize::MAX));
    writers.iter().for_each(|writer| _ = world.send(writer, &request[..5000]));
    for step in 0..40 {
        keep_short(&mut world, 200);
        for (which, len) in [(0, 200), (1, 100)] {
            world.receive(&readers[which], len);
            world.send(&writers[which], &request[5000 + step * len..][..len]);
        }
    }
    assert_eq!([readers, writers].map(|both| both.map(|it| it.is_closed())), [[false, true]; 2]);
}

#[test]
fn a_reader_has_a_second_for_each_kilobyte_that_its_kernel_has_taken() {
    let mut world = World::new("--buffer-memory 2");
    store(&mut world, "small", 15_000);
    let reader = stalled_reader(&mut world, &b"get small\r\n".repeat(1000));
    for _ in 0..3 {
        world.receive(&reader, 6000);
        keep_short(&mut world, 5900);
        assert!(!reader.is_closed());
    }
    keep_short(&mut world, 1000);
    assert!(reader.is_closed());
}

#[test]
fn unread_input_of_loaders_is_no_reason_to_close_anyone() {
    let mut world = World::new("-m 256 --buffer-memory 8");
    let stream = b"set k 0 0 5 noreply\r\nvalue\r\n".repeat(30_000);
    for loader in world.connect_many(24, usize::MAX) {
        loader.give_kernel_buffers(4 * MIB);
        world.send(&loader, &stream);
    }
    let (other, request) = (world.connect(usize::MAX), set("a", 0, &value(0, 8000)));
    world.send(&other, &request[..5000]);
    for _ in 0..100 {
        world.now = world.now.plus_ms(50);
        world.turn();
    }
    assert!(world.hub.has_turns_to_give());
    assert_eq!(world.ask(&other, &request[5000..]), STORED);
}

#[test]
fn an_upload_that_waits_for_slow_ones_is_not_refused_and_a_small_one_passes() {
    let (mut world, request) = (World::new("-m 8"), set("up", 0, &value(0, 1_000_000)));
    let clients = world.connect_many(6, usize::MAX);
    let (slow, waiting) = clients.split_at(4);
    for client in &clients {
        client.wire.borrow_mut().receive_buffer_bytes = 64 * KIB;
        world.send(client, &request[..100_000]);
    }
    world.settle();
    waiting.iter().for_each(|client| _ = world.send(client, &request[100_000..]));
    store(&mut world, "modest", 50_000);
    for piece in request[100_000..].chunks(100_000) {
        world.wait_ms(900);
        slow.iter().for_each(|client| _ = world.send(client, piece));
    }
    world.settle();
    assert!(clients.iter().all(|client| world.receive(client, 0) == STORED));
    assert_eq!(world.hub.service.traffic.buffer_waits, 2);
}

#[test]
fn a_new_upload_does_not_wait_for_a_whole_crowd_that_stalls() {
    let (mut world, request) = (World::new("-m 8"), set("up", 0, &value(0, 1_000_000)));
    let clients = world.connect_many(200, usize::MAX);
    for (number, client) in clients.iter().enumerate() {
        client.wire.borrow_mut().receive_buffer_bytes = 64 * KIB;
        world.ask(client, &request[..if number < 199 { 20_000 } else { request.len() }]);
    }
    assert_eq!(world.receive(&clients[199], usize::MAX), b"");
    world.wait_for_stalls();
    assert_eq!(world.receive(&clients[199], usize::MAX), STORED);
}

#[test]
fn input_that_has_run_does_not_count_against_what_may_be_sent_ahead() {
    let mut world = World::new("");
    let (client, get) = (world.connect(0), format!("mg {}\r\n", "k".repeat(245)));
    world.send(&client, get.repeat(60_000).as_bytes());
    world.settle();
    world.receive(&client, 52_000 * 4);
    world.settle();
    world.send(&client, get.repeat(52_000).as_bytes());
    world.settle();
    assert!(client.wire.borrow().to_server.is_empty());
}

#[test]
fn clients_that_write_before_they_read_finish_although_not_all_of_them_fit() {
    let mut world = World::new("--buffer-memory 8");
    let pipeline = format!("mg {}\r\n", "k".repeat(245)).repeat(7000);
    let mut clients = world.connect_many(12, 0);
    clients.iter().for_each(|client| _ = world.send(client, pipeline.as_bytes()));
    for _ in 0..12 {
        world.wait_ms(50);
        clients.retain(|client| {
            let has_written = client.wire.borrow().to_server.is_empty();
            let mut read = || [world.receive(client, usize::MAX), world.ask(client, b"")].concat();
            !(has_written && read().len() == 7000 * 4)
        });
    }
    assert!(clients.is_empty() && world.hub.service.traffic.buffer_waits > 0);
}

#[test]
fn in_a_container_the_cache_gives_way_for_the_connections_that_exist() {
    let mut config = Config::from_flags("-m 32 -c 16384 --buffer-memory 16");
    config.budgets.capacity_bytes = 34 * MIB;
    let mut world = World::with(&config);
    (0..40).for_each(|key| _ = store(&mut world, &key.to_string(), 1_000_000));
    store(&mut world, "small", 15_000);
    let cache_bytes = |world: &World| world.hub.service.store.resident_page_bytes();
    assert!(cache_bytes(&world) > 30 * MIB);
    for _ in 0..500 {
        stalled_reader(&mut world, &b"get small\r\n".repeat(20));
        world.settle();
        assert!(cache_bytes(&world) + world.hub.service.traffic.buffer_bytes < 34 * MIB);
    }
    assert!(cache_bytes(&world) < 16 * MIB);
}

#[test]
fn a_window_is_widened_once_input_flows_and_not_while_it_waits() {
    let (mut world, request) = (World::new("-m 8"), set("up", 0, &value(0, 1_000_000)));
    let clients = world.connect_many(6, usize::MAX);
    clients[..5].iter().for_each(|client| _ = world.ask(client, &request[..10_000]));
    let is_wide = |client: &Client| client.wire.borrow().is_window_wide;
    assert_eq!(Vec::from_iter(clients.iter().map(is_wide)), [true, true, true, true, false, false]);
    (0..9).for_each(|_| _ = world.ask(&clients[5], &set("a", 0, &[0; 1000])));
    assert!(is_wide(&clients[5]));
}
