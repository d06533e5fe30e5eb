use std::collections::{HashMap, HashSet};

use super::{TestPeer, check};

impl TestPeer {
    pub(super) fn stats(&mut self, group: &str) -> HashMap<String, String> {
        let reply = self.say(&format!("stats {group}|"));
        let lines = reply.strip_suffix("END|").unwrap().split_terminator('|');
        let pair = |line: &str| match line.split(' ').collect::<Vec<_>>()[..] {
            ["STAT", name, value] => (name.into(), value.into()),
            _ => panic!("not one name and one value: {line}"),
        };
        lines.map(pair).collect()
    }

    pub(super) fn check_stats(&mut self, group: &str, expected: &str) {
        let stats = self.stats(group);
        for (name, value) in expected.split(' ').filter_map(|pair| pair.split_once('=')) {
            assert_eq!(stats.get(name).map(String::as_str), Some(value), "{name}");
        }
    }
}

#[test]
fn stats_count_what_happened() {
    let mut peer = TestPeer::new("-m 8 -c 77");
    peer.say("set a 0 0 1|5|add a 0 0 1|x|get a b c|gat 9 a|touch b 1|incr a 1|decr b 1|cas a 0 0 1 9|x|cas b 0 0 1 9|x|delete b|");
    peer.wait_ms(3000);
    peer.check_stats("", "cmd_set=4 cmd_get=3 get_hits=1 get_misses=2 cmd_touch=2 touch_hits=1 incr_hits=1 decr_misses=1");
    peer.check_stats("", "cas_badval=1 cas_misses=1 cas_hits=0 delete_misses=1 curr_items=1 total_items=1 bytes=22 uptime=3");
    peer.check_stats("settings", "maxbytes=8388608 maxconns=77 item_size_max=1048576");
    peer.check_stats("items", "items:1:number=1 items:1:age=3 items:1:mem_requested=22");
    peer.check_stats(
        "slabs",
        "1:chunk_size=32 1:used_chunks=1 1:cmd_set=4 1:cas_badval=1 active_slabs=1",
    );
    peer.check_stats("sizes", "32=1");
    peer.check_stats("conns", "0:addr=unix:test 0:secs_since_last_cmd=0");
    peer.service.latency.record(100);
    peer.check_stats("latency", "turns=1 turn_max_us=100 turns_up_to_128us=1 turns_up_to_64us=0");
    assert_eq!(peer.say("stats reset|"), "RESET|");
    peer.check_stats("", "cmd_set=0 curr_items=1");
    peer.say("ms n 1 E70|5|cas n 0 0 1 70|6|decr n 1|incr b 1|touch b 1|delete n|");
    peer.check_stats("", "cas_hits=1 decr_hits=1 incr_misses=1 touch_misses=1 delete_hits=1");
    assert!(peer.stats("").keys().all(|name| !name.contains(':')));
}

#[test]
#[rustfmt::skip]
fn admin_commands() {
    check("", &[
        ("cachedump", "set a 0 1900000000 2|hi|stats cachedump 1 0|stats cachedump 2 0|stats cachedump 200 0|", "STORED|ITEM a [2 b; 1900000000 s]|END|END|END|"),
        ("metadump", "set a/% 3 0 0||lru_crawler metadump all|lru_crawler metadump 2|", "STORED|OK|key=a%2F%25 exp=-1 la=1800000000 cas=1 fetch=no cls=1 size=27 flags=3 \nEND|OK|END|"),
        ("mgdump", "ms eCB5 0 b||lru_crawler mgdump hash|lru_crawler mgdump x|", "HD|OK|mg eCB5 b|EN|BADCLASS invalid class id|"),
        ("detail", "stats detail on|set u:1 0 0 0||get u:1 u:2 x|stats detail dump|", "OK|STORED|VALUE u:1 0 0||END|PREFIX u get 2 hit 1 set 1 del 0|END|"),
        ("memlimit", "cache_memlimit 4|cache_memlimit 999999|cache_memlimit 128|", "MEMLIMIT_TOO_SMALL cannot set maxbytes to less than 8m|MEMLIMIT_ADJUST_FAILED out of bounds or unable to adjust|OK|"),
        ("not enabled", "shutdown|refresh_certs|stats bogus|", "SERVER_ERROR: shutdown not enabled|ERROR|ERROR|"),
    ]);
    check("-A", &[("shutdown", "shutdown now|shutdown|mn|", "CLIENT_ERROR invalid shutdown mode|")]);
    check("-F -X", &[("guards", "flush_all|stats cachedump 1 0|lru_crawler metadump all|", "CLIENT_ERROR flush_all not allowed|CLIENT_ERROR stats cachedump not allowed|ERROR metadump not allowed|")]);
}

#[test]
fn listing_and_deleting_by_prefix_cover_many_keys_once_each() {
    let mut peer = TestPeer::new("");
    peer.say(
        &(0..30_000).map(|number| format!("ms {}:{number} 0 q||", number % 3)).collect::<String>(),
    );
    let listing = peer.say("keys 1:|");
    assert_eq!(
        (
            listing.split_terminator('|').count(),
            listing.split_terminator('|').collect::<HashSet<_>>().len()
        ),
        (10_001, 10_001)
    );
    assert_eq!(peer.say("delete_prefix 1:|keys 1:|"), "DELETED 10000|END|");
    peer.check_stats("", "curr_items=20000");
}

#[test]
fn help_names_only_commands_that_exist() {
    let help = TestPeer::new("").send(b"help\r\n", false);
    let help = String::from_utf8(help).unwrap();
    let commands = help
        .lines()
        .filter(|line| *line != "END")
        .flat_map(|line| line.split(' ').next().unwrap().split('|'));
    for command in commands
        .filter(|command| !["lru_crawler", "cache_memlimit", "refresh_certs"].contains(command))
    {
        assert_ne!(TestPeer::new("").say(&format!("{command}|")), "ERROR|", "{command}");
    }
    assert!(help.contains("delete_prefix PREFIX"));
}

#[test]
fn the_figures_of_the_classes_add_up_also_for_large_values() {
    let mut peer = crate::service::test_peer::TestPeer::new("-m 8 -M");
    for (key, len) in (0..400).zip([100, 3000, 40_000, 70_000].into_iter().cycle()) {
        let value = "v".repeat(len);
        peer.send(format!("set {key} 0 0 {len}\r\n{value}\r\n").as_bytes(), false);
    }
    let stats =
        String::from_utf8(peer.send(b"stats\r\nstats items\r\nstats slabs\r\n", false)).unwrap();
    let all = |ending: &str| -> Vec<usize> {
        let values = stats.lines().filter_map(|line| line.rsplit_once(' '));
        values.filter(|stat| stat.0.ends_with(ending)).map(|stat| stat.1.parse().unwrap()).collect()
    };
    let sum = |ending| all(ending).iter().sum::<usize>();
    assert_eq!(
        [":number", ":mem_requested", ":outofmemory"].map(sum),
        [" curr_items", " bytes", " store_no_memory"].map(sum)
    );
    let slots = all(":total_chunks").into_iter().zip(all(":chunk_size"));
    let waste = slots.map(|(count, size)| count * size).sum::<usize>() - sum(":mem_requested");
    assert!(sum(":outofmemory") > 10 && waste < sum(" total_malloced") / 20, "{stats}");
}

#[test]
fn what_monitors_ask_of_memcached_is_answered() {
    let mut peer = TestPeer::new("");
    assert_eq!(peer.say("stats extstore|"), "END|");
    peer.check_stats("", "malloc_fails=0");
    assert!(peer.stats("")["reserved_fds"].parse::<u32>().unwrap() > 3);
}

#[test]
fn the_time_of_a_pause_in_accepting_counts_when_it_ends() {
    let mut peer = TestPeer::new("");
    for lacks_resources in [false, true, true, false, false, true] {
        peer.service.traffic.note_accept(lacks_resources, peer.now);
        peer.wait_ms(100);
    }
    peer.check_stats(
        "",
        "listen_disabled_num=2 time_in_listen_disabled_us=200000 accepting_conns=0",
    );
}
