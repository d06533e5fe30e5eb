use std::fmt::Write;

use fastrand::Rng;

use super::{TestPeer, field, keys_of};
use crate::service::observe::Observer;

const ZIPF_KEYS: f64 = 1e6;

/// Zipf 1.0. The sum of 1/k up to n is close to ln(n + 1/2) plus Euler's constant.
fn zipf(random: &mut Rng) -> String {
    const EULER: f64 = 0.5772;
    let sum = random.f64() * ((ZIPF_KEYS + 0.5).ln() + EULER);
    format!("key{}", ((sum - EULER).exp() + 0.5).floor().max(1.0))
}

fn seeded(seed: u64) -> (TestPeer, Rng) {
    let mut peer = TestPeer::new("");
    peer.service.observer = Observer::new(Some(seed));
    (peer, Rng::with_seed(!seed))
}

impl TestPeer {
    fn get_for(&mut self, ms: u64, per_second: u64, mut key: impl FnMut() -> String) {
        for elapsed in 0..ms {
            let mut requests = String::new();
            for _ in elapsed * per_second / 1000..(elapsed + 1) * per_second / 1000 {
                let _ = write!(requests, "get {}\r\n", key());
            }
            if !requests.is_empty() {
                self.send(requests.as_bytes(), false);
            }
            self.now = self.now.plus_ms(1);
        }
    }

    fn rate_of(&mut self, key: &str) -> Option<f64> {
        let name = format!("by_requests:{key}");
        self.rows("hotkeys").iter().find(|row| row.0 == name).map(|row| row.1["requests"])
    }
}

fn with_a_twentieth(random: &mut Rng) -> String {
    if random.u8(..20) == 0 { "hot".into() } else { zipf(random) }
}

#[track_caller]
fn assert_near(estimate: f64, truth: f64, tolerance: f64) {
    assert!((estimate / truth - 1.0).abs() <= tolerance, "{estimate} for {truth}");
}

#[test]
fn nine_of_the_true_top_ten_are_found_among_a_million_keys() {
    for (seed, per_second, ms) in [(1, 100_000, 3000), (2, 5000, 15_000), (3, 1000, 60_000)] {
        let (mut peer, mut random) = seeded(seed);
        peer.get_for(ms, per_second, || zipf(&mut random));
        let rows = peer.rows("hotkeys");
        let listed = &keys_of(&rows, "by_requests")[..10];
        let found = (1..=10).filter(|rank| listed.contains(&&*format!("key{rank}"))).count();
        assert!(found >= 9, "{listed:?} at {per_second} a second");
        assert_near(field(&rows, "total", "requests"), per_second as f64, 0.05);
        assert_near(field(&rows, "by_requests:key1", "requests"), per_second as f64 / 14.4, 0.15);
    }
}

#[test]
fn a_key_with_a_twentieth_shows_within_two_seconds_and_fades() {
    for (seed, per_second, before_ms) in [(1, 200, 90_000), (2, 500, 60_000), (3, 50_000, 2000)] {
        let (mut peer, mut random) = seeded(seed);
        peer.get_for(before_ms, per_second, || zipf(&mut random));
        peer.get_for(2000, per_second, || with_a_twentieth(&mut random));
        let rows = peer.rows("hotkeys");
        assert!(keys_of(&rows, "by_requests")[..5].contains(&"hot"), "{rows:?}");
        let rate = peer.rate_of("hot").unwrap();
        assert_near(rate, per_second as f64 / 20.0, 0.5);
        peer.get_for(10_000, 200, || zipf(&mut random));
        assert!(peer.rate_of("hot").is_none_or(|later| later < rate / 4.0));
        peer.get_for(51_000, 200, || zipf(&mut random));
        assert_eq!(peer.rate_of("hot"), None);
    }
}

#[test]
fn a_key_that_was_always_there_shows_when_it_heats_up() {
    let (mut peer, mut random) = seeded(1);
    peer.get_for(60_000, 1000, || zipf(&mut random));
    peer.get_for(
        2000,
        1000,
        || if random.u8(..20) == 0 { "key30".into() } else { zipf(&mut random) },
    );
    assert_near(peer.rate_of("key30").unwrap(), 52.0, 0.5);
}

#[test]
fn a_quiet_server_shows_its_hot_key_right_after_a_busy_time() {
    for seed in 0..3 {
        let (mut peer, mut random) = seeded(seed);
        peer.get_for(100, 1_000_000, || zipf(&mut random));
        peer.get_for(2000, 300, || with_a_twentieth(&mut random));
        assert_near(peer.rate_of("hot").unwrap(), 15.0, 0.5);
    }
}

#[test]
fn shares_never_add_up_to_more_than_the_whole() {
    for (before_ms, before, per_second) in [(3000, 1, 400), (20_000, 150, 400), (20_000, 400, 400)]
    {
        let (mut peer, mut random) = seeded(1);
        peer.get_for(before_ms, before, || "earlier".into());
        for _ in 0..12 {
            peer.get_for(400, per_second, || format!("key{}", random.u8(..4)));
            let rows = peer.rows("hotkeys");
            for (list, measure) in [("by_requests", "requests"), ("by_bytes", "bytes")] {
                let listed = rows.iter().filter(|row| row.0.starts_with(list));
                let sum: f64 = listed.map(|row| row.1[measure]).sum();
                // Each is rounded.
                assert!(sum <= field(&rows, "total", measure) + 3.0, "{rows:?}");
            }
        }
        assert_near(field(&peer.rows("hotkeys"), "total", "requests"), per_second as f64, 0.25);
    }
}

#[test]
fn no_period_of_requests_hides_or_inflates_a_key() {
    // At this rate the mean gap is 16.
    for period in [2, 15, 16] {
        let ((mut peer, _), mut count) = (seeded(period), 0);
        peer.get_for(400, 320_000, || {
            count += 1;
            format!("key{}", count % period)
        });
        let rows = peer.rows("hotkeys");
        let share = field(&rows, "total", "requests") / period as f64;
        for key in 0..period {
            assert_near(field(&rows, &format!("by_requests:key{key}"), "requests"), share, 0.2);
        }
    }
}

#[test]
fn a_rare_large_value_leads_by_bytes() {
    let (mut peer, _) = seeded(1);
    peer.set("small", 0, 10);
    peer.set("large", 0, 500_000);
    let mut count = 0;
    peer.get_for(200, 500_000, || {
        count += 1;
        if count % 20_000 == 0 { "large" } else { "small" }.into()
    });
    let rows = peer.rows("hotkeys");
    assert_eq!(keys_of(&rows, "by_requests"), ["small", "large"]);
    assert_eq!(keys_of(&rows, "by_bytes"), ["large", "small"]);
    // One write and five reads, over the shortest window.
    assert_near(field(&rows, "by_bytes:large", "bytes"), 6.0 * 500_000.0 / 2.0, 0.05);
    assert_near(field(&rows, "by_bytes:small", "bytes"), 100_000.0 * 15.0 / 2.0, 0.1);
}

#[test]
fn every_command_counts_and_so_does_a_miss() {
    let (mut peer, _) = seeded(1);
    peer.ask("get k\r\nmg k v\r\ndelete k\r\nincr k 1\r\nset k 0 0 3\r\nabc\r\n");
    peer.ask("gets k\r\nmg k\r\ntouch k 0\r\nmg aw== b v\r\nms k 2\r\nab\r\nversion\r\n");
    let reply = peer.ask("stats hotkeys\r\n");
    assert!(reply.contains("STAT by_requests:k requests=5.0,bytes=10,misses=2.0\r\n"), "{reply}");
    peer.ask("stats reset\r\n");
    let reply = peer.ask("stats hotkeys\r\n");
    assert_eq!(reply, "STAT total requests=0.0,bytes=0,misses=0.0\r\nEND\r\n");
}

#[test]
fn rates_stay_right_while_each_request_is_looked_at() {
    let (mut peer, _) = seeded(1);
    peer.ask("stats detail on\r\n");
    peer.get_for(200, 200_000, || "key".into());
    assert_near(peer.rate_of("key").unwrap(), 40_000.0 / 2.0, 0.05);
}

#[test]
fn samples_keep_to_their_budget_from_the_start_of_a_burst() {
    let (mut observer, mut samples) = (Observer::new(Some(1)), 0);
    for now_ms in 5000..5200 {
        observer.keep_time(now_ms);
        for _ in 0..10_000 {
            samples += u64::from(observer.is_due() && observer.sample(now_ms).is_some());
        }
    }
    assert_near(samples as f64, 200.0 * crate::limits::SAMPLES_PER_MS as f64, 0.4);
}
