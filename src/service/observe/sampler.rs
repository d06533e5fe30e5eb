//! Picks requests at random, as many as a fixed budget of time allows.
//!
//! Each request has the same chance whatever came before it, so no pattern of requests can fall
//! into step with the samples. The chance follows the load: on a quiet server it is one.

use crate::limits::{MAX_SAMPLE_GAP, SAMPLES_PER_MS, SAMPLING_PERIOD_MS};

/// A period ends early after this many, so that a sudden burst is not sampled whole.
const MAX_PERIOD_SAMPLES: u64 = 2 * SAMPLES_PER_MS * SAMPLING_PERIOD_MS;

pub struct Sampler {
    /// The units of load for each sample. A request is one unit unless the caller says otherwise.
    mean_gap: f32,
    /// Turns the logarithm of a random number into a gap.
    gap_scale: f32,
    period_start_ms: u64,
    period_samples: u64,
    period_units: f32,
    random: fastrand::Rng,
}

impl Sampler {
    pub fn new(random: fastrand::Rng) -> Sampler {
        Sampler {
            mean_gap: 1.0,
            gap_scale: 0.0,
            period_start_ms: 0,
            period_samples: 0,
            period_units: 0.0,
            random,
        }
    }

    /// How many requests on the next sample is. It may be drawn afresh at any time, and must be
    /// after a period has ended.
    pub fn draw_gap(&mut self) -> u32 {
        1 + ((1.0 - self.random.f32()).ln() * self.gap_scale) as u32
    }

    /// Decides on one request, for a caller that does not count down a gap.
    pub fn picks(&mut self, units: f32) -> bool {
        self.random.f32() * self.mean_gap < units
    }

    /// Takes a sample, and returns the number of requests that it stands for.
    pub fn weigh(&mut self, units: f32, now_ms: u64) -> f32 {
        let weight = (self.mean_gap / units).max(1.0);
        self.period_units += weight * units;
        self.period_samples += 1;
        if self.period_samples == MAX_PERIOD_SAMPLES {
            self.end_period(now_ms);
        }
        weight
    }

    /// The caller owes this about every [`SAMPLING_PERIOD_MS`], while there are requests.
    pub fn end_period(&mut self, now_ms: u64) {
        let budget = now_ms.saturating_sub(self.period_start_ms).max(1) * SAMPLES_PER_MS;
        self.mean_gap = (self.period_units / budget as f32).clamp(1.0, MAX_SAMPLE_GAP);
        self.gap_scale = (-self.mean_gap.recip()).ln_1p().recip();
        (self.period_start_ms, self.period_samples, self.period_units) = (now_ms, 0, 0.0);
    }
}
