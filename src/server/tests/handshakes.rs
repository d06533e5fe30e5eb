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
