//! A histogram of the loop's turn times.

use super::table::Table;

/// Powers of two, up to 2^20 µs. Longer turns count in one more bucket.
const BUCKETS: usize = 21;

#[derive(Default)]
pub struct Latency {
    turns: [u64; BUCKETS + 1],
    max_micros: u64,
    total_micros: u64,
}

impl Latency {
    #[inline]
    pub fn record(&mut self, micros: u64) {
        self.turns[(micros.next_power_of_two().ilog2() as usize).min(BUCKETS)] += 1;
        self.max_micros = self.max_micros.max(micros);
        self.total_micros += micros;
    }

    pub(in crate::service) fn total_micros(&self) -> u64 {
        self.total_micros
    }

    /// The upper bound of each bucket, which the last has none of, and its turns.
    pub(in crate::service) fn buckets(&self) -> impl Iterator<Item = (Option<u64>, u64)> {
        (0..).map(|bucket| (bucket < BUCKETS).then(|| 1 << bucket)).zip(self.turns)
    }

    pub(in crate::service) fn report(&self, table: &mut Table, is_cpu_time: bool) {
        table.add("turn_clock", if is_cpu_time { "cpu" } else { "wall" });
        table.add("turns", self.turns.iter().sum::<u64>());
        table.add("turn_max_us", self.max_micros);
        for (up_to_micros, turns) in self.buckets() {
            match up_to_micros {
                Some(micros) => table.add(format_args!("turns_up_to_{micros}us"), turns),
                None => table.add("turns_longer", turns),
            }
        }
    }
}
