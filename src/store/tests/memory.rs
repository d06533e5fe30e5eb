//! How much fits, and how far memory reaches.

use super::*;

const GIB: usize = 1024 * MIB;

#[test]
fn memory_that_was_faulted_in_is_used_and_given_back_as_the_index_grows() {
    let mut store = store_with(4 * MIB, |settings| settings.fault_in_bytes = usize::MAX);
    store.fault_in(&mut || {});
    let at_first = store.resident_page_bytes();
    assert!(at_first > 3800 * KIB);
    store.fill(0..30_000, 8, 0);
    assert!(store.resident_page_bytes() < at_first - 200 * KIB);
    assert_eq!(store.hits(0..30_000), 30_000);
    store.check_accounting();
}

#[test]
fn an_item_with_a_ttl_takes_at_most_36_bytes_beside_its_key_and_value() {
    for (megabytes, len) in [(8, 32), (8, 77)] {
        let mut store = store(megabytes);
        store.fill(0..2 * megabytes * MIB / (len + 56), len, 3600);
        store.check_accounting();
        let each = megabytes * MIB / store.census.items;
        assert!(each <= 20 + len + 36 + 3 * (len % 4), "{each} bytes for values of {len}");
    }
}

#[test]
fn the_far_end_of_a_large_store_works_like_the_start() {
    let mut store = store(512 * 1024);
    store.memory.skip_pages(store.allowed_pages() - 200);
    assert!(store.resident_page_bytes() > 509 * GIB);
    for (first, len) in [(0, 1), (5000, 1000), (6000, 70_000)] {
        store.fill(first..first + 40, len, 0);
        store.fill(first + 40..first + 50, len, 5);
    }
    store.fill(1000..4000, 100, 0);
    for number in (1000..4000).filter(|number| number % 10 != 0) {
        store.delete(store.key(&name(number)), &Delete::default()).unwrap();
    }
    store.wait_ms(5100);
    store.check_accounting();
    assert_eq!(store.census.items, 3 * 40 + 300);
    for (number, len) in [(7, 1), (1010, 100), (5007, 1000), (6007, 70_000)] {
        assert!(store.read(&name(number)) == Some(pattern(number, len)));
    }
    store.fill(10_000..10_400, 30_000, 0);
    assert!(store.evictions() > 0 && store.events.slots_moved > 0);
    store.check_accounting();
}

#[test]
fn the_limit_can_be_raised_as_far_as_handles_reach() {
    for (start, reach) in [(MIB, 128 * GIB), (200 * GIB, 256 * GIB)] {
        let mut store = store_with(start, |_| {});
        store.fill(0..100, 10, 60);
        assert!(store.set_memory_limit(reach + MIB).is_err());
        assert_eq!(store.settings.memory_bytes, start);
        store.set_memory_limit(reach).unwrap();
        store.fill(100..10_000, 300, 60);
        assert_eq!(store.hits(0..10_000), 10_000);
        store.check_accounting();
    }
}

#[test]
fn a_full_store_without_eviction_takes_any_touch_cas_or_rewrite_of_the_same_size() {
    let mut store = store_with(MIB, |settings| settings.evicts = false);
    let len = |number| 10 + number % 90;
    let set = |store: &mut Store, number| store.try_set(&name(number), &pattern(0, len(number)), 0);
    let stored: Vec<usize> =
        (0..15_000).filter(|&number| set(&mut store, number).is_ok()).collect();
    assert!(stored.len() < 12_000);
    let deadline = store.now.deadline(5);
    for &number in &stored {
        set(&mut store, number).unwrap();
        let delete = Delete { invalidates: true, new_cas: Some(u64::MAX), ..Delete::default() };
        store.delete(store.key(&name(number)), &delete).unwrap();
        let handle = store.get(store.key(&name(number)), Some(deadline)).unwrap();
        assert_eq!(store.item(handle).cas(), u64::MAX);
    }
    store.wait_ms(5100);
    store.settle();
    assert_eq!(store.census.items, 0);
}

#[test]
fn strips_that_were_filed_before_a_flush_harm_nothing_that_takes_their_place() {
    let mut store = store(4);
    store.fill(0..20_000, 50, 5);
    store.flush(Deadline::PAST);
    store.fill(0..10, 60_000, 0);
    store.fill(10..1000, 333, 9);
    store.wait_ms(5100);
    store.check_accounting();
    assert!((0..10).all(|number| store.read(&name(number)) == Some(pattern(number, 60_000))));
    assert_eq!(store.hits(10..1000), 990);
    store.wait_ms(4000);
    store.settle();
    assert_eq!(store.census.items, 10);
}
