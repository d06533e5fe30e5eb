//! Many threads on one client, with servers that freeze.

use std::collections::HashMap;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::thread::scope;
use std::time::Duration;

use ebbcache::client::{Client, Error, Local, Lock, Remote, RemoteBuilder, TwoLevel};

use crate::local;
use crate::stand_ins::{AGES, Relay, watched};
use crate::suite::eventually;

const SHORT: Duration = Duration::from_millis(100);

fn builder(relays: &[Relay]) -> RemoteBuilder {
    let patient = Remote::builder().timeout(AGES).dead_time(AGES);
    relays.iter().fold(patient, |builder, relay| builder.servers(&relay.address))
}

fn client(builder: RemoteBuilder) -> Client {
    Client::new(builder.build().unwrap())
}

fn keys_of(relays: &[Relay], home: usize, count: usize) -> Vec<String> {
    let remote = builder(relays).build().unwrap();
    let keys = (0..).map(|number| format!("k{number}"));
    keys.filter(|key| remote.server_index(key) == home).take(count).collect()
}

#[test]
fn a_frozen_server_holds_up_no_key_of_another() {
    for (frozen, has_two_levels) in [(0, false), (1, false), (0, true)] {
        let relays = [Relay::start(), Relay::start()];
        let remote = builder(&relays).pool_size(2).build().unwrap();
        let cache = match has_two_levels {
            true => Client::new(TwoLevel::new(local(), remote)),
            false => Client::new(remote),
        };
        let (stuck, free) = (keys_of(&relays, frozen, 1), keys_of(&relays, 1 - frozen, 2));
        relays[frozen].freeze();
        scope(|scope| {
            // More than either pool has, and each wants both servers.
            let read = || cache.get_many::<_, u8>([&stuck[0], &free[0]]).unwrap();
            let readers = [(); 6].map(|()| scope.spawn(read));
            eventually(|| relays[frozen].lines("get") == 2);
            cache.set(&free[1], 1).unwrap();
            assert_eq!(cache.get_item::<u8>(&free[1]).unwrap().unwrap().value, 1);
            assert!(readers.iter().all(|reader| !reader.is_finished()));
            relays[frozen].thaw();
        });
    }
}

#[test]
fn the_helpers_wait_for_a_frozen_server_once() {
    for splits in [false, true] {
        let relays = [Relay::start()];
        let (cache, failures) = watched(client(builder(&relays).read_timeout(SHORT)));
        let cache = cache.split_large_values(splits);
        relays[0].freeze();
        for _ in 0..2 {
            assert_eq!(cache.get_or_set("k", || 1).unwrap(), 1);
            assert_eq!(cache.get_or_add("k", || 2).unwrap(), 2);
            assert_eq!(cache.fetch("k", || 3).unwrap(), 3);
            let some = cache.get_some(["a", "b", "c", "d"], |keys| keys.into_iter().zip(0..));
            assert_eq!(some.unwrap().len(), 4);
        }
        eventually(|| relays[0].lines("") > 0);
        assert_eq!((relays[0].connections(), relays[0].lines("")), (1, 1));
        let failures = failures();
        assert_eq!(failures.len(), 16);
        let names_the_cause =
            |text: &String| text.contains(&relays[0].address) && text.contains("timed out");
        assert!(failures.iter().all(names_the_cause), "{failures:?}");
    }
}

#[test]
fn a_write_waits_for_a_dead_server_once() {
    let relays = [Relay::start()];
    let cache = client(builder(&relays).read_timeout(SHORT));
    relays[0].freeze();
    assert!(cache.set("first", 1).is_err() && cache.set("second", 1).is_err());
    eventually(|| relays[0].lines("set") >= 3);
    assert_eq!([relays[0].lines("set first"), relays[0].lines("set second")], [2, 1]);
}

#[test]
fn a_frozen_front_is_waited_for_once() {
    let relays = [Relay::start()];
    let front = builder(&relays).read_timeout(SHORT).build().unwrap();
    let cache = Client::new(TwoLevel::new(front, local()));
    relays[0].freeze();
    assert_eq!([1, 2].map(|value| cache.get_or_set("k", || value).unwrap()), [1, 1]);
    assert_eq!([3, 4].map(|value| cache.fetch("other", || value).unwrap()), [3, 3]);
    eventually(|| relays[0].lines("") > 0);
    assert_eq!((relays[0].connections(), relays[0].lines("")), (1, 1));
}

#[test]
fn one_caller_finds_out_whether_a_dead_server_is_back() {
    let relays = [Relay::start()];
    let dead_time = Duration::from_millis(500);
    let cache = client(builder(&relays).dead_time(dead_time).read_timeout(SHORT));
    relays[0].freeze();
    assert_eq!(cache.get::<u8>("k").unwrap(), None);
    std::thread::sleep(dead_time);
    let start = std::time::Instant::now();
    scope(|scope| (0..8).for_each(|_| _ = scope.spawn(|| cache.get::<u8>("k").unwrap())));
    // On a loaded machine, further dead times may have passed.
    let probes = 1 + start.elapsed().div_duration_f64(dead_time) as usize;
    eventually(|| relays[0].connections() >= 2);
    assert!(relays[0].connections() <= 1 + probes);
}

#[test]
fn threads_work_at_once_on_a_bounded_pool() {
    let relays = [Relay::start()];
    let cache = client(builder(&relays).pool_size(3));
    relays[0].freeze();
    scope(|scope| {
        for thread in 0..12 {
            let (cache, key) = (&cache, thread.to_string());
            scope.spawn(move || {
                for round in 0..20 {
                    cache.set(&key, 100 * thread + round).unwrap();
                    assert_eq!(cache.get(&key).unwrap(), Some(100 * thread + round));
                }
            });
        }
        eventually(|| relays[0].lines("set") == 3);
        relays[0].thaw();
    });
    assert_eq!(relays[0].connections(), 3);
    assert!(matches!(builder(&relays).pool_size(0).build(), Err(Error::Invalid(_))));
}

#[test]
fn a_connection_is_replaced_at_its_greatest_age() {
    for (age, connections) in [(AGES, 1), (SHORT, 2)] {
        let relays = [Relay::start()];
        let cache = client(builder(&relays).max_connection_age(age));
        cache.set("k", 1).unwrap();
        std::thread::sleep(SHORT);
        assert_eq!((cache.get("k").unwrap(), relays[0].connections()), (Some(1), connections));
    }
}

#[test]
fn a_batch_reaches_every_server_before_any_answers() {
    let relays = [Relay::start(), Relay::start()];
    let cache = client(builder(&relays));
    let keys: Vec<String> = (0..1000).map(|number| number.to_string()).collect();
    let freeze = || relays.iter().for_each(Relay::freeze);
    let thaw_after = |verb, count| {
        eventually(|| relays.iter().map(|relay| relay.lines(verb)).sum::<usize>() == count);
        relays.iter().for_each(Relay::thaw);
    };
    scope(|scope| {
        scope.spawn(|| {
            [("set", 1000), ("delete", 1000), ("set", 2000)]
                .map(|(verb, count)| thaw_after(verb, count))
        });
        let some = cache.get_some(&keys, |missing| {
            freeze();
            missing.into_iter().zip(0u32..)
        });
        assert_eq!(cache.get_many::<_, u32>(&keys).unwrap(), some.unwrap());
        freeze();
        assert_eq!(cache.delete_many(&keys).unwrap(), 1000);
        freeze();
        cache.set_many(keys.iter().zip(0u32..)).unwrap();
    });
}

#[test]
fn a_batch_stores_all_that_it_can() {
    let servers = crate::start::<2>();
    let (cache, remote) =
        (client(crate::builder(&servers)), crate::builder(&servers).build().unwrap());
    let keys: Vec<String> = (0..40).map(|number| number.to_string()).collect();
    let sized = keys.iter().map(|key| (key, vec![7u8; if key == "3" { 2 << 20 } else { 300_000 }]));
    assert!(matches!(cache.set_many(sized), Err(Error::TooLarge)));
    assert_eq!(cache.get_many::<_, Vec<u8>>(&keys).unwrap().len(), 39);

    let [first, _second] = servers;
    drop(first);
    assert!(matches!(
        cache.set_many(keys.iter().map(|key| (key, 1))),
        Err(Error::Unavailable { .. })
    ));
    let kept = keys.iter().filter(|key| remote.server_index(key) == 1).map(|key| (key, 1));
    assert_eq!(cache.get_many(&keys).unwrap(), kept.collect::<HashMap<_, _>>());
    assert!(matches!(cache.delete_many(&keys), Err(Error::Unavailable { .. })));
    assert!(cache.get_many::<_, u8>(&keys).unwrap().is_empty());
}

#[test]
fn a_slow_call_leaves_no_outdated_copy_in_the_front() {
    let relays = [Relay::start()];
    let cache = Client::new(TwoLevel::new(local(), builder(&relays).build().unwrap()));
    let back = client(builder(&relays));
    for round in 0..20 {
        back.set("read", 1).unwrap();
        let (gets, sets) = (relays[0].lines("get"), relays[0].lines("set"));
        relays[0].freeze();
        scope(|scope| {
            scope.spawn(|| cache.get::<u8>("read").unwrap());
            scope.spawn(|| cache.set("written", 1).unwrap());
            eventually(|| relays[0].lines("get") > gets && relays[0].lines("set") > sets);
            scope.spawn(|| cache.delete("read").unwrap());
            scope.spawn(|| cache.set("written", 2).unwrap());
            eventually(|| relays[0].lines("delete") > round && relays[0].lines("set") > sets + 1);
            relays[0].thaw();
        });
        let read = |cache: &Client| cache.get_many::<_, u8>(["read", "written"]).unwrap();
        assert_eq!(read(&cache), read(&back));
    }
}

#[test]
fn what_becomes_a_miss_or_is_not_stored_goes_to_the_hook() {
    let servers = crate::start::<1>();
    let (cache, failures) =
        watched(Client::new(TwoLevel::new(local(), crate::builder(&servers).build().unwrap())));
    cache.set("a\nb", "words").unwrap();
    assert_eq!((cache.get::<u8>("absent").unwrap(), failures()), (None, vec![]));
    assert_eq!(cache.get::<u8>("a\nb").unwrap(), None);
    assert_eq!(failures(), [r#"the value of "a\\nb" is no u8"#]);

    let large = || vec![0u8; 2 << 20];
    let some = cache.get_some(["k"], |_| [("k", large())]).unwrap().remove("k");
    let values =
        [cache.get_or_set("k", large), cache.get_or_add("k", large), cache.fetch("k", large)];
    assert!(values.map(Result::ok).into_iter().chain([some]).all(|value| value == Some(large())));
    assert_eq!(failures(), ["the value is too large for the cache"; 4]);

    drop(servers);
    assert_eq!(cache.get::<u8>("k").unwrap(), None);
    assert!(matches!(&failures()[..], [failure] if failure.contains("is unavailable")));
    assert!(cache.set("k", 1).is_err() && failures().is_empty());
}

#[test]
fn a_url_names_a_server_and_nonsense_does_not() {
    let [server] = crate::start();
    let cache = Client::connect(&format!("memcache://{}", server.address())).unwrap();
    cache.set("k", 1).unwrap();
    assert_eq!(Client::connect(&server.address().to_string()).unwrap().get("k").unwrap(), Some(1));
    for address in ["redis://127.0.0.1", "127.0.0.1:1/0", "127.0.0.1 1", "memcache://"] {
        assert!(matches!(Client::connect(address), Err(Error::Invalid(_))), "{address}");
    }
}

/// Programs that were written against a release rely on these, so it is enough that this compiles.
const _: () = {
    const fn is_shareable<T: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe>() {}
    is_shareable::<Client>();
    is_shareable::<Lock>();
    is_shareable::<Remote>();
    is_shareable::<TwoLevel<Local, Remote>>();
    is_shareable::<RemoteBuilder>();
};
