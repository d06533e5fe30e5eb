//! The port with real sockets and a virtual clock.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use mio::{Events, Poll, Token};

use super::*;
use crate::limits::HTTP_EXCHANGE_MS;
use crate::service::test_peer::TestPeer;

struct Rig {
    poll: Poll,
    port: MetricsPort,
    address: SocketAddr,
    service: Service,
}

impl Rig {
    fn new() -> Rig {
        let poll = Poll::new().unwrap();
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let (address, mut port) = (listener.local_addr().unwrap(), MetricsPort::new(Token(0)));
        port.add(&listener.into(), poll.registry()).unwrap();
        Rig { poll, port, address, service: TestPeer::new("").service }
    }

    /// Waits for an event, and serves until there is nothing to do.
    fn settle(&mut self, now_ms: u64) {
        self.poll.poll(&mut Events::with_capacity(64), Some(Duration::from_secs(20))).unwrap();
        self.port.note_event();
        while self.port.due_ms().is_some_and(|at| at <= now_ms) {
            self.port.serve(&self.service, self.poll.registry(), now_ms);
        }
    }

    fn connect(&mut self, now_ms: u64) -> TcpStream {
        let stream = TcpStream::connect(self.address).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
        let is_new = |exchange: &Exchange| exchange.deadline_ms == now_ms + HTTP_EXCHANGE_MS;
        while !self.port.exchanges.iter().any(is_new) {
            self.settle(now_ms);
        }
        stream
    }
}

fn rest_of(mut stream: &TcpStream) -> String {
    let mut text = String::new();
    stream.read_to_string(&mut text).unwrap();
    text
}

#[test]
fn idle_connections_make_way_for_a_scraper() {
    let mut rig = Rig::new();
    let idle: Vec<_> = (0..2 * MAX_HTTP_CONNECTIONS as u64).map(|ms| rig.connect(ms)).collect();
    assert_eq!(rig.port.exchanges.len(), MAX_HTTP_CONNECTIONS);
    assert_eq!(rest_of(&idle[0]), "");
    let mut scraper = rig.connect(100);
    for piece in ["GET /met", "rics HTTP/1.1\r\n\r\n"] {
        scraper.write_all(piece.as_bytes()).unwrap();
        rig.settle(100);
    }
    assert!(rest_of(&scraper).contains("\nmemcached_up 1\n"));
}

#[test]
fn a_trickle_does_not_extend_the_time_limit() {
    let mut rig = Rig::new();
    let mut slow = rig.connect(0);
    slow.write_all(b"GET /health HTTP/1.1\r\n").unwrap();
    rig.settle(HTTP_EXCHANGE_MS - 1);
    assert_eq!(rig.port.due_ms(), Some(HTTP_EXCHANGE_MS));
    rig.port.serve(&rig.service, rig.poll.registry(), HTTP_EXCHANGE_MS);
    assert_eq!((rest_of(&slow).as_str(), rig.port.due_ms()), ("", None));
}
