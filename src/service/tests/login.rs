use super::binary::{ask, check_exchanges, done, failed};
use super::{TestPeer, check};
use crate::protocol::binary::opcode::*;
use crate::service::Credentials;

#[test]
#[rustfmt::skip]
fn text_and_dialects_do_nothing_before_a_login() {
    check("-Y users", &[
        ("every kind of command", "get a b|mg a|ms a 2|mn|add a 0 0 2|mn|stats|keys|flush_all|version|bogus|", "{9*CLIENT_ERROR unauthenticated|}"),
        ("wrong, then right", "set x 0 0 9|app wrong|set x 0 0 3|app|set x 0 0 10|app secret|get x|", "CLIENT_ERROR authentication failure|CLIENT_ERROR bad authentication token format|STORED|END|"),
        ("flags and exptime are ignored", "set a x y 10|app secret|get a|", "STORED|END|"),
        ("requests are small until then", "set x 0 0 5000|{5000*x}|get {5000*k }|", "CLIENT_ERROR auth token too long|CLIENT_ERROR line too long|"),
        ("and large right after", "set x 0 0 10|app secret|set a 0 0 9000|{9000*x}|", "STORED|STORED|"),
    ]);
    check("-Y users -B line", &[("line", "get a\nset x 0 0\napp secret\nget x\n", "CLIENT_ERROR unauthenticated|STORED|NOT_FOUND|")]);
    check("-Y users -B lite", &[("lite", "get a\nset x 10\napp secret\nmn\n", "CLIENT_ERROR unauthenticated|STORED|MN|")]);
}

#[test]
fn binary_takes_sasl_plain() {
    let noop = || ask(NOOP, b"", "", b"");
    check_exchanges(
        "-Y users -S",
        "login",
        &[
            (ask(SASL_LIST, b"", "", b""), done(SASL_LIST, 0, b"PLAIN")),
            (
                ask(SASL_AUTH, b"", "PLAIN", b"\0app\0wrong"),
                failed(SASL_AUTH, 0x20, "Auth failure."),
            ),
            (
                ask(SASL_AUTH, b"", "CRAM-MD5", b"\0app\0secret"),
                failed(SASL_AUTH, 0x20, "Auth failure."),
            ),
            (
                ask(SASL_AUTH, b"", "PLAIN", b"app\0app\0secret"),
                done(SASL_AUTH, 0, b"Authenticated"),
            ),
            (noop(), done(NOOP, 0, b"")),
        ],
    );
    check_exchanges(
        "-Y users",
        "no login",
        &[(ask(GETQ, b"", "a", b""), failed(GETQ, 0x20, "Auth failure.")), (noop(), vec![])],
    );
}

fn logged_in() -> TestPeer {
    let mut peer = TestPeer::new("-Y users");
    assert_eq!(peer.say("set x 0 0 10|app secret|set k 0 0 1|v|"), "STORED|STORED|");
    peer
}

fn reload(peer: &mut TestPeer, file: &str) {
    peer.service.replace_credentials(Credentials::parse(file.as_bytes()).unwrap());
}

#[test]
fn a_connection_stays_logged_in_while_its_user_and_password_are_listed() {
    for file in ["web:secret", "web:secret\napp:changed"] {
        let mut peer = logged_in();
        reload(&mut peer, "app:next\napp:secret");
        peer.check_stats("conns", "0:user=app");
        reload(&mut peer, file);
        assert_eq!(peer.say("get k|delete k|"), "CLIENT_ERROR unauthenticated|".repeat(2));
        assert_eq!(peer.say("set x 0 0 10|web secret|get k|"), "STORED|VALUE k 0 1|v|END|");
        peer.check_stats("conns", "0:user=web");
    }
}

#[test]
fn a_connection_that_loses_its_login_in_the_middle_of_a_request_is_closed() {
    let halves = [
        ("set k 0 0 2|a", "b|"),
        ("set k 0 0 90000|{50000*a}", "{40000*a}|"),
        ("get{9000* no}", " k|"),
        ("watch|", ""),
    ];
    for (before, after) in halves {
        let mut peer = logged_in();
        peer.say(before);
        reload(&mut peer, "web:secret");
        assert!(peer.say(after).is_empty() && peer.is_closed, "{before}");
        peer.reconnect();
        assert_eq!(peer.say("set x 0 0 10|web secret|get k|"), "STORED|VALUE k 0 1|v|END|");
    }
}
