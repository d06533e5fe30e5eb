//! `--handover` between real processes.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal::{SIGCONT, SIGHUP, SIGKILL, SIGSTOP, SIGTERM};
use nix::sys::signal::{SigSet, raise};
use tempfile::{TempDir, tempdir};

use crate::process::{PROGRAM, Server};
use crate::{assert_answers, datagram, failure};

struct Site(TempDir);

impl Site {
    fn new() -> Site {
        Site(tempdir().unwrap())
    }

    fn file(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    fn flags(&self, more: &str) -> String {
        format!("--handover {} {more}", self.file("door"))
    }

    fn start(&self, more: &str) -> Server {
        Server::start(&self.flags(more))
    }

    /// Returns once the old one has gone.
    fn succeed(&self, mut old: Server, more: &str) -> Server {
        let new = self.start(more);
        assert!(old.child.wait().unwrap().success());
        new
    }

    /// So many items that the move is still under way, and the old server held up in it.
    fn begin_move(&self, more: &str) -> (Server, Server) {
        for _ in 0..10 {
            let mut old = self.start(more);
            old.talk(String::from_iter((0..ITEMS).map(|key| format!("ms {key} 1 q\r\nv\r\n"))));
            let new = self.start(more);
            old.signal(SIGSTOP);
            if old.child.try_wait().unwrap().is_none() {
                return (old, new);
            }
        }
        panic!("each move was over before it could be held up");
    }
}

const ITEMS: usize = 400_000;

fn expect(stream: &mut impl Read, expected: impl AsRef<[u8]>) {
    let mut reply = vec![0; expected.as_ref().len()];
    stream.read_exact(&mut reply).unwrap();
    assert!(reply == expected.as_ref(), "got {}", reply[..reply.len().min(200)].escape_ascii());
}

fn ask(stream: &mut (impl Read + Write), request: impl AsRef<[u8]>, expected: impl AsRef<[u8]>) {
    stream.write_all(request.as_ref()).unwrap();
    expect(stream, expected);
}

fn eventually(what: &str, mut is_so: impl FnMut() -> bool) {
    let start = Instant::now();
    while !is_so() {
        assert!(start.elapsed() < Duration::from_secs(60), "never: {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[test]
fn connections_go_on_in_the_middle_of_anything() {
    let (site, value) = (Site::new(), String::from_iter((0..150_000).map(|n| format!("{n:06}"))));
    let old = site.start("-o drop_privileges");
    let hit = format!("VALUE big 0 900000\r\n{value}\r\n");
    let set = format!("set big 0 0 900000\r\n{value}\r\n");
    let (get, too_large) =
        ("get big\r\n".repeat(30), format!("set x 0 0 1800000\r\n{value}{value}\r\n"));
    let long_get = format!("get k{}\r\n", " missing".repeat(5000));
    old.talk(format!("{set}set k 0 0 1\r\n1\r\n"));
    let conversations = [
        ("get k\r\n", 5, "VALUE k 0 1\r\n1\r\nEND\r\n".to_owned()),
        ("set small 0 0 5\r\nhello\r\n", 19, "STORED\r\n".into()),
        (&set, 500_000, "STORED\r\n".into()),
        (&set, set.len() - 1, "STORED\r\n".into()),
        (&get, get.len(), format!("{hit}END\r\n").repeat(30)),
        (&long_get, 30_003, "VALUE k 0 1\r\n1\r\nEND\r\n".into()),
        (&too_large, 1000, "SERVER_ERROR object too large for cache\r\n".into()),
    ];
    let mut streams = conversations.each_ref().map(|(request, split, _)| {
        let mut stream = old.connect();
        stream.write_all(&request.as_bytes()[..*split]).unwrap();
        stream
    });
    old.talk("mn\r\n");
    let new = site.succeed(site.succeed(old, "-m 32 -o drop_privileges"), "-m 128");
    for (stream, (request, split, reply)) in streams.iter_mut().zip(&conversations) {
        ask(stream, &request[*split..], reply);
        assert_answers(stream);
    }
    assert!(new.talk("get big\r\n") == format!("{hit}END\r\n"));
}

#[test]
fn items_keep_their_tokens_times_and_marks_and_a_planned_flush_comes() {
    let site = Site::new();
    let old = site.start("");
    old.talk("ms a 1 T1000 F7\r\nx\r\nms b 1\r\ny\r\nmd b I\r\nmg b\r\nms YSBi 1 b\r\nz\r\n");
    let listing = |server: &Server| {
        let dump = server.talk("lru_crawler metadump all\r\n");
        let mut words = Vec::from_iter(dump.split_whitespace().map(String::from));
        // The last access has whole seconds of each server's own.
        words.retain(|word| !word.starts_with("la="));
        words.sort();
        words
    };
    let (before, mut server) = (listing(&old), old);
    for _ in 0..5 {
        server = site.succeed(server, "");
    }
    assert_eq!(listing(&server), before);
    assert_eq!(
        server.talk("mg b\r\nms c 1 c\r\nx\r\nflush_all 2\r\n"),
        "HD Z X\r\nHD c5\r\nOK\r\n"
    );
    let server = site.succeed(server, "");
    eventually("the flush", || server.talk("mg a\r\n") == "EN\r\n");
}

#[test]
fn a_successor_that_cannot_start_changes_nothing() {
    let site = Site::new();
    let files = format!("-P {} -e {}", site.file("pid"), site.file("snapshot"));
    let old = site.start(&files);
    let (mut stream, taken) = (old.connect(), TcpListener::bind("127.0.0.1:0").unwrap());
    ask(&mut stream, "ms k 1\r\nv\r\n", "HD\r\n");
    for (flags, cause) in [
        ("-m lots".into(), "-m lots"),
        ("-Y /no/such/file".into(), "auth file"),
        (format!("--metrics {}", taken.local_addr().unwrap()), "in use"),
    ] {
        assert!(failure(&site.flags(&format!("{files} {flags}"))).contains(cause));
    }
    // One that is killed after each of its steps, and one of another version.
    let ready = |version: u8| [b"\x10\x0c\0\0\0EBBHAND\n", &[version, 0, 0, 0][..]].concat();
    for said in [vec![], ready(1), ready(2)] {
        let mut door = UnixStream::connect(site.file("door")).unwrap();
        door.write_all(&said).unwrap();
        door.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
        let _ = door.read_to_end(&mut Vec::new());
    }
    ask(&mut stream, "mg k v\r\n", "VA 1\r\nv\r\n");
    assert_eq!(fs::read_to_string(site.file("pid")).unwrap().trim(), old.child.id().to_string());

    let new = site.succeed(old, &files);
    assert_eq!(fs::read_to_string(site.file("pid")).unwrap().trim(), new.child.id().to_string());
    assert!(failure(&files).contains("another server is using the snapshot"));
    assert!(new.stop(SIGTERM).success());
    assert!(!fs::exists(site.file("pid")).unwrap() && !fs::exists(site.file("door")).unwrap());
    assert_eq!(site.start(&files).talk("mg k v\r\n"), "VA 1\r\nv\r\n");
}

#[test]
#[allow(unsafe_code)]
fn a_successor_that_is_told_to_stop_while_it_waits_changes_nothing() {
    let site = Site::new();
    let _old = site.start(&format!("-s {}", site.file("s")));
    let mut stream = UnixStream::connect(site.file("s")).unwrap();
    // Blocked and sent before the program begins, the stop is first noticed after it is ready.
    let mut command = Command::new(PROGRAM);
    command.args(site.flags(&format!("-s {} -a 777", site.file("s"))).split_whitespace());
    // SAFETY: both calls are safe between fork and exec.
    unsafe {
        command
            .pre_exec(|| Ok(SigSet::from(SIGTERM).thread_block().and_then(|()| raise(SIGTERM))?))
    };
    let output = command.output().unwrap();
    assert!(String::from_utf8(output.stderr).unwrap().contains("was told to stop"));
    assert_eq!(fs::metadata(site.file("s")).unwrap().permissions().mode() & 0o777, 0o700);
    assert_answers(&mut stream);
}

#[test]
fn a_server_of_another_protocol_is_left_alone() {
    let site = Site::new();
    let door = UnixListener::bind(site.file("door")).unwrap();
    let newer = std::thread::spawn(move || {
        let (mut stream, mut heard) = (door.accept().unwrap().0, Vec::new());
        stream.write_all(b"\x01\x0c\0\0\0EBBHAND\n\x02\0\0\0").unwrap();
        stream.read_to_end(&mut heard).map(|_| heard).unwrap()
    });
    assert!(failure(&site.flags("")).contains("has version 2, and ours has 1"));
    assert!(newer.join().unwrap().is_empty());
}

#[test]
fn a_stop_during_the_move_saves_everything() {
    let site = Site::new();
    let flags = format!("-e {}", site.file("snapshot"));
    let (mut old, mut new) = site.begin_move(&flags);
    [&old, &new].iter().for_each(|server| server.signal(SIGTERM));
    old.signal(SIGCONT);
    assert!(old.child.wait().unwrap().success() && new.child.wait().unwrap().success());
    assert!(site.start(&flags).talk("stats\r\n").contains(&format!("curr_items {ITEMS}\r\n")));
}

#[test]
fn an_old_server_that_hangs_is_left_behind_and_brings_nothing_back() {
    let site = Site::new();
    let flags = format!("-e {}", site.file("snapshot"));
    let (mut old, new) = site.begin_move(&flags);
    new.talk(String::from_iter((0..ITEMS).map(|key| format!("md {key} q\r\n"))));
    old.signal(SIGCONT);
    assert_eq!(old.child.wait().unwrap().code(), Some(1));
    assert_eq!(new.talk("keys\r\n"), "END\r\n");
    assert!(!fs::exists(site.file("snapshot")).unwrap());
}

#[test]
fn after_a_successor_dies_the_old_one_saves_nothing_and_a_third_starts() {
    let site = Site::new();
    let flags = format!("-e {}", site.file("snapshot"));
    let (mut old, new) = site.begin_move(&flags);
    new.stop(SIGKILL);
    old.signal(SIGCONT);
    assert_eq!(old.child.wait().unwrap().code(), Some(1));
    assert_eq!(site.start(&flags).talk("keys\r\n"), "END\r\n");
}

#[test]
fn a_third_server_and_a_listing_wait_for_the_move() {
    let site = Site::new();
    let (old, second) = site.begin_move("");
    let mut lister = second.connect();
    lister.write_all(b"keys\r\n").unwrap();
    old.signal(SIGCONT);
    let _third = site.succeed(second, "");
    let lines = BufReader::new(lister).lines().map(Result::unwrap);
    assert_eq!(lines.take_while(|line| line != "END").count(), ITEMS);
}

#[test]
fn addresses_may_be_added_dropped_and_widened_and_udp_and_metrics_go_on() {
    let site = Site::new();
    let others = "-U -1 --metrics 127.0.0.1:0";
    let old = site.start(others);
    let (mut stream, banner) = (old.connect(), old.early_log.clone());
    let address = |kind: &str| banner.split(kind).next().unwrap().rsplit(' ').next().unwrap();
    let port = stream.peer_addr().unwrap().port();
    let new = site.succeed(old, others);
    let udp = UdpSocket::bind("127.0.0.1:0").unwrap();
    udp.send_to(b"\0\x01\0\0\0\x01\0\0mn\r\n", address(" (UDP)")).unwrap();
    assert!(datagram(|space| udp.recv(space)).unwrap().ends_with(b"MN\r\n"));
    let mut http = TcpStream::connect(address(" (metrics)")).unwrap();
    ask(&mut http, "GET /health HTTP/1.1\r\n\r\n", "HTTP/1.1 200");
    drop(http);

    let wide = site.succeed(new, &format!("-l 0.0.0.0:{port} -F -X"));
    assert!(wide.early_log.contains(&format!("0.0.0.0:{port}, 127.0.0.1:{port}")));
    assert_answers(&mut TcpStream::connect(("127.0.0.2", port)).unwrap());
    assert!(TcpStream::connect(address(" (metrics)")).is_err());
    let narrow = site.succeed(wide, &format!("-l 127.0.0.1:{port}"));
    assert!(TcpStream::connect(("127.0.0.2", port)).is_err());

    let unix = site.succeed(narrow, &format!("-s {}", site.file("a")));
    let mut local = UnixStream::connect(site.file("a")).unwrap();
    assert_answers(&mut local);
    let unix = site.succeed(unix, &format!("-s {} -a 770 -o drop_privileges", site.file("a")));
    assert_eq!(fs::metadata(site.file("a")).unwrap().permissions().mode() & 0o777, 0o770);
    fs::remove_file(site.file("a")).unwrap();
    let unix = site.succeed(unix, &format!("-s {}", site.file("a")));
    assert_answers(&mut UnixStream::connect(site.file("a")).unwrap());
    let _last = site.succeed(unix, &format!("-s {}", site.file("b")));
    assert!(!fs::exists(site.file("a")).unwrap());
    assert_answers(&mut local);
    assert_answers(&mut stream);
}

#[test]
fn a_passed_connection_is_judged_by_the_new_logins() {
    let site = Site::new();
    let (users, flags) = (site.file("users"), format!("-Y {}", site.file("users")));
    let open = site.start("");
    let [mut anonymous, mut kept, mut removed] = [(); 3].map(|()| open.connect());
    ask(&mut anonymous, "ms k 1\r\nv\r\n", "HD\r\n");
    fs::write(&users, "a:1\nb:2\n").unwrap();
    let closed = site.succeed(open, &flags);
    ask(&mut anonymous, "mg k v\r\n", "CLIENT_ERROR unauthenticated\r\n");
    ask(&mut kept, "set x 0 0 3\r\na 1\r\n", "STORED\r\n");
    ask(&mut removed, "set x 0 0 3\r\nb 2\r\n", "STORED\r\n");
    fs::write(&users, "a:1\n").unwrap();
    let _last = site.succeed(site.succeed(closed, &flags), &flags);
    ask(&mut kept, "mg k v\r\n", "VA 1\r\nv\r\n");
    ask(&mut removed, "mg k v\r\n", "CLIENT_ERROR unauthenticated\r\n");
}

#[cfg(feature = "tls")]
#[test]
fn a_plain_connection_is_closed_where_tls_is_now_required_and_a_watcher_always() {
    let site = Site::new();
    let old = site.start("");
    let [mut plain, mut watcher] = [(); 2].map(|()| old.connect());
    ask(&mut watcher, "watch\r\n", "OK\r\n");
    let new = site.succeed(old, "");
    watcher.read_to_end(&mut Vec::new()).unwrap();
    assert_answers(&mut plain);
    let keys = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/tls/other");
    let _secure = site.succeed(new, &format!("-Z -o ssl_chain_cert={keys}.crt,ssl_key={keys}.key"));
    assert_eq!(plain.read(&mut [0]).unwrap(), 0);
}

#[test]
fn a_reload_takes_over_only_after_a_change_and_a_sighup_names_it() {
    let site = Site::new();
    let (settings, notices) = (site.file("conf"), UnixDatagram::bind(site.file("notify")).unwrap());
    let flags = site.flags(&format!("-p 0 -A --config {settings}"));
    let reload = || {
        let mut command = Command::new(PROGRAM);
        command
            .args(flags.split_whitespace())
            .arg("--reload")
            .env("NOTIFY_SOCKET", site.file("notify"));
        command.output().unwrap()
    };
    fs::write(&settings, "-m 32\n").unwrap();
    assert!(String::from_utf8(reload().stderr).unwrap().contains("no server listens there"));
    let mut old = Server::start(&flags);
    assert!(reload().status.success() && old.child.try_wait().unwrap().is_none());

    fs::write(&settings, "-m 16\n-c 99\n").unwrap();
    old.signal(SIGHUP);
    old.log_until("not applied by SIGHUP: --conn-limit, --memory-limit;");
    assert!(reload().status.success() && old.child.wait().unwrap().success());
    let stats = old.talk("stats\r\nshutdown\r\n");
    let pid = stats.split_whitespace().nth(2).unwrap();
    assert!(stats.contains("max_connections 99\r\n"));
    assert_eq!(
        datagram(|space| notices.recv(space)).unwrap(),
        format!("MAINPID={pid}\n").as_bytes()
    );
}
