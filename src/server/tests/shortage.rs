//! When memory is short, those that have stalled give way, and that takes no long turn.

use super::world::*;
use crate::limits::{KIB, MIB};

fn stall_readers(
    world: &mut World,
    count: usize,
    request: &[u8],
    kernel_bytes: usize,
) -> Vec<Client> {
    let readers = world.connect_many(count, 0);
    for reader in &readers {
        reader.give_kernel_buffers(kernel_bytes);
        world.send(reader, request);
        world.settle();
    }
    readers
}

#[test]
fn a_failed_set_takes_the_old_value_only_once_it_has_ended() {
    for (flags, len) in [("-m 8 -M", 1_000_000), ("-m 8", 2_000_000)] {
        let mut world = World::new(flags);
        let ([slow, other], request) =
            ([(); 2].map(|()| world.connect(usize::MAX)), set("u", 0, &value(0, len)));
        world.ask(&other, &set("u", 0, b"older"));
        world.ask(&slow, &request[..500_000]);
        assert_eq!(world.ask(&other, b"get u\r\n"), [&hit("u", b"older"), END].concat());
        world.ask(&other, &set("u", 0, b"newer"));
        let _stallers =
            stall_readers(&mut world, 20, &set("x", 0, &value(0, 900_000))[..500_000], 0);
        world.wait_for_stalls();
        world.wait_ms(1000);
        assert!(world.receive(&slow, usize::MAX).starts_with(b"SERVER_ERROR"));
        assert_eq!(world.ask(&other, b"get u\r\n"), [&hit("u", b"newer"), END].concat());
        assert_eq!(world.ask(&slow, &[&request[500_000..], b"get u\r\n"].concat()), END);
    }
}

#[test]
fn the_longest_turn_does_not_grow_with_the_number_of_stalled_readers() {
    let longest_turn = |readers| {
        let mut world = World::new("-m 8 -c 9000 --buffer-memory 64");
        let setter = world.connect(usize::MAX);
        let sets: Vec<u8> =
            (0..80).flat_map(|key| set(&key.to_string(), 0, &value(0, 20_000))).collect();
        let keys: String = (0..80).map(|key| format!(" {key}")).collect();
        world.ask(&setter, &sets);
        let readers = stall_readers(&mut world, readers, format!("get{keys}\r\n").as_bytes(), 0);
        world.ask(&setter, &sets);
        world.longest_turn = 0;
        let _uploads =
            stall_readers(&mut world, 20, &set("x", 0, &value(0, 1_000_000))[..900_000], 0);
        world.send(&setter, &set("y", 0, &value(0, 1_000_000)));
        world.wait_for_stalls();
        assert_eq!(world.receive(&setter, usize::MAX), STORED);
        assert!(readers.iter().all(Client::is_closed));
        let traffic = &world.hub.service.traffic;
        assert_eq!(traffic.stalled_kicks, readers.len() as u64);
        assert!(traffic.transfers_given_up >= traffic.stalled_kicks);
        world.longest_turn
    };
    let (few, many) = (longest_turn(50), longest_turn(1000));
    assert!(many < few * 3 / 2, "{few} and {many}");
}

#[test]
fn idle_time_with_nothing_owed_is_not_silence() {
    let (mut world, request) = (World::new("--buffer-memory 2"), set("a", 0, &[b'v'; 15_000]));
    let pooled = world.connect_many(10, usize::MAX);
    world.wait_ms(5000);
    let stallers = stall_readers(&mut world, 200, &request[..14_000], 0);
    world.wait_for_stalls();
    pooled.iter().for_each(|client| _ = world.ask(client, &request[..14_000]));
    assert!(pooled.iter().all(|client| world.ask(client, &request[14_000..]) == STORED));
    let closed = stallers.iter().take_while(|staller| staller.is_closed()).count();
    assert!(closed > 50 && stallers[closed..].iter().all(|staller| !staller.is_closed()));
}

#[test]
fn what_the_kernel_holds_counts_also_after_a_half_close() {
    let requests = [
        b"get big big big\r\n".to_vec(),
        format!("get small {}\r\n", "k".repeat(240)).repeat(2000).into(),
        b"get modest\r\nquit\r\n".to_vec(),
    ];
    for request in requests {
        let mut world = World::new("--buffer-memory 8");
        let worker = world.connect(usize::MAX);
        for (key, len) in [("big", 1_000_000), ("modest", 30_000), ("small", 3000)] {
            world.ask(&worker, &set(key, 0, &value(0, len)));
        }
        let mut stallers = Vec::new();
        for _ in 0..400 {
            stallers.extend(stall_readers(&mut world, 1, &request, 400 * KIB));
            if request.ends_with(b"quit\r\n") {
                world.half_close(&stallers[stallers.len() - 1]);
            }
            let bytes: usize = stallers.iter().map(Client::kernel_bytes).sum();
            assert!(bytes <= 9 * MIB, "{bytes} bytes");
        }
        world.wait_for_stalls();
        assert!(stallers.iter().map(Client::kernel_bytes).sum::<usize>() <= 8 * MIB);
        assert_eq!(world.ask(&worker, b"get big\r\n").len(), 1_000_028);
    }
}

#[test]
fn readers_that_stall_in_step_stay_within_the_budget_and_their_requests_run() {
    // A large value is sent from the cache, so its readers hold next to nothing.
    for (gets, must_close) in [("get big\r\n".into(), false), ("get small\r\n".repeat(200), true)] {
        let mut world = World::new("--buffer-memory 2");
        let worker = world.connect(usize::MAX);
        for (key, len) in [("big", 1_000_000), ("small", 8000), ("count", 1)] {
            world.ask(&worker, &set(key, 0, &b"0".repeat(len)));
        }
        let readers = world.connect_many(300, 0);
        for reader in &readers {
            reader.give_kernel_buffers(MIB);
            world.send(reader, format!("{gets}incr count 1\r\n").as_bytes());
        }
        while world.hub.has_turns_to_give() {
            world.turn();
            let bytes: usize = readers.iter().map(Client::kernel_bytes).sum();
            assert!(bytes <= 3 * MIB, "{bytes} bytes");
        }
        world.wait_for_stalls();
        let closed = readers.iter().filter(|reader| reader.is_closed()).count();
        let count = world.ask(&worker, b"incr count 0\r\n");
        assert!(world.hub.service.traffic.buffer_bytes <= 2 * MIB);
        assert_eq!(closed > 10, must_close);
        assert!(count == format!("{closed}\r\n").as_bytes(), "{closed} {count:?}");
    }
}

#[test]
fn readers_that_pause_leave_the_kernel_little_and_so_are_not_dropped() {
    let (mut world, large) = (World::new(""), value(0, 1_000_000));
    let worker = world.connect(usize::MAX);
    world.ask(&worker, &set("a", 0, &large));
    let readers = stall_readers(&mut world, 600, b"get a a a a a\r\n", 4 * MIB);
    world.wait_ms(10_000);
    assert_eq!(world.hub.connections(), 601);
    let reply = [world.receive(&readers[0], usize::MAX), world.ask(&readers[0], b"")].concat();
    assert!(reply == [&hit("a", &large).repeat(5), END].concat());
}

#[test]
fn uploads_that_are_all_ready_cannot_block_each_other() {
    let mut world = World::new("-m 8 -I 4m --buffer-memory 2");
    let (clients, request) =
        (world.connect_many(40, usize::MAX), set("a", 0, &value(0, 4_000_000)));
    clients.iter().for_each(|client| _ = world.send(client, &request));
    world.settle();
    assert!(clients.iter().all(|client| world.receive(client, 0) == STORED));
}

#[test]
fn a_stop_runs_what_waits_behind_a_reply_that_is_never_read() {
    let mut world = World::new("");
    let setter = world.connect(usize::MAX);
    world.ask(&setter, &[set("big", 0, &value(0, 1_000_000)), set("k", 0, b"1")].concat());
    let reader = stall_readers(&mut world, 1, b"get big\r\n", 0).remove(0);
    world.send(&reader, b"delete k noreply\r\n");
    world.hub.stop();
    while !world.hub.has_stopped() {
        world.now = world.now.plus_ms(100);
        world.turn();
    }
    assert_eq!((world.hub.service.store.census().items, world.hub.connections()), (1, 0));
}

#[test]
fn a_limit_that_the_index_alone_would_crowd_is_refused_with_the_least_one() {
    let mut world = World::new("-m 32768");
    let client = world.connect(usize::MAX);
    assert_eq!(
        world.ask(&client, b"cache_memlimit 16\r\ncache_memlimit 95\r\n"),
        b"MEMLIMIT_TOO_SMALL cannot set maxbytes to less than 95m\r\nOK\r\n"
    );
    let mut world = World::new("-m 64 -I 8m");
    let client = world.connect(usize::MAX);
    assert_eq!(
        world.ask(&client, b"cache_memlimit 1\r\ncache_memlimit 16\r\n"),
        b"MEMLIMIT_TOO_SMALL cannot set maxbytes to less than 16m\r\nOK\r\n"
    );
}

#[test]
fn uploads_of_clients_that_were_cut_off_do_not_wait_for_each_other() {
    let mut world = World::new("-m 8 -M --buffer-memory 200");
    let setter = world.connect(usize::MAX);
    world.ask(&setter, &set("k", 0, &value(0, 100_000)));
    let request = [b"get k\r\nadd", &set("u", 0, &value(0, 1_000_000))[3..]].concat();
    let _clients = stall_readers(&mut world, 30, &request, 0);
    world.hub.stop();
    for _ in 0..10_000 {
        let ms = if world.hub.has_turns_to_give() { 0 } else { 100 };
        world.now = world.now.plus_ms(ms);
        world.turn();
    }
    assert_eq!((world.hub.connections(), world.hub.service.store.census().items), (0, 2));
}
