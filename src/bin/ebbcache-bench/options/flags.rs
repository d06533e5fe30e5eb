//! The flags, and the named loads that give defaults for them.

use ebbcache::internal::{CONNECTION_FLAGS, Flag, Program};

pub const PROGRAM: Program = Program {
    name: "ebbcache-bench",
    summary: "load generator for memcached-compatible servers",
    usage: USAGE,
    flags: &[CONNECTION_FLAGS, FLAGS],
    subcommands: &[],
};

const USAGE: &str = "Usage: ebbcache-bench [OPTION...]

Sends load to a memcached-compatible server, or to Redis or Valkey, and checks every value that it
reads.

--sweep compares several servers if -s is repeated. --protocol, --label and --server-pid then take a
list with commas, in the order of the servers.

A trace is text with a key on each line and an optional size, CSV with a header, the format of
twitter/cache-trace, or 32-bit big-endian keys. One without writes is replayed cache-aside.

Exit code: 0, or 1 after a wrong value or an error reply, or 2 if it could not run to the end.
Ctrl-C prints the report so far, and gives 130.";

const FLAGS: &[Flag] = &[
    (
        "w",
        "workload",
        "NAME",
        "defaults from a named load: twitter-52, twitter-29, twitter-12 or chunks",
    ),
    ("c", "connections", "N", "connections (32)"),
    ("d", "depth", "N", "requests in each batch of a connection (1)"),
    ("", "rate", "N", "send N requests a second, one at a time, without waiting for replies"),
    ("", "sweep", "", "raise the rate in steps, and find the highest whose p99 is within --slo"),
    ("", "slo", "TIME", "the sweep's limit on the p99, as in 500us (1ms)"),
    ("", "rates", "N,FROM-TO:STEP", "the rates that the sweep tries (from 1000 up to an overload)"),
    ("", "chart", "FILE", "draw the sweep as SVG"),
    ("", "label", "NAME,...", "the names of the sweep's servers (their programs and versions)"),
    (
        "t",
        "duration",
        "SECONDS",
        "how long to run (5, unless -n or --trace sets the end; 1 for each step of a sweep)",
    ),
    ("n", "requests", "N", "stop after this many requests"),
    ("", "warm-up", "N", "first send this many requests that are not counted (0)"),
    ("", "udp", "", "send each request as a datagram; one without a reply in 0.5 s is lost"),
    ("", "protocol", "NAME", "text, gets, meta, binary or resp (text)"),
    ("g", "gets", "PERCENT", "the share of gets; the rest are sets (90)"),
    ("", "multiget", "N", "keys in each get, for text, gets and resp (1)"),
    ("", "cache-aside", "", "only get, and set each key that misses"),
    ("", "read-later", "N", "set each key once, and get it N keys later"),
    ("k", "keys", "N", "distinct keys (100000)"),
    ("", "first-key", "N", "the number of the first key (0)"),
    ("", "distribution", "NAME", "uniform, sequential, or zipf[:EXPONENT] (uniform; 0.9)"),
    ("", "one-off", "PERCENT", "the share of requests for keys that never come again (0)"),
    ("", "trace", "FILE", "replay these requests; - is stdin"),
    (
        "",
        "trace-columns",
        "NAME,...",
        "what they hold, of key, size, item_size, key_size, operation, ttl, and _ to skip one",
    ),
    ("", "trace-format", "NAME", "where that is unclear: text or binary"),
    ("", "key-size", "BYTES", "from 16 to 250 (20)"),
    (
        "v",
        "value-size",
        "BYTES[-BYTES]",
        "a size, or a range that keys are spread over evenly (100)",
    ),
    ("", "ttl", "EXPTIME", "the exptime of sets (0)"),
    ("", "no-prefill", "", "do not store every key first"),
    ("", "unchecked", "", "take any value for any key"),
    ("", "spin", "", "never sleep, so that waking up does not count as the server's latency"),
    ("", "seed", "N", "for the random choices, one-off keys included (1)"),
    ("", "server-pid", "PID", "also report this local process's CPU time"),
    ("", "ratio", "SETS:GETS", "memtier_benchmark's way to give --gets"),
    ("", "pipeline", "N", "its name for --depth"),
    ("", "test-time", "SECONDS", "its name for --duration"),
    ("", "data-size", "BYTES", "its name for --value-size"),
    ("", "json", "", "print JSON"),
    (
        "",
        "histogram",
        "FILE",
        "write all latencies, in µs, in HdrHistogram's text form; a sweep takes a folder",
    ),
    ("q", "quiet", "", "show no progress"),
    ("h", "help", "", "print this help"),
    ("V", "version", "", "print the version"),
];

/// The first three follow the statistics that twitter/cache-trace gives for those clusters.
pub const WORKLOADS: &[(&str, &str)] = &[
    ("twitter-52", "key-size=20 value-size=273 distribution=zipf:1.21 gets=91"),
    ("twitter-29", "key-size=36 value-size=799 distribution=zipf:1.23 gets=86"),
    ("twitter-12", "key-size=44 value-size=1030 distribution=zipf:0.30 gets=20 ttl=300"),
    ("chunks", "key-size=64 value-size=64000 keys=800 multiget=16 gets=90"),
];
