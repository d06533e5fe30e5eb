use std::io::{self, Read};

use super::items::{Downtime, Dropped};
use super::{LoadError, Loaded};
use crate::common::operation::Mode;
use crate::common::time::Now;
use crate::limits::{KIB, MIB};
use crate::store::{Settings, Store, Write};

const START: Now = Now { uptime_ms: 0, unix_ms: 1_800_000_000_000 };

fn store(megabytes: usize) -> Store {
    Store::new(Settings { seed: Some(1), ..Settings::with_memory(megabytes * MIB) }, START).unwrap()
}

fn set(store: &mut Store, key: &[u8], value: &[u8], (flags, exptime): (u32, i64)) {
    let write = Write::new(Mode::Set, flags, START.deadline(exptime));
    store.write(store.key(key), value, &write).unwrap();
}

fn saved(store: Store) -> Vec<u8> {
    let mut file = Vec::new();
    store.save(&mut file).unwrap();
    file
}

/// Gives its bytes in pieces of any size, as a network file system may.
struct Trickle<'a>(&'a [u8], fastrand::Rng);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let most = 1 << self.1.usize(..19);
        (&mut self.0).take(most).read(buffer)
    }
}

#[test]
fn items_of_every_size_cross_the_buffers_unchanged() {
    let (mut before, mut random) = (store(64), fastrand::Rng::with_seed(1));
    let mut noise = vec![0; 900 * KIB];
    random.fill(&mut noise);
    let keys: Vec<_> = (0..8000).map(|n| format!("{n:0width$}", width = n % 251)).collect();
    for (number, key) in keys.iter().enumerate() {
        let len = random.usize(..if number % 400 == 0 { noise.len() } else { 1 << (number % 13) });
        let attributes = (random.u32(..3), random.i64(0..3) * 1000);
        set(&mut before, key.as_bytes(), &noise[noise.len() - len..], attributes);
        let read = &keys[random.usize(..=number)];
        before.get(before.key(read.as_bytes()), None).unwrap();
    }
    let describe = |store: &Store, key: &String| {
        let item = store.peek(store.key(key.as_bytes())).unwrap();
        (store.record_of(&item).encode(), item.value().to_vec())
    };
    let expected: Vec<_> = keys.iter().map(|key| describe(&before, key)).collect();
    let mut after = store(64);
    let loaded = after.load(Trickle(&saved(before), random)).unwrap();
    assert_eq!(loaded, Loaded { items: 8000, ..Loaded::default() });
    for (key, expected) in keys.iter().zip(expected) {
        assert!(describe(&after, key) == expected, "{key}");
    }
    after.check_accounting();
}

#[test]
fn a_store_a_twentieth_the_size_still_gets_the_items_in_use() {
    let mut large = store(64);
    let key = |number: usize| format!("key:{number}").into_bytes();
    (0..40_000).for_each(|number| set(&mut large, &key(number), &[7; 1000], (0, 0)));
    let in_use = || (0..40_000).step_by(199).map(key);
    for key in in_use().cycle().take(1000) {
        large.get(large.key(&key), None).unwrap();
    }
    let mut small = store(2);
    assert!(small.load(&saved(large)[..]).unwrap().items < 2000);
    assert_eq!(in_use().filter(|key| small.peek(small.key(key)).is_none()).count(), 0);
}

#[test]
fn in_a_full_store_a_restored_item_displaces_only_old_ones_and_only_if_it_is_fresh() {
    let (mut giver, mut taker) = (store(16), store(4));
    let key = |prefix: &str, number: usize| format!("{prefix}:{number:05}").into_bytes();
    (0..14_000).for_each(|number| set(&mut giver, &key("given", number), &[7; 1000], (0, 0)));
    (0..8000).for_each(|number| set(&mut taker, &key("taken", number), &[7; 1000], (0, 0)));
    let mut restore = |number: usize| {
        let name = key("given", number);
        let record = giver.record_of(&giver.peek(giver.key(&name)).unwrap());
        taker.restore(taker.key(&name), &[7; 1000], &record, Downtime(Some(0)), 0)
    };
    assert!((0..1000).filter(|&number| restore(number).is_ok()).count() < 100);
    assert!((12_000..14_000).all(|number| restore(number).is_ok()));
    assert_eq!(restore(13_000), Err(Dropped::LeftOut));
    assert!((10_000..12_000).any(|number| restore(number).is_err()));
    assert!((7100..8000).all(|number| taker.is_fresh(&key("taken", number))));
    taker.check_accounting();
}

#[test]
fn an_empty_store_loads_unless_bytes_follow_its_checksum() {
    let mut file = saved(store(1));
    assert_eq!(store(1).load(&file[..]).unwrap(), Loaded::default());
    file.push(0);
    assert!(matches!(store(1).load(&file[..]), Err(LoadError::Damaged(_))));
}
