//! The promises of eviction, at full size.

use super::*;

impl Store {
    /// Reads a page cache-aside. Low numbers are the popular ones.
    fn read_a_page(&mut self, random: &mut fastrand::Rng, pages: usize, len: usize) {
        let number = (pages as f64 * random.f64().powi(4)) as usize;
        if self.hits(number..number + 1) == 0 {
            self.fill(number..number + 1, len, 0);
        }
    }
}

#[test]
fn a_page_for_a_new_size_is_freed_over_several_turns() {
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
    assert!(work.iter().all(|&work| work < 1600), "{work:?}");
    store.check_accounting();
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

#[test]
fn among_tiny_items_a_large_value_takes_the_room_of_another() {
    for (len, small_between, reads) in [(250_000, 20_000, 0), (50_000, 1000, 0), (100_000, 8000, 1)]
    {
        let (mut store, mut costs) = (store(8), Vec::new());
        let rounds = 3 * 8 * MIB / (len + 50 * small_between);
        for round in 0..rounds {
            let numbers = round * small_between..(round + 1) * small_between;
            store.fill(numbers.clone(), 10, 0);
            (0..reads).for_each(|_| _ = store.hits(numbers.clone()));
            let before = store.evictions();
            store.try_set(format!("large:{round}").as_bytes(), &vec![0; len], 0).unwrap();
            store.settle();
            costs.push((store.evictions() - before) as usize);
        }
        let later = &costs[rounds / 2..];
        let mean = later.iter().sum::<usize>() / later.len();
        assert!(mean < len / 50 / 5, "{mean} evictions for {len} bytes: {later:?}");
    }
}
