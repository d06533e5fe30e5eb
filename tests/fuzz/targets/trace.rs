#![no_main]
// The generator uses more of these files than this does.
#![allow(dead_code)]

#[path = "../../../src/bin/ebbcache-bench/request.rs"]
mod request;
#[path = "../../../src/bin/ebbcache-bench/trace/mod.rs"]
mod trace;

use request::{Form, KEY_BYTES, MOST_VALUE_BYTES, Operation, Request};
use trace::{Columns, Format, Source, Trace};

fn plain(key: u64) -> Request {
    let (operation, form) = (Operation::Get, Form::Whole);
    Request { operation, key, key_len: 20, form, value_len: 100, exptime: 0 }
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let listed =
        String::from_utf8_lossy(data).lines().next().and_then(|it| Columns::listed(it).ok());
    for (format, columns) in [(None, None), (Some(Format::Text), None), (None, listed)] {
        let source = Source { path: String::new(), format, columns };
        match trace::parse(data.into(), &source, &plain) {
            Ok(Trace::Text { requests, keys, .. }) => {
                for request in requests {
                    assert!(request.key < keys as u64 && KEY_BYTES.contains(&request.key_len));
                    assert!(request.value_len <= MOST_VALUE_BYTES);
                }
            }
            Ok(Trace::Binary(keys)) => assert!(keys == data && keys.len().is_multiple_of(4)),
            Err(cause) => assert!(!cause.contains(char::is_control), "{cause:?}"),
        }
    }
});
