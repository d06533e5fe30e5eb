use super::{TestPeer, field, keys_of};
use crate::limits::{LISTED_PREFIXES, MAX_SURVEYS, SURVEYED_PREFIXES};
use crate::service::observe::prefixes::Surveys;

fn filled(flags: &str) -> TestPeer {
    let mut peer = TestPeer::new(flags);
    let items = [
        ("user:1:name", 0, 100),
        ("user:1:mail", 60, 200),
        ("user:2:name", 60, 400),
        ("user:count", 60, 1),
        ("users:all", 0, 50),
        ("page/home:en", 0, 5000),
        ("plain", 0, 10),
        ("gone:soon", 1, 9000),
    ];
    items.into_iter().for_each(|(key, exptime, len)| peer.set(key, exptime, len));
    peer.ask("get user:1:name\r\n");
    peer.now = peer.now.plus_ms(2000);
    peer
}

#[test]
fn live_items_are_summed_by_prefix_with_the_largest_first() {
    let mut peer = filled("");
    let rows = peer.rows("prefixes");
    assert_eq!(keys_of(&rows, "prefix"), ["page/home:", "user:", "users:"]);
    assert_eq!(keys_of(&rows, "largest")[..3], ["page/home:en", "user:2:name", "user:1:mail"]);
    let fields = ["items", "no_ttl", "no_ttl_pct", "never_read", "never_read_pct"];
    assert_eq!(fields.map(|name| field(&rows, "prefix:user:", name)), [4.0, 1.0, 25.0, 3.0, 75.0]);
    assert_eq!(field(&rows, "no_prefix", "items"), 1.0);
    peer.ask("get gone:soon\r\n");
    assert_eq!(field(&rows, "total", "bytes"), peer.service.store.census().bytes as f64);
    assert_eq!(peer.rows("prefixes"), rows, "looking is not reading");
}

#[test]
fn a_prefix_goes_one_level_deeper() {
    let mut peer = filled("");
    let rows = peer.rows("prefixes user:");
    assert_eq!(keys_of(&rows, "prefix"), ["user:2:", "user:1:"]);
    assert_eq!((field(&rows, "total", "items"), field(&rows, "no_prefix", "items")), (4.0, 1.0));
    assert_eq!(keys_of(&peer.rows("prefixes user"), "prefix"), ["user:2:", "user:1:", "users:"]);
    assert_eq!(keys_of(&peer.rows("prefixes plain"), "largest"), ["plain"]);
    assert_eq!(field(&peer.rows("prefixes USER"), "total", "items"), 0.0);
    for bad in ["a b", &"a".repeat(251)] {
        let reply = peer.ask(&format!("stats prefixes {bad}\r\n"));
        assert_eq!(reply, "CLIENT_ERROR bad command line format\r\n");
    }
}

#[test]
fn the_delimiter_is_that_of_the_flag() {
    assert_eq!(keys_of(&filled("-D /").rows("prefixes"), "prefix"), ["page/"]);
}

#[test]
fn heavy_prefixes_are_exact_among_more_than_the_table_holds() {
    let (mut peer, singles) = (TestPeer::new(""), 5 * SURVEYED_PREFIXES);
    (0..singles).for_each(|index| peer.set(&format!("{index:05}:"), 0, 300));
    // Each of these is smaller than any of those, and only their sum is large.
    (0..1000).for_each(|index| peer.set(&format!("tiny:{index}"), 0, 1));
    peer.set("huge:one", 0, 100_000);
    let rows = peer.rows("prefixes");
    let listed = keys_of(&rows, "prefix");
    assert_eq!((&listed[..2], listed.len()), (&["huge:", "tiny:"][..], LISTED_PREFIXES));
    let alone = peer.rows("prefixes tiny:");
    for name in ["bytes", "items", "no_ttl", "never_read"] {
        assert_eq!(field(&rows, "prefix:tiny:", name), field(&alone, "total", name));
        let parts = rows.iter().filter(|row| row.0.starts_with("prefix:") || row.0 == "other");
        assert_eq!(parts.map(|row| row.1[name]).sum::<f64>(), field(&rows, "total", name));
    }
    assert_eq!(field(&rows, "total", "items"), (singles + 1001) as f64);
}

#[test]
fn a_survey_takes_many_small_steps() {
    let mut peer = TestPeer::new("");
    (0..5000).for_each(|index| peer.set(&format!("a:{index}"), 0, 1));
    let mut survey = Surveys::default().start(Vec::new(), b':').unwrap();
    assert!((0..10).all(|_| !survey.step(&mut peer.service.store)));
}

#[test]
fn only_a_few_surveys_run_at_once() {
    let mut peer = TestPeer::new("");
    let start = |_| peer.service.observer.surveys.start(Vec::new(), b':').unwrap();
    let mut running: Vec<_> = (0..MAX_SURVEYS).map(start).collect();
    assert_eq!(peer.ask("stats prefixes\r\n"), "SERVER_ERROR too many stats prefixes at once\r\n");
    running.pop();
    assert_eq!(field(&peer.rows("prefixes"), "total", "items"), 0.0);
}
