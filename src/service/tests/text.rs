use super::{TestPeer, check};

#[test]
#[rustfmt::skip]
fn storing_and_reading() {
    check("", &[
        ("values are any bytes", "set a 0 0 0||set b 0 0 9|\0|END|\u{ff}|get a b|", "STORED|STORED|VALUE a 0 0||VALUE b 0 9|\0|END|\u{ff}|END|"),
        ("keys are any bytes", "set \x01\u{fe} 0 0 1|v|get \x01\u{fe}|", "STORED|VALUE \x01\u{fe} 0 1|v|END|"),
        ("conditions", "replace a 0 0 1|1|add a 0 0 1|2|add a 0 0 1|3|replace a 4 0 1|4|get a|", "NOT_STORED|STORED|NOT_STORED|STORED|VALUE a 4 1|4|END|"),
        ("joining keeps flags and expiry", "prepend a 0 0 1|x|set a 3 0 1|m|append a 8 -1 1|z|prepend a 8 -1 1|a|get a|", "NOT_STORED|STORED|STORED|STORED|VALUE a 3 3|amz|END|"),
        ("cas", "cas a 0 0 1 1|x|set a 0 0 1|x|cas a 0 0 1 0|y|cas a 0 0 1 1|y|cas a 0 0 1 1|z|gets a|", "NOT_FOUND|STORED|EXISTS|STORED|EXISTS|VALUE a 0 1 2|y|END|"),
        ("32 bits of flags", "set a 4294967295 0 1|x|get a|set a 0 0 1|y|get a|", "STORED|VALUE a 4294967295 1|x|END|STORED|VALUE a 0 1|y|END|"),
        ("order and repeats", "set a 0 0 1|1|set b 0 0 1|2|get b x a b y|", "STORED|STORED|VALUE b 0 1|2|VALUE a 0 1|1|VALUE b 0 1|2|END|"),
        ("a long multiget", "set a 0 0 1|1|get {30000*missing }a|", "STORED|VALUE a 0 1|1|END|"),
        ("spaces", "set  a  0 0  1 |x|get  a  |get a{600* }|get{40000* }a|", "STORED|{3*VALUE a 0 1|x|END|}"),
        ("noreply hides failures too", "set a 0 0 1 noreply|x|add a 0 0 1 noreply|y|decr a 1 noreply|touch b 0 noreply|delete b noreply|get a|", "VALUE a 0 1|x|END|"),
        ("a large value", "set a 0 0 1000000|{1000000*v}|get a a|", "STORED|VALUE a 0 1000000|{1000000*v}|VALUE a 0 1000000|{1000000*v}|END|"),
        ("delete with the old zero", "set a 0 0 1|x|delete a 0|delete a 0 noreply|delete a|", "STORED|DELETED|NOT_FOUND|"),
        ("delete with an old delay", "ms a 0||ms b 0||delete a 10|delete b 10 noreply|get a b|", "HD|HD|DELETED|END|"),
        ("the longest keys in a long get", "ms {250*k} 0||gats 0{9000* x} {250*k}|", "HD|VALUE {250*k} 0 0 1||END|"),
        ("a long get without a line end", "ms a 0||get{9000* k} a", "HD|VALUE a 0 0||END|"),
        ("joining large values", "set a 0 0 1|m|append a 0 0 40000|{40000*z}|ms a 20000 MP s|{20000*a}|prepend a 0 0 1|<|get a|", "STORED|STORED|HD s60001|STORED|VALUE a 0 60002|<{20000*a}m{40000*z}|END|"),
        ("counting", "set n 5 0 20|18446744073709551614|incr n 3|decr n 9|incr n 100|decr n 91|get n|", "STORED|1|0|100|9|VALUE n 5 1|9|END|"),
        ("a padded counter", "set n 0 0 3|7  |incr n 1|", "STORED|8|"),
        ("exptimes", "set a 0 -1 1|x|set b 0 2592000 1|x|set c 0 2592001 1|x|set d 0 4102444800 1|x|get a b c d|", "{4*STORED|}VALUE b 0 1|x|VALUE d 0 1|x|END|"),
        ("-1 as pylibmc sends it", "set a 0 4294967295 1|x|get a|", "STORED|END|"),
        ("touching", "touch a 5|set a 0 0 1|x|gats 5 a b|gat -1 a|get a|", "NOT_FOUND|STORED|VALUE a 0 1 1|x|END|VALUE a 0 1|x|END|END|"),
        ("flush_all", "set a 0 0 1|x|flush_all|set b 0 0 1|y|get a b|", "STORED|OK|STORED|VALUE b 0 1|y|END|"),
        ("quit", "version|verbosity 0|quit|version|", "VERSION 1.6.45|OK|"),
    ]);
}

#[test]
#[rustfmt::skip]
fn bad_input_gets_an_error_and_leaves_the_connection_in_step() {
    const BAD: &str = "CLIENT_ERROR bad command line format|END|";
    check("", &[
        ("unknown", "bogus a|get a|", "ERROR|END|"),
        ("blank", "|get a|", BAD),
        ("no key", "get|get a|", BAD),
        ("a long key in a get", "get a {251*k} b|get a|", BAD),
        ("a long key in a set", "set {251*k} 0 0 9|flush_all|get a|", BAD),
        ("a very long key", "delete {9000*k}|get a|", BAD),
        ("flags out of range", "set a 4294967296 0 1|x|get a|", BAD),
        ("a negative length", "set a 0 0 -1|get a|", BAD),
        ("cas without a token", "cas a 0 0 1|x|get a|", BAD),
        ("a short data block", "set a 0 0 2|abcdget a|", "CLIENT_ERROR bad data chunk|END|"),
        ("stray words delete nothing", "set a 0 0 1|x|delete a b|get a|", "STORED|CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]|VALUE a 0 1|x|END|"),
        ("bad numbers", "incr a -1|touch a x|gat x a|flush_all x|", "CLIENT_ERROR invalid numeric delta argument|{3*CLIENT_ERROR invalid exptime argument|}"),
        ("not a counter", "set a 0 0 2|1x|incr a 1|", "STORED|CLIENT_ERROR cannot increment or decrement non-numeric value|"),
        ("an oversized set drops the old value", "set a 0 0 1|x|set a 0 0 1048576|{1048576*v}|get a|", "STORED|SERVER_ERROR object too large for cache|END|"),
        ("an oversized append does not", "set a 0 0 1|x|append a 0 0 3000000|{3000000*v}|get a|", "STORED|SERVER_ERROR object too large for cache|VALUE a 0 1|x|END|"),
        ("an endless line", "{20000*x}|version|", "CLIENT_ERROR line too long|"),
        ("a long key in a long get", "set a 0 0 1|x|get {9000*k }a {251*k} a|get b|", "STORED|VALUE a 0 1|x|CLIENT_ERROR bad command line format|END|"),
        ("a bad exptime in a long gat", "gat x {9000*k }|get a|", "CLIENT_ERROR invalid exptime argument|END|"),
        ("a large value with a bad end", "set a 0 0 50000|{50002*v}get a|", "CLIENT_ERROR bad data chunk|END|"),
        ("a large value cut off", "set a 0 0 50000|{30000*v}", "CLIENT_ERROR bad data chunk|"),
        ("a large value cut off early", "set a 0 0 50000|v", "CLIENT_ERROR bad data chunk|"),
    ]);
}

#[test]
fn items_and_delayed_flushes_keep_to_the_clock() {
    let mut peer = TestPeer::new("");
    assert_eq!(peer.say("set a 0 1 1|x|set b 0 0 1|x|flush_all 5|"), "STORED|STORED|OK|");
    peer.wait_ms(967);
    assert_eq!(peer.say("get a|"), "VALUE a 0 1|x|END|");
    peer.wait_ms(33);
    assert_eq!(peer.say("get a b|set c 0 0 1|x|"), "VALUE b 0 1|x|END|STORED|");
    peer.wait_ms(4000);
    assert_eq!(peer.say("get b c|"), "END|");
}
