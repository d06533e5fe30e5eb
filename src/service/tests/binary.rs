use super::{bytes, check_bytes};
use crate::protocol::binary::opcode::*;

/// Written out here, so that the tests do not share a mistake with the product.
fn packet(
    magic: u8,
    opcode: u8,
    status: u8,
    cas: u64,
    extras: &[u8],
    key: &str,
    value: &[u8],
) -> Vec<u8> {
    let body = [extras, key.as_bytes(), value].concat();
    let start =
        [magic, opcode, (key.len() >> 8) as u8, key.len() as u8, extras.len() as u8, 0, 0, status];
    [&start[..], &(body.len() as u32).to_be_bytes(), b"opaq", &cas.to_be_bytes(), &body].concat()
}

pub fn ask(opcode: u8, extras: &[u8], key: &str, value: &[u8]) -> Vec<u8> {
    packet(0x80, opcode, 0, 0, extras, key, value)
}

pub fn done(opcode: u8, cas: u64, value: &[u8]) -> Vec<u8> {
    packet(0x81, opcode, 0, cas, b"", "", value)
}

pub fn failed(opcode: u8, status: u8, message: &str) -> Vec<u8> {
    packet(0x81, opcode, status, 0, b"", "", message.as_bytes())
}

/// Pairs of a request and its response.
pub fn check_exchanges(flags: &str, name: &str, exchanges: &[(Vec<u8>, Vec<u8>)]) {
    let (sent, expected): (Vec<_>, Vec<_>) = exchanges.iter().cloned().unzip();
    check_bytes(flags, name, &sent.concat(), &expected.concat());
}

const FLAGS_7: &[u8] = &[0, 0, 0, 7, 0, 0, 0, 0];

#[test]
fn items() {
    let hit =
        |opcode, cas, key, value: &[u8]| packet(0x81, opcode, 0, cas, &FLAGS_7[..4], key, value);
    check_exchanges(
        "",
        "items",
        &[
            (ask(GET, b"", "a", b""), failed(GET, 1, "Not found")),
            (ask(GETK, b"", "a", b""), packet(0x81, GETK, 1, 0, b"", "a", b"")),
            (ask(GETKQ, b"", "a", b""), vec![]),
            (ask(REPLACE, FLAGS_7, "a", b"m"), failed(REPLACE, 1, "Not found")),
            (ask(APPENDQ, b"", "a", b"z"), failed(APPENDQ, 5, "Not stored.")),
            (ask(ADD, FLAGS_7, "a", b"m"), done(ADD, 1, b"")),
            (ask(ADDQ, FLAGS_7, "a", b"x"), failed(ADDQ, 2, "Data exists for key.")),
            (ask(PREPENDQ, b"", "a", b"a"), vec![]),
            (packet(0x80, SET, 0, 1, FLAGS_7, "a", b"x"), failed(SET, 2, "Data exists for key.")),
            (ask(GETKQ, b"", "a", b""), hit(GETKQ, 2, "a", b"am")),
            (ask(TOUCH, &[0, 0, 0, 9], "a", b""), hit(TOUCH, 2, "", b"")),
            (ask(GAT, &[0; 4], "a", b""), hit(GAT, 2, "", b"am")),
            (packet(0x80, DELETE, 0, 1, b"", "a", b""), failed(DELETE, 2, "Data exists for key.")),
            (ask(DELETE, b"", "a", b""), done(DELETE, 0, b"")),
            (ask(SETQ, FLAGS_7, "a", &bytes("{2000000*v}")), failed(SETQ, 3, "Too large.")),
            (ask(FLUSHQ, b"", "", b""), vec![]),
            (ask(0x7f, b"", "key", b"body"), failed(0x7f, 0x81, "Unknown command")),
            (ask(VERSION, b"", "", b""), done(VERSION, 0, b"1.6.45")),
            (ask(QUIT, b"", "", b""), done(QUIT, 0, b"")),
            (ask(NOOP, b"", "", b""), vec![]),
        ],
    );
}

#[test]
fn large_values_wherever_their_packets_are_cut() {
    let (start, end) = (vec![b's'; 20_000], vec![b'e'; 17_000]);
    let whole = packet(0x81, GET, 0, 2, &FLAGS_7[..4], "", &[&start[..], &end].concat());
    check_exchanges(
        "",
        "large values",
        &[
            (ask(SETQ, FLAGS_7, "a-key", &start), vec![]),
            (ask(APPEND, b"", "a-key", &end), done(APPEND, 2, b"")),
            (ask(ADD, FLAGS_7, "a-key", &start), failed(ADD, 2, "Data exists for key.")),
            (ask(GET, b"", "a-key", b""), whole),
        ],
    );
}

#[test]
fn counters() {
    let count = |opcode, exptime: u32| {
        ask(
            opcode,
            &[&3u64.to_be_bytes()[..], &10u64.to_be_bytes(), &exptime.to_be_bytes()].concat(),
            "n",
            b"",
        )
    };
    check_exchanges(
        "",
        "counters",
        &[
            (count(INCREMENT, u32::MAX), failed(INCREMENT, 1, "Not found")),
            (count(INCREMENT, 0), done(INCREMENT, 1, &10u64.to_be_bytes())),
            (count(INCREMENTQ, 0), vec![]),
            (count(DECREMENT, 0), done(DECREMENT, 3, &10u64.to_be_bytes())),
            (ask(SETQ, FLAGS_7, "n", b"x"), vec![]),
            (
                count(DECREMENTQ, 0),
                failed(DECREMENTQ, 6, "Non-numeric server-side value for incr or decr"),
            ),
        ],
    );
}

#[test]
fn a_malformed_header_is_refused_without_waiting_for_its_body() {
    let with_body_len = |len: u32| {
        let mut header = ask(SET, FLAGS_7, "a", b"")[..24].to_vec();
        header[8..12].copy_from_slice(&len.to_be_bytes());
        header
    };
    let cases = [
        (with_body_len(3), failed(SET, 0x81, "Unknown command")),
        (with_body_len(u32::MAX), failed(SET, 4, "Invalid arguments")),
        (ask(GET, b"", &"k".repeat(251), b""), failed(GET, 4, "Invalid arguments")),
        (ask(GET, b"", "a", b"stray"), failed(GET, 4, "Invalid arguments")),
        (ask(SET, b"", "a", b"v"), failed(SET, 4, "Invalid arguments")),
        (b"get a\r\n".to_vec(), vec![]),
    ];
    for case in cases {
        check_exchanges("-B binary", "malformed", &[case, (ask(NOOP, b"", "", b""), vec![])]);
    }
}
