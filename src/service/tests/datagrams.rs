use super::{TestPeer, bytes};
use crate::limits::MAX_UDP_REPLY_BYTES;
use crate::protocol::binary::{Header, REQUEST_MAGIC, Status, opcode};

const NOT_SERVED: &str = "CLIENT_ERROR not served over UDP|";
const TOO_LARGE: &str = "SERVER_ERROR reply too large for UDP|";

fn framed(requests: &[u8]) -> Vec<u8> {
    [b"\0\x09\0\0\0\x01\0\0", requests].concat()
}

fn ask(peer: &mut TestPeer, requests: &[u8]) -> Vec<u8> {
    peer.send_datagrams(&[&framed(requests)]).remove(0)
}

#[track_caller]
fn check(peer: &mut TestPeer, requests: &str, reply: &str) {
    let got = ask(peer, &bytes(requests));
    assert!(got == bytes(reply), "{requests}: {}", got[..got.len().min(300)].escape_ascii());
}

fn packet(opcode: u8, extras: &[u8], key: &str, value: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    let header = Header { magic: REQUEST_MAGIC, opcode, opaque: 7, ..Header::default() };
    header.push(&mut packet, extras, key.as_bytes(), value.len());
    [&packet, value].concat()
}

fn status(reply: &[u8]) -> u16 {
    let header = Header::read(reply.first_chunk().unwrap());
    assert_eq!((header.opaque, reply.len()), (7, 24 + header.body_len as usize));
    header.status
}

#[test]
fn each_datagram_is_answered_as_a_connection_that_sent_it_and_closed() {
    let texts = [
        "set a 1 0 2|hi|",
        "get a b a|",
        "gats 0 a|",
        "mg a v s|mn|",
        "incr a 1|",
        "touch a 0|",
        "append a 0 0 1 noreply|!|",
        "delete a|",
        "get a",
        "set a 0 0 5|cut",
        "delete a",
        "junk|",
        "version|quit|version|",
        "set b 0 0 20000|{20000*b}|mn|",
        "mn|get b|mn|",
        "get{99* c}|",
        "set b 0 0 40000|{40000*c}|mn|",
        "set a 0 0 30000|{9000*x}",
        "ma n N0 v|",
        "flush_all|",
        "|",
    ];
    let mut all: Vec<_> = texts.into_iter().map(bytes).collect();
    let get = packet(opcode::GETK, b"", "b", b"");
    all.extend([packet(opcode::SET, &[0; 8], "b", &[b'x'; 17_000]), get[..20].into(), get]);
    for (seed, flags) in (0..30).zip(["-I 32k", "-I 32k -R 1", "-I 32k -R 5"].iter().cycle()) {
        let mut random = fastrand::Rng::with_seed(seed);
        let sent: Vec<_> = (0..32).map(|_| random.choice(&all).unwrap()).collect();
        let datagrams: Vec<_> = sent.iter().map(|requests| framed(requests)).collect();
        let replies = TestPeer::new(flags)
            .send_datagrams(&Vec::from_iter(datagrams.iter().map(Vec::as_slice)));
        let mut model = TestPeer::new(flags);
        for (requests, reply) in sent.into_iter().zip(replies) {
            assert!(
                reply == model.send(requests, true),
                "seed {seed}: {}",
                requests.escape_ascii()
            );
            model.reconnect();
        }
    }
}

#[test]
fn only_what_is_on_the_list_is_served() {
    let peer = &mut TestPeer::new("-A");
    check(peer, "set secret 0 0 1|x|", "STORED|");
    let refused = "keys,delete_prefix s,lru_crawler metadump all,lru_crawler mgdump all,help,\
        stats cachedump 1 0,stats conns,stats detail on,stats detail dump,stats reset,stats sizes,\
        stats hotkeys,stats prefixes,watch,watch fetchers,shutdown,verbosity 2,cache_memlimit 8,\
        refresh_certs";
    for command in refused.split(',') {
        check(peer, &format!("{command}|mg secret|"), &format!("{NOT_SERVED}HD|"));
    }
    check(peer, "verbosity 2 noreply|", "");
    for group in ["conns", "detail dump", "reset", "hotkeys", "prefixes"] {
        let reply = ask(peer, &packet(opcode::STAT, b"", group, b""));
        assert_eq!(status(&reply), Status::UnknownCommand as u16);
    }
    assert!(ask(peer, b"stats\r\nmn\r\n").ends_with(b"END\r\nMN\r\n"));
    assert!(ask(peer, &packet(opcode::STAT, b"", "", b"")).len() > 1000);
}

#[test]
fn a_reply_ends_with_an_error_where_it_would_pass_the_bound() {
    let peer = &mut TestPeer::new("");
    let fits = MAX_UDP_REPLY_BYTES - "VALUE a 0 65536\r\n\r\nEND\r\n".len();
    for (key, len) in [("a", fits), ("b", fits + 1), ("c", 1_000_000), ("d", 1000)] {
        peer.send(&bytes(&format!("set {key} 0 0 {len}|{{{len}*v}}|")), false);
    }
    check(peer, "get a|", &format!("VALUE a 0 {fits}|{{{fits}*v}}|END|"));
    check(peer, "get b|", TOO_LARGE);
    check(peer, "mn|mg c v|delete d|", &format!("MN|{TOO_LARGE}"));
    let values = "VALUE d 0 1000|{1000*v}|".repeat(64);
    check(peer, "get{5000* d}|", &format!("{values}{TOO_LARGE}"));
    assert_eq!(status(&ask(peer, &packet(opcode::GET, b"", "c", b""))), Status::TooLarge as u16);
    let reply = ask(peer, &bytes("{5000*stats|}"));
    assert!(reply.ends_with(&bytes(TOO_LARGE)) && reply.len() < MAX_UDP_REPLY_BYTES + 64);
}

#[test]
fn two_servers_do_not_answer_each_other_for_ever() {
    let peer = &mut TestPeer::new("");
    for start in [
        &b"junk\r\n"[..],
        b"get k\r\n",
        b"keys\r\n",
        b"stats\r\n",
        &packet(opcode::NOOP, b"", "", b""),
    ] {
        let said = (0..3).fold(start.to_vec(), |said, _| ask(peer, &said));
        assert_eq!(said, b"", "{}", start.escape_ascii());
    }
}

#[test]
fn a_server_with_logins_answers_no_datagram() {
    check(&mut TestPeer::new("-Y users"), "set x 0 0 10|app secret|get k|", "");
}
