//! The hub with fake sockets and a virtual clock. A seed replays any failure.

mod handshakes;
mod histories;
mod pipelines;
mod slow_clients;
mod turns;
mod world;

fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("EBBCACHE_SEEDS").map_or(6, |count| count.parse().unwrap())
}
