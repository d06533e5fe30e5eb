//! `watch`, `hot`, `usage` and `top`.

use std::process::Child;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::support::{
    NOWHERE, Ran, check_errors, fake_server, finish, json, run, spawn, start, start_with, talk,
};

const PATIENCE: Duration = Duration::from_secs(60);

/// Repeats `traffic` until the watcher has seen enough, as nothing says when it is listening.
fn watch_during(mut watcher: Child, traffic: impl Fn()) -> Ran {
    let start = Instant::now();
    while watcher.try_wait().unwrap().is_none() {
        if start.elapsed() > PATIENCE {
            watcher.kill().unwrap();
        }
        traffic();
        std::thread::sleep(Duration::from_millis(10));
    }
    finish(watcher, b"")
}

#[test]
fn watch_shows_the_asked_events_of_every_server() {
    let ((_a, a), (_b, b)) = (start(), start());
    let both = format!("{a},{b}");
    for server in [&a, &b] {
        let traffic = || drop(talk(server, "ms x 0\n\nget u:1\nms u:\x1b 2\nhi\n"));
        let line = "watch mutations --prefix u: --count 1";
        let ran = watch_during(spawn(&both, line), traffic);
        assert!(ran.code == 0 && ran.text().starts_with(&format!("{server} ts=")), "{ran:?}");
        assert!(ran.text().contains(" type=item_store key=u%3A%1B "), "{ran:?}");

        let ran = watch_during(spawn(&both, &format!("{line} --json")), traffic);
        let event: Value = serde_json::from_slice(&ran.out).unwrap();
        let shown = ["server", "key", "size"].map(|name| &event[name]);
        assert_eq!(json!(shown), json!([server, r"u:\x1b", 2]));
    }
}

#[test]
fn watch_passes_on_that_lines_were_lost_and_keeps_control_codes_out() {
    let server = fake_server(&[
        ("watch fetchers mutations evictions deletions", "ERROR\r\n"),
        ("watch", "OK\r\nkey=other\nskipped=7\nkey=a msg=\x1b[2J\n"),
    ]);
    let ran = run(&server, "watch --prefix a --count 2", b"");
    assert_eq!((ran.code, ran.text()), (0, "skipped=7\nkey=a msg=\\x1b[2J\n"));
}

#[test]
fn hot_finds_the_busiest_key_of_several_servers() {
    let ((_a, a), (_b, b)) = (start(), start());
    let (both, start) = (format!("{a},{b}"), Instant::now());
    let hottest = loop {
        talk(&b, "mg a\\sb q\n".repeat(20_000));
        match json(&both, "hot --json")["by_requests"][0].take() {
            Value::Null => assert!(start.elapsed() < PATIENCE),
            hottest => break hottest,
        }
    };
    assert_eq!((&hottest["key"], &hottest["servers"]), (&json!("a b"), &json!([b])));
    assert_eq!(
        json(&both, "top --count 1 --interval 0 --json")["hot"]["by_requests"][0]["key"],
        "a b"
    );
    let ran = run(&format!("{NOWHERE},{b}"), "hot", b"");
    assert!(ran.code == 2 && ran.text().lines().nth(1).unwrap().ends_with("100%  a b"), "{ran:?}");
}

/// For each prefix: its name, items, and those without a TTL and never read.
fn prefixes(report: &Value) -> Value {
    let fields =
        |row: &Value| json!(["prefix", "items", "no_ttl", "never_read"].map(|name| &row[name]));
    report["prefixes"].as_array().unwrap().iter().map(fields).collect()
}

#[test]
fn usage_adds_up_the_servers_and_goes_one_level_deeper() {
    let ((_a, a), (_b, b)) = (start(), start());
    let both = format!("{a},{b}");
    talk(&a, format!("ms u:p:1 900 T5000\n{:900}\nms u:s:1 1\nx\nms lone 1\nx\nmg u:s:1\n", 0));
    talk(&b, "ms u:s:2 1\nx\nms \x1b%:1 1\nx\n");
    let report = json(&both, "usage --json");
    assert_eq!(prefixes(&report), json!([["u:", 3, 2, 2], [r"\x1b%:", 1, 1, 1]]));
    assert_eq!((&report["total"]["items"], &report["no_prefix"]["items"]), (&json!(5), &json!(1)));
    assert_eq!(report["largest"][0]["key"], "u:p:1");
    for line in ["usage u --json", "usage u: --json"] {
        assert_eq!(prefixes(&json(&both, line)), json!([["u:p:", 1, 0, 1], ["u:s:", 2, 2, 1]]));
    }
    assert_eq!(prefixes(&json(&both, "--namespace u usage --json"))[0][0], "p:");
    assert_eq!(json(&both, r"usage '\x1b%:' --json")["total"]["items"], 1);
    let ran = run(&both, "usage", b"");
    assert!(ran.text().lines().nth(1).unwrap().ends_with("3     67%     67%  u:"), "{ran:?}");
}

#[test]
fn usage_adds_up_the_reserves_that_its_prefix_touches() {
    const REPLIES: &[(&str, &str)] = &[
        ("stats prefixes", "STAT total bytes=9,items=1\r\nEND\r\n"),
        (
            "stats",
            "STAT reserve_0_prefix u:s:\r\nSTAT reserve_0_size_bytes 4096\r\n\
             STAT reserve_0_used_bytes 1024\r\nSTAT reserve_0_evictions 7\r\n\
             STAT reserve_1_prefix %1B%25\r\nSTAT reserve_1_size_bytes 1\r\nEND\r\n",
        ),
    ];
    let both = format!("{},{}", fake_server(REPLIES), fake_server(REPLIES));
    let sum = json!({"prefix": "u:s:", "size_bytes": 8192, "used_bytes": 2048, "evictions": 14});
    for line in ["usage u --json", "usage u:s:1 --json", "--namespace u usage --json"] {
        assert_eq!(json(&both, line)["reserves"], json!([sum]), "{line}");
    }
    let ran = run(&both, "usage", b"");
    let words: Vec<_> = ran.text().split("\n\n").last().unwrap().split_whitespace().collect();
    assert_eq!(
        words.join(" "),
        r"USED FULL SIZE EVICTIONS RESERVE 0 B 0% 2 B 0 \x1b% 2.00 KiB 25% 8.00 KiB 14 u:s:"
    );
    assert_eq!(json(&both, "usage v --json").get("reserves"), None);
    assert!(!run(&both, "usage v", b"").text().contains("RESERVE"));
}

#[test]
fn top_shows_how_long_an_unused_item_is_safe_if_the_server_says() {
    let says = fake_server(&[("stats", "STAT fresh_secs 200\r\nEND\r\n")]);
    let silent = fake_server(&[("stats", "STAT curr_items 2\r\nEND\r\n")]);
    let (both, line) = (format!("{says},{silent}"), "top --count 1 --interval 0");
    let ran = run(&both, line, b"");
    let last_column: Vec<_> = ran.text().lines().flat_map(|row| row.rsplit(' ').next()).collect();
    assert_eq!(last_column, ["FRESH", "3m", "-"]);
    assert!(ran.text().lines().all(|row| row.len() <= 80), "{ran:?}");
    let servers = &json(&both, &format!("{line} --json"))["servers"];
    let secs = [says, silent].map(|server| &servers[server]["fresh_secs"]);
    assert_eq!(secs, [&json!(200), &Value::Null]);
}

#[test]
fn a_server_without_hot_keys_or_prefixes_still_has_top_and_usage() {
    let memcached = fake_server(&[
        ("stats settings", "STAT stat_key_prefix /\r\nEND\r\n"),
        ("stats ", "ERROR\r\n"),
        ("stats", "STAT curr_items 2\r\nEND\r\n"),
        (
            "lru_crawler",
            "key=a%2F1 exp=-1 fetch=no size=70\nkey=a%2F2 exp=9 fetch=yes size=80\nEND\r\n",
        ),
    ]);
    check_errors(&memcached, &[("hot", "does not count hot keys")]);
    let (usage, top) =
        (json(&memcached, "usage --json"), json(&memcached, "top --count 1 --interval 0 --json"));
    assert_eq!(
        (prefixes(&usage), &usage["total"]["bytes"]),
        (json!([["a/", 2, 1, 1]]), &json!(150))
    );
    assert_eq!((&top["servers"][&memcached]["items"], &top["hot"]), (&json!(2), &Value::Null));
}

#[test]
fn a_server_that_hides_its_keys_says_so() {
    let (_server, address) = start_with(&["-X"]);
    check_errors(&address, &["hot", "usage", "watch"].map(|line| (line, "not allowed")));
    let top = json(&address, "top --count 1 --interval 0 --json");
    assert_eq!((&top["servers"][&address]["items"], &top["hot"]), (&json!(0), &Value::Null));
}

#[test]
fn of_several_servers_the_one_that_refuses_is_named() {
    let ((_open, open), (_hiding, hiding)) = (start(), start_with(&["-X"]));
    for line in ["hot", "usage"] {
        let ran = format!("{:?}", run(&format!("{open},{hiding}"), line, b""));
        assert!(ran.contains(&format!("{hiding}: the server said")), "{ran}");
    }
}

#[test]
fn top_writes_a_log_to_a_pipe() {
    let ((_server, up), proxy) = (start(), fake_server(&[("get ", "END\r\n")]));
    let ran = run(&format!("{up},{NOWHERE},{proxy}"), "top --count 2 --interval 0", b"");
    let lines: Vec<_> = ran.text().lines().collect();
    assert!(
        lines.len() == 7 && lines[0].starts_with("SERVER") && lines[4].starts_with(&up),
        "{ran:?}"
    );
    assert!(lines[5].ends_with(" down") && lines[6].contains("a proxy"), "{ran:?}");
}
