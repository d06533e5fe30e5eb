use super::TestPeer;
use crate::limits::{MAX_WATCHERS, WATCHER_BYTES};
use crate::protocol::Protocol;
use crate::protocol::watch::Kind;
use crate::service::{Ending, Peer, Session};

/// The peer's own session is 0, and the watcher is 1.
fn watched(flags: &str, kinds: &str) -> (TestPeer, Session) {
    let mut peer = TestPeer::new(flags);
    let mut watcher = peer.another_session();
    assert_eq!(peer.ask_as(&mut watcher, &format!("watch {kinds}\r\n")), "OK\r\n");
    (peer, watcher)
}

impl TestPeer {
    fn another_session(&mut self) -> Session {
        let address = Some("[2001:db8::1]:4000".parse().unwrap());
        let id = (1..).find(|&id| self.service.peer(id).is_none()).unwrap();
        self.service.open(id, Protocol::Auto, Peer { address, listener: "tcp6".into() }, self.now)
    }

    fn ask_as(&mut self, session: &mut Session, requests: &str) -> String {
        std::mem::swap(&mut self.session, session);
        let replies = self.ask(requests);
        std::mem::swap(&mut self.session, session);
        replies
    }

    /// What the watcher gets when the loop wakes it, without `ts`, `gid` and `clsid`.
    fn lines(&mut self, watcher: &mut Session) -> Vec<String> {
        let woken = std::iter::from_fn(|| self.service.take_watcher_with_news());
        let is_woken = woken.filter(|&id| id == watcher.id).count() > 0;
        let text = if is_woken { self.ask_as(watcher, "") } else { String::new() };
        let varies =
            |word: &&str| ["ts=", "gid=", "clsid="].iter().any(|name| word.starts_with(name));
        let rest =
            |line: &str| line.split(' ').filter(|word| !varies(word)).collect::<Vec<_>>().join(" ");
        text.lines().map(rest).collect()
    }
}

#[test]
fn a_line_has_a_time_a_number_and_an_encoded_key() {
    let (mut peer, mut watcher) = watched("", "");
    peer.now = peer.now.plus_ms(42);
    peer.ask("get a:b%\x1b\r\nset k 0 0 1\r\nv\r\n");
    let lines = peer.ask_as(&mut watcher, "get is ignored here\r\n");
    let expected = "\
        ts=1800000000.042000 gid=1 type=item_get key=a%3Ab%25%1B status=not_found clsid=0 cfd=0 size=0\n\
        ts=1800000000.042000 gid=2 type=item_get key=k status=not_found clsid=0 cfd=0 size=0\n";
    assert_eq!(lines, expected);
}

#[test]
fn fetchers_sees_each_key_of_each_protocol() {
    let (mut peer, mut watcher) = watched("", "fetchers");
    peer.set("k", 0, 3);
    peer.lines(&mut watcher);
    peer.ask("get k x\r\nmg aw== b\r\ntouch k 0\r\nversion\r\n");
    let (hit, miss) = (
        "type=item_get key=k status=found cfd=0 size=3",
        "type=item_get key=x status=not_found cfd=0 size=0",
    );
    assert_eq!(peer.lines(&mut watcher), [hit, miss, hit, hit]);
    assert_eq!(peer.lines(&mut watcher), [""; 0]);
}

#[test]
fn mutations_tells_how_each_write_ended() {
    let (mut peer, mut watcher) = watched("-I 1k", "mutations");
    let too_large = format!("set k 0 0 2000\r\n{}\r\n", "v".repeat(2000));
    let cases = [
        ("set k 0 60 2 noreply\r\nab\r\n", "status=stored cmd=set ttl=60 cfd=0 size=2"),
        ("add k 0 0 1\r\na\r\n", "status=not_stored cmd=add ttl=0 cfd=0 size=1"),
        ("cas k 0 0 1 99\r\na\r\n", "status=exists cmd=cas ttl=0 cfd=0 size=1"),
        ("ms k 1 MA\r\na\r\n", "status=stored cmd=append ttl=0 cfd=0 size=1"),
        (&too_large, "status=too_large cmd=set ttl=0 cfd=0 size=0"),
        ("get k\r\ncas k 0 0 1 1\r\na\r\n", "status=not_found cmd=cas ttl=0 cfd=0 size=1"),
    ];
    for (request, fields) in cases {
        peer.ask(request);
        assert_eq!(peer.lines(&mut watcher), [format!("type=item_store key=k {fields}")]);
    }
}

#[test]
fn deletions_leaves_out_misses_and_invalidations() {
    let (mut peer, mut watcher) = watched("", "deletions");
    ["a", "b"].into_iter().for_each(|key| peer.set(key, 0, 4));
    peer.ask("delete x\r\nmd a I\r\nmd a C999\r\ndelete a\r\nmd b\r\n");
    let expected = ["type=deleted key=a cmd=delete size=4", "type=deleted key=b cmd=md size=4"];
    assert_eq!(peer.lines(&mut watcher), expected);
}

#[test]
fn every_eviction_is_told_or_counted() {
    let (mut peer, mut watcher) = watched("-m 1", "evictions");
    (0..6000).for_each(|index| peer.set(&format!("k{index}"), 0, 400));
    let mut lines = peer.lines(&mut watcher);
    let skipped: u64 = lines.pop().unwrap().strip_prefix("skipped=").unwrap().parse().unwrap();
    assert!(lines[0].starts_with("type=eviction key=k"), "{}", lines[0]);
    assert!(lines[0].ends_with(" fetch=no ttl=-1 la=0 size=400"), "{}", lines[0]);
    let evictions = peer.service.store.events().total(|class| class.evicted);
    assert_eq!(lines.len() as u64 + skipped, evictions);
}

#[test]
fn connevents_names_the_peer_and_the_reason() {
    let (mut peer, mut watcher) = watched("", "connevents");
    let client = peer.another_session();
    peer.service.close(client, Ending::Idle);
    let peer_fields = "rip=2001:db8::1 rport=4000 transport=tcp";
    let expected = [
        format!("type=conn_new {peer_fields} cfd=2"),
        format!("type=conn_close {peer_fields} reason=idle_timeout cfd=2"),
    ];
    assert_eq!(peer.lines(&mut watcher), expected);
}

#[test]
fn a_slow_watcher_is_told_how_many_lines_it_lost_and_a_fast_one_loses_none() {
    let (mut peer, mut slow) = watched("", "fetchers");
    let mut fast = peer.another_session();
    peer.ask_as(&mut fast, "watch\r\n");
    for _ in 0..20 {
        peer.ask(&format!("get {}\r\n", "#".repeat(250)).repeat(100));
        assert_eq!(peer.lines(&mut fast).len(), 100);
    }
    let text = peer.ask_as(&mut slow, "");
    let (lines, notice) = text.trim_end().rsplit_once('\n').unwrap();
    assert!(text.len() <= WATCHER_BYTES);
    assert_eq!(notice, format!("skipped={}", 2000 - lines.lines().count()));
    peer.ask("get k\r\n");
    assert_eq!(peer.lines(&mut slow).len(), 1);
}

#[test]
fn watchers_are_limited_and_forgotten_when_they_close() {
    let mut peer = TestPeer::new("");
    let mut watchers: Vec<_> = (0..MAX_WATCHERS).map(|_| peer.another_session()).collect();
    watchers.iter_mut().for_each(|one| assert_eq!(peer.ask_as(one, "watch\r\n"), "OK\r\n"));
    assert_eq!(peer.ask("watch\r\n"), "WATCHER_TOO_MANY log watcher limit reached\r\n");
    assert!(peer.ask("stats\r\n").contains("STAT log_watchers 20\r\n"));
    watchers.into_iter().for_each(|one| peer.service.close(one, Ending::Normal));
    assert!(!peer.service.observer.watchers.want(Kind::Fetchers));
    assert_eq!(peer.ask("watch\r\n"), "OK\r\n");
}

#[test]
fn a_refused_watch_leaves_the_connection_usable() {
    assert_eq!(TestPeer::new("").ask("watch all\r\nmn\r\n"), "ERROR\r\nMN\r\n");
    let reply = TestPeer::new("-W").ask("watch connevents\r\nmn\r\n");
    assert_eq!(reply, "CLIENT_ERROR watch commands not allowed\r\nMN\r\n");
}

#[test]
fn watch_takes_memcacheds_other_kinds_and_may_follow_a_command() {
    let mut peer = TestPeer::new("");
    let mut watcher = peer.another_session();
    let replies = peer.ask_as(&mut watcher, "watch fetch\r\nmn\r\nwatch sysevents proxyreqs\r\n");
    assert_eq!(replies, "ERROR\r\nMN\r\nOK\r\n");
    peer.set("k", 0, 1);
    assert_eq!(peer.lines(&mut watcher), [""; 0]);
}

#[test]
fn binary_requests_are_watched_and_counted_too() {
    let (mut peer, mut watcher) = watched("", "fetchers mutations deletions");
    let packet = |opcode: u8, extras: u8, key: &[u8], value: &[u8]| {
        let mut header = [0; 24];
        (header[0], header[1], header[3], header[4]) = (0x80, opcode, key.len() as u8, extras);
        header[11] = extras + (key.len() + value.len()) as u8;
        [&header, &vec![0; extras.into()][..], key, value].concat()
    };
    let (set, delete, stat) = (0x01, 0x04, 0x10);
    peer.send(&packet(set, 8, b"a:b", b"v"), false);
    let mut replies = peer.send(&packet(stat, 0, b"prefixes", b""), false);
    peer.send(&packet(delete, 0, b"a:b", b""), false);
    replies.extend(peer.send(&packet(stat, 0, b"hotkeys", b""), false));
    let replies = String::from_utf8_lossy(&replies);
    assert!(replies.contains("prefix:a:bytes=") && replies.contains("by_requests:a:brequests=1.0"));
    let expected = [
        "type=item_get key=a%3Ab status=not_found cfd=0 size=0",
        "type=item_store key=a%3Ab status=stored cmd=set ttl=0 cfd=0 size=1",
        "type=item_get key=a%3Ab status=found cfd=0 size=1",
        "type=deleted key=a%3Ab cmd=delete size=1",
    ];
    assert_eq!(peer.lines(&mut watcher), expected);
}
