use super::hashing::KeyHasher;
use super::*;
use crate::limits::{MEMORY_BYTES_PER_TABLE, MIB};

fn hash(n: u32) -> Hash {
    KeyHasher::new(Some(1)).hash(&n.to_le_bytes())
}

impl Index {
    fn add(&mut self, numbers: std::ops::Range<u32>) {
        numbers.for_each(|n| self.insert(hash(n), Handle(n), &mut 0));
    }

    fn take_out(&mut self, numbers: std::ops::Range<u32>) {
        numbers.for_each(|n| self.remove(hash(n), Handle(n)));
    }

    fn settle(&mut self) {
        while self.shrink(&mut 0) {}
    }

    fn holds(&self, hash: Hash, n: u32) -> bool {
        self.find(hash, |handle| handle.0 == n).is_some()
    }

    fn has_a_grown_map(&self) -> bool {
        let mut shards = self.tables.iter().flat_map(|table| &table.shards);
        shards.any(|shard| shard.map.capacity() > SHARD_ENTRIES)
    }
}

#[test]
fn colliding_items_are_told_apart_whichever_leaves_first() {
    for order in [[1, 2, 3], [3, 2, 1], [2, 1, 3]] {
        let mut index = Index::new(MIB);
        (1..=3).for_each(|n| index.insert(hash(7), Handle(n), &mut 0));
        for (gone, &n) in order.iter().enumerate() {
            index.remove(hash(7), Handle(n));
            for (at, &other) in order.iter().enumerate() {
                assert_eq!(index.holds(hash(7), other), at > gone);
            }
        }
    }
}

#[test]
fn no_map_grows_under_churn_and_the_index_shrinks_again() {
    let mut index = Index::new(MIB);
    index.add(0..100_000);
    for (start, most_bytes_each) in [(0, 22), (150_000, 13)] {
        for n in (start..start + 150_000).step_by(100) {
            index.take_out(n..n + 100);
            index.add(n + 100_000..n + 100_100);
            index.settle();
        }
        assert!(!index.has_a_grown_map());
        assert!(index.bytes() < 100_000 * most_bytes_each, "{} bytes", index.bytes());
        index.tighten();
    }
    assert!((300_000..400_000).all(|n| index.holds(hash(n), n)));
    index.take_out(300_000..400_000);
    index.settle();
    assert_eq!(index.bytes(), Index::new(MIB).bytes());
}

#[test]
fn no_map_grows_when_deleting_in_listed_order_has_left_ranges_uneven() {
    let mut index = Index::new(MIB);
    index.tighten();
    index.add(0..60_000);
    let (gone, kept): (Vec<u32>, _) = (0..60_000).partition(|&n| hash(n).low() < 3 << 30);
    gone.iter().for_each(|&n| index.take_out(n..n + 1));
    index.settle();
    index.add(60_000..100_000);
    assert!(!index.has_a_grown_map());
    assert!(kept.into_iter().chain(60_000..100_000).all(|n| index.holds(hash(n), n)));
}

#[test]
fn a_scan_meets_each_lasting_item_once_while_ranges_change_hands() {
    for memory_bytes in [MIB, 2 * MEMORY_BYTES_PER_TABLE] {
        let mut index = Index::new(memory_bytes);
        index.add(0..20_000);
        let (mut cursor, mut found, mut step) = (Some(0), Vec::new(), 0);
        while let Some(start) = cursor {
            cursor = index.scan(start, &mut found);
            match step % 64 {
                3 => index.add(20_000..60_000),
                20 => index.tighten(),
                37 => index.take_out(20_000..60_000),
                55 => index.loosen(),
                _ => _ = index.shrink(&mut 0),
            }
            step += 1;
        }
        let mut lasting: Vec<u32> = found.iter().map(|h| h.0).filter(|&n| n < 20_000).collect();
        lasting.sort_unstable();
        assert!(step > 64 && lasting == (0..20_000).collect::<Vec<_>>());
    }
}

#[test]
fn a_large_index_tells_apart_hashes_that_share_the_bits_in_its_maps() {
    let mut index = Index::new(crate::limits::MAX_MEMORY_BYTES);
    let twin = |n| Hash::from_halves(n, 7);
    (0..MAX_TABLES as u32).for_each(|n| index.insert(twin(n), Handle(n), &mut 0));
    assert!((0..MAX_TABLES as u32).all(|n| index.first(twin(n)) == Some(Handle(n))));
}

#[test]
fn cleared_shards_are_counted_until_they_are_freed() {
    let mut index = Index::new(MIB);
    index.add(0..50_000);
    let shards = index.bytes() / shard_bytes();
    index.clear(&mut 0);
    assert_eq!((index.bytes() / shard_bytes(), index.first(hash(1))), (shards, None));
    index.settle();
    assert_eq!(index.bytes(), Index::new(MIB).bytes());
}
