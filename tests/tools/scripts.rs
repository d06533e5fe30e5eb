//! Commands from stdin, which are read as those at the prompt are.

use crate::support::{check, finish, run, spawn, start};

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
        let ran = run("", &host_and_port, &bytes);
        assert_eq!(
            (ran.code, &*String::from_utf8_lossy(&ran.out)),
            (1, "(stored)\né 1\n(not found)\n")
        );
    }
    let ran = run(&address, "", b"ping\nset k 'open\ndelete k\n");
    assert_eq!(
        (ran.code, ran.errors.as_str()),
        (2, "ebbcache-cli: line 2: a quote is not closed\n")
    );
    assert!(run(&address, "", b"set k caf\xe9").errors.contains("line 1: it is not UTF-8"));
    check(&address, &[("get k", 0, "é 1")]);
}

#[test]
fn what_is_typed_is_stored_and_what_is_ambiguous_is_not() {
    let (_server, address) = start();
    let file = br#"set j {"a":1}
set p C:\temp\new --flags="7"
set q 'it'\''s "so"'
set s two\ words
set j {"a":"b c"}
set p never"#;
    let ran = run(&address, "", file);
    assert!(
        ran.code == 2 && ran.errors.contains(r#"line 5: `{"a":"b c"}` is ambiguous"#),
        "{ran:?}"
    );
    check(&address, &[("get j p q s", 0, "{\"a\":1}\nC:\\temp\\new\nit's \"so\"\ntwo words\n")]);
}

#[test]
fn a_command_on_several_keys_says_which_were_missing() {
    let (_server, address) = start();
    let ran = run(&address, "", b"set a 1\nget a zz\ndelete a zz\ndelete a zz\ndelete a\ndel a*");
    let lines = [
        "(stored)",
        "1",
        "",
        "(not found: zz)",
        "(deleted: a; not found: zz)",
        "(not found: a, zz)",
        "(not found)",
        "(not found; * is no wildcard: see keys and delete-prefix)",
    ];
    assert_eq!((ran.code, Vec::from_iter(ran.text().lines())), (1, lines.into()));
}

#[test]
fn a_reader_that_has_had_enough_is_no_error_unless_commands_are_left() {
    let (_server, address) = start();
    let unread = |line: &str, input: &[u8]| {
        let mut child = spawn(&address, line);
        child.stdout = None;
        finish(child, input)
    };
    // More than a pipe holds, so that no command can finish before the reader has gone.
    let sets: String = (0..1000).map(|n| format!("set {n:0200} {n:0200}\n")).collect();
    assert_eq!(run(&address, "", sets.as_bytes()).code, 0);
    let keys = run(&address, "keys", b"").out;
    for (line, input) in [
        ("keys", &b""[..]),
        ("dump", b""),
        ("export", b""),
        ("get", &keys),
        ("raw keys", b""),
        ("top --interval 0", b""),
        ("watch evictions", b""),
        ("", b"keys\n\nquit\n"),
    ] {
        let ran = unread(line, input);
        assert_eq!((ran.code, &*ran.errors), (0, ""), "{line}");
    }
    let ran = unread("", b"keys\nset k v\n");
    assert!(ran.code == 2 && ran.errors.contains("line 2: not run"), "{ran:?}");
}
