//! Learns how many hits an item can be expected to give for the time that it stays.
//!
//! Items are told apart by their reads and their age. For each such kind, hits are counted as they
//! come, and the number of items is estimated from eviction's samples. Their ratio is the kind's
//! rate of hits. An item is worth the best mean rate that keeping it for some further time gives,
//! so one that waits for a late read is worth more than its present rate. The idea is that of LHD
//! (Beckmann, Chen and Cidon, NSDI 2018).

use super::age::{EPOCHS, EPOCHS_PER_TURNOVER};
use crate::store::memory::header::MAX_READS;

const GROUPS: usize = MAX_READS as usize + 1;
/// Four to each doubling of the age.
const AGE_BANDS: usize = band_of(EPOCHS - 1) + 1;

/// Ages are cut back to this one. An item that reaches it is overdue, however popular it was.
const FORGOTTEN_EPOCHS: usize = EPOCHS / 2;
/// An item that nobody has asked for is overdue at this age, whatever has been learnt of others.
const OVERDUE_EPOCHS: usize = EPOCHS_PER_TURNOVER;
/// The weight that evidence keeps from one epoch to the next.
const MEMORY: f32 = 1.0 - 1.0 / (2 * EPOCHS_PER_TURNOVER) as f32;
/// An item that nobody has asked for yet may be part of a scan, or be read minutes from now. Until
/// shown otherwise, it is taken to get this many hits an epoch, up to this age.
const HOPE: (f32, usize) = (0.12, EPOCHS_PER_TURNOVER * 5 / 8);
/// Any other is taken to get this many for each of its reads, half as many at this age, and so on.
const HABIT: (f32, usize) = (0.008, EPOCHS_PER_TURNOVER / 2);
/// What is assumed counts as much as watching this share of the items.
const ASSUMED_SHARE: f32 = 1.0 / 2000.0;
/// Where there are no hits to go by, this puts the recent and the often read first.
const LEAST_RATE: f32 = 0.0005;

const fn band_of(age: usize) -> usize {
    let dropped_bits = (age | 4).ilog2() as usize - 2;
    4 * dropped_bits + (age >> dropped_bits)
}

const BAND_BY_AGE: [u8; EPOCHS] = {
    let (mut bands, mut age) = ([0; EPOCHS], 0);
    while age < EPOCHS {
        bands[age] = band_of(age) as u8;
        age += 1;
    }
    bands
};

/// A band's first age, and its number of ages.
fn ages_in(band: usize) -> (usize, usize) {
    let dropped_bits = (band / 4).saturating_sub(1);
    ((band - 4 * dropped_bits) << dropped_bits, 1 << dropped_bits)
}

/// Reads and a band of ages.
#[derive(Clone, Copy)]
pub struct Kind(usize);

impl Kind {
    #[inline(always)]
    pub fn of(reads: u8, age: usize) -> Kind {
        Kind(usize::from(BAND_BY_AGE[age % EPOCHS]) * GROUPS + usize::from(reads))
    }
}

#[derive(Clone)]
pub struct ByKind<T>([T; AGE_BANDS * GROUPS]);

impl<T: Copy + Default> Default for ByKind<T> {
    fn default() -> Self {
        ByKind([T::default(); AGE_BANDS * GROUPS])
    }
}

impl<T> ByKind<T> {
    #[inline(always)]
    pub fn of(&mut self, kind: Kind) -> &mut T {
        &mut self.0[kind.0]
    }
}

/// The epochs that an item of each kind is expected to stay for each hit.
pub struct Waits(ByKind<f32>);

impl Waits {
    /// An old item's uselessness, which is above zero.
    #[inline(always)]
    pub fn of(&self, reads: u8, age: usize) -> f32 {
        self.0.0[Kind::of(reads, age).0]
    }
}

/// Puts an item before all that may still be wanted, and the oldest of them first.
#[inline(always)]
pub fn overdue_wait(age: usize) -> f32 {
    1e9 * age as f32
}

#[derive(Clone, Copy, PartialEq)]
pub enum Unread {
    MayBeReadLater,
    AreTakenAsSeen,
}

fn assumed_rate(reads: usize, age: usize, unread: Unread) -> f32 {
    match reads {
        0 if age < HOPE.1 && unread == Unread::MayBeReadLater => HOPE.0,
        0 => 0.0,
        // The first read may be the only one that it was stored for.
        _ => HABIT.0 * (reads - 1) as f32 * HABIT.1 as f32 / (HABIT.1 + age) as f32,
    }
}

#[derive(Default)]
pub struct Odds {
    /// The hits and the samples of this epoch.
    pub new_hits: ByKind<u64>,
    pub new_samples: ByKind<u64>,
    hits: ByKind<f32>,
    /// Items times the epochs that they were of the kind.
    exposure: ByKind<f32>,
}

impl Odds {
    /// Ends some epochs. False if they taught nothing, as there was no eviction to take samples.
    pub fn learn(&mut self, items: usize, epochs: usize) -> bool {
        let (hits, samples) =
            (std::mem::take(&mut self.new_hits), std::mem::take(&mut self.new_samples));
        let all_samples: u64 = samples.0.iter().sum();
        if all_samples == 0 {
            return false;
        }
        let per_sample = (items * epochs) as f32 / all_samples as f32;
        let kept = MEMORY.powi(epochs.min(EPOCHS) as i32);
        // The bound keeps evidence from fading into subnormal numbers, which are slow.
        let faded = |evidence: f32| (evidence * kept).max(1e-9);
        for kind in 0..AGE_BANDS * GROUPS {
            self.hits.0[kind] = faded(self.hits.0[kind]) + hits.0[kind] as f32;
            self.exposure.0[kind] =
                faded(self.exposure.0[kind]) + samples.0[kind] as f32 * per_sample;
        }
        true
    }

    pub fn waits(&self, items: usize, unread: Unread) -> Waits {
        let mut waits = ByKind::default();
        // For each group, the hits and epochs of the best stay that starts at the next band.
        let mut later = [(0.0, 1.0); GROUPS];
        for band in (0..AGE_BANDS).rev() {
            let (age, ages) = ages_in(band);
            let assumed = ASSUMED_SHARE * ((items + 1) * ages) as f32;
            for (reads, (hits, epochs)) in later.iter_mut().enumerate() {
                let kind = band * GROUPS + reads;
                let assumed_hits = assumed * assumed_rate(reads, age, unread);
                let rate = (self.hits.0[kind] + assumed_hits) / (self.exposure.0[kind] + assumed);
                // A hit ends the stay.
                let survival = 1.0 / (1.0 + rate * ages as f32);
                let goes_on = if *hits > rate * *epochs { survival } else { 0.0 };
                *hits = rate * ages as f32 * survival + goes_on * *hits;
                *epochs = ages as f32 * survival + goes_on * *epochs;
                let merit = if reads < 2 { 1 } else { 4 * reads };
                let rate = *hits / *epochs + LEAST_RATE * merit as f32 / (age + 1) as f32;
                let most_age = if reads == 0 { OVERDUE_EPOCHS } else { FORGOTTEN_EPOCHS };
                waits.0[kind] = if age < most_age { rate.recip() } else { overdue_wait(age) };
            }
        }
        Waits(waits)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bands_cover_every_age_once() {
        let ages = (0..AGE_BANDS).flat_map(|band| std::iter::repeat_n(band, ages_in(band).1));
        assert!(ages.eq((0..EPOCHS).map(band_of)));
        assert!((0..AGE_BANDS).all(|band| band_of(ages_in(band).0) == band));
    }

    #[test]
    fn an_item_is_worth_more_as_its_late_read_nears_and_little_after_it() {
        let mut odds = Odds::default();
        (0..100).for_each(|age| *odds.new_samples.of(Kind::of(3, age)) += 1);
        *odds.new_hits.of(Kind::of(3, 40)) += 500;
        assert!(odds.learn(100_000, 1));
        let waits = odds.waits(100_000, Unread::MayBeReadLater);
        let [young, due, past] = [2, 39, 60].map(|age| waits.of(3, age));
        assert!(due < young && 5.0 * young < past, "{young} {due} {past}");
    }
}
