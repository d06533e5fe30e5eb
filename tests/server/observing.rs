//! `watch` and `--metrics` through the loop and real sockets.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use crate::process::Server;

fn watch(server: &Server, kinds: &str) -> BufReader<TcpStream> {
    let mut watcher = BufReader::new(server.connect());
    write!(watcher.get_mut(), "watch {kinds}\r\n").unwrap();
    assert_eq!(next_line(&mut watcher), "OK\r\n");
    watcher
}

fn next_line(watcher: &mut impl BufRead) -> String {
    let mut line = String::new();
    assert!(watcher.read_line(&mut line).unwrap() > 0, "the watcher was closed");
    line
}

#[test]
fn a_watcher_outlives_the_idle_timeout_and_sees_why_others_close() {
    let server = Server::start("-o idle_timeout=1");
    let mut watcher = watch(&server, "connevents");
    for (request, reason) in
        [("", "idle_timeout"), ("quit\r\n", "normal"), ("GET / HTTP/1.1\r\n", "error")]
    {
        let mut client = server.connect();
        client.write_all(request.as_bytes()).unwrap();
        let port = client.local_addr().unwrap().port();
        let _ = client.read_to_end(&mut Vec::new());
        drop(client);
        let peer = format!("rip=127.0.0.1 rport={port} transport=tcp");
        assert!(next_line(&mut watcher).contains(&format!("type=conn_new {peer}")));
        let line = next_line(&mut watcher);
        assert!(line.contains(&format!("type=conn_close {peer} reason={reason}")), "{line}");
    }
}

#[test]
fn a_watcher_that_does_not_read_holds_nobody_up_and_learns_what_it_lost() {
    const GETS: u64 = 30_000;
    let server = Server::start("");
    let mut watcher = watch(&server, "fetchers");
    let gets = format!("mg {} q\r\n", "#".repeat(250)).repeat(GETS as usize);
    assert_eq!(server.talk(format!("{gets}mn\r\n")), "MN\r\n");
    let (mut seen, mut skipped) = (0, 0);
    while seen + skipped < GETS {
        match next_line(&mut watcher).trim_end().strip_prefix("skipped=") {
            Some(count) => skipped += count.parse::<u64>().unwrap(),
            None => seen += 1,
        }
    }
    assert!(skipped > 0 && seen + skipped == GETS, "{seen} seen and {skipped} skipped");
}

#[test]
fn the_metrics_port_needs_no_login_and_takes_no_commands() {
    let users = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&users, "app:secret\n").unwrap();
    let server = Server::start(&format!("--metrics 127.0.0.1:0 -Y {}", users.path().display()));
    let before = server.early_log.split(" (metrics)").next().unwrap();
    let ask = |request: &str| {
        let mut stream = TcpStream::connect(before.rsplit(' ').next().unwrap()).unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        std::io::read_to_string(stream).unwrap()
    };
    assert!(ask("GET /health HTTP/1.1\r\n\r\n").starts_with("HTTP/1.1 200 OK\r\n"));
    assert!(ask("flush_all\r\n").starts_with("HTTP/1.1 400 "));
    assert!(ask(&format!("GET /{} HTTP/1.1\r\n\r\n", "a".repeat(100_000))).contains(" 431 "));
    let page = ask("GET /metrics HTTP/1.1\r\n\r\n");
    assert!(page.contains("memcached_commands_total{command=\"flush\",status=\"hit\"} 0\n"));
}
