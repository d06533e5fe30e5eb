//! `stats hotkeys`: the keys that are sampled most, in a table of fixed size.
//!
//! A key has a few places in which it can be. A newcomer takes the weakest of them, with a chance
//! that falls with that place's samples, and halves those if it fails. So rare keys displace each
//! other, frequent ones stay, and one that has just turned hot gets in after a few tries.

use std::fmt::{self, Display};

use super::escape::Escaped;
use super::rate::{Load, Passage, Rate};
use crate::limits::{HOT_KEY_PLACES, LISTED_HOT_KEYS, MAX_KEY_BYTES};
use crate::service::stats::table::Table;

const WAYS: usize = 4;
/// How often the rates take in their fresh samples.
const PASSAGE_MS: u64 = 250;
const FORGOTTEN_AFTER_MS: u64 = 60_000;

/// All that a rare key touches.
#[derive(Clone, Copy, Default)]
struct Bucket {
    hashes: [u32; WAYS],
    samples: [f32; WAYS],
}

#[derive(Clone, Copy, Default)]
struct Place {
    /// Zero if the place is free.
    key_len: u8,
    tracked: Tracked,
}

#[derive(Clone, Copy, Default)]
struct Tracked {
    rate: Rate,
    idle_ms: u32,
}

impl Tracked {
    /// False once it has gone without samples for too long.
    fn pass(&mut self, passage: Passage, (busy_ms, idle_ms): (u64, u64)) -> bool {
        let earlier_ms =
            if self.rate.fresh_samples() > 0.0 { 0 } else { u64::from(self.idle_ms) + busy_ms };
        self.idle_ms = (earlier_ms + idle_ms).min(FORGOTTEN_AFTER_MS) as u32;
        self.rate.pass(passage);
        u64::from(self.idle_ms) < FORGOTTEN_AFTER_MS
    }
}

pub struct HotKeys {
    buckets: Vec<Bucket>,
    places: Vec<Place>,
    /// [`MAX_KEY_BYTES`] for each place.
    keys: Vec<u8>,
    total: Option<Tracked>,
    passed_at_ms: u64,
    random: fastrand::Rng,
}

impl HotKeys {
    pub fn new(random: fastrand::Rng) -> HotKeys {
        HotKeys {
            buckets: vec![Bucket::default(); HOT_KEY_PLACES / WAYS],
            places: vec![Place::default(); HOT_KEY_PLACES],
            keys: vec![0; HOT_KEY_PLACES * MAX_KEY_BYTES],
            total: None,
            passed_at_ms: 0,
            random,
        }
    }

    pub fn clear(&mut self) {
        self.buckets.fill(Bucket::default());
        self.places.fill(Place::default());
        self.total = None;
    }

    /// `hash` must be seeded, as clients choose the keys.
    pub fn record(&mut self, key: &[u8], hash: u32, load: Load) {
        self.total.get_or_insert_default().rate.add(load);
        let index = hash as usize % (HOT_KEY_PLACES / WAYS);
        let Bucket { hashes, samples } = self.buckets[index];
        let found =
            (0..WAYS).find(|way| hashes[*way] == hash && self.key(index * WAYS + way) == key);
        let way = match found {
            Some(way) => way,
            None => {
                let weaker = |a: usize, b: usize| if samples[b] < samples[a] { b } else { a };
                let way = (1..WAYS).fold(0, weaker);
                if self.random.f32() * (samples[way] + 1.0) >= 1.0 {
                    self.buckets[index].samples[way] /= 2.0;
                    return;
                }
                let place = index * WAYS + way;
                self.keys[place * MAX_KEY_BYTES..][..key.len()].copy_from_slice(key);
                self.places[place] = Place { key_len: key.len() as u8, ..Place::default() };
                let bucket = &mut self.buckets[index];
                (bucket.hashes[way], bucket.samples[way]) = (hash, 0.0);
                way
            }
        };
        self.buckets[index].samples[way] += 1.0;
        self.places[index * WAYS + way].tracked.rate.add(load);
    }

    /// The caller owes this before it records at a later time. It is cheap when called often.
    pub fn keep_time(&mut self, now_ms: u64) {
        if now_ms >= self.passed_at_ms + PASSAGE_MS {
            self.pass_until(now_ms);
        }
    }

    fn pass_until(&mut self, now_ms: u64) {
        let elapsed_ms = now_ms.saturating_sub(self.passed_at_ms);
        self.passed_at_ms = now_ms;
        let busy_ms = elapsed_ms.min(PASSAGE_MS);
        let spans_ms = (busy_ms, elapsed_ms - busy_ms);
        let fresh = self.total.map_or(0.0, |total| total.rate.fresh_samples());
        let passage = Passage::new(spans_ms.0 as f32 / 1000.0, spans_ms.1 as f32 / 1000.0, fresh);
        self.total.take_if(|total| !total.pass(passage, spans_ms));
        let samples = self.buckets.iter_mut().flat_map(|bucket| &mut bucket.samples);
        for (place, samples) in self.places.iter_mut().zip(samples) {
            if place.key_len > 0 && place.tracked.pass(passage, spans_ms) {
                *samples *= passage.kept();
            } else {
                (place.key_len, *samples) = (0, 0.0);
            }
        }
    }

    fn key(&self, place: usize) -> &[u8] {
        &self.keys[place * MAX_KEY_BYTES..][..self.places[place].key_len.into()]
    }

    pub fn report(&mut self, table: &mut Table, now_ms: u64) {
        self.pass_until(now_ms);
        let mut rows: Vec<(usize, Load)> = (self.places.iter().enumerate())
            .filter(|(_, place)| place.key_len > 0)
            .map(|(index, place)| (index, place.tracked.rate.per_second()))
            .collect();
        rows.sort_unstable_by(|a, b| b.1.bytes.total_cmp(&a.1.bytes));
        let by_bytes = rows[..rows.len().min(LISTED_HOT_KEYS)].to_vec();
        rows.sort_unstable_by(|a, b| b.1.requests.total_cmp(&a.1.requests));
        let is_rising = |row: &(usize, Load)| self.places[row.0].tracked.rate.is_rising();
        let rising: Vec<_> = rows.drain(by_bytes.len()..).filter(is_rising).collect();
        let by_requests = [rows, rising].concat();

        let sum =
            |rows: &[(usize, Load)]| rows.iter().fold(Load::default(), |sum, row| sum.plus(row.1));
        let listed = Load { bytes: sum(&by_bytes).bytes, ..sum(&by_requests) };
        let (total, factor) = self.total.unwrap_or_default().rate.reconcile(listed);
        table.add("total", Fields(total));
        for (list, rows) in [("by_requests", by_requests), ("by_bytes", by_bytes)] {
            for (place, load) in rows {
                let key = Escaped(self.key(place));
                table.add(format_args!("{list}:{key}"), Fields(load.times(factor)));
            }
        }
    }
}

struct Fields(Load);

impl Display for Fields {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Load { requests, bytes, misses } = self.0;
        write!(out, "requests={requests:.1},bytes={bytes:.0},misses={misses:.1}")
    }
}
