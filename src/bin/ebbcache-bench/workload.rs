//! Which keys are asked for, and how.

use std::io::Read;

use crate::options::{Distribution, Options, Pattern, Plan};

/// Above every other key's number, and still twelve digits.
const FIRST_ONE_OFF_KEY: u64 = 300_000_000_000;
const ONE_OFF_KEYS: u64 = 600_000_000_000;
const PREFILL_BATCH_BYTES: usize = 16 * 1024;

pub enum Request {
    /// The engine draws the further keys of a multiget.
    Get(u64),
    Set(u64),
}

pub struct Workload {
    pub pattern: Pattern,
    keys: Keys,
    key_count: u64,
    first_key: u64,
    one_off_share: f64,
    random: fastrand::Rng,
    /// How many keys were drawn in sequence.
    position: u64,
    is_reads_turn: bool,
}

enum Keys {
    Uniform,
    Sequential,
    Zipf(Zipf),
    Trace(Vec<u8>),
}

fn read_trace(path: &str) -> Result<Vec<u8>, String> {
    let mut trace = Vec::new();
    let read = match path {
        "-" => std::io::stdin().read_to_end(&mut trace),
        _ => std::fs::File::open(path).and_then(|mut file| file.read_to_end(&mut trace)),
    };
    match read {
        Err(error) => Err(format!("cannot read the trace {path:?}: {error}")),
        Ok(_) if trace.starts_with(b"\xfd7zXZ") => {
            Err(format!("{path:?} is compressed: use xz -dc FILE | ebbcache-bench --trace -"))
        }
        Ok(len) if len == 0 || len % 4 != 0 => {
            Err(format!("{path:?} is not a series of 32-bit keys"))
        }
        Ok(_) => Ok(trace),
    }
}

impl Workload {
    pub fn new(options: &Options) -> Result<Workload, String> {
        let keys = match (&options.trace, options.distribution) {
            (Some(path), _) => Keys::Trace(read_trace(path)?),
            (_, Distribution::Uniform) => Keys::Uniform,
            (_, Distribution::Sequential) => Keys::Sequential,
            (_, Distribution::Zipf(exponent)) => Keys::Zipf(Zipf::new(options.keys, exponent)),
        };
        Ok(Workload {
            keys,
            pattern: options.pattern,
            one_off_share: options.one_off_share,
            ..Workload::prefill(options).0
        })
    }

    /// Sets every key once.
    pub fn prefill(options: &Options) -> (Workload, Plan) {
        let workload = Workload {
            pattern: Pattern::Mixed { get_share: 0.0 },
            keys: Keys::Sequential,
            key_count: options.keys,
            first_key: options.first_key,
            one_off_share: 0.0,
            random: fastrand::Rng::with_seed(options.seed),
            position: 0,
            is_reads_turn: false,
        };
        let depth = (PREFILL_BATCH_BYTES / (options.value_bytes.end() + 100)).max(1);
        (workload, Plan { depth, rate: None, duration: None, requests: Some(options.keys) })
    }

    /// The requests that it has, if it ends by itself.
    pub fn length(&self) -> Option<u64> {
        if let Keys::Trace(trace) = &self.keys { Some(trace.len() as u64 / 4) } else { None }
    }

    #[inline]
    pub fn next_request(&mut self) -> Request {
        match self.pattern {
            Pattern::Mixed { get_share } if self.random.f64() >= get_share => {
                Request::Set(self.next_key())
            }
            Pattern::Mixed { .. } | Pattern::CacheAside => Request::Get(self.next_key()),
            Pattern::ReadLater { keys_between } => {
                if std::mem::take(&mut self.is_reads_turn) {
                    return Request::Get(self.first_key + self.position - 1 - keys_between);
                }
                self.position += 1;
                self.is_reads_turn = self.position > keys_between;
                Request::Set(self.first_key + self.position - 1)
            }
        }
    }

    #[inline]
    pub fn next_key(&mut self) -> u64 {
        if self.one_off_share > 0.0 && self.random.f64() < self.one_off_share {
            return FIRST_ONE_OFF_KEY + self.random.u64(..ONE_OFF_KEYS);
        }
        let position = self.position;
        self.position += 1;
        let offset = match &self.keys {
            Keys::Uniform => self.random.u64(..self.key_count),
            Keys::Sequential => position % self.key_count,
            Keys::Zipf(zipf) => zipf.rank(&mut self.random) - 1,
            Keys::Trace(trace) => {
                let keys = trace.as_chunks().0;
                u32::from_be_bytes(keys[position as usize % keys.len()]).into()
            }
        };
        self.first_key + offset
    }
}

/// Draws by rejection-inversion (Hörmann and Derflinger), which needs no table.
struct Zipf {
    exponent: f64,
    ranks: f64,
    area: std::ops::Range<f64>,
}

impl Zipf {
    fn new(ranks: u64, exponent: f64) -> Zipf {
        // The integral has another form at exactly 1.
        let exponent = if (exponent - 1.0).abs() < 1e-6 { 1.0 - 1e-6 } else { exponent };
        let mut zipf = Zipf { exponent, ranks: ranks as f64, area: 0.0..0.0 };
        zipf.area = zipf.integral(1.5) - 1.0..zipf.integral(zipf.ranks + 0.5);
        zipf
    }

    fn integral(&self, x: f64) -> f64 {
        x.powf(1.0 - self.exponent) / (1.0 - self.exponent)
    }

    fn rank(&self, random: &mut fastrand::Rng) -> u64 {
        loop {
            let area = self.area.start + random.f64() * (self.area.end - self.area.start);
            let x = (area * (1.0 - self.exponent)).powf(1.0 / (1.0 - self.exponent));
            let rank = x.round().clamp(1.0, self.ranks);
            if x >= rank || area >= self.integral(rank + 0.5) - rank.powf(-self.exponent) {
                return rank as u64;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zipf_draws_each_rank_as_often_as_its_law_says() {
        for exponent in [0.0, 0.9, 1.0, 2.0] {
            let (zipf, mut random, mut counts) =
                (Zipf::new(5, exponent), fastrand::Rng::with_seed(1), [0.0; 5]);
            (0..100_000).for_each(|_| counts[zipf.rank(&mut random) as usize - 1] += 1e-5);
            let weights = [1.0, 2.0, 3.0, 4.0, 5.0].map(|rank: f64| rank.powf(-exponent));
            for (share, weight) in counts.iter().zip(weights) {
                assert!(
                    (share - weight / weights.iter().sum::<f64>()).abs() < 0.005,
                    "{exponent}: {counts:?}"
                );
            }
        }
    }
}
