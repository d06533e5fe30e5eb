//! The promises of eviction, at full size.

use super::*;

fn reserving(megabytes: usize, reserves: &[(&str, ReserveSize)]) -> Store {
    let reserve = |&(prefix, size): &(&str, _)| Reserve { prefix: prefix.as_bytes().into(), size };
    store_with(megabytes * MIB, |settings| {
        settings.reserves = reserves.iter().map(reserve).collect()
    })
}

impl Store {
    fn fill_under(&mut self, prefix: &str, count: usize, len: usize) {
        for number in 0..count {
            self.try_set(format!("{prefix}{number}").as_bytes(), &pattern(number, len), 0).unwrap();
        }
    }

    fn count_under(&self, prefix: &str) -> usize {
        self.handles().filter(|&it| self.item(it).key().starts_with(prefix.as_bytes())).count()
    }

    fn has(&self, key: &[u8]) -> bool {
        self.peek(self.key(key)).is_some()
    }

    /// Reads a page cache-aside. Low numbers are the popular ones.
    fn read_a_page(&mut self, random: &mut fastrand::Rng, pages: usize, len: usize) {
        let number = (pages as f64 * random.f64().powi(4)) as usize;
        if self.hits(number..number + 1) == 0 {
            self.fill(number..number + 1, len, 0);
        }
    }
}

#[test]
fn a_page_for_a_new_size_comes_from_few_others() {
    let (mut store, mut random) = (store(16), fastrand::Rng::with_seed(1));
    for _ in 0..300_000 {
        let number = (1.0 + 3.0 * random.f64()).powi(10) as usize;
        if store.hits(number..number + 1) == 0 {
            store.fill(number..number + 1, 32 + number % 900, 0);
        }
    }
    let work = [1500, 1900, 3000, 9000].map(|len| {
        let before = store.work();
        store.try_set(&name(len << 20), &pattern(0, len), 0).unwrap();
        store.work() - before
    });
    assert!(work.iter().all(|&work| work < 4000), "{work:?}");
}

#[test]
fn an_item_that_nobody_reads_stays_until_a_quarter_of_the_limit_is_stored() {
    for (page_len, lock_len) in [(700, 10), (8000, 30), (100, 40_000)] {
        let (mut store, mut random) = (store(4), fastrand::Rng::with_seed(1));
        let (mut locks, mut checked) = (std::collections::VecDeque::new(), 0);
        for step in 0.. {
            store.read_a_page(&mut random, 16 * MIB / page_len, page_len);
            if step % (5 + lock_len / 20) == 0 {
                let key = format!("lock:{step}").into_bytes();
                store.try_set(&key, &pattern(0, lock_len), 0).unwrap();
                locks.push_back((key, store.stored_bytes()));
            }
            let is_due = |lock: &(_, u64)| store.stored_bytes() - lock.1 > (MIB - 50_000) as u64;
            while locks.front().is_some_and(is_due) {
                assert!(store.has(&locks.pop_front().unwrap().0), "after {checked} locks");
                checked += 1;
            }
            if store.stored_bytes() > 24 * MIB as u64 {
                break;
            }
        }
        assert!(checked > 50 && store.evictions() > 1000 && store.events.evicted_fresh == 0);
    }
}

#[test]
fn every_command_that_finds_an_item_uses_it_unless_it_asks_not_to() {
    fn write(store: &mut Store, mode: Mode, if_cas: Option<u64>, len: usize) {
        let write = Write { if_cas, ..Write::new(mode, 0, Deadline::NEVER) };
        store.write(store.key(b"k"), &pattern(0, len), &write).unwrap_err();
    }
    fn delete(store: &mut Store, delete: Delete) {
        _ = store.delete(store.key(b"k"), &delete);
    }
    let commands: [fn(&mut Store); 8] = [
        |store| _ = store.fetch(store.key(b"k"), &Fetch { unnoticed: true, ..Fetch::default() }),
        |store| _ = store.get(store.key(b"k"), Some(Deadline::NEVER)),
        |store| write(store, Mode::Add, None, 1),
        |store| write(store, Mode::Set, Some(999), 1),
        |store| write(store, Mode::Append, None, MIB - 60),
        |store| assert!(store.count(store.key(b"k"), &Count::default()).is_err()),
        |store| delete(store, Delete { if_cas: Some(999), ..Delete::default() }),
        |store| delete(store, Delete { invalidates: true, ..Delete::default() }),
    ];
    for (number, command) in commands.into_iter().enumerate() {
        let mut store = store(4);
        store.try_set(b"k", b"word", 0).unwrap();
        store.fill(0..20, 70_000, 0);
        command(&mut store);
        assert_eq!(store.is_fresh(b"k"), number > 0, "command {number}");
    }
}

#[test]
fn where_all_is_fresh_the_least_recently_used_go_and_are_counted() {
    let mut store = store(4);
    store.fill(0..10_000, 300, 0);
    for (second, first) in (0..10_000).step_by(1000).enumerate() {
        store.set_time(START.plus_ms(1000 * second as u64));
        assert_eq!(store.hits(first..first + 1000), 1000);
    }
    store.fill(10_000..12_500, 300, 0);
    assert!(store.evictions() > 500 && store.events.evicted_fresh == store.evictions());
    assert_eq!(store.hits(4000..12_500), 8500);
}

#[test]
fn a_few_old_large_items_go_before_any_of_many_fresh_small_ones() {
    let mut store = store(8);
    store.fill(0..6, 900_000, 0);
    store.fill(100..40_000, 16, 0);
    (0..3).for_each(|_| _ = store.hits(100..40_000));
    store.fill(50_000..51_500, 1000, 0);
    assert_eq!((store.hits(100..40_000), store.events.evicted_fresh), (39_900, 0));
}

#[test]
fn what_nobody_has_read_is_gone_after_two_turnovers_whatever_its_size() {
    for has_learnt in [false, true] {
        let mut store = store(8);
        for (numbers, len) in
            [(0..190_000, 16), (200_000..207_500, 3000)].into_iter().filter(|_| has_learnt)
        {
            store.fill(numbers.clone(), len, 0);
            store.hits(numbers);
        }
        store.fill_under("large:", 125, 200_000);
        store.fill(300_000..420_000, 100, 0);
        assert!(store.count_under("large:") < 4, "{}", store.count_under("large:"));
    }
}

#[test]
fn the_safe_time_follows_the_rate_of_writes() {
    let mut store = store(64);
    store.wait_ms(3_600_000);
    assert_eq!(store.fresh_secs(), 30 * 24 * 3600);
    for (first, per_second, secs) in [(0, 1000, 15..=17), (10_000, 100, 150..=170)] {
        for number in first..first + 6 * per_second {
            store.fill(number..number + 1, 1008, 0);
            store.wait_ms(1000 / per_second as u64);
        }
        assert!(secs.contains(&store.fresh_secs()), "{}", store.fresh_secs());
    }
}

#[test]
fn a_reserve_keeps_its_items_lends_the_rest_and_competes_beyond_its_size() {
    let quarter = ReserveSize::Share(0.25);
    let mut store = reserving(
        8,
        &[("s:", quarter), ("s:tmp:", ReserveSize::Bytes(64 * KIB)), ("idle:", quarter)],
    );
    store.fill_under("s:", 4000, 400);
    store.fill_under("s:tmp:", 3000, 400);
    store.fill(0..80_000, 300, 0);
    let evictions: Vec<_> = store.reserves().iter().map(|it| it.evictions as usize).collect();
    assert_eq!(evictions, [0, 3000 - store.count_under("s:tmp:"), 0]);
    assert!((63 * KIB..=64 * KIB).contains(&store.reserves()[1].used_bytes));
    assert!(store.count_under("s:") > 4000 && store.census.bytes > 7 * MIB);
    store.check_accounting();
}

#[test]
fn full_reserves_of_tiny_items_leave_room_for_others() {
    let mut store = reserving(4, &[("s", ReserveSize::Share(0.75))]);
    store.fill_under("s", 100_000, 0);
    store.fill(0..20_000, 300, 0);
    assert!(store.reserves()[0].used_bytes > 3 * MIB - 100 && store.hits(19_500..20_000) > 480);
}

#[test]
fn reserves_hold_through_a_lower_limit_and_a_restart_with_one() {
    let reserves = [("a:", ReserveSize::Share(0.25)), ("b:", ReserveSize::Bytes(5 * MIB))];
    let filled = |mut store: Store| {
        store.fill_under("b:", 9000, 500);
        store.fill_under("a:", 20_000, 500);
        store.fill(0..40_000, 300, 0);
        store.hits(0..40_000);
        store
    };
    let mut lowered = filled(reserving(32, &reserves));
    assert_eq!(lowered.least_memory_bytes(), 10 * MIB);
    lowered.set_memory_limit(10 * MIB).unwrap();
    let (mut restarted, mut file) = (reserving(10, &reserves), Vec::new());
    filled(store(32)).save(&mut file).unwrap();
    let loaded = restarted.load(&file[..]).unwrap();
    assert_eq!(
        (loaded.items as usize, loaded.items + loaded.left_out),
        (restarted.census.items, 69_000)
    );
    for mut store in [lowered, restarted] {
        store.check_accounting();
        assert!(
            store.count_under("b:") == 9000 && store.reserves()[0].used_bytes > 10 * MIB / 4 - 600
        );
    }
}

#[test]
fn without_eviction_a_smaller_store_still_loads_what_is_reserved() {
    let mut before = store(32);
    before.fill_under("s:", 2000, 500);
    before.fill(0..60_000, 300, 0);
    let mut after = store_with(4 * MIB, |settings| {
        settings.evicts = false;
        settings.reserves =
            vec![Reserve { prefix: b"s:"[..].into(), size: ReserveSize::Share(0.5) }];
    });
    after.load(&saved(before)[..]).unwrap();
    assert_eq!(after.try_set(b"more", &pattern(0, 100_000), 0), Err(Refusal::OutOfMemory));
    assert_eq!(after.count_under("s:"), 2000);
}

#[test]
fn a_store_too_small_for_all_that_is_fresh_loads_the_most_recently_used() {
    for (pause_ms, later_items) in [(1000, 0), (0, 1000)] {
        let (mut before, mut after) = (store(16), store(4));
        before.fill(0..40_000, 300, 0);
        (0..2).for_each(|_| _ = before.hits(0..40_000));
        before.wait_ms(pause_ms);
        before.fill_under("later:", later_items, 300);
        before.fill_under("lock:", 100, 10);
        after.load(&saved(before)[..]).unwrap();
        assert_eq!(after.count_under("lock:"), 100);
    }
}

#[test]
fn a_restart_keeps_what_is_fresh_apart_from_what_is_old() {
    let (mut before, mut after, mut file) = (store(4), store(4), Vec::new());
    before.fill(0..30_000, 300, 0);
    before.save(&mut file).unwrap();
    after.load(&file[..]).unwrap();
    after.fill(40_000..42_000, 300, 0);
    assert_eq!((after.hits(27_000..30_000), after.events.evicted_fresh), (3000, 0));
}

#[test]
fn one_step_after_each_set_keeps_room_ready() {
    for len in [100, 1000] {
        let mut store = store(16);
        store.fill(0..40 * MIB / (len + 40), len, 0);
        let evicts = |number: &usize| {
            let before = store.evictions();
            store.try_set(&name(*number), &pattern(0, len), 0).unwrap();
            let has_evicted = store.evictions() > before;
            store.maintain();
            has_evicted
        };
        let unprepared = (1 << 20..).take(10_000).filter(evicts).count();
        assert!(unprepared < 50, "{unprepared} sets of {len} bytes");
    }
}

#[test]
fn between_requests_room_is_made_so_that_a_set_evicts_nothing() {
    for len in [100, 2048] {
        let mut store = store(4);
        for number in 0..12 * MIB / (len + 40) {
            store.settle();
            let before = (store.evictions(), store.resident_page_bytes());
            store.try_set(&name(number), &pattern(0, len), 0).unwrap();
            let is_prepared = before == (store.evictions(), store.resident_page_bytes());
            assert!(is_prepared || number * len < 100_000, "set {number} of {len} bytes");
        }
        store.settle();
        assert!(store.evictions() > 1000 && store.next_maintenance_ms().is_none());
    }
}
