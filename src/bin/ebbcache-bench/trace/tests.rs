use super::*;
use crate::request::Form;

fn plain(key: u64) -> Request {
    let (operation, form) = (Operation::Get, Form::Whole);
    Request { operation, key, key_len: 20, form, value_len: 100, exptime: 0 }
}

/// `told` is a format or columns. Gives each request as `KEY:SIZE`.
fn read(file: impl AsRef<[u8]>, told: &str) -> Result<String, String> {
    let (format, columns) = match told {
        "" => (None, None),
        "binary" => (Some(Format::Binary), None),
        "text" => (Some(Format::Text), None),
        columns => (None, Some(Columns::listed(columns)?)),
    };
    let source = Source { path: String::new(), format, columns };
    Ok(match parse(file.as_ref().into(), &source, &plain)? {
        Trace::Binary(keys) => format!("{} binary", keys.len() / 4),
        Trace::Text { requests, .. } => {
            let each = requests.iter().map(|each| format!("{}:{}", each.key, each.value_len));
            each.collect::<Vec<_>>().join(" ")
        }
    })
}

fn utf16(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

#[test]
fn a_trace_reads_the_same_however_it_was_saved() {
    let files = [
        ("a,5\né,7\na,5\n", ""),
        ("\u{feff}key,size\r\na,5\r\n\r\né,7\r\n,\r\na,5\x1a", ""),
        ("a\t5\ré\t7\ra\t5\r", ""),
        ("# keys, and sizes\na   5\n é 7 \na 5", ""),
        ("sep=;\nValue Size;When;Key\n5.0;1;a\n0.7E+01;2;\"x;y\"\n5;3;\"a\"\n", ""),
        ("key|size\na|5\né|7\n\u{feff}key|size\na|5\n", ""),
        ("a, 5,\n#b, 7,\na, 5,\n", ""),
        ("t,url,octets\n1,a,5\n2,b,7\n3,a,5\n", "_,key,size"),
        ("key,size\na,25\nb,27\na,25\n", "key,item_size"),
    ];
    for (file, told) in files {
        assert_eq!(read(file, told).as_deref(), Ok("0:5 1:7 0:5"), "{file:?}");
    }
    assert_eq!(read(utf16("\u{feff}a,5\r\né,7\r\na,5\r\n"), "").unwrap(), "0:5 1:7 0:5");
}

#[test]
fn a_header_may_have_any_names_and_is_no_request() {
    let files = [
        ("key,method,value_bytes,exptime", "", None),
        ("URL,Verb,Content-Length,TTL (s)", "", None),
        ("id,what,length,expires_in", "", None),
        ("thing,what,weight,life", "key,op,size,ttl", Some("taken as its header")),
    ];
    for (header, told, said) in files {
        let columns = (!told.is_empty()).then(|| Columns::listed(told).unwrap());
        let source = Source { path: String::new(), format: None, columns };
        let trace = parse(format!("{header}\na,PUT,5,60\na,delete,5,60\n").into(), &source, &plain);
        let Ok(Trace::Text { requests, note, .. }) = trace else { panic!("{header}: {trace:?}") };
        let like = |operation| Request { operation, value_len: 5, exptime: 60, ..plain(0) };
        assert_eq!(requests, [Operation::Set, Operation::Delete].map(like), "{header}");
        assert_eq!(
            note.is_some_and(|note| said.is_none_or(|it| note.contains(it))),
            said.is_some()
        );
    }
    let files = [
        ("when,thing\n12:00,a\n12:01,b\n", "_,key"),
        ("client,thing\nx,a\ny,b\n", "_,key"),
        ("thing,what\na,get\nb,get\n", "key,op"),
        ("thing\n7\n8\n", "key"),
        ("url\na\nb\n", "key"),
        ("id,key\n1,a\n1,b\n", ""),
        ("x,a\ny,b\n", "_,key"),
        ("a\n7\n", "key"),
        ("/id\n/b\n", ""),
    ];
    for (file, told) in files {
        assert_eq!(read(file, told).as_deref(), Ok("0:100 1:100"), "{file:?}");
    }
}

#[test]
fn sizes_are_optional() {
    assert_eq!(read("1\n2\n3\n1\n", "").unwrap(), "0:100 1:100 2:100 0:100");
    assert_eq!(read("key\nu|1\nu|2\n", "").unwrap(), "0:100 1:100");
    assert_eq!(read("a,1\na,2\n", "key").unwrap(), "0:100 1:100");
    assert_eq!(read("a,0\nb\nc,\n", "").unwrap(), "0:1 1:100 2:100");
}

#[test]
fn twitters_format_keeps_its_operations_key_sizes_and_ttls() {
    let file = "0,n:a,44,9,1,get,0\n0,n:b,c,7,3,2,cas,8000000\n1,n:a,44,2,1,incr,0\n";
    let source = Source { path: String::new(), format: None, columns: None };
    let Ok(Trace::Text { requests, .. }) = parse(file.into(), &source, &plain) else { panic!() };
    let counter = Request { key_len: 44, form: Form::Counter, value_len: 9, ..plain(0) };
    let operation = Operation::Replace;
    let cas = Request { operation, key_len: 16, value_len: 3, exptime: 2_592_000, ..plain(1) };
    let increment = Request { operation: Operation::Increment, value_len: 2, ..counter };
    assert_eq!(requests, [counter, cas, increment]);
}

#[test]
fn keys_of_32_bits_are_not_taken_for_text() {
    let mut random = fastrand::Rng::with_seed(1);
    for (first, most) in [(0, 128), (0, 1 << 16), (0x0a30_0000, 1 << 16), (0, u32::MAX)] {
        let keys: Vec<_> =
            (0..50).flat_map(|_| (first + random.u32(..most)).to_be_bytes()).collect();
        assert_eq!(read(keys, "").as_deref(), Ok("50 binary"), "{first} {most}");
    }
    assert_eq!(read("1\n2\n", "binary").unwrap(), "1 binary");
    assert_eq!(read("abcd", "text").unwrap(), "0:100");
}

#[test]
fn what_is_unclear_is_refused_with_its_cause() {
    let files: &[(&[u8], &str)] = &[
        (b"", "no requests"),
        (b"key,size\n", "no requests"),
        (b"abcd", "text or 32-bit keys"),
        (b"\0\0\0\x01\0", "neither text nor"),
        (b"\x28\xb5\x2f\xfd\0\0\0\0", "zstd -dc"),
        (&utf16("1\n2\n3\n1\n"), "looks like UTF-16"),
        (b"one\ncaf\xe9s\nxy\n", "line 2 is not UTF-8"),
        (b"1\n2\n3\n1\n\0\0\0\0", "NUL bytes"),
        (b"1,a,5\n", "line 1: it is unclear what its 3 columns hold"),
        (b"Monday\nkey,size\na,5\n", "line 2: its columns are not parted as in line 1"),
        (b"Week 12\na,5\n", "line 2: its columns are not parted"),
        (b"key,size\n\"a\nb\",5\n", "line 2: a quote is not closed"),
        (b"get a\nget b\n", "line 1: the size \"a\" is not"),
        (b"a;5\nb;1.000\n", "line 2: the size \"1.000\" is not"),
        (b"a,5\nb,1,000\n", "line 2: it has 3 columns instead of 2"),
        (b"a,5\n,7\n", "line 2: it has no key"),
        (b"key,size_kb\na,5\n", "\"size_kb\" is unclear"),
        (b"key,size,bytes\na,5,5\n", "two columns mean the same"),
        (b"1700000000,7\n1700000001,7\n", "could be times or keys"),
        (b"0,a,1,1,1,get,0\n0,a,1,1\n", "line 2: the operation \"\" is none of"),
    ];
    for (file, cause) in files {
        let read = read(file, "");
        assert!(read.as_ref().is_err_and(|error| error.contains(cause)), "{cause}: {read:?}");
    }
}
