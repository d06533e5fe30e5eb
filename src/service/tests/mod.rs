//! Tables of requests and replies. Each case runs whole, and again cut up in several ways.

mod admin;
mod binary;
mod datagrams;
mod differences;
mod login;
mod meta;
mod shell;
mod text;

use super::test_peer::TestPeer;

/// A name, what is sent before the input ends, and all that comes back.
type Case<'a> = (&'a str, &'a str, &'a str);

/// In a case, `|` stands for CRLF, `{N*TEXT}` for a repeat, and a character for the byte of its
/// code.
fn bytes(text: &str) -> Vec<u8> {
    let Some((before, (count, rest))) =
        text.split_once('{').and_then(|(before, rest)| Some((before, rest.split_once('*')?)))
    else {
        return text.replace('|', "\r\n").chars().map(|letter| letter as u8).collect();
    };
    let (repeated, after) = rest.split_once('}').unwrap();
    [bytes(before), bytes(repeated).repeat(count.parse().unwrap()), bytes(after)].concat()
}

fn check_bytes(flags: &str, name: &str, sent: &[u8], expected: &[u8]) {
    let piece_lens: &[usize] =
        if sent.len() < 100_000 { &[usize::MAX, 1, 2, 7, 4099] } else { &[usize::MAX, 4099] };
    for &len in piece_lens {
        let replies = TestPeer::new(flags).converse(sent.chunks(len));
        let start = |bytes: &[u8]| bytes[..bytes.len().min(600)].escape_ascii().to_string();
        assert!(
            replies == expected,
            "{name}, in pieces of {len}:\n got {}\nwant {}",
            start(&replies),
            start(expected)
        );
    }
}

fn check(flags: &str, cases: &[Case]) {
    cases.iter().for_each(|(name, sent, expected)| {
        check_bytes(flags, name, &bytes(sent), &bytes(expected))
    });
}

impl TestPeer {
    fn say(&mut self, text: &str) -> String {
        String::from_utf8_lossy(&self.send(&bytes(text), false)).replace("\r\n", "|")
    }

    fn wait_ms(&mut self, ms: u64) {
        self.now = self.now.plus_ms(ms);
    }
}
