//! `cached`, `wait`, counters that start themselves, times and help.

use std::fs;
use std::io::{BufRead, BufReader};

use crate::support::{CLI, NOWHERE, check, check_errors, finish, json, run, spawn, start};

#[test]
fn one_caller_runs_a_cached_command_and_all_get_its_bytes() {
    let ((_server, address), folder) = (start(), tempfile::tempdir().unwrap());
    let runs = folder.path().join("runs");
    // It ends only when its stdin does.
    let script = format!(r"echo >>{}; echo running >&2; cat; printf '\0\377\n\n'", runs.display());
    let line = format!("cached 'my key' --ttl 1h -- sh -c {}", shlex::try_quote(&script).unwrap());
    let mut first = spawn(&address, &line);
    BufReader::new(first.stderr.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
    let connections = || json(&address, "stats --json")["curr_connections"].as_u64().unwrap();
    let others = Vec::from_iter((0..4).map(|_| spawn(&address, &line)));
    while connections() < 6 {}
    for caller in [first].into_iter().chain(others) {
        let ran = finish(caller, b"");
        assert_eq!((ran.code, &ran.out[..], &*ran.errors), (0, &b"\0\xff\n\n"[..], ""));
    }
    assert_eq!(fs::read(runs).unwrap(), b"\n");
    assert_eq!(run(&address, "get 'my key'", b"").out, b"\0\xff\n\n");
    assert!(json(&address, "inspect 'my key' --json")["ttl"].as_i64() > Some(3000));
}

#[test]
#[rustfmt::skip]
fn a_failure_is_passed_on_and_not_cached() {
    let (_server, address) = start();
    check(&address, &[
        ("cached k -- sh -c 'echo half; exit 7'", 7, "half\n"),
        ("cached k -- sh -c 'echo half; kill $$'", 143, "half\n"),
        ("cached k -- /no/program", 2, ""),
        ("cached '' -- echo ran", 2, ""),
        ("cached k --ttl soon -- echo ran", 2, ""),
        ("cached k -- true", 0, ""),
        ("cached k -- echo 'an empty output is cached too'", 0, ""),
    ]);
    let ran = run(&address, &format!("cached gone -- '{CLI}' delete gone"), b"");
    assert_eq!((ran.code, run(&address, "exists gone", b"").code), (1, 1));
}

#[test]
fn what_cannot_be_cached_still_runs() {
    let (_server, address) = start();
    for (server, len) in [(NOWHERE, 5), (&address, 2 << 20), (&address, 65 << 20)] {
        let ran = run(server, &format!("cached k{len} -- head -c {len} /dev/zero"), b"");
        assert_eq!((ran.code, ran.out.len()), (0, len), "{}", ran.errors);
        assert!(ran.errors.contains("not cached"), "{}", ran.errors);
    }
    assert_eq!(run(NOWHERE, "cached k -- sh -c 'exit 7'", b"").code, 7);
}

#[test]
#[rustfmt::skip]
fn a_new_counter_gets_its_start_and_its_ttl() {
    let (_server, address) = start();
    check(&address, &[
        ("incr n", 1, ""),
        ("incr n --ttl 1h", 2, ""),
        ("incr n 5 --init 1 --ttl 1h", 0, "1\n"),
        ("incr n 5 --init 1 --ttl 9h", 0, "6\n"),
        ("decr left --init 1", 0, "1\n"),
        ("decr left 3 --init 1", 0, "0\n"),
        ("ttl left", 0, "-1\n"),
        ("incr n --init -1", 2, ""),
    ]);
    assert!((3000..=3600).contains(&json(&address, "ttl n").as_i64().unwrap()));
}

#[test]
fn a_wait_ends_with_its_own_key_or_its_timeout() {
    let (_server, address) = start();
    let waiter = spawn(&address, "wait done");
    while json(&address, "stats --json")["get_misses"] == 0 {}
    check(&address, &[("set done2 no", 0, ""), ("wait done --timeout 50ms", 1, "")]);
    check(&address, &[("set done yes", 0, ""), ("wait done --timeout 0", 0, "yes")]);
    let ran = finish(waiter, b"");
    assert_eq!((ran.code, ran.text()), (0, "yes"));
    check(NOWHERE, &[("wait done", 2, "")]);
}

#[test]
fn every_time_takes_units() {
    let (_server, address) = start();
    for (line, secs) in [
        ("set k v --ttl 5m", 300),
        ("touch k 1h30m", 5400),
        ("gat k 2d", 172_800),
        ("--timeout 1m replace k v --ttl 45d", 3_888_000),
    ] {
        assert_eq!(run(&address, line, b"").code, 0, "{line}");
        assert!(
            (secs - 100..=secs + 1).contains(&json(&address, "ttl k").as_i64().unwrap()),
            "{line}"
        );
    }
    for line in [
        "lock j --ttl 1m --wait 1s -- true",
        "top --interval 10ms --count 1",
        "flush-all 1h --stagger 1m",
    ] {
        assert_eq!(run(&address, line, b"").code, 0, "{line}");
    }
    let refused = ["touch k 5M", "touch k 5x", "touch k -5m", "touch k ''"];
    check_errors(&address, &refused.map(|line| (line, "a time such as")));
}

#[test]
fn a_command_s_help_has_a_sentence_and_an_example() {
    let help = run(NOWHERE, "help incr", b"");
    for part in ["Usage: incr KEY", "A missing counter", "5m", "Example:\n  ebbcache-cli incr "] {
        assert!(help.text().contains(part), "{help:?}");
    }
}
