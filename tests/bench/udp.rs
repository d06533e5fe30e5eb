//! `--udp`, against a server that mistreats its datagrams.

use std::net::{SocketAddr, UdpSocket};
use std::thread;

use crate::run;

/// Answers each request with the pieces of a miss, `END\r\n`, that `choose` picks for its number.
fn server(choose: fn(usize) -> &'static [u8]) -> SocketAddr {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = socket.local_addr().unwrap();
    thread::spawn(move || {
        for number in 0.. {
            let mut request = [0; 100];
            let (_, client) = socket.recv_from(&mut request).unwrap();
            assert!(request[2..].starts_with(b"\0\0\0\x01\0\0get key:"));
            for &piece in choose(number) {
                let body = [&b"E"[..], b"ND", b"\r\n"][usize::from(piece)];
                let header = [request[0], request[1], 0, piece, 0, 3, 0, 0];
                socket.send_to(&[&header, body].concat(), client).unwrap();
            }
        }
    });
    address
}

const FLAGS: &str = "--json --udp --no-prefill -g 100 -c 2 -d 2";

#[test]
fn pieces_are_put_in_order_and_what_is_lost_is_counted() {
    let address = server(|number| match number {
        3 => &[],
        7 => &[0, 0, 2],
        _ => &[2, 0, 2, 1, 1],
    });
    let figures = run(address, &format!("{FLAGS} -n 20"), b"").figures("errors misses lost");
    let [0, 0, misses, lost] = figures[..] else { panic!("{figures:?}") };
    // On a loaded machine, more may be late.
    assert!(lost >= 2 && misses > 0 && misses + lost == 20, "{figures:?}");
}

#[test]
fn a_server_that_never_answers_is_a_failure() {
    let ran = run(server(|_| &[]), &format!("{FLAGS} -n 4"), b"");
    assert_eq!(ran.figures("requests lost"), [2, 0, 4]);
    assert!(ran.errors.contains("no datagram was answered"), "{ran:?}");
}

#[test]
fn one_that_falls_silent_ends_the_run() {
    let address = server(|number| if number < 4 { &[0, 1, 2] } else { &[] });
    let ran = run(address, &format!("{FLAGS} -n 1000000000"), b"");
    assert!(ran.code == 2 && ran.errors.contains("stopped answering"), "{ran:?}");
}
