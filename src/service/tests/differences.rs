//! Where replies differ from memcached's, as docs/compatibility.md lists it.

use super::binary::ask;
use super::{TestPeer, check};
use crate::protocol::binary::opcode::{GAT, QUIT, TOUCH};
use crate::service::{Output, Stop};

#[test]
#[rustfmt::skip]
fn classic_commands_differ_as_listed() {
    check("", &[
        ("delete takes no stray word", "ms a 0||delete a b|mg a|delete a 9|", "HD|CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]|HD|DELETED|"),
        ("decr does not pad", "ms n 2|10|decr n 1|get n|", "HD|9|VALUE n 0 1|9|END|"),
        ("after 2038", "set a 0 4102444800 0||mg a t|", "STORED|HD t2302444800|"),
        ("pylibmc's -1", "set a 0 4294967295 0||mg a|", "STORED|EN|"),
        ("flags are not cut", "set a 4294967296 0 0||mg a|", "CLIENT_ERROR bad command line format|EN|"),
        ("the longest line", "mg a{16000* }|mg a{17000* }|mn|", "EN|CLIENT_ERROR line too long|"),
        ("a long get runs as it arrives", "ms a 0||get a {9000*k }{251*k}|", "HD|VALUE a 0 0||CLIENT_ERROR bad command line format|"),
        ("tuning", "lru tune 9 9 1 1|lru mode flat|lru temp_ttl 9|slabs automove 1|lru_crawler crawl all|lru_crawler enable|lru_crawler disable|lru_crawler sleep 1|lru_crawler tocrawl 1|", "{9*OK|}"),
        ("no reassign", "slabs reassign 1 2|", "ERROR|"),
    ]);
}

#[test]
#[rustfmt::skip]
fn meta_commands_differ_as_listed() {
    const LARGE: &str = "SERVER_ERROR object too large for cache|";
    check("-I 1k", &[
        ("only a plain set drops the old value", "ms a 0||ms a 2000 MA|{2000*v}|ms a 2000 C1|{2000*v}|mg a|ms a 2000|{2000*v}|mg a|", &format!("HD|{LARGE}{LARGE}HD|{LARGE}EN|")),
        ("a key comes back as it was asked for", "ms YQ== 0 b||mg a k|ms b 0||mg Yg== b k|", "HD|HD ka|HD|HD kYg== b|"),
        ("a bad flag changes nothing", "ms a 0||mg a T9 Y|mg a t|", "HD|CLIENT_ERROR invalid flag|HD t-1|"),
    ]);
    assert!(TestPeer::new("").say("ms a 0||me YQ== b|").starts_with("HD|ME YQ== exp=-1"));
}

#[test]
fn touching_counts_as_a_read_in_every_protocol() {
    let binary = [TOUCH, GAT].map(|opcode| ask(opcode, &[0; 4], "a", b""));
    for request in [b"touch a 0\r\n".into(), b"gat 0 a\r\n".into()].into_iter().chain(binary) {
        let mut peer = TestPeer::new("");
        peer.say("ms a 0||");
        peer.reconnect();
        peer.send(&request, false);
        peer.reconnect();
        assert_eq!(peer.say("mg a h|"), "HD h1|");
    }
}

#[test]
fn before_a_login_a_blank_line_is_an_error_and_a_binary_quit_works() {
    assert_eq!(TestPeer::new("-Y users").say("|"), "CLIENT_ERROR unauthenticated|");
    let mut peer = TestPeer::new("-Y users");
    let status = peer.send(&ask(QUIT, b"", "", b""), false)[6..8].to_vec();
    assert!(status == [0, 0] && peer.is_closed);
}

#[test]
fn a_turn_has_256_requests_and_each_key_is_one() {
    TestPeer::new("").check_stats("settings", "reqs_per_event=256");
    let TestPeer { mut service, mut session, now, .. } = TestPeer::new("-R 10");
    let (get, mut replies) = (format!("get{}\r\n", " k".repeat(35)), Vec::new());
    let large_values = &mut Default::default();
    let out = &mut Output::new(&mut replies, large_values, 1 << 20);
    assert_eq!(service.run(&mut session, get.as_bytes(), false, out, now).1, Stop::Yielded);
}

#[test]
fn a_yield_is_a_connection_with_more_than_r_requests_waiting() {
    let mut peer = TestPeer::new("-R 10");
    peer.say("set k 0 0 16000|{16000*x}|");
    for calm in ["get{300* no}|", "get{20* k}|", "{10*get k k k|}", "{10*mn|}", "stats conns|"] {
        peer.say(calm);
        peer.check_stats("", "conn_yields=0");
    }
    peer.say("{11*mn|}");
    peer.check_stats("", "conn_yields=1");
    peer.say("{35*get k|}");
    peer.check_stats("", "conn_yields=4");
}

#[test]
fn listings_may_be_pipelined_and_cachedump_has_no_cap() {
    let mut peer = TestPeer::new("");
    peer.say("ms eCB5 0 b||");
    assert_eq!(peer.say("{2*lru_crawler mgdump all|}mn|"), "OK|mg eCB5 b|EN|OK|mg eCB5 b|EN|MN|");
    assert_eq!(peer.say("stats cachedump 1 0|stats cachedump 255 0|"), "END|END|");

    peer.say(&(0..9000).map(|number| format!("ms {number:0>250} 0 q||")).collect::<String>());
    let class = peer.class_of(&"0".repeat(250));
    let listing = peer.say(&format!("stats cachedump {class} 0|"));
    assert!(listing.len() > 2 << 20 && listing.matches("ITEM ").count() == 9000);
}

#[test]
fn expiry_frees_an_item_before_a_get_can_count_it() {
    let mut peer = TestPeer::new("");
    peer.say("ms a 0 T1||ms b 0||");
    peer.wait_ms(967);
    assert_eq!(peer.say("mg a|"), "HD|");
    peer.wait_ms(33);
    peer.service.store.set_time(peer.now);
    peer.service.store.maintain();
    assert_eq!(peer.say("get a|flush_all|get b|"), "END|OK|END|");
    peer.check_stats("", "get_misses=2 get_expired=0 get_flushed=0 reclaimed=1");
}

#[test]
fn stats_describe_our_own_memory() {
    let mut peer = TestPeer::new("");
    assert!(!peer.stats("").contains_key("moves_to_cold"));
    peer.say("ms old 0||");
    peer.wait_ms(5000);
    peer.say("ms new 0||ms large 100000|{100000*v}|");
    let (small, large) = (peer.class_of("old"), peer.class_of("large"));
    peer.check_stats("items", &format!("items:{small}:age=5 items:{large}:number=1"));
    peer.check_stats("sizes", "32=2 131072=1");
    let slabs = peer.stats("slabs");
    let of_small = |name| slabs[&format!("{small}:{name}")].parse::<usize>().unwrap();
    assert_eq!(of_small("chunk_size") * of_small("chunks_per_page"), 32 << 10);
    assert!((56..=58).any(|class| slabs.contains_key(&format!("{class}:used_chunks"))));
    peer.check_stats("conns", "0:addr=unix:test");
    assert!(peer.stats("conns").keys().all(|name| name.starts_with("0:")));
}

#[test]
fn the_idle_time_starts_again_after_194_days() {
    let mut peer = TestPeer::new("");
    peer.say("ms a 0||");
    peer.wait_ms(((1 << 24) + 7) * 1000);
    assert_eq!(peer.say("mg a l|"), "HD l7|");
}

#[test]
fn detail_leaves_out_meta_commands_and_keeps_512_prefixes() {
    let mut peer = TestPeer::new("-D :");
    assert_eq!(peer.say("mg a:1|stats detail dump|"), "EN|END|");
    peer.say(&(0..600).map(|number| format!("get {number}:k|")).collect::<String>());
    assert_eq!(peer.say("stats detail dump|").matches("PREFIX ").count(), 512);
}

impl TestPeer {
    fn class_of(&mut self, key: &str) -> String {
        let reply = self.say(&format!("me {key}|"));
        reply.split(' ').find_map(|field| field.strip_prefix("cls=")).unwrap().into()
    }
}
