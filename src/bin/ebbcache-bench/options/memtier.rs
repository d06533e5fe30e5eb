//! For people who know memtier_benchmark's options.

/// Its names that work here, each with ours.
pub const ALIASES: [(&str, &str); 4] = [
    ("ratio", "gets"),
    ("pipeline", "depth"),
    ("test-time", "duration"),
    ("data-size", "value-size"),
];

/// Its other options, and what to do instead.
const ADVICE: &[(&str, &str)] = &[
    ("threads", "there is one thread; give threads × clients as --connections"),
    ("clients", "give threads × clients as --connections"),
    ("data-size-range", "use --value-size LEAST-MOST"),
    ("key-maximum", "use --keys"),
    ("key-minimum", "use --first-key"),
    ("key-pattern", "use --distribution"),
    ("key-zipf-exp", "use --distribution zipf:EXPONENT"),
    ("multi-key-get", "use --multiget"),
    ("expiry-range", "use --ttl"),
    ("rate-limiting", "use --rate, which is for all connections together"),
    ("P", "use --protocol text, binary or resp"),
    ("S", "give the path to -s"),
    ("unix-socket", "give the path to -s"),
    ("host", "use -s"),
    ("authenticate", "use --user and --password"),
    ("json-out-file", "use --json"),
    ("hdr-file-prefix", "use --histogram"),
    ("hide-histogram", "leave it out"),
];

pub const SHORT_FLAGS_DIFFER: &str = "-t is --duration in seconds and -d is --depth here, not \
    memtier_benchmark's threads and bytes; for those, use --connections and --value-size";

/// For an option that is unknown here.
pub fn advice(name: &str) -> Option<&'static str> {
    ADVICE.iter().find(|known| known.0 == name).map(|known| known.1)
}

/// The share of gets.
pub fn read_ratio(text: &str) -> Option<f64> {
    let (sets, gets) = text.split_once(':')?;
    let [sets, gets] = [sets.parse::<u32>().ok()?, gets.parse().ok()?].map(f64::from);
    (sets + gets > 0.0).then(|| gets / (sets + gets))
}
