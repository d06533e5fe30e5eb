//! Estimates of how much is asked for each second, in which the past fades.

/// The time in which a sample's weight falls to 1/e. After a minute, 2% of it is left.
const USUAL_FADE_SECS: f32 = 16.0;
const RECENT_FADE_SECS: f32 = 1.0;
/// A few requests in a row are not a high rate.
const MIN_WINDOW_SECS: f32 = 2.0;
/// A recent rate this many times the usual one, from enough samples, is a change and not chance.
const SURGE_FACTOR: f32 = 3.0;
const SURGE_SAMPLES: f32 = 10.0;
const RISING_SHARE: f32 = 0.015;
const RISING_SAMPLES: f32 = 4.0;

#[derive(Clone, Copy, Debug, Default)]
pub struct Load {
    pub requests: f32,
    pub bytes: f32,
    pub misses: f32,
}

impl Load {
    pub fn times(self, factor: f32) -> Load {
        let Load { requests, bytes, misses } = self;
        Load { requests: requests * factor, bytes: bytes * factor, misses: misses * factor }
    }

    pub fn plus(self, other: Load) -> Load {
        Load {
            requests: self.requests + other.requests,
            bytes: self.bytes + other.bytes,
            misses: self.misses + other.misses,
        }
    }
}

/// What a stretch of time does to one kind of window.
#[derive(Clone, Copy)]
struct Fade {
    kept: f32,
    added_secs: f32,
}

/// A stretch of time: first `busy_secs` in which `samples` were taken, then `idle_secs`.
#[derive(Clone, Copy)]
pub struct Passage {
    usual: Fade,
    recent: Fade,
    share_per_sample: f32,
}

impl Passage {
    pub fn new(busy_secs: f32, idle_secs: f32, samples: f32) -> Passage {
        let fade = |fade_secs: f32| {
            let kept = (-(busy_secs + idle_secs) / fade_secs).exp();
            let idle_weight = fade_secs * (1.0 - (-idle_secs / fade_secs).exp());
            Fade { kept, added_secs: busy_secs * kept + idle_weight }
        };
        let (usual, recent) = (fade(USUAL_FADE_SECS), fade(RECENT_FADE_SECS));
        let share_per_sample = busy_secs / RECENT_FADE_SECS / samples.max(1.0);
        Passage { usual, recent, share_per_sample }
    }

    /// The share of a sample's weight that is left afterwards.
    pub fn kept(self) -> f32 {
        self.usual.kept
    }
}

/// Samples and the time in which they were taken, both faded alike.
#[derive(Clone, Copy, Default)]
struct Window {
    load: Load,
    samples: f32,
    secs: f32,
}

impl Window {
    fn pass(&mut self, fade: Fade, fresh: Window) {
        self.load = self.load.plus(fresh.load).times(fade.kept);
        self.samples = (self.samples + fresh.samples) * fade.kept;
        self.secs = self.secs * fade.kept + fade.added_secs;
    }
}

/// An average over about the last minute, or since the load began or surged if that is less.
#[derive(Clone, Copy, Default)]
pub struct Rate {
    /// Since the last passage. It is kept apart, as a large sum would round small samples away.
    fresh: Window,
    recent: Window,
    usual: Window,
    recent_share: f32,
}

impl Rate {
    pub fn add(&mut self, load: Load) {
        self.fresh.load = self.fresh.load.plus(load);
        self.fresh.samples += 1.0;
    }

    pub fn fresh_samples(&self) -> f32 {
        self.fresh.samples
    }

    pub fn pass(&mut self, passage: Passage) {
        let fresh = std::mem::take(&mut self.fresh);
        self.recent_share *= passage.recent.kept;
        self.recent_share += fresh.samples * passage.share_per_sample;
        self.recent.pass(passage.recent, fresh);
        self.usual.pass(passage.usual, fresh);
        let bar = self.usual.load.times(SURGE_FACTOR * self.recent.secs / self.usual.secs);
        let Window { load, samples, .. } = self.recent;
        if samples >= SURGE_SAMPLES && (load.requests > bar.requests || load.bytes > bar.bytes) {
            self.usual = self.recent;
        }
    }

    /// As of the last passage.
    pub fn per_second(&self) -> Load {
        self.usual.load.times(self.usual.secs.max(MIN_WINDOW_SECS).recip())
    }

    /// For the rate of all requests, and the `sum` of some keys' rates. Each has a window of its own,
    /// so after a change that sum may be more than the whole. Returns a whole that has followed the
    /// last second as far as needed, and the factor that makes the keys fit into it.
    pub fn reconcile(&self, sum: Load) -> (Load, f32) {
        let usual = self.per_second();
        let recent = self.recent.load.times(self.recent.secs.max(f32::EPSILON).recip());
        let whole = |of: fn(Load) -> f32| of(usual).max(of(sum).min(of(recent)));
        let (requests, bytes) = (whole(|it| it.requests), whole(|it| it.bytes));
        let fit = |whole: f32, sum: f32| if sum > whole { whole / sum } else { 1.0 };
        let factor = fit(requests, sum.requests).min(fit(bytes, sum.bytes));
        (Load { requests, bytes, misses: usual.misses.max(sum.misses * factor) }, factor)
    }

    /// Whether it has had a fair share of about the last second, however busy the time before was.
    pub fn is_rising(&self) -> bool {
        self.recent_share >= RISING_SHARE && self.recent.samples >= RISING_SAMPLES
    }
}
