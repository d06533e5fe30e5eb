use super::{TestPeer, check};

#[test]
#[rustfmt::skip]
fn meta_commands() {
    check("", &[
        ("returned flags keep their order", "ms a 2 F9 T60 c s|hi|mg a t f v Ox k s c h l|mg a h|", "HD c1 s2|VA 2 t60 f9 Ox ka s2 c1 h0 l0|hi|HD h1|"),
        ("misses", "mg a v k O1 f|mg a q|md a k|ma a O2|me a|mn|", "EN ka O1|NF ka|NF O2|EN|MN|"),
        ("q hides only success", "ms a 1 q|1|ms a 1 q ME|2|ma a q v|md a q|md a q|", "NS|NF|"),
        ("modes", "ms a 1 MR|x|ms a 1 MA N0|m|ms a 1 MA|z|ms a 1 MP s|a|mg a v|", "NS|HD|HD|HD s3|VA 3|amz|"),
        ("cas", "ms a 1 C5|x|ms a 1 E70|x|ms a 1 C71 c|y|mg a v C70|md a C1|md a C70|", "NF|HD|EX c0|HD|EX|HD|"),
        ("one client wins a miss", "mg a v N9 t|mg a N9|ms a 1|x|mg a N9|", "VA 0 t9 W||HD Z|HD|HD|"),
        ("one client wins an early recache", "ms a 1 T10|x|mg a R5|mg a R30|mg a R30|", "HD|HD|HD W|HD Z|"),
        ("R after T sees the new TTL", "ms a 1 T10|x|mg a T90 N5 R30|mg a R30 T5|mg a T5 R30|", "HD|HD|HD|HD W|"),
        ("stale items", "ms a 1 T90|x|md a I T30|mg a t c|mg a|ms a 1 I C1 T90|y|mg a v t|ms a 1|z|mg a|", "HD|HD|HD t30 c2 X W|HD Z X|HD|VA 1 t30 Z X|y|HD|HD|"),
        ("md x leaves an empty item", "ms a 2 F1|hi|md a x|mg a v f|", "HD|HD|VA 0 f0||"),
        ("t before and after T", "ms a 1|x|mg a t T50|mg a T70 t|", "HD|HD t-1|HD t70|"),
        ("u leaves no trace", "ms a 1|x|mg a u|mg a h|", "HD|HD|HD h0|"),
        ("counting", "ma n N30 J7 D2 v t|ma n D2 v|ma n M- D99 v c|ma n C1|ma n T5 t E44 c|", "VA 1 t30|7|VA 1|9|VA 1 c3|0|EX|HD t5 c44|"),
        ("base64 keys", "ms eCB5 1 b k|v|mg eCB5 b v|mg eCB5|mg ! b|", "HD keCB5 b|VA 1|v|EN|CLIENT_ERROR error decoding key|"),
        ("me", "ms a 2 T9|hi|me a|", "HD|ME a exp=9 la=0 cas=1 fetch=no cls=1 size=23|"),
        ("bad flags", "mg a v v|mg a Y|mg a Tx|mg a O{32*x}|ma a Y|ma a MX|mg|", "CLIENT_ERROR duplicate flag|CLIENT_ERROR invalid flag|CLIENT_ERROR bad token in command line format|CLIENT_ERROR opaque token too long|CLIENT_ERROR invalid or duplicate flag|CLIENT_ERROR invalid mode for ma M token|CLIENT_ERROR bad command line format|"),
        ("a bad ms swallows its value", "ms a 2 MX|mn|ms a 2 q !|mn|", "CLIENT_ERROR invalid mode for ms M token|CLIENT_ERROR bad command line format|"),
        ("too large", "ms a 2000000 q|{2000000*v}|mn|", "SERVER_ERROR object too large for cache|MN|"),
        ("a long pipeline", "ms a 1|x|{50000*mg a v q|}mn|", "HD|{50000*VA 1|x|}MN|"),
    ]);
    check("-C", &[("no CAS values", "ms a 1 c|x|cas a 0 0 1 0|y|", "HD c0|EXISTS|")]);
}

#[test]
fn the_last_access_is_reported_before_it_is_renewed() {
    let mut peer = TestPeer::new("");
    peer.say("ms a 1 T100|x|");
    peer.wait_ms(7000);
    assert_eq!(peer.say("mg a l t|mg a l|"), "HD l7 t93|HD l0|");
}
