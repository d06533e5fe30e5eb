//! Naming a server, and the advice for what goes wrong before a command runs.

use crate::support::{NOWHERE, check, check_errors, fake_server, run, start};

#[test]
fn a_server_that_is_down_is_an_error_and_no_miss() {
    let lines = [
        "get k", "set k v", "ping", "stats", "keys", "dump", "top", "exists k", "ttl k", "raw mn",
        "hot", "usage", "watch", "export", "import",
    ];
    check(NOWHERE, &lines.map(|line| (line, 2, "")));
    check_errors(NOWHERE, &[("stats", "is unavailable")]);
}

#[test]
fn dash_h_names_the_host() {
    let (server, address) = start();
    let port = server.address().port();
    talk_through(&format!("-h 127.0.0.1 -p {port}"));
    talk_through(&format!("-p{port} --host=127.0.0.1"));
    talk_through(&format!("-h {address}"));
    check(&address, &[(&format!("-h '{NOWHERE}' ping"), 2, "")]);

    fn talk_through(options: &str) {
        let [set, delete] = ["set k -- -h", "delete k"].map(|line| format!("{options} {line}"));
        check(NOWHERE, &[(&set, 0, ""), (&delete, 0, ""), (&delete, 1, "")]);
        assert_eq!(run(NOWHERE, options, b"ping").text(), "PONG\n");
    }
}

#[test]
#[rustfmt::skip]
fn help_never_passes_for_a_command_s_answer() {
    for line in ["-h", "--help", "-p 1 -h", "-h -p 1", "-Vh", "-hV"] {
        let ran = run(NOWHERE, line, b"");
        assert!(ran.code == 0 && ran.text().starts_with("Usage:"), "{line}: {ran:?}");
    }
    assert!(run(NOWHERE, "get -h", b"").text().contains("get KEY..."));
    assert!(run(NOWHERE, "--generate man", b"").text().contains("inspect"));
    // The first three are what is left of `-h $HOST` if that is not set.
    check_errors(NOWHERE, &[
        ("-h -p 1 ping", "-h needs a host"),
        ("-p 1 -h ping", "-h needs a host"),
        ("-h '' -p 1 ping", "-h needs a host"),
        ("-h 127.0.0.1 -s 127.0.0.1:1 ping", "named twice"),
        ("-h 127.0.0.1:1 -p 2 ping", "named twice"),
        ("ping -h 127.0.0.1", "go before the command"),
    ]);
}

#[test]
#[rustfmt::skip]
fn a_slip_names_what_was_likely_meant() {
    let (_server, address) = start();
    check(&address, &[("set k v", 0, "")]);
    check_errors(&address, &[
        ("gte k", "did you mean `get`?"),
        ("DLEETE k", "did you mean `delete`?"),
        ("stat", "did you mean `stats`?"),
        ("insp k", "did you mean `inspect`?"),
        ("expire k 5", "did you mean `touch`?"),
        ("clear", "`flush-all`, which drops every item"),
        ("flushall", "`flush-all`, which drops every item"),
        ("mg k t", "`raw mg ...`"),
        ("frobnicate", "see help"),
        ("help wacth", "did you mean `watch`?"),
        ("set k v --tll 5", "did you mean --ttl?"),
        ("--namespce a get k", "did you mean --namespace?"),
        ("--json hot", "put --json after the command"),
        ("stats setings", "did you mean `settings`?"),
        ("watch eviction", "did you mean `evictions`?"),
        ("set k 0 0 5", "no byte count"),
        ("ping a", "too many arguments; usage"),
    ]);
    check(&address, &[("get k", 0, "v")]);
}

#[test]
fn a_proxy_that_hangs_up_is_not_called_unavailable() {
    let proxy = fake_server(&[("get", "END\r\n")]);
    let lines = [
        "stats",
        "version",
        "keys",
        "dump",
        "export",
        "top",
        "flush-all",
        "delete-prefix a",
        "gat k 1",
        "ttl k",
        "inspect k",
        "raw mn",
        "hot",
        "usage",
        "watch",
    ];
    check_errors(&proxy, &lines.map(|line| (line, "a proxy may not pass this command")));
    check(&proxy, &[("exists k", 1, "0\n")]);
    check_errors(&fake_server(&[]), &[("stats", "is unavailable")]);
}
