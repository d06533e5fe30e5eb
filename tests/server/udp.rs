//! UDP beside TCP, in the real program.

use std::io::{BufRead, BufReader, Write};
use std::net::UdpSocket;
use std::time::Duration;

use super::process::Server;

fn client(server: &Server) -> UdpSocket {
    let (before, _) = server.early_log.split_once(" (UDP)").unwrap();
    let client = UdpSocket::bind("127.0.0.1:0").unwrap();
    client.connect(before.rsplit(' ').next().unwrap()).unwrap();
    client.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    client
}

fn send(client: &UdpSocket, requests: &str) {
    client.send(format!("ab\0\0\0\x01\0\0{requests}").as_bytes()).unwrap();
}

fn receive(client: &UdpSocket) -> String {
    let reply = crate::datagram(|space| client.recv(space)).unwrap();
    String::from_utf8_lossy(reply.strip_prefix(b"ab\0\0\0\x01\0\0").unwrap()).into()
}

#[test]
fn the_log_and_a_watcher_show_that_a_request_had_no_connection() {
    let mut server = Server::start("-U -1 -vv");
    let mut watcher = server.connect();
    watcher.write_all(b"watch fetchers\r\n").unwrap();
    let mut lines = BufReader::new(watcher).lines().map(Result::unwrap);
    assert_eq!(lines.next().unwrap(), "OK");
    send(&client(&server), "get k\r\n");
    assert!(lines.next().unwrap().ends_with(" key=k status=not_found clsid=0 cfd=-1 size=0"));
    server.log_until("<udp get k");
}

#[test]
fn udp_shares_the_store_with_tcp() {
    let server = Server::start("-U -1");
    let client = client(&server);
    client.send(b"junk").unwrap();
    send(&client, "set k 0 0 2\r\nhi\r\n");
    assert_eq!(receive(&client), "STORED\r\n");
    assert_eq!(server.talk("mg k v\r\n"), "VA 2\r\nhi\r\n");
    let port = client.peer_addr().unwrap().port();
    assert!(server.talk("stats settings\r\n").contains(&format!("STAT udpport {port}\r\n")));
}

/// One transport's load goes on until the other has been answered, or has given up.
fn while_busy(load: impl Fn(), check: impl FnOnce() + Send) {
    (0..20).for_each(|_| load());
    std::thread::scope(|scope| {
        let checker = scope.spawn(check);
        while !checker.is_finished() {
            load();
        }
    });
}

#[test]
fn neither_transport_starves_the_other() {
    let server = Server::start("-U -1");
    let (client, long_get) = (client(&server), format!("get{}\r\n", " k".repeat(30_000)));
    let pipeline = "touch k 0 noreply\r\n".repeat(3000);
    let stream = server.connect();
    while_busy(
        || (&stream).write_all(pipeline.as_bytes()).unwrap(),
        || {
            send(&client, "mn\r\n");
            assert_eq!(receive(&client), "MN\r\n");
        },
    );
    while_busy(|| send(&client, &long_get), || assert_eq!(server.talk("mn\r\n"), "MN\r\n"));
}
