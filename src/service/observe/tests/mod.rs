//! Requests in, and what an operator sees out, on a virtual clock.

mod hot_keys;
mod prefixes;
mod watch;

use std::collections::HashMap;

use crate::service::test_peer::TestPeer;

/// The name of a stat, and its fields.
type Row = (String, HashMap<String, f64>);

impl TestPeer {
    pub fn ask(&mut self, requests: &str) -> String {
        String::from_utf8(self.send(requests.as_bytes(), false)).unwrap()
    }

    pub fn set(&mut self, key: &str, exptime: u32, value_bytes: usize) {
        let value = "v".repeat(value_bytes);
        let reply = self.ask(&format!("set {key} 0 {exptime} {value_bytes}\r\n{value}\r\n"));
        assert_eq!(reply, "STORED\r\n");
    }

    /// Checks that each line is a stat of three printable words.
    fn rows(&mut self, group: &str) -> Vec<Row> {
        let reply = self.ask(&format!("stats {group}\r\n"));
        let lines = reply.strip_suffix("END\r\n").expect(&reply).split_terminator("\r\n");
        let row = |line: &str| {
            assert!(line.bytes().all(|byte| (b' '..=b'~').contains(&byte)), "{line:?}");
            let ["STAT", name, value] = line.split(' ').collect::<Vec<_>>()[..] else {
                panic!("{line:?}")
            };
            let fields = value.split(',').filter_map(|field| field.split_once('='));
            (
                name.into(),
                fields.map(|(name, value)| (name.into(), value.parse().unwrap())).collect(),
            )
        };
        lines.map(row).collect()
    }
}

/// The keys of the rows of one kind, in order.
fn keys_of<'a>(rows: &'a [Row], kind: &str) -> Vec<&'a str> {
    rows.iter().filter_map(|row| row.0.strip_prefix(kind)?.strip_prefix(':')).collect()
}

fn field(rows: &[Row], name: &str, field: &str) -> f64 {
    rows.iter().find(|row| row.0 == name).unwrap_or_else(|| panic!("no {name} in {rows:?}")).1
        [field]
}

#[test]
fn all_that_shows_keys_needs_a_login() {
    let mut peer = TestPeer::new("-Y users");
    for command in ["stats hotkeys", "stats prefixes", "watch", "get secret"] {
        assert_eq!(peer.ask(&format!("{command}\r\n")), "CLIENT_ERROR unauthenticated\r\n");
    }
    assert_eq!(peer.ask("set password 0 0 10\r\napp secret\r\n"), "STORED\r\n");
    assert_eq!(keys_of(&peer.rows("hotkeys"), "by_requests"), [""; 0], "a stranger counts");
    assert_eq!(peer.ask("watch\r\n"), "OK\r\n");
}

#[test]
fn all_that_shows_keys_is_off_with_dumps() {
    let mut peer = TestPeer::new("-X");
    for command in ["stats hotkeys", "stats prefixes"] {
        let refusal = format!("CLIENT_ERROR {command} not allowed\r\n");
        assert_eq!(peer.ask(&format!("{command}\r\n")), refusal);
    }
    for kinds in ["", "fetchers", "mutations", "deletions", "connevents evictions"] {
        let reply = peer.ask(&format!("watch {kinds}\r\n"));
        assert_eq!(reply, "CLIENT_ERROR watch commands not allowed\r\n");
    }
    assert_eq!(peer.ask("watch connevents\r\n"), "OK\r\n");
}

#[test]
fn keys_are_escaped_in_every_stat() {
    let mut peer = TestPeer::new("");
    // "a \r\n%\x1b\xff:b"
    assert_eq!(peer.ask("ms YSANCiUb/zpi 1 b\r\nv\r\n"), "HD\r\n");
    let (prefix, key) = ("a%20%0D%0A%25%1B%FF:", "a%20%0D%0A%25%1B%FF:b");
    assert_eq!(keys_of(&peer.rows("hotkeys"), "by_bytes"), [key]);
    assert_eq!(keys_of(&peer.rows("prefixes"), "prefix"), [prefix]);
    assert_eq!(keys_of(&peer.rows(&format!("prefixes {prefix}")), "largest"), [key]);
}
