//! What `fetch` does on remote servers, and beside clients of earlier releases.

use std::io::{Read, Write};
use std::sync::mpsc::channel;
use std::time::Duration;

use ebbcache::TestServer;
use ebbcache::client::{Client, Error, TwoLevel};

use crate::stand_ins::{AGES, Relay, watched};
use crate::{builder, local, start, suite};

#[test]
fn stale_values_are_told_by_the_meta_protocol() {
    let servers = start::<2>();
    suite::stale_values(|| Client::new(builder(&servers).build().unwrap()));
}

#[test]
fn a_hit_is_one_command() {
    let relay = Relay::start();
    let cache = Client::connect(&relay.address).unwrap().expiring(AGES);
    assert_eq!(cache.fetch("k", || 1).unwrap(), 1);
    let before = relay.lines("");
    assert_eq!([2, 3].map(|value| cache.fetch("k", || value).unwrap()), [1; 2]);
    assert_eq!(relay.lines("") - before, 2);
}

fn tell(server: &TestServer, request: &str) {
    let mut other = std::net::TcpStream::connect(server.address()).unwrap();
    other.write_all(request.as_bytes()).and_then(|()| other.read_exact(&mut [0; 4])).unwrap();
}

/// Earlier releases take a lease in one of these ways, and end it with a write.
#[test]
fn an_earlier_release_is_waited_for_and_its_placeholder_is_a_miss() {
    for taking in ["mg k v f c t N600\r\n", "add ebbcache-lease:k 0 600 4\r\n01ab\r\n"] {
        let relay = Relay::start();
        let connect = || Client::connect(&relay.address).unwrap().lease_time(AGES);
        tell(&relay.server, taking);
        assert_eq!(connect().get::<String>("k").unwrap(), None);
        let waiter = connect();
        let waiter = std::thread::spawn(move || waiter.fetch("k", || "ours".to_owned()).unwrap());
        suite::eventually(|| relay.lines("mg k") > 3 || waiter.is_finished());
        tell(&relay.server, "set k 0 0 6\r\ntheirs\r\n");
        assert_eq!(waiter.join().unwrap(), "theirs");
    }
}

#[test]
fn a_placeholder_that_never_ends_is_replaced() {
    let [server] = start();
    let cache = Client::connect(&server.address().to_string()).unwrap().lease_time(Duration::ZERO);
    tell(&server, "mg a N600\r\nmg b N600\r\nmg c N600\r\n");
    assert_eq!(cache.update("a", |old| old.unwrap_or("new".to_owned())).unwrap(), "new");
    assert_eq!(cache.get_or_add("b", || "new".to_owned()).unwrap(), "new");
    assert_eq!(cache.fetch("c", || "new".to_owned()).unwrap(), "new");
    assert_eq!(cache.get_many::<_, String>(["a", "b", "c"]).unwrap().len(), 3);
}

#[test]
fn another_librarys_delete_cancels_a_refresh_and_a_flush_cancels_any_computation() {
    let [server] = start();
    let cache = Client::connect(&server.address().to_string()).unwrap().serving_stale(AGES);
    tell(&server, "set stale 0 60 1\r\n1\r\n");
    for (key, request) in [("stale", "delete stale\r\n"), ("missing", "flush_all\r\n")] {
        let compute = || {
            tell(&server, request);
            2
        };
        assert_eq!((cache.fetch(key, compute).unwrap(), cache.get::<u8>(key).unwrap()), (2, None));
    }
}

#[test]
fn a_copy_in_the_front_ends_when_its_original_turns_stale() {
    let servers = start::<1>();
    let levels = TwoLevel::new(local(), builder(&servers).build().unwrap()).max_age(AGES);
    let cache = Client::new(levels).expiring(Duration::from_secs(1)).serving_stale(AGES);
    cache.set("written", 1).unwrap();
    cache.fetch("computed", || 1).unwrap();
    for key in ["written", "computed"] {
        suite::eventually(|| cache.fetch(key, || 2).unwrap() == 2);
    }
}

#[test]
fn through_a_proxy_that_knows_no_meta_commands() {
    // As twemproxy, mcrouter and an old memcached do.
    for last_words in ["", "CLIENT_ERROR malformed request\r\n", "ERROR\r\n"] {
        let relay = Relay::start();
        relay.refuse_meta(last_words);
        let (cache, failures) = watched(Client::connect(&relay.address).unwrap());
        assert_eq!([1, 2].map(|n| cache.fetch("hit", || n).unwrap()), [1, 1], "{last_words}");
        suite::computed_once(|| cache.clone());
        assert_eq!(failures(), [""; 0]);
    }
}

#[test]
fn a_caller_whose_read_is_refused_leaves_no_lease_to_wait_for() {
    let relay = Relay::start();
    relay.refuse_meta("SERVER_ERROR busy\r\n");
    let cache = Client::connect(&relay.address).unwrap();
    assert_eq!(cache.fetch("k", || 1).unwrap(), 1);
    assert_eq!(cache.get::<String>("ebbcache-lease:k").unwrap(), None);
}

#[test]
fn an_item_that_another_client_invalidates_is_refreshed() {
    let [server] = start();
    let cache = Client::connect(&server.address().to_string()).unwrap();
    cache.set("k", 1).unwrap();
    tell(&server, "md k I\r\n");
    let served = || cache.serving_stale(AGES).fetch::<u8>("k", || unreachable!()).unwrap();
    assert_eq!((cache.fetch("k", || served() + 1).unwrap(), served()), (2, 2));
}

#[test]
fn on_a_server_without_cas() {
    let servers = [TestServer::with_flags(&["-C"]).unwrap()];
    let cache = Client::new(builder(&servers).build().unwrap());
    suite::computed_once(|| cache.clone());
    assert!(!cache.fetch("k", || cache.delete("k").unwrap()).unwrap());
    assert_eq!(cache.get::<bool>("k").unwrap(), None);
    assert_eq!([1, 2].map(|n| cache.with_lock("job", AGES, Duration::ZERO, || n).unwrap()), [1, 2]);
}

#[test]
fn strict_reads_make_an_outage_an_error() {
    let servers = start::<1>();
    let cache = Client::new(builder(&servers).strict_reads(true).build().unwrap());
    drop(servers);
    assert!(matches!(cache.fetch("k", || 1), Err(Error::Unavailable { .. })));
}

#[test]
fn a_lease_that_never_ends_is_waited_out_once() {
    let servers = start::<1>();
    let (cache, failures) = watched(Client::new(builder(&servers).build().unwrap()));
    let (cache, (finish, finished)) = (&cache, channel::<()>());
    let (begin, begun) = channel();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            cache.lease_time(AGES).fetch("k", || {
                begin.send(()).unwrap();
                _ = finished.recv();
                1
            })
        });
        begun.recv().unwrap();
        let hasty = cache.lease_time(Duration::ZERO);
        assert_eq!([2, 3].map(|value| hasty.fetch("k", || value).unwrap()), [2, 2]);
        assert_eq!(failures(), [Error::Contended.to_string()]);
        drop(finish);
    });
    assert_eq!(cache.get("k").unwrap(), Some(2));
}
