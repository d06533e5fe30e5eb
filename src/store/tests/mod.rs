mod ages;
mod eviction;
mod memory;
mod reserves;
mod transfers;

use std::collections::HashMap;

use super::memory::sizes::{PAGE_BYTES, SlotSize};
use super::snapshot::Loaded;
use super::*;
use crate::common::operation::{Mode, Refusal};
use crate::common::time::TICK_MS;
use crate::limits::{KIB, MAINTENANCE_WORK, MIB};

const START: Now = Now { uptime_ms: 0, unix_ms: 1_800_000_000_000 };

fn store_with(memory_bytes: usize, change: impl FnOnce(&mut Settings)) -> Store {
    let mut settings = Settings { seed: Some(1), ..Settings::with_memory(memory_bytes) };
    change(&mut settings);
    Store::new(settings, START).unwrap()
}

fn store(megabytes: usize) -> Store {
    store_with(megabytes * MIB, |_| {})
}

fn reserving(megabytes: usize, reserves: &[(&str, ReserveSize)]) -> Store {
    let reserve = |&(prefix, size): &(&str, _)| Reserve { prefix: prefix.as_bytes().into(), size };
    store_with(megabytes * MIB, |settings| {
        settings.reserves = reserves.iter().map(reserve).collect()
    })
}

fn name(number: usize) -> Vec<u8> {
    format!("key:{number:016}").into_bytes()
}

fn pattern(salt: usize, len: usize) -> Vec<u8> {
    (0..len).map(|at| (salt + at + at / 251) as u8).collect()
}

impl Store {
    fn try_set(&mut self, key: &[u8], value: &[u8], exptime: i64) -> Result<Handle, Refusal> {
        self.write(self.key(key), value, &Write::new(Mode::Set, 0, self.now.deadline(exptime)))
    }

    fn fill(&mut self, numbers: std::ops::Range<usize>, len: usize, exptime: i64) {
        for number in numbers {
            self.try_set(&name(number), &pattern(number, len), exptime).unwrap();
            self.maintain();
        }
    }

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

    fn read(&mut self, key: &[u8]) -> Option<Vec<u8>> {
        self.get(self.key(key), None).map(|handle| self.item(handle).value().to_vec())
    }

    fn hits(&mut self, numbers: std::ops::Range<usize>) -> usize {
        numbers.filter(|&number| self.get(self.key(&name(number)), None).is_some()).count()
    }

    fn wait_ms(&mut self, ms: u64) {
        self.set_time(self.now.plus_ms(ms));
    }

    fn settle(&mut self) {
        while self.next_maintenance_ms().is_some_and(|at| at <= self.now.uptime_ms) {
            self.maintain();
        }
    }

    fn evictions(&self) -> u64 {
        self.events.total(|class| class.evicted)
    }

    pub fn is_fresh(&self, key: &[u8]) -> bool {
        self.peek(self.key(key)).is_some_and(|item| self.evictor.is_fresh(&item))
    }

    /// Whether there are pages enough for items with these lengths of key and value. Each slot size
    /// takes pages of its own, and two more allow for a change of plan.
    pub fn could_hold(&self, items: impl Iterator<Item = (usize, usize)>) -> bool {
        let mut slots = [0usize; super::memory::sizes::SLOT_SIZES];
        for layout in items.map(|(key_len, value_len)| self.memory.layout(key_len, value_len, 1)) {
            for (size, count) in super::room::slots_for(layout.slot_size, layout.chained_bytes) {
                slots[size.index()] += count;
            }
        }
        let pages =
            |(size, count): (_, &usize)| count.div_ceil(SlotSize::at(size).slots_per_page());
        slots.iter().enumerate().map(pages).sum::<usize>() + 2 <= self.allowed_pages()
    }

    /// The most that the cache can have grown since the item's last use.
    pub fn age_bytes(&self, item: &Item) -> u64 {
        let epochs = self.evictor.ages.since(item.epoch()) + 1;
        (epochs * self.settings.memory_bytes / 64) as u64
    }

    fn handles(&self) -> impl Iterator<Item = Handle> {
        let pages = self.memory.item_sizes_in_use().flat_map(|size| self.memory.pages_in(size));
        pages.flat_map(|&page| self.memory.taken_in(page))
    }

    /// Recounts everything from the pages, and compares it with the running totals.
    pub fn recount(&self) {
        let (mut census, mut reserves) = (Census::new(), self.evictor.reserves.clone());
        let mut chunk_bytes = self.memory.recount_in_flight();
        assert_eq!(chunk_bytes, self.in_flight_bytes());
        reserves.clear_use();
        for handle in self.handles() {
            let item = self.item(handle);
            assert_eq!(self.locate(self.key(item.key())), Some(handle), "a key is there twice");
            assert!(self.wheel.deadline_of(self.memory.strip_of(handle)) <= item.deadline());
            census.add(&item.layout());
            let mut footprint = reserves.footprint(&item.layout());
            if item.has(Mark::Chained) {
                let chain = self.memory.chain_of(handle);
                let chunks = || self.memory.chunks_from(chain.first);
                assert_eq!(chunks().last(), Some(chain.last));
                let bytes: usize =
                    chunks().map(|chunk| self.memory.slot_size_of(chunk).bytes()).sum();
                assert!(bytes <= chain.len + chain.len / 3 + 6 * KIB, "{bytes} hold {}", chain.len);
                (chunk_bytes, footprint) = (chunk_bytes + bytes, footprint + bytes);
            }
            reserves.id_of(item.key()).inspect(|&id| reserves.book(id, footprint, 0));
        }
        assert!(census == self.census && reserves == self.evictor.reserves);
        let slots: usize =
            self.memory.item_sizes_in_use().map(|size| self.memory.taken_slots(size)).sum();
        assert_eq!((slots, self.index.len()), (census.items, census.items));
        let taken = SlotSize::CHUNKS.map(|size| self.memory.taken_slots(size) * size.bytes());
        assert_eq!(chunk_bytes, taken.iter().sum::<usize>());
        if self.next_maintenance_ms().is_none_or(|at| at > self.now.uptime_ms + TICK_MS) {
            let is_live = |handle| !self.item(handle).deadline().has_passed(self.now);
            assert!(self.handles().all(is_live), "the wheel has missed an item");
            let used = self.resident_page_bytes() + self.index.bytes() + self.evictor.bytes();
            let allowed = self.usable_bytes();
            assert!(used <= allowed || !self.settings.evicts, "{used} bytes");
        }
    }

    pub fn check_accounting(&mut self) {
        self.settle();
        self.recount();
    }
}

#[test]
fn keys_with_the_same_hash_keep_their_own_values() {
    let mut store = store(1);
    let mut seen = HashMap::new();
    let (a, b) = (0..)
        .map(name)
        .find_map(|key| seen.insert(store.key(&key).hash(), key.clone()).map(|twin| (twin, key)))
        .unwrap();
    store.try_set(&a, b"first", 0).unwrap();
    assert_eq!(store.read(&b), None);
    store.try_set(&b, b"second", 0).unwrap();
    assert_eq!(
        (store.read(&a).unwrap(), store.read(&b).unwrap()),
        (b"first".into(), b"second".into())
    );
    store.delete(store.key(&a), &Delete::default()).unwrap();
    assert_eq!((store.read(&a), store.read(&b).unwrap()), (None, b"second".into()));
}

#[test]
fn values_at_every_edge_of_a_layout_come_back_whole() {
    let mut store = store(4);
    for edge in [0, 2048, 4096, 8192, 10_240, 32_768, 40_960, 65_536] {
        for len in edge - edge.min(130)..edge + 20 {
            store.try_set(b"k", &pattern(len, len), 0).unwrap();
            assert!(store.read(b"k").unwrap() == pattern(len, len), "{len} bytes");
        }
    }
    store.check_accounting();
}

#[test]
fn the_wheel_frees_unread_items_on_time_at_every_level() {
    for secs in [2, 3, 200, 10_000, 600_000, 40_000_000, 2_500_000_000] {
        let mut store = store(1);
        store.wait_ms(777);
        store.try_set(b"k", b"v", store.now.unix_secs() as i64 + secs).unwrap();
        while let Some(at) = store.next_maintenance_ms() {
            store.wait_ms(at.saturating_sub(store.now.uptime_ms));
            store.maintain();
        }
        assert_eq!(store.census.items, 0);
        assert!((1..=TICK_MS).contains(&(secs as u64 * 1000 - store.now.uptime_ms)), "{secs} s");
    }
}

#[test]
fn mass_expiry_a_flush_and_a_lower_limit_all_work_in_small_steps() {
    let causes: [fn(&mut Store); 3] = [
        |store| store.wait_ms(60_100),
        |store| store.flush(Deadline::PAST),
        |store| store.set_memory_limit(2 * MIB).unwrap(),
    ];
    for cause in causes {
        let mut store = store(32);
        store.fill(0..100_000, 32, 60);
        cause(&mut store);
        while store.next_maintenance_ms().is_some_and(|at| at <= store.now.uptime_ms) {
            let before = store.work;
            store.maintain();
            assert!(store.work - before < 3 * MAINTENANCE_WORK);
        }
        assert!(store.census.items < 25_000);
        store.check_accounting();
    }
}

#[test]
fn expired_items_go_before_live_ones() {
    let mut store = store(4);
    for number in 0..16_000 {
        store.fill(number..number + 1, 150, number as i64 % 2);
    }
    store.wait_ms(2000);
    for number in 16_000..18_000 {
        store.try_set(&name(number), &pattern(0, 700), 0).unwrap();
    }
    assert_eq!((store.evictions(), store.hits(0..18_000)), (0, 10_000));
}

#[test]
fn a_burst_of_misses_or_of_hits_earns_no_more_than_two_reads() {
    let mut store = store(1);
    (0..20).for_each(|_| assert_eq!(store.read(b"k"), None));
    store.try_set(b"k", b"v", 0).unwrap();
    (0..20).for_each(|_| assert!(store.read(b"k").is_some()));
    assert_eq!(store.peek(store.key(b"k")).unwrap().reads(), 2);
}

#[test]
fn a_scan_does_not_push_out_popular_items() {
    let mut store = store(4);
    store.fill(0..3000, 300, 0);
    (0..3).for_each(|_| assert_eq!(store.hits(0..3000), 3000));
    store.fill(10_000..60_000, 300, 0);
    assert!(store.hits(0..3000) > 2900);
}

#[test]
fn items_written_now_and_read_later_outlast_formerly_popular_ones() {
    let mut store = store(4);
    store.fill(0..11_000, 300, 0);
    (0..8).for_each(|_| _ = store.hits(0..11_000));
    let mut hits = 0;
    for number in 100_000..130_000 {
        store.fill(number..number + 1, 300, 0);
        hits += store.hits(number - 4000..number - 3999);
    }
    assert!(hits > 25_500, "{hits} of 26,000");
}

#[test]
fn after_a_shift_of_sizes_the_new_ones_get_the_memory_and_the_index_shrinks() {
    let mut store = store(8);
    store.fill(0..150_000, 8, 0);
    let index_bytes = store.index_bytes();
    store.fill(200_000..200_160, 100_000, 0);
    assert!(store.hits(200_000..200_160) >= 70);
    assert!(store.index_bytes() < index_bytes / 4);
    store.fill(300_000..500_000, 8, 0);
    assert!(store.hits(300_000..500_000) > 85_000);
    store.check_accounting();
}

#[test]
fn without_eviction_a_restart_at_the_same_size_loses_nothing() {
    let new_store = |seed| {
        store_with(8 * MIB, |settings| (settings.evicts, settings.seed) = (false, Some(seed)))
    };
    let mut full = new_store(1);
    let stored =
        (0..).take_while(|&number| full.try_set(&name(number), b"0123456789", 0).is_ok()).count();
    let file = saved(full);
    (2..6)
        .for_each(|seed| assert_eq!(new_store(seed).load(&file[..]).unwrap().items, stored as u64));
}

#[test]
fn without_eviction_a_full_store_refuses_and_keeps_what_it_has() {
    let mut store = store_with(2 * MIB, |settings| settings.evicts = false);
    let stored = (0..)
        .take_while(|&number| store.try_set(&name(number), &pattern(0, 8192), 0).is_ok())
        .count();
    let append = Write::new(Mode::Append, 0, Deadline::NEVER);
    assert_eq!(
        store.write(store.key(&name(0)), &pattern(0, 100_000), &append),
        Err(Refusal::NotStored)
    );
    assert!(stored > 200);
    assert_eq!((store.hits(0..stored), store.read(&name(0))), (stored, Some(pattern(0, 8192))));
}

#[test]
fn every_eviction_is_logged_or_counted_while_someone_watches() {
    let mut store = store(1);
    store.log_evictions(true);
    store.fill(0..5000, 300, 0);
    let mut keys = Vec::new();
    let left_out = store.take_evictions(|evicted| keys.push(evicted.key.clone()));
    assert_eq!((keys.len(), left_out), (1024, store.evictions() - 1024));
    assert!(keys.iter().all(|key| store.read(key).is_none()));
    store.log_evictions(false);
    store.fill(5000..6000, 300, 0);
    assert_eq!(store.take_evictions(|_| panic!("nobody watches")), 0);
}

fn saved(store: Store) -> Vec<u8> {
    let mut file = Vec::new();
    store.save(&mut file).unwrap();
    file
}

const FIXTURE: &[u8] = include_bytes!("../../../tests/fixtures/snapshot-v1");

#[test]
fn a_version_1_snapshot_opens_whole_and_time_spent_down_counts() {
    let mut store = store(1);
    store.set_time(Now { uptime_ms: 5, unix_ms: START.unix_ms + 30_000 });
    assert_eq!(store.load(FIXTURE).unwrap(), Loaded { items: 2, expired: 1, ..Loaded::default() });
    let describe = |item: Item| {
        let marks = [Mark::Fetched, Mark::Stale, Mark::Won].map(|mark| item.has(mark));
        (
            item.value().to_vec(),
            item.flags(),
            item.cas(),
            item.deadline().remaining_secs(store.now),
            item.idle_secs(store.now),
            marks,
        )
    };
    let item = |key: &[u8]| store.peek(store.key(key)).map(describe);
    assert_eq!(
        item(b"lasting"),
        Some((b"a\r\n\0".into(), 0xdead_beef, 41, None, 37, [true, false, false]))
    );
    assert_eq!(
        item(b"a minute"),
        Some((vec![b'x'; 3000], 0, u64::MAX, Some(30), 30, [false, true, true]))
    );
    let new = store.try_set(b"new", b"", 0).unwrap();
    assert_eq!(store.item(new).cas(), 100);
    store.check_accounting();
}

#[test]
fn a_snapshot_that_is_cut_changed_foreign_or_newer_is_refused() {
    let error = |file: &[u8]| store(1).load(file).unwrap_err().to_string();
    for at in (0..200).chain(FIXTURE.len() - 60..FIXTURE.len()) {
        let mut changed = FIXTURE.to_vec();
        changed[at] ^= 0x10;
        let cause = match at {
            ..8 => "not an ebbcache snapshot",
            8..12 => "newer",
            _ => "damaged",
        };
        assert!(error(&changed).contains(cause), "byte {at}");
        assert!(
            error(&FIXTURE[..at]).contains(if at < 8 { cause } else { "damaged" }),
            "{at} bytes"
        );
    }
}

#[test]
fn a_smaller_store_loads_the_most_useful_items() {
    let mut large = store(16);
    large.fill(0..30_000, 300, 0);
    large.fill(30_000..30_001, 900_000, 0);
    (0..3).for_each(|_| _ = large.hits(5000..6000));
    let mut small = store_with(2 * MIB, |settings| settings.item_limit_bytes = 100 * KIB);
    let loaded = small.load(&saved(large)[..]).unwrap();
    assert_eq!((loaded.items + loaded.left_out, loaded.items), (30_001, small.census.items as u64));
    assert_eq!(
        (small.hits(5000..6000), small.hits(28_000..30_000), small.hits(0..5000)),
        (1000, 2000, 0)
    );
    small.check_accounting();
}

#[test]
fn after_a_downtime_that_cannot_be_known_nothing_with_a_deadline_is_loaded() {
    for (flush_at, items) in [(Deadline::NEVER, 5), (START.deadline(1000), 0)] {
        let (mut before, mut after) = (store(1), store(1));
        before.fill(0..5, 10, 0);
        before.fill(5..8, 10, 1000);
        before.flush(flush_at);
        after.set_time(Now { unix_ms: START.unix_ms - 60_000, ..START });
        let loaded = after.load(&saved(before)[..]).unwrap();
        assert_eq!(
            loaded,
            Loaded { items, expired: 8 - items, left_out: 0, is_downtime_unknown: true }
        );
        assert_eq!(after.hits(0..8), items as usize);
    }
}

#[test]
fn a_planned_flush_survives_a_restart() {
    let mut before = store(1);
    before.fill(0..5, 10, 0);
    before.flush(START.deadline(10));
    let mut after = store(1);
    assert_eq!(after.load(&saved(before)[..]).unwrap().items, 5);
    after.wait_ms(10_100);
    assert_eq!(after.hits(0..5), 0);
}
