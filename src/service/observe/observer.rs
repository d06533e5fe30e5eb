//! The state of all that looks at requests, behind one countdown.

use super::hot_keys::HotKeys;
use super::prefixes::Surveys;
use super::rate::Load;
use super::sampler::Sampler;
use super::watchers::Watchers;
use crate::limits::{LARGE_VALUE_BYTES, SAMPLING_PERIOD_MS};
use crate::store::Key;

pub struct Observer {
    /// Requests until the next one that is looked at.
    countdown: u32,
    /// Something other than the sampler wants each request, so the countdown stays at one.
    sees_all: bool,
    period_end_ms: u64,
    requests: Sampler,
    /// A few large values can be most of the bytes, and a sample of requests would miss them.
    large_values: Sampler,
    /// That of the request which was last looked at.
    pub connection: usize,
    pub hot_keys: HotKeys,
    pub watchers: Watchers,
    pub surveys: Surveys,
}

impl Observer {
    pub fn new(seed: Option<u64>) -> Observer {
        let mut random = seed.map_or_else(fastrand::Rng::new, fastrand::Rng::with_seed);
        Observer {
            countdown: 1,
            sees_all: false,
            period_end_ms: 0,
            requests: Sampler::new(random.fork()),
            large_values: Sampler::new(random.fork()),
            connection: 0,
            hot_keys: HotKeys::new(random),
            watchers: Watchers::default(),
            surveys: Surveys::default(),
        }
    }

    pub fn reset_counts(&mut self) {
        self.hot_keys.clear();
        (self.watchers.lines_sent, self.watchers.lines_skipped) = (0, 0);
    }

    /// Counts one request. If true, the caller owes [`Observer::sample`].
    #[inline(always)]
    pub fn is_due(&mut self) -> bool {
        self.countdown -= 1;
        self.countdown == 0
    }

    /// The caller owes this before each run of requests.
    #[inline(always)]
    pub fn keep_time(&mut self, now_ms: u64) {
        if now_ms >= self.period_end_ms {
            self.end_period(now_ms);
        }
    }

    #[cold]
    fn end_period(&mut self, now_ms: u64) {
        self.period_end_ms = now_ms + SAMPLING_PERIOD_MS;
        self.requests.end_period(now_ms);
        self.large_values.end_period(now_ms);
        self.hot_keys.keep_time(now_ms);
        self.restart_countdown();
    }

    pub fn see_all(&mut self, sees_all: bool) {
        self.sees_all = sees_all;
        self.restart_countdown();
    }

    fn restart_countdown(&mut self) {
        self.countdown = if self.sees_all { 1 } else { self.requests.draw_gap() };
    }

    /// If the request that is due is a sample, the number of requests that it stands for.
    pub fn sample(&mut self, now_ms: u64) -> Option<f32> {
        let is_sample = !self.sees_all || self.requests.picks(1.0);
        let weight = is_sample.then(|| self.requests.weigh(1.0, now_ms));
        self.restart_countdown();
        weight
    }

    /// For each large value that is read or written.
    #[inline(never)]
    pub fn note_large_value(&mut self, key: Key, value_bytes: usize, now_ms: u64) {
        let units = value_bytes as f32 / LARGE_VALUE_BYTES as f32;
        if self.large_values.picks(units) {
            let bytes = self.large_values.weigh(units, now_ms) * value_bytes as f32;
            self.hot_keys.record(key.bytes, key.hash(), Load { bytes, ..Load::default() });
        }
    }
}
