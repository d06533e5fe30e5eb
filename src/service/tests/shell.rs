use super::check;

#[test]
#[rustfmt::skip]
fn the_default_port_as_people_type_at_it() {
    check("", &[
        ("bare LF", "set a 0 0 2\nhi\nms b 1\nx\r\nget a\nmn\n", "STORED|HD|VALUE a 0 2|hi|END|MN|"),
        ("CRLF stays strict", "set a 0 0 1|x\n?get a|", "CLIENT_ERROR bad data chunk|END|"),
        ("a refused value with bare LF", "set a x 0 2\nhi\nget a\n", "CLIENT_ERROR bad command line format|END|"),
        ("any case", "Set a 0 0 1\nx\nGET A a\nVERSION\n", "STORED|VALUE a 0 1|x|END|VERSION 1.6.45|"),
        ("a byte-order mark", "\u{ef}\u{bb}\u{bf}get a|", "END|"),
        ("END", "mn\nEND\nmn\n", "MN|"),
        ("short joins", "set a 0 0 1\nm\nappend a 1\nz\nprepend a 1 noreply\na\nget a\n", "STORED|STORED|VALUE a 0 3|amz|END|"),
        ("an unfinished read runs", "set a 0 0 1\nx\nget b a", "STORED|VALUE a 0 1|x|END|"),
        ("so does a listing", "set a 0 0 1\nx\nkeys", "STORED|KEY a|END|"),
        ("an unfinished delete does not", "delete a", "CLIENT_ERROR missing line end|"),
        ("nor a flush", "flush_all", "CLIENT_ERROR missing line end|"),
        ("nor a touch in a get", "gat 1 a", "CLIENT_ERROR missing line end|"),
        ("nor a touch in an mg", "mg a T1", "CLIENT_ERROR missing line end|"),
        ("nor a set line", "set a 0 0 1", "CLIENT_ERROR missing line end|"),
        ("a cut-off value", "set a 0 0 5\nhel", "CLIENT_ERROR bad data chunk|"),
        ("a value without its line end", "set a 0 0 2\nhi", "CLIENT_ERROR bad data chunk|"),
        ("prefixes", "ms p1 0||ms q1 0||keys p|delete_prefix p|delete_prefix p|delete_prefix noreply|keys|", "HD|HD|KEY p1|END|DELETED 1|DELETED 0|DELETED 0|KEY q1|END|"),
        ("a prefix is needed", "delete_prefix|delete_prefix a b|", "{2*CLIENT_ERROR bad command line format|}"),
        ("a binary key stays on its line", "ms YQpi 0 b||keys|", "HD|KEY YQpi b|END|"),
        ("so does one that is no text", "ms /w== 1 b|x|lru_crawler mgdump all|", "HD|OK|mg /w== b|EN|"),
        ("HTTP with a long URL", "GET /{20000*x} HTTP/1.1||mn|", "CLIENT_ERROR line too long|"),
        ("HTTP", "PUT /x HTTP/1.1|Host: x||mn|", ""),
        ("HTTP that looks like a get", "GET / HTTP/1.0||mn|", ""),
        ("HTTP that looks like a delete", "DELETE /a HTTP/1.1||mn|", ""),
        ("a key that looks like HTTP", "get a HTTP/1.1|", "END|"),
    ]);
    check("-X -F", &[("guards", "keys|delete_prefix a|", "CLIENT_ERROR keys not allowed|CLIENT_ERROR delete_prefix not allowed|")]);
}

#[test]
#[rustfmt::skip]
fn the_line_dialect() {
    check("-B line", &[
        ("a value is a line", "set a 2 0\ntwo words\nget a\n", "STORED|VALUE a 2|two words|END|"),
        ("nothing found", "get a\ngets a b\n", "NOT_FOUND|NOT_FOUND|"),
        ("some found", "set a 0 0||gets x a y|", "STORED|VALUE a 0 1||END|"),
        ("conditions", "replace a 0 0\n1\nadd a 0 0\nm\nadd a 0 0\n3\nappend a 0 0\nz\nprepend a 0 0|a|get a\n", "NOT_STORED|STORED|NOT_STORED|STORED|STORED|VALUE a 0|amz|END|"),
        ("cas", "cas a 0 0 1\nx\nset a 0 0\nx\ncas a 0 0 9\ny\ncas a 0 0 1\ny\n", "NOT_FOUND|STORED|EXISTS|STORED|"),
        ("a bad line's value does not run", "cas a 0 0\nversion\nset a 0 0 7\nversion\nmn\n", "ERROR|ERROR|MN|"),
        ("classic commands", "set n 0 0\n9\nincr n 1\ndelete n\n", "STORED|10|DELETED|"),
        ("a value with a line end", "ms a 3\nx\ny\nget a b\nget b\n", "HD|SERVER_ERROR value holds a line end, which this dialect cannot send|NOT_FOUND|"),
        ("a large value", "set a 0 0|{50000*v\r}|set b 0 0\n{50000*v\r}w\nget b\n", "STORED|STORED|VALUE b 0|{50000*v\r}w|END|"),
        ("too large", "set a 0 0\n{2000000*v}\nget a\n", "SERVER_ERROR object too large for cache|NOT_FOUND|"),
        ("cut off", "set a 0 0\nhal", "CLIENT_ERROR bad data chunk|"),
    ]);
}

#[test]
#[rustfmt::skip]
fn the_lite_dialect() {
    check("-B lite", &[
        ("no flags or exptime", "set a 2|hi|get a|", "STORED|VALUE a 2|hi|END|"),
        ("spaces before line ends", "set a 2  |hi  |get a |", "STORED|VALUE a 2|hi|END|"),
        ("a large value", "set a 50000|{50000*v}   |get a|", "STORED|VALUE a 50000|{50000*v}|END|"),
        ("many spaces are no key", "get a{300* }|", "KEY NOT FOUND|END|"),
        ("misses", "set a 1\nx\nget b a\n", "STORED|KEY NOT FOUND|VALUE a 1|x|END|"),
        ("refusals", "set a 3000000|{3000000*v} |replace a 1|x|add a 1|x|", "NOT-STORED|NOT-STORED|STORED|"),
    ]);
}
