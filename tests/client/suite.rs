//! What every backend must do.

#[path = "suite/computing.rs"]
mod computing;
#[path = "suite/forking.rs"]
mod forking;

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Barrier};
use std::time::{Duration, Instant, SystemTime};

use ebbcache::client::{Backend, Client, Error, Expiry, Item, Key, Outcome, Read, Result};
pub use {computing::waiters_compute_at_once, forking::both_sides_of_a_fork_get_their_own_values};

const MINUTE: Duration = Duration::from_secs(60);

/// A test that takes two clients of one cache.
type Pair = fn(&Client, &Client) -> Result<()>;

pub fn eventually(is_so: impl Fn() -> bool) {
    let start = Instant::now();
    while !is_so() {
        assert!(start.elapsed() < MINUTE, "it did not come to pass");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// `open` gives another backend on the same cache.
pub fn run<B: Backend + 'static>(open: impl Fn() -> B + Sync) {
    let connect = || Client::new(open());
    let cache = connect();
    cache.flush_all().unwrap();
    let parts = [
        conditions, counters, expiry, values, keys, many, batches, helpers, fallible, fetch, locks,
    ];
    in_pairs(connect);
    for (number, part) in parts.into_iter().enumerate() {
        part(&cache.namespace(format!("part {number}"))).unwrap();
    }
    let as_stored = |key: &str| {
        let keys = [Key::new(format!("split:{key}")).unwrap()];
        let mut read = Read::default();
        read.with_cas = true;
        open().get(&keys, read).unwrap().remove(0).unwrap()
    };
    split_values(&cache.namespace("split"), as_stored).unwrap();
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                let cache = connect();
                (0..25).for_each(|_| {
                    _ = cache.update("raced", |count: Option<u32>| count.unwrap_or(0) + 1).unwrap()
                });
            });
        }
    });
    assert_eq!(cache.get_item::<u32>("raced").unwrap().unwrap().value, 100);
    computed_once(connect);
    a_dead_holder_is_replaced(&cache);
    for server in cache.stats() {
        assert!(server.stats.unwrap()["curr_items"].parse::<u64>().unwrap() > 0);
    }
    cache.flush_all_after(MINUTE, MINUTE).unwrap();
    assert!(cache.get_item::<u32>("raced").unwrap().is_some());
    cache.flush_all().unwrap();
    assert_eq!(cache.get::<u32>("raced").unwrap(), None);
}

/// These mostly wait, so they run side by side.
pub fn in_pairs(connect: impl Fn() -> Client) {
    let pairs: [Pair; 4] = [
        a_counter_starts_once_and_keeps_its_expiry,
        a_lock_lasts_its_time,
        a_lost_lock_is_told,
        a_split_value_is_read_whole,
    ];
    std::thread::scope(|scope| {
        for (number, pair) in pairs.iter().chain(computing::PARTS).enumerate() {
            let [first, second] = [(); 2].map(|()| connect().namespace(format!("pair {number}")));
            scope.spawn(move || pair(&first, &second).unwrap());
        }
    });
}

fn text(cache: &Client, key: &str) -> Result<Option<String>> {
    cache.get(key)
}

fn conditions(cache: &Client) -> Result<()> {
    assert_eq!(
        [
            cache.replace("k", "x")?,
            cache.append("k", "x")?,
            cache.prepend("k", "x")?,
            cache.delete("k")?
        ],
        [false; 4]
    );
    assert_eq!(cache.cas("k", "x", 1)?, Outcome::NotFound);
    assert_eq!((cache.with_flags(u32::MAX).add("k", "b")?, cache.add("k", "x")?), (true, false));
    assert!(cache.append("k", "c")? && cache.prepend("k", "a")?);
    let item = cache.get_item::<String>("k")?.unwrap();
    assert_eq!((item.value.as_str(), item.flags), ("abc", u32::MAX));
    let outcomes =
        [cache.cas("k", "x", 0)?, cache.cas("k", "new", item.cas)?, cache.cas("k", "x", item.cas)?];
    assert_eq!(outcomes, [Outcome::Changed, Outcome::Stored, Outcome::Changed]);
    assert_eq!(text(cache, "k")?.unwrap(), "new");
    assert!(cache.replace("k", "last")? && cache.delete("k")?);
    assert_eq!(text(cache, "k")?, None);
    Ok(())
}

fn counters(cache: &Client) -> Result<()> {
    assert_eq!((cache.incr("n", 1)?, cache.decr("n", 1)?), (None, None));
    cache.set("n", u64::MAX)?;
    assert_eq!(
        [cache.incr("n", 101)?, cache.decr("n", 91)?, cache.get("n")?, cache.decr("n", 10)?],
        [100, 9, 9, 0].map(Some)
    );
    cache.set("n", "words")?;
    assert!(matches!(cache.incr("n", 1), Err(Error::NotNumeric)));
    assert!(matches!(cache.incr_or_add("n", 1, 1), Err(Error::NotNumeric)));
    assert_eq!([cache.decr_or_add("left", 4, 5)?, cache.decr_or_add("left", 4, 5)?], [5, 1]);
    Ok(())
}

fn expiry(cache: &Client) -> Result<()> {
    let (now, year) = (SystemTime::now(), Duration::from_secs(365 * 86_400));
    let lasting =
        [Expiry::Never, MINUTE.into(), year.into(), Duration::MAX.into(), (now + MINUTE).into()];
    let past = [Duration::ZERO.into(), (now - MINUTE).into(), SystemTime::UNIX_EPOCH.into()];
    for expiry in lasting.into_iter().chain(past) {
        cache.expiring(expiry).set("stored", 1)?;
        cache.set("touched", 1)?;
        cache.set("read", 1)?;
        assert!(cache.touch("touched", expiry)? && cache.get_and_touch("read", expiry)? == Some(1));
        let left = cache.get_many::<_, u8>(["stored", "touched", "read"])?.len();
        assert_eq!(left, if past.contains(&expiry) { 0 } else { 3 }, "{expiry:?}");
    }
    assert!(!cache.touch("stored", MINUTE)? && cache.add("stored", 2)?);
    Ok(())
}

fn values(cache: &Client) -> Result<()> {
    for value in [&b""[..], b"\r\nEND\r\n\0\xff", &vec![7; 500_000]] {
        cache.set("k", value)?;
        assert!(cache.get::<Vec<u8>>("k")?.unwrap() == value);
    }
    cache.set("k", b"\xff")?;
    assert_eq!((text(cache, "k")?, cache.get::<i32>("k")?), (None, None));
    cache.set("k", -300)?;
    assert_eq!((cache.get::<i16>("k")?, cache.get::<u16>("k")?), (Some(-300), None));
    for number in [0.1, -0.0, 1e300, f64::MIN_POSITIVE, f64::NEG_INFINITY, f64::NAN] {
        cache.set("k", number)?;
        assert_eq!(cache.get("k")?.map(f64::to_bits), Some(number.to_bits()));
    }
    cache.set_many([("yes", true), ("no", false)])?;
    cache.set("word", "True")?;
    let truths = [cache.get("yes")?, cache.get("no")?, cache.get("word")?, cache.get("k")?];
    assert_eq!(truths, [Some(true), Some(false), Some(true), None]);
    assert_eq!((cache.get("yes")?, cache.get("no")?), (Some(1u8), Some(0.0f32)));
    Ok(())
}

fn keys(cache: &Client) -> Result<()> {
    let odd = [
        "a b",
        "a\\sb",
        "a\tb",
        "k\r\nflush_all\r\n",
        "ключ 鍵",
        "\0",
        "'; DROP TABLE t; --",
        "noreply",
    ];
    odd.iter().try_for_each(|key| cache.set(key, key))?;
    assert_eq!(cache.get_many(odd)?, HashMap::from(odd.map(|key| (key, key.to_owned()))));
    cache.namespace("inner").set("k", "nested")?;
    assert_eq!((text(cache, "k")?, text(cache, "inner:k")?.unwrap()), (None, "nested".into()));
    assert_eq!(text(&cache.raw_keys(true), "a\\sb")?.unwrap(), "a b");
    assert!(matches!(cache.raw_keys(true).set("a b", 1), Err(Error::InvalidKey)));
    for key in [String::new(), "k".repeat(250), " ".repeat(125)] {
        assert!(matches!(cache.set(key, 1), Err(Error::InvalidKey)));
    }
    Ok(())
}

fn many(cache: &Client) -> Result<()> {
    (0..200).try_for_each(|number| cache.with_flags(number).set(number.to_string(), number))?;
    let asked = (0..20_000).chain(0..10).map(|number: u32| number.to_string());
    let items = cache.get_items::<_, u32>(asked)?;
    assert!(
        items.len() == 200
            && items
                .iter()
                .all(|(key, item)| *key == item.value.to_string() && item.flags == item.value)
    );
    assert!(cache.get_many::<&str, u32>([])?.is_empty());
    Ok(())
}

fn batches(cache: &Client) -> Result<()> {
    let keys: Vec<String> = (0..1000).map(|number| format!("k {number}")).collect();
    cache.with_flags(3).set_many(keys.iter().zip(0..).chain([(&keys[0], -1)]))?;
    let items = cache.get_items::<_, i32>(&keys)?;
    assert_eq!(
        [0, 999].map(|at| (items[&keys[at]].value, items[&keys[at]].flags)),
        [(-1, 3), (999, 3)]
    );
    cache.expiring(Duration::ZERO).set_many([("k 1", 1), ("k 2", 2)])?;
    assert!(matches!(cache.set_many([("fine", 1), ("", 1)]), Err(Error::InvalidKey)));
    assert_eq!(cache.delete_many(["k 0", "k 0", "k 1", "k 3", "fine"])?, 2);
    assert_eq!(cache.delete_many(&keys)?, 996);
    assert!(cache.get_many::<_, i32>(&keys)?.is_empty());
    cache.set_many::<&str, u8>([])?;
    assert_eq!(cache.delete_many::<&str>([])?, 0);
    Ok(())
}

fn fallible(cache: &Client) -> Result<()> {
    for result in [Err("no"), Ok(1)] {
        let some = cache.try_get_some(["some"], |_| result.map(|value| [("some", value)]))?;
        let results = [
            cache.try_get_or_set("set", || result)?,
            cache.try_get_or_add("add", || result)?,
            cache.lease_time(MINUTE).try_fetch("fetch", || result)?,
            some.map(|some| some["some"]),
        ];
        assert_eq!(results, [result; 4]);
        let stored = cache.get_many::<_, Vec<u8>>(["set", "add", "fetch", "some"])?.len();
        assert_eq!(stored, if result.is_ok() { 4 } else { 0 });
    }
    Ok(())
}

fn fetch(cache: &Client) -> Result<()> {
    let cache = &cache.lease_time(MINUTE).on_failure(|failure| {
        assert!(!matches!(failure, Error::Contended), "a lease was left behind")
    });
    assert_eq!(
        ["", "other"].map(|value| cache.fetch("empty", || value.to_owned()).unwrap()),
        [""; 2]
    );
    assert_eq!(text(cache, "empty")?.unwrap(), "");
    assert!(catch_unwind(|| cache.fetch::<u8>("panic", || panic!("on purpose"))).is_err());
    cache.set("junk", "no number")?;
    for key in ["panic", "junk", &"k".repeat(240)] {
        assert_eq!([1, 2].map(|value| cache.fetch(key, || value).unwrap()), [1, 1], "{key}");
    }
    assert_eq!(cache.fetch("race", || cache.set("race", 1).map(|()| 2).unwrap())?, 2);
    assert_eq!(cache.get("race")?, Some(1));
    let (splitting, large) = (cache.split_large_values(true), vec![7u8; 1_200_000]);
    assert!(splitting.fetch("large", || large.clone())? == large);
    assert!(splitting.fetch::<Vec<u8>>("large", || unreachable!())? == large);
    Ok(())
}

pub fn computed_once(connect: impl Fn() -> Client + Sync) {
    let (together, computations) = (Barrier::new(8), AtomicU32::new(0));
    let compute = || {
        std::thread::sleep(Duration::from_millis(30));
        computations.fetch_add(1, SeqCst) + 1
    };
    std::thread::scope(|scope| {
        for cache in [(); 8].map(|()| connect().lease_time(MINUTE)) {
            let together = &together;
            scope.spawn(move || {
                together.wait();
                assert_eq!(cache.fetch("wanted", compute).unwrap(), 1);
            });
        }
    });
    assert_eq!(computations.into_inner(), 1);
}

/// To the others, a holder that hangs is as good as dead. A lease of zero ends at its first renewal.
fn a_dead_holder_is_replaced(cache: &Client) {
    let patient = cache.lease_time(MINUTE).on_failure(|failure| panic!("{failure}"));
    let late = cache
        .lease_time(Duration::ZERO)
        .fetch("orphan", || patient.fetch("orphan", || 1).unwrap() + 1);
    assert_eq!((late.unwrap(), cache.get("orphan").unwrap()), (2, Some(1)));
}

/// For a backend that tells when an item ends. Nested calls stand for other callers.
pub fn stale_values(connect: impl Fn() -> Client) {
    let plain = connect().namespace("stale");
    let [first, second] = [(); 2].map(|()| {
        let cache = connect().namespace("stale").lease_time(MINUTE);
        cache.expiring(10 * MINUTE).serving_stale(5 * MINUTE)
    });
    let served = |key| second.fetch::<u8>(key, || unreachable!()).unwrap();
    // As if twelve minutes had passed.
    plain.expiring(3 * MINUTE).set_many([("k", 1), ("orphan", 1)]).unwrap();
    // More failures than it has seconds left.
    for _ in 0..200 {
        assert_eq!(first.try_fetch::<u8, _>("k", || Err(served("k"))).unwrap(), Err(1));
    }
    assert_eq!(first.fetch("k", || served("k") + 1).unwrap(), 2);
    assert_eq!(served("k"), 2);

    let hanging = first.lease_time(Duration::ZERO).fetch("orphan", || {
        let start = std::time::Instant::now();
        while second
            .fetch("orphan", || plain.get_item::<u8>("orphan").unwrap().unwrap().value + 1)
            .unwrap()
            != 2
        {
            assert!(start.elapsed() < MINUTE, "nobody took over");
            std::thread::sleep(Duration::from_millis(20));
        }
        3
    });
    assert_eq!((hanging.unwrap(), served("orphan")), (3, 2));
}

/// For a cache that cannot serve `key`.
pub fn every_read_misses(cache: &Client, key: &str) {
    let failures = Arc::new(AtomicU32::new(0));
    let counted = failures.clone();
    let cache = cache.on_failure(move |_| _ = counted.fetch_add(1, SeqCst));
    let reads: [&dyn Fn() -> Result<bool>; 8] = [
        &|| Ok(cache.get::<u8>(key)?.is_none()),
        &|| Ok(cache.get_item::<u8>(key)?.is_none()),
        &|| Ok(cache.get_and_touch::<u8>(key, MINUTE)?.is_none()),
        &|| Ok(cache.get_many::<_, u8>([key, "absent"])?.is_empty()),
        &|| Ok(cache.get_or_set(key, || 1)? == 1),
        &|| Ok(cache.get_or_add(key, || 2)? == 2),
        &|| Ok(cache.get_some([key], |_| [(key, 3)])?[key] == 3),
        &|| Ok(cache.fetch(key, || 4)? == 4),
    ];
    for (number, read) in reads.into_iter().enumerate() {
        assert!(read().unwrap() && failures.swap(0, SeqCst) > 0, "read {number}");
    }
}

fn helpers(cache: &Client) -> Result<()> {
    assert_eq!(
        (cache.get_or_set("set", || 1)?, cache.get_or_set::<u8>("set", || unreachable!())?),
        (1, 1)
    );
    assert_eq!((cache.add_or_get("add", 1)?, cache.add_or_get("add", 2)?), (1, 1));
    assert_eq!(cache.get_or_add("race", || cache.set("race", 1).map(|()| 2).unwrap())?, 1);
    cache.set("junk", "no number")?;
    assert_eq!((cache.get_or_add("junk", || 5)?, cache.get("junk")?), (5, Some(5)));
    let mut seen = Vec::new();
    let updated = cache.update("set", |old: Option<u8>| {
        seen.push(old.unwrap());
        if seen.len() == 1 {
            cache.set("set", 10).unwrap();
        }
        old.unwrap() + 1
    });
    assert_eq!((updated?, seen), (11, vec![1, 10]));
    let some = cache.get_some(["set", "new", "new"], |missing| {
        assert_eq!(missing, ["new"]);
        [("new", 3)]
    })?;
    assert_eq!((some, cache.get("new")?), (HashMap::from([("set", 11), ("new", 3)]), Some(3)));
    Ok(())
}

fn locks(cache: &Client) -> Result<()> {
    let first = cache.try_lock("job", MINUTE)?.unwrap();
    assert!(
        matches!(cache.lock("job", MINUTE, Duration::ZERO), Err(Error::Contended))
            && first.extend(MINUTE)?
    );
    // As if its time had run out.
    cache.touch("lock:job", Duration::ZERO)?;
    let second = cache.try_lock("job", MINUTE)?.unwrap();
    assert!(!first.extend(MINUTE)? && !first.unlock()? && cache.try_lock("job", MINUTE)?.is_none());
    assert!(second.unlock()?);
    assert!(
        catch_unwind(AssertUnwindSafe(
            || cache.with_lock("job", MINUTE, MINUTE, || panic!("on purpose"))
        ))
        .is_err()
    );
    assert_eq!(cache.with_lock("job", MINUTE, Duration::ZERO, || 7)?, 7);
    Ok(())
}

fn a_counter_starts_once_and_keeps_its_expiry(cache: &Client, other: &Client) -> Result<()> {
    let mut counts = std::thread::scope(|scope| {
        let count = |client: &Client| client.incr_or_add("raced", 1, 10).unwrap();
        let threads = [cache, other, cache, other].map(|client| scope.spawn(move || count(client)));
        threads.map(|thread| thread.join().unwrap())
    });
    counts.sort_unstable();
    assert_eq!(counts, [10, 11, 12, 13]);
    let window = cache.expiring(Duration::from_secs(1)).serving_stale(10 * MINUTE);
    window.incr_or_add("window", 1, 1)?;
    eventually(|| window.incr_or_add("window", 1, 0).unwrap() == 0);
    Ok(())
}

fn a_lock_lasts_its_time(cache: &Client, other: &Client) -> Result<()> {
    for (ttl, is_extended) in [(Duration::from_secs(1), false), (Duration::from_millis(990), true)]
    {
        let (name, start) = (is_extended.to_string(), Instant::now());
        let lock = cache.try_lock(&name, if is_extended { MINUTE } else { ttl })?.unwrap();
        assert!(!is_extended || lock.extend(ttl)?);
        eventually(|| other.try_lock(&name, MINUTE).unwrap().is_some());
        assert!(start.elapsed() >= ttl, "{:?} of {ttl:?}", start.elapsed());
    }
    Ok(())
}

fn a_lost_lock_is_told(cache: &Client, other: &Client) -> Result<()> {
    let mut theirs = None;
    let ended = cache.with_lock("job", MINUTE, MINUTE, || {
        // As if its time had run out.
        other.touch("lock:job", Duration::ZERO).unwrap();
        theirs = other.try_lock("job", MINUTE).unwrap();
    });
    assert!(matches!(ended, Err(Error::LockLost)));
    assert!(theirs.unwrap().unlock()?);

    let failures = Arc::new(AtomicU32::new(0));
    let counted = failures.clone();
    let cache = cache.on_failure(move |_| _ = counted.fetch_add(1, SeqCst));
    assert!(cache.try_lock("job", MINUTE)?.unwrap().unlock()?);
    let lock = cache.try_lock("job", MINUTE)?;
    other.delete("lock:job")?;
    drop(lock);
    assert_eq!(failures.load(SeqCst), 1);
    Ok(())
}

fn a_split_value_is_read_whole(cache: &Client, plain: &Client) -> Result<()> {
    let value = vec![7u8; 1_200_000];
    cache.split_large_values(true).set("a:big", &value)?;
    cache.namespace("b").split_large_values(true).set("big", &value)?;
    for (reader, key) in [(plain, "a:big"), (plain, "b:big"), (&plain.namespace("a"), "big")] {
        assert!(reader.get::<Vec<u8>>(key)?.unwrap() == value, "{key}");
        assert!(reader.fetch::<Vec<u8>>(key, Vec::new)? == value, "{key}");
    }
    // Other programs may use that flag for something else.
    plain.with_flags(0x4000_0000).set("time", "12:30")?;
    assert_eq!(text(plain, "time")?.unwrap(), "12:30");
    Ok(())
}

fn split_values(plain: &Client, as_stored: impl Fn(&str) -> Item) -> Result<()> {
    let (cache, value) = (
        plain.split_large_values(true),
        (0..2_500_000).map(|at| (at % 251) as u8).collect::<Vec<_>>(),
    );
    let part_keys = || -> Result<Vec<String>> {
        let head = as_stored("big");
        let id = std::str::from_utf8(&head.value).unwrap().strip_suffix(":3").unwrap();
        assert_eq!(head.flags, 0x4000_0005);
        Ok((0..3).map(|number| format!("{id}:{number}")).collect())
    };
    cache.with_flags(5).set("big", &value)?;
    let (item, first_parts) = (cache.get_item::<Vec<u8>>("big")?.unwrap(), part_keys()?);
    assert!(item.value == value && item.flags == 5);
    assert!(plain.get::<Vec<u8>>(&first_parts[1])?.unwrap() == value[1_000_000..2_000_000]);
    assert!(
        !cache.add("big", &value)? && matches!(cache.append("big", "x"), Err(Error::Invalid(_)))
    );
    assert_eq!(cache.with_flags(5).cas("big", &value, item.cas)?, Outcome::Stored);
    assert!(plain.get_many::<_, Vec<u8>>(first_parts)?.is_empty());
    let parts = part_keys()?;
    plain.delete(&parts[2])?;
    assert_eq!(cache.get::<Vec<u8>>("big")?, None);
    assert!(cache.delete("big")? && plain.get_many::<_, Vec<u8>>(parts)?.is_empty());
    for is_replaced in [true, false] {
        cache.with_flags(5).set_many([("big", &value[..]), ("small", b"1")])?;
        assert!(cache.get::<Vec<u8>>("big")?.unwrap() == value);
        let parts = part_keys()?;
        match is_replaced {
            true => cache.set_many([("big", 1)])?,
            false => assert_eq!(cache.delete_many(["big", "small"])?, 2),
        }
        assert!(plain.get_many::<_, Vec<u8>>(parts)?.is_empty());
    }
    Ok(())
}
