//! Listing keys, and using what is listed.

use std::collections::BTreeSet;

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::support::{check, check_errors, run, start, start_with, talk};

/// Each as it is stored. Its value is its position.
const KEYS: [&[u8]; 16] = [
    b"plain",
    br"Foo\Bar",
    br"Foo\\Bar",
    br"Foo\\x5cBar",
    br"App\name",
    br"App\\name",
    br"two\swords",
    b"two words",
    br"end\",
    b"line\r\nend",
    b"tab\there",
    b"\x1b[2J",
    b"caf\xe9",
    br"caf\xe9",
    "\u{feff}é\u{202e}".as_bytes(),
    b"--help",
];

pub fn fill(server: &str, namespace: &str) {
    for (number, key) in KEYS.iter().enumerate() {
        let key = BASE64_STANDARD.encode([namespace.as_bytes(), key].concat());
        assert_eq!(talk(server, format!("ms {key} 2 b\r\n{number:02}\r\n")), "HD\r\n");
    }
}

#[test]
fn whatever_keys_prints_can_be_piped_to_get_and_delete() {
    for (options, namespace) in [("", ""), ("--raw-keys", ""), ("--namespace n", "n:")] {
        let (_server, address) = start();
        let cli = |line: &str, input: &[u8]| run(&address, &format!("{options} {line}"), input);
        fill(&address, namespace);
        let listed = cli("keys", b"");
        let values = cli("get", &listed.out);
        let all = (0..KEYS.len()).map(|number| format!("{number:02}")).collect::<BTreeSet<_>>();
        assert_eq!(BTreeSet::from_iter(values.text().lines().map(String::from)), all, "{options}");
        for (name, value) in listed.text().lines().zip(values.text().lines()) {
            let name = shlex::try_quote(name).unwrap();
            assert_eq!(cli(&format!("get -- {name}"), b"").text(), value, "{options} {name}");
            assert_eq!(cli(&format!("ttl -- {name}"), b"").text(), "-1\n", "{options} {name}");
        }
        assert_eq!(cli("delete", &listed.out).code, 0);
        assert_eq!(talk(&address, "keys\n"), "END\r\n");
    }
}

#[test]
#[rustfmt::skip]
fn another_client_s_key_is_found_by_its_name_and_by_its_prefix() {
    let (_server, address) = start();
    talk(&address, "ms Foo\\Bar 1\n1\nms Foo\\Baz 1\n1\nms Foo\\sbar 1\n1\n");
    check(&address, &[
        (r"keys 'Foo\Bar'", 0, "Foo\\Bar\n"),
        (r"incr 'Foo\Bar'", 0, "2\n"),
        (r"append 'Foo\Bar' 0", 0, ""),
        (r"touch 'Foo\Bar' 0", 0, ""),
        (r"get 'Foo\Bar'", 0, "20"),
        (r"set 'Foo\Own' 1", 0, ""),
        (r"--raw-keys get 'Foo\\Own'", 0, "1"),
        (r"delete-prefix 'Foo\'", 0, "3\n"),
        ("keys", 0, "Foo bar\n"),
    ]);
}

#[test]
fn a_prefix_is_deleted_where_keys_may_not_be_listed() {
    let (_server, address) = start_with(&["-X"]);
    check(&address, &[(r"set 'a\b' 1", 0, "")]);
    let ran = run(&address, r"delete-prefix 'a\'", b"");
    assert!((ran.code, ran.text()) == (0, "1\n") && ran.errors.contains("may be left"), "{ran:?}");
}

#[test]
#[rustfmt::skip]
fn a_pattern_is_told_from_a_prefix() {
    let (_server, address) = start();
    check(&address, &[("set user:1 x", 0, ""), ("set 'a*b' x", 0, ""), ("keys 'a*'", 0, "a*b\n"), ("keys none", 0, "")]);
    check_errors(&address, &[
        ("keys 'user:*'", "keys takes a prefix, not a pattern; try `keys user:`"),
        ("keys '*'", "takes a prefix"),
        ("delete-prefix 'user:*'", "try `delete-prefix user:`"),
        ("usage 'user:*'", "try `usage user:`"),
    ]);
    for line in ["keys 'user:?'", "keys 'user:[0-9]'", "keys ^user:"] {
        let ran = run(&address, line, b"");
        assert!(ran.code == 0 && ran.errors.contains("try `keys user:`"), "{ran:?}");
    }
}

#[test]
fn a_bad_list_of_keys_deletes_nothing() {
    let (_server, address) = start();
    check(&address, &[("set a 1", 0, ""), ("delete", 2, ""), ("delete a ''", 2, "")]);
    assert_eq!(run(&address, "delete", format!("a\n{:251}\n", 0).as_bytes()).code, 2);
    assert_eq!(run(&address, "get", "\u{feff}a\r\n\r\n".as_bytes()).text(), "1\n");
}

#[test]
fn keys_that_the_placement_misses_are_told_of() {
    let servers = [start(), start(), start()];
    let all = servers.each_ref().map(|server| &*server.1).join(",");
    let rows = String::from_iter((0..300).map(|n| format!("k{n},v\n")));
    let table = format!("key,value\n{rows}");
    assert_eq!(
        run(&all, "--distribution dalli import", table.as_bytes()).errors.lines().count(),
        1
    );
    let listed = run(&all, "--distribution dalli keys", b"");
    assert_eq!(listed.errors, "");
    for (line, code) in [("keys", 0), ("export", 0), ("dump", 0), ("get", 1), ("delete", 1)] {
        let ran = run(&all, line, &listed.out);
        let advice = "than --distribution modula chooses; they are where --distribution dalli puts";
        assert!(ran.code == code && ran.errors.contains(advice), "{line}: {}", ran.errors);
    }
    check(&all, &[("get none nothing", 1, "\n\n")]);
    assert!(
        run(&all, "import", table.as_bytes()).errors.contains("placed by --distribution modula")
    );
    assert_eq!(run(&all, "export", b"").text().lines().count(), 300);
}
