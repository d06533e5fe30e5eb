//! What the targets under tests/fuzz need of the crate's insides.

use crate::common::time::Now;
use crate::config::{self, Environment, Invocation};
use crate::limits::{MAX_HTTP_REQUEST_BYTES, MAX_UDP_REPLY_BYTES, MIB};
use crate::server::HttpRequest;
use crate::service::Credentials;
use crate::service::test_peer::TestPeer;
use crate::store::{Settings, Store};

/// These stats tell how the work was done, which differs from run to run.
fn has_timings(replies: &[u8]) -> bool {
    let has = |text: &str| memchr::memmem::find(replies, text.as_bytes()).is_some();
    has("rusage_user") || has(",misses=")
}

/// The first byte picks the flags and how the rest is cut up. Any cut must give the same replies.
fn requests(flags: &[&str], data: &[u8]) {
    let [choice, input @ ..] = data else { return };
    let flags = format!("-m 1 -I 4k {}", flags[usize::from(*choice) % flags.len()]);
    assert_any_cut_gives_the_same(&flags, input, 1 + usize::from(choice >> 3));
}

fn assert_any_cut_gives_the_same(flags: &str, input: &[u8], piece_len: usize) {
    let whole = TestPeer::new(flags).converse([input].into_iter());
    let cut = TestPeer::new(flags).converse(input.chunks(piece_len));
    assert!(
        has_timings(&whole) || whole == cut,
        "{}\n{}",
        whole.escape_ascii(),
        cut.escape_ascii()
    );
}

pub fn text(data: &[u8]) {
    requests(&["-B ascii", "-A -M -C -R 3"], data);
}

/// Large values and long lines, in every framing. A few bytes stand for long runs.
pub fn large(data: &[u8]) {
    let [choice, input @ ..] = &data[..data.len().min(400)] else { return };
    let input = input.iter().flat_map(|&byte| match byte {
        0xff => vec![b'v'; 10_000],
        0xfe => b" key".repeat(2500),
        _ => vec![byte],
    });
    let input: Vec<u8> = input.take(200_000).collect();
    let protocol = ["auto", "line", "lite"][usize::from(*choice) % 3];
    assert_any_cut_gives_the_same(
        &format!("-m 8 -I 48k -B {protocol}"),
        &input,
        61 + 97 * usize::from(*choice),
    );
}

pub fn binary(data: &[u8]) {
    requests(&["-B binary -Y users", "-B binary"], data);
}

pub fn dialects(data: &[u8]) {
    requests(&["-B line", "-B lite", "-B line -Y users", "-B lite -Y users", "-Y users"], data);
}

/// A request to the metrics port is decided within the limit, and what follows changes nothing.
pub fn http(data: &[u8]) {
    let whole = HttpRequest::parse(data);
    assert!(whole.is_some() || data.len() < MAX_HTTP_REQUEST_BYTES);
    if let Some(early) = HttpRequest::parse(&data[..data.len() / 2]) {
        assert_eq!(Some(early), whole);
    }
    assert!(whole.is_none_or(|request| request.reply(b"").starts_with(b"HTTP/1.1 ")));
}

/// The first byte picks the flags, and two bytes 255 part the datagrams. Each must get the same
/// reply in a batch as alone, and a bounded one.
pub fn udp(data: &[u8]) {
    let [choice, input @ ..] = data else { return };
    let flags = ["-A", "-R 3", "-B line", "-B binary"][usize::from(choice % 4)];
    let new_peer = || TestPeer::new(&format!("-m 1 -I 4k {flags}"));
    let (mut datagrams, mut start) = (Vec::new(), 0);
    for end in memchr::memmem::find_iter(input, b"\xff\xff").chain([input.len()]) {
        datagrams.push(&input[start..end]);
        start = end + 2;
    }
    let mut alone = new_peer();
    for (datagram, reply) in datagrams.iter().zip(new_peer().send_datagrams(&datagrams)) {
        assert!(reply.len() <= MAX_UDP_REPLY_BYTES + 64);
        let expected = alone.send_datagrams(&[datagram]).remove(0);
        assert!(has_timings(&reply) || reply == expected, "{}", datagram.escape_ascii());
    }
}

/// Items are taken in before the checksum is reached, so a wrong one hides none of the loader.
pub fn snapshot(data: &[u8]) {
    let new_store = || {
        Store::new(Settings::with_memory(MIB), Now { uptime_ms: 9, unix_ms: 1_800_000_000_000 })
            .unwrap()
    };
    let (mut store, mut saved) = (new_store(), Vec::new());
    let _ = store.load(data);
    let items = store.save(&mut saved).unwrap();
    assert_eq!(new_store().load(&saved[..]).unwrap().items, items);
}

/// Whatever is said is one line of plain text, and whatever is accepted can be served safely.
fn check_start(environment: &Environment, words: Vec<&str>) {
    let said = match config::parse_in(environment, words) {
        Ok(Invocation::Serve(config) | Invocation::Check(config)) => {
            assert!(config.store.item_limit_bytes <= config.store.memory_bytes / 2);
            assert_eq!(config.listeners.is_empty(), config.unix_socket.is_some());
            assert!(config.udp_listeners.is_empty() || !config.requires_login());
            config.notices.concat()
        }
        Ok(Invocation::Print(_)) => return,
        Err(cause) => cause.to_string(),
    };
    assert!(!said.contains(char::is_control), "{said:?}");
}

/// Flags, their variables, the auth file, and the client's list of servers.
pub fn settings(data: &[u8]) {
    let _ = Credentials::parse(data).map(|users| users.on_host(b"host").accept(b"user", data));
    let text = String::from_utf8_lossy(data);
    let mut machine = Environment::default();
    machine.memory.container_bytes = Some(1024 * MIB);
    check_start(&machine, text.split('\n').collect());
    check_start(&Environment { options: data.into(), ..Environment::default() }, vec!["-p", "1"]);
    check_start(&Environment { listen: text.as_ref().into(), ..machine }, vec!["-U", "1"]);
    let _ = crate::client::Client::connect(&text);
}
