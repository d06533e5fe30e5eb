//! Servers that are full, frozen or confused, and proxies with a dead backend.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use ebbcache::client::{Client, Error, Protocol, Remote, RemoteBuilder, TwoLevel};

use crate::stand_ins::{AGES, Relay, watched};
use crate::suite::{self, eventually};
use crate::{builder, local, start};

const SHORT: Duration = Duration::from_millis(300);

/// A server that gives each line its answer.
fn answering(answer: fn(&str) -> String) -> RemoteBuilder {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let builder = Remote::builder().servers(&listener.local_addr().unwrap().to_string());
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            std::thread::spawn(move || {
                for line in BufReader::new(&stream).lines().map_while(Result::ok) {
                    _ = (&stream).write_all(answer(&line).as_bytes());
                }
            });
        }
    });
    builder.timeout(AGES)
}

fn client(builder: RemoteBuilder) -> Client {
    Client::new(builder.build().unwrap())
}

#[test]
fn a_server_that_answers_with_errors_fails_no_read() {
    let answers: [fn(&str) -> String; 3] = [
        |_| "ERROR Too many open connections\r\n".into(),
        |_| "SERVER_ERROR Connection refused\r\n".into(),
        |_| "ERROR\r\n".into(),
    ];
    for builder in answers.map(answering) {
        suite::every_read_misses(&client(builder.clone()), "k");
        let strict = client(builder.strict_reads(true));
        assert!(matches!(strict.get::<u8>("k"), Err(Error::Server(_))));
        assert!(matches!(strict.fetch("k", || 1), Err(Error::Server(_))));
    }
}

#[test]
fn a_proxy_with_a_dead_backend_still_gives_the_other_keys() {
    let proxy = answering(|line| match line.strip_prefix("get ") {
        Some(key) if !key.contains("dead") => format!("VALUE {key} 0 1\r\n1\r\nEND\r\n"),
        _ => "SERVER_ERROR Connection refused\r\n".into(),
    });
    let (cache, failures) = watched(client(proxy));
    let found = cache.get_many::<_, u8>(["a", "dead", "b", "dead2"]).unwrap();
    assert_eq!((found, failures().len()), ([("a", 1), ("b", 1)].into(), 1));
}

#[test]
fn a_reply_for_another_key_is_never_believed() {
    let confused = answering(|line| match line.split(' ').next() {
        Some("mn") => "MN\r\n".into(),
        Some("mg") => "VA 1 f0 c1 t-1 kbob\r\n7\r\n".into(),
        _ if line.contains("alice") => "VALUE bob 0 1 1\r\n7\r\nEND\r\n".into(),
        _ => "END\r\n".into(),
    });
    suite::every_read_misses(&client(confused), "alice");
}

#[test]
fn a_conditional_write_that_a_frozen_server_may_apply_is_uncertain() {
    for protocol in [Protocol::Text, Protocol::Binary] {
        let relay = Relay::start();
        let builder = Remote::builder().servers(&relay.address).protocol(protocol);
        let cache = client(builder.clone().read_timeout(SHORT).dead_time(AGES));
        relay.freeze();
        let errors = [
            cache.add("added", 1).err(),
            cache.try_lock("job", AGES).err(),
            cache.add_or_get("either", 1).err(),
            cache.cas("added", 2, u64::MAX).err(),
        ];
        let is_uncertain = |error: &Option<Error>| matches!(error, Some(Error::Uncertain { .. }));
        assert!(errors.iter().all(is_uncertain), "{errors:?}");
        relay.thaw();
        let cache = client(builder.timeout(AGES));
        eventually(|| cache.get("added").unwrap() == Some(1));
    }
}

#[test]
fn a_lease_that_a_freeze_has_orphaned_ends_soon() {
    for is_frozen_from_the_start in [true, false] {
        let relay = Relay::start();
        let builder = Remote::builder().servers(&relay.address);
        let first = client(builder.clone().read_timeout(SHORT).dead_time(AGES)).lease_time(AGES);
        first.fetch("earlier", || 0).unwrap();
        is_frozen_from_the_start.then(|| relay.freeze());
        let compute = || {
            relay.freeze();
            first.get::<u8>("other").unwrap().unwrap_or(1)
        };
        assert_eq!(first.fetch("k", compute).unwrap(), 1);
        relay.thaw();
        let (next, failures) = watched(client(builder.timeout(AGES)));
        // It would give up after 4 s, and say so.
        assert_eq!(next.lease_time(Duration::from_secs(1)).fetch("k", || 2).unwrap(), 2);
        assert_eq!(failures(), [""; 0]);
    }
}

/// Each timeout costs a connection.
#[test]
fn a_batch_of_split_values_waits_for_a_frozen_server_once() {
    let large = vec![7u8; 1_200_000];
    type Batch<'a> = &'a dyn Fn(&Client) -> Option<Error>;
    let batches: [Batch; 3] = [
        &|cache| cache.set_many([("a", &large[..]), ("b", b"1"), ("c", &large)]).err(),
        &|cache| cache.set_many([("a", &large), ("c", &large)]).err(),
        &|cache| cache.delete_many(["a", "b"]).err(),
    ];
    for batch in batches {
        let relay = Relay::start();
        let builder = Remote::builder().servers(&relay.address).read_timeout(SHORT);
        relay.freeze();
        let error = batch(&client(builder.dead_time(AGES)).split_large_values(true));
        assert!(matches!(error, Some(Error::Unavailable { .. })), "{error:?}");
        eventually(|| relay.connections() > 0);
        assert_eq!(relay.connections(), 1);
    }
}

#[test]
fn every_server_is_logged_in_to_before_any_is_waited_for() {
    let relays = [(); 3].map(|()| Relay::start());
    let builder = Remote::builder().login("app", "secret").timeout(Duration::from_secs(90));
    let cache = client(relays.iter().fold(builder, |all, relay| all.servers(&relay.address)));
    relays.iter().for_each(Relay::freeze);
    let batch = std::thread::spawn(move || cache.set_many((0..50).map(|key| (key.to_string(), 1))));
    eventually(|| relays.iter().all(|relay| relay.lines("set ebbcache-login") == 1));
    relays.iter().for_each(Relay::thaw);
    batch.join().unwrap().unwrap();
}

#[test]
fn two_levels_keep_computed_values_in_front_while_the_back_is_dead() {
    let relay = Relay::start();
    let back = Remote::builder().servers(&relay.address).read_timeout(SHORT).dead_time(AGES);
    let cache = Client::new(TwoLevel::new(local(), back.build().unwrap()));
    relay.freeze();
    for (cache, padding) in
        [(cache.namespace("split").split_large_values(true), 1 << 20), (cache.clone(), 0)]
    {
        for round in [1u8, 2] {
            let value = || vec![round; 1 + padding];
            let some = cache.get_some(["some"], |_| [("some", value())]);
            let values = [
                cache.fetch("fetch", value).unwrap(),
                cache.get_or_set("set", value).unwrap(),
                cache.get_or_add("add", value).unwrap(),
                some.unwrap().remove("some").unwrap(),
            ];
            assert_eq!(values.map(|value| value[0]), [1; 4]);
        }
    }
    suite::computed_once(|| cache.clone());
    let computations = AtomicU32::new(0);
    let compute = || cache.delete("deleted").map_or(computations.fetch_add(1, SeqCst), |_| 9);
    assert_eq!([(); 2].map(|()| cache.fetch("deleted", compute).unwrap()), [0, 1]);
    relay.thaw();
}

#[test]
fn waiters_do_not_take_turns_at_a_value_that_is_too_large() {
    let servers = start::<1>();
    let cache = client(builder(&servers).timeout(AGES));
    suite::waiters_compute_at_once(&cache, || Ok(vec![0u8; 2 << 20]));
}
