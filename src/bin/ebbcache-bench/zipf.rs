//! Zipf's law, drawn by rejection-inversion (Hörmann and Derflinger), which needs no table.

pub struct Zipf {
    exponent: f64,
    ranks: f64,
    area: std::ops::Range<f64>,
    /// A draw that is at most this far below its rank is taken without the full test.
    squeeze: f64,
}

impl Zipf {
    pub fn new(ranks: u64, exponent: f64) -> Zipf {
        // The integral has another form at exactly 1.
        let exponent = if (exponent - 1.0).abs() < 1e-6 { 1.0 - 1e-6 } else { exponent };
        let mut zipf = Zipf { exponent, ranks: ranks as f64, area: 0.0..0.0, squeeze: 0.0 };
        zipf.area = zipf.integral(1.5) - 1.0..zipf.integral(zipf.ranks + 0.5);
        zipf.squeeze = 2.0 - zipf.inverse(zipf.integral(2.5) - 2f64.powf(-exponent));
        zipf
    }

    fn inverse(&self, area: f64) -> f64 {
        (area * (1.0 - self.exponent)).powf(1.0 / (1.0 - self.exponent))
    }

    fn integral(&self, x: f64) -> f64 {
        x.powf(1.0 - self.exponent) / (1.0 - self.exponent)
    }

    pub fn rank(&self, random: &mut fastrand::Rng) -> u64 {
        loop {
            let area = self.area.start + random.f64() * (self.area.end - self.area.start);
            let x = self.inverse(area);
            // A cast is faster than `round`, which is a call.
            let rank = (x + 0.5).clamp(1.0, self.ranks) as i64 as f64;
            if rank - x <= self.squeeze
                || area >= self.integral(rank + 0.5) - rank.powf(-self.exponent)
            {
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
        for exponent in [0.0, 0.3, 0.9, 1.0, 1.21, 2.0, 10.0] {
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
