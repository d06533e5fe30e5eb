//! The commands on items.

use serde_json::json;

use crate::support::{check, check_errors, json, run, start, talk};

#[test]
#[rustfmt::skip]
fn commands_and_their_exit_codes() {
    let (_server, address) = start();
    check(&address, &[
        ("ping", 0, "PONG\n"),
        ("get k", 1, ""),
        ("replace k x", 1, ""),
        ("set k 'two words' --ttl 100 --flags=7", 0, ""),
        ("add k x", 1, ""),
        ("gets k", 0, "1 7\ntwo words"),
        ("cas k 9 x", 1, ""),
        ("cas k 1 -5", 0, ""),
        ("append k -- -x", 0, ""),
        ("gat k 50", 0, "-5-x"),
        ("incr k", 2, ""),
        ("set n 10", 0, ""),
        ("decr n 3", 0, "7\n"),
        ("get n missing k", 1, "7\n\n-5-x\n"),
        ("touch missing 5", 1, ""),
        ("--namespace app set 'a b' 1", 0, ""),
        ("--namespace app keys", 0, "a b\n"),
        ("keys app:", 0, "app:a b\n"),
        ("--namespace app flush-all", 2, ""),
        ("delete-prefix ''", 2, ""),
        ("--namespace app delete-prefix ''", 0, "1\n"),
        ("delete n -s elsewhere", 2, ""),
        ("delete n k", 0, ""),
        ("set k 0 0 5", 2, ""),
        ("frobnicate", 2, ""),
        ("-p 1 dleete 42", 2, ""),
        ("-s localhost:1 -p 2 ping", 2, ""),
        (r"--raw-keys set 'a\s' 1", 0, ""),
        ("--raw-keys keys a", 0, "a\\s\n"),
        ("--hash nonsense get k", 2, ""),
        ("flush_all", 0, ""),
    ]);
    let stats = json(&address, "stats --json");
    assert_eq!((&stats["cmd_flush"], &stats["version"]), (&1.into(), &"1.6.45".into()));
}

#[test]
fn values_pass_through_pipes_unchanged() {
    let (_server, address) = start();
    let value: Vec<u8> = (0..=255).cycle().take(3_000_000).collect();
    assert!(run(&address, "set k", &value).errors.contains("too large"));
    assert_eq!(run(&address, "--split set k", &value).code, 0);
    assert!(run(&address, "--split get k", b"").out == value);
    assert_eq!(run(&address, "--namespace n --split set k", &value).code, 0);
    for line in ["get k", "get n:k", "--namespace n get k"] {
        assert!(run(&address, line, b"").out == value, "{line}");
    }
}

#[test]
#[rustfmt::skip]
fn the_names_that_people_bring_from_redis_work() {
    let (_server, address) = start();
    check(&address, &[
        ("set a 1", 0, ""),
        ("exists a", 0, "1\n"),
        ("exists a zz a", 1, "2\n"),
        ("ttl a", 0, "-1\n"),
        ("DEL a", 0, ""),
        ("exists a", 1, "0\n"),
        ("ttl a", 1, ""),
    ]);
    assert_eq!(json(&address, "info --json")["delete_hits"], 1);
}

#[test]
fn an_item_is_inspected_without_being_used() {
    let (_server, address) = start();
    check(&address, &[("--namespace n set 'a b' hello --ttl 5000 --flags 7", 0, "")]);
    let ttl: u64 = run(&address, "ttl 'n:a b'", b"").text().trim().parse().unwrap();
    assert!((4000..=5000).contains(&ttl), "{ttl}");
    let facts = json(&address, "--namespace n inspect 'a b' --json");
    let shown = ["key", "server", "size", "flags", "fetched", "stale"].map(|name| &facts[name]);
    assert_eq!(json!(shown), json!(["a b", address, 5, 7, false, false]));

    talk(&address, "ms old 1\nx\nmd old I\n");
    assert!(run(&address, "inspect old", b"").text().ends_with("stale true\n"));
    assert_eq!(talk(&address, "mg old\n"), "HD X W\r\n");
}

#[test]
#[rustfmt::skip]
fn raw_sends_protocol_commands_and_tells_a_miss_from_an_error() {
    let ((_a, a), (_b, b)) = (start(), start());
    check(&a, &[
        ("raw 'set k 3 0 4' 'a\r\nb'", 0, "STORED\n"),
        ("raw mg k t s", 0, "HD t-1 s4\n"),
        ("raw 'mg k v f'", 0, "VA 4 f3\na\r\nb\n"),
        ("raw gets k", 0, "VALUE k 3 4 1\na\r\nb\nEND\n"),
        ("raw keys", 0, "KEY k\nEND\n"),
        ("raw 'ms empty 0' '' mn", 0, "HD\nMN\n"),
        ("raw touch empty -1 noreply", 0, ""),
        ("raw mg empty q", 0, ""),
        ("raw mg empty", 1, "EN\n"),
        ("raw get empty", 1, "END\n"),
        ("raw nonsense", 2, "ERROR\n"),
    ]);
    check_errors(&a, &[
        ("raw set k 0 0 4", "a value of that length"),
        ("raw 'set k 0 0 1' 'x flush_all'", "a value of that length"),
        ("raw 'ms k' flush_all", "needs a length"),
        ("raw watch", "`watch` command"),
        ("raw ''", "needs a command"),
    ]);
    let both = format!("{a},{b}");
    check(&both, &[("raw mg k s", 0, &format!("{a} HD s4\n{b} EN\n")), ("raw 'ms k 1' x", 2, "")]);
}

#[test]
fn a_value_being_computed_is_missing_and_can_be_deleted() {
    let server = ebbcache::TestServer::start().unwrap();
    let address = server.address().to_string();
    let cache = ebbcache::client::Client::connect(&address).unwrap();
    for (line, code, left) in [
        ("get user:1", 1, Some(1)),
        ("append user:1 x", 1, Some(1)),
        ("delete user:1", 1, None),
        ("delete-prefix user:", 0, None),
    ] {
        let compute = || run(&address, line, b"").code;
        assert_eq!(cache.fetch("user:1", compute).unwrap(), code, "{line}");
        assert_eq!(cache.get("user:1").unwrap(), left, "{line}");
        cache.flush_all().unwrap();
    }
}
