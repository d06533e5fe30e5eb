//! The promise of a reserve, and what it leaves to the others.

use super::*;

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
fn a_reserve_counts_the_memory_that_its_items_take() {
    fn join(store: &mut Store, key: &[u8]) {
        store.try_set(key, &pattern(0, 16_300), 0).unwrap();
        for mode in [Mode::Append, Mode::Prepend] {
            store.write(store.key(key), &[0; 100], &Write::new(mode, 0, Deadline::NEVER)).unwrap();
        }
    }
    fn shorten(store: &mut Store, key: &[u8]) {
        [1000, 520].into_iter().for_each(|len| _ = store.try_set(key, &pattern(0, len), 0));
    }
    for (count, write) in [(800, join as fn(&mut Store, &[u8])), (25_000, shorten)] {
        let mut store = reserving(12, &[("s:", ReserveSize::Share(0.75))]);
        (0..count).for_each(|number| write(&mut store, format!("s:{number}").as_bytes()));
        store.fill(0..20_000, 1000, 0);
        let percent = 100 * store.count_under("key:") * 1040 / (12 * MIB);
        assert!(percent >= 21, "the others have {percent}%");
        store.fill(30_000..30_005, 1_000_000, 0);
        store.check_accounting();
    }
}

#[test]
fn a_nearly_full_reserve_of_mixed_sizes_stays_whole_through_a_restart() {
    let reserves = [("s:", ReserveSize::Bytes(MIB))];
    for (megabytes, most_len) in [(48, 2000), (24, 2000), (4, 600), (4, 9000)] {
        let (mut before, mut random) = (reserving(48, &reserves), fastrand::Rng::with_seed(1));
        // The others' lengths earn slot sizes that the new store starts without.
        (0..15_000).for_each(|number| before.fill(number..number + 1, random.usize(..most_len), 0));
        let mut count = 0;
        while before.reserves()[0].used_bytes < MIB - 10_000 {
            let value = pattern(0, random.usize(..most_len));
            before.try_set(format!("s:{count}").as_bytes(), &value, 0).unwrap();
            count += 1;
        }
        let mut after = reserving(megabytes, &reserves);
        after.load(&saved(before)[..]).unwrap();
        after.fill(100_000..100_000 + 20 * megabytes, 100_000, 0);
        assert_eq!(after.count_under("s:"), count);
    }
}

#[test]
fn huge_reserved_values_add_little_to_the_cost_of_other_sets() {
    let mut store = reserving(256, &[("s:", ReserveSize::Share(0.75))]);
    store.settings.item_limit_bytes = 128 * MIB;
    let value = vec![0; 63 * MIB];
    ["s:1", "s:2", "s:3"].iter().for_each(|key| _ = store.try_set(key.as_bytes(), &value, 0));
    let work_of = |store: &mut Store| {
        store.fill(0..80_000, 1000, 0);
        let before = store.work();
        store.fill(100_000..130_000, 1000, 0);
        store.work() - before
    };
    let (beside, alone) = (work_of(&mut store), work_of(&mut super::store(64)));
    assert!(beside < alone * 5 / 4 && store.count_under("s:") == 3, "{beside}, and {alone} alone");
}
