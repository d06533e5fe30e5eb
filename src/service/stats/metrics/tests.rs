use super::Scrape;
use crate::service::test_peer::TestPeer;

fn scrape(peer: &TestPeer) -> String {
    let mut scrape = Scrape::default();
    String::from_utf8((0..10).find_map(|_| scrape.step(&peer.service)).unwrap()).unwrap()
}

#[test]
fn the_page_has_the_exporters_names_and_no_key() {
    let mut peer = TestPeer::new("-m 8");
    peer.set("secret", 0, 5);
    peer.ask("get secret absent absent\r\ncas secret 0 0 5 999\r\nother\r\n");
    [1, 3, 4, 5_000_000].into_iter().for_each(|micros| peer.service.latency.record(micros));
    let store = &peer.service.store;
    let class = store.peek(store.key(b"secret")).unwrap().class().id();
    let page = scrape(&peer);
    let expected = [
        "memcached_up 1",
        "memcached_version{version=\"1.6.45\"} 1",
        "memcached_limit_bytes 8388608",
        "memcached_current_items 1",
        "memcached_commands_total{command=\"get\",status=\"miss\"} 2",
        "memcached_commands_total{command=\"set\",status=\"hit\"} 1",
        "memcached_commands_total{command=\"cas\",status=\"badval\"} 1",
        &format!("memcached_slab_current_items{{slab=\"{class}\"}} 1"),
        &format!(
            "memcached_slab_commands_total{{command=\"set\",slab=\"{class}\",status=\"hit\"}} 1"
        ),
        "ebbcache_turn_duration_seconds_bucket{le=\"0.000002\"} 1",
        "ebbcache_turn_duration_seconds_bucket{le=\"0.000004\"} 3",
        "ebbcache_turn_duration_seconds_bucket{le=\"+Inf\"} 4",
        "ebbcache_turn_duration_seconds_sum 5.000008",
    ];
    for line in expected {
        assert!(page.lines().any(|other| other == line), "no {line} in {page}");
    }
    assert!(!page.contains("secret") && !page.contains("absent"));
}

#[test]
fn each_reserve_has_its_samples_under_a_label_that_stays_text() {
    let mut peer = TestPeer::new(r#"-m 8 --reserve session:=25% --reserve a"}\n%é=1m"#);
    peer.set("session:1", 0, 500);
    let page = scrape(&peer);
    let value = |name: &str, prefix: &str| -> u64 {
        let start = format!("ebbcache_reserve_{name}{{prefix=\"{prefix}\"}} ");
        let value = page.lines().find_map(|line| line.strip_prefix(&start));
        value.unwrap_or_else(|| panic!("no {start} in {page}")).parse().unwrap()
    };
    let odd = r#"a\"}\\n%25%C3%A9"#;
    assert_eq!((value("size_bytes", "session:"), value("size_bytes", odd)), (2 << 20, 1 << 20));
    assert!((500..1000).contains(&value("used_bytes", "session:")));
    assert_eq!((value("used_bytes", odd), value("items_evicted_total", odd)), (0, 0));
    assert!(!scrape(&TestPeer::new("")).contains("ebbcache_reserve_"));
}

/// A stat that is renamed would leave its family empty.
#[test]
fn every_family_has_a_sample() {
    let mut peer = TestPeer::new("--reserve key=1m");
    peer.set("key", 0, 5);
    let page = scrape(&peer);
    for after_type in page.split("# TYPE ").skip(1) {
        let name = after_type.split(' ').next().unwrap();
        assert!(after_type.lines().nth(1).is_some_and(|line| line.starts_with(name)), "{name}");
    }
}
