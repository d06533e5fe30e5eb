//! What ages an item, and what does not.

use std::ops::Range;

use super::*;
use crate::common::probe::{SCALE, Scale};

/// Writes that leave the cache as large as it was.
#[derive(Clone, Copy, Debug)]
enum Churn {
    /// So many keys with values of about this length, each in turn.
    Rewrites(usize, usize),
    /// So many values are set, and then all of them are deleted.
    Deletes(usize, usize),
    /// So many values are set within their TTL.
    Expires(usize, usize),
}

impl Store {
    fn churn(&mut self, churn: Churn, steps: Range<usize>) {
        let key = |number| format!("churn:{number}").into_bytes();
        for step in steps {
            match churn {
                Churn::Rewrites(keys, len) => {
                    self.try_set(&key(step % keys), &vec![0; len + step % 7 * len / 50], 0)
                        .unwrap();
                }
                Churn::Deletes(keys, len) => {
                    self.try_set(&key(step % keys), &vec![0; len], 0).unwrap();
                    for number in (0..keys).filter(|_| (step + 1) % keys == 0) {
                        _ = self.delete(self.key(&key(number)), &Delete::default());
                    }
                }
                Churn::Expires(keys, len) => {
                    self.try_set(&key(step), &vec![0; len], 1).unwrap();
                    self.wait_ms(((step + 1) * 1000 / keys - step * 1000 / keys) as u64);
                }
            }
            self.maintain();
        }
    }

    fn count_of(&self, numbers: Range<usize>) -> usize {
        numbers.filter(|&number| self.has(&name(number))).count()
    }
}

#[test]
fn writes_that_take_no_room_cost_no_other_item_its_read() {
    for churn in [
        Churn::Rewrites(12, 4000),
        Churn::Rewrites(300, 4000),
        Churn::Deletes(1, 4000),
        Churn::Deletes(200, 4000),
        Churn::Expires(100, 4000),
    ] {
        let (mut store, later, mut misses) = (store(4), 1200, 0);
        for number in 0..16_000 {
            store.fill(number..number + 1, 1000, 0);
            store.churn(churn, number..number + 1);
            if let Some(earlier) = number.checked_sub(later) {
                misses += 1 - store.hits(earlier..earlier + 1);
            }
        }
        assert!(misses < 40, "{misses} misses beside {churn:?}");
    }
}

#[test]
fn a_lock_outlasts_dead_items_however_much_is_rewritten() {
    for (before, after) in [(15.9, 0.3), (3.0, 20.0), (0.0, 1.0)] {
        let mut store = store(4);
        let rewrite = |store: &mut Store, turnovers: f64| {
            store.churn(Churn::Rewrites(1, 64 * KIB), 0..(turnovers * 60.0) as usize)
        };
        store.fill(0..3700, 1000, 0);
        store.hits(0..3700);
        rewrite(&mut store, before);
        store.wait_ms(2000);
        store.fill(10_000..10_200, 10, 0);
        rewrite(&mut store, after);
        store.fill(20_000..20_500, 1000, 0);
        assert_eq!((store.count_of(10_000..10_200), store.count_of(20_000..20_500)), (200, 500));
    }
}

#[test]
fn a_cache_that_has_lived_on_expiry_and_then_grows_drops_its_dead_items_first() {
    // In items of 1 KB, of which 3,750 fit. The growth takes about half of the dead items.
    for (dead, brief, growth) in [(2800, 300, 1700), (1500, 1700, 900), (1200, 300, 2500)] {
        let (mut store, popular) = (store(4), 100_000..100_400);
        store.fill(0..dead, 1000, 0);
        store.fill(popular.clone(), 1000, 0);
        for first in (0..20_000).step_by(500) {
            store.churn(Churn::Expires(brief, 1000), first..first + 500);
            store.hits(popular.clone());
        }
        assert_eq!(store.evictions(), 0);
        store.fill(200_000..200_000 + growth, 1000, 0);
        let others = store.evictions() as usize - (dead - store.count_of(0..dead));
        assert!(store.evictions() > 400 && others < 10, "{others} of {}", store.evictions());
        assert_eq!(store.events.evicted_fresh, 0);
    }
}

#[test]
fn a_cache_that_was_emptied_ages_its_next_items() {
    let mut store = store(4);
    store.fill(0..4000, 1000, 1);
    store.wait_ms(2000);
    store.settle();
    store.fill(10_000..15_000, 1000, 0);
    assert_eq!((store.events.evicted_fresh, store.count_of(14_000..15_000)), (0, 1000));
}

#[test]
fn no_age_comes_round_as_fresh() {
    SCALE.set(Scale { unused_epoch_bits: 4, ..Scale::FULL });
    let without_eviction = store_with(4 * MIB, |settings| settings.evicts = false);
    let with_reserve = reserving(4, &[("idle", ReserveSize::Share(0.25))]);
    let mut lowered = reserving(64, &[("idle", ReserveSize::Share(0.25))]);
    lowered.fill(0..50_000, 1000, 0);
    lowered.set_memory_limit(4 * MIB).unwrap();
    for mut store in [without_eviction, with_reserve, lowered] {
        store.fill_under("idle", 100, 10);
        let mut fresh = 100;
        for step in 0..4000 {
            // Each batch is beyond what a deletion can make up for.
            store.churn(Churn::Deletes(100, 30_000), step..step + 1);
            let is_fresh = |number: &usize| store.is_fresh(format!("idle{number}").as_bytes());
            let before = std::mem::replace(&mut fresh, (0..100).filter(is_fresh).count());
            assert!(fresh <= before, "step {step}");
        }
        assert!(
            fresh == 0
                && store.stored_bytes() > 40 * MIB as u64
                && store.count_under("idle") == 100
        );
    }
}

#[test]
fn the_safe_time_follows_the_rate_of_growth() {
    let mut store = store(64);
    store.wait_ms(3_600_000);
    assert_eq!(store.fresh_secs(), 30 * 24 * 3600);
    for (first, per_second, secs) in [(0, 1000, 15..=17), (10_000, 100, 150..=170)] {
        for number in first..first + 6 * per_second {
            store.fill(number..number + 1, 1008, 0);
            store.churn(Churn::Rewrites(1, 4000), 0..1);
            store.wait_ms(1000 / per_second as u64);
        }
        assert!(secs.contains(&store.fresh_secs()), "{}", store.fresh_secs());
    }
}

#[test]
fn beside_a_full_reserve_items_are_fresh_for_a_quarter_of_the_rest() {
    for (share, reserved_len) in [(0.65, 1000), (0.75, 1000), (0.75, 10), (0.75, 100_000)] {
        let mut store = reserving(16, &[("s:", ReserveSize::Share(share))]);
        store.fill_under("s:", 16 * MIB / (reserved_len + 30), reserved_len);
        let promised = ((1.0 - share) * (16 * MIB / 4 / 1050) as f64) as usize;
        for number in 0..20_000 {
            store.fill(number..number + 1, 1010, 0);
            store.wait_ms(10);
            assert!(store.has(&name(number.saturating_sub(promised))), "{share}: {number}");
        }
        assert_eq!(store.events.evicted_fresh, 0);
        assert!(store.fresh_secs().abs_diff(promised as u64 / 100) <= 1, "{}", store.fresh_secs());
    }
}
