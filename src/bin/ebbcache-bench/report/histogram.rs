//! HdrHistogram's percentile distribution, the text that its plotters read.

use crate::tally::Latencies;

/// As HdrHistogram's own programs print it: this many lines for each halving of the rest.
const LINES_PER_HALF: u32 = 5;

/// In microseconds.
pub fn to_text(latencies: &Latencies) -> String {
    let micros = |nanos: u64| nanos as f64 / 1e3;
    let mut text = "       Value     Percentile TotalCount 1/(1-Percentile)\n\n".to_owned();
    let mut count = 0;
    for line in latencies.iter_quantiles(LINES_PER_HALF) {
        count += line.count_since_last_iteration();
        let (value, share) = (micros(line.value_iterated_to()), line.quantile_iterated_to());
        text += &format!("{value:12.3} {share:2.12} {count:10}");
        text += &if share < 1.0 { format!(" {:14.2}\n", 1.0 / (1.0 - share)) } else { "\n".into() };
    }
    let (mean, deviation) = (latencies.mean() / 1e3, latencies.stdev() / 1e3);
    let (max, buckets) = (micros(latencies.max()), usize::from(latencies.buckets()));
    // Each bucket but the first has only its upper half.
    let sub_buckets = 2 * latencies.distinct_values() / (buckets + 1);
    text + &format!(
        "#[Mean    = {mean:12.3}, StdDeviation   = {deviation:12.3}]\n\
         #[Max     = {max:12.3}, Total count    = {count:12}]\n\
         #[Buckets = {buckets:12}, SubBuckets     = {sub_buckets:12}]\n"
    )
}
