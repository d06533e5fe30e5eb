//! What `fetch` does where the meta protocol's leases differ from the other kind.

use std::io::{Read, Write};
use std::sync::mpsc::channel;
use std::time::Duration;

use ebbcache::TestServer;
use ebbcache::client::{Client, Error};

use crate::stand_ins::{AGES, Relay, watched};
use crate::{builder, start, suite};

#[test]
fn by_the_meta_protocol() {
    let servers = start::<2>();
    suite::meta_leases(|| Client::new(builder(&servers).build().unwrap()));
}

#[test]
fn a_hit_is_one_command() {
    let relay = Relay::start();
    let cache = Client::connect(&relay.address).unwrap().expiring(AGES);
    assert_eq!([1, 2, 3].map(|value| cache.fetch("k", || value).unwrap()), [1; 3]);
    assert_eq!(
        ["mn", "mg k", "cas k", "add", "get"].map(|start| relay.lines(start)),
        [1, 3, 1, 0, 0]
    );
}

#[test]
fn through_a_proxy_that_knows_no_meta_commands() {
    let relay = Relay::start();
    relay.hang_up_on_meta();
    let (cache, failures) = watched(Client::connect(&relay.address).unwrap());
    suite::computed_once(|| cache.clone());
    assert_eq!(failures(), [""; 0]);
}

#[test]
fn an_item_that_another_client_invalidates_is_refreshed() {
    let [server] = start();
    let cache = Client::connect(&server.address().to_string()).unwrap();
    cache.set("k", 1).unwrap();
    let mut other = std::net::TcpStream::connect(server.address()).unwrap();
    other.write_all(b"md k I\r\n").and_then(|()| other.read_exact(&mut [0; 4])).unwrap();
    let served = || cache.serving_stale(AGES).fetch::<u8>("k", || unreachable!()).unwrap();
    assert_eq!((cache.fetch("k", || served() + 1).unwrap(), served()), (2, 2));
}

#[test]
fn on_a_server_without_cas() {
    let servers = [TestServer::with_flags(&["-C"]).unwrap()];
    suite::computed_once(|| Client::new(builder(&servers).build().unwrap()));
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
