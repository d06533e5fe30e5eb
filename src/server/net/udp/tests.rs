//! Real sockets, and turns taken by hand. Loopback delivers a datagram before its send returns.

use std::net::UdpSocket;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use super::*;
use crate::service::test_peer::TestPeer;

struct Rig {
    udp: Udp,
    peer: TestPeer,
}

impl Rig {
    fn new(sockets: impl IntoIterator<Item = Socket>) -> Rig {
        let sockets = sockets.into_iter().inspect(|socket| socket.set_nonblocking(true).unwrap());
        let udp = Udp::new(sockets.map(|socket| (socket, Protocol::Auto))).unwrap();
        Rig { udp, peer: TestPeer::new("-m 8") }
    }

    fn on_loopback(ports: usize) -> Rig {
        Rig::new((0..ports).map(|_| UdpSocket::bind("127.0.0.1:0").unwrap().into()))
    }

    fn client(&self, port: usize) -> Socket {
        let client = Socket::from(UdpSocket::bind("127.0.0.1:0").unwrap());
        client.connect(&self.udp.ports[port].socket.local_addr().unwrap()).unwrap();
        client.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
        client
    }

    fn set(&mut self, key: &str, len: usize) -> String {
        let value = key.repeat(len);
        self.peer.send(format!("set {key} 0 0 {len}\r\n{value}\r\n").as_bytes(), false);
        format!("VALUE {key} 0 {len}\r\n{value}\r\nEND\r\n")
    }

    fn note_edges(&mut self) {
        (0..self.udp.ports.len()).for_each(|port| self.udp.note_readable(port));
    }

    fn turn(&mut self) {
        self.udp.take_turn(&mut self.peer.service, self.peer.now);
    }

    /// Returns how many turns it took.
    fn run(&mut self) -> usize {
        self.note_edges();
        let mut turns = 0;
        while self.udp.next_work_ms() == Some(0) {
            self.turn();
            turns += 1;
        }
        turns
    }
}

fn ask(client: &Socket, id: u8, requests: &str) {
    client.send(&[&[0, id, 0, 0, 0, 1, 0, 0], requests.as_bytes()].concat()).unwrap();
}

/// The id and the text of the next message.
fn answer(mut client: &Socket) -> (u8, String) {
    let (mut datagram, mut text) = ([0; 2000], String::new());
    for number in 0.. {
        let len = std::io::Read::read(&mut client, &mut datagram).unwrap();
        assert!(len <= 1400 && datagram[3] == number);
        text.push_str(str::from_utf8(&datagram[8..len]).unwrap());
        if number + 1 == datagram[5] {
            break;
        }
    }
    (datagram[1], text)
}

#[test]
fn each_client_gets_its_own_replies_whole_and_in_order() {
    for seed in 0..20 {
        let (mut rig, mut random) = (Rig::on_loopback(2), fastrand::Rng::with_seed(seed));
        let keys = [("a", 1), ("b", 1), ("c", 50), ("d", 1369), ("e", 1370), ("f", 3000)];
        let replies = keys.map(|(key, len)| (key, rig.set(key, len)));
        let clients = [0, 0, 1].map(|port| rig.client(port));
        let asked: Vec<_> = (0..70).map(|id| (id, random.usize(..3), random.usize(..6))).collect();
        for &(id, client, key) in &asked {
            ask(&clients[client], id, &format!("get {}\r\n", replies[key].0));
        }
        rig.run();
        for &(id, client, key) in &asked {
            assert_eq!(answer(&clients[client]), (id, replies[key].1.clone()), "seed {seed}");
        }
    }
}

#[test]
fn the_largest_value_that_a_datagram_can_store_comes_back() {
    let mut rig = Rig::on_loopback(1);
    let (client, value) = (rig.client(0), "v".repeat(65_480));
    ask(&client, 1, &format!("set k 0 0 65480\r\n{value}\r\n"));
    ask(&client, 2, "get k\r\n");
    rig.run();
    assert_eq!(answer(&client), (1, "STORED\r\n".into()));
    assert_eq!(answer(&client), (2, format!("VALUE k 0 65480\r\n{value}\r\nEND\r\n")));
}

#[test]
fn a_route_that_takes_no_segments_gets_single_datagrams() {
    let mut rig = Rig::on_loopback(1);
    system::refuse_segments(&rig.udp.ports[0].socket);
    let (client, reply) = (rig.client(0), rig.set("k", 20_000));
    ask(&client, 1, "get k\r\n");
    rig.run();
    assert_eq!(answer(&client), (1, reply));
}

#[test]
fn a_long_datagram_takes_many_turns() {
    let mut rig = Rig::on_loopback(1);
    let client = rig.client(0);
    ask(&client, 1, &format!("get{}\r\n", " k".repeat(30_000)));
    assert!(rig.run() > 50);
    assert_eq!(answer(&client), (1, "END\r\n".into()));
}

#[test]
fn a_busy_port_does_not_starve_another() {
    let mut rig = Rig::on_loopback(2);
    let (busy, quiet) = (rig.client(1), rig.client(0));
    (0..100).for_each(|id| ask(&busy, id, "mn\r\n"));
    ask(&quiet, 7, "mn\r\n");
    rig.note_edges();
    (0..2).for_each(|_| rig.turn());
    assert_eq!(answer(&quiet), (7, "MN\r\n".into()));
    assert_eq!(rig.udp.next_work_ms(), Some(0));
}

/// Unlike loopback's, a Unix socket's datagrams count against the sender until they are read.
#[test]
fn replies_wait_for_room_in_the_socket() {
    let (ours, theirs) = UnixDatagram::pair().unwrap();
    let (mut rig, client) = (Rig::new([ours.into()]), Socket::from(theirs));
    rig.udp.ports[0].socket.set_send_buffer_size(8000).unwrap();
    let reply = rig.set("k", 60_000);
    ask(&client, 1, "get k\r\n");
    rig.run();
    assert_eq!(rig.udp.next_work_ms(), Some(rig.peer.now.uptime_ms + UDP_RETRY_MS));
    let reader = std::thread::spawn(move || answer(&client));
    while let Some(at) = rig.udp.next_work_ms() {
        rig.peer.now.uptime_ms = at;
        rig.turn();
        std::thread::yield_now();
    }
    assert_eq!(reader.join().unwrap(), (1, reply));
}

#[test]
fn replies_that_cannot_be_sent_are_dropped() {
    let (ours, theirs) = UnixDatagram::pair().unwrap();
    let (mut rig, client) = (Rig::new([ours.into()]), Socket::from(theirs));
    (0..3).for_each(|id| ask(&client, id, "mn\r\n"));
    client.shutdown(std::net::Shutdown::Read).unwrap();
    rig.run();
    assert_eq!(rig.udp.next_work_ms(), None);
    let traffic = &rig.peer.service.traffic;
    assert_eq!((traffic.bytes_read, traffic.bytes_written), (36, 0));
}
