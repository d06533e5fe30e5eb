//! Values in flight.

use super::*;

impl Store {
    /// An upload that has received `len` bytes of a million.
    fn stall(&mut self, len: usize) -> Incoming {
        let mut value = Incoming::new(Some(1_000_000));
        assert_eq!(value.receive(self, &vec![0; len], u64::MAX), Ok(len));
        value
    }

    fn join_to(&mut self, mode: Mode, bytes: &[u8]) -> Handle {
        let mut start = Incoming::new(Some(bytes.len()));
        let is_large = bytes.len() >= crate::limits::LARGE_VALUE_BYTES;
        let len = if is_large { start.receive(self, bytes, u64::MAX).unwrap() } else { 0 };
        let data = Data { start: Some(&start).filter(|_| is_large), end: &bytes[len..] };
        let joined = self.write_data(self.key(b"k"), data, &Write::new(mode, 0, Deadline::NEVER));
        start.end(self);
        joined.unwrap()
    }
}

#[test]
fn a_thousand_readers_cost_one_copy_and_only_once_the_item_is_gone() {
    let mut store = store(8);
    let handle = store.try_set(b"k", &pattern(0, 1_000_000), 0).unwrap();
    let mut readers: Vec<_> = (0..1000).map(|_| Outgoing::begin(&mut store, handle)).collect();
    assert_eq!(store.in_flight_bytes(), 0);
    let before = store.work;
    store.flush(Deadline::PAST);
    // It walks the chunks twice, however many read them.
    assert!((80..200).contains(&(store.work - before)), "{}", store.work - before);
    assert!((990_000..1_010_000).contains(&store.in_flight_bytes()));
    readers.iter_mut().for_each(|reader| reader.advance(&mut store, 900_000));
    assert!(store.in_flight_bytes() < 140_000);
}

#[test]
fn memory_is_taken_as_bytes_arrive() {
    let mut store = store(8);
    store.fill(0..30_000, 300, 0);
    let evictions = store.evictions();
    let mut headers: Vec<_> = (0..100).map(|_| store.stall(0)).collect();
    assert_eq!((store.in_flight_bytes(), store.evictions()), (0, evictions));
    let spaces = headers[0].spaces(&mut store, 500_000, u64::MAX).unwrap();
    assert_eq!(spaces.into_iter().map(|space| space.len()).sum::<usize>(), 500_000);
    headers[0].note_received(&mut store, 40_000);
    assert_eq!(store.in_flight_bytes(), 2 * PAGE_BYTES);
}

#[test]
fn room_for_a_large_value_is_gathered_in_steps() {
    let mut store = store(8);
    store.fill(0..150_000, 32, 0);
    let (mut incoming, value) = (Incoming::new(Some(1_000_000)), pattern(0, 1_000_000));
    while let Some(1..) = incoming.left() {
        let before = store.work;
        incoming.receive(&mut store, &value[incoming.len()..], before + 1000).unwrap();
        assert!(store.work - before < 8000, "{}", store.work - before);
    }
    assert!(incoming.len() > 998_000);
}

#[test]
fn uploads_claim_half_of_the_cache_and_then_wait() {
    let mut store = store(8);
    store.fill(0..30_000, 300, 0);
    let mut upload = |claim| {
        let mut incoming = Incoming::new(Some(500_000));
        incoming.claim(&mut store, claim).then(|| {
            while incoming.len() < 490_000 {
                incoming.receive(&mut store, &[0; 10_000], u64::MAX).unwrap();
            }
        })
    };
    let counts =
        [Claim::NextInLine, Claim::Arrived].map(|claim| (0..).map_while(|_| upload(claim)).count());
    assert_eq!(counts, [8, 4]);
    assert!(store.census.bytes > MIB);
    store.check_accounting();
}

#[test]
fn the_cache_gives_way_to_connections_but_keeps_a_sixteenth() {
    let mut store = store(32);
    store.fill(0..150_000, 300, 0);
    for (left, most) in [(64 * MIB, 32 * MIB), (20 * MIB, 20 * MIB), (0, 2 * MIB)] {
        store.fit_into(left, left);
        assert_eq!(store.must_give_way(), left < 32 * MIB);
        store.check_accounting();
        assert!(!store.must_give_way() && (most / 2..most).contains(&store.resident_page_bytes()));
    }
}

#[test]
fn joining_costs_the_same_however_long_the_value_has_grown() {
    for mode in [Mode::Append, Mode::Prepend] {
        let mut store = store(8);
        store.try_set(b"k", b"", 0).unwrap();
        let mut work_for = |count| {
            let before = store.work;
            (0..count).for_each(|_| _ = store.join_to(mode, &[b'x'; 100]));
            store.work - before
        };
        assert!(work_for(1000) >= work_for(9000));
        assert!(store.read(b"k").unwrap() == [b'x'; 1_000_000]);
        assert!(store.resident_page_bytes() < 1_600_000);
    }
}

#[test]
fn no_series_of_joins_wastes_more_than_a_quarter_even_under_readers() {
    for (mode, lens) in [
        (Mode::Prepend, [30, 30]),
        (Mode::Prepend, [1, 16_400]),
        (Mode::Append, [1, 16_400]),
        (Mode::Append, [1, 263_000]),
    ] {
        let mut store = store_with(64 * MIB, |settings| settings.item_limit_bytes = 32 * MIB);
        let mut handle = store.try_set(b"k", &pattern(0, 2_200_000), 0).unwrap();
        let first = Outgoing::begin(&mut store, handle);
        for len in lens.into_iter().cycle().take((20 * MIB / lens[1]).min(1000)) {
            let _stalled = Outgoing::begin(&mut store, handle);
            handle = store.join_to(mode, &pattern(len, len));
        }
        assert!(store.resident_page_bytes() < store.census.bytes * 4 / 3);
        let sent = first.pieces(&store).collect::<Vec<_>>().concat();
        assert!(sent.len() == first.left() && pattern(0, 2_200_000).starts_with(&sent));
        store.check_accounting();
    }
}
