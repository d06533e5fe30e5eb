use super::world::World;
use crate::limits::HANDSHAKE_MS;

#[test]
fn a_handshake_has_a_time_limit_however_it_trickles() {
    let mut world = World::new("");
    let [silent, trickling, slow] = [(); 3].map(|()| world.connect_handshaking());
    for _ in 0..HANDSHAKE_MS / 50 - 10 {
        world.send(&trickling, b"x");
        world.wait_ms(50);
    }
    assert!(!silent.is_closed() && !trickling.is_closed());
    slow.wire.borrow_mut().is_handshaking = false;
    for _ in 0..20 {
        world.send(&trickling, b"x");
        world.wait_ms(50);
    }
    assert!(silent.is_closed() && trickling.is_closed());
    assert_eq!(world.hub.service.traffic.tls_handshake_errors, 2);
    assert_eq!(world.ask(&slow, b"mn\r\n"), b"MN\r\n");
}

#[test]
fn a_request_waits_for_no_crowd_of_handshakes() {
    let mut world = World::new("");
    let connected = world.connect(usize::MAX);
    let crowd: Vec<_> = (0..300).map(|_| world.connect_handshaking()).collect();
    crowd.iter().for_each(|client| _ = world.send(client, b"hello"));
    let greeted =
        || crowd.iter().filter(|client| client.wire.borrow().to_server.is_empty()).count();
    for turn in 1..=10 {
        world.send(&connected, b"mn\r\n");
        world.turn();
        assert_eq!(world.receive(&connected, usize::MAX), b"MN\r\n");
        assert!((turn..=2 * turn).contains(&greeted()));
    }
}
