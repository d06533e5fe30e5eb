//! Which rate a server is offered next, unless `--rates` says.
//!
//! The rate rises by half at each step until the server or the generator cannot keep up. Then the
//! gap above the highest rate that met the SLO is halved a few times.

const FIRST_RATE: u64 = 1000;
/// A step that serves less than this share of its rate is an overload.
const OVERLOAD_SHARE: f64 = 0.85;
/// One step alone may have met a stall of the machine.
const OVERLOADS_IN_A_ROW: usize = 2;
/// These leave a gap of about 3%.
const HALVINGS: usize = 4;

#[derive(Clone, Copy)]
pub struct Rung {
    pub rate: u64,
    pub has_met_slo: bool,
    pub served_share: f64,
}

fn rounded(rate: u64, digits: u32) -> u64 {
    let unit = 10u64.pow((rate.max(1).ilog10() + 1).saturating_sub(digits));
    (rate + unit / 2) / unit * unit
}

/// `tried` is in the order of time. None ends the sweep.
pub fn next_rate(tried: &[Rung]) -> Option<u64> {
    let is_overloaded =
        |rungs: &[Rung]| rungs.iter().all(|rung| rung.served_share < OVERLOAD_SHARE);
    let Some(top) = tried.windows(OVERLOADS_IN_A_ROW).position(is_overloaded) else {
        return Some(tried.last().map_or(FIRST_RATE, |last| rounded(last.rate * 3 / 2, 2)));
    };
    if tried.len() >= top + OVERLOADS_IN_A_ROW + HALVINGS {
        return None;
    }
    let met = tried.iter().filter(|rung| rung.has_met_slo).map(|rung| rung.rate).max().unwrap_or(0);
    let missed = tried.iter().map(|rung| rung.rate).filter(|&rate| rate > met).min()?;
    Some(rounded(met.midpoint(missed), 3)).filter(|&rate| met < rate && rate < missed)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The highest rate that met the SLO, and the number of steps.
    fn climb(knee: u64, capacity: u64, stall: u64) -> (u64, usize) {
        let mut tried = Vec::new();
        while let Some(rate) = next_rate(&tried) {
            assert!(tried.len() < 50 && tried.iter().all(|rung: &Rung| rung.rate != rate));
            let served_share = if rate == stall { 0.5 } else { capacity as f64 / rate as f64 };
            tried.push(Rung { rate, served_share, has_met_slo: rate != stall && rate <= knee });
        }
        let met = tried.iter().filter(|rung| rung.has_met_slo).map(|rung| rung.rate).max();
        (met.unwrap_or(0), tried.len())
    }

    #[test]
    fn the_knee_is_found_at_any_scale_and_past_a_stall() {
        for knee in [900, 4_000, 61_000, 149_999, 3_000_000] {
            for (capacity, stall) in [(knee, 0), (3 * knee, 0), (knee, 1500)] {
                let (found, steps) = climb(knee, capacity, stall);
                assert!(found <= knee && found > knee * 95 / 100 && steps < 30, "{knee}: {found}");
            }
        }
    }

    #[test]
    fn it_ends_where_nothing_meets_the_slo() {
        assert_eq!(climb(0, 0, 0), (0, 6));
    }
}
