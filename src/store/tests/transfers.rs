//! Values in flight.

use super::*;

impl Store {
    /// Receives the part of `value` from `done` on, up to `most` bytes. Returns the new `done`.
    fn feed(&mut self, transfer: Transfer, value: &[u8], done: usize, most: usize) -> usize {
        let len = self.left_to_receive(transfer).unwrap().min(most);
        done + self.receive(transfer, &value[done..done + len], u64::MAX)
    }

    /// A transfer that has received `len` bytes of a million, and then fallen silent.
    fn stall(&mut self, owner: usize, len: usize) -> Transfer {
        let transfer = self.begin_receiving(Some(1_000_000), owner);
        assert_eq!(self.feed(transfer, &vec![0; len], 0, len), len);
        self.note_progress(transfer);
        self.note_silent(transfer);
        transfer
    }

    fn start_reading(&mut self, key: &[u8], owner: usize) -> Option<(Transfer, Vec<u8>)> {
        let handle = self.get(self.key(key), None)?;
        let value = self.item(handle).value();
        let chained = value.to_vec()[..value.len() - value.tail().len()].to_vec();
        (!chained.is_empty()).then(|| (self.begin_sending(handle, owner), chained))
    }
}

/// Returns the bytes that readers have checked, and the transfers that were given up.
fn churn_under_transfers(seed: u64) -> (usize, u64) {
    let mut store = store_with(2 * MIB, |settings| settings.item_limit_bytes = 256 * KIB);
    let (mut random, source) = (fastrand::Rng::with_seed(seed), pattern(0, 200_000));
    let mut model: HashMap<Vec<u8>, Vec<u8>> = HashMap::new();
    let mut readers: Vec<(Transfer, Vec<u8>)> = Vec::new();
    let mut writers: Vec<(Transfer, &[u8], usize)> = Vec::new();
    let mut checked = 0;
    for _ in 0..6000 {
        let key = name(random.usize(..25));
        let most = random.choice([100, 3000, 12_000, 150_000]).unwrap();
        let bytes = &source[random.usize(..1000)..][..1 + random.usize(..most)];
        let mut written = None;
        match random.usize(..100) {
            0..20 => written = Some((Data { start: None, end: bytes }, bytes)),
            20..35 if readers.len() < 40 => readers.extend(store.start_reading(&key, 0)),
            35..50 if !readers.is_empty() => {
                let (transfer, mut expected) = readers.swap_remove(random.usize(..readers.len()));
                let unsent = store.pieces_to_send(transfer).collect::<Vec<_>>().concat();
                assert!(unsent == expected || store.is_given_up(transfer), "seed {seed}");
                checked += unsent.len();
                if bytes.len() < unsent.len() {
                    store.note_sent(transfer, bytes.len());
                    readers.push((transfer, expected.split_off(bytes.len())));
                } else {
                    store.end_transfer(transfer);
                }
            }
            50..70 if writers.len() < 30 && bytes.len() > 4000 => {
                writers.push((store.begin_receiving(Some(bytes.len()), 0), bytes, 0));
            }
            50..90 if !writers.is_empty() => {
                let (transfer, value, done) = writers.swap_remove(random.usize(..writers.len()));
                let done = store.feed(transfer, value, done, bytes.len());
                match store.left_to_receive(transfer) {
                    Some(0) => {
                        let end = if store.is_given_up(transfer) { &[] } else { &value[done..] };
                        written = Some((Data { start: Some(transfer), end }, value));
                    }
                    _ => writers.push((transfer, value, done)),
                }
            }
            90..94 => _ = store.delete(store.key(&key), &Delete::default()),
            94 if random.usize(..4) == 0 => store.flush(Deadline::PAST),
            95 => store.set_memory_limit(random.usize(1..4) * MIB).unwrap(),
            96 => store.lend(random.usize(..MIB)),
            97 => store.check_accounting(),
            _ => store.fill(1000..1000 + random.usize(..300), 200, 0),
        }
        if let Some((data, value)) = written {
            let mode = random.choice([Mode::Set, Mode::Append, Mode::Prepend]).unwrap();
            if store
                .write_data(store.key(&key), data, &Write::new(mode, 0, Deadline::NEVER))
                .is_ok()
            {
                let old = model.entry(key.clone()).or_default();
                *old = match mode {
                    Mode::Append => [old, value].concat(),
                    Mode::Prepend => [value, old].concat(),
                    _ => value.to_vec(),
                };
            }
            data.start.into_iter().for_each(|transfer| store.end_transfer(transfer));
        }
        assert!(store.read(&key).is_none_or(|value| value == model[&key]), "seed {seed}");
    }
    let open = readers.iter().map(|reader| reader.0).chain(writers.iter().map(|writer| writer.0));
    open.for_each(|transfer| store.end_transfer(transfer));
    assert_eq!(store.in_flight_bytes(), 0);
    store.check_accounting();
    (checked, store.events.transfers_given_up)
}

#[test]
fn values_arrive_and_leave_whole_whatever_happens_meanwhile() {
    for seed in 0..4 {
        let (checked, given_up) = churn_under_transfers(seed);
        assert!(checked > 5 * MIB && given_up > 0, "{checked} bytes, {given_up} given up");
    }
}

#[test]
fn a_thousand_readers_cost_one_copy_and_only_once_the_item_is_gone() {
    let mut store = store(8);
    let handle = store.try_set(b"k", &pattern(0, 1_000_000), 0).unwrap();
    let readers: Vec<_> = (0..1000).map(|owner| store.begin_sending(handle, owner)).collect();
    assert_eq!(store.in_flight_bytes(), 0);
    store.flush(Deadline::PAST);
    assert!((990_000..1_010_000).contains(&store.in_flight_bytes()));
    readers.iter().for_each(|&reader| store.note_sent(reader, 900_000));
    assert!(store.in_flight_bytes() < 140_000);
}

#[test]
fn memory_is_taken_as_bytes_arrive() {
    let mut store = store(8);
    store.fill(0..30_000, 300, 0);
    let evictions = store.evictions();
    let headers: Vec<_> = (0..100).map(|_| store.stall(0, 0)).collect();
    assert_eq!((store.in_flight_bytes(), store.evictions()), (0, evictions));
    assert_eq!(
        store.spaces(headers[0], 500_000, u64::MAX).iter().map(|space| space.len()).sum::<usize>(),
        500_000
    );
    store.note_received(headers[0], 40_000);
    assert_eq!(store.in_flight_bytes(), 2 * PAGE_BYTES);
}

#[test]
fn room_for_a_large_value_is_gathered_in_steps() {
    let mut store = store(8);
    store.fill(0..150_000, 32, 0);
    let (transfer, value) = (store.begin_receiving(Some(1_000_000), 0), pattern(0, 1_000_000));
    let mut done = 0;
    while let Some(left @ 1..) = store.left_to_receive(transfer) {
        let before = store.work;
        done += store.receive(transfer, &value[done..done + left], before + 1000);
        assert!(store.work - before < 8000, "{}", store.work - before);
    }
    assert!(done > 998_000);
}

#[test]
fn past_the_allowance_the_longest_silence_is_given_up_and_part_of_the_cache_stays() {
    let mut store = store(8);
    store.lend(8 * MIB);
    store.fill(0..30_000, 300, 0);
    let waiting_for_us = store.stall(99, 500_000);
    store.note_ready(waiting_for_us);
    let stallers: Vec<_> = (0..40).map(|owner| store.stall(owner, 500_000)).collect();
    let mut owners: Vec<_> = std::iter::from_fn(|| store.take_given_up()).collect();
    owners.reverse();
    assert!((15..=18).contains(&owners.len()), "{owners:?}");
    assert_eq!(owners, (0..owners.len()).collect::<Vec<_>>());
    assert!(store.is_given_up(stallers[0]) && !store.is_given_up(waiting_for_us));
    assert!(store.census.bytes > 3 * MIB);
    store.check_accounting();
}

#[test]
fn joining_costs_the_same_however_long_the_value_has_grown() {
    for mode in [Mode::Append, Mode::Prepend] {
        let mut store = store(8);
        store.try_set(b"k", b"", 0).unwrap();
        let mut work_for = |count| {
            let (before, write) = (store.work, Write::new(mode, 0, Deadline::NEVER));
            (0..count)
                .for_each(|_| _ = store.write(store.key(b"k"), &[b'x'; 100], &write).unwrap());
            store.work - before
        };
        assert!(work_for(1000) >= work_for(9000));
        assert!(store.read(b"k").unwrap() == [b'x'; 1_000_000]);
        assert!(store.resident_page_bytes() < 1_600_000);
    }
}
