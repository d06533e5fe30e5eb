//! `ebbcache-cli` as a script would run it.

use std::io::Write;
use std::process::{Command, Stdio};

use ebbcache::TestServer;
use serde_json::Value;

const CLI: &str = env!("CARGO_BIN_EXE_ebbcache-cli");

#[derive(Debug)]
struct Ran {
    code: i32,
    out: Vec<u8>,
    errors: String,
}

fn run(program: &str, server: &str, line: &str, input: &[u8]) -> Ran {
    let mut command = Command::new(program);
    command.args(shlex::split(line).unwrap()).env("EBBCACHE_SERVER", server);
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    // A command that takes no input may have ended already.
    let _ = child.stdin.take().unwrap().write_all(input);
    let output = child.wait_with_output().unwrap();
    Ran {
        code: output.status.code().unwrap(),
        out: output.stdout,
        errors: String::from_utf8(output.stderr).unwrap(),
    }
}

fn start() -> (TestServer, String) {
    let server = TestServer::start().unwrap();
    let address = server.address().to_string();
    (server, address)
}

fn check(server: &str, steps: &[(&str, i32, &str)]) {
    for &(line, code, out) in steps {
        let ran = run(CLI, server, line, b"");
        assert_eq!(
            (ran.code, &*String::from_utf8_lossy(&ran.out)),
            (code, out),
            "{line}: {}",
            ran.errors
        );
        assert_eq!(ran.errors.lines().count(), usize::from(code == 2), "{line}");
    }
}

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
    let stats: Value = serde_json::from_slice(&run(CLI, &address, "stats --json", b"").out).unwrap();
    assert_eq!((&stats["cmd_flush"], &stats["version"]), (&1.into(), &"1.6.45".into()));
    let top = String::from_utf8(run(CLI, &address, "top --count 1 --interval 0.05", b"").out).unwrap();
    assert!(top.starts_with("SERVER") && top.lines().nth(1).unwrap().starts_with(&address), "{top}");
}

#[test]
fn a_server_that_is_down_is_an_error_and_no_miss() {
    let folder = tempfile::tempdir().unwrap();
    check(
        folder.path().join("none").to_str().unwrap(),
        &["get k", "set k v", "ping", "stats", "keys", "dump", "top"].map(|line| (line, 2, "")),
    );
}

#[test]
fn values_pass_through_pipes_unchanged() {
    let (_server, address) = start();
    let value: Vec<u8> = (0..=255).cycle().take(3_000_000).collect();
    assert!(run(CLI, &address, "set k", &value).errors.contains("too large"));
    assert_eq!(run(CLI, &address, "--split set k", &value).code, 0);
    assert!(run(CLI, &address, "--split get k", b"").out == value);
}

#[test]
fn a_file_of_commands_runs_however_it_was_saved() {
    let (server, address) = start();
    let file = "\u{feff}set k \"é 1\"\r\n\r\n# a note\r\n  GET k \r\nget #missing";
    let host_and_port = format!("127.0.0.1 {}", server.address().port());
    for bytes in [
        file.into(),
        file.replace('\n', "").into(),
        file.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>(),
    ] {
        let ran = run(CLI, "", &host_and_port, &bytes);
        assert_eq!(
            (ran.code, &*String::from_utf8_lossy(&ran.out)),
            (1, "(stored)\né 1\n(not found)\n")
        );
    }
    let ran = run(CLI, &address, "", b"ping\nset k 'open\ndelete k\n");
    assert_eq!(
        (ran.code, ran.errors.as_str()),
        (2, "ebbcache-cli: line 2: a quote is not closed\n")
    );
    assert!(run(CLI, &address, "", b"set k caf\xe9").errors.contains("line 1: it is not UTF-8"));
    check(&address, &[("get k", 0, "é 1")]);
}

#[test]
fn a_lock_is_held_while_its_command_runs_and_its_exit_code_is_passed_on() {
    let (_server, address) = start();
    let nested = format!("lock job -- '{CLI}' lock job --wait 0 -- echo ran");
    check(
        &address,
        &[
            (&nested, 1, ""),
            ("lock job --wait 0 -- sh -c 'echo ran; exit 7'", 7, "ran\n"),
            ("lock job -- /no/program", 2, ""),
            ("keys", 0, ""),
        ],
    );
}

#[test]
fn a_command_that_loses_its_lock_is_stopped() {
    let (_server, address) = start();
    let ran = run(
        CLI,
        &address,
        &format!(
            "lock job --ttl 2 -- sh -c \"'{CLI}' delete lock:job; (sleep 60; echo still here); true\""
        ),
        b"",
    );
    assert!(
        ran.code == 2 && ran.out.is_empty() && ran.errors.contains("stopping the command"),
        "{ran:?}"
    );
}

#[test]
fn a_dump_leaves_out_stale_items_and_stray_copies() {
    let ((_a, a), (_b, b)) = (start(), start());
    let (both, meta) = (format!("{a},{b}"), |request: &str| {
        let mut stream = std::net::TcpStream::connect(&a).unwrap();
        writeln!(stream, "{request}quit").unwrap();
        std::io::read_to_string(stream).unwrap()
    });
    meta("ms stale 3\nold\nmd stale I\nmg pending N60\n");
    for (servers, value) in [(&a, "old"), (&b, "old"), (&both, "new")] {
        run(CLI, servers, "", format!("set k1 {value}\nset k2 {value}\n").as_bytes());
    }
    let dump = String::from_utf8(run(CLI, &both, "dump", b"").out).unwrap();
    assert!(dump.ends_with("END 2\n") && !dump.contains("old"), "{dump}");
    assert_eq!(meta("mg stale\n"), "HD X W\r\n");
}

#[test]
fn a_dump_restores_whole_and_a_cut_one_is_reported() {
    let ((_old, old), (_new, new)) = (start(), start());
    let fixture = include_bytes!("fixtures/dump-v1");
    assert_eq!(run(CLI, &old, "restore", fixture).code, 0);
    let dump = run(CLI, &old, "dump", b"").out;
    let sorted_lines = |bytes: &[u8]| {
        bytes
            .split(|&byte| byte == b'\n')
            .map(<[u8]>::to_vec)
            .collect::<std::collections::BTreeSet<_>>()
    };
    assert_eq!(sorted_lines(&dump), sorted_lines(fixture));
    let cut = run(CLI, &new, "restore", &dump[..dump.len() - 8]);
    assert!(cut.code == 2 && cut.errors.contains("cut off; restored 1 items"), "{cut:?}");
}
