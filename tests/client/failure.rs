//! Servers that are down, hang up or say nothing.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::thread::JoinHandle;
use std::time::Duration;

use ebbcache::TestServer;
use ebbcache::client::{Client, Error, Expiry, Remote, RemoteBuilder};

use crate::{builder, start};

/// For each connection in turn, reads one line, sends the reply and hangs up. Returns the lines.
fn scripted(replies: &'static [&str]) -> (RemoteBuilder, JoinHandle<Vec<String>>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let builder = Remote::builder().servers(&listener.local_addr().unwrap().to_string());
    let serve = move |reply: &&str| {
        let (mut stream, mut line) = (listener.accept().unwrap().0, String::new());
        BufReader::new(&stream).read_line(&mut line).unwrap();
        stream.write_all(reply.as_bytes()).unwrap();
        line.trim_end().to_owned()
    };
    (builder, std::thread::spawn(move || replies.iter().map(serve).collect()))
}

fn client(builder: RemoteBuilder) -> Client {
    Client::new(builder.build().unwrap())
}

#[test]
fn a_write_is_retried_once_and_then_fails() {
    let (builder, server) = scripted(&["", "STORED\r\n", "", ""]);
    client(builder.clone()).set("k", 1).unwrap();
    assert!(matches!(client(builder).touch("k", Expiry::Never), Err(Error::Unavailable { .. })));
    assert_eq!(server.join().unwrap(), ["set k 0 0 1", "set k 0 0 1", "touch k 0", "touch k 0"]);
}

#[test]
fn what_may_have_been_applied_is_not_sent_twice() {
    let (builder, server) = scripted(&["", "", "", "", "", "EXISTS\r\n"]);
    let cache = client(builder);
    let errors = [
        cache.incr("k", 1).err(),
        cache.decr("k", 1).err(),
        cache.append("k", 1).err(),
        cache.prepend("k", 1).err(),
        cache.cas("k", 1, 5).err(),
    ];
    assert!(
        errors.iter().all(|error| matches!(error, Some(Error::Uncertain { .. }))),
        "{errors:?}"
    );
    let commands: Vec<_> = server.join().unwrap().iter().map(|line| line[..3].to_owned()).collect();
    assert_eq!(commands, ["inc", "dec", "app", "pre", "cas", "cas"]);
}

#[test]
fn an_update_whose_add_may_have_worked_is_not_applied_again() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let cache = client(Remote::builder().servers(&listener.local_addr().unwrap().to_string()));
    let server = std::thread::spawn(move || {
        for replies in [&["END\r\n", ""][..], &["NOT_STORED\r\n"]] {
            let mut stream = listener.accept().unwrap().0;
            for reply in replies {
                assert!(std::io::Read::read(&mut stream, &mut [0; 100]).unwrap() > 0);
                stream.write_all(reply.as_bytes()).unwrap();
            }
        }
    });
    assert!(matches!(
        cache.update("k", |count: Option<u8>| count.unwrap_or(0) + 1),
        Err(Error::Uncertain { .. })
    ));
    server.join().unwrap();
}

#[test]
fn an_outage_loses_no_computed_value_and_is_no_lost_lock() {
    let servers = start::<1>();
    let cache = client(builder(&servers));
    let lock = cache.try_lock("job", Duration::from_secs(60)).unwrap().unwrap();
    drop(servers);
    assert_eq!(
        (cache.get_or_set("k", || 1).unwrap(), cache.get_or_add("k", || 2).unwrap()),
        (1, 2)
    );
    assert!(matches!(lock.unlock(), Err(Error::Unavailable { .. })));
}

#[test]
fn work_that_ends_in_an_outage_has_kept_its_lock_if_it_was_in_time() {
    for (ttl, is_in_time) in [(Duration::from_secs(600), true), (Duration::from_nanos(1), false)] {
        let servers = start::<1>();
        let ended = client(builder(&servers)).with_lock("job", ttl, ttl, || drop(servers));
        assert_eq!(matches!(ended, Err(Error::LockLost)), !is_in_time);
        assert_eq!(ended.is_ok(), is_in_time);
    }
}

#[test]
fn a_failed_server_is_a_miss_and_is_left_alone_until_a_write_reaches_it() {
    let (builder, server) =
        scripted(&["VALUE k 0 5\r\n12", "TOUCHED\r\n", "VALUE k 0 1\r\n7\r\nEND\r\n"]);
    let cache = client(builder.dead_time(Duration::from_secs(3600)));
    assert_eq!([cache.get::<u8>("k").unwrap(), cache.get("k").unwrap()], [None; 2]);
    assert!(cache.touch("k", Expiry::Never).unwrap());
    assert_eq!(cache.get("k").unwrap(), Some(7));
    assert_eq!(server.join().unwrap(), ["get k", "touch k 0", "get k"]);
}

#[test]
fn a_silent_server_times_out() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let builder = Remote::builder().servers(&listener.local_addr().unwrap().to_string());
    let cache = client(builder.timeout(Duration::from_millis(20)).strict_reads(true));
    for error in
        [cache.get::<u8>("k").unwrap_err(), cache.set("k", vec![0u8; 32 << 20]).unwrap_err()]
    {
        assert!(
            matches!(error, Error::Unavailable { source, .. } if source.kind() == std::io::ErrorKind::TimedOut)
        );
    }
}

#[test]
fn every_server_is_asked_before_any_is_waited_for() {
    let listeners = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let builder = listeners
        .iter()
        .fold(Remote::builder(), |all, one| all.servers(&one.local_addr().unwrap().to_string()));
    let servers = std::thread::spawn(move || {
        let streams = listeners.map(|listener| listener.accept().unwrap().0);
        streams
            .iter()
            .for_each(|stream| _ = BufReader::new(stream).read_line(&mut String::new()).unwrap());
        streams.iter().for_each(|mut stream| stream.write_all(b"END\r\n").unwrap());
    });
    assert!(
        client(builder.strict_reads(true))
            .get_many::<_, u8>(["a", "b", "c", "d", "e", "f"])
            .unwrap()
            .is_empty()
    );
    servers.join().unwrap();
}

#[test]
fn the_other_servers_still_hit_and_one_that_is_back_is_used_again() {
    let servers = start::<3>();
    let (cache, remote) =
        (client(builder(&servers).dead_time(Duration::ZERO)), builder(&servers).build().unwrap());
    let keys: Vec<String> = (0..60).map(|number| number.to_string()).collect();
    keys.iter().for_each(|key| cache.set(key, 1).unwrap());
    let (lost, kept): (Vec<_>, Vec<_>) = keys.iter().partition(|key| remote.server_index(key) == 0);
    let [first, _second, _third] = servers;
    let port = first.address().port().to_string();
    drop(first);
    assert_eq!(cache.get_many::<_, u8>(&keys).unwrap().len(), kept.len());
    assert!(matches!(cache.incr(lost[0], 1), Err(Error::Unavailable { .. })));
    let _back = TestServer::with_flags(&["-p", &port]).unwrap();
    cache.set(lost[0], 1).unwrap();
    assert_eq!(cache.get_many::<_, u8>(&keys).unwrap().len(), kept.len() + 1);
}
