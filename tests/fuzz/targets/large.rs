#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| ebbcache::fuzzing::large(data));
